"""An operator's blocks within clusters that are too large for their pairs of rows to be listed."""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import matmul

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.factored import Factored, LowRank, MatrixChain, as_dense
from ivtools.algebra.progress import chunks, progress
from ivtools.algebra.rows import UniqueRows, indicator

THIN = 6  # dense columns: so few are quicker to split as sparse ones


class ClusterBlocks:
    """Works on the distinct rows of each cluster, in the order of the clusters."""

    def __init__(self, rows: UniqueRows, cluster: Codes) -> None:
        kind, self._rows = rows.spread(np.arange(rows.size)), rows
        codes, self._place = np.unique(cluster * rows.size + kind, return_inverse=True)
        self._owner, self._kind = np.divmod(codes, rows.size)
        self._compress = indicator(self._place, rows.counts[kind] ** -0.5).T.tocsr()
        self._blocks: dict[tuple[MatrixChain, MatrixChain], Matrix] = {}  # operators share terms

    def times(self, matrix: Factored, vectors: Array) -> Array:
        """The matrix's blocks times the columns."""
        vectors = self._compress @ vectors
        total = np.zeros(vectors.shape)
        for left, right, scale in matrix.terms:
            if (left, right) not in self._blocks:
                self._blocks[left, right] = self._of(LowRank(left, right))
            total += scale * (self._blocks[left, right] @ vectors)
        return self._compress.T @ total

    def row_squares(self, matrix: Factored, weights: Array | None = None) -> Array:
        """Σ_j h_ij² w_j, over the j in i's cluster."""
        counts = self._rows.counts[self._kind]
        shares = np.bincount(self._place, weights) / counts
        sums = np.hstack([tile**2 @ shares[near] for near, tile in self._tiles(matrix)])
        return (sums / counts)[self._place]

    def _tiles(self, matrix: Factored) -> Iterator[tuple[slice, Array]]:
        """Bands of rows along the diagonal, each with the range of columns that it covers."""
        for start in progress(range(0, len(self._kind), 128), "Clusters"):
            kind, owner = self._kind[start : start + 128], self._owner[start : start + 128]
            near = slice(*np.searchsorted(self._owner, [owner[0], owner[-1] + 1]))
            yield near, matrix.block(kind, self._kind[near]) * (owner[:, None] == self._owner[near])

    def _of(self, term: LowRank) -> Matrix:
        """The blocks' entries, if wide dense factors would cost more; or else those factors."""
        sizes, size = np.bincount(self._owner), len(self._kind)
        tall = not sparse.issparse(term.left.rows)
        cost = 0 if term.is_sparse else term.left.width * (size if tall else len(sizes))
        if sizes @ sizes > min(cost, limits.STORED_PAIRS):
            return _SplitTerm(term, self._owner, self._kind)
        tiles = self._tiles(Factored(self._rows.size, [term]))
        bands = ((near.start, sparse.csr_array(tile)) for near, tile in tiles)
        return sparse.vstack([
            sparse.csr_array((b.data, b.indices + start, b.indptr), (b.shape[0], size))
            for start, b in bands
        ])  # fmt: skip


class _SplitChain:
    """A chain whose leading sparse matrices have a copy of each column for each cluster.

    The last copies belong to the clusters `owner`, and stand for the rows `column` of `rest`.
    """

    def __init__(self, chain: MatrixChain, owner: Codes, column: Codes) -> None:
        self.split, self.rest = [], [chain.rows, *chain.mixers]
        if chain.rows.shape[1] <= THIN:
            self.rest[0] = sparse.csr_array(chain.rows)
        while self.rest and sparse.issparse(self.rest[0]):
            rows = self.rest.pop(0).tocsr()[column]
            keys = np.repeat(owner, np.diff(rows.indptr)) * rows.shape[1] + rows.indices
            copies, keys = pd.factorize(keys)
            self.split.append(
                sparse.csr_array((rows.data, copies, rows.indptr), (len(owner), len(keys)))
            )
            owner, column = np.divmod(keys, rows.shape[1])
        self.owner, self.column = owner, column
        self.width = len(self.rest[0]) if self.rest else chain.width
        self.keys = owner * self.width + column


class _SplitTerm:
    """The blocks of L R′: each cluster's rows of L meet only that cluster's sums on R."""

    def __init__(self, term: LowRank, owner: Codes, kind: Codes) -> None:
        left = right = _SplitChain(term.left, owner, kind)
        if term.right is not term.left:
            right = _SplitChain(term.right, owner, kind)
        self._left, self._right = left, right
        self._starts = np.searchsorted(right.owner, np.arange(owner[-1] + 2))
        if not left.rest and not right.rest:
            self._partner = pd.Index(right.keys).get_indexer(left.keys)

    def __matmul__(self, vectors: Array) -> Array:
        sums = reduce(lambda sums, matrix: matrix.T @ sums, self._right.split, vectors)
        if self._left.rest or self._right.rest:
            met = np.column_stack([self._through_dense(column) for column in sums.T])
        else:
            met = np.vstack([sums, np.zeros(sums.shape[1])])[self._partner]  # −1: no partner
        return reduce(lambda met, m: m @ met, reversed(self._left.split), met)

    def _through_dense(self, sums: Array) -> Array:
        left, right = self._left, self._right
        shape = len(self._starts) - 1, right.width
        table = sparse.csr_array((sums, right.column, self._starts), shape)  # a row to a cluster
        tall = left.rest[: 0 if left.split else 1]
        mixers = [*right.rest, *(matrix.T for matrix in reversed(left.rest[len(tall) :]))]
        table = reduce(matmul, mixers, table)
        if not tall:
            return table[left.owner, left.column]
        rows, table = tall[0], as_dense(table)
        return np.concatenate([
            np.einsum("ij,ij->i", rows.take(left.column[part], 0), table.take(left.owner[part], 0))
            for part in chunks(len(left.owner), table.shape[1])
        ])  # fmt: skip


def matrix_function(
    times: Callable[[Array], Array], f: Callable[[Array], Array], columns: Array, tolerance: float
) -> Array | None:
    """f(B) times the columns, for a symmetric B, by Lanczos's method. None if that is slow.

    The columns go together as one long vector, since B has the same eigenvalues on each.
    """
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.any():
        return columns
    scales = np.where(lengths > 0, lengths, 1) * np.count_nonzero(lengths) ** 0.5
    basis, diagonal, beside, weights = [columns / scales], [], [0.0], np.zeros(0)
    for _ in progress(range(min(1000, 250_000_000 // columns.size)), "Clusters, step", True):
        image = times(basis[-1]) - beside[-1] * basis[-2:][0]
        diagonal.append(np.vdot(basis[-1], image))
        image -= diagonal[-1] * basis[-1]
        values, vectors = linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[1:]))
        before, weights = np.r_[weights, 0], vectors @ (f(values) * vectors[0])
        beside.append(float(np.linalg.norm(image)))
        settled = np.linalg.norm(weights - before) <= tolerance * np.linalg.norm(weights)
        if settled or beside[-1] < 1e-12:
            return scales * sum(w * vector for w, vector in zip(weights, basis, strict=True))
        basis.append(image / beside[-1])
    return None
