"""Ayyar, Matsushita and Otsu's choice of test by a pre-test for homoskedasticity (section 4.3)."""

from typing import Literal

import numpy as np
from scipy import linalg, special

from ivtools._types import Array
from ivtools.core.jackknife import Variance, check_variance
from ivtools.core.method import with_shared_options
from ivtools.core.projections import shared
from ivtools.core.regression import Regression
from ivtools.errors import check_choice
from ivtools.inference.jackknife_ar import JackknifeAR
from ivtools.inference.mclr import MCLR
from ivtools.inference.procedure import Decision, Procedure
from ivtools.inference.two_step import TwoStep
from ivtools.inference.wald import Wald


@shared
def homoskedasticity(regression: Regression) -> tuple[float, int]:
    """The Wald statistic that four slopes are zero, and its degrees of freedom.

    The squared residuals of y, and of x, are each regressed on a constant, their own fitted value
    PY and its square. The variance is the classical one for two equations with correlated errors.
    """
    bases, errors, scores = [], [], []
    for fitted, residual in zip(regression.projected.T, regression.residuals.T, strict=True):
        fitted = fitted / (np.abs(fitted).max() or 1)
        slopes = np.column_stack([fitted, fitted**2])
        left, singular, _ = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
        basis = left[:, singular > 1e-8]  # a binary instrument leaves one column
        squares = residual**2 / np.mean(residual**2) - 1
        bases.append(basis)
        scores.append(basis.T @ squares)
        errors.append(squares - basis @ scores[-1])
    score, basis = np.hstack(scores), np.hstack(bases)
    equation = np.repeat([0, 1], list(map(len, scores)))
    covariance = np.inner(errors, errors) / max(regression.n - 3, 1)
    variance = covariance[np.ix_(equation, equation)] * (basis.T @ basis)
    return float(score @ linalg.pinvh(variance, atol=1e-12) @ score), len(score)


@with_shared_options
class MCLRPretest(Procedure):
    """The modified CLR test or a jackknife test, as a pre-test for homoskedasticity decides.

    Homoskedasticity is tested at half the significance level. That pre-test has little power with
    weak instruments, so keeping homoskedasticity is no evidence of it.

    Parameters
    ----------
    form : {"two_step", "one_step"}
        "one_step" runs `mclr` if homoskedasticity is kept, and `jackknife_ar` if not. "two_step"
        does the same if F̃ is low, and otherwise runs the t-test of LIML or of JIVE. Its cut-off,
        second level and p-value are those of `two_step`.
    variance : {"cross_fit", "standard"}
        For F̃ and the jackknife branches, as in `jackknife_ar`.

    Returns
    -------
    TestResult or ConfidenceSet
        `details["branch"]` names the test that decided.

    References
    ----------
    Ayyar, Matsushita and Otsu (2025), section 4.3.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.test("mclr_pretest", 0.2).details["branch"]
    'jive_wald'
    """

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        form: Literal["two_step", "one_step"] = "two_step",
        variance: Variance | None = None,
        many_controls: bool = False,
        exact: bool = False,
    ) -> None:
        check_choice("form", form, ("two_step", "one_step"))
        check_variance(variance)  # a branch that never uses it must not hide a misspelling
        super().__init__(regression, level)
        statistic, df = homoskedasticity(regression)
        pvalue = float(special.chdtrc(df, statistic)) if df else 1.0
        homoskedastic = pvalue >= (1 - level) / 2
        self.details = {"form": form, "homoskedasticity_pvalue": pvalue}
        options: dict = {"variance": variance, "many_controls": many_controls, "exact": exact}
        self.chosen: Procedure
        self.share, strong = 1.0, False
        if form == "two_step":
            self.chosen = two_step = TwoStep(regression, level, **options)
            self.details |= {key: two_step.details[key] for key in ("f_tilde", "cutoff")}
            strong = two_step.details["branch"] == "wald"
            if homoskedastic:
                self.share, level = two_step.share, two_step.level
        elif not homoskedastic:
            self.chosen = JackknifeAR(regression, level, **options)

        branch = "jive_wald" if strong else "jackknife_ar"
        if homoskedastic and strong:
            branch = "liml_wald"
            self.chosen = Wald(regression, level, estimator="liml", se="many_instruments")
        elif homoskedastic:
            branch, self.chosen = "mclr", MCLR(regression, level)
        self.details["branch"] = branch
        self.cautions = self.chosen.cautions

    def decide(self, beta0: Array) -> Decision:
        decision = self.chosen.decide(beta0)
        return decision._replace(pvalue=min(decision.pvalue / self.share, 1))

    def margin(self, beta0: float) -> float:
        return self.chosen.margin(beta0)

    def landmarks(self) -> Array:
        return self.chosen.landmarks()
