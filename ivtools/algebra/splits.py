"""The sums that cross-validation needs, for all folds at once."""

from collections.abc import Callable

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra.basis import Basis
from ivtools.algebra.memory import require_memory

STACKED = 8_000_000  # numbers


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
        self._kind = np.arange(rows.n) if rows.kind is None else rows.kind
        self._root_counts = np.sqrt(rows.counts)[:, None]
        held = np.bincount(self.folds, minlength=self.count)
        self._sizes = self._training(held)
        self._stack = None
        stacked = self.count * basis.width * (basis.width + held.max())
        if isinstance(basis.matrix, np.ndarray) and rows.kind is None and stacked < STACKED:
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
