"""The Anderson–Rubin test for persistent series, where a few Newey–West lags are too few."""

import numpy as np
from scipy import special

from ivtools._types import Array
from ivtools.algebra.rows import indicator
from ivtools.core.regression import Regression
from ivtools.core.scores import instrument_basis
from ivtools.errors import Undefined
from ivtools.inference.homoskedastic import around, null_vector
from ivtools.inference.procedure import Decision, Procedure

SMOOTH = 0.17  # cosines are used up to half the frequency at which an AR(1)'s spectrum halves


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
