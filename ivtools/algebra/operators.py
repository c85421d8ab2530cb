"""Symmetric n × n matrices that act on data without ever being formed."""

from functools import cached_property

import numpy as np

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.factored import Factored, diagonal_gram, scale_rows
from ivtools.algebra.rows import UniqueRows


class SymmetricOperator:
    """The matrix A = S Ā S′, with Ā factored over the distinct rows (see `UniqueRows`)."""

    def __init__(self, rows: UniqueRows, matrix: Factored) -> None:
        self.rows, self.matrix = rows, matrix

    def __matmul__(self, vectors: Array) -> Array:
        return self.rows.expand(self.matrix @ self.rows.compress(vectors))

    @cached_property
    def diagonal(self) -> Array:
        return self.rows.spread(self._diagonal() / self.rows.counts)

    def _diagonal(self) -> Array:
        return self.matrix.diagonal()

    @property
    def on_all_rows(self) -> Factored:
        """A itself in factors."""
        rows = self.rows
        return (
            self.matrix
            if rows.inverse is None
            else self.matrix.mapped(rows.n, rows.expand, rows.expand)
        )

    @property
    def parts(self) -> list[tuple[float, "SymmetricOperator"]]:
        """Operators that have shortcuts of their own, and whose signed sum is this one."""
        return [(1.0, self)]

    def entries(self, first: Codes, second: Codes) -> Array:
        """The entries at these rows and columns."""
        inverse, counts = self.rows.inverse, self.rows.counts
        if inverse is None:
            return self._entries(first, second)
        first, second = inverse[first], inverse[second]
        return self._entries(first, second) / np.sqrt(counts[first] * counts[second])

    def _entries(self, first: Codes, second: Codes) -> Array:
        return self.matrix.entries(first, second)

    def off_diagonal(self, vectors: Array) -> Array:
        """(A − diag A) times the vectors."""
        return self @ vectors - (vectors.T * self.diagonal).T

    def block(self, index: Codes, columns: Codes | None = None) -> Array:
        """The dense block of A on a few rows, and on these or other columns."""
        inverse, counts = self.rows.inverse, self.rows.counts
        left, right = (
            each if inverse is None else inverse[each]
            for each in (index, index if columns is None else columns)
        )
        block = self.matrix.block(left, right)
        if inverse is not None:
            block *= counts[left, None] ** -0.5
            block *= counts[right] ** -0.5
        return block

    @cached_property
    def squares(self) -> Array:
        """Ā ∘ Ā, dense: for designs of at most `limits.SMALL` distinct rows."""
        block = self.matrix.block(slice(None), slice(None))
        return np.square(block, out=block)

    def squared_times(self, vector: Array) -> Array:
        """(A ∘ A) v, which is the diagonal of A diag(v) A, for a vector or each column."""
        means = self.rows.means(vector)
        if not self.matrix.terms:
            return np.zeros(vector.shape)
        if self.rows.size <= limits.SMALL:
            return self.rows.spread((means.T @ self.squares / self.rows.counts).T)
        if vector.ndim == 2:
            return np.column_stack([self.squared_times(column) for column in vector.T])
        return self.rows.spread(self._squared_times(means) / self.rows.counts)

    def _squared_times(self, weights: Array) -> Array:
        return self.matrix.around(weights).diagonal()

    def pair_sums(self, columns: Array) -> Array:
        """The matrix of Σ_{i≠j} A_ij² a_i b_j over all pairs of columns a and b."""
        means = self.rows.means(columns)
        if self.rows.size <= limits.SMALL:
            total = means.T @ (self.squares @ means)
        else:
            total = self.matrix.traces([diagonal_gram(each) for each in means.T])
        return total - scale_rows(columns, self.diagonal**2).T @ columns


class Projection(SymmetricOperator):
    """An orthogonal projection H, with its annihilator M = I − H.

    `cells` labels the distinct rows so that H's large entries mostly lie within a cell.
    """

    def __init__(self, rows: UniqueRows, matrix: Factored, rank: int, cells: Codes | None) -> None:
        super().__init__(rows, matrix)
        self.rank, self.cells = rank, cells
        self.faint = 0  # directions left out as collinear, though larger than machine rounding

    @property
    def groups(self) -> Matrix | None:
        """The sparse columns in the span, each of length one, if it has any."""
        return None

    @cached_property
    def is_large(self) -> bool:
        """Whether approximations save enough time to be worth their error."""
        size, groups = self.rows.size, self.groups
        crossed = groups is not None and groups.nnz > size
        if crossed and size > limits.DENSE_IF_ENTANGLED:
            return size * self.rank > limits.LARGE_IF_CROSSED
        return size > limits.LARGE

    def annihilate(self, vectors: Array) -> Array:
        """M v."""
        return vectors - self @ vectors

    def residuals(self, vectors: Array) -> Array:
        """M v, with a second pass that removes what rounding left of a large fitted part."""
        return self.annihilate(self.annihilate(vectors))


class Combined(Projection):
    """The sum of two orthogonal projections, each of which keeps its own shortcuts."""

    def __init__(self, first: Projection, second: Projection) -> None:
        matrix, rank = first.matrix + second.matrix, first.rank + second.rank
        super().__init__(first.rows, matrix, rank, first.cells)
        self.first, self.second, self.faint = first, second, first.faint + second.faint

    @property
    def groups(self) -> Matrix | None:
        return self.first.groups

    @property
    def parts(self) -> list[tuple[float, SymmetricOperator]]:
        return self.first.parts + self.second.parts

    @cached_property
    def diagonal(self) -> Array:
        return self.first.diagonal + self.second.diagonal

    def _squared_times(self, weights: Array) -> Array:
        crossed = self.first.matrix.around(weights, self.second.matrix).diagonal()
        own = self.first._squared_times(weights) + self.second._squared_times(weights)
        return own + 2 * crossed


class Difference(Projection):
    """The projection on what one span adds to a smaller one."""

    def __init__(self, whole: Projection, part: Projection) -> None:
        matrix, rank = whole.matrix - part.matrix, whole.rank - part.rank
        super().__init__(whole.rows, matrix, rank, whole.cells)
        self._whole, self._part = whole, part

    @property
    def parts(self) -> list[tuple[float, SymmetricOperator]]:
        return self._whole.parts + [(-sign, each) for sign, each in self._part.parts]

    @cached_property
    def diagonal(self) -> Array:
        return self._whole.diagonal - self._part.diagonal
