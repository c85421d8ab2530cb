"""What the robust AR, K and CLR tests share: the instruments' scores under the null."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ivtools._types import Array
from ivtools.core.projections import shared
from ivtools.core.regression import Regression
from ivtools.core.scores import InstrumentScores
from ivtools.core.validity import check_spread_over_clusters
from ivtools.errors import check_flag
from ivtools.inference.homoskedastic import from_t, null_vector
from ivtools.inference.procedure import Procedure

CROWDED = 0.25  # instruments per row or cluster: here a robust 5% test has size near 1%
ANGLES = 200  # of the grid that goes once round all values of β₀


def is_robust(regression: Regression, robust: bool | None) -> bool:
    """The option `robust`, checked. Clusters and lags imply it."""
    dependence = regression.dependence
    robust = dependence.correlated if robust is None else robust
    check_flag("robust", robust)
    if dependence.correlated and not robust:
        raise ValueError(
            f"The homoskedastic test (robust=False) cannot handle a model with "
            f"{dependence.feature}."
        )
    return robust


class RobustTest(Procedure):
    """A test on g = Z′(y − xβ₀), whose variance Σ comes from the residuals under the null."""

    def __init__(
        self, regression: Regression, level: float, many_controls: bool, joint: bool = False
    ) -> None:
        super().__init__(regression, level)
        self.scores = _scores(regression, many_controls, joint)
        dependence, k = regression.dependence, self.scores.k
        self.details = {"variance": dependence.se, "df": self.df}
        ceiling = dependence.effective_count  # of g′Σ⁻¹g
        hopeless = special.chdtri(self.df, 1 - level) >= ceiling
        if hopeless or k > CROWDED * ceiling:
            remedy = "'jackknife_ar' or 'jackknife_k'"
            remedy = "fewer instruments or more shocks" if dependence.se == "akm" else remedy
            self.cautions.add(
                f"With {k:,} instruments and {dependence.count:,} {dependence.unit}s, this robust "
                f"test {'can never reject' if hopeless else 'rejects too seldom'}. Consider "
                f"{'fewer instruments or lags' if regression.sample.lags else remedy}."
            )

    @property
    def df(self) -> int:
        """Of the χ² that gives the critical value, or for CLR its lower limit."""
        return self.regression.n_endogenous


class Split(NamedTuple):
    """Vectors at one β₀, each times Σ^(−1/2)."""

    score: Array  # g
    slopes: Array  # D: the columns Z′x, less their regression on g

    @property
    def k_statistic(self) -> float:
        """The part of g′Σ⁻¹g in the direction of D."""
        along = self.score @ np.linalg.qr(self.slopes)[0]
        return float(along @ along)


class DirectedTest(RobustTest):
    """A robust test that also uses D, the estimate of the first stage that is independent of g."""

    def split(self, beta0: Array) -> Split:
        b = null_vector(self.regression, beta0)
        return Split(*self.scores.with_slopes(b, np.linalg.qr(b[:, None], "complete")[0][:, 1:].T))

    def landmarks(self) -> Array:
        """A grid, with the places at which a piece or a gap could hide between its points.

        K is zero wherever g′Σ⁻¹g has a turning point, and the piece there can be very narrow.
        Those are roots of g′Σ⁻¹D. The peaks and troughs of the margin are sought too.
        """
        from scipy.optimize import brentq, minimize_scalar

        def slope(angle: float) -> float:
            cos, sin = np.cos(angle), np.sin(angle)
            score, slopes = self.scores.with_slopes(np.array([cos, -sin]), np.array([[sin, cos]]))
            return float(score @ slopes[:, 0])

        def margin(angle: float, sign: float = 1) -> float:
            return sign * self.known_margin(float(from_t(self.regression, np.tan(angle))))

        grid = np.linspace(-1, 1, ANGLES) * (np.pi / 2 - 1e-9)
        turns = np.flatnonzero(np.diff([slope(angle) > 0 for angle in grid]))
        angles = np.unique(np.r_[grid, [brentq(slope, *grid[k : k + 2]) for k in turns]])
        values = np.array([margin(angle) for angle in angles])
        size, ends = np.abs(values), np.flatnonzero(np.diff(values > 0))
        closest = 1 + np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] < size[2:]))
        extremes = [
            minimize_scalar(margin, bounds=angles[[k - 1, k + 1]], args=(np.sign(values[k]),)).x
            for k in np.setdiff1d(closest, np.r_[ends, ends + 1])
        ]
        return from_t(self.regression, np.tan(np.r_[angles, extremes]))


@shared
def _scores(regression: Regression, many_controls: bool, joint: bool) -> InstrumentScores:
    check_spread_over_clusters(regression.design)
    residuals = regression.cr2_residuals if many_controls else regression.partialled
    return InstrumentScores(regression, residuals @ regression.standardiser, joint)
