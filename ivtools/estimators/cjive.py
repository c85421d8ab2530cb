"""CJIVE, Frandsen, Leslie and McIntyre's jackknife that leaves out each row's whole cluster."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ivtools._types import Array, Codes
from ivtools.algebra import limits
from ivtools.algebra.operators import Projection
from ivtools.algebra.rows import UniqueRows, combine_codes
from ivtools.core.jackknife import jackknife_matrix
from ivtools.core.regression import Regression
from ivtools.core.validity import bias_cautions, check_spread_over_clusters
from ivtools.errors import warn
from ivtools.estimators.sandwich import StandardError, choose_se, fit_instrument
from ivtools.results.estimate import Estimate

BATCH = 256  # distinct rows: small clusters share one dense block of P
CONFINED = 1e-8  # an eigenvalue of I − P_gg below this is an instrument that only cluster g has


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
