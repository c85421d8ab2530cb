"""Tests that all the instruments agree on one β. Effects that differ across rows also reject."""

from typing import Literal

from scipy import special

from ivtools.errors import check_choice, check_level, warn
from ivtools.estimators.hlim import solution
from ivtools.estimators.sandwich import errors_at, solve
from ivtools.estimators.trimming import trimmed
from ivtools.regression import Regression
from ivtools.results.hypothesis import TestResult

NULL = "every instrument is uncorrelated with the error"


def overidentification(
    regression: Regression, method: Literal["jackknife", "sargan"], level: float
) -> TestResult:
    """Either statistic is compared with χ² on K less the number of endogenous regressors."""
    check_choice("over-identification test", method, ("jackknife", "sargan"))
    check_level(level)
    if regression.sample.cluster is not None:
        raise ValueError(
            "The over-identification tests need independent rows, and this model has clusters. "
            "An empty 'jackknife_ar' or 'ar' confidence set is evidence of the same kind."
        )
    if method == "jackknife":
        regression = trimmed(regression, method).regression
    regression.once("identified", regression.check_identified)
    df = regression.design.instruments.rank - regression.n_endogenous
    if df == 0:
        raise ValueError(
            "The model is exactly identified: an over-identification test needs more instruments "
            "than endogenous regressors."
        )
    if regression.design.residual_df <= 0:
        raise ValueError("Sargan's test needs more rows than instruments and controls.")
    statistic = _jackknife(regression) if method == "jackknife" else _sargan(regression)
    critical, pvalue = special.chdtri(df, 1 - level), special.chdtrc(df, max(statistic, 0))
    name = f"{method.capitalize()} over-identification"
    return TestResult(name, NULL, statistic, critical, pvalue, level, {"df": df, "n": regression.n})


def _sargan(regression: Regression) -> float:
    """n·e′Pe / e′e at the 2SLS estimate. It assumes homoskedasticity and few instruments."""
    beta, _ = solve(regression.projected[:, 1:], regression.partialled)
    e, fitted = errors_at(regression.partialled, beta), errors_at(regression.projected, beta)
    design = regression.design
    K, p = design.instruments.rank, design.controls.rank
    if (2 * K) ** 0.5 * p / (regression.n - p) > 0.4:  # a shift of 0.2 standard deviations
        warn(
            f"With {p:,} controls in {regression.n:,} rows, Sargan's test rejects too often. "
            "Use the jackknife test."
        )
    return regression.n * (fitted @ fitted) / (e @ e)


def _jackknife(regression: Regression) -> float:
    """Chao, Hausman, Newey, Swanson and Woutersen (2014), at the HFUL estimate.

    T = Σ_{i≠j} H_ij e_i e_j / √V + L, with V = Σ_{i≠j} H_ij² e_i² e_j² / L and L the rank of H.
    """
    H, fit = regression.design.full, solution(regression, constant=1.0)
    e = errors_at(fit.net, fit.beta)
    variance = H.pair_sums(e[:, None] ** 2).item() / H.rank
    if not variance > 0:
        raise ValueError("The variance is zero: no two rows that the instruments link have errors.")
    return e @ H.off_diagonal(e) / variance**0.5 + H.rank
