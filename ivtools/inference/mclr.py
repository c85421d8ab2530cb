"""Ayyar, Matsushita and Otsu's modified conditional likelihood ratio test.

Under the null, and given τ, the statistic LR of their Algorithm 1 depends on four independent
variables: R = m·S′S/W₁₁, which is k times F(k, m); δ = W₂₂/m, which is χ²(m)/m; and the cosines
c, between S and t in k dimensions, and e = W₁₂/√(W₁₁W₂₂), in m. With L = R − x, LR exceeds x when

    L > 0  and  (c√(Rτ) − eL√δ)² > x(τ − Lδ).

The probability over c is a beta tail, and Gaussian quadrature does the rest. As m → ∞, R is χ²(k),
δ = 1 and e = 0, which is Moreira's distribution.
"""

import math
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import linalg, special

from ivtools._types import Array
from ivtools.core.jackknife import Variance, check_variance
from ivtools.core.regression import Regression, shared
from ivtools.errors import check_choice, check_level
from ivtools.inference.homoskedastic import canonical
from ivtools.inference.jackknife_ar import JackknifeAR, TwoStep
from ivtools.inference.procedure import Decision, Procedure
from ivtools.inference.wald import Wald

TAIL = 1e-10  # the probability of R left out at each end


def critical_value(tau: float, k: int, m: float, level: float = 0.95) -> float:
    """The critical value of LR given τ, with k instruments and m = n − k − p (their Table 1).

    `m=math.inf` gives that of Moreira's CLR test.
    """
    check_level(level)
    if not (0 <= tau < math.inf and k >= 1 and k % 1 == 0 and m >= 2):
        raise ValueError(
            "Critical values need a finite tau from 0, a whole k from 1 and m from 2; "
            f"got tau={tau!r}, k={k!r}, m={m!r}."
        )
    return conditional_law(int(k), m).quantile(float(tau), 1 - level)


class ConditionalLaw:
    """The null distribution of LR given τ."""

    def __init__(self, k: int, m: float) -> None:
        self.k, self.m = k, m
        self.least, self.most = self.ratio_quantile(1 - TAIL, k), self.ratio_quantile(TAIL, k)
        self.delta, self.delta_weights = np.ones((1, 1)), np.ones(1)
        self.cosines, self.cosine_weights, n_ratios = np.zeros((1, 1, 1)), np.ones(1), 96
        if m < math.inf:
            # The integrand sharpens when k exceeds m, and the tails lengthen when m is small.
            effort = min(math.sqrt(max(k / m, 1)) * (1 + 8 / m), 6)
            n_outer = math.ceil(5 * effort) if m < 100 * k else 3
            scores, weights = hermite_e.hermegauss(min(n_outer, 20))
            self.delta = special.chdtri(m, special.ndtr(scores).clip(max=1 - 1e-16))[:, None] / m
            self.delta_weights = weights / weights.sum()
            cosines, self.cosine_weights = _cosine_rule(n_outer, m)
            self.cosines, n_ratios = cosines[:, None, None], math.ceil(36 * effort)
        # The substitution removes the square roots at both ends of the range of R.
        nodes, weights = legendre.leggauss(n_ratios)
        self.shares = (1 + np.sin(np.pi / 2 * nodes)) / 2
        self.share_weights = weights * np.pi / 4 * np.cos(np.pi / 2 * nodes)
        self._grid: dict[tuple[int, float], float] = {}

    def ratio_quantile(self, alpha: float, k: int) -> float:
        if self.m == math.inf:
            return special.chdtri(k, alpha)
        return self.m * (1 / special.betaincinv(self.m / 2, k / 2, alpha) - 1)

    def _ratio_tail(self, ratio: Array | float) -> Array:
        if self.m == math.inf:
            return special.chdtrc(self.k, ratio)
        return special.fdtrc(self.k, self.m, ratio / self.k)

    def _log_ratio_density(self, ratio: Array) -> Array:
        """The density of log R."""
        a, b = self.k / 2, self.m / 2
        if b == math.inf:
            return np.exp(a * np.log(ratio / 2) - ratio / 2 - special.gammaln(a))
        odds = ratio / self.m
        return np.exp(a * np.log(odds) - (a + b) * np.log1p(odds) - special.betaln(a, b))

    def tail(self, x: float, tau: float) -> float:
        """The probability that LR exceeds x."""
        if self.k == 1 or tau < 1e-30 or x <= 0:
            return float(self._ratio_tail(max(x, 0)))
        certain = x + tau / self.delta  # above this R, the right side is negative
        low = max(x, self.least)
        width = np.log(certain.clip(low, x + self.most * (1 + x / self.m)) / low)
        ratio = low * np.exp(width * self.shares)
        excess = ratio - x
        reach = np.sqrt(x * np.maximum(tau - excess * self.delta, 0))
        cosine = (reach + self.cosines * (excess * np.sqrt(self.delta))) / np.sqrt(ratio * tau)
        half = (self.k - 1) / 2
        beyond = special.betainc(half, half, (1 - cosine.clip(-1, 1)) / 2)
        given_ratio = 2 * np.einsum("e,edr->dr", self.cosine_weights, beyond)
        between = (given_ratio * self._log_ratio_density(ratio) * width) @ self.share_weights
        return min(float(self.delta_weights @ (between + self._ratio_tail(certain[:, 0]))), 1.0)

    def quantile(self, tau: float, alpha: float) -> float:
        from scipy.optimize import brentq

        low, high = self.ratio_quantile(alpha, 1), self.ratio_quantile(alpha, self.k)
        if self.k == 1:
            return float(low)

        def gap(root: float) -> float:  # nearly linear
            return special.ndtri(np.clip(self.tail(root**2, tau) / 2, 1e-300, 1)) - target

        target = special.ndtri(alpha / 2)
        return brentq(gap, 0.5 * low**0.5, 1.01 * high**0.5, xtol=1e-13) ** 2

    def interpolated_quantile(self, tau: float, alpha: float) -> float:
        """The same from the six nearest points of a grid in log τ, each solved for once."""
        step = 0.4 / math.sqrt(self.k + 4)
        position = math.log(max(tau, 1e-30)) / step
        points, total = range(math.floor(position) - 2, math.floor(position) + 4), 0.0
        for point in points:
            if (point, alpha) not in self._grid:
                self._grid[point, alpha] = math.log(self.quantile(math.exp(point * step), alpha))
            weight = math.prod((position - j) / (point - j) for j in points if j != point)
            total += weight * self._grid[point, alpha]
        return math.exp(total)

    def decision(self, statistic: float, tau: float, level: float) -> Decision:
        alpha, pvalue = 1 - level, self.tail(statistic, tau)
        critical = self.interpolated_quantile(tau, alpha)
        if (statistic > critical) != (pvalue < alpha):  # within the interpolation's error
            critical = self.quantile(tau, alpha)
        return Decision(statistic, critical, pvalue, {"tau": tau})


conditional_law = lru_cache(maxsize=64)(ConditionalLaw)


def _cosine_rule(count: int, m: float) -> tuple[Array, Array]:
    """Gauss's rule for a coordinate of a uniform point on the sphere in m dimensions."""
    j = np.arange(2, count)
    recurrence = np.r_[1 / m, j * (j + m - 3) / ((2 * j + m - 2) * (2 * j + m - 4))]
    nodes, vectors = np.linalg.eigh(np.diag(np.sqrt(recurrence), -1))
    return nodes, vectors[0] ** 2


class MCLR(Procedure):
    """The modified conditional likelihood ratio test, for many instruments and homoskedasticity.

    It compares LR = m·e′Pe/e′Me − λ_min with its quantile given the instruments' strength τ. Here
    e = y − xβ₀, m = n − K − p, and λ_min is the first term's least value. Unlike `clr`, the
    quantile allows for the error in the estimated covariance of y and x.

    Returns
    -------
    TestResult or ConfidenceSet
        The test has τ in `details["tau"]`. The set always holds the LIML estimate.

    References
    ----------
    Ayyar, Matsushita and Otsu (2025), equations 8, 10 and 11.

    Examples
    --------
    >>> model.confidence_set("mclr").to_text(decimals=2)
    '[0.16, 0.35]'
    """

    known_covariance = False

    def __init__(self, regression: Regression, level: float) -> None:
        super().__init__(regression, level)
        self.canonical = canonical(regression)
        k, m = regression.design.instruments.rank, regression.design.residual_df
        self.law = conditional_law(k, math.inf if self.known_covariance else m)
        self.details = {"k": k, "m": m}

    def decide(self, beta0: Array) -> Decision:
        return self.law.decision(*self.canonical.likelihood_ratio(beta0), self.level)

    def margin(self, beta0: float) -> float:
        return 1 - self.level - self.law.tail(*self.canonical.likelihood_ratio(np.array([beta0])))

    def landmarks(self) -> Array:
        """LR + τ is constant, so the test depends on β₀ through LR alone.

        τ + c(τ) falls at first if m < 2k and then rises, so the values of LR that are rejected
        form one interval. It is found from a point inside it: the one with the least p-value.
        """
        from scipy.optimize import brentq, minimize_scalar

        (low, high), alpha = self.canonical.eigenvalues, 1 - self.level

        def gap(ratio: float) -> float:
            return math.log(max(self.law.tail(ratio, high - ratio), 1e-300) / alpha)

        last = min(high - low, 1.01 * self.law.ratio_quantile(alpha, self.law.k))
        worst = last
        if gap(last) >= 0:
            worst = minimize_scalar(gap, bounds=(0, last), options={"xatol": 1e-7 * last}).x
        ends = [end for end in (0, last) if gap(worst) < 0 <= gap(end)]
        return self.canonical.where(np.array([worst, *(brentq(gap, end, worst) for end in ends)]))


@shared
def homoskedasticity(regression: Regression) -> tuple[float, int]:
    """The Wald statistic that four slopes are zero, and its degrees of freedom.

    The squared residuals of y, and of x, are each regressed on a constant, their own fitted value
    PY and its square. The variance is the classical one for two equations with correlated errors.
    """
    bases, errors, scores = [], [], []
    for fitted, residual in zip(regression.projected.T, regression.residuals.T, strict=True):
        fitted = fitted / (np.abs(fitted).max() or 1)
        slopes = np.column_stack([fitted, fitted**2])
        left, singular, _ = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
        basis = left[:, singular > 1e-8]  # a binary instrument leaves one column
        squares = residual**2 / np.mean(residual**2) - 1
        bases.append(basis)
        scores.append(basis.T @ squares)
        errors.append(squares - basis @ scores[-1])
    score, basis = np.hstack(scores), np.hstack(bases)
    equation = np.repeat([0, 1], list(map(len, scores)))
    covariance = np.inner(errors, errors) / max(regression.n - 3, 1)
    variance = covariance[np.ix_(equation, equation)] * (basis.T @ basis)
    return float(score @ linalg.pinvh(variance, atol=1e-12) @ score), len(score)


class MCLRPretest(Procedure):
    """The modified CLR test or a jackknife test, as a pre-test for homoskedasticity decides.

    Homoskedasticity is tested at half the significance level. That pre-test has little power with
    weak instruments, so keeping homoskedasticity is no evidence of it.

    Parameters
    ----------
    form : {"two_step", "one_step"}
        "one_step" runs `mclr` if homoskedasticity is kept, and `jackknife_ar` if not. "two_step"
        does the same if F̃ is low, and otherwise runs the t-test of LIML or of JIVE. Its cut-off,
        second level and p-value are those of `two_step`.
    variance : {"cross_fit", "standard"}
        For F̃ and the jackknife branches, as in `jackknife_ar`.

    Returns
    -------
    TestResult or ConfidenceSet
        `details["branch"]` names the test that decided.

    References
    ----------
    Ayyar, Matsushita and Otsu (2025), section 4.3.

    Examples
    --------
    >>> model.test("mclr_pretest", 0.2).details["branch"]
    'jive_wald'
    """

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        form: Literal["two_step", "one_step"] = "two_step",
        variance: Variance | None = None,
        many_controls: bool = False,
        exact: bool = False,
    ) -> None:
        check_choice("form", form, ("two_step", "one_step"))
        check_variance(variance)  # a branch that never uses it must not hide a misspelling
        super().__init__(regression, level)
        statistic, df = homoskedasticity(regression)
        pvalue = float(special.chdtrc(df, statistic)) if df else 1.0
        homoskedastic = pvalue >= (1 - level) / 2
        self.details = {"form": form, "homoskedasticity_pvalue": pvalue}
        options: dict = {"variance": variance, "many_controls": many_controls, "exact": exact}
        self.chosen: Procedure
        self.share, strong = 1.0, False
        if form == "two_step":
            self.chosen = two_step = TwoStep(regression, level, **options)
            self.details |= {key: two_step.details[key] for key in ("f_tilde", "cutoff")}
            strong = two_step.details["branch"] == "wald"
            if homoskedastic:
                self.share, level = two_step.share, two_step.level
        elif not homoskedastic:
            self.chosen = JackknifeAR(regression, level, **options)

        branch = "jive_wald" if strong else "jackknife_ar"
        if homoskedastic and strong:
            branch = "liml_wald"
            self.chosen = Wald(regression, level, estimator="liml", se="many_instruments")
        elif homoskedastic:
            branch, self.chosen = "mclr", MCLR(regression, level)
        self.details["branch"] = branch
        self.cautions = self.chosen.cautions

    def decide(self, beta0: Array) -> Decision:
        decision = self.chosen.decide(beta0)
        return decision._replace(pvalue=min(decision.pvalue / self.share, 1))

    def margin(self, beta0: float) -> float:
        return self.chosen.margin(beta0)

    def landmarks(self) -> Array:
        return self.chosen.landmarks()
