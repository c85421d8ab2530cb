"""P − M Θ M, made zero on the links of one or two groupings by the choice of Θ.

Θ is zero off the links, and on them M Θ M equals P (see `LinkedSystem`).
"""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import traces
from ivtools.algebra.factored import Factored, LowRank, MatrixChain
from ivtools.algebra.linked_system import LinkedSystem
from ivtools.algebra.links import FEW, Links, count_links, rotation
from ivtools.algebra.operators import Projection
from ivtools.algebra.recentred import expanded
from ivtools.algebra.rows import UniqueRows, combine_codes
from ivtools.algebra.sketch import SLIGHT, between_blocks, exact_traces
from ivtools.algebra.unlinked import Recentred, Sums, with_errors

MANY_LINKS = 5e6  # beyond this, and beyond 20 to a row, large cells are rotated to fewer rows
WORTH_PROBING = 500  # the rank of P: the smaller it is, the more probes of A a trace needs


class RecentredLinks(Recentred):
    """Rows with all the same links may be rotated among themselves, which changes no sum.

    `links` are those of the groupings, if they are at hand.
    """

    def __init__(
        self,
        kernel: Projection,
        controls: Projection,
        groupings: tuple[Codes, ...],
        links: Links | None,
        exact: bool,
    ) -> None:
        super().__init__(kernel)
        rows, self._P = kernel.rows, kernel
        self._up = sparse.eye_array(rows.n, format="csr")
        if count_links(*groupings) > max(MANY_LINKS, 20 * rows.n):
            self._up, examples = rotation([kernel, controls], reduce(combine_codes, groupings))
            links = Links(*(codes[examples] for codes in groupings))
            self._P, controls = _rotated(kernel, self._up), _rotated(controls, self._up)
        elif rows.inverse is not None:
            whole, controls = controls, _rotated(controls, self._up)
            controls.diagonal = whole.diagonal
        self._links = links = links or Links(*groupings)
        self._system, linked = LinkedSystem(links, controls), links.of(self._P)
        theta, self._error = self.solved(self._system.solve(linked, exact))
        self._theta = links.matrix(theta)
        # Σ A_ij², over the same for P with plain zeros on the links.
        plain = max(kernel.rank - float(linked @ linked), 1e-12)
        self._ratio = (kernel.rank - float(theta @ linked)) / plain

    def _times(self, rotated: Array) -> Array:
        M = self._system.annihilate
        return self._P @ rotated - M(self._theta @ M(rotated))

    def __matmul__(self, columns: Array) -> Array:
        return self._up @ self._times(self._up.T @ columns)

    @cached_property
    def _matrix(self) -> Factored:
        whole = expanded(self._P.on_all_rows, self._system.H.matrix, self._theta)
        identity = MatrixChain(sparse.eye_array(whole.size, format="csr"))
        return whole + Factored(whole.size, [LowRank(MatrixChain(self._theta), identity, -1.0)])

    @cached_property
    def _traces(self) -> traces.Traces:
        return traces.Traces(self._times, self._P.rows.n)

    def pair_sums(self, columns: Array, exact: bool = False) -> Sums:
        return self._sums(self._links.outer(self._up.T @ columns), 0.0, exact)

    def unbiased_sums(self, columns: Array, image: Array, exact: bool) -> tuple[Array, ...]:
        links, width, errors = self._links, columns.shape[1], []
        S = links.outer(self._up.T @ columns)
        for a, b in zip(*np.triu_indices(width), strict=True):
            values, error = self.solved(self._system.solve(S[a * width + b], exact))
            S[a * width + b], S[b * width + a] = values, values[links.mirror]
            errors.append(error)
        pairs, their_errors = self._sums(S, max(errors), exact)
        linear = [[left @ each for each in S] for left in links.outer(self._up.T @ image)]
        return pairs, their_errors, np.reshape(linear, pairs.shape)

    def _sums(self, S: list[Array], error: float, exact: bool) -> Sums:
        """tr(A S_ab′ A S_cd), where the S have this relative error.

        Where A is close to P with plain zeros, the sums of that are scaled by the ratio of their
        Σ A_ij², and the whole change counts as error.
        """
        links, change, error = self._links, abs(1 - self._ratio), error + self._error
        if links.in_blocks and self._P.rows.n > traces.DENSE:
            if change <= SLIGHT and not exact:
                sums, probed = between_blocks(self._P, links, S)
                return with_errors(self._ratio * sums, error + probed + change)
            if exact or (self._P.rank < WORTH_PROBING and len(links) <= FEW * self._P.rows.n):
                return with_errors(exact_traces(self._matrix, [*map(links.matrix, S)]), error)
        width = round(len(S) ** 0.5)
        family = {divmod(k, width): links.matrix(each).__matmul__ for k, each in enumerate(S)}
        sums, errors = self._traces.pair_sums(family, exact)
        return sums, errors + with_errors(sums.reshape(len(S), -1), error)[1]


def _rotated(projection: Projection, up: Matrix) -> Projection:
    """The projection in the coordinates of the orthonormal columns `up`, which span it."""
    down, size = projection.rows.compress(up).T.tocsr().__matmul__, up.shape[1]
    return Projection(
        UniqueRows(size), projection.matrix.mapped(size, down, down), projection.rank, None
    )
