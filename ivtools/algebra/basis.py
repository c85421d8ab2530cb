"""Columns that stay sparse and stored on their distinct rows, and their sums by fold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.factored import Factored, as_dense, scale_rows
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import Projection
from ivtools.algebra.rows import UniqueRows, column_norms


class Basis(NamedTuple):
    """The n × p matrix S (I − `removed`) `matrix`. All products are on the distinct rows."""

    rows: UniqueRows
    matrix: Matrix
    removed: Factored | None = None

    @classmethod
    def of(cls, rows: UniqueRows, parts: list[Matrix], root_weights: Array) -> "Basis":
        scale = root_weights[rows.examples] * np.sqrt(rows.counts)
        parts = [
            scale_rows(part if rows.inverse is None else part[rows.examples], scale)
            for part in parts
        ]
        small = rows.size * sum(part.shape[1] for part in parts) <= limits.DENSE_BASIS
        if small or not any(map(sparse.issparse, parts)):
            return cls(rows, np.hstack([as_dense(part) for part in parts]))
        return cls(rows, sparse.hstack([sparse.csc_array(part) for part in parts], format="csc"))

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def times(self, coefficients: Array) -> Array:
        return self._net(self.matrix @ coefficients)

    def against(self, vectors: Array) -> Array:
        """The inner products of each column with each vector."""
        return self.matrix.T @ self._net(vectors)

    def columns(self, index: Codes) -> Array:
        return self._net(as_dense(self.matrix[:, index]))

    def _net(self, vectors: Array) -> Array:
        return vectors if self.removed is None else vectors - self.removed @ vectors

    def standardised(self, controls: Projection) -> tuple["Basis", Codes]:
        """The columns net of the controls and of length one, and which they are.

        Those that the controls absorb are left out.
        """
        matrix, span = self.matrix, controls.matrix
        if not sparse.issparse(matrix):
            raw = column_norms(matrix)
            matrix = matrix - span @ matrix
            matrix -= span @ matrix
            lengths = column_norms(matrix)
            kept = np.flatnonzero(lengths > 1e-10 * raw)
            return Basis(self.rows, matrix[:, kept] / lengths[kept]), kept

        def sums(rows: Matrix) -> Matrix:
            return matrix.T @ rows

        raw = np.sqrt((matrix * matrix).sum(axis=0))
        lengths = np.sqrt(np.maximum(raw**2 - span.mapped(self.width, sums, sums).diagonal(), 0))
        # The subtraction cannot tell a short residual from rounding.
        for column in np.flatnonzero((lengths < 1e-3 * raw) & (raw > 0)):
            residual = matrix[:, [column]].toarray()
            residual -= span @ residual
            lengths[column] = np.linalg.norm(residual - span @ residual)
        kept = np.flatnonzero(lengths > 1e-10 * raw)
        scaled = matrix[:, kept] @ sparse.diags_array(1 / lengths[kept])
        return Basis(self.rows, scaled.tocsc(), span), kept


class Splits:
    """A basis with its rows in folds. Problem f leaves fold f out, and the last has every row.

    Products are means over each problem's rows. A narrow dense basis is also kept fold by fold:
    whole Gram matrices then cost less than the columns of them that a path asks for.
    """

    def __init__(self, basis: Basis, folds: Codes | None) -> None:
        self.basis, rows = basis, basis.rows
        self.folds = np.zeros(rows.n, dtype=np.intp) if folds is None else folds
        self.count = 1 if folds is None else int(folds.max()) + 2
        purpose = f"Cross-validating in {self.count - 1:,} folds"
        require_memory(6 * rows.size * self.count, purpose, "Use fewer folds")
        self._kind = np.arange(rows.n) if rows.inverse is None else rows.inverse
        self._root_counts = np.sqrt(rows.counts)[:, None]
        held = np.bincount(self.folds, minlength=self.count)
        self._sizes = self._training(held)
        self._stack = None
        stacked = self.count * basis.width * (basis.width + held.max())
        if (
            isinstance(basis.matrix, np.ndarray)
            and rows.inverse is None
            and stacked < limits.STACKED_FOLDS
        ):
            self._place = np.empty(rows.n, dtype=np.intp)
            self._place[np.argsort(self.folds)] = np.hstack([np.arange(size) for size in held])
            self._stack = self._stacked(basis.matrix)

    def _training(self, held: np.ndarray) -> Array:
        return held.sum(axis=0) - held if self.count > 1 else held

    def _stacked(self, matrix: Array) -> Array:
        stack = np.zeros((self.count, self._place.max() + 1, matrix.shape[1]))
        stack[self.folds, self._place] = matrix
        return stack

    def _by_kind(self, values: Array) -> Array:
        """Each problem's mean, split by kind of row and scaled to meet the stored basis."""
        size = self.basis.rows.size
        held = np.bincount(self.folds * size + self._kind, values, self.count * size)
        return self._training(held.reshape(-1, size)).T / self._sizes / self._root_counts

    def means(self, values: Array) -> Array:
        return self._training(np.bincount(self.folds, values, self.count)) / self._sizes

    def products(self, vectors: Array) -> Array:
        """The mean of basis column times vector, by problem, column and vector."""
        if self._stack is None:
            return np.array([self.basis.against(self._by_kind(each)) for each in vectors.T]).T
        held = self._stack.mT @ self._stacked(vectors)
        return self._training(held) / self._sizes[:, None, None]

    def gram(self, factor: Array) -> tuple[Callable[[Codes], Array], Array]:
        """For diag(factor)·basis: column j[f] of each Gram matrix, and the last one's diagonal."""
        basis, each = self.basis, np.arange(self.count)
        if self._stack is not None:
            scaled = self._stack * self._stacked(factor[:, None])
            held = scaled.mT @ scaled
            total, out = held.sum(axis=0), self.count > 1
            return (
                lambda j: (total[j] - out * held[each, j]) / self._sizes[:, None],
                total.diagonal() / len(factor),
            )
        weights = self._by_kind(factor**2) / self._root_counts
        diagonal = np.full(basis.width, 1 / len(factor))  # of a standardised basis, with no factor
        if basis.removed is None:
            diagonal = weights[:, -1] @ (basis.matrix * basis.matrix)
        return lambda j: basis.against(weights * basis.columns(j)).T, diagonal

    def predict(self, slopes: Array) -> Array:
        """Each row of the basis times the slopes of the problem that leaves it out."""
        if self._stack is not None:
            return (self._stack @ slopes[:, :, None])[self.folds, self._place, 0]
        return (self.basis.times(slopes.T) / self._root_counts)[self._kind, self.folds]
