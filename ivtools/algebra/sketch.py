"""Sums over pairs of rows from seeded random probes, for designs too large to sum exactly."""

from collections.abc import Callable

import numpy as np

from ivtools._types import Array, Matrix
from ivtools.algebra.factored import Factored, scale_rows, sparse_gram
from ivtools.algebra.links import Links
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.progress import each, progress
from ivtools.algebra.squares import Estimated

TOLERANCE = 2e-3  # the relative standard error to reach
SLIGHT = 5e-3  # a relative change in Σ A_ij² that needs no probes of its own
BATCH = 4  # probes


def projection_pair_sums(P: Projection, columns: Array) -> Estimated:
    """Σ_{i≠j} P_ij² a_i b_j, which is tr(P a P b) less the rows' own terms."""
    centres = P.diagonal @ columns / P.rank
    centred, matrix = P.rows.means(columns) - centres, P.matrix

    def probe(seed: int) -> Array:
        return matrix.form(scale_rows(centred, matrix @ _signs(seed, matrix.size)))

    found = _around_centres(P.rank, probe, centres, _own(P, columns), _typical(P, columns))
    return found or Estimated(P.pair_sums(columns))


def between_blocks(P: Projection, links: Links, middles: list[Array]) -> Estimated:
    """tr(A S′ A T) for each two matrices S and T on the links, where A is P off the links."""
    blocks, S = links.of(P), [links.matrix(each) for each in middles]
    centres = np.array([blocks @ each for each in middles]) / P.rank
    own = links.traces(blocks, middles)
    sizes = np.array([P.diagonal @ np.abs(each[links.own]) for each in middles]) / P.rank

    def probe(seed: int) -> Array:
        fitted = P @ _signs(seed, P.rows.n)
        images = [each @ fitted - centre * fitted for each, centre in zip(S, centres, strict=True)]
        return P.matrix.form(P.rows.compress(np.array(images).T))

    if found := _around_centres(P.rank, probe, centres, own, (P.rank - blocks @ blocks) * sizes**2):
        return found
    return Estimated(exact_traces(P.on_all_rows, S) - own)


def exact_traces(A: Factored, S: list[Matrix]) -> Array:
    """tr(A S_ab′ A S_cd), where the sparse S_ab are in order of a and then b, and S_ab′ is S_ba."""
    width = round(len(S) ** 0.5)
    transposed = np.arange(len(S)).reshape(width, width).T.ravel()
    return A.traces([sparse_gram(each) for each in S])[transposed]


def _around_centres(
    rank: int, probe: Callable[[int], Array], centres: Array, own: Array, typical: Array
) -> Estimated | None:
    """tr(P S′ P T) less `own`, from tr(P S′ P T) = E (SPz)′P(TPz); None if that takes too long.

    The multiples of I in S and T, which make up most of the trace, are taken exactly. The probes
    see only the rest.
    """
    known = rank * np.outer(centres, centres) - own
    return _average(lambda seed: known + probe(seed), typical, TOLERANCE, max(rank // 4, 32))


def recentred_pair_sums(
    A: SymmetricOperator, P: Projection, theta: Array, columns: Array
) -> Estimated | None:
    """Σ A_ij² a_i b_j for A = P − M diag(θ) M: the sums of P, and the small change from them.

    Σ A_ij² is rank(P) − θ′diag(P). Where that is close to Σ_{i≠j} P_ij², their ratio stands for
    the change, and the whole change counts as error. Otherwise it is probed; None if that takes
    too long.
    """
    ratio = float((P.rank - theta @ P.diagonal) / (P.rank - P.diagonal @ P.diagonal))
    if abs(1 - ratio) <= SLIGHT:
        sums, error = projection_pair_sums(P, columns)
        return Estimated(ratio * sums, error + abs(1 - ratio))

    def probe(seed: int) -> Array:
        signs = _signs(seed, len(columns))
        both = np.column_stack([signs, scale_rows(columns, signs)])
        images = A.off_diagonal(both), P.off_diagonal(both)
        after, before = (scale_rows(columns, each[:, 0]).T @ each[:, 1:] for each in images)
        return (after - before + (after - before).T) / 2

    typical = ratio * _typical(P, columns)
    if not (change := _average(probe, typical, SLIGHT, max(P.rank // 16, 32))):
        return None
    sums, error = projection_pair_sums(P, columns)
    return Estimated(sums + change.value, error + change.error)


def _average(
    probe: Callable[[int], Array], typical: Array, tolerance: float, most: int
) -> Estimated | None:
    """The probes' mean and its largest relative error; None once `most` look to be too few."""
    draws: list[Array] = []
    for start in progress(range(0, most, BATCH), "Random probes, batch", open_ended=True):
        draws += each(probe, range(start, start + BATCH), least=BATCH)
        mean, count = np.mean(draws, axis=0), len(draws)
        sizes = np.sqrt(np.maximum(typical, mean.diagonal()))
        scale = np.outer(sizes, sizes) * np.sqrt(count)
        error = float(np.max(np.std(draws, axis=0, ddof=1) / np.where(scale > 0, scale, 1)))
        if (cautious := error * (1 + 12 / count**2)) <= tolerance:  # few draws show little spread
            return Estimated(mean, cautious)
        if error > 1.5 * tolerance * np.sqrt(most / count):
            break
    return None


def _signs(seed: int, size: int) -> Array:
    return np.random.default_rng(seed).integers(2, size=size, dtype=np.int8) * 2.0 - 1


def _own(P: Projection, columns: Array) -> Array:
    return scale_rows(columns, P.diagonal**2).T @ columns


def _typical(P: Projection, columns: Array) -> Array:
    """The pair sum of a constant column of each one's size: a scale for a sum that is near zero."""
    return (P.rank - P.diagonal @ P.diagonal) * (P.diagonal @ np.abs(columns) / P.rank) ** 2
