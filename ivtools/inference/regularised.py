"""What the jackknife K, sup-score and thresholding tests share: controls, and a scan."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from ivtools._types import Array, Bounds
from ivtools.algebra.progress import progress
from ivtools.core.regression import Regression, shared
from ivtools.core.validity import check_spread_over_clusters, lost_variance
from ivtools.inference.procedure import Procedure

T = TypeVar("T")

NOTICEABLE_LOSS = 0.1  # of a score's variance: it takes a two-sided 5% test to 6.3%
FAR = 1e6  # in the regression's own units: here each statistic is at its limit


@shared
def _slot(regression: Regression, key: Hashable) -> list:
    return [None, None]


def latest(regression: Regression, key: Hashable, beta0: Array, compute: Callable[[], T]) -> T:
    """Keeps a result for the last β₀ only, so that several tests of one value share it."""
    kept = _slot(regression, key)
    if kept[0] != beta0.tobytes():
        kept[:] = beta0.tobytes(), compute()
    return kept[1]


class ScannedTest(Procedure):
    """A test whose set is found on a grid of angles, with β = centre + scale·tan(angle)."""

    repairs_crossed = False  # whether many_controls=True is enough where controls cross clusters
    points = 40
    precision = 1e-7  # an end is often a jump, where each digit costs three more fits

    def __init__(self, regression: Regression, level: float, many_controls: bool) -> None:
        super().__init__(regression, level)
        check_spread_over_clusters(regression.design)
        design, self.groups = regression.design, regression.dependence.groups
        self.grouped = regression.dependence.count < regression.n
        self.corrected = many_controls
        lost = lost_variance(regression)
        beyond_repair = self.grouped and not self.repairs_crossed
        if lost > NOTICEABLE_LOSS and (beyond_repair or not many_controls):
            remedy = "Pass many_controls=True."
            if beyond_repair:
                remedy = "Choose clusters that contain them, or use 'jackknife_k'."
            crossing = " that cross clusters" if self.grouped else ""
            self.cautions.add(
                f"Partialling out {design.controls.rank:,} controls{crossing} hides about "
                f"{lost:.0%} of the variance of the scores, so true values may be rejected too "
                f"often. {remedy}"
            )
        self._range: Bounds = (-np.inf, np.inf)

    @property
    def for_variance(self) -> Array:
        """[y, x] net of the controls, and if `corrected` enlarged to the size of errors."""
        return self.regression.cr2_residuals if self.corrected else self.regression.partialled

    def errors(self, beta0: Array) -> Array:
        """y − xβ₀, net of the controls."""
        return self.regression.partialled @ np.r_[1, -beta0]

    def accepted(self, bounds: Bounds) -> list[Bounds]:
        self._range = bounds
        return super().accepted(bounds)

    def angle(self, beta: Array) -> Array:
        (centre,), (scale,) = self.regression.scaling
        return np.arctan(np.clip((beta - centre) / scale, -FAR, FAR))

    def beta(self, angle: Array) -> Array:
        (centre,), (scale,) = self.regression.scaling
        return centre + scale * np.tan(angle)

    def grid(self, *extra: Array) -> Array:
        """Equally spaced angles over the range sought, with the extra values of β inside it."""
        low, high = self.angle(np.array(self._range))
        angles = np.r_[np.linspace(low, high, self.points), self.angle(np.hstack([[], *extra]))]
        return np.unique(angles[(angles >= low) & (angles <= high)])

    @abstractmethod
    def margin(self, beta0: float) -> float:
        """Positive where the test rejects, and free of the units of y and x."""

    def scan(self, angles: Array, depth: int = 4) -> Array:
        """The values of β on either side of each change of decision.

        Where the margin turns towards zero without reaching it, a narrow piece or gap may lie
        between the points, so the scan looks closer.
        """
        betas = self.beta(angles)
        margins = np.array(
            [self.known_margin(beta) for beta in progress(betas.tolist(), "Scanning")]
        )
        for _ in range(depth):
            size, inside = np.abs(margins), margins <= 0
            near, far = np.minimum(size[:-2], size[2:]), np.maximum(size[:-2], size[2:])
            same = (inside[:-2] == inside[1:-1]) & (inside[1:-1] == inside[2:])
            turns = np.flatnonzero(same & (size[1:-1] <= near) & (2 * size[1:-1] < far))
            new = (
                angles[np.union1d(turns, turns + 1)] + angles[np.union1d(turns + 1, turns + 2)]
            ) / 2
            found = [self.known_margin(beta) for beta in self.beta(new).tolist()]
            angles, order = np.unique(np.r_[angles, new], return_index=True)
            margins = np.r_[margins, found][order]
        changes = np.flatnonzero((margins[1:] > 0) != (margins[:-1] > 0))
        return self.beta(angles[np.r_[0, changes, changes + 1, -1]])
