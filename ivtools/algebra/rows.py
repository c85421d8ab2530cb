"""Equal rows of a design, stored once."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ivtools._types import Array, Codes, Matrix


def probe_generator(*stream: int) -> np.random.Generator:
    """Fixed random numbers for probing a design, which no user's simulated data will share."""
    return np.random.default_rng([0x9E3779B9, *stream])


def indicator(codes: Codes, values: Array | None = None) -> Matrix:
    """The sparse matrix with `values[i]`, or one, in column `codes[i]` of row i."""
    n = len(codes)
    data = np.ones(n) if values is None else np.array(values)
    return sparse.csr_array((data, codes.copy(), np.arange(n + 1)), (n, codes.max() + 1))


def combine_codes(first: Codes, second: Codes) -> Codes:
    """One code for each pair of codes that occurs."""
    return pd.factorize(first * (int(second.max()) + 1) + second)[0]


class UniqueRows:
    """A grouping of n rows into m kinds of equal rows.

    With S the n × m indicator matrix scaled to orthonormal columns, an n × n projection is
    S H S′, where H projects on the distinct rows, each times the root of its count. As in
    `numpy.unique`, `inverse` gives each row's kind; it is None if the rows are kept as they are.
    """

    def __init__(self, n: int, inverse: Codes | None = None) -> None:
        self.n, self.inverse = n, inverse
        self.counts = np.ones(n) if inverse is None else np.bincount(inverse).astype(float)
        self.size = len(self.counts)

    @classmethod
    def of(cls, matrices: list[Matrix], labels: list[Codes]) -> "UniqueRows":
        """Group the rows that agree in every matrix and label, where that saves work."""
        n = matrices[0].shape[0]
        dense = [matrix for matrix in matrices if not sparse.issparse(matrix)]
        if n < 1000 or any(pd.Index(matrix[:50_000, 0]).is_unique for matrix in dense):
            return cls(n)
        # Two random projections, with every column at the same scale, tell rows apart.
        random = probe_generator()
        key = np.zeros((n, 2))
        for matrix in matrices:
            norms = column_norms(matrix)
            directions = random.standard_normal((len(norms), 2))
            key += matrix @ (directions / np.where(norms > 0, norms, 1)[:, None])
        inverse = pd.factorize(key[:, 0])[0]
        for codes in [pd.factorize(key[:, 1])[0], *labels]:
            inverse = combine_codes(inverse, codes)
        return cls(n, inverse if inverse.max() < 0.8 * n else None)

    @cached_property
    def examples(self) -> Codes | slice:
        """One row of each kind."""
        if self.inverse is None:
            return slice(None)
        examples = np.empty(self.size, dtype=np.intp)
        examples[self.inverse] = np.arange(self.n)
        return examples

    @cached_property
    def _lift(self) -> Matrix:
        assert self.inverse is not None
        return indicator(self.inverse, self.spread(self.counts**-0.5))

    def compress(self, matrix: Matrix) -> Matrix:
        """S′ times the matrix."""
        return matrix if self.inverse is None else self._lift.T @ matrix

    def expand(self, matrix: Matrix) -> Matrix:
        """S times the matrix."""
        return matrix if self.inverse is None else self._lift @ matrix

    def means(self, values: Array) -> Array:
        """The mean of a vector, or of each column, within each kind."""
        return (
            values if self.inverse is None else (self.compress(values).T / np.sqrt(self.counts)).T
        )

    def spread(self, values: Matrix) -> Matrix:
        """Each row's value, given each kind's."""
        return values if self.inverse is None else values[self.inverse]


def column_norms(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
