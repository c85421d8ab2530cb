"""Mikusheva and Sun's (2022) jackknife Anderson–Rubin test, and their two-step test with F̃."""

from functools import cache
from typing import Literal

import numpy as np
from numpy.polynomial.polynomial import polymul, polysub
from scipy import special

from ivtools._types import Array
from ivtools.core.jackknife import Variance, Variances
from ivtools.core.method import ManyControls
from ivtools.core.regression import Regression
from ivtools.errors import check_choice, check_level
from ivtools.estimators.leave_out import jive_point
from ivtools.inference.jackknife import JackknifeTest, against_draws, critical_value
from ivtools.inference.procedure import Decision, chi_squared

_LINE = np.tan(np.linspace(-1.5707, 1.5707, 15))  # values of t from one end to the other
Form = Literal["overall", "nominal"]

# The share of the level spent on the second step, and the published cut-off at the 5% level.
_FORMS = {"overall": (0.4, 9.98), "nominal": (1.0, 4.14)}


class JackknifeAR(JackknifeTest):
    """The jackknife Anderson–Rubin test, for many weak instruments and heteroskedasticity.

    With e = y − xβ₀ net of the controls, it compares Σ_{i≠j} P_ij e_i e_j, over its standard error,
    with the normal's upper tail. With clusters, pairs within a cluster are left out too.

    Returns
    -------
    TestResult or ConfidenceSet
        `details["variance"]` names the variance used. An empty set means that the instruments
        disagree about β.

    References
    ----------
    Mikusheva and Sun (2022), equations 2 and 3; Ligtenberg (2023) for clusters.

    Examples
    --------
    >>> model.confidence_set("jackknife_ar").to_text(decimals=2)
    '[0.02, 0.48]'
    """

    needs = ("phi",)

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        variance: Variance | None = None,
        many_controls: ManyControls = False,
        small_sample: bool = False,
        exact: bool = False,
        seed: int = 0,
    ) -> None:
        variance = variance or ("standard" if small_sample else None)
        super().__init__(
            regression, level, variance=variance, many_controls=many_controls, exact=exact
        )
        if small_sample:
            self.draw_signs(seed)

    def decide(self, beta0: Array) -> Decision:
        t = self.moments.to_t(beta0[0])
        gamma, details = self.gamma(t)
        statistic = self.moments.forms(t)[0] / np.sqrt(gamma.phi)
        if self.signs:
            return against_draws(statistic, self.signs.ar(t), self.level, details)
        return Decision(statistic, special.ndtri(self.level), special.ndtr(-statistic), details)

    def boundaries(self, family: Variances) -> list[Array]:
        q_ee, phi = self.moments.polynomials[0], family.polynomials[0]
        criticals = [special.ndtri(self.level)]
        if self.signs:  # the critical value drifts with t, so the ends lie between these roots
            drawn = [critical_value(self.signs.ar(t), self.level) for t in _LINE]
            criticals = np.linspace(0.95 * min(drawn), 1.05 * max(drawn), 9).tolist()
        return [polysub(polymul(q_ee, q_ee), critical**2 * phi) for critical in criticals]


def worst_case_rejection(strength: float, alpha: float = 0.05) -> float:
    """The largest rate at which JIVE's Wald test rejects a true value, at a given strength.

    The limit of the statistic is ξ²/(1 − 2ρξ/ν + ξ²/ν²), and the rate is the largest over the
    endogeneity ρ. Given ν, the statistic exceeds c outside the roots of a quadratic in ξ, so each ρ
    is one integral; ρ = 1 has a closed form.

    Parameters
    ----------
    strength : float
        The mean of F̃: the concentration parameter over its standard error.
    alpha : float
        The test's nominal significance level.

    Returns
    -------
    float
        The rate, which the paper calls R_max.

    References
    ----------
    Mikusheva and Sun (2022), Theorem 5.

    Examples
    --------
    >>> import ivtools
    >>> round(ivtools.worst_case_rejection(2.5), 2)
    0.1
    """
    check_level(1 - alpha)
    if not 0 <= strength < np.inf:
        raise ValueError(f"strength must be a finite number from zero up; got {strength!r}.")
    c, x = special.chdtri(1, alpha), strength
    # At ρ = 1, ξ = ν − x and the test rejects when |ξ(ξ + x)| ≥ x√c.
    outer, inner = np.sqrt(np.maximum(x**2 / 4 + np.array([1, -1]) * x * np.sqrt(c), 0))
    within = special.ndtr([outer - x / 2, -outer - x / 2, inner - x / 2, -inner - x / 2])
    at_one = 1 - within @ [1, -1, -1, 1]

    z, rho = np.linspace(-8, 8, 3200), np.linspace(0, 0.98, 15)[:, None]
    nu = x + z
    reach = np.abs(nu) * np.sqrt(c * np.maximum(nu**2 - c * (1 - rho**2), 0))
    ends = (np.array([reach, -reach]) - c * rho * nu) / (nu**2 - c)
    between = np.abs(np.subtract(*special.ndtr((ends - rho * z) / np.sqrt(1 - rho**2))))
    rates = np.where(nu**2 > c, 1 - between, between) @ np.exp(-(z**2) / 2)
    return float(max(at_one, rates.max() * (z[1] - z[0]) / np.sqrt(2 * np.pi)))


@cache
def derived_cutoff(alpha: float, form: Form) -> float:
    """The strength at which R_max falls to its allowance, plus the pre-test's normal quantile.

    "nominal" allows the Wald test 2α and the pre-test α, for a size below 3α. "overall" gives
    each 0.6α, which with 0.4α for the AR test makes α.
    """
    from scipy.optimize import brentq

    inner = _FORMS[form][0] * alpha
    wald, pretest = (0.6 * alpha, 0.6 * alpha) if form == "overall" else (2 * alpha, alpha)
    strength = brentq(lambda x: worst_case_rejection(x, inner) - wald, 0, 1000, xtol=1e-6)
    return strength + special.ndtri(1 - pretest)


def cutoff(level: float, form: Form = "overall") -> float:
    """The F̃ above which the test uses JIVE: as published at 95%, and otherwise derived."""
    return _FORMS[form][1] if abs(level - 0.95) <= 1e-12 else derived_cutoff(1 - level, form)


class TwoStep(JackknifeAR):
    """JIVE's Wald test if the instruments prove strong, and otherwise the jackknife AR test.

    The pre-test compares F̃ with a cut-off. The p-value is the second step's, divided by its share
    of the level. It is below 1 − level exactly when the test rejects; at another level the cut-off,
    and so the branch, may differ.

    Parameters
    ----------
    form : {"overall", "nominal"}
        "overall" runs the second step at two fifths of the significance level, so that the whole
        test holds that level. "nominal" has a lower cut-off and runs it at the full level, so that
        a 5% test may reject up to 15% of the time.
    variance : {"cross_fit", "standard"}
        By default "cross_fit", except with clusters or `many_controls`.

    Returns
    -------
    TestResult or ConfidenceSet
        `details` has "f_tilde", its "cutoff", and the "branch" taken.

    References
    ----------
    Mikusheva and Sun (2022), section 4.

    Examples
    --------
    >>> model.test("two_step", 0.2).details["branch"]
    'wald'
    """

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        form: Form = "overall",
        variance: Variance | None = None,
        many_controls: ManyControls = False,
        exact: bool = False,
    ) -> None:
        check_choice("form", form, _FORMS)
        self.share, least = _FORMS[form][0], cutoff(level, form)
        inner = 1 - self.share * (1 - level)
        super().__init__(
            regression, inner, variance=variance, many_controls=many_controls, exact=exact
        )
        strength = self.moments.f_tilde()
        self.jive = jive_point(self.moments) if strength > least else None
        branch = "wald" if self.jive else "jackknife_ar"
        self.details |= {"f_tilde": strength, "cutoff": least, "branch": branch, "form": form}

    def decide(self, beta0: Array) -> Decision:
        if self.jive:
            estimate, variance = self.jive
            decision = chi_squared((estimate - beta0[0]) ** 2 / variance, 1, self.level, {})
        else:
            decision = super().decide(beta0)
        return decision._replace(pvalue=min(decision.pvalue / self.share, 1))

    def landmarks(self) -> Array:
        if not self.jive:
            return super().landmarks()
        estimate, variance = self.jive
        return estimate + np.array([-1, 1]) * np.sqrt(variance * special.chdtri(1, 1 - self.level))
