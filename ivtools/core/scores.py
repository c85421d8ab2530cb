"""The instruments' scores Z′e and their covariance, under the model's dependence, for every β₀."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.factored import Gram, diagonal_gram
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import Projection
from ivtools.algebra.progress import chunks
from ivtools.algebra.rows import probe_generator
from ivtools.core.dependence import Dependence
from ivtools.core.regression import Projections, Regression, shared

INVOLVED = 1e-4  # a column's least weight in a collinear relation: above single-precision rounding


class OrthonormalBasis:
    """The n × k matrix Q with QQ′ = `projection`, as a sum of products never multiplied out.

    The projection of a few more random vectors than its rank spans its range, and keeps the
    sparse factors. No statistic depends on which basis is found.
    """

    def __init__(self, projection: Projection) -> None:
        self.rows, self.k = projection.rows, projection.rank
        terms, size, k = projection.matrix.terms, self.rows.size, self.k
        require_memory(
            k * (12 * k + sum(2 * term.right.rows.shape[1] for term in terms)),
            f"The covariance matrix of {k:,} columns",
            "Use fewer",
        )
        if len(terms) == 1 and terms[0].left is terms[0].right and not terms[0].left.mixers:
            self._parts = [(terms[0].left.rows, np.eye(k))]
            return
        random, width = probe_generator(), k + 10 + k // 20
        sketches = [np.zeros((term.right.rows.shape[1], width)) for term in terms]
        for part in chunks(size, width // 8):
            vectors = random.random((len(range(size)[part]), width)) - 0.5
            for term, sketch in zip(terms, sketches, strict=True):
                sketch += term.right.rows[part].T @ vectors
        self._parts = [
            (left.rows, left.mix(scale * right.finish(sketch.T).T))
            for (left, right, scale), sketch in zip(terms, sketches, strict=True)
        ]
        values, vectors = np.linalg.eigh(self._between(diagonal_gram(np.ones(size))))
        whitener = vectors[:, -k:] / np.sqrt(values[-k:])
        self._parts = [(rows, mixer @ whitener) for rows, mixer in self._parts]

    def coordinates(self, columns: Array) -> Array:
        """Q′ times the columns."""
        return self._of_distinct(self.rows.compress(columns))

    def covariance(self, dependence: Dependence, first: Array, second: Array) -> Array:
        """The estimated covariance of the scores Q′`first` with the scores Q′`second`."""
        return self._between(dependence.gram(self.rows, first, second))

    def in_columns(self, columns: Matrix, preference: Codes) -> tuple[Codes, Array]:
        """k independent columns, and the matrix that takes coordinates to their coefficients.

        `columns` are on the distinct rows, and span the range. Of collinear ones, those that come
        last in `preference` are left out.
        """
        lengths = np.sqrt((columns * columns).sum(axis=0))
        lengths[lengths == 0] = 1
        scaled = self._of_distinct(columns) / lengths
        relations = linalg.qr(scaled.T)[0][:, self.k :]
        dropped: list[int] = []
        for column in preference[::-1]:
            weights = relations[column]
            if (square := weights @ weights) > INVOLVED**2:
                dropped.append(column)
                relations = relations - np.outer(relations @ weights, weights / square)
        kept = np.delete(np.arange(len(lengths)), dropped)
        return kept, np.linalg.inv(scaled[:, kept]) / lengths[kept, None]

    def _of_distinct(self, columns: Matrix) -> Array:
        return np.asarray(sum(columns.T @ rows @ mixer for rows, mixer in self._parts)).T

    def _between(self, gram: Gram) -> Array:
        """Q′BQ, for the matrix B of `gram`."""
        return np.asarray(
            sum(
                outer.T @ sum(gram(left, rows) @ mixer for rows, mixer in self._parts)
                for left, outer in self._parts
            )
        )


@shared
def instrument_basis(design: Projections) -> OrthonormalBasis:
    return OrthonormalBasis(design.instruments)


class InstrumentScores:
    """g and its variance Σ for e = Yb, as a linear and a quadratic form in b."""

    def __init__(self, regression: Regression, residuals: Array, joint: bool = False) -> None:
        """Y is `Regression.standardised`, and `residuals` stand for it in the covariance.

        `joint` asks that the scores of all Y's columns together have a positive variance.
        """
        design, dependence = regression.design, regression.dependence
        k, width = design.instruments.rank, residuals.shape[1]
        count, unit = dependence.count if dependence.correlated else 0, dependence.unit
        jackknife = dependence.se in ("robust", "cluster")
        remedy = "Use 'jackknife_ar'" if jackknife else "Use fewer instruments"
        if count and k >= count:
            raise ValueError(
                f"This robust test needs fewer instruments than {unit}s; there are {k:,} "
                f"instruments and {count:,} {unit}s. {remedy}."
            )
        require_memory(
            k * (12 * k + width**2 * k + 3 * design.controls.rank + (width + 1) * count),
            f"This robust test with {k:,} instruments",
            remedy,
        )
        basis = instrument_basis(design)
        self.k, self.totals = k, basis.coordinates(regression.standardised).T
        self.blocks = np.empty((width, width, k, k))  # the covariances of the columns' scores

        def fill(dependence: Dependence) -> None:
            for a, b in combinations_with_replacement(range(width), 2):
                block = basis.covariance(dependence, residuals[:, a], residuals[:, b])
                self.blocks[a, b], self.blocks[b, a] = block, block.T

        fill(dependence)
        if dependence.bounding is not dependence and not self._is_positive(joint):
            fill(dependence.fall_back())
        # A rank lost at an arbitrary b is lost at all: some instruments meet only zero residuals.
        _, keep = _cholesky(self.covariance(np.cos(np.arange(width))))
        if len(keep) < k and (count or not len(keep)):
            raise ValueError(
                f"The {k:,} instruments' scores have a covariance of rank {len(keep):,}: some "
                f"instruments vary in too few {unit}s. {remedy}."
            )
        if len(keep) < k:
            self.k, self.totals = len(keep), self.totals[:, keep]
            self.blocks = np.ascontiguousarray(self.blocks[:, :, keep[:, None], keep])

    def covariance(self, b: Array) -> Array:
        return np.tensordot(np.outer(b, b), self.blocks)

    def with_slopes(self, b: Array, others: Array) -> tuple[Array, Array]:
        """Whitened g(b), and the scores at each row of `others` less their regression on it."""
        upper, keep = _cholesky(self.covariance(b))
        score = lapack.dtrtrs(upper, (b @ self.totals)[keep], trans=1)[0]
        solved = np.zeros(self.k)
        solved[keep] = lapack.dtrtrs(upper, score)[0]
        slopes = others @ (self.totals - b @ (self.blocks @ solved))
        return score, lapack.dtrtrs(upper, slopes.T[keep], trans=1)[0]

    @cached_property
    def joint_statistic(self) -> float:
        """The χ² statistic of the scores of all Y's columns together."""
        return _chi_squared(self._joint_covariance(), self.totals.ravel())

    def _joint_covariance(self) -> Array:
        return np.block([list(row) for row in self.blocks])

    def statistic(self, b: Array) -> float:
        return _chi_squared(self.covariance(b), b @ self.totals)

    def _is_positive(self, joint: bool) -> bool:
        """Whether Σ(b) is positive definite at every b: one rule for all keeps the sets whole.

        The least of u′Σ(b)u is sought from several starts, in u and b by turns.
        """
        if np.linalg.eigvalsh(self._joint_covariance())[0] > 0:
            return True
        if joint:
            return False
        for b in probe_generator().standard_normal((12, len(self.blocks))):
            for _ in range(10):
                u = np.linalg.eigh(self.covariance(b))[1][:, 0]
                values, vectors = np.linalg.eigh(self.blocks @ u @ u)
                if values[0] <= 0:
                    return False
                b = vectors[:, 0]
        return True

    def crossings(self, critical: float) -> Array:
        """The t where the statistic at (1, −t) equals c: there Q = cΣ − gg′ is singular.

        Q is quadratic in b, so they are among the real eigenvalues of a companion matrix.
        """

        def pencil(b: Array) -> Array:
            return critical * self.covariance(b) - np.outer(b @ self.totals, b @ self.totals)

        # Write b = u + s·v, with a v at which Q is far from singular.
        candidates = [np.array([np.cos(angle), np.sin(angle)]) for angle in (0.5, 1.5, 2.5)]
        v = max(candidates, key=lambda b: np.linalg.slogdet(pencil(b))[1])
        u = np.array([-v[1], v[0]])
        constant, leading = pencil(u), pencil(v)
        linear = pencil(u + v) - constant - leading
        companion = np.eye(2 * self.k, k=self.k)
        companion[self.k :] = -np.linalg.solve(leading, np.hstack([constant, linear]))
        s = np.linalg.eigvals(companion)
        s = s.real[np.abs(s.imag) <= 1e-4 * (1 + np.abs(s) ** 2)]
        with np.errstate(divide="ignore"):
            return -(u[1] + s * v[1]) / (u[0] + s * v[0])


def _chi_squared(covariance: Array, totals: Array) -> float:
    upper, keep = _cholesky(covariance)
    return float(np.sum(lapack.dtrtrs(upper, totals[keep], trans=1)[0] ** 2))


def _cholesky(covariance: Array) -> tuple[Array, Codes]:
    """The factor on a largest set of independent columns, and those columns."""
    upper, pivots, rank, _ = lapack.dpstrf(covariance, tol=1e-12 * covariance.diagonal().max())
    return upper[:rank, :rank], pivots[:rank] - 1
