"""One jackknife first stage applied to many constructed outcomes.

Each coefficient is y′Gx / x′Gx. For independent rows G is UJIVE's matrix. With clusters it is the
many-controls matrix, which is zero within clusters; that form is ours. Constructed outcomes have
effects that differ by construction, so row i's score is (Gx)_i e_i + η_i (G′e)_i, where e = y − xβ̂
and η is the first stage's error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ivtools._types import Array
from ivtools.algebra.rows import column_norms
from ivtools.core.jackknife import jackknife_matrix, leave_out
from ivtools.core.projections import EXACT
from ivtools.core.regression import Regression
from ivtools.core.validity import many_controls_form
from ivtools.estimators.leave_out import ujive_weights
from ivtools.estimators.sandwich import solve


def constructed_fits(regression: Regression, treatment: Array, outcomes: Array) -> Array:
    """The estimates for the columns of `outcomes` and, below them, their standard errors.

    Independent rows must have been trimmed of leverages of one.
    """
    design, dependence = regression.design, regression.dependence
    x, y = (each * design.root_weights[:, None] for each in (treatment[:, None], outcomes))
    M_W, M = design.controls.residuals, design.full.residuals
    errors_of: Callable[[Array], Array] = M_W
    noise_of: Callable[[Array], Array] = M
    if dependence.correlated:
        form = many_controls_form(design)
        leave_out(regression, form, False)  # refuses instruments that link no two clusters
        A = jackknife_matrix(design, form)
        x, y = M_W(x), M_W(y)
        instrument, transposed = A @ x, A.__matmul__
        errors_of = noise_of = partial(dependence.cells.stand_in_errors, design.full)
    else:
        own = ujive_weights(design)[:, None]
        instrument, transposed = M_W(x) - own * M(x), lambda e: M_W(e) - M(own * e)
    _, bread = solve(instrument, np.column_stack([x, x]))
    estimates = (bread @ instrument.T @ y)[0]
    e = y - x * estimates
    e[:, column_norms(e) <= 1e3 * EXACT * column_norms(y)] = 0  # y is a multiple of x
    scores = instrument * errors_of(e) + noise_of(x) * transposed(e)
    return np.array([estimates, _spreads(regression, scores) * abs(bread.item())])


def _spreads(regression: Regression, scores: Array) -> Array:
    covariance = regression.dependence.covariance
    variances = [covariance(each[:, None]).item() if each.any() else 0.0 for each in scores.T]
    return np.sqrt(variances)
