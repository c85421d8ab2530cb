"""A model's diagnostics: its size, and the strength of its instruments."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivtools.core import relevance
from ivtools.core.jackknife import Variance, jackknife_moments
from ivtools.core.method import ManyControls, check_many_controls, obstacle
from ivtools.core.regression import Later, Regression, shared
from ivtools.core.validity import NothingToCompare, bias_cautions, partialling_bias
from ivtools.errors import Undefined, check_flag, warn
from ivtools.estimators.table import ESTIMATORS
from ivtools.results.diagnostics import Diagnostics


def diagnose(
    regression: Regression, variance: Variance | None, many_controls: ManyControls, exact: bool
) -> Diagnostics:
    check_many_controls(many_controls)
    check_flag("exact", exact)
    regression.check_identified()
    sample, design = regression.sample, regression.design
    K, first_stage_f, jackknife_f, form = design.instruments.rank, None, None, None
    partial_r2 = cragg_donald_f = None
    if design.residual_df > 0:
        explained = np.sum(regression.projected[:, 1:] ** 2, axis=0) / K
        unexplained = np.sum(regression.residuals[:, 1:] ** 2, axis=0) / design.residual_df
        first_stage_f = float(np.min(explained / unexplained))
        partial_r2 = K * first_stage_f / (K * first_stage_f + design.residual_df)
        several = regression.n_endogenous > 1
        cragg_donald_f = relevance.cragg_donald_f(regression) if several else first_stage_f
    if not obstacle(regression, ESTIMATORS["jive"]):
        try:
            moments = jackknife_moments(regression, variance, many_controls, exact)
            jackknife_f, form = moments.f_tilde(), moments.variances.name
        except NothingToCompare as error:
            warn(f"There is no F̃. {error}")
    return Diagnostics(
        n=sample.n,
        n_dropped=sample.n_dropped,
        n_endogenous=regression.n_endogenous,
        n_instruments=K,
        n_controls=design.controls.rank,
        n_collinear_instruments=len(sample.z.names) - K,
        n_collinear_controls=design.n_control_columns - design.controls.rank,
        n_clusters=sample.n_clusters,
        first_stage_f=first_stage_f,
        f_tilde=jackknife_f,
        f_tilde_form=form,
        f_tilde_biased=bool(form and bias_cautions(regression, many_controls)),
        max_total_leverage=float(design.full.diagonal.max()),
        max_leverage=float(design.instruments.diagonal.max()),
        partialling_bias=partialling_bias(regression),
        partial_r2=partial_r2,
        cragg_donald_f=cragg_donald_f,
        errors=regression.dependence.se_type,
        _compute=Later(robust_figure, regression),
    )


@shared
def robust_figure(regression: Regression, name: str) -> Any:
    """One of the diagnostics that depend on the model's kind of errors, and may be costly."""
    dependence, K = regression.dependence, regression.design.instruments.rank
    if regression.design.residual_df <= 0:
        raise Undefined("The instruments and controls fit every row exactly.")
    if name == "effective_f":
        return relevance.effective_f(regression)
    if name == "robust_f":
        wald = relevance.rank_statistic(regression, regression.residuals)
        return relevance.as_f(regression, dependence, wald, K)
    if name == "conditional_f":
        names = regression.sample.x_names
        values = [relevance.conditional_f(regression, dependence, k) for k in range(len(names))]
        return pd.Series(values, names, name=name)
    if name == "rank_lm":
        return relevance.rank_statistic(regression, regression.partialled)
    df = K - regression.n_endogenous + 1
    return float(special.chdtrc(df, robust_figure(regression, "rank_lm")))
