"""The matrix A of a jackknife, which is zero at every pair of rows that share a cluster.

    As published      A = P less its entries at those pairs
    Many controls     A = P − M Θ M, where M annihilates the controls, Θ is zero off the pairs,
                      and at them M Θ M equals P

Independent rows are clusters of one. Every statistic needs A times a few columns, and the sums
tr(A S_ab′ A S_cd), where S_ab estimates the covariance matrix of columns a and b. For independent
rows such a sum is Σ_ij A_ij² σ_i(a, b) σ_j(c, d).

`DenseJackknife` is these formulas and nothing else. Large samples take `FactoredJackknife`.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import product

import numpy as np

from ivtools._types import Array
from ivtools.algebra.covariances import Covariances, Products, Solved
from ivtools.algebra.operators import Projection
from ivtools.algebra.pairs import WithinClusterPairs
from ivtools.algebra.solver import Equation

Sums = tuple[Array, Array]  # an array indexed by a, b, c and d, and the error of each entry


class JackknifeMatrix(ABC):
    """A, in its many-controls form if it is given the projection on the `controls`.

    Unless `exact`, a large design may be approximated, and the sums then state their error.
    """

    def __init__(
        self, P: Projection, pairs: WithinClusterPairs, controls: Projection | None, exact: bool
    ) -> None:
        self.P, self.pairs, self.controls, self.exact = P, pairs, controls, exact
        self.error = 0.0  # the relative error of Θ
        if controls is not None:
            self._equation = Equation.of(controls, pairs)
            (theta,), self.error = self._equation.solve(pairs.entries(P)[None], exact)
            self.theta = pairs.matrix(theta)

    @abstractmethod
    def __matmul__(self, columns: Array) -> Array:
        """A times the columns."""

    @abstractmethod
    def _traces(self, S: Covariances) -> Sums:
        """tr(A S_ab′ A S_cd)."""

    def pair_sums(self, columns: Array) -> Sums:
        """The sums in which S_ab is ab′ at the pairs."""
        return _with_error(self._traces(Products(self.pairs, columns)), self.error)

    def unbiased_sums(self, columns: Array, image: Array) -> tuple[Array, Array, Array]:
        """The sums in which M S_ab M is ab′ at the pairs, their errors, and image_a′ S_cd image_b.

        If the columns are residuals on the controls, these S_ab have the right mean.
        """
        S = Solved(self._equation, columns, self.exact)
        linear = np.array([image.T @ S.times(c, d, image) for c, d in S.keys])
        sums, errors = _with_error(self._traces(S), self.error + S.error)
        return sums, errors, linear.transpose(1, 2, 0).reshape(sums.shape)


class DenseJackknife(JackknifeMatrix):
    """A as an n × n array."""

    @cached_property
    def array(self) -> Array:
        identity = np.eye(self.pairs.n)
        P = self.P @ identity
        if self.controls is None:
            return P * (1 - self.pairs.times(identity))
        M = self.controls.annihilate
        return P - M(self.theta @ M(identity))

    def __matmul__(self, columns: Array) -> Array:
        return self.array @ columns

    def _traces(self, S: Covariances) -> Sums:
        SA = {(a, b): S.times(a, b, self.array) for a, b in S.keys}
        sums = np.empty(S.shape)
        for (a, b), (c, d) in product(S.keys, repeat=2):
            sums[a, b, c, d] = np.einsum("ij,ji", SA[b, a], SA[c, d])
        return sums, np.zeros(S.shape)


def typical_sizes(sums: Array) -> Array:
    """A scale for each sum that does not vanish where it happens to be near zero."""
    roots = np.abs(np.einsum("aaaa->a", sums)) ** 0.25
    return np.einsum("a,b,c,d", roots, roots, roots, roots)


def _with_error(found: Sums, relative_error: float) -> Sums:
    sums, errors = found
    return sums, errors + relative_error * typical_sizes(sums)
