"""Columns that act on data while they stay sparse and stored on their distinct rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.factored import Factored, as_dense, scale_rows
from ivtools.algebra.kernel import Projection
from ivtools.algebra.rows import Rows, column_norms

CHEAP_AS_DENSE = 1_000_000  # numbers


class Basis(NamedTuple):
    """The n × p matrix S (I − `removed`) `matrix`. All products are on the distinct rows."""

    rows: Rows
    matrix: Matrix
    removed: Factored | None = None

    @classmethod
    def of(cls, rows: Rows, parts: list[Matrix], root_weights: Array) -> "Basis":
        scale = root_weights[rows.examples] * np.sqrt(rows.counts)
        parts = [
            scale_rows(part if rows.kind is None else part[rows.examples], scale) for part in parts
        ]
        small = rows.size * sum(part.shape[1] for part in parts) <= CHEAP_AS_DENSE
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
