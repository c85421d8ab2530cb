"""The limit experiment of Lim, Wang and Zhang. `CalibratedCensus` has their other DGPs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ivtools.core.jackknife import Gamma
from ivtools.errors import check_choice
from ivtools.inference.clc import P1, P2, Strength, checked_tuning, clc_decision, scores
from ivtools.inference.procedure import Decision, chi_squared
from ivtools.results.hypothesis import TestResult
from ivtools.simulation.designs.parts import check_range


@dataclass(frozen=True)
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
    beta : float
        The true effect.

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

    def __post_init__(self) -> None:
        check_range("concentration", self.concentration, 1e-6)
        check_range("reach", self.reach, 1e-6)
        check_range("rho", self.rho, -0.499, 0.999)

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
