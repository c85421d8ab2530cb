"""Estimates S_ab of the covariance matrix of columns a and b, which are zero off the pairs.

Both kinds offer what tr(A S_ab′ A S_cd) needs. It is the mean of (A y_c)′ S_ab (A y_d) over random
`probes` with E y_c y_d′ = S_cd. Where A is P off one-way clusters it is `plain_sums`, exactly.
"""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy import sparse

from ivtools._types import Array, Matrix
from ivtools.algebra import limits
from ivtools.algebra.factored import Factored, Gram, scale_rows, sparse_gram
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.pairs import WithinClusterPairs
from ivtools.algebra.solver import Equation


class Covariances(ABC):
    """The matrices S_ab, where S_ab′ is S_ba."""

    entries: Array  # a row for each of `keys`, with the entries at the pairs

    def __init__(self, pairs: WithinClusterPairs, width: int) -> None:
        self.pairs, self.width, self.shape = pairs, width, (width,) * 4
        self.keys = list(product(range(width), repeat=2))
        self._signed: list[tuple[float, Covariances]] = []

    @property
    def parts(self) -> list[tuple[float, "Covariances"]]:
        """Terms whose signed sum is S, and which have probes. The coarsest comes first."""
        return self._signed or [(1.0, self)]

    @abstractmethod
    def times(self, a: int, b: int, vectors: Array) -> Array:
        """S_ab times the vectors."""

    @abstractmethod
    def probes(self, signs: Array) -> Array:
        """The columns y, from a random sign for each row."""

    @abstractmethod
    def draw(self, images: Array) -> Array:
        """(A y_c)′ S_ab (A y_d), given A times the probes."""

    @abstractmethod
    def means(self, P: Projection) -> Array:
        """tr(P S_ab) over the rank of P, for each of `keys`."""

    @abstractmethod
    def own_sums(self, P: Projection) -> Array:
        """The sums of P's blocks within one-way clusters."""

    def plain_sums(self, P: Projection) -> Array:
        """The sums of P off those blocks."""
        if self.pairs.are_rows:
            return self.row_sums(P)
        return self.sums(P.on_all_rows) - self.own_sums(P)

    def row_sums(self, A: SymmetricOperator) -> Array:
        """The sums of A off its diagonal, for independent rows, where S_ab is S_ba."""
        distinct, place = np.unique(np.sort(self.keys) @ [self.width, 1], return_inverse=True)
        return A.pair_sums(self.entries[distinct].T)[np.ix_(place, place)].reshape(self.shape)

    def sums(self, A: Factored) -> Array:
        """The sums of any factored matrix."""
        traces = A.traces([sparse_gram(self.pairs.matrix(each)) for each in self.entries])
        return traces.reshape(self.shape).transpose(1, 0, 2, 3)


class Products(Covariances):
    """S_ab is ab′ at the pairs. The clusters' totals serve, and no pair need be listed."""

    def __init__(self, pairs: WithinClusterPairs, columns: Array) -> None:
        super().__init__(pairs, columns.shape[1])
        self.columns = columns
        if pairs.two_way:
            self._signed = [(sign, Products(part, columns)) for sign, part in pairs.parts]

    @cached_property
    def entries(self) -> Array:  # type: ignore[override]
        left, right = self.columns.T[:, self.pairs.first], self.columns.T[:, self.pairs.second]
        return np.array([left[a] * right[b] for a, b in self.keys])

    def times(self, a: int, b: int, vectors: Array) -> Array:
        return self.columns[:, [a]] * self.pairs.times(self.columns[:, [b]] * vectors)

    def probes(self, signs: Array) -> Array:
        """Each cluster has its last row's sign, so what two clusterings share cancels."""
        (cluster,) = self.pairs.clusterings
        sizes = np.bincount(cluster).astype(float)
        by_cluster = np.empty(len(sizes))
        by_cluster[cluster] = signs
        if not self.pairs.are_few:
            # Large clusters share the first stage, in step with their sizes. In that direction the
            # probes get a fixed length and an unrelated sign, so that it adds no noise.
            sizes /= np.linalg.norm(sizes)
            by_cluster += sizes * (signs[0] * signs[1] - sizes @ by_cluster)
        return self.columns * by_cluster.take(cluster)[:, None]

    def draw(self, images: Array) -> Array:
        scores = products(self.columns, images)
        totals = [(sign, part.totals(scores)) for sign, part in self.pairs.parts]
        return self._by_keys(np.asarray(sum(sign * each.T @ each for sign, each in totals)))

    def means(self, P: Projection) -> Array:
        return (self.columns.T @ self.pairs.within(P, self.columns)).ravel() / P.rank

    def own_sums(self, P: Projection) -> Array:
        return self.draw(self.pairs.within(P, self.columns))

    def plain_sums(self, P: Projection) -> Array:
        """Σ_{g≠h} (a_g′ P_gh c_h)(b_g′ P_gh d_h)."""
        if self.pairs.are_rows:
            return self.row_sums(P)
        count, factors = self.pairs.members.shape[1], P.matrix.first_factors
        totals = []  # for each column: each cluster's sums of it times the rows of each factor
        for column in self.columns.T:
            summing = P.rows.compress(scale_rows(self.pairs.members, column)).T.tocsr()
            totals.append({id(rows): summing @ rows for rows in factors})

        def gram(a: int, b: int) -> Gram:
            return lambda left, right: totals[a][id(left)].T @ totals[b][id(right)]

        def form(a: int, c: int) -> Matrix:
            sides = (lambda rows, k=k: totals[k][id(rows)] for k in (a, c))
            return P.matrix.mapped(count, *sides).block(slice(None), slice(None)).ravel()

        if count > limits.SMALL:
            touched = [each for each in totals[0].values() if sparse.issparse(each)]
            limits.require_memory(
                16 * sum(min(np.sum(np.diff(T.indptr) ** 2.0), T.shape[1] ** 2) for T in touched),
                f"Summing exactly over the pairs of {count:,} clusters",
                "Leave out exact=True",
            )
            traces = P.matrix.traces([gram(*key) for key in self.keys]).reshape(self.shape)
            return traces.transpose(1, 0, 2, 3) - self.own_sums(P)
        forms = np.array([form(*key) for key in self.keys])
        forms[:, :: count + 1] = 0
        return self.from_forms(forms)

    def from_forms(self, forms: Array) -> Array:
        """The sums, given a_g′ A_gh c_h for each (a, c), g and h."""
        forms = forms.reshape(len(self.keys), -1)
        return self._by_keys(forms @ forms.T)

    def _by_keys(self, sums: Array) -> Array:
        """From a row for each (a, c) and a column for each (b, d)."""
        return sums.reshape(self.shape).transpose(0, 2, 1, 3)


class Solved(Covariances):
    """M S_ab M is ab′ at the pairs, to within the relative `error`."""

    def __init__(self, equation: Equation, residuals: Array, exact: bool) -> None:
        super().__init__(pairs := equation.pairs, width := residuals.shape[1])
        self._H, self._residuals, (a, b) = equation.H, residuals, np.triu_indices(width)
        self.entries = entries = Products(pairs, residuals).entries
        solved, self.error = equation.solve(entries[a * width + b], exact)
        entries[b * width + a] = solved if pairs.are_rows else solved[:, pairs.mirror]
        entries[a * width + b] = solved
        self._matrices = dict(zip(self.keys, map(pairs.matrix, entries), strict=True))

    def nearest_products(self) -> Products:
        """The solution if no cluster's errors reached another's residuals."""
        rescale = partial(self.pairs.parts[0][1].cr2_residuals, self._H)
        return Products(self.pairs, rescale(rescale(self._residuals)))

    def times(self, a: int, b: int, vectors: Array) -> Array:
        return self._matrices[a, b] @ vectors

    def probes(self, signs: Array) -> Array:
        """S_cd (z/w) for each y_c, and last the wz that is every y_d."""
        shrunk = signs / self.balance
        return np.column_stack(
            [*(S @ shrunk for S in self._matrices.values()), signs * self.balance]
        )

    @cached_property
    def balance(self) -> Array:
        """Weights w that make a row as large on one side as on the other, which lessens noise."""
        squares = np.bincount(self.pairs.first, np.einsum("kp,kp->p", self.entries, self.entries))
        return (squares + 0.01 * np.median(squares) + 1e-300) ** 0.25

    def draw(self, images: Array) -> Array:
        right = np.ascontiguousarray(images[:, -1])
        left = np.array([S @ right for S in self._matrices.values()])
        return (left @ images)[:, :-1].reshape(self.shape)

    def means(self, P: Projection) -> Array:
        return self.entries @ self.pairs.entries(P) / P.rank

    def own_sums(self, P: Projection) -> Array:
        return self.pairs.traces(self.pairs.entries(P), self.entries).reshape(self.shape)


def products(first: Array, second: Array) -> Array:
    """Each column of the first times each of the second."""
    found = np.empty((len(first), first.shape[1] * second.shape[1]))
    for column, (a, b) in zip(found.T, product(first.T, second.T), strict=True):
        np.multiply(a, b, out=column)
    return found
