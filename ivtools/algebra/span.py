"""The projection on the span of sparse and dense columns, with a numerical rank.

Three stages each add an orthogonal part. The longest run of columns that share no row (the
largest set of dummies) is absorbed as it is. The other sparse columns go through their Gram
matrix, block by independent block. Dense columns, and sparse ones too close to collinear for a
Gram matrix, are orthogonalised explicitly.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack

from ivtools._types import Codes, Matrix
from ivtools.algebra.dense_span import Block, new_directions, remove, require_dense
from ivtools.algebra.factored import Factor, Factored, Term
from ivtools.algebra.kernel import Projection
from ivtools.algebra.memory import require_memory
from ivtools.algebra.rows import Rows, column_norms

SAFE_PIVOT = 1e-6  # the share of a column's sum of squares that a Gram matrix still resolves
CHEAP_AS_DENSE = 5_000_000  # numbers


def project_on(rows: Rows, blocks: list[Block]) -> Projection:
    """The projection on all the blocks' columns."""
    span = Projection(rows, Factored(rows.size, []), 0, None)
    dense = [block for block in blocks if not sparse.issparse(block.matrix)]
    thin = [block for block in blocks if sparse.issparse(block.matrix)]
    if thin:
        matrix = sparse.hstack([block.matrix for block in thin], format="csr")
        span, unresolved = _sparse_span(rows, Block(matrix, np.hstack([b.noise for b in thin])))
        require_dense(*unresolved.matrix.shape)
        dense.append(Block(unresolved.matrix.toarray(), unresolved.noise))
    basis = new_directions(span, dense)
    return extended(span, basis)


def extended(span: Projection, orthogonal: Projection) -> Projection:
    matrix = span.matrix + orthogonal.matrix
    both = Projection(span.rows, matrix, span.rank + orthogonal.rank, span.cells)
    both.faint = span.faint + orthogonal.faint
    return both


def _sparse_span(rows: Rows, block: Block) -> tuple[Projection, Block]:
    """The projection on as many sparse columns as is safe, and the columns left over."""
    lengths = column_norms(block.matrix)
    used = np.flatnonzero(lengths)
    matrix = block.matrix[:, used]
    matrix.data = matrix.data / lengths[used][matrix.indices]
    block = Block(matrix, block.noise[used] / lengths[used])
    if len(used) == 0:
        return Projection(rows, Factored(rows.size, []), 0, None), block

    start, stop = _longest_disjoint_run(matrix)
    absorbed = Factor(matrix[:, start:stop])
    cells = np.arange(rows.size) + absorbed.width
    cells[np.diff(absorbed.rows.indptr) > 0] = absorbed.rows.indices
    terms, rank = [Term(absorbed, absorbed)], absorbed.width

    others = np.r_[0:start, stop : len(used)]
    overlap = (absorbed.rows.T @ matrix[:, others]).tocsr()
    left_over = others[column_norms(overlap) ** 2 > 1 - SAFE_PIVOT]
    if rows.size * (len(others) - len(left_over)) <= CHEAP_AS_DENSE:
        pending = np.setdiff1d(others, left_over, assume_unique=True)
    else:
        chosen, inverse = _invert_gram(matrix, others, overlap)
        # Column k of the factor is chosen column k less its fit on the absorbed ones.
        factor = Factor(
            sparse.hstack([matrix[:, others[chosen]], absorbed.rows], format="csr"),
            sparse.vstack([sparse.eye_array(len(chosen)), -overlap[:, chosen]], format="csr"),
        )
        terms.append(Term(factor.then(inverse), factor))
        rank += len(chosen)
        left_over, pending = np.delete(others, chosen), others[:0]
    span = Factored(rows.size, terms)
    pending = np.r_[pending, _outside(span, block, left_over)]
    return Projection(rows, span, rank, cells), block.select(pending)


def _outside(span: Factored, block: Block, candidates: Codes) -> Codes:
    """The candidates that are not in the span. One random combination clears a whole batch."""
    if len(candidates) == 0:
        return candidates
    matrix, noise = block.select(candidates)
    draws = np.random.default_rng(0).uniform(1, 2, len(candidates))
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


def _invert_gram(matrix: Matrix, others: Codes, overlap: Matrix) -> tuple[Codes, Matrix]:
    """A well-conditioned subset of the demeaned columns, and the inverse of its Gram matrix."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    component = connected_components(graph, directed=False)[1][matrix.shape[0] :][others]
    sizes = np.bincount(component).astype(float)
    require_memory(
        5 * np.sum(sizes**2),
        f"Factoring {int(sizes.max()):,} linked dummies beside the largest set, which is absorbed,",
        "Merge rare levels, drop a set of fixed effects or instruments",
    )
    order = np.argsort(component, kind="stable")
    columns, overlap = matrix[:, others[order]], overlap[:, order]
    gram = (columns.T @ columns - overlap.T @ overlap).tocsr()
    chosen, inverses = [order[:0]], []
    edges = np.unique(np.r_[0, np.cumsum(sizes)]).astype(int)
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        square = gram[start:stop, start:stop].toarray(order="F")
        if square.diagonal().max() > SAFE_PIVOT:
            upper, pivots, rank, _ = lapack.dpstrf(square, tol=SAFE_PIVOT, overwrite_a=True)
            inverse = np.triu(lapack.dpotri(upper[:rank, :rank])[0])
            inverses.append(inverse + np.triu(inverse, 1).T)
            chosen.append(order[start + pivots[:rank] - 1])
    rank = sum(map(len, inverses))
    if sum(each.size for each in inverses) < 0.05 * rank**2:
        return np.hstack(chosen), sparse.csr_array(sparse.block_diag(inverses))
    return np.hstack(chosen), block_diag(*inverses) if inverses else np.empty((0, 0))
