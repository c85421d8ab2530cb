"""Mikusheva and Sun's jackknife Anderson–Rubin test."""

import numpy as np
from numpy.polynomial.polynomial import polymul, polysub
from scipy import special

from ivtools._types import Array
from ivtools.core.jackknife import Variance
from ivtools.core.method import ManyControls, with_shared_options
from ivtools.core.moments import Variances
from ivtools.core.regression import Regression
from ivtools.inference.jackknife import JackknifeTest, against_draws, critical_value
from ivtools.inference.procedure import Decision

_LINE = np.tan(np.linspace(-1.5707, 1.5707, 15))  # values of t from one end to the other


@with_shared_options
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
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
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
