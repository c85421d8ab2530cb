"""Lim, Wang and Zhang's orthogonalised LM test, and their conditional linear combination test."""

from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from ivtools._types import Array, Bounds
from ivtools.core.jackknife import Gamma, Variance, Variances
from ivtools.core.method import ManyControls
from ivtools.core.regression import Regression
from ivtools.errors import check_choice
from ivtools.inference import ellipse
from ivtools.inference.jackknife import JackknifeTest, SignDraws, against_draws, critical_value
from ivtools.inference.jackknife_lm import lm_boundary
from ivtools.inference.procedure import Decision, chi_squared, roots

Strength = Literal["krs", "pp"]

P1, P2 = 0.01, 1.1  # the paper's tuning of the least weight on AR, (3.5)
HALF_WIDTH = 3.0  # of the default bounds, in `Regression.scaling`: |corr(x, error)| up to 0.95
_FIRST, _SECOND = (
    grid.ravel() for grid in np.meshgrid(np.linspace(0, 1, 12), np.linspace(0, np.pi / 2, 8))
)
_LOCAL = np.array([-4, -3, -2.2, -1.4, 1.4, 2.2, 3, 4])  # alternatives, in standard errors


class Scores(NamedTuple):
    """Numbers, or arrays of draws."""

    ar: Any
    lm: Any
    orthogonal_lm: Any
    rho: float


def scores(q_ee: float, q_xe: float, gamma: Gamma) -> Scores:
    """AR, LM and LM* = (LM − ρ·AR)/√(1 − ρ²).

    An estimate with |ρ| ≥ 1 leaves nothing to orthogonalise. LM, which needs no ρ, stands in.
    """
    ar, lm = q_ee / gamma.phi**0.5, q_xe / gamma.psi**0.5
    rho = gamma.phi12 / (gamma.phi * gamma.psi) ** 0.5
    return Scores(ar, lm, (lm - rho * ar) / (1 - rho**2) ** 0.5 if abs(rho) < 1 else lm, rho)


class OrthogonalLM(JackknifeTest):
    """The jackknife LM test less its part in AR: powerful near the truth, blind at distant values.

    It compares LM*² = (LM − ρ·AR)²/(1 − ρ²) with χ²(1), where AR and LM are the jackknife
    statistics and ρ is their correlation. Where the estimate of ρ is not within (−1, 1), LM stands
    in.

    Parameters
    ----------
    variance : {"cross_fit", "standard"}
        By default "cross_fit", except with clusters or `many_controls`.

    Returns
    -------
    TestResult or ConfidenceSet
        The test has "ar", "lm" and "rho" in `details`. The set holds distant rays even with strong
        instruments.

    References
    ----------
    Lim, Wang and Zhang (2024), section 2.

    Examples
    --------
    >>> model.test("orthogonal_lm", 0.2).reject
    False
    """

    needs: tuple[str, ...] = ("phi", "psi")

    def decide(self, beta0: Array) -> Decision:
        t = self.moments.to_t(beta0[0])
        gamma, details = self.gamma(t)
        q_ee, q_xe, _ = self.moments.forms(t)
        each = scores(q_ee, q_xe, gamma)
        return chi_squared(each.orthogonal_lm**2, 1, self.level, details | each._asdict())

    def boundaries(self, family: Variances) -> list[Array]:
        q_ee, q_xe, _ = map(Polynomial, self.moments.polynomials)
        phi, phi12, _, psi, *_ = map(Polynomial, family.polynomials)
        numerator, determinant = q_xe * phi - phi12 * q_ee, phi * psi - phi12**2
        boundary = numerator**2 - special.chdtri(1, 1 - self.level) * phi * determinant
        own = [each.coef.astype(float) for each in (boundary, determinant)]
        return [*own, lm_boundary(self.moments, family.polynomials[3], self.level)]


def clc_decision(
    forms: list[float],
    gamma: Gamma,
    deltas: Bounds,
    level: float = 0.95,
    strength: Strength = "krs",
    tuning: tuple[float, float] = (P1, P2),
) -> Decision:
    """The test from (Q_ee, Q_xe, Q_xx), their covariances, and the range of β − β₀ (3.9)."""
    each = scores(forms[0], forms[1], gamma)
    a1, a2, mu = 0.0, 1.0, None  # with |ρ| ≥ 1 every combination is LM²
    if abs(each.rho) < 1:
        determinant = gamma.phi * gamma.psi * (1 - each.rho**2)
        slopes = (
            (gamma.psi * gamma.phi13 - gamma.phi12 * gamma.tau) / determinant,
            (gamma.phi * gamma.tau - gamma.phi12 * gamma.phi13) / determinant,
        )
        D = forms[2] - slopes[0] * forms[0] - slopes[1] * forms[1]
        variance = gamma.upsilon - slopes[0] * gamma.phi13 - slopes[1] * gamma.tau
        mu = _mean_of(D, variance, strength)
        a1, a2 = _minimax_weights(gamma, each.rho, slopes, mu, deltas, level, *tuning)
    statistic, smaller = _combine(each, a1, a2), float(_rotate(a1, a2, min(abs(each.rho), 1))[0])
    critical = float(ellipse.quantile(np.array(smaller), level))
    scaled_mean = mu / abs(gamma.upsilon) ** 0.5 if mu else mu
    details = each._asdict() | {"a1": a1, "a2": a2, "mu_d": scaled_mean}
    details["weights"] = {"ar": a1, "lm": a2, "orthogonal_lm": 1 - a1 - a2}
    return Decision(statistic, critical, ellipse.survival(statistic, smaller), details)


def checked_tuning(p1: float, p2: float) -> tuple[float, float]:
    """The constants of (3.5), within the ranges that the paper's theory needs."""
    if not (isinstance(p1, Real) and 0 < p1 < 1):
        raise ValueError(f"p1 is a weight strictly between 0 and 1, such as {P1}; got {p1!r}.")
    if not (isinstance(p2, Real) and 1 < p2 < np.inf):
        raise ValueError(f"p2 is a finite number above 1, such as {P2}; got {p2!r}.")
    return p1, p2


def _purged(t: float, gamma: Gamma) -> Array:
    """x less the multiple of e that makes its score uncorrelated with Q_ee."""
    return np.array([0, 1]) - gamma.phi12 / gamma.phi * np.array([1, -t])


def _combine(each: Scores, a1: Any, a2: Any) -> Any:
    return a1 * each.ar**2 + a2 * each.lm**2 + (1 - a1 - a2) * each.orthogonal_lm**2


def _mean_of(D: float, variance: float, strength: Strength) -> float:
    """f_pp or f_krs. A variance that is not positive counts as zero, which gives |D|."""
    if variance <= 0:
        return abs(D)
    r = D**2 / variance
    if strength == "pp" or r == 0:
        return (variance * max(r - 1, 0)) ** 0.5
    series = np.sqrt(np.pi / (2 * r)) * special.erf(np.sqrt(r / 2))
    return float(variance * max(r - 1 + np.exp(-r / 2) / series, 0)) ** 0.5


def _rotate(a1: Any, a2: Any, rho: float) -> tuple[Array, Array]:
    """The smaller eigenvalue of the matrix (2.10), and the angle of the other's eigenvector."""
    half_gap, corner = a1 + a2 * rho**2 - 0.5, a2 * rho * (1 - rho**2) ** 0.5
    return np.maximum(0.5 - np.hypot(half_gap, corner), 0), np.arctan2(corner, half_gap) / 2


def _minimax_weights(
    gamma: Gamma,
    rho: float,
    slopes: tuple[float, float],
    mu: float,
    deltas: Bounds,
    level: float,
    p1: float,
    p2: float,
) -> tuple[float, float]:
    """The weights (3.8) with the least worst-case loss of power.

    Like the paper's appendix C, this takes the middle of the weights within a slack of the best.
    Here the middle is an average, so that it moves smoothly with β₀.
    """
    root = (1 - rho**2) ** 0.5
    local = _LOCAL * gamma.psi**0.5 * root / max(mu, 1e-100)
    delta = np.unique(np.r_[np.linspace(*deltas, 31), local.clip(*deltas)])
    divisor = 1 - slopes[0] * delta**2 - slopes[1] * delta
    divisor[divisor == 0] = 1e-12
    ar_mean = mu * delta**2 / gamma.phi**0.5 / divisor
    lm_mean = (mu * delta / gamma.psi**0.5 / divisor - rho * ar_mean) / root

    table = ellipse.quantile_table(level)
    needed = p2 * table[1].max() * (divisor**2).max() * rho**4 * gamma.psi**2 / gamma.phi
    least = p1 if needed >= p1 * mu**2 else needed / mu**2
    first = np.arcsin(least**0.5) * (1 - _FIRST) + np.pi / 2 * _FIRST
    a1, a2 = np.sin(first) ** 2, (np.cos(first) * np.sin(_SECOND)) ** 2

    smaller, angle = _rotate(a1[:, None], a2[:, None], rho)
    cos, sin = np.cos(angle), np.sin(angle)
    means = cos * ar_mean + sin * lm_mean, cos * lm_mean - sin * ar_mean
    power = ellipse.power(smaller, np.interp(smaller, *table), *means)
    regret = (power.max(axis=0) - power).max(axis=1)
    best = regret.min() + 1e-4
    slack = np.sqrt(best * max(1 - best, 1e-4) * 2 * np.log(np.log(2000)) / 2000)
    shares = np.maximum(best + slack - regret, 0)
    return float(shares @ a1 / shares.sum()), float(shares @ a2 / shares.sum())


class CLC(OrthogonalLM):
    """The conditional linear combination of the jackknife AR, LM and orthogonalised LM tests.

    The statistic is a₁AR² + a₂LM² + (1 − a₁ − a₂)LM*². Given an estimate of the instruments'
    strength, the weights make the largest loss of power over the β within `bounds` as small as they
    can.

    Parameters
    ----------
    bounds : (float, float), optional
        The finite range of β for the weights and for the set. By default it is OLS ± 3 times the
        ratio of its residual's spread to that of x, widened to hold a bounded 99.99% LM set.
    strength : {"krs", "pp"}
        The estimate of strength: Kubokawa, Robert and Saleh's, or the positive part.
    p1 : float
        The least weight on AR with weak instruments, between 0 and 1.
    p2 : float
        A factor above 1 on that least weight with strong instruments.

    Returns
    -------
    TestResult or ConfidenceSet
        The test has the weights in `details["weights"]`. A set that reaches its bounds warns.

    References
    ----------
    Lim, Wang and Zhang (2024), section 3.

    Examples
    --------
    >>> model.test("clc", 0.5, bounds=(-1, 1)).reject
    True
    """

    bounds: Bounds

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        bounds: Bounds | None = None,
        strength: Strength = "krs",
        p1: float = P1,
        p2: float = P2,
        variance: Variance | None = None,
        many_controls: ManyControls = False,
        small_sample: bool = False,
        exact: bool = False,
        seed: int = 0,
    ) -> None:
        check_choice("strength", strength, ("krs", "pp"))
        self.tuning = checked_tuning(p1, p2)
        if bounds is not None and not np.isfinite(bounds).all():
            raise ValueError("clc needs finite bounds: its weights are minimax over that range.")
        variance = variance or ("standard" if small_sample else None)
        super().__init__(
            regression, level, variance=variance, many_controls=many_controls, exact=exact
        )
        self.strength, self.bounds = strength, bounds or self._default_bounds()
        self.details |= {"bounds": self.bounds, "strength": strength}
        if small_sample:
            self.draw_signs(seed)
        ours = many_controls or regression.dependence.correlated
        if ours and not small_sample and self.moments.f_tilde() < special.ndtri(0.95):
            self.cautions.add(
                "F̃ does not show that the instruments are relevant. This form of clc then rejects "
                "somewhat too often, about 8% at the 5% level. Pass small_sample=True."
            )

    def _default_bounds(self) -> Bounds:
        """`HALF_WIDTH` around OLS, widened to hold the 99.99% LM set if that is an interval."""
        boundary = lm_boundary(self.moments, self.moments.variances.polynomials[3], 0.9999)
        ends = roots(boundary) if boundary[-1] > 0 else np.empty(0)
        ends = self.moments.to_beta(np.r_[ends, -HALF_WIDTH, HALF_WIDTH])
        return float(ends.min()), float(ends.max())

    def decide(self, beta0: Array) -> Decision:
        t = self.moments.to_t(beta0[0])
        gamma, details = self.gamma(t)
        low, high = (self.moments.to_t(end) - t for end in self.bounds)
        decision = clc_decision(
            self.moments.forms(t), gamma, (low, high), self.level, self.strength, self.tuning
        )
        details |= decision.details
        if not self.signs:
            return decision._replace(details=details)
        draws = _combine(self._drawn(self.signs, t, gamma), details["a1"], details["a2"])
        return against_draws(decision.statistic, draws, self.level, details)

    def gamma(self, t: float) -> tuple[Gamma, dict]:
        """In a small sample, the variance of LM*'s numerator is estimated from its own scores.

        The paper takes it as Ψ − Φ₁₂²/Φ. With weak instruments and high endogeneity those two
        nearly cancel, and what is left is mostly their noise.
        """
        gamma, details = super().gamma(t)
        for family in self.moments.families() if self.signs else ():
            if (own := family.score_variance(t, _purged(t, gamma))) > 0:
                return gamma._replace(psi=own + gamma.phi12**2 / gamma.phi), details
        return gamma, details

    @staticmethod
    def _drawn(signs: SignDraws, t: float, gamma: Gamma) -> Scores:
        rho = np.clip(gamma.phi12 / (gamma.phi * gamma.psi) ** 0.5, -1, 1)
        ar, orthogonal = signs.ar(t), signs.lm(t, _purged(t, gamma))
        return Scores(ar, rho * ar + (1 - rho**2) ** 0.5 * orthogonal, orthogonal, rho)

    def margin(self, beta0: float) -> float:
        """Where AR², LM² and LM*² lie on one side of every critical value, no weights matter."""
        t = self.moments.to_t(beta0)
        q_ee, q_xe, _ = self.moments.forms(t)
        gamma, criticals = self.gamma(t)[0], ellipse.quantile_table(self.level)[1]
        squares = np.square(scores(q_ee, q_xe, gamma)[:3])
        if self.signs:
            drawn = np.square(self._drawn(self.signs, t, gamma)[:3])
            extremes = drawn.min(axis=0), drawn.max(axis=0)
            criticals = np.array([critical_value(each, self.level) for each in extremes])
        if squares.min() > 1.01 * criticals.max():
            return squares.min() - criticals.max()
        if squares.max() < 0.99 * criticals.min():
            return squares.max() - criticals.min()
        return super().margin(beta0)

    def landmarks(self) -> Array:
        """A grid, with the points where LM or LM* is zero or crosses its critical value.

        With weak instruments the weights can swing between nearby β₀, so the grid is made finer
        wherever the statistic is near its critical value.
        """
        zeros = self.moments.to_beta(roots(self.moments.polynomials[1]))
        marks = np.r_[super().landmarks(), zeros, np.linspace(*self.bounds, 21)]
        marks = np.unique(marks.clip(*self.bounds))
        margins = np.array([self.known_margin(mark) for mark in marks])
        close = (margins > -1.7) & (margins < 5)
        fine = np.linspace(*self.bounds, 201)[1:-1]
        return np.r_[marks, fine[(close[:-1] | close[1:])[np.searchsorted(marks, fine) - 1]]]
