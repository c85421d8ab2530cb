"""A sample with its design: the quantities that estimators and tests share."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ivtools._types import Array, Mask
from ivtools.core.dependence import Dependence
from ivtools.core.projections import EXACT, Owner, Projections, shared
from ivtools.inputs.sample import Sample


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
