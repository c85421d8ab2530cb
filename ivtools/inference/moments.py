"""The quadratic forms behind every jackknife test, and their variances, for all β₀ at once.

The forms are Q_ab = a′Ab, for a matrix A that pairs only independent rows:

- published: A is P without its diagonal (Mikusheva and Sun);
- many controls: A = P − M_W diag(θ) M_W, which has a zero diagonal and AW = 0;
- clusters: A is P without its within-cluster blocks (Ligtenberg 2023).

Everything is kept for two columns of length one: u, the OLS residual, and x. With t the distance
of β₀ from OLS in `Regression.units`, the implied error is e = u − t·x, so that each form and each
variance of Lim, Wang and Zhang's appendix B is a polynomial in t.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np

from ivtools._types import Array
from ivtools.algebra.clusters import ClusterForms
from ivtools.algebra.cross_fit import cross_fit_sums, inverse_annihilator
from ivtools.algebra.kernel import Kernel, recentred
from ivtools.algebra.rows import indicator
from ivtools.errors import check_choice
from ivtools.regression import Regression

Variance = Literal["cross_fit", "standard"]


class NothingToCompare(ValueError):
    """The design leaves a jackknife no pair of rows, or of clusters."""


class Gamma(NamedTuple):
    """Covariances of (Q_ee, Q_xe, Q_xx), in Lim, Wang and Zhang's letters."""

    phi: float
    phi12: float
    phi13: float
    psi: float
    tau: float
    upsilon: float


def _in_t(tensor: Array, slots: str) -> Array:
    """The coefficients, in t, of a multilinear form with e or x in each slot."""
    return _expansion(slots) @ tensor.ravel()


@cache
def _expansion(slots: str) -> Array:
    size = 2 ** len(slots)
    coefficients = np.zeros((5, *[2] * len(slots), size))
    coefficients[0] = np.eye(size).reshape(coefficients.shape[1:])
    for slot in slots:
        u, x = coefficients[:, 0], coefficients[:, 1]
        coefficients = x if slot == "x" else np.concatenate([u[:1], u[1:] - x[:-1]])
    return coefficients


@dataclass(frozen=True)
class Variances:
    """One family of variance estimates. With σ_i(a, b) its proxy for Cov(a_i, b_i):"""

    name: str
    pairs: Array  # [a, b, c, d]: Σ_{i≠j} A_ij² σ_i(a, b) σ_j(c, d)
    crossed: Array  # the same, as it enters Ψ: it differs only for clusters
    linear: Array  # [a, b]: Σ_i (Ax)_i² σ_i(a, b)
    error: Array | None = None  # the error in pairs[a, b, c, d] is at most error[a, b]·error[c, d]

    @cached_property
    def polynomials(self) -> Array:
        """A row of coefficients for each entry of `Gamma`."""
        pairs, linear = self.pairs, (self.linear + self.linear.T) / 2
        return np.array([
            2 * _in_t(pairs, "eeee"),
            2 * _in_t(pairs, "exee"),
            2 * _in_t(pairs, "exex"),
            _in_t(linear, "ee") + _in_t(self.crossed, "exex"),
            _in_t(pairs, "xxex") + _in_t(linear, "ex"),
            2 * _in_t(pairs, "xxxx"),
        ])  # fmt: skip

    def at(self, t: float) -> Gamma:
        return Gamma(*(self.polynomials @ t ** np.arange(5)).tolist())

    def relative_error(self, t: float) -> float:
        """A bound on the relative error that the near-linear algorithm leaves in Φ."""
        if self.error is None:
            return 0.0
        weights = np.array([1, abs(t)])
        return float(2 * (weights @ self.error @ weights) ** 2 / abs(self.at(t).phi))


class Moments:
    """The forms, with their variances and the plainer ones that stand in where those fail."""

    def __init__(
        self, regression: Regression, forms: Array, *families: Callable[[], Variances]
    ) -> None:
        (self.centre,), (self.scale,) = regression.units
        self.polynomials = np.array([_in_t(forms, slots) for slots in ("ee", "xe", "xx")])
        self._pending, self._families = list(families[1:]), [families[0]()]
        self.variances = self._families[0]

    def to_t(self, beta0: float) -> float:
        return float((beta0 - self.centre) / self.scale)

    def to_beta(self, t: Array) -> Array:
        return self.centre + self.scale * t

    def forms(self, t: float) -> list[float]:
        """Q_ee, Q_xe and Q_xx."""
        return (self.polynomials @ t ** np.arange(5)).tolist()

    def families(self) -> Iterator[Variances]:
        """The chosen variances; then the standard ones; then those with Ψ a sum of squares."""
        yield from self._families
        while self._pending:
            self._families.append(self._pending.pop(0)())
            yield self._families[-1]
        last = self._families[-1]
        yield replace(last, name="sum-of-squares", crossed=0 * last.crossed)

    def positive(self, t: float, *needed: str) -> tuple[Gamma, Variances]:
        """The first family in which the named variances are positive at t."""
        for family in self.families():
            gamma = family.at(t)
            if all(getattr(gamma, name) > 0 for name in needed):
                return gamma, family
        raise ValueError(
            f"The jackknife variance is zero at beta0 = {self.to_beta(np.array(t)):g}: no two rows "
            "that the instruments link both have an error there."
        )


def jackknife_moments(
    regression: Regression, variance: Variance | None, many_controls: bool, exact: bool
) -> Moments:
    """The moments that the options and the model's clusters call for."""
    if variance is not None:
        check_choice("variance", variance, ("cross_fit", "standard"))
    clustered = regression.sample.cluster is not None
    if variance == "cross_fit" and (clustered or many_controls):
        reason = "clusters" if clustered else "many_controls=True"
        raise ValueError(f"There is no cross-fit variance with {reason}. Leave `variance` out.")
    if clustered:
        return regression.once("cluster moments", lambda: _clustered(regression))
    if many_controls:
        return regression.once("many-controls moments", lambda: _many_controls(regression))
    cross_fit = variance != "standard"
    key = ("moments", cross_fit, cross_fit and exact)
    return regression.once(key, lambda: _published(regression, cross_fit, exact))


def _standardised(regression: Regression, columns: Array) -> Array:
    """A linear function of [y, x], restated for [u, x]."""
    (centre,), (scale,) = regression.units
    length = np.linalg.norm(regression.partialled[:, 1])
    return columns @ np.array([[1 / scale, 0], [-centre / scale, 1]]) / length


def _products(first: Array, second: Array) -> Array:
    return np.einsum("ia,ib->iab", first, second).reshape(-1, 4)


def _check_linked(size_of_pairs: float, size_of_all: float, unit: str) -> None:
    if not size_of_pairs > 1e-10 * size_of_all:
        raise NothingToCompare(
            f"The instruments do not link any two {unit}, so a jackknife test has nothing to "
            "compare. Each instrument (each judge, say) must appear in several."
        )


def _from_proxies(name: str, A: Kernel, proxies: Array, first_stage: Array) -> Variances:
    """The variances from proxies for (uu, ux, xx)."""
    full = [0, 1, 1, 2]
    pairs = A.pair_sums(proxies)[np.ix_(full, full)].reshape(2, 2, 2, 2)
    return Variances(name, pairs, pairs, (first_stage**2 @ proxies)[full].reshape(2, 2))


def _published(regression: Regression, cross_fit: bool, exact: bool) -> Moments:
    P = regression.design.instruments
    _check_linked(P.rank - float(P.diagonal @ P.diagonal), P.rank, "rows")
    data = _standardised(regression, regression.partialled)
    projected = _standardised(regression, regression.projected)
    leave_out = projected - data * P.diagonal[:, None]
    first_stage = leave_out[:, 1].copy()

    def standard() -> Variances:
        return _from_proxies("standard", P, _products(data, data)[:, [0, 1, 3]], first_stage)

    def cross_fitted() -> Variances:
        proxies = _products(data, data - projected)
        sums, error = cross_fit_sums(P, proxies, exact)
        linear = (first_stage**2 * inverse_annihilator(P)) @ proxies
        pairs = sums.reshape(2, 2, 2, 2)
        return Variances("cross_fit", pairs, pairs, linear.reshape(2, 2), error.reshape(2, 2))

    families = (cross_fitted, standard) if cross_fit else (standard,)
    return Moments(regression, data.T @ leave_out, *families)


def _many_controls(regression: Regression) -> Moments:
    design = regression.design
    failure = ValueError("The many-controls equation did not converge: drop the rarest controls.")
    A = design.once("recentred on controls", lambda: recentred(design.instruments, design.controls))
    if A is None:
        raise failure
    data = _standardised(regression, regression.partialled)
    leave_out = A.off_diagonal(data)
    _check_linked(np.sum(leave_out**2), np.sum((design.instruments @ data) ** 2), "rows")
    products = _products(data, data)[:, [0, 1, 3]]

    def unbiased() -> Variances:
        proxies = design.controls.solve_squared(products)
        if proxies is None:
            raise failure
        return _from_proxies("many_controls", A, proxies, leave_out[:, 1])

    def standard() -> Variances:
        proxies = products * inverse_annihilator(design.controls)[:, None]
        return _from_proxies("standard", A, proxies, leave_out[:, 1])

    return Moments(regression, data.T @ leave_out, unbiased, standard)


def _clustered(regression: Regression) -> Moments:
    cluster = regression.sample.cluster
    assert cluster is not None
    data = _standardised(regression, regression.partialled)
    projected = _standardised(regression, regression.projected)
    forms = ClusterForms(regression.design.instruments, cluster, data)
    whole = (indicator(cluster).T @ _products(data, projected)).reshape(-1, 2, 2)
    between = whole - forms.within()  # [g, a, b]: a_g′(Ab)_g
    _check_linked(np.sum(between**2), np.sum(whole**2), "clusters")
    pairs, scores = forms.pair_sums(), between[:, :, 1]
    variances = Variances("cluster", pairs, pairs.transpose(0, 1, 3, 2), scores.T @ scores)
    return Moments(regression, between.sum(axis=0), lambda: variances)
