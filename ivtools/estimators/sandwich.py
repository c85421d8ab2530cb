"""IV with a constructed instrument x̂: β̂ = (x̂′x)⁻¹x̂′y, and the sandwich (x̂′x)⁻¹Σ(x′x̂)⁻¹."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np

from ivtools._types import Array
from ivtools.algebra.rows import UniqueRows, column_norms
from ivtools.core.dependence import Dependence, Homoskedastic
from ivtools.core.regression import Regression
from ivtools.errors import check_choice
from ivtools.results.estimate import Estimate

StandardError = Literal[
    "homoskedastic", "robust", "cluster", "serial", "akm", "many_instruments", "heterogeneous"
]

SE_TYPES = {
    "homoskedastic": "homoskedastic",
    "robust": "heteroskedasticity-robust",
    "many_instruments": "many-instrument",
    "heterogeneous": "heterogeneous-effects",
}
SANDWICHES = ("robust", "homoskedastic", "cluster", "serial", "akm")
MANY_CONTROLS = 0.05  # per row: from here on, residuals are visibly smaller than errors


def choose_se(regression: Regression, se: str | None, *offered: str) -> str:
    """`se`, checked. The default is the model's own, or for independent rows the first offered."""
    dependence = regression.dependence
    if se is None:
        return dependence.se if dependence.correlated else offered[0]
    check_choice("se", se, get_args(StandardError))
    if se not in offered:
        raise ValueError(f"This estimator has no se={se!r}. Choose from: {', '.join(offered)}.")
    if se not in SE_TYPES and se != dependence.se:
        needs = "clusters: pass cluster=" if se == "cluster" else "lags: pass time= and lags="
        needs = "shares: pass shares=" if se == "akm" else needs
        raise ValueError(f"se={se!r} needs a model with {needs} to the model.")
    return se


def assumed_dependence(regression: Regression, se: str) -> Dependence:
    """What a checked `se` assumes of the errors."""
    if se in ("homoskedastic", "many_instruments"):
        return Homoskedastic(regression.n)
    return Dependence(regression.n) if se in SE_TYPES else regression.dependence


def describe_se(regression: Regression, se: str) -> str:
    return SE_TYPES.get(se, regression.dependence.se_type)


def solve(instrument: Array, data: Array) -> tuple[Array, Array]:
    """β̂ and the bread (x̂′x)⁻¹, for data = [y, x]."""
    lengths = column_norms(data[:, 1:])
    moments = instrument.T @ data
    scaled = moments[:, 1:] / np.outer(lengths, lengths)
    if not np.linalg.svd(scaled, compute_uv=False)[-1] > 1e-15:
        raise ValueError(
            "The estimate is undefined: the constructed instrument is uncorrelated with x, or "
            "with a combination of its columns."
        )
    bread = np.linalg.inv(scaled) / np.outer(lengths, lengths)
    return bread @ moments[:, 0], bread


def errors_at(data: Array, beta: Array) -> Array:
    """y − xβ, for data = [y, x]."""
    return data @ np.r_[1, -beta]


def meat(regression: Regression, instrument: Array, errors: Array, se: str) -> Array:
    """Σ, the homoskedastic, robust or model's own variance of x̂′e, with no small-sample factor."""
    if se == "homoskedastic":
        return errors @ errors / regression.n * (instrument.T @ instrument)
    if se == "akm":
        gram = regression.dependence.gram(UniqueRows(regression.n), errors, errors)
        return gram(instrument, instrument)
    scores = instrument * errors[:, None]
    return scores.T @ scores if se == "robust" else regression.dependence.covariance(scores)


def se_notes(regression: Regression, se: str) -> list[str]:
    """What a reader must know of a standard error without a degrees-of-freedom factor."""
    notes, share = [], regression.design.controls.rank / regression.n
    dependence = regression.dependence
    if dependence.correlated and se != dependence.se:
        notes.append(f"These standard errors ignore the model's {dependence.feature}.")
    if se in ("homoskedastic", "robust") and share > MANY_CONTROLS:
        notes.append(
            f"The controls use {share:.0%} of the degrees of freedom. A correction for that would "
            f"multiply these standard errors by {(1 - share) ** -0.5:.2f}."
        )
    return notes


def fit_instrument(
    method: str,
    regression: Regression,
    instrument: Array,
    se: str,
    *,
    transposed: Callable[[Array], Array] | None = None,
    data: Array | None = None,
    notes: list[str] | None = None,
    details: dict[str, Any] | None = None,
) -> Estimate:
    """The estimate with `instrument` (weighted, a column for each regressor) and a checked `se`.

    `data` is [y, x], by default net of the controls. For se="heterogeneous", x̂ = Gx and
    `transposed` multiplies by G′: row i's score is x̂_i ê_i + (Mx)_i (G′(y − xβ̂))_i, as in
    Kolesár's R package ManyIV.
    """
    data = regression.partialled if data is None else data
    beta, bread = solve(instrument, data)
    errors = errors_at(regression.partialled, beta)
    if se == "heterogeneous":
        assert transposed is not None
        reverse = transposed(errors_at(data, beta))
        scores = instrument * errors[:, None] + regression.residuals[:, 1:] * reverse[:, None]
        middle = scores.T @ scores
    else:
        middle = meat(regression, instrument, errors, se)
    extras = {"notes": (notes or []) + se_notes(regression, se), "details": details or {}}
    cov, se_type = bread @ middle @ bread.T, describe_se(regression, se)
    return Estimate.of(method, regression.sample, beta, cov, se_type, instrument, **extras)


def smallest_root(numerator: Array, denominator: Array) -> float:
    """The least value of b′Nb / b′Db: the smallest root of det(N − ℓD) = 0."""
    lower = np.linalg.cholesky(denominator)
    return float(np.linalg.eigvalsh(np.linalg.solve(lower, np.linalg.solve(lower, numerator).T))[0])


def check_constant(constant: Any) -> None:
    number = isinstance(constant, int | float | np.number) and not isinstance(constant, bool)
    if not number or not 0 <= constant < np.inf:
        raise ValueError(f"constant must be a number from zero up, such as 1; got {constant!r}.")


def fuller_root(root: float, constant: float, n: int) -> float:
    """The root of HFUL and FEFUL, given that of HLIM or FELIM: (ℓ − s)/(1 − s), s = (1 − ℓ)C/n."""
    check_constant(constant)
    shift = (1 - root) * constant / n
    if shift >= 1:
        raise ValueError(f"constant must be small beside the {n:,} rows; got {constant!r}.")
    return (root - shift) / (1 - shift)
