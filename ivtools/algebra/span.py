"""The projection on the span of sparse and dense columns, with a numerical rank.

Three stages each add an orthogonal part. The longest run of columns that share no row (the
largest set of dummies) is absorbed as it is. The other sparse columns go through their Gram
matrix, block by independent block. Dense columns, and sparse ones too close to collinear for a
Gram matrix, are orthogonalised explicitly.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.absorbed import SAFE_PIVOT, Demeaned, SparseSpan, extend, invert_gram
from ivtools.algebra.factored import Factored, LowRank, MatrixChain
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import Combined, Projection
from ivtools.algebra.progress import chunks, each
from ivtools.algebra.rows import UniqueRows, column_norms, probe_generator

MACHINE_ROUNDING = 3e-14  # of a column's length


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
