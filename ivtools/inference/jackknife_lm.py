"""The jackknife LM test, with the variances that allow effects to differ."""

from typing import Literal, get_args

import numpy as np
from numpy.polynomial.polynomial import polymul, polysub, polyval
from scipy import special

from ivtools._types import Array
from ivtools.core.jackknife import Moments, Variances, leave_out, plug_in, under_the_null
from ivtools.core.leave_three_out import leave_three_out
from ivtools.core.method import ManyControls
from ivtools.core.regression import Regression
from ivtools.core.validity import Skew
from ivtools.errors import check_choice
from ivtools.inference.homoskedastic import around
from ivtools.inference.jackknife import JackknifeTest
from ivtools.inference.procedure import Decision, chi_squared, roots

LMVariance = Literal["cross_fit", "standard", "heterogeneous", "leave_three_out"]

FEW_FOR_THREE_OUT = 40  # instruments: with 20 weak ones it rejects 9% of the time at the 5% level


class JackknifeLM(JackknifeTest):
    """The jackknife LM test, for many weak instruments, with a form for effects that differ.

    With e = y − xβ₀ and x net of the controls, it compares the square of Σ_{i≠j} P_ij x_i e_j, over
    its variance, with χ²(1). With clusters, pairs within a cluster are left out too.

    Parameters
    ----------
    variance : {"cross_fit", "standard", "heterogeneous", "leave_three_out"}
        The first two assume one effect for all. The default is "cross_fit", except with clusters or
        `many_controls`. "heterogeneous" allows effects to differ: it is the larger of the default
        and a plug-in variance of ours. "leave_three_out" is Yap's, which also allows that, but
        needs independent rows and many instruments.
    small_sample : bool
        Correct the variance for a skewed score, as with rare instruments and a rare outcome. The
        heterogeneous variance is also corrected for few instruments, and for cells of a few rows.

    Returns
    -------
    TestResult or ConfidenceSet
        The test has the signed root of its statistic in `details["lm"]`.

    References
    ----------
    Matsushita and Otsu (2024); Lim, Wang and Zhang (2024), equation 2.6; Yap (2024).

    Examples
    --------
    >>> model.confidence_set("jackknife_lm", variance="heterogeneous").to_text(decimals=2)
    '[0.16, 0.35]'
    """

    needs = ("psi",)

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        variance: LMVariance | None = None,
        many_controls: ManyControls = False,
        small_sample: bool = False,
        exact: bool = False,
    ) -> None:
        check_choice("variance", "standard" if variance is None else variance, get_args(LMVariance))
        if variance == "leave_three_out" and regression.dependence.correlated:
            raise ValueError(
                "The leave-three-out variance needs independent rows, and this model has "
                f"{regression.dependence.feature}. Use variance='heterogeneous'."
            )
        many_controls = variance == "leave_three_out" or many_controls
        usual = variance if variance in ("cross_fit", "standard") else None
        super().__init__(
            regression, level, variance=usual, many_controls=many_controls, exact=exact
        )
        self._plug_in: list[Array] = []
        self._three_out = np.zeros(1)
        if variance != usual:
            self.details["variance"] = variance
            *self._plug_in, self.further_error = plug_in(regression, many_controls, exact)
        self._skew = None
        if small_sample:
            self.details["small_sample"] = True
            self._skew = Skew(regression, leave_out(regression, many_controls, exact)[:, 1])
            self._plug_in = self._plug_in and under_the_null(regression, many_controls, exact)
        if variance == "leave_three_out":
            self._leave_three_out(exact)

    def _leave_three_out(self, exact: bool) -> None:
        self._three_out, stand_ins, neglected = leave_three_out(self.regression, exact)
        self.details |= {"stand_in_rows": stand_ins, "neglected_share": neglected}
        if (K := self.regression.design.instruments.rank) < FEW_FOR_THREE_OUT:
            self.cautions.add(
                f"With only {K} instruments, the leave-three-out test rejects true values too "
                "often if they are weak. variance='heterogeneous' does not."
            )
        if stand_ins:
            self.cautions.add(
                f"{stand_ins:,} of {self.regression.n:,} rows cannot be fitted with three rows "
                "left out, as for a judge with three cases or fewer. The plug-in term stands in."
            )
        if neglected > 0.25:
            self.cautions.add(
                f"For speed, the leave-three-out sums skip pairs of rows that hold {neglected:.0%} "
                "of the leverage. exact=True sums them all."
            )

    def _variance(self, t: float) -> tuple[float, dict]:
        if (three_out := float(polyval(t, self._three_out))) > 0:
            return three_out, {"error_bound": self.error_at(t, self.moments.variances)}
        if self._three_out.any():
            self.cautions.add(
                "The leave-three-out variance estimate is negative at some values tested; the "
                "heterogeneous variance stands in for it there."
            )
        gamma, details = self.gamma(t)
        if not self._plug_in:
            return gamma.psi, details
        whole, squares = (float(polyval(t, each)) for each in self._plug_in)
        other = whole if whole > 0 else squares
        larger = "plug_in" if other > gamma.psi else details["variance"]
        return max(other, gamma.psi), details | {"variance": "heterogeneous", "larger": larger}

    def decide(self, beta0: Array) -> Decision:
        t = self.moments.to_t(beta0[0])
        variance, details = self._variance(t)
        score = self.moments.forms(t)[1]
        if self._skew:
            variance = self._skew.recentred(variance, score, np.array([1, -t]))
        lm = score / variance**0.5
        return chi_squared(lm**2, 1, self.level, details | {"lm": lm})

    def boundaries(self, family: Variances) -> list[Array]:
        return [lm_boundary(self.moments, family.polynomials[3], self.level)]

    def landmarks(self) -> Array:
        others = [each for each in (*self._plug_in, self._three_out) if each.any()]
        boundaries = [lm_boundary(self.moments, each, self.level) for each in others]
        marks = self.moments.to_beta(roots(*others, *boundaries))
        if self._skew:
            marks = np.r_[marks, around(self.regression, *roots(self.moments.polynomials[1]))]
        return np.r_[super().landmarks(), marks]


def lm_boundary(moments: Moments, psi: Array, level: float) -> Array:
    """The polynomial that is zero where LM², with this variance, equals its critical value."""
    q_xe = moments.polynomials[1]
    return polysub(polymul(q_xe, q_xe), special.chdtri(1, 1 - level) * psi)
