"""Hat matrices without their diagonal, or without their blocks within clusters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.basis import Basis
from ivtools.algebra.factored import Factored, LowRank, MatrixChain
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import SymmetricOperator
from ivtools.algebra.progress import chunks
from ivtools.algebra.rows import UniqueRows, indicator

STORED = 2_000_000  # entries: blocks with more in all are left in their factors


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

    def __init__(self, kernel: SymmetricOperator, squares: Array, cluster: Codes | None) -> None:
        self.kernel, self.diagonal = kernel, kernel.diagonal
        self._blocks = None if cluster is None else ClusterBlocks(kernel, cluster)
        outside = squares - (self._blocks.row_squares() if self._blocks else self.diagonal**2)
        outside[outside <= 1e-9 * squares + 1e-13 * squares.max()] = 0
        self.row_squares = self.column_squares = outside

    def whole(self, vectors: Array) -> Array:
        return self.kernel @ vectors

    def within(self, vectors: Array) -> Array:
        return self._blocks @ vectors if self._blocks else vectors * self.diagonal[:, None]


class ScaledHat(FactoredHat):
    """A projection with each row multiplied by a scale, which is the same for rows of a kind."""

    def __init__(self, projection: SymmetricOperator, cluster: Codes | None, scale: Array) -> None:
        super().__init__(projection, projection.diagonal, cluster)
        blocks, self._scale = self._blocks, scale[:, None]
        inside = blocks.row_squares(scale**2) if blocks else (scale * self.diagonal) ** 2
        self.column_squares = np.maximum(projection.squared_times(scale**2) - inside, 0)
        self.row_squares, self.diagonal = scale**2 * self.row_squares, scale * self.diagonal

    def whole(self, vectors: Array) -> Array:
        return self._scale * super().whole(vectors)

    def within(self, vectors: Array) -> Array:
        if self._blocks:
            return self._scale * (self._blocks @ vectors)
        return super().within(vectors)


class ClusterBlocks:
    """A kernel's blocks within clusters, over the distinct pairs of cluster and kind of row."""

    def __init__(self, kernel: SymmetricOperator, cluster: Codes) -> None:
        rows = kernel.rows
        kind = np.arange(rows.n) if rows.inverse is None else rows.inverse
        codes, self._pair = np.unique(cluster * rows.size + kind, return_inverse=True)
        self._kernel, self._cluster = kernel, cluster
        self._owner, self._kind = np.divmod(codes, rows.size)
        self._down = indicator(self._pair, rows.counts[kind] ** -0.5).T.tocsr()

    def _tiles(self) -> Iterator[tuple[slice, Array]]:
        """Bands of rows along the diagonal, each with the range of columns that it covers."""
        for start in range(0, len(self._kind), 128):
            kind, owner = self._kind[start : start + 128], self._owner[start : start + 128]
            near = slice(*np.searchsorted(self._owner, [owner[0], owner[-1] + 1]))
            tile = self._kernel.matrix.block(kind, self._kind[near])
            yield near, tile * (owner[:, None] == self._owner[near])

    @cached_property
    def _stored(self) -> Matrix | None:
        if np.square(np.bincount(self._owner)).sum() > STORED:
            return None
        bands = [(near.start, sparse.csr_array(tile)) for near, tile in self._tiles()]
        width = len(self._kind)
        return sparse.vstack(
            [
                sparse.csr_array((b.data, b.indices + start, b.indptr), (b.shape[0], width))
                for start, b in bands
            ]
        )

    def row_squares(self, weights: Array | None = None) -> Array:
        """Σ_j h_ij² w_j, over the j in i's cluster."""
        counts = self._kernel.rows.counts[self._kind]
        shares = np.bincount(self._pair, weights) / counts
        sums = np.hstack([tile**2 @ shares[near] for near, tile in self._tiles()])
        return (sums / counts)[self._pair]

    def __matmul__(self, vectors: Array) -> Array:
        if self._stored is not None:
            return self._down.T @ (self._stored @ (self._down @ vectors))
        products = np.zeros((len(self._kind), vectors.shape[1]))
        for product, vector in zip(products.T, vectors.T, strict=True):
            summing = self._kernel.rows.compress(indicator(self._cluster, vector)).T.tocsr()
            for left, right, scale in self._kernel.matrix.terms:
                totals = right.on(summing @ right.rows)
                for part in chunks(len(product), left.width // 16):
                    owner = self._owner[part]
                    sums = totals.take(slice(owner[0], owner[-1] + 1))[owner - owner[0]]
                    product[part] += scale * (left.take(self._kind[part]) * sums).sum(axis=1)
        return self._down.T @ products


class Spectrum(NamedTuple):
    """The positive eigenvalues of ZZ′, and their eigenvectors on the distinct rows."""

    rows: UniqueRows
    values: Array
    vectors: Array

    @classmethod
    def of(cls, basis: Basis) -> "Spectrum":
        size, width = basis.matrix.shape
        require_memory(
            3 * size * width + 3 * min(size, width) ** 2,
            f"The regularised hat matrix of {width:,} columns on {size:,} distinct rows",
            "Use fewer instruments, pass a sparse hat=",
        )
        z = basis.columns(np.arange(width))
        values, vectors = np.linalg.eigh(z.T @ z if width < size else z @ z.T)
        keep = values > 1e-12 * values[-1]
        values, vectors = values[keep], vectors[:, keep]
        return cls(basis.rows, values, z @ (vectors / np.sqrt(values)) if width < size else vectors)

    def shrunk(self, shrink: Array) -> tuple[SymmetricOperator, Array]:
        """The matrix with these eigenvalues instead, and the diagonal of its square."""
        factor = MatrixChain((self.vectors * np.sqrt(shrink))[:, shrink > 0])
        squares = self.rows.spread(self.vectors**2 @ shrink**2 / self.rows.counts)
        return SymmetricOperator(
            self.rows, Factored(len(self.vectors), [LowRank(factor, factor)])
        ), squares


def ridge(basis: Basis, degrees_of_freedom: float) -> tuple[SymmetricOperator, Array, float]:
    """Z(Z′Z + λI)⁻¹Z′ with at most this trace, the diagonal of its square, and the least such λ."""
    spectrum = Spectrum.of(basis)
    values, penalty = spectrum.values, 0.0
    for _ in range(200):  # the trace is convex in λ, so Newton's method rises to the root
        shrink = values / (values + penalty)
        excess = shrink.sum() - degrees_of_freedom
        if excess <= 1e-12 * degrees_of_freedom:
            break
        penalty += excess / (shrink**2 / values).sum()
    return *spectrum.shrunk(shrink), float(penalty)
