"""The pairs of rows that share a cluster, and matrices that are zero at all other pairs."""

from collections.abc import Hashable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.cluster_blocks import ClusterBlocks, matrix_function
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.progress import chunks, each
from ivtools.algebra.rows import UniqueRows, combine_codes, indicator

FITTED = 1e-8  # a direction of which the residuals keep less than this is fitted exactly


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
