"""The conditional likelihood ratio test: Moreira's, robust, or of one coefficient among several."""

import math

import numpy as np

from ivtools._types import Array
from ivtools.core.regression import Regression
from ivtools.inference.homoskedastic import Subvector, is_subvector
from ivtools.inference.mclr import MCLR, conditional_law
from ivtools.inference.procedure import Decision, Procedure
from ivtools.inference.robust import DirectedTest, is_robust


def clr(
    regression: Regression,
    level: float,
    *,
    robust: bool | None = None,
    many_controls: bool = False,
    parameter: str | None = None,
) -> Procedure:
    """Moreira's likelihood ratio test, with a critical value given the instruments' strength τ.

    LR = m·e′Pe/e′Me − λ_min, where e = y − xβ₀ and λ_min is the first term's least value. The
    test rejects too often unless the instruments are few beside the rows: then use `mclr`.

    Parameters
    ----------
    robust : bool, optional
        Use LR = ½[AR − τ + √((AR − τ)² + 4τK)], with the robust AR and K statistics and a robust
        τ. Clusters and lags imply this form.
    many_controls : bool
        In the robust form, enlarge the residuals by what fitting the controls took from them.
    parameter : str, optional
        The regressor to test, which a model with several must name. The likelihood is maximised
        over the other coefficients, and the errors must be homoskedastic.

    Returns
    -------
    TestResult or ConfidenceSet
        `details["tau"]` is the measure of strength on which a test conditions.

    References
    ----------
    Moreira (2003); Kleibergen (2005, 2021).

    Examples
    --------
    >>> import ivtools
    >>> men = ivtools.datasets.simulated_census(5_000)
    >>> model = ivtools.Model.from_formula("lwage ~ black | education ~ qob", men)
    >>> model.confidence_set("clr", robust=True).is_empty
    False
    """
    robust, names = is_robust(regression, robust), regression.sample.x_names
    if is_subvector(regression, parameter, robust):
        return SubvectorCLR(regression, level, str(parameter))
    if len(names) > 1:
        alone = "" if robust else f"Name one with parameter=, such as {names[0]!r}. "
        raise ValueError(
            f"'clr' tests one coefficient, and the model has {len(names)} endogenous regressors. "
            f"{alone}To test them together, use 'ar', 'kleibergen' or 'jackknife_k'."
        )
    return RobustCLR(regression, level, many_controls) if robust else CLR(regression, level)


class CLR(MCLR):
    """MCLR's limit as m → ∞, where Ω̂ is the true Ω (equation 13 of Ayyar et al.)."""

    known_covariance = True


class RobustCLR(DirectedTest):
    def __init__(self, regression: Regression, level: float, many_controls: bool) -> None:
        super().__init__(regression, level, many_controls, joint=True)
        self.law = conditional_law(self.scores.k, math.inf)
        self.details = {"variance": regression.dependence.se, "k": self.scores.k}

    def _likelihood_ratio(self, beta0: Array) -> tuple[float, float]:
        """LR, and τ = D′Var(D)⁻¹D: what the scores of x add to the χ² statistic of g."""
        split = self.split(beta0)
        ar, k = float(split.score @ split.score), split.k_statistic
        tau = max(self.scores.joint_statistic - ar, 0)
        root = math.sqrt((ar - tau) ** 2 + 4 * tau * k)
        return (ar - tau + root) / 2 if ar >= tau else 2 * tau * k / (root + tau - ar), tau

    def decide(self, beta0: Array) -> Decision:
        return self.law.decision(*self._likelihood_ratio(beta0), self.level)

    def margin(self, beta0: float) -> float:
        return 1 - self.level - self.law.tail(*self._likelihood_ratio(np.array([beta0])))


class SubvectorCLR(Subvector):
    """LR = μ(β₀) − λ₁ given τ = λ₂ − LR, where λ₁ ≤ λ₂ are the two least stationary ratios."""

    def __init__(self, regression: Regression, level: float, parameter: str) -> None:
        super().__init__(regression, level, parameter)
        self.law = conditional_law(self.df, math.inf)
        self.least, self.second = self.ratios(np.eye(1 + regression.n_endogenous))[:2]

    def decide(self, beta0: Array) -> Decision:
        statistic = float(np.clip(self.least_ratio(beta0) - self.least, 0, self.second))
        return self.law.decision(statistic, self.second - statistic, self.level)

    def landmarks(self) -> Array:
        from scipy.optimize import brentq

        def gap(statistic: float) -> float:
            return self.law.tail(statistic, self.second - statistic) - (1 - self.level)

        most = min(
            self.second - self.least, 1.01 * self.law.ratio_quantile(1 - self.level, self.df)
        )
        return self.where(self.least + brentq(gap, 0, most)) if gap(most) < 0 else np.empty(0)
