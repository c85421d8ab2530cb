"""The jackknife K test's hat matrices, by name (Navjeevan 2023, section 2.1)."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.basis import Basis
from ivtools.algebra.factored import Factored, LowRank, MatrixChain
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import SymmetricOperator
from ivtools.algebra.pairs import ClusterBlocks
from ivtools.algebra.rows import UniqueRows
from ivtools.core.regression import Projections, raw_instruments, shared, standard_instruments
from ivtools.errors import check_choice

HatName = Literal["ridge", "jackknife_ols", "principal_components"]

ROWS_PER_DIRECTION = 5  # the paper keeps the trace of H at most n/5
EXPLAINED = 0.9  # of the instruments' variance, by the default principal components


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
    """A symmetric operator H, given with the diagonal of H²."""

    def __init__(self, operator: SymmetricOperator, squares: Array, cluster: Codes | None) -> None:
        self.operator, self.diagonal = operator, operator.diagonal
        self._blocks = None if cluster is None else ClusterBlocks(operator.rows, cluster)
        outside = squares - (
            self._blocks.row_squares(operator.matrix) if self._blocks else self.diagonal**2
        )
        outside[outside <= 1e-9 * squares + 1e-13 * squares.max()] = 0
        self.row_squares = self.column_squares = outside

    def whole(self, vectors: Array) -> Array:
        return self.operator @ vectors

    def within(self, vectors: Array) -> Array:
        if self._blocks:
            return self._blocks.times(self.operator.matrix, vectors)
        return vectors * self.diagonal[:, None]


class ScaledHat(FactoredHat):
    """A projection with each row multiplied by a scale, which is the same for rows of a kind."""

    def __init__(self, projection: SymmetricOperator, cluster: Codes | None, scale: Array) -> None:
        super().__init__(projection, projection.diagonal, cluster)
        blocks, self._scale = self._blocks, scale[:, None]
        inside = (
            blocks.row_squares(projection.matrix, scale**2)
            if blocks
            else (scale * self.diagonal) ** 2
        )
        self.column_squares = np.maximum(projection.squared_times(scale**2) - inside, 0)
        self.row_squares, self.diagonal = scale**2 * self.row_squares, scale * self.diagonal

    def whole(self, vectors: Array) -> Array:
        return self._scale * super().whole(vectors)

    def within(self, vectors: Array) -> Array:
        if self._blocks:
            return self._scale * super().within(vectors)
        return super().within(vectors)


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


@shared
def named_hat(
    design: Projections, name: HatName, standardize: bool, components: int | None
) -> tuple[Hat, dict[str, Any]]:
    """The hat matrix, and the facts about it that go into a result's details."""
    check_choice("hat", name, get_args(HatName))
    P, dependence = design.instruments, design.dependence
    cluster = dependence.groups if dependence.count < design.rows.n else None
    allowed = design.rows.n / ROWS_PER_DIRECTION
    if name == "jackknife_ols":
        return ScaledHat(P, cluster, _leave_out_scale(design)), {"hat_trace": P.rank}
    if name == "principal_components":
        spectrum = Spectrum.of(_basis(design, standardize))
        kept = _leading(spectrum.values, components, allowed)
        count = int(kept.sum())
        facts = {"components": count, "hat_trace": count}
        return FactoredHat(*spectrum.shrunk(kept.astype(float)), cluster), facts
    if P.rank <= allowed:
        return FactoredHat(P, P.diagonal, cluster), {"ridge_penalty": 0.0, "hat_trace": P.rank}
    operator, squares, penalty = ridge(_basis(design, standardize), allowed)
    trace = float(operator.diagonal.sum())
    return FactoredHat(operator, squares, cluster), {"ridge_penalty": penalty, "hat_trace": trace}


def _basis(design: Projections, standardize: bool) -> Basis:
    if standardize:
        return standard_instruments(design)[0]
    return raw_instruments(design)._replace(removed=design.controls.matrix)


def _leave_out_scale(design: Projections) -> Array:
    """1/(1 − P_ii), and zero for a row that the others cannot predict."""
    if design.residual_df <= 0:
        raise ValueError(
            'hat="jackknife_ols" needs fewer instruments and controls than rows. '
            'Use hat="ridge" or hat="principal_components".'
        )
    own = 1 - design.instruments.diagonal
    return np.where(own > 1e-9, 1 / np.maximum(own, 1e-9), 0)


def _leading(values: Array, components: int | None, allowed: float) -> Array:
    """Which eigenvalues to keep. Those tied with the last are kept too, as no order parts them."""
    ordered = np.sort(values)[::-1]
    if components is None:
        enough = np.searchsorted(ordered.cumsum(), EXPLAINED * ordered.sum()) + 1
        components = max(1, int(min(enough, allowed)))
    elif components > len(values):
        raise ValueError(
            f"components is {components}, but the instruments have rank {len(values)}."
        )
    return values >= ordered[components - 1] * (1 - 1e-8)
