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
from typing import NamedTuple

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra.covariances import Covariances, Products, Solved
from ivtools.algebra.operators import Projection
from ivtools.algebra.pairs import WithinClusterPairs
from ivtools.algebra.progress import progress
from ivtools.algebra.rows import indicator
from ivtools.algebra.solver import Equation


class Sums(NamedTuple):
    """An array indexed by a, b, c and d, and what approximations may have done to it.

    Each of `errors` is an independent error in the whole array. The error in any combination of
    the sums is the root of the sum of squares of the same combination of theirs.
    """

    values: Array
    errors: tuple[Array, ...] = ()

    def with_error(self, relative_error: float) -> "Sums":
        if not relative_error:
            return self
        return Sums(self.values, (*self.errors, relative_error * self.values))

    def relative_error(self, weights: Array) -> float:
        """The error in the sum that has this combination of the columns in each place."""
        value, *errors = (a @ weights @ weights @ weights @ weights for a in (self[0], *self[1]))
        return float(np.linalg.norm(errors) / abs(value)) if np.any(errors) else 0.0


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

    def forms(self, groups: Codes, columns: Array) -> Array:
        """a_g′ A_gh b_h, by a, b, g and h, at the cost of a product for each column and group."""
        spread = [indicator(groups, column).tocsc() for column in columns.T]
        count, step = groups.max() + 1, max(2**21 // len(groups), 4)
        forms = np.empty((len(spread), len(spread), count, count))
        for start in progress(range(0, count, step), "Groups"):
            for b, part in enumerate(spread):
                image = self @ part[:, start : start + step].toarray()
                forms[:, b, :, start : start + step] = [each.T @ image for each in spread]
        return forms

    def pair_sums(self, columns: Array) -> Sums:
        """The sums in which S_ab is ab′ at the pairs."""
        return self._traces(Products(self.pairs, columns)).with_error(self.error)

    def unbiased_sums(self, columns: Array, image: Array) -> tuple[Sums, Array]:
        """The sums in which M S_ab M is ab′ at the pairs; and image_a′ S_cd image_b.

        If the columns are residuals on the controls, these S_ab have the right mean.
        """
        S = Solved(self._equation, columns, self.exact)
        linear = np.array([image.T @ S.times(c, d, image) for c, d in S.keys])
        sums = self._traces(S).with_error(self.error + S.error)
        return sums, linear.transpose(1, 2, 0).reshape(S.shape)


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
        return dense_sums(self.array, S)


def dense_sums(A: Array, S: Covariances) -> Sums:
    """tr(A S_ab′ A S_cd), as the sum of the entries of (A S_ab) ∘ (S_cd A)."""
    SA, sums = {(a, b): S.times(a, b, A) for a, b in S.keys}, np.empty(S.shape)
    for a, b in S.keys:
        AS = np.ascontiguousarray(SA[b, a].T)
        for c, d in S.keys:
            sums[a, b, c, d] = np.vdot(AS, SA[c, d])
    return Sums(sums)
