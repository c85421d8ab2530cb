"""Symmetric n × n matrices that act on data without ever being formed."""

from functools import cached_property, partial

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra.factored import Factored, diagonal_gram, scale_rows
from ivtools.algebra.rows import Rows

SMALL = 1500  # up to this many distinct rows, one dense tile beats the factors


class Kernel:
    """The matrix A = S Ā S′, with Ā factored over the distinct rows (see `Rows`)."""

    def __init__(self, rows: Rows, matrix: Factored) -> None:
        self.rows, self.matrix = rows, matrix

    def __matmul__(self, vectors: Array) -> Array:
        return self.rows.up(self.matrix @ self.rows.down(vectors))

    @cached_property
    def diagonal(self) -> Array:
        return self.rows.spread(self.matrix.diagonal() / self.rows.counts)

    def off_diagonal(self, vectors: Array) -> Array:
        """(A − diag A) times the vectors."""
        return self @ vectors - (vectors.T * self.diagonal).T

    def block(self, index: Codes) -> Array:
        """The dense block of A on a few rows."""
        kinds = index if self.rows.kind is None else self.rows.kind[index]
        scale = self.rows.counts[kinds] ** -0.5
        return self.matrix.block(kinds, kinds) * scale * scale[:, None]

    @cached_property
    def squares(self) -> Array:
        """Ā ∘ Ā, dense: for designs of at most `SMALL` distinct rows."""
        block = self.matrix.block(slice(None), slice(None))
        return np.square(block, out=block)

    def squared_times(self, vector: Array) -> Array:
        """(A ∘ A) v, which is the diagonal of A diag(v) A, for a vector or each column."""
        means = self.rows.means(vector)
        if not self.matrix.terms:
            return np.zeros(vector.shape)
        if self.rows.size <= SMALL:
            return self.rows.spread((means.T @ self.squares / self.rows.counts).T)
        if vector.ndim == 2:
            return np.column_stack([self.squared_times(column) for column in vector.T])
        return Kernel(self.rows, self.matrix.around(means)).diagonal

    def pair_sums(self, columns: Array) -> Array:
        """The matrix of Σ_{i≠j} A_ij² a_i b_j over all pairs of columns a and b."""
        means = self.rows.means(columns)
        if self.rows.size <= SMALL:
            total = means.T @ (self.squares @ means)
        else:
            total = self.matrix.traces([diagonal_gram(each) for each in means.T])
        return total - scale_rows(columns, self.diagonal**2).T @ columns


class Projection(Kernel):
    """An orthogonal projection H, with its annihilator M = I − H.

    `cells` labels the distinct rows so that H's large entries mostly lie within a cell.
    """

    def __init__(self, rows: Rows, matrix: Factored, rank: int, cells: Codes | None) -> None:
        super().__init__(rows, matrix)
        self.rank, self.cells = rank, cells
        self.faint = 0  # directions left out as collinear, though larger than machine rounding

    def residuals(self, vectors: Array) -> Array:
        """M v. The second pass removes what rounding left of a large fitted part."""
        once = vectors - self @ vectors
        return once - self @ once

    def solve_squared(self, target: Array) -> Array | None:
        """A solution θ of (M ∘ M) θ = target, for a vector or each column; None if none is found.

        One exists whenever the target is the diagonal of some M B M. The conjugate gradients are
        written out so that all columns share each product.
        """
        goal, leverage = target.reshape(len(target), -1).T, self.diagonal
        lengths = np.linalg.norm(goal, axis=1)
        free = 1 - leverage > 1e-8
        if np.any(np.linalg.norm(goal[:, ~free], axis=1) > 1e-7 * lengths):
            return None
        preconditioner = free / np.maximum(1 - leverage, 1e-8) ** 2

        def multiply(rows: Array) -> Array:
            return free * ((1 - 2 * leverage) * rows + self.squared_times(rows.T).T)

        theta, step, left = np.zeros(goal.shape), np.zeros(goal.shape), free * goal
        previous = np.ones((len(goal), 1))
        with np.errstate(all="ignore"):  # an equation with no solution diverges
            for _ in range(300):
                live = np.linalg.norm(left, axis=1) > 1e-11 * lengths
                if not live.any():
                    break
                scaled = preconditioner * left[live]
                size = np.sum(scaled * left[live], axis=1, keepdims=True)
                step[live] = direction = scaled + size / previous[live] * step[live]
                product = multiply(direction)
                distance = size / np.sum(direction * product, axis=1, keepdims=True)
                theta[live] += distance * direction
                left[live] -= distance * product
                previous[live] = size
            solved = np.all(np.linalg.norm(multiply(theta) - goal, axis=1) <= 1e-7 * lengths)
        return theta.T.reshape(target.shape) if solved else None


def recentred(projection: Kernel, annihilated: Projection) -> Kernel | None:
    """A kernel whose off-diagonal part is A = P − M diag(θ) M, where A has a zero diagonal.

    M is the annihilator of `annihilated`, and (M ∘ M) θ = diag(P). Use the result through
    `off_diagonal` and `pair_sums`. None if there is no such θ.
    """
    theta = annihilated.solve_squared(projection.diagonal)
    if theta is None:
        return None
    rows, H = projection.rows, annihilated.matrix
    theta = rows.means(theta)
    scaled = H.mapped(H.size, partial(scale_rows, weights=theta), lambda matrix: matrix)
    mirrored = Factored(H.size, [t._replace(left=t.right, right=t.left) for t in scaled.terms])
    return Kernel(rows, projection.matrix + scaled + mirrored - H.around(theta))
