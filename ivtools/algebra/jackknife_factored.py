"""The jackknife matrix at scale: A is P less a small correction, and neither is ever formed.

Where exact sums would be slow, all that is large in them is still summed exactly. Seeded probes
estimate the rest, on the columns at hand, and their spread is the error that is stated.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import TypeGuard

import numpy as np
from scipy import sparse, special

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.covariances import Covariances, Products, Solved
from ivtools.algebra.factored import Factored, LowRank, MatrixChain, as_dense, in_use, scale_rows
from ivtools.algebra.jackknife import DenseJackknife, JackknifeMatrix, Sums, dense_sums
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.pairs import FITTED, WithinClusterPairs
from ivtools.algebra.progress import each, progress
from ivtools.algebra.rows import UniqueRows, combine_codes, probe_generator
from ivtools.algebra.solver import Equation


def best_back_end(
    P: Projection, pairs: WithinClusterPairs, controls: Projection | None, exact: bool
) -> JackknifeMatrix:
    """The jackknife matrix, stored in the way that suits its size."""
    if controls is not None and pairs.count > max(limits.ROTATED_PAIRS, 20 * pairs.n):
        return _Rotated(P, pairs, controls, exact)
    return _dense_or_factored(P, pairs, controls, exact)


def _dense_or_factored(
    P: Projection, pairs: WithinClusterPairs, controls: Projection | None, exact: bool
) -> JackknifeMatrix:
    entangled = pairs.two_way or not (controls is None or pairs.are_rows)
    small = pairs.n <= (limits.DENSE_IF_ENTANGLED if entangled else limits.DENSE)
    return (DenseJackknife if small else FactoredJackknife)(P, pairs, controls, exact)


def _typical_sizes(sums: Array) -> Array:
    """A scale for each sum that does not vanish where it happens to be near zero."""
    roots = np.abs(np.einsum("aaaa->a", sums)) ** 0.25
    return np.einsum("a,b,c,d", roots, roots, roots, roots)


def probed(
    known: Sums,
    probe: Callable[[Array], Array],
    n: int,
    most: int,
    scale: Callable[[Array], Array] = _typical_sizes,
) -> Sums:
    """What is known, plus the probe's mean over seeded signs, of which it takes at most `most`.

    It stops once the error is within the tolerance of the result's `scale`. A few draws can agree
    by chance, so their standard error is enlarged as Student's t says.
    """

    def draw(number: int) -> Array:
        random = probe_generator(len(known.errors), number)
        return probe(random.integers(2, size=n, dtype=np.int8) * 2.0 - 1)

    draws: list[Array] = []
    while True:
        count = len(draws) + max(2, len(draws) // 4 * 2)
        draws += each(draw, range(len(draws), count), "Random probes", least=2)
        mean, caution = np.mean(draws, axis=0), special.stdtrit(count - 1, 0.999) / 3.09
        errors = caution * (draws - mean) / (count * (count - 1)) ** 0.5
        allowed = limits.PROBE_TOLERANCE * scale(known.values + mean)
        if count >= most or np.all(np.linalg.norm(errors, axis=0) <= allowed):
            return Sums(known.values + mean, (*known.errors, *errors))


class FactoredJackknife(JackknifeMatrix):
    """A, known by its products."""

    def __init__(
        self, P: Projection, pairs: WithinClusterPairs, controls: Projection | None, exact: bool
    ) -> None:
        if exact and controls is not None and pairs.are_few and not pairs.are_rows:
            rank = P.rank + controls.rank
            limits.require_memory(
                16 * rank * min(rank, (pairs.count / rank) ** 2) + 100 * pairs.count,
                f"Summing exactly over {pairs.n:,} clustered rows with {rank:,} columns",
                "Leave out exact=True",
            )
        super().__init__(P, pairs, controls, exact)

    def __matmul__(self, columns: Array) -> Array:
        return self.P @ columns - self._correction(columns)

    def _correction(self, columns: Array) -> Array:
        if self.controls is None:
            return self.pairs.within(self.P, columns)
        return self.controls.annihilate(self.theta @ self.controls.annihilate(columns))

    @property
    def _is_plain(self) -> bool:
        return self.controls is None and not self.pairs.two_way

    def _traces(self, S: Covariances) -> Sums:
        by_rows = self.controls is not None and self.pairs.are_rows and not self.controls.is_large
        if self.exact or by_rows or (self._is_plain and self._can_sum(S)):
            return Sums(self._summed(S))
        if self._has_few_clusters(S, limits.CHEAP_PRODUCTS // self.pairs.n):
            return Sums(self._summed(S))
        # Probes settle slowly where a few rows decide the sums. Exact sums then take over.
        n = self.pairs.n
        quick = not (self.controls or self.P).is_large and (self._is_plain or self._has_factors)
        sums = self._probed(S, limits.MOST_PROBES // (8 if quick else 1))
        allowed = 2 * limits.PROBE_TOLERANCE * _typical_sizes(sums.values)
        settled = np.all(np.linalg.norm(sums.errors, axis=0) <= allowed)
        if not settled and (quick or n <= limits.ROWS_IF_UNSETTLED):
            return Sums(self._summed(S))
        return Sums((sums.values + sums.values.transpose(2, 3, 0, 1)) / 2, sums.errors)

    def _can_sum(self, S: Covariances) -> bool:
        """Whether the sums of P off the clusters of S are quick."""
        if S.pairs.are_few:
            return not self.P.is_large
        wide = any(t.left.width > limits.NARROW and not t.is_sparse for t in self.P.matrix.terms)
        return S.pairs.members.shape[1] <= limits.SMALL or not (wide or self.P.is_large)

    def _has_few_clusters(self, S: Covariances, most: int) -> TypeGuard[Products]:
        pairs = self.pairs
        return isinstance(S, Products) and not pairs.two_way and pairs.members.shape[1] <= most

    @property
    def _has_factors(self) -> bool:
        return self.controls is not None and self.pairs.are_few and not self.pairs.two_way

    def _summed(self, S: Covariances) -> Array:
        if self._is_plain:
            return S.plain_sums(self.P)
        if self._has_factors:
            return S.row_sums(self._by_rows) if self.pairs.are_rows else S.sums(self._factors)
        if self._has_few_clusters(S, limits.SMALL):
            return S.from_forms(self.forms(self.pairs.clusterings[0], S.columns))
        n, step = self.pairs.n, max(2**21 // self.pairs.n, 1)
        units = (np.eye(n, min(step, n - k), -k) for k in progress(range(0, n, step), "Exact sums"))
        return np.asarray(sum(self._on(S, some, some) for some in units))

    def _on(self, S: Covariances, left: Array, right: Array) -> Array:
        """l′A S_ab′ A S_cd r, summed over the columns l of `left` and r of `right`."""
        image = self @ left
        left = np.array([S.times(a, b, image).ravel() for a, b in S.keys])
        right = self @ np.hstack([S.times(c, d, right) for c, d in S.keys])
        right = np.array([part.ravel() for part in np.hsplit(right, len(S.keys))])
        return (left @ right.T).reshape(S.shape)

    @cached_property
    def _by_rows(self) -> SymmetricOperator:
        assert self.controls is not None
        return _recentred(self.P, self.controls, self.theta.diagonal())

    @cached_property
    def _factors(self) -> Factored:
        assert self.controls is not None
        n = self.pairs.n
        whole = _expanded(self.P.on_all_rows, self.controls.on_all_rows, self.theta)
        identity = MatrixChain(sparse.eye_array(n, format="csr"))
        return whole + Factored(n, [LowRank(MatrixChain(self.theta), identity, -1.0)])

    def _probed(self, S: Covariances, most: int) -> Sums:
        """The sums for the coarsest clustering as published, and what A and S change in them."""
        P, n, base = self.P, self.pairs.n, S.parts[0][1]
        if isinstance(S, Solved) and not self._has_factors:  # its own probes would be noisy
            near = S.nearest_products()

            def difference(signs: Array) -> Array:
                sides = (signs * S.balance)[:, None], (signs / S.balance)[:, None]
                return self._on(S, *sides) - self._on(near, *sides)

            return probed(self._probed(near, most), difference, n, most)
        summed = not base.pairs.are_few and self._can_sum(base)
        sums = Sums(base.plain_sums(P) if summed else -base.own_sums(P))
        if not summed:
            sums = probed(sums, _sums_of_projection(P, S), n, most)
        elif base is not S:
            whole, part = _sums_of_projection(P, S), _sums_of_projection(P, base)
            sums = probed(sums, lambda signs: whole(signs) - part(signs), n, most)
        return sums if self._is_plain else probed(sums, partial(self._change, S), n, most)

    def _change(self, S: Covariances, signs: Array) -> Array:
        """A draw of the sums of A less those of P, plus those of P's coarsest blocks."""
        total, base = np.zeros(S.shape), S.parts[0][1]
        for sign, part in S.parts:
            probes = part.probes(signs)
            fitted = self.P @ probes
            image = fitted - self._correction(probes)
            if part is base:
                total += base.draw(image) - base.draw(fitted - base.pairs.within(self.P, probes))
            # Between the coarsest clusters and the rest, the former's probes serve for both orders.
            for weight, rest in S.parts[1:]:
                change = rest.draw(image) - rest.draw(fitted)
                total += (2 if part is base else sign) * weight * change
        return (total + total.transpose(2, 3, 0, 1)) / 2


def _sums_of_projection(P: Projection, S: Covariances) -> Callable[[Array], Array]:
    """The probe for tr(P S′ P T) = E (SPz)′P(TPz). The multiples of I in S and T count exactly."""
    means = S.means(P)

    def probe(signs: Array) -> Array:
        fitted = P @ signs[:, None]
        images = np.hstack([S.times(a, b, fitted) for a, b in S.keys]) - fitted * means
        sums = P.matrix.form(P.rows.compress(images)) + P.rank * np.outer(means, means)
        return sums.reshape(S.shape)

    return probe


class CR2Jackknife(FactoredJackknife):
    """A many-controls form for large clusters, with a Θ that needs no list of pairs.

    Let B hold P's entries at the pairs, C those off its diagonal, R = (I − H_gg)^(−1/2) and
    L = diag(M)^(−1/2). Then Θ = R [B + α(LCL − C)] R. The term RBR is right for errors of equal
    variance. The number α makes A orthogonal to C, which serves shocks that follow the instruments
    within a cluster, such as one judge's in one district. A is near zero at the pairs, not zero.
    """

    _is_plain = False

    def __init__(self, P: Projection, pairs: WithinClusterPairs, controls: Projection) -> None:
        super().__init__(P, pairs, None, False)
        self._M, self._alpha = controls.annihilate, 0.5
        self._R = partial(pairs.parts[0][1].cr2_residuals, controls, tolerance=1e-4)
        self._L = np.maximum(1 - controls.diagonal[:, None], FITTED) ** -0.5
        # If A keeps a share δ of C, such shocks move the AR statistic by up to δ√(K/2).
        reach = (P.rank / 2) ** 0.5

        def scale(moments: Array) -> Array:
            return np.array([4 * moments[2] / reach + 1e-9, np.inf, np.inf])

        found = probed(Sums(np.zeros(3)), self._moments, pairs.n, limits.MOST_PROBES, scale)
        left, slope, whole = found.values
        if slope > 1e-9:
            self._alpha += left / slope
            self.error = float(np.linalg.norm(found.errors, axis=0)[0] / whole * reach)

    def _traces(self, S: Covariances) -> Sums:
        small = self.pairs.two_way and self.pairs.n <= limits.DENSE_IF_ENTANGLED
        return dense_sums(self._array, S) if small else super()._traces(S)

    @cached_property
    def _array(self) -> Array:
        return self @ np.eye(self.pairs.n)

    def _C(self, columns: Array) -> Array:
        return self.pairs.within(self.P, columns) - self.P.diagonal[:, None] * columns

    def _terms(self, columns: Array) -> tuple[Array, Array]:
        """B and LCL − C, each times RM times the columns."""
        scaled = self._R(self._M(columns))
        once, twice = np.hsplit(self._C(np.hstack([scaled, self._L * scaled])), 2)
        return once + self.P.diagonal[:, None] * scaled, self._L * twice - once

    def _correction(self, columns: Array) -> Array:
        first, second = self._terms(columns)
        return self._M(self._R(first + self._alpha * second))

    def _moments(self, signs: Array) -> Array:
        """Draws of the inner product of A with C, of how it falls as α rises, and of C with C."""
        z, C_z = signs[:, None], self._C(signs[:, None])
        left = self._R(self._M(C_z))
        first, second = (np.vdot(left, term) for term in self._terms(z))
        whole = np.vdot(C_z, C_z + self.P.diagonal[:, None] * z)
        return np.array([whole - first - self._alpha * second, second, np.vdot(C_z, C_z)])


class _Rotated(JackknifeMatrix):
    """Rows with all the same clusters are rotated to as few as the design needs.

    That changes no sum. A cluster of thousands often spans only a few dozen columns.
    """

    def __init__(
        self, P: Projection, pairs: WithinClusterPairs, controls: Projection, exact: bool
    ) -> None:
        super().__init__(P, pairs, None, exact)
        self._basis, examples = _rotation(P, controls, reduce(combine_codes, pairs.clusterings))
        down, size = P.rows.compress(self._basis).T.tocsr().__matmul__, len(examples)
        P, controls = (
            Projection(UniqueRows(size), each.matrix.mapped(size, down, down), each.rank, None)
            for each in (P, controls)
        )
        pairs = WithinClusterPairs(*(codes[examples] for codes in pairs.clusterings))
        self._inner = _dense_or_factored(P, pairs, controls, exact)

    def __matmul__(self, columns: Array) -> Array:
        return self._basis @ (self._inner @ (self._basis.T @ columns))

    def _traces(self, S: Covariances) -> Sums:
        assert isinstance(S, Products)
        return self._inner.pair_sums(self._basis.T @ S.columns)

    def unbiased_sums(self, columns: Array, image: Array) -> tuple[Sums, Array]:
        return self._inner.unbiased_sums(self._basis.T @ columns, self._basis.T @ image)


def _rotation(P: Projection, H: Projection, cells: Codes) -> tuple[Matrix, Codes]:
    """Orthonormal columns, each within one cell, that span P and H; and a row of each's cell."""
    rows, factors = P.rows, (P.matrix + H.matrix).first_factors
    kinds, sizes = rows.spread(np.arange(rows.size)), np.bincount(cells)
    cells = np.where(sizes[cells] > 16, cells + 1, 0)  # the small ones stay as they are
    order = np.argsort(cells, kind="stable")
    small, *large = np.split(order, np.cumsum(np.bincount(cells))[:-1])
    bases, examples = [sparse.eye_array(len(small))], [small]
    for members in filter(len, large):
        basis = sparse.eye_array(len(members))
        parts = [in_use(sparse.csr_array(each[kinds[members]]))[0] for each in factors]
        if sum(part.shape[1] for part in parts) < len(members):
            columns = np.hstack([as_dense(part) for part in parts])
            columns /= np.sqrt(rows.counts[kinds[members], None])
            lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
            vectors, values, _ = np.linalg.svd(columns / lengths, full_matrices=False)
            basis = vectors[:, values > 1e-12]
        bases.append(basis)
        examples.append(members[: basis.shape[1]])
    return sparse.csr_array(sparse.block_diag(bases))[np.argsort(order)], np.hstack(examples)


def recentred_operator(P: Projection, H: Projection, exact: bool = True) -> SymmetricOperator:
    """An operator that equals A off its diagonal, for independent rows, and has A's entries."""
    rows = WithinClusterPairs(np.arange(P.rows.n))
    return _recentred(P, H, Equation.of(H, rows).solve(P.diagonal[None], exact)[0][0])


def _recentred(P: Projection, H: Projection, theta: Array) -> SymmetricOperator:
    operator = SymmetricOperator(P.rows, _expanded(P.matrix, H.matrix, P.rows.means(theta)))
    operator.diagonal = theta
    return operator


def _expanded(P: Factored, H: Factored, theta: Matrix) -> Factored:
    """P + ΘH + HΘ − HΘH, which is P − MΘM + Θ, for a symmetric sparse Θ or a diagonal."""
    times = theta.__matmul__ if sparse.issparse(theta) else partial(scale_rows, weights=theta)
    scaled = H.mapped(H.size, times, lambda matrix: matrix)
    mirrored = Factored(H.size, [t._replace(left=t.right, right=t.left) for t in scaled.terms])
    return (P + scaled + mirrored - H.around(theta)).gathered()
