"""FEJIV, FELIM and FEFUL of Chao, Swanson and Woutersen (2021).

Each is β̂ = (x′(A − ℓM_W)x)⁻¹x′(A − ℓM_W)y. The matrix A = P − M diag(θ) M annihilates the
controls, and has a zero diagonal because (M ∘ M)θ = diag(P).
"""

import numpy as np

from ivtools._types import Array
from ivtools.algebra.jackknife_factored import recentred_operator
from ivtools.algebra.operators import SymmetricOperator
from ivtools.algebra.rows import indicator
from ivtools.algebra.solver import NoSolution
from ivtools.core.regression import Projections, Regression, shared
from ivtools.estimators.sandwich import (
    StandardError,
    choose_se,
    errors_at,
    fuller_root,
    smallest_root,
    solve,
)
from ivtools.estimators.trimming import trimmed
from ivtools.results.estimate import Estimate


def fejiv(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """A jackknife estimator for many instruments, many fixed effects and heteroskedasticity.

    β̂ = (x′Ax)⁻¹x′Ay with A = P − M diag(θ) M. The vector θ solves (M ∘ M)θ = diag(P), so that A
    has a zero diagonal and still annihilates the controls.

    Parameters
    ----------
    se : {"many_instruments"}
        The only one. It allows for heteroskedasticity, but not for effects that differ.

    Returns
    -------
    Estimate
        Without cells of under three rows, and other rows that leave θ no solution. `details` has
        their counts in "dropped", and ℓ in "ell".

    References
    ----------
    Chao, Swanson and Woutersen (2021), with the variance of their footnote 6.

    Examples
    --------
    >>> model.fit("fejiv").conf_int().round(2)
              lower  upper
    detained   0.16   0.35
    """
    return _estimate("fejiv", regression, 0.0, se)


def felim(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """A jackknife LIML for many instruments, many fixed effects and heteroskedasticity.

    It is `fejiv` with A − ℓM_W for A, where ℓ is the least value of e′Ae / e′M_W e over e = y − xβ.

    References
    ----------
    Chao, Swanson and Woutersen (2021), with the variance of their equation 14.

    Examples
    --------
    >>> model.fit("felim").conf_int().round(2)
              lower  upper
    detained   0.16   0.35
    """
    return _estimate("felim", regression, 0.0, se)


def feful(
    regression: Regression, *, constant: float = 1.0, se: StandardError | None = None
) -> Estimate:
    """FELIM with Fuller's adjustment, which gives wild estimates less often.

    It is `felim` with (ℓ − s)/(1 − s) for ℓ, where s = (1 − ℓ)C/n.

    Parameters
    ----------
    constant : float
        Fuller's C, from zero up.

    Examples
    --------
    >>> model.fit("feful").conf_int().round(2)
              lower  upper
    detained   0.17   0.35
    """
    return _estimate("feful", regression, constant, se)


def _estimate(method: str, regression: Regression, constant: float, se: str | None) -> Estimate:
    choose_se(regression, se, "many_instruments")
    regression, notes, details = trimmed(regression, method, pairs=True)
    data = regression.partialled
    image = _image(regression)
    root = 0.0
    if method != "fejiv":
        root = fuller_root(smallest_root(data.T @ image, data.T @ data), constant, regression.n)
    instrument = image[:, 1:] - root * data[:, 1:]
    beta, bread = solve(instrument, data)
    cov = bread @ _meat(regression, image[:, 1:], beta, purge=method != "fejiv") @ bread.T
    se_type = "many-instrument (heteroskedasticity-robust)"
    extras = {"notes": notes, "details": details | {"ell": root}}
    return Estimate.of(method, regression.sample, beta, cov, se_type, instrument, **extras)


@shared
def _image(regression: Regression) -> Array:
    return _matrix(regression.design).off_diagonal(regression.partialled)


@shared
def _matrix(design: Projections) -> SymmetricOperator:
    try:
        return recentred_operator(design.instruments, design.full)
    except NoSolution:
        raise ValueError(
            "The equation (M ∘ M)θ = diag(P) behind FEJIV, FELIM and FEFUL has no solution: the "
            f"instruments and controls leave {design.residual_df:,} degrees of freedom in "
            f"{design.rows.n:,} rows, too few, in all or in some group of rows, to tell the rows' "
            f"variances apart. The largest leverage is {design.full.diagonal.max():.3f}; below 1/2 "
            "a solution is certain. Use 'ujive', or fewer instruments or controls."
        ) from None


def _meat(regression: Regression, image: Array, beta: Array, purge: bool) -> Array:
    """Σ̂ of (14), given Ax. Without `purge`, ρ̂ = 0, which gives FEJIV's."""
    e, v = errors_at(regression.residuals, beta), regression.residuals[:, 1:]
    rho = e @ v / (e @ e) if purge else np.zeros(len(beta))
    products = _unbiased(regression, e[:, None] * np.column_stack([e, v]))
    sums = _matrix(regression.design).pair_sums(products)
    # With ê∘Û = ê∘Mx − ê²ρ̂′, the last four terms of Σ̂ are twice the last, less its value at ρ̂ = 0.
    mix = np.vstack([-rho, np.eye(len(beta))])
    return (image.T * products[:, 0]) @ image + 2 * mix.T @ sums @ mix - sums[1:, 1:]


def _unbiased(regression: Regression, products: Array) -> Array:
    """J = (M_Q ∘ M_Q)⁻¹ times products of residuals; Q is the fixed effect with the most levels.

    In a cell whose rows have leverages h, M_Q ∘ M_Q = diag(1 − 2h) + hh′. The heaviest row is
    solved for last, since with weights its 1 − 2h can be zero.
    """
    sample = regression.sample
    if not sample.fixed_effects and not sample.intercept:
        return products
    cell = max(sample.fixed_effects, key=np.max, default=np.zeros(sample.n, dtype=np.intp))
    weights = regression.design.root_weights**2
    h = weights / np.bincount(cell, weights)[cell]
    order = np.argsort(h)
    top = np.empty(cell.max() + 1, dtype=np.intp)
    top[cell[order]] = order
    pivots = 1 - 2 * h
    pivots[top] = np.inf
    others = indicator(cell, h / pivots).T
    scale, h_top = 1 + (others @ h)[:, None], h[top, None]
    partial = others @ products / scale
    at_top = (products[top] - h_top * partial) / (1 - 2 * h_top + h_top**2 / scale)
    total = partial + h_top * at_top / scale  # h′ times the answer
    answer = (products - h[:, None] * total[cell]) / pivots[:, None]
    answer[top] = at_top
    return answer
