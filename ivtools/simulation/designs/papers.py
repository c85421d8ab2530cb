"""The designs of the five papers."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from ivtools import datasets
from ivtools.core.jackknife import Gamma
from ivtools.errors import check_choice, check_whole
from ivtools.inference.clc import P1, P2, Strength, checked_tuning, clc_decision, scores
from ivtools.inference.procedure import Decision, chi_squared
from ivtools.model import Model
from ivtools.results.hypothesis import TestResult
from ivtools.simulation.designs.parts import check_range, correlated_normals, design, template


@design(first_stage=["sparse", "dense"], groups=1, group_size=2, strength=0.0, rho=(-1, 1))
class Groups:
    """Equal groups as instruments, for the cross-fit variance against the standard one.

    x = π_group + v and y = βx + e, with standard normal errors. The comparison is the paper's, and
    the numbers are our choice.

    Parameters
    ----------
    first_stage : {"sparse", "dense"}
        "sparse" puts all the strength in one group, which inflates the standard variance under the
        alternative. "dense" spreads it evenly.
    strength : float
        μ²/√K, where μ² = Σ_{i≠j} P_ij Π_i Π_j and K is the number of groups.
    groups, group_size : int
        The number of groups, and of rows in each.
    rho : float
        The correlation of e and v.

    References
    ----------
    Mikusheva and Sun (2022), section 3.1.
    """

    first_stage: str = "sparse"
    strength: float = 2.5
    groups: int = 40
    group_size: int = 5
    rho: float = 0.2
    beta: float = 0.0

    def __call__(self, rng: np.random.Generator) -> Model:
        relevant = 1 if self.first_stage == "sparse" else self.groups
        pi = np.sqrt(self.strength * np.sqrt(self.groups) / (relevant * (self.group_size - 1)))
        n = self.groups * self.group_size
        e, v = correlated_normals(rng, n, self.rho)
        x = pi * (np.arange(n) < relevant * self.group_size) + v
        return self._instruments.with_outcomes(self.beta * x + e, x)

    @cached_property
    def _instruments(self) -> Model:
        z = np.repeat(np.eye(self.groups), self.group_size, axis=0)
        return template(z, intercept=False)


@design(dgp=[1, 2], n=200, signal=0.0)
class CalibratedCensus:
    """Schooling and wages calibrated to the 1980 census.

    Schooling is s ~ Poisson(μ), with μ = max(1, γ₀ + γ′Z + κν), and y = ȳ + βs + ω(ν + 0.1ε). ω is
    the standard deviation of the LIML residuals in the row's quarter-year-state cell. The men and
    their instruments stay fixed. An instrument that covers fewer than five of them is left out.

    Parameters
    ----------
    n : int
        The number of men.
    dgp : {1, 2}
        The first has κ = 1.7. The second, from Lim et al., has κ = 2.7 and s = ⌊Poisson(2μ)/2⌋.
    signal : float
        Multiplies the variation in γ′Z. At 1, as both papers describe it, the design has Lim et
        al.'s strengths (see `strength`). Mikusheva and Sun report a lower mean F̃, which the fitted
        value 0.77 gives at all three of their sample sizes.
    beta : float
        The true return to schooling.
    sample : int
        The seed that chooses the men.
    simulated : bool
        Whether to calibrate to `datasets.simulated_census`, which needs no download.

    References
    ----------
    Mikusheva and Sun (2022), section 8.1. Lim, Wang and Zhang (2024), section 5.2.

    Examples
    --------
    >>> from ivtools.simulation import designs, generator
    >>> designs.CalibratedCensus(n=1599, simulated=True)(generator(seed=0, replication=0))
    <Model of y on x: 1,599 rows, ... instrument columns>
    """

    n: int = 4923
    dgp: int = 1
    signal: float = 1.0
    beta: float = 0.1
    sample: int = 0
    simulated: bool = False

    def __post_init__(self) -> None:
        # Calibrate here: missing data then fails once, and workers need no copy of the census.
        self._men  # noqa: B018

    def __call__(self, rng: np.random.Generator) -> Model:
        wage, omega = self._men[["wage", "omega"]].to_numpy().T
        nu, epsilon = rng.standard_normal((2, self.n))
        mu = self._poisson_mean(nu)
        x = (rng.poisson(mu) if self.dgp == 1 else rng.poisson(2 * mu) // 2).astype(float)
        y = wage + self.beta * x + omega * (nu + 0.1 * epsilon)
        return self._instruments.with_outcomes(y, x)

    @property
    def strength(self) -> float:
        """Lim et al.'s C/√Υ: the mean of Q_xx over its standard deviation (their appendix B.1).

        This is a population quantity, and is lower than the mean of F̃, whose denominator leaves
        out the noise that the first stage itself adds to Q_xx.
        """
        mean, variance = self._moments_of_schooling()
        z = self._dummies.toarray()
        basis = linalg.orth(z - z.mean(axis=0), rcond=1e-9)
        leverage, pi = (basis**2).sum(axis=1), mean - mean.mean()
        others = basis @ (basis.T @ pi) - leverage * pi
        pairs = ((basis.T * variance @ basis) ** 2).sum() - ((leverage * variance) ** 2).sum()
        return float(others @ pi / np.sqrt(2 * pairs + 4 * others**2 @ variance))

    def _moments_of_schooling(self) -> tuple[np.ndarray, np.ndarray]:
        """Each man's mean and variance, by quadrature over ν."""
        nu, weights = np.polynomial.hermite_e.hermegauss(40)
        weights = weights / weights.sum()
        mean = variance = mu = self._poisson_mean(nu[:, None])
        if self.dgp == 2:  # ⌊N/2⌋ is (N − 1)/2 if N is odd
            decay = np.exp(-4 * mu)
            odd = (1 - decay) / 2
            mean, variance = mu - odd / 2, mu / 2 + odd * (1 - odd) / 4 - mu * decay
        overall = weights @ mean
        return overall, weights @ (variance + (mean - overall) ** 2)

    def _poisson_mean(self, nu: np.ndarray) -> np.ndarray:
        schooling = self._men["schooling"].to_numpy()
        schooling = schooling.mean() + self.signal * (schooling - schooling.mean())
        return np.maximum(1, schooling + (1.7 if self.dgp == 1 else 2.7) * nu)

    @cached_property
    def _men(self) -> pd.DataFrame:
        cells = _calibrate(self.simulated)
        everyone = np.repeat(np.arange(len(cells)), cells["men"])
        check_range("n", self.n, 200, len(everyone))
        return cells.iloc[np.random.default_rng(self.sample).permutation(everyone)[: self.n]]

    @property
    def _dummies(self) -> sparse.csc_array:
        z = _quarter_dummies(self._men)
        return z[:, z.sum(axis=0) >= 5]

    @cached_property
    def _instruments(self) -> Model:
        return template(self._dummies, intercept=True)


def _quarter_dummies(rows: pd.DataFrame) -> sparse.csc_array:
    """Quarters 2 to 4 by year (bar the first) and by state: 180 columns on the census."""
    quarter, year, state = rows[["quarter", "year", "state"]].to_numpy().T
    blocks = []
    for group, first in ((year, 1), (state, 0)):
        (kept,) = np.nonzero((quarter > 0) & (group >= first))
        columns = 3 * (group[kept] - first) + quarter[kept] - 1
        shape = len(rows), columns.max() + 1
        blocks.append(sparse.csc_array((np.ones(len(kept)), (kept, columns)), shape=shape))
    return sparse.hstack(blocks, format="csc")


@cache
def _calibrate(simulated: bool) -> pd.DataFrame:
    """A row per quarter-year-state cell: its men, γ₀ + γ′Z, ȳ and ω."""
    census = datasets.simulated_census() if simulated else datasets.angrist_krueger()
    keys = {"quarter": "qob", "year": "yob", "state": "sob"}
    men = pd.DataFrame(
        {key: pd.factorize(census[name], sort=True)[0] for key, name in keys.items()}
    )
    y, x = census["lwage"].to_numpy(float), census["education"].to_numpy(float)
    year_state = men.groupby(["year", "state"]).ngroup()
    liml = Model(y, x, _quarter_dummies(men), fixed_effects=year_state).fit("liml")
    net = pd.Series(y - x * liml.params.iloc[0])
    men = men.assign(x=x, squares=(net - net.groupby(year_state).transform("mean")) ** 2)
    cells = men.groupby(list(keys), as_index=False).agg(
        men=("x", "size"), x=("x", "mean"), variance=("squares", "mean")
    )
    z = np.column_stack([np.ones(len(cells)), _quarter_dummies(cells).toarray()])
    root = np.sqrt(cells["men"].to_numpy())
    gamma = np.linalg.lstsq(z * root[:, None], cells["x"] * root)[0]
    return cells.assign(schooling=z @ gamma, wage=net.mean(), omega=np.sqrt(cells["variance"]))


@design(concentration=1e-6, reach=1e-6, rho=(-0.499, 0.999))
class LimitExperiment:
    """The three jackknife sums (Q_ee, Q_xe, Q_xx), drawn as normals with known covariances.

    Their means are (0, 0, C) and their variances one. There is no sample, so a draw is not a
    `Model`: it offers `test` alone, for the jackknife AR, LM, orthogonalised LM and CLC tests.

    Parameters
    ----------
    concentration : float
        C, the strength of identification.
    rho : float
        The correlation of each pair of sums.
    reach : float
        CLC takes β − β₀ to lie within ±`reach`/C.

    References
    ----------
    Lim, Wang and Zhang (2024), equation 2.2 and section 5.1.

    Examples
    --------
    >>> from ivtools.simulation import designs, generator
    >>> draw = designs.LimitExperiment(concentration=6)(generator(seed=0, replication=0))
    >>> bool(draw.test("jackknife_ar", beta0=2).reject)
    True
    """

    concentration: float = 3
    rho: float = 0.2
    reach: float = 6
    beta: float = 0.0

    def __call__(self, rng: np.random.Generator) -> "LimitDraw":
        covariance = self.rho + (1 - self.rho) * np.eye(3)
        forms = np.linalg.cholesky(covariance) @ rng.standard_normal(3)
        return LimitDraw(self, forms + [0, 0, self.concentration], covariance)


@dataclass(frozen=True)
class LimitDraw:
    design: LimitExperiment
    forms: np.ndarray
    covariance: np.ndarray

    def test(
        self,
        method: str,
        beta0: float,
        *,
        level: float = 0.95,
        strength: Strength = "krs",
        p1: float = P1,
        p2: float = P2,
    ) -> TestResult:
        """The test at Δ = β − β₀, with the forms and covariances of equations 2.3 and 2.4."""
        check_choice("test", method, ["jackknife_ar", "jackknife_lm", "orthogonal_lm", "clc"])
        check_choice("strength", strength, ["krs", "pp"])
        delta = self.design.beta - beta0
        shift = np.array([[1, 2 * delta, delta**2], [0, 1, delta], [0, 0, 1]])
        forms = (shift @ self.forms).tolist()
        gamma = Gamma(*(shift @ self.covariance @ shift.T)[np.triu_indices(3)].tolist())
        each = scores(forms[0], forms[1], gamma)
        if method == "clc":
            reach = self.design.reach / self.design.concentration
            tuning = checked_tuning(p1, p2)
            decision = clc_decision(forms, gamma, (-reach, reach), level, strength, tuning)
        elif method == "jackknife_ar":
            decision = Decision(each.ar, special.ndtri(level), special.ndtr(-each.ar), {})
        else:
            score = each.lm if method == "jackknife_lm" else each.orthogonal_lm
            decision = chi_squared(score**2, 1, level, {})
        statistic, critical, pvalue, details = decision
        return TestResult(method, f"β = {beta0:g}", statistic, critical, pvalue, level, details)


_RATES = {"weak": -1 / 2, "intermediate": -1 / 3, "strong": 0}
_TERMS = {
    10: (),
    20: ("cubes",),
    30: ("squares", "cubes"),
    65: ("squares", "products"),
    75: ("squares", "products", "cubes"),
}


@design(n=10, instruments=list(_TERMS))
class Polynomial:
    """A cubic first stage with heteroskedastic Laplace errors.

    y = βx + ε and x = r Σ_{k≤5} (3z_k + z_k² + z_k³)/4 + v, with ε = (1 + ϱ₁(z₁² + z₂² + z₂z₃))e₁
    and v = ϱ₂(1 + z₁)ε + (1 − ϱ₂)²e₂. The paper divides by r, which would make its weak design the
    stronger one.

    Parameters
    ----------
    strength : {"weak", "intermediate", "strong"} or float
        r = n^(−1/2), n^(−1/3) or 1. A number is the exponent itself.
    n : int
        The number of rows.
    instruments : {10, 20, 30, 65, 75}
        The ten z's and their terms: 20 adds cubes, 30 squares and cubes, 65 squares and products,
        and 75 all three. The paper's rows for 65 and 75 match our 10 and 20.
    heteroskedasticity, endogeneity : float
        ϱ₁ and ϱ₂.

    References
    ----------
    Navjeevan (2023), section 7.
    """

    strength: str | float = "weak"
    n: int = 200
    instruments: int = 10
    heteroskedasticity: float = 0.2
    endogeneity: float = 0.3
    beta: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.strength, str):
            check_choice("strength", self.strength, _RATES)

    def __call__(self, rng: np.random.Generator) -> Model:
        z = _toeplitz_normals(rng, self.n, base=2)
        e1, e2 = rng.laplace(size=(2, self.n))
        z1, z2, z3 = z.T[:3]
        epsilon = (1 + self.heteroskedasticity * (z1**2 + z2**2 + z2 * z3)) * e1
        v = self.endogeneity * (1 + z1) * epsilon + (1 - self.endogeneity) ** 2 * e2
        rate = _RATES[self.strength] if isinstance(self.strength, str) else self.strength
        x = self.n**rate * (3 * z + z * z + z * z * z)[:, :5].sum(axis=1) / 4 + v
        return Model(self.beta * x + epsilon, x, _expand(z, self.instruments), intercept=False)


@design(n=70)
class WeakSelection:
    """Ten weak instruments among 65, for the first-stage F after the lasso.

    x = 0.7 Σ z_k/√n + v. The other 55 instruments are the squares and products of the first ten.
    The experiment has no outcome, so y is βx plus independent noise.

    Parameters
    ----------
    n : int
        The number of rows.

    References
    ----------
    Navjeevan (2023), Figure 6.1.
    """

    n: int = 500
    beta: float = 0.0

    def __call__(self, rng: np.random.Generator) -> Model:
        z = _toeplitz_normals(rng, self.n, base=1.1)
        v, e = rng.standard_normal((2, self.n))
        x = 0.7 * z.sum(axis=1) / np.sqrt(self.n) + v
        return Model(self.beta * x + e, x, _expand(z, 65))


def _expand(z: np.ndarray, instruments: int) -> np.ndarray:
    left, right = np.triu_indices(z.shape[1], 1)
    terms = {"squares": z * z, "cubes": z * z * z, "products": z[:, left] * z[:, right]}
    return np.hstack([z, *(terms[name] for name in _TERMS[instruments])])


# φ by DGP and R². The paper does not print them. Those of DGP 2 are fitted to its Table 5.
_PHI = {1: {0: 0.0, 0.1: 0.1773, 0.2: 0.2489}, 2: {0: 0.0, 0.1: 0.218, 0.2: 0.335}}
# The variance of the index in v₁'s heteroskedasticity, plus one: 1/κ.
_SECOND_MOMENT = {1: 189.5, 2: 3.0}


@design(dgp=list(_PHI), mu2=0.0, rho=(-1, 1), cells=1, cell_size=2)
class Panel:
    """Small cells with fixed effects, nine controls and nine instruments.

    y = βx + c + α + ε and x = πz₂ + c + ξ + u, with π = √(μ²/rows). The error is
    ε = ρu + √((1 − ρ²)/(φ² + 0.86⁴))(φv₁ + 0.86v₂), where v₁ has a variance proportional to
    1 + (c + z₂)².

    v₂ has standard deviation 0.86², not the printed 0.86: only that gives the paper's ranges. The
    paper does not say how the effects α and ξ are drawn; here they are standard normal.

    Parameters
    ----------
    dgp : {1, 2}
        c is the sum of the controls in the first, and z₁ alone in the second.
    mu2 : float
        The concentration parameter, μ².
    r2 : {0, 0.1, 0.2}
        The paper's measure of heteroskedasticity, which picks φ.
    phi : float, optional
        Another φ, in place of the one that `r2` picks.
    cells, cell_size : int
        The number of cells, and of rows in each.
    rho : float
        ρ, the correlation of ε and u.

    References
    ----------
    Chao, Swanson and Woutersen (2021), section 5.
    """

    dgp: int = 1
    mu2: float = 24
    r2: float = 0.0
    phi: float | None = None
    cells: int = 300
    cell_size: int = 3
    rho: float = 0.3
    beta: float = 0.0

    def __post_init__(self) -> None:
        check_choice("r2 (set phi for other values)", self.r2, _PHI[self.dgp])

    def __call__(self, rng: np.random.Generator) -> Model:
        n = self.cells * self.cell_size
        cell = np.arange(n) // self.cell_size
        z1, z2, u, v1, v2 = rng.standard_normal((5, n))
        dummies = rng.integers(2, size=(n, 5))
        alpha, xi = rng.standard_normal((2, self.cells))[:, cell]
        controls, instruments = (
            np.hstack([np.vander(z, 5, increasing=True)[:, 1:], z[:, None] * dummies])
            for z in (z1, z2)
        )
        c = controls.sum(axis=1) if self.dgp == 1 else z1
        phi = _PHI[self.dgp][self.r2] if self.phi is None else self.phi
        v1 = v1 * np.sqrt((1 + (c + z2) ** 2) / _SECOND_MOMENT[self.dgp])
        scale = np.sqrt((1 - self.rho**2) / (phi**2 + 0.86**4))
        epsilon = self.rho * u + scale * (phi * v1 + 0.86**3 * v2)
        x = np.sqrt(self.mu2 / n) * z2 + c + xi + u
        y = self.beta * x + c + alpha + epsilon
        return Model(y, x, instruments, controls=controls, fixed_effects=cell)


@design(rho=(-1, 1), delta2=0.0, spread=0.0, heteroskedastic=(0, 1), k=1)
class StaigerStock:
    """Normal errors and k instruments, a constant among them.

    y = βx + u and x = Zπ + v, with unit variances. π has equal entries, scaled in each sample.

    Parameters
    ----------
    rho : float
        The correlation of u and v.
    delta2 : float
        The concentration parameter, π′Z′Zπ.
    k, n : int
        The number of instruments, and of rows.
    spread : float
        Each sample's concentration is uniform from `delta2` to `delta2 + spread` (Figure 4).
    heteroskedastic : float
        The probability that both errors of a sample are multiplied by the absolute value of Zπ,
        scaled to a mean square of one (Figure 3; the paper gives no form).

    References
    ----------
    Ayyar, Matsushita and Otsu (2025), section 4.2.
    """

    rho: float = 0.2
    delta2: float = 30
    k: int = 30
    n: int = 100
    spread: float = 0.0
    heteroskedastic: float = 0.0
    beta: float = 0.0

    def __post_init__(self) -> None:
        check_whole("n", self.n, least=self.k + 2)

    def __call__(self, rng: np.random.Generator) -> Model:
        z = np.column_stack([np.ones(self.n), rng.standard_normal((self.n, self.k - 1))])
        direction = z.sum(axis=1) / np.linalg.norm(z.sum(axis=1))
        errors = correlated_normals(rng, self.n, self.rho)
        if rng.random() < self.heteroskedastic:
            errors *= np.sqrt(self.n) * np.abs(direction)
        u, v = errors
        x = np.sqrt(self.delta2 + self.spread * rng.random()) * direction + v
        return Model(self.beta * x + u, x, z, intercept=False)


def _toeplitz_normals(rng: np.random.Generator, n: int, base: float) -> np.ndarray:
    """n rows of ten standard normals, with covariance base^−|j − k|."""
    root = np.linalg.cholesky(linalg.toeplitz(base ** -np.arange(10.0)))
    return rng.standard_normal((n, 10)) @ root.T
