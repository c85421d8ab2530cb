"""Kleibergen's K test, and Hansen, Hausman and Newey's version for many instruments."""

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from ivtools._types import Array
from ivtools.core.regression import Regression
from ivtools.inference.homoskedastic import canonical, from_t, null_vector
from ivtools.inference.procedure import Decision, Procedure, chi_squared, roots
from ivtools.inference.robust import DirectedTest, is_robust


def kleibergen(
    regression: Regression, level: float, *, robust: bool | None = None, many_controls: bool = False
) -> Procedure:
    """Kleibergen's K test, with a degree of freedom for each endogenous regressor.

    K = m·e′P*e/e′Me, where e = y − xβ₀, P* projects on PX̃ and X̃ = x − e·e′Mx/e′Me. It is zero
    where the likelihood is least as well as where it is greatest, so the set often has a second
    piece far from the estimate.

    Parameters
    ----------
    robust : bool, optional
        Use K = g′Σ⁻¹D(D′Σ⁻¹D)⁻¹D′Σ⁻¹g, where g = Z′e has the estimated variance Σ, and D is Z′x
        less its regression on g. Clusters and lags imply this form. It needs few instruments.
    many_controls : bool
        In the robust form, enlarge the residuals by what fitting the controls took from them.

    Returns
    -------
    TestResult, ConfidenceSet or ConfidenceRegion
        A piece of the set that is far from the estimate is no evidence for those values.

    References
    ----------
    Kleibergen (2002, 2005).

    Examples
    --------
    >>> import ivtools
    >>> men = ivtools.datasets.simulated_census(5_000)
    >>> model = ivtools.Model.from_formula("lwage ~ black | education ~ qob", men)
    >>> model.test("kleibergen", 0.1, robust=True).details
    {'variance': 'robust', 'df': 1}
    """
    if is_robust(regression, robust):
        return RobustKleibergen(regression, level, many_controls)
    return Kleibergen(regression, level)


class RobustKleibergen(DirectedTest):
    def decide(self, beta0: Array) -> Decision:
        return chi_squared(self.split(beta0).k_statistic, self.df, self.level, {})


class Kleibergen(Procedure):
    def __init__(self, regression: Regression, level: float) -> None:
        super().__init__(regression, level)
        self.canonical = canonical(regression)

    def decide(self, beta0: Array) -> Decision:
        direction = self.canonical.direction(beta0)
        root = np.sqrt(self.canonical.eigenvalues)
        score = root * direction
        if self.regression.design.instruments.rank > len(beta0):  # otherwise P* is P
            others = np.linalg.qr(direction[:, None], "complete")[0][:, 1:]
            score = score @ np.linalg.qr(root[:, None] * others)[0]
        return chi_squared(float(score @ score), len(beta0), self.level, {})

    def landmarks(self) -> Array:
        """K = LR·(λ_max − λ_min − LR)/(λ_max − LR), so the ends solve a quadratic in LR."""
        (low, high), critical = self.canonical.eigenvalues, special.chdtri(1, 1 - self.level)
        middle = (high - low + critical) / 2
        larger = middle + np.sqrt(max(middle**2 - critical * high, 0))
        return self.canonical.where(np.array([critical * high / larger, middle, larger]))


class ModifiedKleibergen(Procedure):
    """Kleibergen's test modified for many instruments, with homoskedastic errors.

    It compares (e′PX̃)²/(Σ_B + 2A + B) with χ²(1), where e = y − xβ₀ and X̃ = x − e·e′x/e′e. With
    α = e′Pe/e′e and V = MX̃, Bekker's variance is Σ_B = σ²[(1 − α)²X̃′PX̃ + α²V′V]. The other terms
    allow for errors that are not normal. With T = n − p and d_i = P_ii − (K/T)(M_W)_ii,

        A = d′PX̃ · Σ e_i²V_i / T,     B = d′d · Σ (e_i² − σ²)V_i² / Σ M_ii².

    A holds PX̃, not Px: the two agree in the limit under the null, and with Px the variance would
    grow without bound in β₀ and leave a ray in every set.

    Returns
    -------
    TestResult or ConfidenceSet
        The set often has a second piece far from the estimate, where the likelihood is least.

    References
    ----------
    Hansen, Hausman and Newey (2008).

    Examples
    --------
    >>> model.test("mklm", 0.2).reject
    False
    """

    def __init__(self, regression: Regression, level: float) -> None:
        super().__init__(regression, level)
        self.canonical = canonical(regression)
        design, change = regression.design, regression.standardiser
        data, fitted = regression.partialled @ change, regression.projected @ change
        left = data - fitted
        self.size = regression.n - design.controls.rank
        P, M_W = design.instruments.diagonal, 1 - design.controls.diagonal
        d = P - design.instruments.rank / self.size * M_W
        squares, left_squares = ((a[:, :, None] * a[:, None]).reshape(-1, 4) for a in (data, left))
        self.explained, self.unexplained = fitted.T @ fitted, left.T @ left
        self.imbalance, self.third = d @ fitted / self.size, squares.T @ left
        self.spread, self.fourth = d @ d / np.sum((M_W - P) ** 2), squares.T @ left_squares

    def _terms(self, e: Array) -> tuple[float, float, float]:
        """The score, Bekker's variance and the full one, for a unit vector of coefficients."""
        x = np.array([-e[1], e[0]])
        sigma2, alpha, vv = 1 / (self.size - 1), e @ self.explained @ e, x @ self.unexplained @ x
        bekker = sigma2 * ((1 - alpha) ** 2 * (x @ self.explained @ x) + alpha**2 * vv)
        ee, xx = np.outer(e, e).ravel(), np.outer(x, x).ravel()
        A = (self.imbalance @ x) * (ee @ self.third @ x)
        B = self.spread * (ee @ self.fourth @ xx - sigma2 * vv)
        return e @ self.explained @ x, bekker, bekker + 2 * A + B

    def decide(self, beta0: Array) -> Decision:
        score, bekker, variance = self._terms(null_vector(self.regression, beta0))
        name = "corrected" if variance > 0 else "bekker"
        if variance <= 0:
            variance = bekker
            self.cautions.add(
                "The corrected variance estimate is negative at some values tested; Bekker's "
                "stands in for it there."
            )
        return chi_squared(score**2 / variance, 1, self.level, {"variance": name})

    def landmarks(self) -> Array:
        """Times (1 + t²)³, the squared score and the variances are polynomials of degree six."""
        t, critical = np.linspace(-1.5, 1.5, 7), special.chdtri(1, 1 - self.level)
        terms = [self._terms(np.array([1, -each]) / np.hypot(1, each)) for each in t]
        score, bekker, full = np.transpose(terms)
        values = np.array([full, score**2 - critical * full, score**2 - critical * bekker])
        fitted = polynomial.polyfit(t, (values * (1 + t**2) ** 3).T, 6)
        return np.r_[from_t(self.regression, roots(*fitted.T)), self.canonical.where(np.empty(0))]
