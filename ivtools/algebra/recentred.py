"""P with a zero diagonal, made in a way that still annihilates a span."""

from functools import cached_property, partial

from scipy import sparse

from ivtools._types import Array, Matrix
from ivtools.algebra.factored import Factored, scale_rows
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.sketch import recentred_pair_sums
from ivtools.algebra.squares import Estimated


class RecentredKernel(SymmetricOperator):
    """A kernel whose off-diagonal part is A = P − M diag(θ) M, where A has a zero diagonal.

    Use it through `off_diagonal` and the pair sums. `error` is that of θ.
    """

    def __init__(self, P: Projection, H: Projection, theta: Estimated, exact: bool) -> None:
        self.rows, self._P, self._H, (self.theta, self.error) = P.rows, P, H, theta
        self._exact = exact or not H.is_large

    @cached_property
    def matrix(self) -> Factored:  # type: ignore[override]
        return expanded(self._P.matrix, self._H.matrix, self.rows.means(self.theta))

    def _diagonal(self) -> Array:
        return self.rows.means(self.theta) * self.rows.counts

    def off_diagonal(self, vectors: Array) -> Array:
        scaled = ((vectors - self._H @ vectors).T * self.theta).T
        return self._P @ vectors - scaled + self._H @ scaled

    def pair_sums(self, columns: Array) -> Array:
        return self.estimate_pair_sums(columns).value

    def estimate_pair_sums(self, columns: Array) -> Estimated:
        probed = None if self._exact else recentred_pair_sums(self, self._P, self.theta, columns)
        sums, error = probed or Estimated(super().pair_sums(columns))
        return Estimated(sums, error + self.error)


def expanded(P: Factored, H: Factored, theta: Matrix) -> Factored:
    """P + ΘH + HΘ − HΘH, which is P − MΘM + Θ, for a symmetric sparse Θ or a diagonal."""
    times = theta.__matmul__ if sparse.issparse(theta) else partial(scale_rows, weights=theta)
    scaled = H.mapped(H.size, times, lambda matrix: matrix)
    mirrored = Factored(H.size, [t._replace(left=t.right, right=t.left) for t in scaled.terms])
    return (P + scaled + mirrored - H.around(theta)).gathered()


def recentred(P: Projection, annihilated: Projection, exact: bool = True) -> RecentredKernel | None:
    """A = P − M diag(θ) M, where M annihilates `annihilated` and (M ∘ M) θ = diag(P).

    None if there is no such θ. Unless `exact`, a large design gets seeded approximations.
    """
    theta = annihilated.estimate_squared(P.diagonal, exact)
    return None if theta is None else RecentredKernel(P, annihilated, theta, exact)
