"""The rest of a paper's table: the first stage, the reduced form and the controls' coefficients."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ivtools._types import Array
from ivtools.algebra.basis import Basis
from ivtools.algebra.operators import Difference
from ivtools.core import relevance
from ivtools.core.dependence import Dependence
from ivtools.core.regression import Projections, Regression, shared
from ivtools.core.scores import OrthonormalBasis, instrument_basis
from ivtools.errors import Undefined, check_choice, warn
from ivtools.estimators.sandwich import (
    SANDWICHES,
    assumed_dependence,
    choose_se,
    describe_se,
    errors_at,
    se_notes,
    solve,
)
from ivtools.inputs.columns import Columns
from ivtools.results.estimate import Stage

INTERCEPT = "Intercept"


def first_stage(regression: Regression, name: str | None, se: str | None) -> Stage:
    names = regression.sample.x_names
    if name is None and len(names) > 1:
        raise ValueError(f"Name the regressor whose first stage you want: {', '.join(names)}.")
    name = names[0] if name is None else name
    check_choice("endogenous regressor", name, names)
    return stage(regression, 1 + names.index(name), se)


def stage(regression: Regression, column: int, se: str | None = None) -> Stage:
    """The regression of this column of [y, x] on the instruments and controls."""
    regression.check_identified()
    sample, design = regression.sample, regression.design
    if design.residual_df <= 0:
        raise ValueError(
            f"The instruments and controls fit all {sample.n:,} rows exactly, so their "
            "coefficients have no standard errors. Use fewer, or see lasso_path()."
        )
    se = choose_se(regression, se, *SANDWICHES)
    dependence, basis = assumed_dependence(regression, se), instrument_basis(design)
    fitted, errors = regression.projected[:, column], regression.residuals[:, column]
    names, solver = _instrument_solver(design)

    def covariance(dependence: Dependence) -> Array:
        return solver @ basis.covariance(dependence, errors, errors) @ solver.T

    notes = se_notes(regression, se)
    if dropped := len(sample.z.names) - len(names):
        notes.append(f"Columns left out as collinear, base categories included: {dropped:,}.")
    wald = f = conditional_f = None
    try:
        alone = np.eye(1 + regression.n_endogenous)[column]
        wald = relevance.exclusion_wald(regression, dependence, alone)
        f = relevance.as_f(regression, dependence, wald, basis.k)
        if column and regression.n_endogenous > 1:
            conditional_f = relevance.conditional_f(regression, dependence, column - 1)
        elif column:
            conditional_f = f
    except Undefined as error:
        notes.append(f"There is no F. {error}")
    cov = _positive(covariance, dependence)
    # An instrument confined to one cluster leaves nothing but rounding as its variance.
    confined = cov.diagonal() < relevance.SINGULAR * np.mean(errors**2) * np.sum(solver**2, axis=1)
    cov[confined] = cov[:, confined] = 0
    return Stage(
        method="first_stage" if column else "reduced_form",
        params=pd.Series(solver @ basis.coordinates(fitted), names, name="estimate"),
        cov=pd.DataFrame(cov, names, names),
        se_type=describe_se(regression, se),
        n=sample.n,
        outcome=[sample.y_name, *sample.x_names][column],
        notes=notes,
        fixed_effects=sample.fixed_effect_names,
        partial_r2=float(fitted @ fitted / (fitted @ fitted + errors @ errors)),
        wald=wald,
        f=f,
        conditional_f=conditional_f,
    )


def control_coefficients(
    regression: Regression, beta: Array, cov: Array, kappa: float, se: str
) -> tuple[pd.Series, pd.Series]:
    """The regression of y − xβ̂ on the controls, with variances that allow for the error in β̂."""
    design = regression.design
    if design.controls.rank == design.effects.rank:
        return pd.Series(dtype=float), pd.Series(dtype=float)
    basis, names, solver = _control_solver(design)
    on_controls = solver @ basis.coordinates(regression.data)
    errors = errors_at(regression.partialled, beta)
    params, slopes = pd.Series(errors_at(on_controls, beta), names), on_controls[:, 1:]
    if se == "akm":
        warn("The controls have no shift-share standard errors, since they are no sums of shocks.")
        return params, params * np.nan
    influence = _influence(regression, beta, kappa, se)

    def covariance(dependence: Dependence) -> Array:
        own = solver @ basis.covariance(dependence, errors, errors) @ solver.T
        linked = errors[:, None] * dependence.times(influence)
        crossed = solver @ basis.coordinates(linked) @ slopes.T
        return own - crossed - crossed.T + slopes @ cov @ slopes.T

    variances = _positive(covariance, assumed_dependence(regression, se)).diagonal()
    return params, pd.Series(variances, names)


def _influence(regression: Regression, beta: Array, kappa: float, se: str) -> Array:
    """Each row's share of β̂ − β. Homoskedastic errors leave it uncorrelated with the controls'."""
    x, errors = regression.partialled[:, 1:], errors_at(regression.partialled, beta)
    if se in ("homoskedastic", "many_instruments"):
        return np.zeros(x.shape)
    v = regression.residuals[:, 1:] if kappa else np.zeros(x.shape)
    scores = (x - v) * errors[:, None]
    if se == "heterogeneous":
        scores += v * errors_at(regression.projected, beta)[:, None]
    return scores @ solve(x - kappa * v, regression.partialled)[1].T


def _positive(covariance: Callable[[Dependence], Array], dependence: Dependence) -> Array:
    """The covariance, with the bounding variance for each coefficient whose own is negative."""
    cov = covariance(dependence)
    negative = np.flatnonzero(cov.diagonal() < 0)
    if negative.size and dependence.bounding is not dependence:
        cov[negative, negative] = covariance(dependence.fall_back())[negative, negative]
    return cov


@shared
def _instrument_solver(design: Projections) -> tuple[pd.Index, Array]:
    return _solver(design, instrument_basis(design), design.sample.z)


@shared
def _control_solver(design: Projections) -> tuple[OrthonormalBasis, pd.Index, Array]:
    sample = design.sample
    columns, span = sample.controls, design.controls
    if sample.fixed_effects:
        span = Difference(span, design.effects)
    elif sample.intercept:
        columns = Columns.join(sample.n, [Columns.of(np.ones((sample.n, 1)), [INTERCEPT]), columns])
    basis = OrthonormalBasis(span)
    return basis, *_solver(design, basis, columns)


def _solver(
    design: Projections, basis: OrthonormalBasis, columns: Columns
) -> tuple[pd.Index, Array]:
    """As in Stata and R, the last of collinear numbers and a category's first level drop out."""
    matrix = Basis.of(design.rows, columns.parts, design.root_weights).matrix
    numbers, width = columns.dense.shape[1], len(columns.names)
    kept, solver = basis.in_columns(matrix, np.r_[:numbers, width - 1 : numbers - 1 : -1])
    return pd.Index(columns.names)[kept], solver
