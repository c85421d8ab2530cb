"""The Anderson–Rubin test: exact, or robust to heteroskedasticity or to clusters."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import special
from scipy.linalg import lapack

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.blocks import chunks
from ivtools.algebra.factored import diagonal_gram
from ivtools.algebra.kernel import Projection
from ivtools.algebra.memory import require_memory
from ivtools.algebra.rows import indicator
from ivtools.inference.homoskedastic import from_t, null_vector, orthonormal
from ivtools.inference.procedure import Decision, Procedure, chi_squared, roots
from ivtools.regression import Regression

Basis = list[tuple[Matrix, Array]]  # the matrix Σ rows @ mixer, never multiplied out

CROWDED = 0.25  # instruments per row or cluster: here a robust 5% test has size near 1%


class AndersonRubin(Procedure):
    """F = (e′Pe/K)/(e′Me/m) against F(K, m), where e = y − xβ₀ and m = n − K − p.

    With `robust=True`, or in a model with clusters, it is g′(Σ g_c g_c′)⁻¹g against χ²(K). Here
    g_c sums z_i e_i over a row or cluster, with z and e net of the controls, and g = Σ g_c.
    """

    def __init__(self, regression: Regression, level: float, *, robust: bool | None = None) -> None:
        super().__init__(regression, level)
        clustered = regression.sample.cluster is not None
        if not isinstance(robust, bool | np.bool_ | None):
            raise ValueError(f"robust must be True or False; got {robust!r}.")
        if clustered and robust is not None and not robust:
            raise ValueError("The exact test (robust=False) cannot handle a model with clusters.")
        self.k, self.m = regression.design.instruments.rank, regression.design.residual_df
        self.scores = None
        if robust or clustered:
            self.scores = regression.once("ar scores", lambda: Scores(regression))
            self.details = {"variance": "cluster" if clustered else "robust", "df": self.scores.k}
            self._check_crowding(self.scores.k)
        else:
            self.explained, self.unexplained = regression.once("ar factors", self._factors)
            self.critical = special.fdtri(self.k, self.m, level)
            self.details = {"variance": "homoskedastic", "df": (self.k, self.m)}

    def _factors(self) -> list[Array]:
        change = orthonormal(self.regression)
        parts = self.regression.projected, self.regression.residuals
        return [np.linalg.qr(part, "r") @ change for part in parts]

    def _check_crowding(self, k: int) -> None:
        n_clusters = self.regression.sample.n_clusters
        count, unit = (n_clusters, "clusters") if n_clusters else (self.regression.n, "rows")
        hopeless = special.chdtri(k, 1 - self.level) >= count  # the statistic's upper limit
        if hopeless or k > CROWDED * count:
            self.cautions.add(
                f"With {k:,} instruments and {count:,} {unit}, the robust Anderson–Rubin test "
                f"{'can never reject' if hopeless else 'rejects too seldom'}. Consider "
                "'jackknife_ar' or 'jackknife_k'."
            )

    def decide(self, beta0: Array) -> Decision:
        b = null_vector(self.regression, beta0)
        if self.scores:
            return chi_squared(self.scores.statistic(b), self.scores.k, self.level, {})
        explained, unexplained = self.explained @ b, self.unexplained @ b
        with np.errstate(divide="ignore"):
            statistic = float(explained @ explained / (unexplained @ unexplained)) * self.m / self.k
        return Decision(statistic, self.critical, special.fdtrc(self.k, self.m, statistic), {})

    def landmarks(self) -> Array:
        if self.scores:
            t = self.scores.crossings(special.chdtri(self.scores.k, 1 - self.level))
        else:
            form = self.explained.T @ self.explained
            form -= self.critical * self.k / self.m * self.unexplained.T @ self.unexplained
            t = roots(np.array([form[0, 0], -2 * form[0, 1], form[1, 1]]))
        return from_t(self.regression, t)


class Scores:
    """g and Σ g_c g_c′ for e = Yb, as a linear and a quadratic form in b."""

    def __init__(self, regression: Regression) -> None:
        design, cluster = regression.design, regression.sample.cluster
        rows, k, n_clusters = design.rows, design.instruments.rank, regression.sample.n_clusters
        if n_clusters and k >= n_clusters:
            raise ValueError(
                f"The cluster-robust 'ar' needs fewer instruments than clusters; there are {k:,} "
                f"instruments and {n_clusters:,} clusters. Use 'jackknife_ar' or 'jackknife_k'."
            )
        data = regression.partialled @ orthonormal(regression)
        width = data.shape[1]
        require_memory(
            k
            * (12 * k + width**2 * k + 3 * design.controls.rank + (width + 1) * (n_clusters or 0)),
            f"The robust 'ar' with {k:,} instruments",
            "Use 'jackknife_ar'",
        )
        basis = design.once("instrument basis", lambda: _basis(design.instruments))
        self.totals = _combine(rows.down(data).T, basis)
        self.pairs = list(combinations_with_replacement(range(width), 2))
        if cluster is None:
            products = [_gram(basis, rows.means(data[:, a] * data[:, b])) for a, b in self.pairs]
        else:
            sums = [_combine(rows.down(indicator(cluster, each)).T, basis) for each in data.T]
            products = [sums[a].T @ sums[b] for a, b in self.pairs]
        self.products = [
            each if a == b else each + each.T
            for (a, b), each in zip(self.pairs, products, strict=True)
        ]
        self.k = k
        # A rank lost at an arbitrary b is lost at all: some instruments meet only zero residuals.
        _, keep = _cholesky(self.covariance(np.cos(np.arange(width))))
        if len(keep) < k and (n_clusters or not len(keep)):
            raise ValueError(
                f"The {k:,} instruments' scores have a covariance of rank {len(keep):,}: some "
                "instruments vary in too few clusters or rows. Use 'jackknife_ar'."
            )
        if len(keep) < k:
            self.k, self.totals = len(keep), self.totals[:, keep]
            self.products = [each[np.ix_(keep, keep)] for each in self.products]

    def covariance(self, b: Array) -> Array:
        total = np.zeros((self.k, self.k))
        for (first, second), product in zip(self.pairs, self.products, strict=True):
            total += b[first] * b[second] * product
        return total

    def statistic(self, b: Array) -> float:
        upper, keep = _cholesky(self.covariance(b))
        whitened = lapack.dtrtrs(upper, (b @ self.totals)[keep], trans=1)[0]
        return float(whitened @ whitened)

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


def _cholesky(covariance: Array) -> tuple[Array, Codes]:
    """The factor on a largest set of independent columns, and those columns."""
    upper, pivots, rank, _ = lapack.dpstrf(covariance, tol=1e-12 * covariance.diagonal().max())
    return upper[:rank, :rank], pivots[:rank] - 1


def _basis(projection: Projection) -> Basis:
    """An orthonormal basis of the projection's range, on the distinct rows.

    The projection of a few more random vectors than its rank spans that range, and keeps the
    sparse factors. The statistic is the same in every basis.
    """
    terms, size, k = projection.matrix.terms, projection.rows.size, projection.rank
    if len(terms) == 1 and terms[0].left is terms[0].right and not terms[0].left.mixers:
        return [(terms[0].left.rows, np.eye(k))]
    random, width = np.random.default_rng(0), k + 10 + k // 20
    sketches = [np.zeros((term.right.rows.shape[1], width)) for term in terms]
    for part in chunks(size, width // 8):
        vectors = random.random((len(range(size)[part]), width)) - 0.5
        for term, sketch in zip(terms, sketches, strict=True):
            sketch += term.right.rows[part].T @ vectors
    basis = []
    for (left, right, scale), sketch in zip(terms, sketches, strict=True):
        mixer = scale * right.finish(sketch.T).T
        for each in reversed(left.mixers):
            mixer = each @ mixer
        basis.append((left.rows, mixer))
    values, vectors = np.linalg.eigh(_gram(basis, np.ones(size)))
    return [(rows, mixer @ (vectors[:, -k:] / np.sqrt(values[-k:]))) for rows, mixer in basis]


def _combine(coefficients: Matrix, basis: Basis) -> Array:
    """coefficients @ basis."""
    return np.asarray(sum(coefficients @ rows @ mixer for rows, mixer in basis))


def _gram(basis: Basis, weights: Array) -> Array:
    """basis′ diag(weights) basis."""
    gram = diagonal_gram(weights)
    return np.asarray(
        sum(
            outer.T @ sum(gram(left, rows) @ mixer for rows, mixer in basis)
            for left, outer in basis
        )
    )
