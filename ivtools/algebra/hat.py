"""Hat matrices without their diagonal, or without their blocks within clusters."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.basis import Basis
from ivtools.algebra.blocks import chunks
from ivtools.algebra.factored import Factor, Factored, Term
from ivtools.algebra.kernel import Kernel
from ivtools.algebra.memory import require_memory
from ivtools.algebra.rows import indicator


class Hat(ABC):
    """A matrix H, split into its blocks within clusters (or its diagonal) and the rest."""

    diagonal: Array
    row_squares: Array  # Σ_j h_ij², over the j outside i's cluster
    column_squares: Array

    @abstractmethod
    def whole(self, vectors: Array) -> Array:
        """H times the columns."""

    @abstractmethod
    def within(self, vectors: Array) -> Array:
        """The blocks within clusters times the columns."""

    def __matmul__(self, vectors: Array) -> Array:
        return self.whole(vectors) - self.within(vectors)


class GivenHat(Hat):
    """Any square matrix, dense or sparse."""

    def __init__(self, matrix: Matrix, cluster: Codes) -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal()
        entries = sparse.coo_array(matrix)
        same = cluster[entries.row] == cluster[entries.col]
        place = entries.row[same], entries.col[same]
        self._blocks = sparse.csr_array((entries.data[same], place), matrix.shape)
        squares = np.where(same, 0, entries.data**2)
        outside = sparse.coo_array((squares, entries.coords), matrix.shape)
        self.row_squares, self.column_squares = outside.sum(axis=1), outside.sum(axis=0)

    def whole(self, vectors: Array) -> Array:
        return self.matrix @ vectors

    def within(self, vectors: Array) -> Array:
        return self._blocks @ vectors


class FactoredHat(Hat):
    """A symmetric kernel H, given with the diagonal of H²."""

    def __init__(self, kernel: Kernel, squares: Array, cluster: Codes | None) -> None:
        self.kernel, self.cluster, self.diagonal = kernel, cluster, kernel.diagonal
        rows = kernel.rows
        self._kind = np.arange(rows.n) if rows.kind is None else rows.kind
        outside = squares - (self.diagonal**2 if cluster is None else self._within_squares())
        outside[outside <= 1e-9 * squares + 1e-13 * squares.max()] = 0
        self.row_squares = self.column_squares = outside

    def whole(self, vectors: Array) -> Array:
        return self.kernel @ vectors

    def within(self, vectors: Array) -> Array:
        if self.cluster is None:
            return vectors * self.diagonal[:, None]
        rows, (pair, kind, cluster) = self.kernel.rows, self._pairs
        products = np.zeros((len(kind), vectors.shape[1]))
        for product, vector in zip(products.T, vectors.T, strict=True):
            summing = rows.down(indicator(self.cluster, vector)).T.tocsr()
            for left, right, scale in self.kernel.matrix.terms:
                totals = right.on(summing @ right.rows)
                for part in chunks(len(kind), left.width // 16):
                    owner = cluster[part]
                    sums = totals.take(slice(owner[0], owner[-1] + 1))[owner - owner[0]]
                    product[part] += scale * (left.take(kind[part]) * sums).sum(axis=1)
        return (products / np.sqrt(rows.counts[kind])[:, None])[pair]

    @cached_property
    def _pairs(self) -> tuple[Codes, Codes, Codes]:
        """Each row's pair of kind and cluster, and each pair's kind and cluster, by cluster."""
        assert self.cluster is not None
        size = self.kernel.rows.size
        codes, pair = np.unique(self.cluster * size + self._kind, return_inverse=True)
        return pair, codes % size, codes // size

    def _within_squares(self) -> Array:
        """Σ_j h_ij² over i's own cluster, from tiles along the diagonal."""
        pair, kind, cluster = self._pairs
        counts = self.kernel.rows.counts[kind]
        shares, sums = np.bincount(pair) / counts, np.empty(len(kind))
        for start in range(0, len(kind), 256):
            part = slice(start, start + 256)
            near = slice(*np.searchsorted(cluster, [cluster[part][0], cluster[part][-1] + 1]))
            tile = self.kernel.matrix.block(kind[part], kind[near])
            sums[part] = (tile**2 * (cluster[part, None] == cluster[near])) @ shares[near]
        return (sums / counts)[pair]


def ridge(basis: Basis, degrees_of_freedom: float) -> tuple[Kernel, Array, float]:
    """Z(Z′Z + λI)⁻¹Z′ with at most this trace, the diagonal of its square, and the least such λ."""
    size, width = basis.matrix.shape
    require_memory(
        3 * size * width + 3 * min(size, width) ** 2,
        f"The ridge hat matrix of {width:,} columns on {size:,} distinct rows",
        "Use fewer instruments, pass a sparse hat=",
    )
    z = basis.columns(np.arange(width))
    values, vectors = np.linalg.eigh(z.T @ z if width < size else z @ z.T)
    keep = values > 1e-12 * values[-1]
    values, vectors = values[keep], vectors[:, keep]
    if width < size:
        vectors = z @ (vectors / np.sqrt(values))
    penalty = 0.0
    for _ in range(200):  # the trace is convex in λ, so Newton's method rises to the root
        shrink = values / (values + penalty)
        excess = shrink.sum() - degrees_of_freedom
        if excess <= 1e-12 * degrees_of_freedom:
            break
        penalty += excess / (shrink**2 / values).sum()
    factor, rows = Factor(vectors * np.sqrt(shrink)), basis.rows
    squares = rows.spread(vectors**2 @ shrink**2 / rows.counts)
    return Kernel(rows, Factored(size, [Term(factor, factor)])), squares, float(penalty)
