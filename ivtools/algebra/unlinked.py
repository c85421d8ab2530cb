"""Kernels with zeros where rows are linked: on the diagonal, or within one or two groupings."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from itertools import product
from typing import TypeVar

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra.clusters import ClusterForms
from ivtools.algebra.hat import ClusterBlocks
from ivtools.algebra.links import Links
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.recentred import recentred
from ivtools.algebra.rows import indicator
from ivtools.algebra.sketch import between_blocks
from ivtools.algebra.traces import Traces

T = TypeVar("T")
Sums = tuple[Array, Array]  # an array indexed by a, b, c and d, and the error of each entry


class Unlinked(ABC):
    """A symmetric matrix A that is zero on the links."""

    def __init__(self, kernel: SymmetricOperator) -> None:
        self.kernel = kernel

    @abstractmethod
    def __matmul__(self, columns: Array) -> Array:
        """A times the columns."""

    def removed(self, columns: Array) -> Array:
        """The kernel less A, times the columns."""
        return self.kernel @ columns - self @ columns

    @abstractmethod
    def pair_sums(self, columns: Array, exact: bool = False) -> Sums:
        """Σ A_ij A_kl a_i b_k c_j d_l, over k linked to i and l to j, for all four columns."""


class OffDiagonal(Unlinked):
    def __matmul__(self, columns: Array) -> Array:
        return self.kernel.off_diagonal(columns)

    def pair_sums(self, columns: Array, exact: bool = False) -> Sums:
        return self.proxy_sums(distinct_products(columns))

    def proxy_sums(self, proxies: Array, proxy_error: float = 0.0) -> Sums:
        """The same with a proxy for each of `distinct_products`."""
        place = product_places(proxies)
        sums, error = self.kernel.estimate_pair_sums(proxies)
        return with_errors(sums[np.ix_(place.ravel(), place.ravel())], error + proxy_error)


class Recentred(Unlinked):
    """P − M Θ M, where M annihilates the controls, and Θ is zero off the links."""

    @abstractmethod
    def unbiased_sums(self, columns: Array, image: Array, exact: bool) -> tuple[Array, ...]:
        """`pair_sums` with their errors, and image_a′ S_cd image_b, for the unbiased S_cd.

        S_cd is zero off the links, and on them M S_cd M equals the product of columns c and d.
        """

    @staticmethod
    def solved(solution: T | None) -> T:
        if solution is None:
            raise ValueError(
                "The many-controls equation did not converge: drop the rarest controls."
            )
        return solution


class RecentredRows(OffDiagonal, Recentred):
    def __init__(self, kernel: Projection, controls: Projection, exact: bool = False) -> None:
        super().__init__(self.solved(recentred(kernel, controls, exact)))
        self._controls = controls

    def unbiased_sums(self, columns: Array, image: Array, exact: bool) -> tuple[Array, ...]:
        found = self._controls.estimate_squared(distinct_products(columns), exact)
        proxies, error = self.solved(found)
        place = product_places(proxies)
        linear = (distinct_products(image).T @ proxies)[place[:, :, None, None], place]
        return *self.proxy_sums(proxies, error), linear


class OffBlocks(Unlinked):
    def __init__(
        self, kernel: SymmetricOperator, groups: Codes, links: Links | None = None
    ) -> None:
        super().__init__(kernel)
        self._groups, self._links = groups, links
        self._blocks = links.matrix(links.of(kernel)) if links else ClusterBlocks(kernel, groups)

    def __matmul__(self, columns: Array) -> Array:
        return self.kernel @ columns - self.removed(columns)

    def removed(self, columns: Array) -> Array:
        return self._blocks @ columns

    def pair_sums(self, columns: Array, exact: bool = False) -> Sums:
        P, links = self.kernel, self._links
        if links and isinstance(P, Projection) and P.is_large and not exact:
            return with_errors(*between_blocks(P, links, links.outer(columns)))
        sums = ClusterForms(P, self._groups, columns).pair_sums()
        return sums, 0 * sums


class OffLinks(Unlinked):
    """The links are a signed sum of groupings, such as a union less an intersection."""

    def __init__(self, kernel: SymmetricOperator, groupings: list[tuple[float, Codes]]) -> None:
        super().__init__(kernel)
        self._groupings = groupings
        self._blocks = [(sign, ClusterBlocks(kernel, codes)) for sign, codes in groupings]

    def __matmul__(self, columns: Array) -> Array:
        return self.kernel @ columns - self.removed(columns)

    def removed(self, columns: Array) -> Array:
        return np.asarray(sum(sign * (blocks @ columns) for sign, blocks in self._blocks))

    @cached_property
    def _traces(self) -> Traces:
        return Traces(self.__matmul__, self.kernel.rows.n)

    def pair_sums(self, columns: Array, exact: bool = False) -> Sums:
        sums = [
            [(sign, indicator(codes, column)) for sign, codes in self._groupings]
            for column in columns.T
        ]

        def linked(a: int, b: int, vectors: Array) -> Array:
            both = zip(sums[a], sums[b], strict=True)
            return np.asarray(sum(sign * (U @ (V.T @ vectors)) for (sign, U), (_, V) in both))

        pairs = product(range(columns.shape[1]), repeat=2)
        return self._traces.pair_sums({(a, b): partial(linked, a, b) for a, b in pairs}, exact)


def with_errors(sums: Array, relative_error: float) -> Sums:
    """Sums with a row for each (a, b) and a column for each (c, d), as `Sums`."""
    sizes, shape = np.sqrt(np.abs(sums.diagonal())), (round(len(sums) ** 0.5),) * 4
    return sums.reshape(shape), relative_error * np.outer(sizes, sizes).reshape(shape)


def distinct_products(columns: Array) -> Array:
    """The products of two columns, each once: for u and x, (uu, ux, xx)."""
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second]


def product_places(products: Array) -> Codes:
    """Where the product of columns a and b stands among `distinct_products`."""
    width = int((2 * products.shape[1]) ** 0.5)
    place, (first, second) = np.empty((width, width), dtype=np.intp), np.triu_indices(width)
    place[first, second] = place[second, first] = np.arange(len(first))
    return place
