"""A sample's projections, and with its y and x the quantities that estimators and tests share."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Mask, Matrix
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


class Regression(Owner):
    """Matrices with the outcome in column 0 and the endogenous regressors after it.

    Each is computed on first use, and is weighted if the sample is.
    """

    def __init__(self, sample: Sample, design: Projections | None = None) -> None:
        self.sample, self.design = sample, design or Projections(sample)
        self.n, self.n_endogenous = sample.x.shape

    @property
    def dependence(self) -> Dependence:
        return self.design.dependence

    def take(self, keep: Mask) -> "Regression":
        """The same model on some of its rows."""
        return self if keep.all() else Regression(self.sample.take(keep))

    @cached_property
    def data(self) -> Array:
        """[y, x]."""
        return np.column_stack([self.sample.y, self.sample.x]) * self.design.root_weights[:, None]

    @property
    def partialled(self) -> Array:
        """M_W [y, x]."""
        return self._partialled_and_triangle[0]

    @cached_property
    def _partialled_and_triangle(self) -> tuple[Array, Array]:
        """The triangle is R of the QR factors, with y moved to the last column."""
        partialled = self.design.controls.residuals(self.data)
        lengths = np.linalg.norm(self.data, axis=0)
        order = [*range(1, self.n_endogenous + 1), 0]
        triangle: Any = np.linalg.qr(partialled[:, order], "r")
        new = np.abs(triangle.diagonal())
        for position, column in enumerate(order):
            if position >= len(new) or new[position] <= EXACT * lengths[column]:
                name = [self.sample.y_name, *self.sample.x_names][column]
                others = " and the other endogenous regressors" if position else ""
                raise ValueError(
                    f"{name!r} has no variation of its own: it is constant, or collinear with the "
                    f"controls{others if column else ' and the endogenous regressors'}."
                )
        return partialled, triangle

    @cached_property
    def projected(self) -> Array:
        """P [y, x]: the first stage and the reduced form, net of the controls."""
        return self.design.instruments @ self.partialled

    @cached_property
    def residuals(self) -> Array:
        """M [y, x], the residuals on instruments and controls."""
        return self.partialled - self.projected

    @cached_property
    def scaling(self) -> tuple[Array, Array]:
        """A centre and a scale for β that follow the units of y and x.

        They are the OLS estimate, and the ratio of the length of its residual to each regressor's.
        """
        R = self._partialled_and_triangle[1]
        centre: Any = np.linalg.solve(R[:-1, :-1], R[:-1, -1])
        return centre, abs(R[-1, -1]) / np.linalg.norm(R[:, :-1], axis=0)

    @cached_property
    def standardiser(self) -> Array:
        """The matrix that takes [y, x] to the OLS residual and x, of length one once partialled.

        In these columns y − xβ₀ is a multiple of (1, −t), where β₀ = centre + scale · t.
        """
        centre, scale = self.scaling
        change = np.diag(np.r_[1, scale])
        change[1:, 0] = -centre
        return change / (scale[0] * np.linalg.norm(self.partialled[:, 1]))

    @cached_property
    def standardised(self) -> Array:
        return self.partialled @ self.standardiser

    @cached_property
    def triangles(self) -> list[Array]:
        """Roots R, with R′R = Y′PY and Y′MY, for the columns Y of `standardised`."""
        parts = self.projected, self.residuals
        return [np.linalg.qr(part, "r") @ self.standardiser for part in parts]

    @cached_property
    def cr2_residuals(self) -> Array:
        """`partialled`, with what partialling takes from independent errors put back (HC2, CR2)."""
        return self.dependence.cells.cr2_residuals(self.design.controls, self.partialled)

    @shared
    def check_identified(self) -> None:
        """Refuse a model whose instruments cannot identify β, whatever their strength."""
        rank, columns = self.design.instruments.rank, len(self.sample.z.names)
        if rank <= 0:
            raise ValueError(
                "The instruments are absorbed by the controls: every one is collinear with the "
                "intercept, controls or fixed effects."
            )
        if rank < self.n_endogenous:
            raise ValueError(
                f"Too few instruments: of {columns} columns, {rank} remain without the collinear "
                f"ones, for {self.n_endogenous} endogenous regressors."
            )
        _ = self.dependence  # it refuses shares from which the shocks cannot be recovered
        if self.design.residual_df > 0:
            left = np.linalg.norm(self.residuals, axis=0) / np.linalg.norm(self.partialled, axis=0)
            if left[1:].min() < 1e-9:
                name = self.sample.x_names[left[1:].argmin()]
                raise ValueError(
                    f"The instruments and controls explain {name!r} exactly. Is it both endogenous "
                    "and an instrument? If it is exogenous, make it a control."
                )


class Later:
    """A call of `function(regression, *arguments)` that a result makes only when it is asked.

    A pickle holds the sample and not its projections, which are built again on need.
    """

    def __init__(self, function: Callable, regression: Regression, *arguments: Any) -> None:
        self.function, self.regression, self.arguments = function, regression, arguments

    def __call__(self, *more: Any) -> Any:
        return self.function(self.regression, *self.arguments, *more)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"regression": Regression(self.regression.sample)}
