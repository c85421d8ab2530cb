"""Scores that are sums of few, skewed terms, as with a rare instrument and a rare outcome.

Such a score is low when none of the large terms was drawn. Its variance estimate is then low too,
and the test rejects. The estimate's slope on the score is the ratio of the score's third cumulant
to its second, which all the rows' errors can estimate. This correction is ours.
"""

import numpy as np

from ivtools._types import Array
from ivtools.algebra.rows import indicator
from ivtools.core.regression import Regression

NOTICEABLE_SKEW = 0.3  # of the score: a 5% test then rejects 7% of true values


class Skew:
    """The skewness of Σ h_i e_i, for an instrument h and e = `Regression.standardised` times b.

    It is found by rows and by clusters, and the larger counts.
    """

    def __init__(self, regression: Regression, instrument: Array) -> None:
        # The outcome itself, and its residual at the estimate that this instrument gives.
        u, x = instrument @ regression.standardised
        self._likely = np.array([np.linalg.inv(regression.standardiser)[:, 0], [x, -u]])
        self._moments = []
        self._length = np.linalg.norm(instrument)
        for groups in (np.arange(regression.n), *regression.dependence.clusterings):
            sizes = np.sqrt(np.bincount(groups, instrument**2))
            sizes = np.copysign(sizes, np.bincount(groups, instrument**3))
            used = np.abs(sizes) > 1e-6 * np.abs(sizes).max()
            errors = (indicator(groups, instrument).T @ regression.standardised)[used]
            errors /= sizes[used, None]
            third = np.stack([errors.T * each @ errors for each in errors.T]) * np.sum(sizes**3)
            self._moments.append((third / len(errors), errors.T @ errors / len(errors)))

    def _cumulants(self, b: Array) -> list[tuple[float, float]]:
        return [(k3 @ b @ b @ b, k2 @ b @ b * self._length**2) for k3, k2 in self._moments]

    @property
    def matters(self) -> bool:
        pairs = (pair for b in self._likely for pair in self._cumulants(b))
        return any(abs(third) > NOTICEABLE_SKEW * second**1.5 for third, second in pairs)

    def recentred(self, variance: float, score: float, b: Array) -> float:
        """The variance at a score of zero. With heavy tails only a part of a fall is safe."""
        change = -score * max((third / second for third, second in self._cumulants(b)), key=abs)
        return variance + max(change, change / 3, -variance / 2)
