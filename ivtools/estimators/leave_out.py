"""Jackknife estimators whose instrument x̂ = Gx leaves out each row's own x.

D_A is the diagonal of A. The forms are those of Kolesár's R package ManyIV.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ivtools._types import Array, Codes
from ivtools.algebra import limits
from ivtools.algebra.operators import Projection
from ivtools.algebra.rows import UniqueRows, combine_codes
from ivtools.core.jackknife import Moments, Variance, jackknife_matrix, jackknife_moments, leave_out
from ivtools.core.method import ManyControls
from ivtools.core.regression import Projections, Regression
from ivtools.core.validity import bias_cautions, check_spread_over_clusters
from ivtools.errors import warn
from ivtools.estimators.sandwich import (
    StandardError,
    choose_se,
    errors_at,
    fit_instrument,
    meat,
    solve,
)
from ivtools.estimators.trimming import ONE, Trimmed, trimmed
from ivtools.results.estimate import Estimate

_OFFERED = ("heterogeneous", "robust", "homoskedastic")
BATCH = 256  # distinct rows: small clusters share one dense block of P
CONFINED = 1e-8  # an eigenvalue of I − P_gg below this is an instrument that only cluster g has


def jive_point(moments: Moments) -> tuple[float, float]:
    """β̂ = Q_xy/Q_xx, and its variance Ψ(β̂)/Q_xx² (their section 4)."""
    _, q_xu, q_xx = moments.forms(0.0)
    if q_xx == 0:
        raise ValueError("JIVE is undefined: the leave-out first stage is exactly zero.")
    t = q_xu / q_xx
    gamma, family = moments.positive(t, "psi")
    if family is not moments.variances:
        warn(
            f"The {moments.variances.name} variance estimate of JIVE is negative; "
            f"the {family.name} variance stands in for it."
        )
    return float(moments.to_beta(np.array(t))), gamma.psi * (moments.scale / q_xx) ** 2


def jive(
    regression: Regression,
    *,
    variance: Variance | None = None,
    many_controls: ManyControls = False,
    exact: bool = False,
) -> Estimate:
    """The jackknife estimator that goes with the jackknife tests.

    β̂ = x′Ay / x′Ax, where y and x are net of the controls, and A is P with zeros on its diagonal
    or within clusters. Its variance allows for many instruments and heteroskedasticity, and assumes
    one effect for all.

    Parameters
    ----------
    variance : {"cross_fit", "standard"}
        By default "cross_fit", except with clusters or `many_controls`.

    Returns
    -------
    Estimate
        On every row. Its interval needs a large `diagnostics().f_tilde`.

    References
    ----------
    Mikusheva and Sun (2022), section 4.

    Examples
    --------
    >>> model.fit("jive", many_controls=True).conf_int().round(2)
              lower  upper
    detained   0.16   0.35
    """
    moments = jackknife_moments(regression, variance, many_controls, exact)
    for caution in bias_cautions(regression, many_controls):
        warn(caution)
    beta, cov = jive_point(moments)
    se_type = f"many-instrument ({moments.variances.name.replace('_', '-')})"
    first_stage = leave_out(regression, many_controls, exact)[:, 1:] / regression.standardiser[1, 1]
    instrument = regression.design.controls.residuals(first_stage)
    details = {"error_bound": moments.variances.relative_error(moments.to_t(beta))}
    estimates = np.array([beta]), np.array([[cov]])
    return Estimate.of("jive", regression.sample, *estimates, se_type, instrument, details=details)


def ujive(
    regression: Regression, *, se: StandardError | None = None, partial_out: bool = False
) -> Estimate:
    """The unbiased jackknife estimator, for judges or examiners with many fixed effects.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = Gx and G = P − D_P D_M⁻¹M, where D_A is the diagonal of A. G has a
    zero diagonal however many controls there are. If effects differ, β̂ estimates a weighted mean
    of them.

    Parameters
    ----------
    partial_out : bool
        Remove the controls from y and x first, as the report does, so that the estimate does not
        depend on their levels.

    Returns
    -------
    Estimate
        On the rows of leverage below one. `details["dropped"]` counts the others.

    References
    ----------
    Goldsmith-Pinkham, Hull and Kolesár (2025), and Kolesár's R package ManyIV.

    Examples
    --------
    >>> model.fit("ujive").conf_int().round(2)
              lower  upper
    detained   0.16   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = trimmed(regression, "ujive")
    own = ujive_weights(kept.regression.design)
    if partial_out:
        kept.details["partial_out"] = True
    return _fit("ujive", kept, se_name, np.ones(len(own)), own, partial_out)


def ujive_weights(design: Projections) -> Array:
    """The b for which UJIVE's G is M_W − diag(b)M."""
    return (1 - design.controls.diagonal) / (1 - design.full.diagonal)


def ujive2013(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """UJIVE in its first form: the leave-out fit with the instruments, less that without them.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = (D_{M_W}⁻¹M_W − D_M⁻¹M)x, where D_A is the diagonal of A. Like
    `ujive`, it allows many controls, and depends a little on the levels of y and x.

    References
    ----------
    Kolesár (2013).

    Examples
    --------
    >>> model.fit("ujive2013").conf_int().round(2)
              lower  upper
    detained   0.16   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = trimmed(regression, "ujive2013")
    design = kept.regression.design
    a, b = (1 / (1 - each.diagonal) for each in (design.controls, design.full))
    return _fit("ujive2013", kept, se_name, a, b)


def jive1(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """The original jackknife estimator, which many controls bias.

    Each row's first stage is fitted without that row, and the controls are then partialled out:
    β̂ = (x̂′x)⁻¹x̂′y with x̂ = M_W(I − D_M⁻¹M)x, where D_M is the diagonal of M.

    Returns
    -------
    Estimate
        On the rows of leverage below one. `details["dropped"]` counts the others.

    References
    ----------
    Angrist, Imbens and Krueger (1999).

    Examples
    --------
    >>> model.fit("jive1").conf_int().round(2)
              lower  upper
    detained   0.15   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = trimmed(regression, "jive1")
    design = kept.regression.design
    K, p, own = design.instruments.rank, design.controls.rank, 1 - design.full.diagonal
    if p > max(K / 10, 3):
        kept.notes.append(
            f"With {p:,} controls, JIVE1 is biased away from OLS, roughly {p / K:.2g} times as "
            "much as 2SLS is towards it. 'ujive' is not."
        )
    return _fit("jive1", kept, se_name, np.ones(len(own)), 1 / own, partial_out=True)


def ijive1(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """The improved jackknife estimator, which partials out the controls first.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = M_W(I − D_P)⁻¹(P − D_P)M_W x, where D_P is the diagonal of P. Very
    small cells of fixed effects bias it.

    Returns
    -------
    Estimate
        On every row, unless one has a leverage of one on the instruments.

    References
    ----------
    Ackerberg and Devereux (2009).

    Examples
    --------
    >>> model.fit("ijive1").conf_int().round(2)
              lower  upper
    detained   0.16   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = Trimmed(regression, [], {"dropped": {}})
    if regression.design.instruments.diagonal.max() > ONE:
        kept = trimmed(regression, "ijive1")
    own = 1 - kept.regression.design.instruments.diagonal
    return _fit("ijive1", kept, se_name, np.ones(len(own)), 1 / own, partial_out=True)


def _fit(
    method: str, kept: Trimmed, se: str, a: Array, b: Array, partial_out: bool = False
) -> Estimate:
    """The estimate with G = diag(a)M_W − diag(b)M, or with M_W times that."""
    regression, notes, details = kept
    H_W, H = regression.design.controls, regression.design.full
    instrument = (a * regression.partialled[:, 1:].T - b * regression.residuals[:, 1:].T).T
    if not partial_out:
        _check_levels(method, regression, instrument, notes)
    return fit_instrument(
        method,
        regression,
        H_W.residuals(instrument) if partial_out else instrument,
        se,
        transposed=lambda e: H_W.residuals(a * e) - H.residuals(b * e),
        data=regression.partialled if partial_out else regression.data,
        notes=notes,
        details=details,
    )


def _check_levels(method: str, regression: Regression, instrument: Array, notes: list[str]) -> None:
    """Warn if it matters that x̂ is not orthogonal to the controls, the intercept included."""
    net, bread = solve(instrument, regression.partialled)
    cov = bread @ meat(regression, instrument, errors_at(regression.partialled, net), "robust")
    gaps = np.abs(solve(instrument, regression.data)[0] - net) / np.diagonal(cov @ bread.T) ** 0.5
    if gaps.max() > 0.25:
        notes.append(
            f"{method!r} depends on the levels of y and x, and on what the controls explain of "
            f"them. Here that moves it by {gaps.max():.2g} robust standard errors. Centre y and x, "
            "or use 'ujive' with partial_out=True, 'fejiv' or 'feful', which do not depend on them."
        )
        warn(notes[-1])


def cjive(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """The jackknife estimator for clusters, which fits each cluster's first stage from the others.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = M_W(I − B)⁻¹(P − B)M_W x, where B holds P's blocks within clusters.
    It needs a model with clusters, and warns if fixed effects that cross them bias it.

    Parameters
    ----------
    se : {"cluster"}
        The only one.

    Returns
    -------
    Estimate
        On every row.

    References
    ----------
    Frandsen, Leslie and McIntyre (2025).

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model(cases.guilty, cases.detained, cases.judge, cluster=cases.index // 4)
    >>> model.fit("cjive").se_type
    'clustered'
    """
    clusterings, design = regression.dependence.clusterings, regression.design
    if not clusterings:
        raise ValueError(
            "'cjive' needs a model with clusters: pass cluster= to the model. With independent "
            "rows it is 'ijive1'."
        )
    se_name = choose_se(regression, se, "cluster")
    check_spread_over_clusters(design)
    for caution in bias_cautions(regression, False, remedy="Use 'jive' with many_controls={!r}."):
        warn(caution)
    if len(clusterings) == 1:
        fit, notes = _refitted(regression, *clusterings), []
    else:
        fit = jackknife_matrix(design, False) @ regression.partialled[:, 1:]
        notes = ["With two-way clusters, linked rows get no weight, and nothing is refitted."]
    instrument = design.controls.residuals(fit)
    return fit_instrument("cjive", regression, instrument, se_name, notes=notes)


def _refitted(regression: Regression, cluster: Codes) -> Array:
    """(I − B)⁻¹(P − B)M_W x: each cluster's fit from the others.

    An instrument that only one cluster has adds nothing to that cluster's fit.
    """
    P = regression.design.instruments
    if (pairs := regression.dependence.pairs).are_few:
        x, fit = regression.partialled[:, 1:], regression.projected[:, 1:].copy()
        for members, blocks in pairs.blocks(pairs.entries(P)):
            fit[members] = _solve_stack(blocks, fit[members] - blocks @ x[members])
        return fit
    # Equal rows of one cluster count once, and the distinct rows are in order of cluster.
    kind = combine_codes(cluster, P.rows.spread(np.arange(P.rows.size)))
    order = np.argsort(cluster[UniqueRows(regression.n, kind).examples], kind="stable")
    rows = UniqueRows(regression.n, np.argsort(order)[kind])
    examples, roots = np.asarray(rows.examples), np.sqrt(rows.counts)
    x, fit = rows.compress(regression.partialled[:, 1:]), rows.compress(regression.projected[:, 1:])
    edges = np.r_[0, np.cumsum(np.bincount(cluster[examples]))]
    first = last = 0
    for g, (start, stop) in enumerate(zip(edges[:-1], edges[1:], strict=True)):
        own = slice(start, stop)
        if stop - start > limits.SMALL:
            fit[own] = _large_cluster(_block_product(P, rows, own), x[own], fit[own])
            continue
        if stop > last:
            first, last = start, edges[max(np.searchsorted(edges, start + BATCH) - 1, g + 1)]
            batch = P.block(examples[first:last]) * np.outer(*[roots[first:last]] * 2)
        block = batch[start - first : stop - first, start - first : stop - first]
        fit[own] = _solve(np.eye(stop - start) - block, fit[own] - block @ x[own])
    return rows.expand(fit)


def _solve(matrix: Array, target: Array) -> Array:
    """The shortest solution, for a matrix with eigenvalues from zero to one."""
    factor, solution, failed = lapack.dposv(matrix, target)
    if not failed and factor.diagonal().min() ** 2 > CONFINED:
        return solution
    values, vectors = np.linalg.eigh(matrix)
    kept = values > CONFINED
    return vectors[:, kept] / values[kept] @ (vectors[:, kept].T @ target)


def _solve_stack(blocks: Array, targets: Array) -> Array:
    """`_solve` for I less each block. No eigenvalue of a block exceeds its trace."""
    free, solved = np.eye(blocks.shape[1]) - blocks, np.empty(targets.shape)
    safe = np.trace(blocks, axis1=1, axis2=2) < 1 - 1e-4
    solved[safe] = np.linalg.solve(free[safe], targets[safe])
    for g in np.flatnonzero(~safe):
        solved[g] = _solve(free[g], targets[g])
    return solved


def _block_product(P: Projection, rows: UniqueRows, own: slice) -> Callable[[Array], Array]:
    def times(vectors: Array) -> Array:
        padded = np.zeros((rows.size, *vectors.shape[1:]))
        padded[own] = vectors
        return rows.compress(P @ rows.expand(padded))[own]

    return times


def _large_cluster(times: Callable[[Array], Array], x: Array, fit: Array) -> Array:
    """The same for a cluster too large for a dense block, by conjugate gradients."""
    from scipy.sparse.linalg import LinearOperator, cg

    targets = fit - times(x)
    operator = LinearOperator((len(x), len(x)), lambda v: v - times(v), dtype=float)
    noise = 1e-12 * np.linalg.norm(fit, axis=0)
    solved = [
        cg(operator, target, rtol=0, atol=atol, maxiter=1000)
        for target, atol in zip(targets.T, noise, strict=True)
    ]
    if any(failed for _, failed in solved):
        raise ValueError(
            "'cjive' cannot refit the first stage without its largest clusters: they hold nearly "
            "all of some instruments' variation. Use 'jive', which does not refit."
        )
    return np.column_stack([solution for solution, _ in solved])
