"""The quadratic forms behind every jackknife test, and their variances, for all β₀ at once.

The forms are Q_ab = a′Ab, for a matrix A that pairs only independent rows.

Everything is kept for two columns of length one: u, the OLS residual, and x. With t the distance
of β₀ from OLS in `Regression.scaling`, the implied error is e = u − t·x, so that each form and each
variance of Lim, Wang and Zhang's appendix B is a polynomial in t.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ivtools._types import Array
from ivtools.algebra.jackknife import Sums


class Gamma(NamedTuple):
    """Covariances of (Q_ee, Q_xe, Q_xx), in Lim, Wang and Zhang's letters."""

    phi: float
    phi12: float
    phi13: float
    psi: float
    tau: float
    upsilon: float


def in_t(tensor: Array, slots: str) -> Array:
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
    linear: Array  # [a, b, c, d]: Σ_i (Aa)_i (Ab)_i σ_i(c, d)
    relative_error: Callable[[float], float]  # that approximations leave in Φ, at t

    @classmethod
    def of(cls, name: str, sums: Sums, linear: Array) -> "Variances":
        crossed, error = sums.values.transpose(0, 1, 3, 2), partial(_error_at, sums)
        return cls(name, sums.values, crossed, linear, error)

    @cached_property
    def polynomials(self) -> Array:
        """A row of coefficients for each entry of `Gamma`."""
        pairs, linear = self.pairs, (self.linear[1, 1] + self.linear[1, 1].T) / 2
        return np.array([
            2 * in_t(pairs, "eeee"),
            2 * in_t(pairs, "exee"),
            2 * in_t(pairs, "exex"),
            in_t(linear, "ee") + in_t(self.crossed, "exex"),
            in_t(pairs, "xxex") + in_t(linear, "ex"),
            2 * in_t(pairs, "xxxx"),
        ])  # fmt: skip

    def at(self, t: float) -> Gamma:
        return Gamma(*(self.polynomials @ t ** np.arange(5)).tolist())

    def score_variance(self, t: float, v: Array) -> float:
        """Ψ, with the combination v of u and x in the place of x."""
        e = np.array([1, -t])
        return float(self.linear @ e @ e @ v @ v + self.crossed @ v @ e @ v @ e)


def _error_at(sums: Sums, t: float) -> float:
    return sums.relative_error(np.array([1, -t]))


class Moments:
    """The forms, with their variances and the plainer ones that stand in where those fail."""

    def __init__(
        self,
        scaling: tuple[Array, Array],
        forms: Array,
        builders: Sequence[Callable[[], Variances]],
    ) -> None:
        (self.centre,), (self.scale,) = scaling
        self.polynomials = np.array([in_t(forms, slots) for slots in ("ee", "xe", "xx")])
        self.variances = builders[0]()
        self._builders, self._built = builders, [self.variances]

    def to_t(self, beta0: float) -> float:
        return float((beta0 - self.centre) / self.scale)

    def to_beta(self, t: Array) -> Array:
        return self.centre + self.scale * t

    def forms(self, t: float) -> list[float]:
        """Q_ee, Q_xe and Q_xx."""
        return (self.polynomials @ t ** np.arange(5)).tolist()

    def families(self) -> Iterator[Variances]:
        """The chosen variances; then the standard ones; then those with Ψ a sum of squares."""
        for position, build in enumerate(self._builders):
            if position == len(self._built):
                self._built.append(build())
            yield self._built[position]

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

    def f_tilde(self) -> float:
        """Q_xx/√Υ, Mikusheva and Sun's (2022) measure of strength (their equation 5)."""
        return self.forms(0.0)[2] / self.positive(0.0, "upsilon")[0].upsilon ** 0.5
