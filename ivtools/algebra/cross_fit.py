"""Sums over pairs of rows with the cross-fit weights P_ij² / (M_ii M_jj + P_ij²), M = I − P.

The weight is r/(1 + r) = r − r²/(1 + r), with r = P_ij²/(M_ii M_jj). The sum of the first part
is a trace. The second part is summed for pairs within a tile (tiles keep the rows of a cell
together) and for all pairs of the tiles of highest leverage. For the other pairs, r ≤ g_i g_j with
g = P_ii/M_ii, so by Cauchy–Schwarz their sum for columns a and b is at most bound(a)·bound(b), with

    bound(a)² = Σ_i (g_i a_i / M_ii)² · Σ_{j not yet summed} P_ij².

The inner sum is known, because a row of a projection has Σ_j P_ij² = P_ii.
"""

from functools import partial

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra import limits
from ivtools.algebra.factored import diagonal_gram, scale_rows
from ivtools.algebra.operators import Projection
from ivtools.algebra.progress import chunks, each

TILE = 256
GOAL = 5e-5  # the relative error bound to reach, while the work stays under `PAIR_BUDGET`
PAIR_BUDGET = 2e7
LIMIT = 1e-3  # the relative error bound to reach at any cost


def inverse_annihilator(P: Projection) -> Array:
    """1/M_ii, and zero for a row of leverage one, which is in no pair with weight."""
    free = 1 - P.diagonal
    return (free > 1e-9) / np.maximum(free, 1e-9)


def cross_fit_sums(P: Projection, columns: Array, exact: bool = False) -> tuple[Array, Array]:
    """The matrix of Σ_{i≠j} weight_ij a_i b_j over pairs of columns, and each column's bound."""
    rows, inverse = P.rows, inverse_annihilator(P)
    scale = inverse[rows.examples] / rows.counts
    totals = scale_rows(rows.means(columns), rows.counts)
    if rows.size <= limits.SMALL:
        total, bound = _weighted(P.squares, scale, scale, totals, totals), 0 * totals[0]
    else:
        total, bound = _tiled(P, scale, totals, exact or rows.size <= 3 * limits.SMALL)
    own = (P.diagonal * inverse) ** 2
    return total - scale_rows(columns, own / (1 + own)).T @ columns, bound


def _weighted(squares: Array, left: Array, right: Array, a: Array, b: Array) -> Array:
    """Σ r/(1 + r) a_i b_j on one block, where r = squares_ij · left_i · right_j."""
    weights = squares * right
    weights *= left[:, None]
    weights += 1
    np.divide(squares, weights, out=weights)
    return scale_rows(a, left).T @ (weights @ scale_rows(b, right))


def _tiles(leverage: Array, cells: Codes | None) -> list[Codes]:
    """The distinct rows in tiles, by falling leverage, with each cell of modest size kept whole."""
    cells = np.arange(len(leverage)) if cells is None else cells
    highest = np.zeros(cells.max() + 1)
    np.maximum.at(highest, cells, leverage)
    order = np.lexsort((cells, -highest[cells]))
    borders = np.r_[np.flatnonzero(np.diff(cells[order])) + 1, len(order)]
    cuts = [0]
    while cuts[-1] < len(order):
        border = borders[min(np.searchsorted(borders, cuts[-1] + TILE), len(borders) - 1)]
        cuts.append(min(border, cuts[-1] + 8 * TILE))
    return np.split(order, cuts[1:-1])


def _tiled(P: Projection, scale: Array, totals: Array, exact: bool) -> tuple[Array, Array]:
    leverage = P.diagonal[P.rows.examples]
    unsummed = leverage * P.rows.counts
    sizes = scale_rows(totals, scale**2 * unsummed) ** 2
    typical = (leverage @ np.abs(totals)) ** 2 / P.rank
    total = np.zeros((totals.shape[1],) * 2)

    def bounds() -> Array:
        return np.maximum(unsummed, 0) @ sizes

    def enough(pairs: float) -> bool:
        tolerance = GOAL if pairs < PAIR_BUDGET else LIMIT
        return not exact and bool(np.all(bounds() <= tolerance * typical))

    def sweep(first: Codes, second: Codes) -> tuple[Array, Array, Array, Array]:
        """On one block: the weighted sum, the trace's part, and the squares' two margins."""
        squares = P.matrix.block(first, second)
        np.square(squares, out=squares)
        exactly = _weighted(squares, scale[first], scale[second], totals[first], totals[second])
        traced = in_trace[first].T @ squares @ in_trace[second] if first is second else total * 0
        return exactly, traced, squares @ np.ones(len(second)), np.ones(len(first)) @ squares

    in_trace = scale_rows(totals, scale)
    if not enough(0):
        tiles = _tiles(leverage, P.cells)
        within = each(lambda tile: sweep(tile, tile), tiles)
        for tile, (exactly, _, across, _) in zip(tiles, within, strict=True):
            total += exactly
            unsummed[tile] -= across
        pairs, done = 0.0, 0
        # Near leverage one r is huge, and the trace would cancel badly.
        while done < len(tiles) and (leverage[tiles[done]].max() > 0.99 or not enough(pairs)):
            tile, later = tiles[done], np.hstack([tiles[done][:0], *tiles[done + 1 :]])
            parts = [later[part] for part in chunks(len(later), 64)]
            swept = each(partial(sweep, tile), parts)
            for others, (exactly, _, _, down) in zip(parts, swept, strict=True):
                total += exactly + exactly.T
                unsummed[others] -= down
            unsummed[tile], in_trace[tile] = 0, 0
            pairs, done = pairs + len(tile) * len(later), done + 1
        total -= sum(traced for _, traced, _, _ in within[done:])
    if in_trace.any():
        total += P.matrix.traces([diagonal_gram(column) for column in in_trace.T])
    return total, np.sqrt(bounds())
