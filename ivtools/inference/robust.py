"""What the robust AR, K and CLR tests share: the instruments' scores under the null."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ivtools._types import Array
from ivtools.algebra.rows import indicator
from ivtools.core.regression import Regression, shared
from ivtools.core.scores import InstrumentScores, instrument_basis
from ivtools.core.validity import check_spread_over_clusters
from ivtools.errors import Undefined, check_flag
from ivtools.inference.homoskedastic import around, from_t, null_vector
from ivtools.inference.procedure import Decision, Procedure

CROWDED = 0.25  # instruments per row or cluster: here a robust 5% test has size near 1%
ANGLES = 200  # of the grid that goes once round all values of β₀
SMOOTH = 0.17  # cosines are used up to half the frequency at which an AR(1)'s spectrum halves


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


class CosineAR(Procedure):
    """Hotelling's F, with the scores' variance taken from their first ν cosine transforms.

    That is Lazarus, Lewis, Stock and Watson's (2018) test. The rule for ν is ours: it falls as the
    scores at β₀ grow more persistent. A fraction of a cosine counts, so the test is continuous.
    """

    def __init__(self, regression: Regression, level: float, many_controls: bool) -> None:
        from scipy import fft  # slow to import

        super().__init__(regression, level)
        self.k, self.periods = regression.design.instruments.rank, regression.dependence.count
        if self.k + 1 >= self.periods:
            raise Undefined(
                f"This robust test needs fewer instruments than periods; there are {self.k:,} "
                f"instruments and {self.periods:,} periods. Use fewer instruments."
            )
        basis, groups = instrument_basis(regression.design), regression.dependence.groups
        self.details = {"variance": "serial", "small_sample": True}
        self.totals = basis.coordinates(regression.standardised)
        errors = regression.cr2_residuals if many_controls else regression.partialled
        errors = errors @ regression.standardiser
        series = np.stack([basis.coordinates(indicator(groups, e)).T for e in errors.T], axis=-1)
        series -= series.mean(axis=0)
        pairs = (series, series), (series[1:], series[:-1])
        self.products = [np.einsum("tka,tkb->ab", *pair) for pair in pairs]
        self.tsls = np.r_[1, -np.linalg.lstsq(self.totals[:, 1:], self.totals[:, 0])[0]]

        # A slow part that noise hides shows in sums over four periods, less half their error.
        sums = np.sum([series[h : len(series) - 3 + h] @ self.tsls for h in range(4)], axis=0)
        slow = np.mean(sums[4:] * sums[:-4]) / np.mean(sums**2) if self.periods > 20 else 0
        slow -= (self.periods * self.k) ** -0.5
        bartlett = 1.5 * self.periods / (regression.sample.lags + 1)  # its degrees of freedom
        self.most = min(bartlett, _cosines(self.periods / 4, slow), self.periods - 1)
        self.most = min(self.most, 200 + 50 * self.k)  # more would only cost time
        self.transforms = fft.dct(series, axis=0, norm="ortho")[1 : int(self.most) + self.k + 3]

    def cosines(self, b: Array) -> float:
        """ν: the number of independent pieces that the periods amount to."""
        variance, covariance = (b @ each @ b for each in self.products)
        return min(self.most, _cosines(self.periods, covariance / variance))

    def hotelling(self, b: Array, restrictions: int, cosines: float) -> Decision:
        count, terms = max(cosines, self.k + 1), self.transforms @ b
        weights = np.clip(count - np.arange(len(terms)), 0, 1) * self.periods / count
        score, df = self.totals @ b, float(count - restrictions + 1)
        square = score @ np.linalg.lstsq(terms.T * weights @ terms, score)[0]
        statistic, degrees = square * df / (count * restrictions), (restrictions, df)
        critical, pvalue = special.fdtri(*degrees, self.level), special.fdtrc(*degrees, statistic)
        return Decision(statistic, critical, pvalue, {"df": degrees})

    def decide(self, beta0: Array) -> Decision:
        b = null_vector(self.regression, beta0)
        return self.hotelling(b, self.k, self.cosines(b))

    def best_fit(self) -> tuple[Array, Decision]:
        """The continuously updated estimate in t, and its J test (Sun and Kim 2012)."""
        from scipy.optimize import minimize

        def test(t: Array) -> Decision:
            spare = max(self.k - len(t), 1)
            return self.hotelling(np.r_[1, -t], spare, self.cosines(self.tsls))

        best = minimize(lambda t: test(t).statistic, -self.tsls[1:], method="Nelder-Mead").x
        return best, test(best)

    def landmarks(self) -> Array:
        return around(self.regression, -self.tsls[1], *self.best_fit()[0])


def _cosines(periods: float, autocorrelation: float) -> float:
    rho = max(autocorrelation, 1e-12)
    return float(SMOOTH * periods * (1 - rho) / rho**0.5)
