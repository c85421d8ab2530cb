"""Lim, Wang and Zhang's orthogonalised jackknife LM test."""

from typing import Any, NamedTuple

from numpy.polynomial import Polynomial
from scipy import special

from ivtools._types import Array
from ivtools.core.method import with_shared_options
from ivtools.core.moments import Gamma, Variances
from ivtools.inference.jackknife import JackknifeTest
from ivtools.inference.jackknife_lm import lm_boundary
from ivtools.inference.procedure import Decision, chi_squared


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


@with_shared_options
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
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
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
