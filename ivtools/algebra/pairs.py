"""The pairs of rows that share a cluster, and matrices that are zero at all other pairs."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, reduce
from operator import matmul

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.factored import Factored, LowRank, MatrixChain, as_dense
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.progress import chunks, each, progress
from ivtools.algebra.rows import UniqueRows, combine_codes, indicator

THIN = 6  # dense columns: so few are quicker to split as sparse ones
FITTED = 1e-8  # a direction of which the residuals keep less than this is fitted exactly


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


class WithinClusterPairs:
    """The ones of Ω: the pairs that share a cluster in either of at most two clusterings.

    Each row is paired with itself, and independent rows are clusters of one. The pairs are listed
    only on demand, as (`first`, `second`) in the order of a CSR matrix.
    """

    def __init__(self, *clusterings: Codes) -> None:
        self.clusterings, self.n = clusterings, len(clusterings[0])
        self.count = sum(int(np.square(np.bincount(codes)).sum()) for codes in clusterings)
        self.are_rows, self.two_way = self.count == self.n, len(clusterings) > 1
        self.are_few = self.count <= max(limits.PAIRS_PER_ROW * self.n, limits.FEW_PAIRS)
        self._signed: list[tuple[float, WithinClusterPairs]] = []
        if self.two_way:
            both = sorted(map(WithinClusterPairs, clusterings), key=lambda part: -part.count)
            common = WithinClusterPairs(combine_codes(*clusterings))
            self._signed = [(1.0, both[0]), (1.0, both[1]), (-1.0, common)]
        self._entries: dict[SymmetricOperator, Array] = {}
        self._listed: dict[Hashable, Matrix] = {}  # operators, and powers, within clusters
        self._blocks: dict[UniqueRows, ClusterBlocks] = {}

    @property
    def parts(self) -> list[tuple[float, "WithinClusterPairs"]]:
        """One-way clusterings whose signed sum is Ω, from the coarsest to the finest."""
        return self._signed or [(1.0, self)]

    @cached_property
    def members(self) -> Matrix:
        """A row for each row, and a column of ones for each cluster."""
        return sparse.hstack([indicator(codes) for codes in self.clusterings], format="csr")

    def totals(self, columns: Array) -> Array:
        """The sums within each cluster."""
        return columns if self.are_rows else self.members.T @ columns

    def times(self, columns: Array) -> Array:
        """Ω times the columns."""
        if self.two_way:
            return np.asarray(sum(sign * part.times(columns) for sign, part in self.parts))
        return columns if self.are_rows else self.members @ self.totals(columns)

    def within(self, operator: SymmetricOperator, columns: Array) -> Array:
        """The operator's entries at the pairs, with zeros elsewhere, times the columns."""
        if self.are_rows:
            return operator.diagonal[:, None] * columns
        if self.two_way:
            return np.asarray(sum(sign * p.within(operator, columns) for sign, p in self.parts))
        if not self.are_few:
            return self.cluster_blocks(operator.rows).times(operator.matrix, columns)
        if operator not in self._listed:
            self._listed[operator] = self.matrix(self.entries(operator))
        return self._listed[operator] @ columns

    def cluster_blocks(self, rows: UniqueRows) -> ClusterBlocks:
        if rows not in self._blocks:
            self._blocks[rows] = ClusterBlocks(rows, *self.clusterings)
        return self._blocks[rows]

    @cached_property
    def _pattern(self) -> Matrix:
        limits.require_memory(
            24 * self.count,
            f"Treating each of {self.count:,} pairs of rows that share a cluster",
            "Pass many_controls='cr2', choose clusters that contain the fixed effects",
        )
        if self.are_rows:
            return sparse.eye_array(self.n, format="csr")
        return (self.members @ self.members.T).sorted_indices()

    @cached_property
    def first(self) -> Codes:
        return np.repeat(np.arange(self.n), np.diff(self._pattern.indptr))

    @cached_property
    def second(self) -> Codes:
        return self._pattern.indices.astype(np.intp)

    @cached_property
    def own(self) -> Codes:
        """The place of each row's pair with itself."""
        return np.flatnonzero(self.first == self.second)

    @cached_property
    def mirror(self) -> Codes:
        """The place of each pair's reverse."""
        return self.matrix(np.arange(len(self.first))).T.tocsr().data

    def matrix(self, values: Array | Codes) -> Matrix:
        """The sparse matrix with these entries at the pairs."""
        pattern = self._pattern
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def entries(self, operator: SymmetricOperator) -> Array:
        """The operator's entries at the pairs. Parts that operators share are worked out once."""
        if self.are_rows:
            return operator.diagonal
        upper, values = np.flatnonzero(self.first < self.second), np.empty(len(self.first))
        for _, part in operator.parts:
            if part not in self._entries:
                self._entries[part] = part.entries(self.first[upper], self.second[upper])
        between = sum(sign * self._entries[part] for sign, part in operator.parts)
        values[upper], values[self.mirror[upper]] = between, between
        values[self.own] = operator.diagonal
        return values

    def products(self, left: Array, right: Array) -> Array:
        """The entries of left · right′ at the pairs."""
        return np.concatenate([
            np.einsum("ij,ij->i", left.take(self.first[part], 0), right.take(self.second[part], 0))
            for part in chunks(len(self.first), left.shape[1])
        ])  # fmt: skip

    def blocks(self, values: Array) -> Iterator[tuple[Codes, Array]]:
        """For batches of equally large one-way clusters: their rows and their dense blocks."""
        return ((self.second[places[:, 0]], values[places]) for places in self._places)

    def both_ways(self, B: Array, S: Array) -> Array:
        """BS + SB, for matrices given by their entries within one-way clusters."""
        total = np.empty(len(B))
        for places in self._places:
            b, s = B.take(places), S.take(places)
            total[places] = b @ s + s @ b
        return total

    def traces(self, B: Array, middles: Array) -> Array:
        """tr(B S′ B T) for each two such matrices S and T among the middles."""

        def of_size(places: Codes) -> Array:
            b, S = B.take(places), middles.take(places, axis=1)
            return (b @ S).reshape(len(S), -1) @ (S @ b).reshape(len(S), -1).T

        return np.sum(each(of_size, self._places), axis=0)

    @cached_property
    def _places(self) -> list[Codes]:
        assert not self.two_way
        starts, sizes = self._pattern.indptr.astype(np.intp), np.diff(self._pattern.indptr)
        leaders, places = np.flatnonzero(self.own == starts[:-1]), []
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            steps = np.arange(size)
            members = self.second[starts[leaders[sizes[leaders] == size], None] + steps]
            for part in chunks(len(members), 4 * size**2):
                places.append(starts[members[part]][:, :, None] + steps)
        return places

    def cr2_residuals(self, H: Projection, residuals: Array, tolerance: float = 1e-9) -> Array:
        """Residuals scaled back to the size of errors: (I − H_gg)^(−1/2) within one-way clusters.

        This is Bell and McCaffrey's (2002) CR2, and for independent rows HC2.
        """
        return self._power(H, -0.5, residuals, tolerance)

    def stand_in_errors(self, H: Projection, columns: Array) -> Array:
        """The columns' CR2 residuals, or the columns themselves where H fits them exactly."""
        errors = self.cr2_residuals(H, H.annihilate(columns))
        if self.totals(H.diagonal).max() < 1 - FITTED:  # no eigenvalue exceeds a trace
            return errors
        return errors + columns - self._power(H, -1, columns - self.within(H, columns))

    def _power(self, H: Projection, power: float, columns: Array, tolerance: float = 1e-9) -> Array:
        """A power of I − H_gg times each cluster's rows, with zero for what H fits exactly."""

        def f(values: Array) -> Array:
            return (values > FITTED) * np.maximum(values, FITTED) ** power

        if self.are_rows:
            return f(1 - H.diagonal)[:, None] * columns
        if (H, power) not in self._listed and not self.are_few:
            found = matrix_function(lambda v: v - self.within(H, v), f, columns, tolerance)
            if found is not None:
                return found
        if (H, power) not in self._listed:
            entries = self.entries(H)
            for places in self._places:
                values, vectors = np.linalg.eigh(np.eye(places.shape[1]) - entries[places])
                entries[places] = vectors * f(values)[:, None] @ vectors.mT
            self._listed[H, power] = self.matrix(entries)
        return self._listed[H, power] @ columns
