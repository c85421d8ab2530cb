"""The Anderson–Rubin test: exact, robust, or of one coefficient among several."""

import numpy as np
from scipy import special

from ivtools._types import Array
from ivtools.core.regression import Regression
from ivtools.core.validity import Skew
from ivtools.inference.homoskedastic import Subvector, around, from_t, is_subvector, null_vector
from ivtools.inference.procedure import Decision, Procedure, chi_squared, roots
from ivtools.inference.robust import CosineAR, RobustTest, is_robust


def anderson_rubin(
    regression: Regression,
    level: float,
    *,
    robust: bool | None = None,
    many_controls: bool = False,
    small_sample: bool = False,
    parameter: str | None = None,
) -> Procedure:
    """The Anderson–Rubin test, that the instruments do not explain e = y − xβ₀.

    It compares (e′Pe/K)/(e′Me/m) with F(K, m), where m = n − K − p. That is exact for normal,
    homoskedastic errors, however weak the instruments.

    Parameters
    ----------
    robust : bool, optional
        Compare g′Σ⁻¹g with χ²(K), where g = Z′e and Σ is its variance, estimated from e. Clusters
        and lags imply this form. It needs few instruments.
    many_controls : bool
        In the robust form, enlarge the residuals by what fitting the controls took from them.
    small_sample : bool
        Correct the robust form. With lags, Σ comes from cosine transforms, which are fewer the more
        persistent the series, and the critical value from F. Otherwise there must be one
        instrument, and Σ allows for a skewed score, as with a rare instrument and a rare outcome.
    parameter : str, optional
        Test this regressor's coefficient alone, for homoskedastic errors. The statistic is
        minimised over the q other coefficients, and compared with χ²(K − q)/(K − q).

    Returns
    -------
    TestResult, ConfidenceSet or ConfidenceRegion
        The set is empty if the instruments disagree about β.

    References
    ----------
    Anderson and Rubin (1949); Guggenberger, Kleibergen, Mavroeidis and Chen (2012); Lazarus, Lewis,
    Stock and Watson (2018).

    Examples
    --------
    >>> import ivtools
    >>> men = ivtools.datasets.simulated_census(5_000)
    >>> model = ivtools.Model.from_formula("lwage ~ black | education ~ qob", men)
    >>> model.test("ar", 0.1, robust=True).details
    {'variance': 'robust', 'df': 3}
    """
    robust = is_robust(regression, robust)
    serial = regression.sample.time is not None
    if small_sample and not (robust and (serial or regression.design.instruments.rank == 1)):
        raise ValueError("small_sample=True needs lags, or one instrument and robust=True.")
    if small_sample and regression.sample.shares is not None:
        raise ValueError("small_sample=True cannot handle a model with sector shocks.")
    if is_subvector(regression, parameter, robust):
        return SubvectorAR(regression, level, str(parameter))
    if small_sample:
        return (CosineAR if serial else SkewedAR)(regression, level, many_controls)
    return RobustAR(regression, level, many_controls) if robust else ExactAR(regression, level)


class ExactAR(Procedure):
    def __init__(self, regression: Regression, level: float) -> None:
        super().__init__(regression, level)
        self.k, self.m = regression.design.instruments.rank, regression.design.residual_df
        self.explained, self.unexplained = regression.triangles
        self.critical = special.fdtri(self.k, self.m, level)
        self.details = {"variance": "homoskedastic", "df": (self.k, self.m)}

    def decide(self, beta0: Array) -> Decision:
        b = null_vector(self.regression, beta0)
        explained, unexplained = self.explained @ b, self.unexplained @ b
        with np.errstate(divide="ignore"):
            statistic = float(explained @ explained / (unexplained @ unexplained)) * self.m / self.k
        return Decision(statistic, self.critical, special.fdtrc(self.k, self.m, statistic), {})

    def landmarks(self) -> Array:
        form = self.explained.T @ self.explained
        form -= self.critical * self.k / self.m * self.unexplained.T @ self.unexplained
        return from_t(self.regression, roots(np.array([form[0, 0], -2 * form[0, 1], form[1, 1]])))


class RobustAR(RobustTest):
    @property
    def df(self) -> int:
        return self.scores.k

    def decide(self, beta0: Array) -> Decision:
        statistic = self.scores.statistic(null_vector(self.regression, beta0))
        return chi_squared(statistic, self.df, self.level, {})

    def landmarks(self) -> Array:
        critical = special.chdtri(self.df, 1 - self.level)
        return from_t(self.regression, self.scores.crossings(critical))


class SkewedAR(RobustTest):
    def __init__(self, regression: Regression, level: float, many_controls: bool) -> None:
        super().__init__(regression, level, many_controls)
        self.details["small_sample"] = True
        total = self.scores.totals[1, 0] / regression.standardiser[1, 1]
        self.skew = Skew(regression, regression.projected[:, 1] / total)  # the scores' own basis

    def decide(self, beta0: Array) -> Decision:
        b = null_vector(self.regression, beta0)
        score, variance = float(b @ self.scores.totals[:, 0]), self.scores.covariance(b).item()
        return chi_squared(score**2 / self.skew.recentred(variance, score, b), 1, self.level, {})

    def landmarks(self) -> Array:
        return around(self.regression, np.divide(*self.scores.totals[:, 0]))


class SubvectorAR(Subvector):
    def decide(self, beta0: Array) -> Decision:
        ratio, critical, pvalue, _ = chi_squared(self.least_ratio(beta0), self.df, self.level, {})
        return Decision(ratio / self.df, critical / self.df, pvalue, {})

    def landmarks(self) -> Array:
        return self.where(special.chdtri(self.df, 1 - self.level))
