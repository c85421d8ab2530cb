"""The projections of a sample's controls and instruments: all that does not depend on y or x."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.basis import Basis
from ivtools.algebra.factored import scale_rows
from ivtools.algebra.operators import Combined, Difference, Projection
from ivtools.algebra.rows import UniqueRows, column_norms, indicator
from ivtools.algebra.span import Block, new_directions, project_on
from ivtools.core.dependence import Dependence
from ivtools.core.shift_share import SectorShocks
from ivtools.inputs.sample import Sample

F = TypeVar("F", bound=Callable)
# A column is collinear when its residual is below this share of its length. Instruments that are
# not round numbers get the second, laxer limit, on their spread: they often hold single-precision
# rounding, and counting that as an instrument is worse than losing so faint a direction.
EXACT, ROUNDED = 1e-12, 1e-6


class Owner:
    """An object that keeps the results of `shared` functions. A pickle leaves them out."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_shared"}


def shared(function: F) -> F:
    """A cached property of the first argument, for quantities that a higher layer defines.

    Further arguments are positional and hashable, and each set of them has its own result.
    """

    @wraps(function)
    def kept(owner: Owner, *arguments: Any) -> Any:
        results, key = vars(owner).setdefault("_shared", {}), (function, *arguments)
        if key not in results:
            results[key] = function(owner, *arguments)
        return results[key]

    return cast(F, kept)


class Projections(Owner):
    """H_W (`controls`), H (`full`) and P = H − H_W (`instruments`), each built on first use.

    With weights, every row is multiplied by the root of its weight.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.root_weights = np.ones(sample.n)
        if sample.weights is not None:
            self.root_weights = np.sqrt(sample.weights / sample.weights.mean())

    @cached_property
    def rows(self) -> UniqueRows:
        sample = self.sample
        weights = [] if sample.weights is None else [sample.weights[:, None]]
        return UniqueRows.of(weights + sample.z.parts + sample.controls.parts, sample.fixed_effects)

    @cached_property
    def controls(self) -> Projection:
        return project_on(self.rows, self._control_blocks)

    @cached_property
    def effects(self) -> Projection:
        """The projection on the fixed effects alone."""
        if self.sample.fixed_effects and not self.sample.controls.names:
            return self.controls
        dummies = [indicator(codes) for codes in self.sample.fixed_effects]
        return project_on(self.rows, self._blocks(dummies, rounded=False))

    @property
    def full(self) -> Projection:
        return self._with_instruments[0]

    @property
    def instruments(self) -> Projection:
        return self._with_instruments[1]

    @cached_property
    def dependence(self) -> Dependence:
        if self.sample.shares is not None:
            return SectorShocks(self.sample, self.root_weights, self.controls)
        return Dependence.of(self.sample)

    @property
    def residual_df(self) -> int:
        """n − K − p. Where it is zero the instruments and controls fit anything."""
        return self.rows.n - self.full.rank

    @cached_property
    def n_control_columns(self) -> int:
        return sum(len(block.noise) for block in self._control_blocks)

    @cached_property
    def _with_instruments(self) -> tuple[Projection, Projection]:
        blocks = self._blocks(self.sample.z.parts, rounded=True)
        if not any(sparse.issparse(block.matrix) for block in blocks):
            instruments = new_directions(self.controls, blocks, last=True)
            return Combined(self.controls, instruments), instruments
        full = project_on(self.rows, self._control_blocks + blocks, self.controls)
        return full, Difference(full, self.controls)

    @cached_property
    def _control_blocks(self) -> list[Block]:
        sample = self.sample
        constant = [np.ones((sample.n, 1))] if sample.intercept and not sample.fixed_effects else []
        effects = [indicator(codes) for codes in sample.fixed_effects]
        return self._blocks(constant + sample.controls.parts + effects, rounded=False)

    def _blocks(self, matrices: list[Matrix], rounded: bool) -> list[Block]:
        """The columns on the distinct rows, weighted, each stored the way that suits it."""
        scale = self.root_weights[self.rows.examples] * np.sqrt(self.rows.counts)
        plain = self.rows.inverse is None and self.sample.weights is None
        blocks = []
        for matrix in matrices:
            distinct = matrix if self.rows.inverse is None else matrix[self.rows.examples]
            for part in _by_density(distinct):
                whole = _round_numbers(part) if rounded else True
                part = part if plain else scale_rows(part, scale)
                blocks.append(Block(part, _noise(part, scale, whole)))
        return blocks


def _by_density(matrix: Matrix) -> list[Matrix]:
    """The matrix in parts: dense where that is cheap or natural, sparse where it saves."""
    size, width = matrix.shape
    if size * width <= limits.SMALL_MATRIX:
        return [matrix.toarray() if sparse.issparse(matrix) else matrix]
    if sparse.issparse(matrix):
        thin = np.bincount(matrix.indices, minlength=width) <= size / 4
        if thin.all():
            return [matrix]
        parts = [matrix[:, ~thin].toarray(), matrix[:, thin]]
    else:
        thin = np.mean(matrix[:: max(size // 1000, 1)] != 0, axis=0) <= 0.1
        if thin.sum() < 30:
            return [matrix]
        parts = [matrix[:, ~thin], sparse.csr_array(matrix)[:, thin]]
    return [part for part in parts if part.shape[1]]


def _round_numbers(matrix: Matrix) -> Any:
    """Which columns hold only multiples of 1/64, as counts and powers of quarterly dates do."""
    if sparse.issparse(matrix):
        return np.bincount(matrix.indices, matrix.data % 2**-6 != 0, matrix.shape[1]) == 0
    whole = np.all(matrix[:20] % 2**-6 == 0, axis=0)
    for column in np.flatnonzero(whole):
        scaled = matrix[:, column] * 64
        whole[column] = np.array_equal(scaled, np.rint(scaled))
    return whole


def _noise(matrix: Matrix, constant: Array, whole: Any) -> Array:
    lengths = column_norms(matrix)
    if np.all(whole):
        return EXACT * lengths
    spread = np.sqrt(np.maximum(lengths**2 - (constant @ matrix) ** 2 / (constant @ constant), 0))
    return np.maximum(EXACT * lengths, np.where(whole, 0, ROUNDED * spread))


def raw_instruments(design: Projections) -> Basis:
    return Basis.of(design.rows, design.sample.z.parts, design.root_weights)


@shared
def standard_instruments(design: Projections) -> tuple[Basis, Codes]:
    """The instruments net of the controls and of length one, and their places among the names."""
    return raw_instruments(design).standardised(design.controls)
