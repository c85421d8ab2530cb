"""Large square matrices kept as sums of products L R′ of thin or sparse factors."""

import itertools
from collections.abc import Callable
from functools import cached_property, reduce
from math import prod
from operator import add, iadd, matmul
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Mask, Matrix
from ivtools.algebra import limits
from ivtools.algebra.progress import CHUNK, chunks, each, progress


def _entrywise_sum(left: Matrix, right: Matrix, axis: int | None = None) -> Any:
    """The sum of left ∘ right, whole or along each row."""
    if axis is None and sparse.issparse(left) and not sparse.issparse(right):
        entries = left.tocoo()
        return entries.data @ right[entries.row, entries.col]
    if sparse.issparse(left):
        return left.multiply(right).sum(axis=axis)
    if sparse.issparse(right):
        return _entrywise_sum(right, left, axis)
    return np.einsum("ij,ij->" if axis is None else "ij,ij->i", left, right)


class MatrixChain:
    """The tall matrix `rows @ mixers[0] @ mixers[1] ...`, never multiplied out."""

    def __init__(self, rows: Matrix, *mixers: Matrix) -> None:
        self.rows, self.mixers = rows, mixers
        self.width: int = (rows, *mixers)[-1].shape[1]
        self.is_sparse = all(map(sparse.issparse, (rows, *mixers)))

    def mix(self, coefficients: Matrix) -> Matrix:
        """The coefficients on `rows` that give F times these coefficients."""
        for mixer in reversed(self.mixers):
            coefficients = mixer @ coefficients
        return coefficients

    def finish(self, product: Matrix) -> Matrix:
        """v′F, given v′ times `rows`."""
        return reduce(matmul, self.mixers, product)

    def take(self, index: Any) -> Matrix:
        gathered = isinstance(index, np.ndarray) and not sparse.issparse(self.rows)
        rows = self.rows.take(index, axis=0) if gathered else self.rows[index]  # take is faster
        return reduce(matmul, self._merged_mixers, rows)

    def on(self, rows: Matrix) -> "MatrixChain":
        return MatrixChain(rows, *self.mixers)

    def then(self, mixer: Matrix) -> "MatrixChain":
        return MatrixChain(self.rows, *self.mixers, mixer)

    def split(self) -> tuple["MatrixChain", tuple[Matrix, ...]]:
        """The rows with their first mixer if that is sparse and tall, and the other mixers."""
        count = sum(sparse.issparse(m) and m.shape[0] > m.shape[1] for m in self.mixers[:1])
        return MatrixChain(self.rows, *self.mixers[:count]), self.mixers[count:]

    @cached_property
    def _merged_mixers(self) -> tuple[Matrix, ...]:
        if len(self.mixers) < 2 or self.mixers[0].shape[0] * self.width > 50_000_000:
            return self.mixers
        return (reduce(lambda product, mixer: mixer @ product, reversed(self.mixers)),)


class LowRank(NamedTuple):
    """The matrix scale · left · right′."""

    left: MatrixChain
    right: MatrixChain
    scale: float = 1.0

    @property
    def is_sparse(self) -> bool:
        return self.left.is_sparse and self.right.is_sparse

    @property
    def core(self) -> tuple[MatrixChain, Array] | None:
        """L and X, if the term is L X R′ with a wide dense X between sparse factors."""
        left, right, _ = self
        outer = MatrixChain(left.rows, *left.mixers[:-1])
        if (
            outer.is_sparse
            and right.is_sparse
            and not left.is_sparse
            and left.width > limits.NARROW
        ):
            return outer, left.mixers[-1]
        return None

    def diagonal(self) -> Array:
        return self._along(self.left.rows.shape[0], lambda part: (part, part))

    def entries(self, first: Codes, second: Codes) -> Array:
        return self._along(len(first), lambda part: (first[part], second[part]))

    def _along(self, count: int, places: Callable[[slice], tuple]) -> Array:
        left, right, scale = self

        def some(part: slice) -> Array:
            first, second = places(part)
            return _entrywise_sum(left.take(first), right.take(second), 1)

        sums = each(some, chunks(count, 8 if self.is_sparse else left.width))
        return scale * np.concatenate([np.empty(0), *sums])

    def through(self, gram: "Gram", other: "LowRank") -> "LowRank":
        """This term times the matrix B of `gram` times `other`."""
        scale = self.scale * other.scale
        if self.is_sparse and (core := other.core):  # multiplied out, it could be huge
            left = self.left.then(cross(self.right, core[0], gram)).then(core[1])
            return LowRank(left, other.right, scale)
        middle = cross(self.right, other.left, gram)
        if middle.shape[1] <= middle.shape[0]:
            return LowRank(self.left.then(middle), other.right, scale)
        return LowRank(self.left, other.right.then(middle.T), scale)


Gram = Callable[[Matrix, Matrix], Matrix]  # (U, V) -> U′BV for some matrix B


def cross(first: MatrixChain, second: MatrixChain, gram: Gram) -> Matrix:
    """first′ B second, in the order that keeps the products small."""
    product = gram(first.rows, second.rows)
    left, right = (
        list(factor._merged_mixers if factor.width <= limits.NARROW else factor.mixers)
        for factor in (first, second)
    )
    while left or right:
        # Sparse mixers go first, then the side that leaves the smaller product.
        costs = [
            (not sparse.issparse(mixers[0]), mixers[0].shape[1] * other) if mixers else (2, 0)
            for mixers, other in zip((left, right), product.shape[::-1], strict=True)
        ]
        if min(costs)[0] and sparse.issparse(product) and 20 * product.nnz > prod(product.shape):
            product = product.toarray()
        if sparse.issparse(product) and min(costs)[0]:
            product = product.tocsc() if costs[0] <= costs[1] else product.tocsr()  # the faster
        product = left.pop(0).T @ product if costs[0] <= costs[1] else product @ right.pop(0)
    return product


def joined(products: list[tuple[Matrix, Matrix, Matrix]]) -> LowRank:
    """The sum of sparse products L X R′, as one term."""
    sides = {id(side): side for L, _, R in products for side in (L, R)}
    rows = sparse.hstack(list(sides.values()), format="csr")
    starts = dict(
        zip(sides, np.cumsum([0, *(side.shape[1] for side in sides.values())]), strict=False)
    )

    def placed(side: Matrix) -> Matrix:
        return sparse.eye_array(side.shape[1], rows.shape[1], k=starts[id(side)], format="csr")

    middle = reduce(add, (placed(L).T @ X @ placed(R) for L, X, R in products))
    return LowRank(MatrixChain(rows, middle.tocsr()), MatrixChain(rows))


def pair_traces(first: LowRank, second: LowRank, grams: list[Gram]) -> Array:
    """What two terms add to `Factored.traces`."""
    if first.is_sparse and second.core:
        first, second = second, first
    if second.is_sparse and (core := first.core):  # the dense matrix is only read from
        left, X = core
        there = [cross(first.right, second.left, gram).tocsr() for gram in grams]
        back = [cross(second.right, left, gram).tocsr() for gram in grams]
        part = np.array([[_entrywise_sum(a @ b, X.T) for b in back] for a in there])
    else:
        there = back = [cross(first.right, second.left, gram) for gram in grams]
        if second is not first:
            back = [cross(second.right, first.left, gram) for gram in grams]
        part = _product_traces(there, back)
    return first.scale * second.scale * (part if second is first else part + part.T)


def _product_traces(there: list[Matrix], back: list[Matrix]) -> Array:
    """tr(ab) for each a of the first and b of the second. Dense ones go by cache-sized squares."""
    if any(map(sparse.issparse, there + back)) or there[0].size < CHUNK:
        return np.array([[_entrywise_sum(a, b.T) for b in back] for a in there])

    def square(corner: tuple[int, int]) -> Array:
        rows, columns = (slice(start, start + 128) for start in corner)
        left = np.array([a[rows, columns] for a in there]).reshape(len(there), -1)
        return left @ np.array([b[columns, rows].T for b in back]).reshape(len(back), -1).T

    return np.sum(
        each(square, list(itertools.product(*(range(0, n, 128) for n in there[0].shape)))), axis=0
    )


def as_dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def scale_rows(matrix: Matrix, weights: Array) -> Matrix:
    if not sparse.issparse(matrix):
        return matrix * weights[:, None]
    matrix = matrix.tocsr()
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def weighted_gram(left: Matrix, right: Matrix, weights: Array) -> Matrix:
    """left′ diag(weights) right."""
    if sparse.issparse(left):
        return scale_rows(left, weights).T @ right
    if sparse.issparse(right):
        return weighted_gram(right, left, weights).T
    if left.shape[1] > right.shape[1]:
        return weighted_gram(right, left, weights).T

    def product(part: slice) -> Array:
        if left is not right:
            return scale_rows(left[part], weights[part]).T @ right[part]
        # Two symmetric products, one for each sign, cost half of a general one. A NaN weight
        # goes into the second, so that it is not silently left out.
        return symmetric(part, weights[part] > 0) - symmetric(part, ~(weights[part] >= 0))

    def symmetric(part: slice, chosen: Mask) -> Array:
        scaled = left[part].compress(chosen, axis=0)
        scaled *= np.sqrt(np.abs(weights[part][chosen]))[:, None]
        return scaled.T @ scaled

    parts = chunks(len(left), right.shape[1])
    batches = [parts[start::16] for start in range(min(len(parts), 16))]  # few partial sums
    return sum(each(lambda batch: sum(map(product, batch)), batches))


class Factored:
    """A square matrix A, the sum of its `terms`."""

    def __init__(self, size: int, terms: list[LowRank]) -> None:
        self.size, self.terms = size, terms

    @property
    def first_factors(self) -> list[Matrix]:
        """The `rows` of the terms' chains, each once."""
        return list({id(f.rows): f.rows for term in self.terms for f in term[:2]}.values())

    def __add__(self, other: "Factored") -> "Factored":
        return Factored(self.size, self.terms + other.terms)

    def __sub__(self, other: "Factored") -> "Factored":
        """The difference, in which terms that both have cancel."""
        kept = [term for term in self.terms if term not in other.terms]
        negated = [t._replace(scale=-t.scale) for t in other.terms if t not in self.terms]
        return Factored(self.size, kept + negated)

    def __matmul__(self, vectors: Array) -> Array:
        products = (
            left.rows @ left.mix(scale * right.finish((right.rows.T @ vectors).T).T)
            for left, right, scale in self.terms
        )
        return reduce(iadd, products) if self.terms else np.zeros(vectors.shape)

    def form(self, vectors: Array) -> Array:
        """V′AV, at half the cost of AV."""
        sums = _by_identity(lambda rows: (rows.T @ vectors).T)
        parts = (
            scale * left.finish(sums(left.rows)) @ right.finish(sums(right.rows)).T
            for left, right, scale in self.terms
        )
        return sum(parts, np.zeros((vectors.shape[1],) * 2))

    def gathered(self) -> "Factored":
        """The same matrix with one middle for each pair of wide sparse factors.

        Traces then multiply dense matrices by sparse ones only, and have fewer terms to pair.
        """
        middles: dict[tuple, tuple[MatrixChain, MatrixChain, Matrix]] = {}
        terms = []
        for term in self.terms:
            (left, first), (right, second) = term.left.split(), term.right.split()
            low_rank = term.left.width < min(left.width, right.width)
            if low_rank or not (sparse.issparse(left.rows) and sparse.issparse(right.rows)):
                terms.append(term)
            else:
                mixers = [*first, *(mixer.T for mixer in reversed(second))]
                middle = term.scale * reduce(matmul, mixers or [sparse.eye_array(left.width)])
                key = tuple(map(id, (left.rows, *left.mixers, None, right.rows, *right.mixers)))
                middles[key] = left, right, middle + middles[key][2] if key in middles else middle
        plain = []
        for left, right, middle in middles.values():
            if sparse.issparse(middle) and not left.mixers and not right.mixers:
                plain.append((left.rows, middle, right.rows))
            else:
                terms.append(LowRank(left.then(middle), right))
        return Factored(self.size, terms + ([joined(plain)] if plain else []))

    def mapped(self, size: int, on_left: Callable, on_right: Callable) -> "Factored":
        """B A C′, where `on_left` multiplies a matrix by B and `on_right` by C."""
        symmetric, on_left = on_left is on_right, _by_identity(on_left)
        on_right = on_left if symmetric else _by_identity(on_right)
        terms = [
            LowRank(left.on(on_left(left.rows)), right.on(on_right(right.rows)), scale)
            for left, right, scale in self.terms
        ]
        return Factored(size, terms)

    def diagonal(self) -> Array:
        return sum((term.diagonal() for term in self.terms), np.zeros(self.size))

    def entries(self, first: Codes, second: Codes) -> Array:
        """The entries at these rows and columns."""
        return sum((term.entries(first, second) for term in self.terms), np.zeros(len(first)))

    def block(self, rows: Any, columns: Any) -> Array:
        """The dense block A[rows, columns]."""
        firsts, seconds, wide = [], [], []
        for term in self.terms:
            left, right, scale = term
            second = right.take(columns)
            if core := term.core:
                (inner, near), (second, used) = in_use(core[0].take(rows)), in_use(second)
                first = scale * inner @ core[1].take(near, axis=0).take(used, axis=1)
            else:
                first = scale * left.take(rows)
            if sparse.issparse(first):  # a few rows touch few columns
                first, used = in_use(first)
                second = second[:, used]
            if sparse.issparse(second) and first.shape[1] > 64:
                wide.append(second @ first.T)
            else:
                firsts.append(as_dense(first))
                seconds.append(as_dense(second))
        block = np.hstack(seconds) @ np.hstack(firsts).T if firsts else as_dense(wide.pop())
        for piece in wide:
            if sparse.issparse(piece):
                entries = piece.tocoo()
                block[entries.row, entries.col] += entries.data
            else:
                block += piece
        return block.T

    def around(self, middle: Matrix, other: "Factored | None" = None) -> "Factored":
        """A S B, where S is a sparse matrix or a diagonal, and B is `other` or else A."""
        gram = sparse_gram(middle) if sparse.issparse(middle) else diagonal_gram(middle)
        terms = [a.through(gram, b) for a in self.terms for b in (other or self).terms]
        return Factored(self.size, terms)

    def traces(self, grams: list[Gram]) -> Array:
        """The matrix of tr(A B_k A B_l), where `grams[k]` stands for B_k."""
        pairs = [(first, second) for k, first in enumerate(self.terms) for second in self.terms[k:]]
        parts = [pair_traces(*pair, grams) for pair in progress(pairs, "Pair sums")]
        return sum(parts, np.zeros((len(grams), len(grams))))


def in_use(matrix: Matrix) -> tuple[Matrix, Codes]:
    """The columns of a sparse matrix that have entries, and which they are."""
    matrix = matrix.tocsr()
    used = np.flatnonzero(np.bincount(matrix.indices))
    return matrix[:, used], used


def _by_identity(function: Callable) -> Callable:
    """Remember results by the identity of the arguments: terms share their `rows`."""
    seen: dict[tuple[int, ...], tuple[Any, Any]] = {}

    def remembered(*matrices: Matrix) -> Matrix:
        key = tuple(map(id, matrices))
        if key not in seen:
            seen[key] = function(*matrices), matrices  # held so that their ids stay taken
        return seen[key][0]

    return remembered


def diagonal_gram(weights: Array) -> Gram:
    """The `Gram` of diag(weights), which computes each product once."""
    gram = _by_identity(lambda left, right: weighted_gram(left, right, weights))
    order: dict[int, int] = {}

    def either_way(left: Matrix, right: Matrix) -> Matrix:
        first, second = (order.setdefault(id(one), len(order)) for one in (left, right))
        return gram(left, right) if first <= second else gram(right, left).T

    return either_way


def sparse_gram(B: Matrix) -> Gram:
    """The `Gram` of a sparse matrix, which computes each product once."""
    times = _by_identity(B.__matmul__)
    return _by_identity(lambda left, right: left.T @ times(right))
