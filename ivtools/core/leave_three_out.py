"""Yap's (2024) leave-three-out variance of Q_xe, which is unbiased when effects differ.

Let v̌(c|jk) be row c's residual of v on the instruments and controls, fitted without rows c, j and
k, and L(j,k|c) the weight of x_k in x̌(j|c). With sums over j, k ≠ c,

    V = Σ_c Σ_jk [e_c ě(c|jk) A_cj x_j A_ck x_k + 2 e_c x̌(c|jk) A_cj x_j A_ck e_k
                  + x_c x̌(c|jk) A_cj e_j A_ck e_k
                  − A_cj² L(j,k|c) x_k (e_c ě(c|jk) x_j + e_c x̌(c|jk) e_j)].

No regression is rerun: each residual follows from entries of M. Leaving out a row j with M_cj = 0
changes nothing. So V is first summed with v̌(c) for every v̌(c|jk), which takes only products and
pair sums. It is then corrected for each row j in a pool around c, and for each pair j, k among the
nearest of those. Where pool and nearest hold every row with M_cj ≠ 0, the result is exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ivtools._types import Array, Codes, Mask
from ivtools.algebra.covariances import products
from ivtools.algebra.jackknife_factored import recentred_operator
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.progress import each
from ivtools.algebra.rows import probe_generator
from ivtools.core import jackknife
from ivtools.core.jackknife import in_t
from ivtools.core.regression import Regression, shared

TILE = 64  # rows that share a pool
PAIRS, TRIPLES = 2e7, 1e8  # about how many of each are summed one by one
PROBED = 1_000_000  # rows times tiles whose pools are found at one time
ZERO = 1e-8  # a denominator below this is zero


class LeaveThreeOut(NamedTuple):
    variance: Array  # a polynomial in t
    stand_ins: int  # rows that cannot be fitted without two others, and take the plug-in term
    neglected: float  # the share of Σ_{j≠c} M_cj² that lies outside the pools


@shared
def leave_three_out(regression: Regression, exact: bool) -> LeaveThreeOut:
    design, n = regression.design, regression.n
    H, A = design.full, recentred_operator(design.instruments, design.controls, exact)
    data, image = regression.standardised, jackknife.leave_out(regression, True, exact)
    residuals, free = regression.residuals @ regression.standardiser, 1 - H.diagonal
    usable = free > ZERO
    own = np.where(usable[:, None], residuals / np.maximum(free, ZERO)[:, None], data)
    # [v, a, b]: Σ_jk v̌(c|jk) A_cj a_j A_ck b_k, and [v, a]: Σ_jk A_cj² L(j,k|c) x_k v̌(c|jk) a_j
    first = np.einsum("cv,ca,cb->cvab", own, image, image)
    second = np.zeros((n, 2, 2))

    pool_size = n if exact else max(int(PAIRS / n), 4 * TILE)
    nearest = n if exact else max(int((TRIPLES / n) ** 0.5), 16)
    cells = np.zeros(n) if H.cells is None else H.rows.spread(H.cells)
    order = np.flatnonzero(usable)[np.argsort(cells[usable], kind="stable")]
    tiles = np.split(order, range(TILE, len(order), TILE))

    def correct(batch: list[Codes]) -> float:
        mass = 0.0
        for tile, pool in zip(batch, _pools(H, batch, pool_size), strict=True):
            near = _Neighbourhood(H, A, tile, pool, data[pool], residuals[pool])
            once, twice = near.leaving_out_one(image[tile]), near.leaving_out_two(nearest)
            first[tile] += once[0] + twice[0]
            second[tile] += once[1] + twice[1]
            usable[tile], mass = near.usable, mass + near.mass
        return mass

    step = int(np.clip(PROBED // n, 1, 8))
    batches = [tiles[start : start + step] for start in range(0, len(tiles), step)]
    reached = sum(each(correct, batches, "Leave three out"))

    first, second = (np.tensordot(data[usable].T, sums[usable], 1) for sums in (first, second))
    second += _squared_sums(A, products(data, own) * usable[:, None], data * own[:, 1:])
    variance = in_t(first, "eexx") + 2 * in_t(first, "exxe") + in_t(first, "xxee")
    variance -= in_t(second, "eex") + in_t(second, "exe")
    if not usable.all():
        variance += _plug_in_terms(regression, A, image, ~usable)
    neglected = round(float(1 - reached / (free @ (1 - free))), 9)
    return LeaveThreeOut(variance, int(np.sum(~usable)), max(neglected, 0.0))


def _squared_sums(A: SymmetricOperator, left: Array, right: Array) -> Array:
    """Σ_{c≠j} A_cj² left_c right_j, with an axis of two for each variable in the columns."""
    columns = np.hstack([left, right])
    twins = np.array([[np.array_equal(a, b) for b in columns.T] for a in columns.T]).argmax(axis=1)
    distinct, places = np.unique(twins, return_inverse=True)
    sums = A.pair_sums(columns[:, distinct])[np.ix_(*np.split(places, [left.shape[1]]))]
    return sums.reshape((2,) * round(np.log2(sums.size)))


def _plug_in_terms(regression: Regression, A: SymmetricOperator, image: Array, rows: Mask) -> Array:
    errors = jackknife.residual_errors(regression)
    scores = jackknife.plug_in_scores(errors, image)[rows]
    squares = products(errors, errors)
    pairs = _squared_sums(A, squares * rows[:, None], squares)
    return jackknife.squared(scores.T @ scores) - jackknife.counted_twice(pairs)


def _pools(H: Projection, tiles: list[Codes], size: int) -> Iterator[Codes]:
    """Each tile, and then the rows that its columns of M reach most, as a few probes show."""
    probes, free = np.zeros((H.rows.n, 3, len(tiles))), 1 - H.diagonal
    for k, tile in enumerate(tiles):
        probes[tile, :, k] = probe_generator().standard_normal((len(tile), 3))
    images = (H @ probes.reshape(len(probes), -1)).reshape(probes.shape)
    reaches = np.einsum("ipk,ipk->ki", images, images) * ((free > ZERO) / np.maximum(free, ZERO))
    for tile, reach in zip(tiles, reaches, strict=True):
        reach[tile] = 0
        others = np.flatnonzero(reach > 1e-24)
        if len(others) > size:
            others = others[np.argpartition(-reach[others], size)[:size]]
        yield np.r_[tile, others]


class _Neighbourhood:
    """The entries of M and A between the rows c of a tile and the rows j of its pool.

    The pool's first rows are the tile. The entries with j = c are set to zero, which leaves them
    out of every sum. `usable` marks the rows c for which no denominator has been zero.
    """

    def __init__(
        self,
        H: Projection,
        A: SymmetricOperator,
        tile: Codes,
        pool: Codes,
        data: Array,
        residuals: Array,
    ) -> None:
        self.H, self.pool, self.data, self.m = H, pool, data, residuals
        self.M, self.A, self.free = -H.block(tile, pool), A.block(tile, pool), 1 - H.diagonal[pool]
        np.fill_diagonal(self.M, 0)
        np.fill_diagonal(self.A, 0)
        self.mass = float(np.sum(self.M**2))
        self.M_cc, self.m_c = self.free[: len(tile), None], residuals[: len(tile)].T[:, :, None]
        D = self.M_cc * self.free - self.M**2
        self.usable = np.all(ZERO * self.free < D, axis=1)
        self.D = np.where(self.usable[:, None], D, 1)
        # v̌(c) and v̌(c|j) − v̌(c), by v, c and j
        self.own = self.m_c / self.M_cc
        self.change = (self.free * self.m_c - self.M * residuals.T[:, None]) / self.D - self.own

    def leaving_out_one(self, image: Array) -> tuple[Array, Array]:
        """What leaving out j adds to each row's two sums."""
        weighted, x = self.change * self.A, self.m[:, 1]
        once = np.einsum("vca,cb->cvab", weighted @ self.data, image)
        twice = ((weighted * self.A) @ products(self.data, self.data)).swapaxes(0, 1)  # j = k
        x_out = (self.M_cc * x - self.M * self.m_c[1]) / self.D
        second = (self.own + self.change) * x_out - self.own * (x / self.free)
        first = once + once.swapaxes(2, 3) - twice.reshape(once.shape)
        return first, ((second * self.A**2) @ self.data).swapaxes(0, 1)

    def leaving_out_two(self, nearest: int) -> tuple[Array, Array]:
        """What leaving out k as well adds, for j and k among the nearest."""
        closeness = self.M**2 / self.free
        np.fill_diagonal(closeness, -1)
        count = min(nearest, len(self.pool) - 1)
        near = np.argpartition(-closeness, count, axis=1)[:, :count]
        used, places = np.unique(near, return_inverse=True)
        among, places = (
            np.eye(len(used)) - self.H.block(self.pool[used]),
            places.reshape(near.shape),
        )
        step, rows = max(40_000 // max(count, 1) ** 2, 1), np.arange(len(near))
        sums = [
            self._pairs(c, near[c], among.take(len(used) * places[c, :, None] + places[c, None]))
            for c in np.split(rows, rows[step::step])
        ]
        first, second = map(np.concatenate, zip(*sums, strict=True))
        return first, second

    def _pairs(self, c: Codes, near: Codes, M_jk: Array) -> tuple[Array, Array]:
        """The same for a few rows c. The arrays have an axis for c, for j and for k."""
        j = c[:, None, None], near[:, :, None]
        M_c, M_jj, M_cc, data = self.M[j], self.free[j[1]], self.M_cc[c, None], self.data[near]
        both = M_jj * M_jj.mT
        D = both - M_jk**2
        tied = ZERO * both >= D  # as where j = k
        D[tied] = 1
        s = (M_c * M_jj.mT - M_jk * M_c.mT) / D
        np.copyto(s, M_c / (2 * M_jj), where=tied)
        explained = s * M_c
        denominator = M_cc - explained - explained.mT
        self.usable[c] &= np.all(denominator > ZERO, axis=(1, 2))
        np.maximum(denominator, ZERO, out=denominator)
        Lx = (M_cc * M_jk - M_c * M_c.mT) * data[:, None, :, 1]  # times D_cj
        weights, squares = self.A[j] * data, self.A[j] ** 2 * data / self.D[j]
        first, second, same = [], [], np.arange(near.shape[1])
        for m, m_c, own, change in zip(self.m.T, self.m_c, self.own, self.change, strict=True):
            fitted = s * m[j[1]]
            beyond = (m_c[c, None] - fitted - fitted.mT) / denominator - (own[c, None] + change[j])
            second.append(np.einsum("cj,cja->ca", np.vecdot(Lx, beyond), squares))
            beyond -= change[j].mT
            beyond[:, same, same] = 0
            first.append(weights.mT @ beyond @ weights)
        return np.stack(first, axis=1), np.stack(second, axis=1)
