"""The projection on the span of sparse and dense columns, with a numerical rank.

Three stages each add an orthogonal part. The longest run of columns that share no row (the
largest set of dummies) is absorbed as it is. The other sparse columns go through their Gram
matrix, block by independent block. Dense columns, and sparse ones too close to collinear for a
Gram matrix, are orthogonalised explicitly.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.factored import Factored, LowRank, MatrixChain, as_dense, scale_rows
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import Combined, Projection
from ivtools.algebra.progress import CHUNK, chunks, each, working
from ivtools.algebra.rows import UniqueRows, column_norms, probe_generator

SAFE_PIVOT = 1e-6  # the share of a column's sum of squares that a Gram matrix still resolves
MACHINE_ROUNDING = 3e-14  # of a column's length


class Demeaned:
    """F = C − D D′C, for sparse columns C and orthonormal columns D that share no row."""

    def __init__(self, absorbed: Matrix, columns: Matrix, overlap: Matrix) -> None:
        self.absorbed, self.columns, self.overlap = absorbed, columns, overlap  # D, C and D′C

    def select(self, index: Codes) -> "Demeaned":
        return Demeaned(self.absorbed, self.columns[:, index], self.overlap[:, index])

    @cached_property
    def factor(self) -> MatrixChain:
        mixer = sparse.vstack([sparse.eye_array(self.columns.shape[1]), -self.overlap], "csr")
        return MatrixChain(sparse.hstack([self.columns, self.absorbed], "csr"), mixer)

    def diagonal(self, X: Matrix, weights: Array | None = None) -> Array:
        """The diagonal of F X F′ for a symmetric X; or, given weights W, of DD′W F X F′."""
        D, C, means = self.absorbed, self.columns, self.overlap
        if weights is not None:
            weighted = scale_rows(D, weights).T.tocsr()
            means = weighted @ C - weighted @ D @ means
        in_cell, touched = self._touched
        fitted = _product_on(touched, means, X)
        along = C.copy()
        along.data *= fitted[in_cell, C.indices] if C.nnz else 0
        own = D.sum(axis=1) * along.sum(axis=1)
        shared = (D * D) @ (fitted * self.overlap).sum(axis=1)
        if weights is not None:
            return own - shared
        parts = chunks(C.shape[0], round((C.nnz / C.shape[0]) ** 2))
        direct = each(lambda part: _row_forms(C[part], X, C[part]), parts, "Leverages")
        return np.concatenate(direct) - 2 * own + shared

    def needed(self, G: Matrix, B: Matrix) -> Matrix:
        """GBG for symmetric G and B, at least where `diagonal` reads it."""
        if sparse.issparse(G) or len(G) <= limits.NARROW or not self._bands:
            return G @ (B @ G)
        product = np.zeros(G.shape)

        def fill(band: tuple[Codes, Codes]) -> None:
            product[np.ix_(*band)] = G.take(band[0], axis=0) @ (B @ G.take(band[1], axis=0).T)

        each(fill, self._bands)
        return product

    @cached_property
    def _bands(self) -> list[tuple[Codes, Codes]]:
        """Blocks that cover the pairs of columns that share a cell; none if those are many."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        touched = sparse.vstack([self._touched[1], abs(self.columns)], "csr")
        pairs = touched.T.tocsr() @ touched
        order = reverse_cuthill_mckee(pairs, symmetric_mode=True)
        parts = np.split(order, range(32, len(order), 32))
        bands = [(np.unique(pairs[part].indices), part) for part in parts]
        return bands if sum(len(a) * len(b) for a, b in bands) < len(order) ** 2 / 4 else []

    def entries(self, X: Matrix, first: Codes, second: Codes) -> Array:
        """Those of F X F′ at these rows and columns."""

        def some(part: slice) -> Array:
            return _row_forms(self.factor.take(first[part]), X, self.factor.take(second[part]))

        in_cell = np.diff(self.overlap.indptr)[self.absorbed.indices]
        crowding = (in_cell.sum() + self.columns.nnz) / self.columns.shape[0]  # entries in a row
        parts = chunks(len(first), round(crowding**2))
        return np.concatenate([np.empty(0), *each(some, parts, "Linked rows")])

    def components(self) -> tuple[Codes, Codes]:
        """Labels for the rows and for the columns, equal where a chain of entries links them."""
        from scipy.sparse.csgraph import connected_components

        rows = self.factor.rows
        counts = np.diff(rows.indptr)
        firsts = np.r_[rows.indices, 0][rows.indptr[:-1]]
        others = np.delete(rows.indices, rows.indptr[:-1][counts > 0])
        ends = np.repeat(firsts, np.maximum(counts - 1, 0)), others
        graph = sparse.coo_array((np.ones(len(others)), ends), (rows.shape[1],) * 2)
        labels = connected_components(graph, directed=False)[1]
        return labels[firsts], labels[: self.columns.shape[1]]

    @cached_property
    def _touched(self) -> tuple[Codes, Matrix]:
        """The cell of each entry of C, and the columns that each cell touches."""
        D, C = self.absorbed, self.columns
        cell = np.zeros(D.shape[0], dtype=C.indices.dtype)
        cell[np.diff(D.indptr) > 0] = D.indices
        touched = abs(D).T.tocsr() @ abs(C)
        touched.sort_indices()
        return np.repeat(cell, np.diff(C.indptr)), touched


def _row_forms(U: Matrix, X: Matrix, V: Matrix) -> Array:
    """The diagonal of U X V′ for sparse U and V, from the entries of X that it needs."""
    crowded = sparse.issparse(X) or 16 * V.nnz > V.shape[0] * X.shape[0]
    if crowded and U.nnz > 2 * U.shape[0]:
        return V.multiply(U @ X).sum(axis=1)
    pairs = V[np.repeat(np.arange(U.shape[0]), np.diff(U.indptr))]
    rows = np.repeat(U.indices.astype(np.intp), np.diff(pairs.indptr))
    if pairs.nnz:
        found = (
            X[rows, pairs.indices] if sparse.issparse(X) else X.take(len(X) * rows + pairs.indices)
        )
        pairs.data *= found
    sums = U.data * (pairs @ np.ones(V.shape[1]))
    return sparse.csr_array((sums, U.indices, U.indptr), U.shape) @ np.ones(U.shape[1])


def _product_on(pattern: Matrix, left: Matrix, X: Matrix) -> Matrix:
    """left·X, at least where `pattern` has entries. Those of `left` must be among them."""
    if sparse.issparse(X):
        product = left @ X
        product.sort_indices()
        return product
    counts, product = np.diff(pattern.indptr), pattern.copy()
    few = max(len(X) // 16, 8)  # entries in a row: with more, the whole product is cheaper
    owner = np.repeat(np.arange(len(counts)), counts)
    values = left.sorted_indices()[owner, pattern.indices]

    def multiply(rows: Codes) -> None:
        places = pattern.indptr[rows, None] + np.arange(counts[rows[0]])
        used = pattern.indices[places].astype(np.intp)
        if used.shape[1] > few:
            product.data[places] = np.take_along_axis(left[rows].toarray() @ X, used, axis=1)
        else:
            gathered = X.take(len(X) * used[:, :, None] + used[:, None, :])
            product.data[places] = np.einsum("rij,rj->ri", gathered, values[places])

    batches = []  # of rows with equally many entries
    for count in np.unique(counts[counts > 0]).tolist():
        rows = np.flatnonzero(counts == count)
        step = max(CHUNK // (len(X) if count > few else count**2), 1)
        batches += np.split(rows, range(step, len(rows), step))
    each(multiply, batches, "Leverages")
    return product


class SparseSpan(Projection):
    """DD′ + F G F′, where `inverse` is G. `places` says which given columns D and C are."""

    def __init__(
        self,
        rows: UniqueRows,
        terms: list[LowRank],
        demeaned: Demeaned,
        inverse: Matrix,
        places: tuple[range, Codes],
    ) -> None:
        D, self.demeaned, self.places, self._inverse = demeaned.absorbed, demeaned, places, inverse
        cells = np.arange(rows.size) + D.shape[1]
        cells[np.diff(D.indptr) > 0] = D.indices
        super().__init__(rows, Factored(rows.size, terms), sum(map(len, places)), cells)

    @property
    def inverse(self) -> Matrix:
        return self._inverse

    @property
    def groups(self) -> Matrix:
        return sparse.hstack([self.demeaned.absorbed, self.demeaned.columns], "csr")

    def _diagonal(self) -> Array:
        D = self.demeaned.absorbed
        crossed = self.demeaned.diagonal(self.inverse) if len(self.places[1]) else 0
        return (D * D).sum(axis=1) + crossed

    def _entries(self, first: Codes, second: Codes) -> Array:
        F, found = self.demeaned, self.matrix.terms[0].entries(first, second)
        if len(self.places[1]):
            component = F.components()[0]
            near = np.flatnonzero(component[first] == component[second])
            found[near] += F.entries(self.inverse, first[near], second[near])
        return found

    def _squared_times(self, weights: Array) -> Array:
        F, G, squares = self.demeaned, self.inverse, self._absorbed_squares
        product = squares @ (squares.T @ weights)
        if G.shape[0]:
            rows, (mixer,) = F.factor.rows, F.factor.mixers
            gram = mixer.T.tocsr() @ (rows.T.tocsr() @ scale_rows(rows, weights) @ mixer)
            if not sparse.issparse(G) and gram.nnz > 0.05 * G.size:
                gram = as_dense(gram)
            product += 2 * F.diagonal(G, weights) + F.diagonal(F.needed(G, gram))
        return product

    @cached_property
    def _absorbed_squares(self) -> Matrix:
        return self.demeaned.absorbed.power(2)


class ExtendedSpan(SparseSpan):
    """An earlier span and one more term, F T T′F′. The columns of F are the earlier ones first."""

    def __init__(self, earlier: SparseSpan, demeaned: Demeaned, T: Array, chosen: Codes) -> None:
        factor = demeaned.factor.then(T)
        terms = [*earlier.matrix.terms, LowRank(factor, factor)]
        super().__init__(earlier.rows, terms, demeaned, None, (earlier.places[0], chosen))
        self._earlier, self._T = earlier, T

    @property
    def inverse(self) -> Matrix:
        inverse, width = self._T @ self._T.T, len(self._earlier.inverse)
        inverse[:width, :width] += self._earlier.inverse
        return inverse

    def _diagonal(self) -> Array:
        if self._T.shape[1] > limits.NARROW:
            return super()._diagonal()
        earlier = self.rows.means(self._earlier.diagonal) * self.rows.counts
        return earlier + self.matrix.terms[-1].diagonal()


def invert_gram(demeaned: Demeaned) -> tuple[Codes, Matrix]:
    """A well-conditioned subset of the demeaned columns, and the inverse of its Gram matrix."""
    component = demeaned.components()[1]
    sizes = np.bincount(component)
    _require_gram(sizes)
    order = np.argsort(component, kind="stable")
    gram = _Gram(demeaned.select(order))
    chosen, inverses = [order[:0]], []
    edges = np.unique(np.r_[0, np.cumsum(sizes)])
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        square = gram.block(range(start, stop), slice(start, stop))
        if square.diagonal().max() > SAFE_PIVOT:
            with working(f"Factoring {stop - start:,} dummies"):
                upper, pivots = _pivoted_cholesky(square)
                inverses.append(_mirrored(lapack.dpotri(upper, overwrite_c=True)[0]))
            chosen.append(order[start + pivots])
    rank = sum(map(len, inverses))
    if sum(inverse.size for inverse in inverses) < 0.05 * rank**2:
        return np.hstack(chosen), sparse.csr_array(sparse.block_diag(inverses))
    whole = inverses[0] if len(inverses) == 1 else block_diag(np.eye(0), *inverses)
    return np.hstack(chosen), whole


def extend(earlier: SparseSpan, demeaned: Demeaned) -> SparseSpan:
    """The span with further columns, from the Gram matrix of their residuals on it."""
    old = earlier.places[1]
    new = np.delete(np.arange(demeaned.columns.shape[1]), old)
    _require_gram(np.array([len(old) + len(new)]))
    with working(f"Factoring {len(new):,} more dummies"):
        gram = _Gram(demeaned).block(new, slice(None))
        crossed = gram[:, old]
        fits = crossed @ earlier.inverse
        square = gram[:, new] - fits @ crossed.T
        if square.diagonal().max(initial=0) <= SAFE_PIVOT:
            return earlier
        upper, pivots = _pivoted_cholesky(square)
        whitener = np.triu(lapack.dtrtri(upper)[0])
        T = np.vstack([-fits[pivots].T @ whitener, whitener])
    chosen = np.r_[old, new[pivots]]
    return ExtendedSpan(earlier, demeaned.select(chosen), T, chosen)


class _Gram:
    """F′F = C′C − (D′C)′(D′C), in dense blocks."""

    def __init__(self, demeaned: Demeaned) -> None:
        self._left = sparse.vstack([demeaned.columns, -demeaned.overlap], "csr").T.tocsr()
        self._right = sparse.vstack([demeaned.columns, demeaned.overlap], "csr")

    def block(self, rows: Any, columns: slice) -> Array:
        parts = [rows[start : start + 128] for start in range(0, len(rows), 128)]
        block = np.empty((len(rows), len(range(self._left.shape[0])[columns])))

        def fill(position: int) -> None:
            product = self._left[np.asarray(parts[position])] @ self._right
            block[128 * position : 128 * (position + 1)] = product[:, columns].toarray()

        each(fill, range(len(parts)), "Counting shared rows")
        return block


def _require_gram(sizes: Codes) -> None:
    require_memory(
        5 * np.sum(sizes.astype(float) ** 2),
        f"Factoring {sizes.max():,} linked dummies beside the largest set, which is absorbed,",
        "Merge rare levels, drop a set of fixed effects or instruments",
    )


def _pivoted_cholesky(square: Array) -> tuple[Array, Codes]:
    """The factor of the columns with safe pivots, in its upper triangle, and which they are."""
    upper, pivots, rank, _ = lapack.dpstrf(square.T, tol=SAFE_PIVOT, overwrite_a=True)
    return upper[:rank, :rank], pivots[:rank] - 1


def _mirrored(upper: Array) -> Array:
    """The symmetric matrix with this upper triangle, in its place."""
    for start in range(0, len(upper), 256):
        band = slice(start, start + 256)
        upper[band, :start] = upper[:start, band].T
        upper[band, band] = np.triu(upper[band, band]) + np.triu(upper[band, band], 1).T
    return upper.T


class Block(NamedTuple):
    """Columns over the distinct rows, and the length below which each counts as rounding."""

    matrix: Matrix
    noise: Array

    def select(self, index: Codes) -> "Block":
        return Block(self.matrix[:, index], self.noise[index])


class _Fit(NamedTuple):
    """Columns fitted on one term of a span, whose `rows` are B."""

    rows: Matrix
    sums: Array  # B′ times the columns
    coefficients: Array  # on B


def require_dense(size: int, width: int) -> None:
    require_memory(
        2 * size * width + 4 * width * min(size, width),
        f"Orthogonalising {width:,} dense columns on {size:,} distinct rows",
        "Pass dummies as categories or as a sparse matrix, use fewer columns",
    )


def new_directions(span: Projection, blocks: list[Block], last: bool = False) -> Projection:
    """The projection on the blocks' residuals. `last` says that it will not be extended."""
    size = span.rows.size
    require_dense(size, sum(len(block.noise) for block in blocks))
    blocks = [block for block in blocks if len(block.noise)]
    if len(blocks) == 1:
        columns, noise = blocks[0]
    else:
        columns = np.hstack([np.empty((size, 0)), *(block.matrix for block in blocks)])
        noise = np.hstack([[], *(block.noise for block in blocks)])
    fits = _fits(span.matrix, columns)
    mixer = _whitener(columns, fits)
    narrow = span.rank <= 16 and not any(sparse.issparse(fit.rows) for fit in fits)
    faint = 0
    if mixer is None:
        residuals = _subtract(columns, fits, np.empty(columns.shape))
        basis, faint = _revealing_basis(span, residuals, noise, column_norms(columns))
    elif last and narrow and columns.size > limits.TOO_LARGE_TO_COPY:
        terms = _without_copy(columns, fits, mixer @ mixer.T)
        return Projection(span.rows, Factored(size, terms), len(noise), None)
    else:
        basis = _subtract(columns, fits, np.empty(columns.shape), mixer)
    factor = MatrixChain(basis)
    terms = [LowRank(factor, factor)] if factor.width else []
    projection = Projection(span.rows, Factored(size, terms), factor.width, None)
    projection.faint = faint
    return projection


def remove(span: Factored, columns: Array) -> None:
    """Replace the columns by their residuals."""
    _subtract(columns, _fits(span, columns), columns)


def _whitener(columns: Array, fits: list[_Fit]) -> Array | None:
    """T that makes the residuals orthonormal, if their Gram matrix is sure to lose nothing."""
    size, width = columns.shape
    if not 0 < width <= size:
        return None
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal()) + (gram.diagonal() == 0)
    for fit in fits:
        gram -= fit.sums.T @ fit.coefficients
    gram /= lengths * lengths[:, None]
    try:
        np.linalg.cholesky(gram - 1e-3 * np.eye(width))  # fails if an eigenvalue is below that
    except np.linalg.LinAlgError:
        return None
    return np.linalg.inv(np.linalg.cholesky(gram)).T / lengths[:, None]


def _revealing_basis(
    span: Projection, residuals: Array, noise: Array, lengths: Array
) -> tuple[Array, int]:
    """An orthonormal basis of the directions above the noise, and the number of faint ones."""
    remove(span.matrix, residuals)
    left = column_norms(residuals)
    alive = left > noise
    faint = int(np.sum(~alive & (left > MACHINE_ROUNDING * lengths)))
    if not alive.any():
        return residuals[:, :0], faint
    residuals = np.compress(alive, residuals, axis=1)
    residuals /= noise[alive]
    size, width = residuals.shape
    triangle: Any = residuals[:0]
    step = max(2048, 8 * width)
    for start in range(0, size, step):
        triangle = np.linalg.qr(np.vstack([triangle, residuals[start : start + step]]), "r")
    _, singular, directions = np.linalg.svd(triangle, full_matrices=False)
    keep = np.flatnonzero(singular > 1)[: size - span.rank]
    spans = np.linalg.norm(directions * lengths[alive] / noise[alive], axis=1)
    faint += int(np.sum((singular <= 1) & (singular > MACHINE_ROUNDING * spans)))
    basis = residuals @ (directions[keep].T / singular[keep])
    remove(span.matrix, basis)
    values, vectors = np.linalg.eigh(basis.T @ basis)
    return _subtract(basis, [], basis, vectors / np.sqrt(values)), faint


def _without_copy(Z: Array, fits: list[_Fit], G: Array) -> list[LowRank]:
    """(Z − BC) G (Z − BC)′ as Z G Z′ − Y B′ − B Y′, with the narrow Y = (Z − BC/2) G C′."""
    terms = [LowRank(MatrixChain(Z, G), MatrixChain(Z))]
    if fits:
        B = np.hstack([fit.rows for fit in fits])
        C = np.vstack([fit.coefficients for fit in fits])
        both = np.hstack([Z @ (G @ C.T) - B @ (C @ G @ C.T / 2), B])
        swap = np.kron([[0, 1], [1, 0]], np.eye(len(C)))
        terms.append(LowRank(MatrixChain(both, swap), MatrixChain(both), -1))
    return terms


def _fits(span: Factored, columns: Array) -> list[_Fit]:
    fits = []
    for left, right, _ in span.terms:
        sums = right.rows.T @ columns
        fits.append(_Fit(left.rows, sums, left.mix(right.finish(sums.T).T)))
    return fits


def _subtract(columns: Array, fits: list[_Fit], out: Array, mixer: Array | None = None) -> Array:
    """Write the residuals to `out`, times `mixer` if given, in blocks that need no further copy."""

    def write(part: slice) -> None:
        residuals = columns[part]
        for fit in fits:
            residuals = residuals - fit.rows[part] @ fit.coefficients
        out[part] = residuals if mixer is None else residuals @ mixer

    each(write, chunks(*columns.shape))
    return out


def project_on(
    rows: UniqueRows, blocks: list[Block], earlier: Projection | None = None
) -> Projection:
    """The projection on all the blocks' columns.

    `earlier`, the projection on the first few blocks, lends what it has factored.
    """
    span = Projection(rows, Factored(rows.size, []), 0, None)
    dense = [block for block in blocks if not sparse.issparse(block.matrix)]
    thin = [block for block in blocks if sparse.issparse(block.matrix)]
    if thin:
        matrix = sparse.hstack([block.matrix for block in thin], format="csr")
        block = Block(matrix, np.hstack([part.noise for part in thin]))
        span, unresolved = _sparse_span(rows, block, getattr(earlier, "first", None))
        require_dense(*unresolved.matrix.shape)
        dense.append(Block(unresolved.matrix.toarray(), unresolved.noise))
    return Combined(span, new_directions(span, dense))


def _sparse_span(
    rows: UniqueRows, block: Block, earlier: Projection | None
) -> tuple[Projection, Block]:
    """The projection on as many sparse columns as is safe, and the columns left over."""
    lengths = column_norms(block.matrix)
    used = np.flatnonzero(lengths)
    matrix = block.matrix[:, used]
    matrix.data = matrix.data / lengths[used][matrix.indices]
    block = Block(matrix, block.noise[used] / lengths[used])
    if len(used) == 0:
        return Projection(rows, Factored(rows.size, []), 0, None), block

    run = range(*_longest_disjoint_run(matrix))
    if not (isinstance(earlier, SparseSpan) and earlier.places[0] == run):
        earlier = None
    others = np.r_[0 : run.start, run.stop : len(used)]
    cells = MatrixChain(matrix[:, run.start : run.stop])
    terms = earlier.matrix.terms[:1] if earlier else [LowRank(cells, cells)]
    absorbed, columns = terms[0].left.rows, matrix[:, others]
    demeaned = Demeaned(absorbed, columns, absorbed.T.tocsr() @ columns)

    pending = np.flatnonzero(column_norms(demeaned.overlap) ** 2 <= 1 - SAFE_PIVOT)
    if rows.size * len(pending) <= limits.CHEAP_AS_DENSE:
        span = SparseSpan(rows, terms, demeaned.select(pending[:0]), np.eye(0), (run, pending[:0]))
    elif (
        earlier
        and not sparse.issparse(earlier.inverse)
        and len(earlier.inverse) > limits.WORTH_REUSING
    ):
        span, pending = extend(earlier, demeaned), pending[:0]
    else:
        chosen, inverse = invert_gram(demeaned)
        demeaned, pending = demeaned.select(chosen), pending[:0]
        terms.append(LowRank(demeaned.factor.then(inverse), demeaned.factor))
        span = SparseSpan(rows, terms, demeaned, inverse, (run, chosen))
    left_over = np.delete(others, np.r_[pending, span.places[1]])
    return span, block.select(np.r_[others[pending], _outside(span.matrix, block, left_over)])


def _outside(span: Factored, block: Block, candidates: Codes) -> Codes:
    """The candidates that are not in the span. One random combination clears a whole batch."""
    if len(candidates) == 0:
        return candidates
    matrix, noise = block.select(candidates)
    draws = probe_generator().uniform(1, 2, len(candidates))
    probe = matrix @ (draws / noise)[:, None]
    remove(span, probe)
    remove(span, probe)
    if np.linalg.norm(probe) < 1:
        return candidates[:0]
    if len(candidates) <= 64:
        return candidates
    return np.hstack([_outside(span, block, half) for half in np.array_split(candidates, 2)])


def _longest_disjoint_run(matrix: Matrix) -> tuple[int, int]:
    """The longest range of neighbouring columns no two of which share a row."""
    matrix.sort_indices()
    follows = np.ones(matrix.nnz + 1, dtype=bool)
    follows[matrix.indptr] = False
    position = np.flatnonzero(follows)
    earliest = np.zeros(matrix.shape[1], dtype=matrix.indices.dtype)
    np.maximum.at(earliest, matrix.indices[position], matrix.indices[position - 1] + 1)
    earliest = np.maximum.accumulate(earliest)
    last = int(np.argmax(np.arange(len(earliest)) - earliest))
    return int(earliest[last]), last + 1
