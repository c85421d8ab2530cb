"""Tests that all the instruments agree on one β. Effects that differ across rows also reject."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from ivtools.core.jackknife import jackknife_matrix, jackknife_moments
from ivtools.core.method import ManyControls
from ivtools.core.regression import Regression
from ivtools.core.relevance import whitened_scores
from ivtools.core.validity import NOTICEABLE_BIAS, controls_shrink_scores, suited_form
from ivtools.errors import Undefined, check_choice, check_level, warn
from ivtools.estimators.hlim import solution
from ivtools.estimators.sandwich import errors_at, fuller_root, smallest_root, solve
from ivtools.estimators.trimming import trimmed
from ivtools.inference.procedure import CLASSICAL, PERSISTENT, roots
from ivtools.inference.robust import CROWDED, CosineAR
from ivtools.results.hypothesis import ALL_VALID, TestResult

Name = Literal["jackknife", "hansen", "sargan"]


def overidentification(regression: Regression, method: Name | None, level: float) -> TestResult:
    found = _test(regression, method, level)
    errors = CLASSICAL if method == "sargan" else None
    return replace(found, assumes=found.assumes or errors or regression.dependence.assumes)


def _test(regression: Regression, method: Name | None, level: float) -> TestResult:
    """Each statistic is compared with χ² on K less the number of endogenous regressors."""
    check_level(level)
    suited = method is None
    if method is None:
        jackknife = not regression.dependence.correlated or _has_cluster_jackknife(regression)
        method = "jackknife" if jackknife else "hansen"
    check_choice("over-identification test", method, get_args(Name))
    dependence = regression.dependence
    across_clusters = method == "jackknife" and _has_cluster_jackknife(regression)
    if dependence.correlated and method != "hansen" and not across_clusters:
        raise ValueError(
            f"The {method!r} test needs independent rows"
            f"{', or clusters and one regressor' if method == 'jackknife' else ''}. This model "
            f"has {dependence.feature}: use 'hansen'."
        )
    if method == "jackknife" and not across_clusters:
        regression = trimmed(regression, method).regression
    regression.check_identified()
    df = regression.design.instruments.rank - regression.n_endogenous
    if df == 0:
        raise ValueError(
            "The model is exactly identified: an over-identification test needs more instruments "
            "than endogenous regressors."
        )
    if regression.design.residual_df <= 0:
        raise ValueError(f"The {method!r} test needs more rows than instruments and controls.")
    if across_clusters:
        return _least_ar(regression, suited_form(regression), level)
    if suited and regression.sample.time is not None and (found := _persistent(regression, level)):
        return found
    name, many = f"{method.capitalize()} over-identification", False
    if method == "sargan":
        statistic = _sargan(regression)
    elif method == "hansen":
        many = suited and controls_shrink_scores(regression)
        name, statistic = f"Hansen's J{' (many-controls form)' * many}", _hansen(regression, many)
    elif many := _controls_shift(regression) > NOTICEABLE_BIAS:
        name, statistic = f"{name} (many-controls form)", _recentred(regression)
    else:
        statistic = _jackknife(regression)
    return _result(name, statistic, df, level, {"n": regression.n, "many_controls": many})


def _least_ar(regression: Regression, many_controls: ManyControls, level: float) -> TestResult:
    """The least jackknife AR statistic over β, on the scale of a χ² with K degrees of freedom.

    It costs nothing once the jackknife tests are done, and allows what they allow, clusters too.
    """
    moments = jackknife_moments(regression, None, many_controls, False)
    q_ee, phi = Polynomial(moments.polynomials[0]), Polynomial(moments.variances.polynomials[0])
    turns = roots((2 * q_ee.deriv() * phi - q_ee * phi.deriv()).coef.astype(float))
    least = min(moments.forms(t)[0] / moments.positive(t, "phi")[0].phi ** 0.5 for t in [0, *turns])
    K = regression.design.instruments.rank
    name, statistic = "Jackknife AR over-identification", K + (2 * K) ** 0.5 * least
    return _result(name, statistic, K - 1, level, {"many_controls": many_controls})


def _result(name: str, statistic: float, df: int, level: float, details: dict) -> TestResult:
    """A jackknife statistic can be negative, and its p-value is then one."""
    critical, pvalue = special.chdtri(df, 1 - level), special.chdtrc(df, max(statistic, 0))
    return TestResult(name, ALL_VALID, statistic, critical, pvalue, level, {"df": df} | details)


def _has_cluster_jackknife(regression: Regression) -> bool:
    return bool(regression.dependence.clusterings) and regression.n_endogenous == 1


def _hansen(regression: Regression, many_controls: bool) -> float:
    """The least of e′ZΣ⁻¹Z′e over β, with Σ from the 2SLS residuals (Hansen 1982)."""
    dependence, K = regression.dependence, regression.design.instruments.rank
    beta, _ = solve(regression.projected[:, 1:], regression.partialled)
    errors = errors_at(regression.cr2_residuals if many_controls else regression.partialled, beta)
    try:
        scores = whitened_scores(regression, dependence, errors, regression.standardised)
    except Undefined as error:
        raise Undefined(f"There is no Hansen's J. {error}") from None
    if CROWDED * dependence.effective_count < K:
        warn(
            f"With {K:,} instruments and {dependence.count:,} {dependence.unit}s, Hansen's J "
            "rejects too seldom."
        )
    left = scores[:, 0] - scores[:, 1:] @ np.linalg.lstsq(scores[:, 1:], scores[:, 0])[0]
    return float(left @ left) / regression.standardiser[0, 0] ** 2


def _persistent(regression: Regression, level: float) -> TestResult | None:
    """J with the cosine variance, if the series outlast the model's lags."""
    test = CosineAR(regression, level, controls_shrink_scores(regression))
    if test.cosines(test.tsls) >= min(1.4 * regression.dependence.effective_count, 200):
        return None
    name, (statistic, critical, pvalue, details) = "Hansen's J (cosine form)", test.best_fit()[1]
    return TestResult(name, ALL_VALID, statistic, critical, pvalue, level, details, PERSISTENT)


def _sargan(regression: Regression) -> float:
    """n·e′Pe / e′e at the 2SLS estimate. It assumes homoskedasticity and few instruments."""
    beta, _ = solve(regression.projected[:, 1:], regression.partialled)
    e, fitted = errors_at(regression.partialled, beta), errors_at(regression.projected, beta)
    design = regression.design
    K, p = design.instruments.rank, design.controls.rank
    if (K / 2) ** 0.5 * p / (regression.n - p) > NOTICEABLE_BIAS:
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
    return _studentised(float(e @ H.off_diagonal(e)), H.pair_sums(e[:, None] ** 2).item(), H.rank)


def _controls_shift(regression: Regression) -> float:
    """Roughly what fitting the controls adds to the mean of T, in standard deviations."""
    design = regression.design
    shift = design.full.diagonal @ design.controls.diagonal
    return float(shift / (2 * design.instruments.rank) ** 0.5)


def _recentred(regression: Regression) -> float:
    """The same with A = P − M_W diag(θ) M_W for H, K for L and (M_W ∘ M_W)⁻¹e² for e².

    A has a zero diagonal and annihilates the controls. The estimate is HFUL's, with A.
    """
    A, K = jackknife_matrix(regression.design, True), regression.design.instruments.rank
    data = regression.partialled
    image = A @ data
    root = fuller_root(smallest_root(data.T @ image, data.T @ data), 1.0, regression.n)
    beta = solve((image - root * data)[:, 1:], data)[0]
    if regression.n_endogenous == 1:  # the jackknife tests have the same sums
        moments = jackknife_moments(regression, None, True, False)
        t = moments.to_t(beta[0])
        return _studentised(moments.forms(t)[0], moments.variances.at(t).phi / 2, K)
    e, image = errors_at(data, beta)[:, None], errors_at(image, beta)[:, None]
    return _studentised(float(np.vdot(e, image)), A.unbiased_sums(e, image)[0].values.item(), K)


def _studentised(form: float, squares: float, rank: int) -> float:
    variance = squares / rank
    if not variance > 0:
        raise ValueError(
            "The variance estimate of the jackknife over-identification test is negative or zero: "
            "the instruments link too few rows."
        )
    return float(form / variance**0.5 + rank)
