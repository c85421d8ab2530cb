"""Matrices stored on their links: the pairs of rows that share a group in any grouping."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.factored import as_dense
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import SymmetricOperator
from ivtools.algebra.progress import chunks, each
from ivtools.algebra.rows import indicator

FEW = 10  # links to a row: up to here they are best taken one by one
WORTH_ROTATING = 16  # rows in a cell


def count_links(*groupings: Codes) -> float:
    """The number of links, or with several groupings a little more."""
    return float(sum(np.square(np.bincount(codes), dtype=float).sum() for codes in groupings))


class Links:
    """The linked pairs (`first`, `second`), in the order of a CSR matrix."""

    def __init__(self, *groupings: Codes) -> None:
        count = count_links(*groupings)
        purpose = f"Treating each of {count:,.0f} pairs of rows that share a cluster"
        require_memory(24 * count, purpose, "Choose clusters that contain the fixed effects")
        members = sparse.hstack([indicator(codes) for codes in groupings], format="csr")
        self._pattern = members @ members.T
        self._pattern.sort_indices()
        self.second = self._pattern.indices.astype(np.intp)
        self.first = np.repeat(np.arange(members.shape[0]), np.diff(self._pattern.indptr))
        self.own = np.flatnonzero(self.first == self.second)  # each row's link to itself
        self.in_blocks = len(groupings) == 1
        self._found: dict[SymmetricOperator, Array] = {}

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def mirror(self) -> Codes:
        """For each link, the place of its reverse."""
        return self.matrix(np.arange(len(self))).T.tocsr().data

    def of(self, kernel: SymmetricOperator) -> Array:
        """The linked entries of a kernel. Parts that kernels share are worked out once."""
        upper, values = np.flatnonzero(self.first < self.second), np.empty(len(self))
        for _, part in kernel.parts:
            if part not in self._found:
                self._found[part] = part.entries(self.first[upper], self.second[upper])
        between = sum(sign * self._found[part] for sign, part in kernel.parts)
        values[upper], values[self.mirror[upper]] = between, between
        values[self.own] = kernel.diagonal
        return values

    def matrix(self, values: Array | Codes) -> Matrix:
        pattern = self._pattern
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)

    def outer(self, columns: Array) -> list[Array]:
        """The linked entries of ab′, for each column a and then each column b."""
        sides = [[column.take(side) for column in columns.T] for side in (self.first, self.second)]
        return [a * b for a in sides[0] for b in sides[1]]

    def products(self, left: Array, right: Array) -> Array:
        """The linked entries of left · right′."""
        return np.concatenate([
            np.einsum("ij,ij->i", left.take(self.first[part], 0), right.take(self.second[part], 0))
            for part in chunks(len(self.first), left.shape[1])
        ])  # fmt: skip

    def blocks(self, values: Array) -> Iterator[tuple[Codes, Array]]:
        """For batches of equally large groups in the one grouping: their rows and dense blocks."""
        return ((self.second[places[:, 0]], values[places]) for places in self._places)

    def both_ways(self, B: Array, S: Array) -> Array:
        """BS + SB, for matrices that are zero between the groups of the one grouping."""
        total = np.empty(len(self))
        for places in self._places:
            b, s = B.take(places), S.take(places)
            total[places] = b @ s + s @ b
        return total

    def traces(self, B: Array, middles: list[Array]) -> Array:
        """tr(B S′ B T) for each two such matrices S and T among the middles."""

        def of_size(places: Codes) -> Array:
            b, S = B.take(places), np.array([middle.take(places) for middle in middles])
            return (b @ S).reshape(len(S), -1) @ (S @ b).reshape(len(S), -1).T

        return np.sum(each(of_size, self._places), axis=0)

    @cached_property
    def _places(self) -> list[Codes]:
        assert self.in_blocks
        starts, sizes = self._pattern.indptr.astype(np.intp), np.diff(self._pattern.indptr)
        leaders, places = np.flatnonzero(self.own == starts[:-1]), []
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            steps = np.arange(size)
            members = self.second[starts[leaders[sizes[leaders] == size], None] + steps]
            for part in chunks(len(members), 4 * size**2):
                places.append(starts[members[part]][:, :, None] + steps)
        return places


def rotation(kernels: list[SymmetricOperator], cells: Codes) -> tuple[Matrix, Codes]:
    """Orthonormal columns, each within one cell, that span the kernels; and a row of each's cell.

    A cell of thousands of rows often spans only the few dozen columns that are not zero in it.
    """
    rows = kernels[0].rows
    factors = {id(f.rows): f.rows for k in kernels for term in k.matrix.terms for f in term[:2]}
    kinds = rows.spread(np.arange(rows.size))
    order, bases = np.argsort(cells, kind="stable"), []
    for members in np.split(order, np.cumsum(np.bincount(cells))[:-1]):
        basis = sparse.eye_array(len(members))
        if len(members) > WORTH_ROTATING:
            parts = [_used_columns(factor[kinds[members]]) for factor in factors.values()]
            if sum(part.shape[1] for part in parts) < len(members):
                columns = np.hstack([as_dense(part) for part in parts])
                basis = _span(columns / np.sqrt(rows.counts[kinds[members], None]))
        bases.append(basis)
    stacked = sparse.csr_array(sparse.block_diag(bases))
    examples = order[np.cumsum([basis.shape[0] for basis in bases]) - 1]
    return stacked[np.argsort(order)], np.repeat(examples, [basis.shape[1] for basis in bases])


def _used_columns(matrix: Matrix) -> Matrix:
    return matrix[:, np.flatnonzero(abs(matrix).sum(axis=0))]


def _span(columns: Array) -> Array:
    vectors, values, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), False)
    return vectors[:, values > 1e-12]
