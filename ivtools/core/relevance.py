"""The F statistics of a first stage, with the conventions of ivreg2 and ivDiag."""

import numpy as np
from scipy import linalg

from ivtools._types import Array
from ivtools.algebra.rows import combine_codes
from ivtools.core.dependence import Dependence
from ivtools.core.regression import Regression, shared
from ivtools.core.scores import instrument_basis
from ivtools.errors import Undefined, warn

SINGULAR = 1e-11  # the ratio of a covariance's least eigenvalue to its greatest


def whitened_scores(
    regression: Regression, dependence: Dependence, errors: Array, columns: Array
) -> Array:
    """Σ^(−1/2) Z′ times the columns, where Σ is the estimated variance of Z′`errors`."""
    values, totals = _diagonalised(regression, dependence, errors, columns)
    if values[0] < 0:
        return whitened_scores(regression, dependence.fall_back(), errors, columns)
    return totals / np.sqrt(values)[:, None]


def exclusion_wald(regression: Regression, dependence: Dependence, weights: Array) -> float:
    """Wald's χ² for the instruments in the regression of [y, x] times `weights`."""
    errors, fitted = regression.residuals @ weights, regression.projected @ weights
    return _chi_squared(regression, dependence, errors, fitted)


def _chi_squared(
    regression: Regression,
    dependence: Dependence,
    errors: Array,
    column: Array,
    beyond: Array | None = None,
) -> float:
    """g′Σ⁻¹g for g = Z′`column`. As in ivreg2, a two-way Σ is inverted even if indefinite."""
    values, totals = _diagonalised(regression, dependence, errors, column, beyond)
    statistic = float(totals**2 @ (1 / values))
    if values[0] < 0 and statistic <= 0:
        return _chi_squared(regression, dependence.fall_back(), errors, column, beyond)
    if values[0] < 0:
        warn(
            f"The {dependence.se_type} covariance matrix of the instruments' scores is not "
            "positive definite, as happens with few clusters. The joint statistics invert it as "
            "ivreg2 does, and are not reliable. The effective F needs no inverse."
        )
    return statistic


def _diagonalised(
    regression: Regression,
    dependence: Dependence,
    errors: Array,
    columns: Array,
    beyond: Array | None = None,
) -> tuple[Array, Array]:
    """The eigenvalues of the variance of Z′`errors`, and Z′ times the columns on its eigenvectors.

    With `beyond`, Z is the part of the instruments that is orthogonal to those columns.
    """
    k, count, unit = regression.design.instruments.rank, dependence.count, dependence.unit
    if k >= count:
        raise Undefined(
            f"It needs fewer instruments than {unit}s; there are {k:,} instruments and "
            f"{count:,} {unit}s."
        )
    try:
        basis = instrument_basis(regression.design)
    except ValueError as error:  # too large for the memory allowed
        raise Undefined(str(error)) from None
    covariance, totals = basis.covariance(dependence, errors, errors), basis.coordinates(columns)
    if beyond is not None and beyond.size:
        rest = linalg.qr(basis.coordinates(beyond))[0][:, beyond.shape[1] :]
        covariance, totals = rest.T @ covariance @ rest, rest.T @ totals
    values, vectors = np.linalg.eigh(covariance)
    if np.abs(values).min() <= SINGULAR * max(values[-1], errors @ errors / len(errors)):
        raise Undefined(
            "The covariance matrix of the instruments' scores has no inverse, as when an "
            f"instrument varies in one {unit} only."
        )
    return values, vectors.T @ totals


def as_f(regression: Regression, dependence: Dependence, wald: float, df: int) -> float:
    return wald / df * dependence.wald_factor(regression.design.residual_df)


def conditional_f(regression: Regression, dependence: Dependence, position: int) -> float:
    """Sanderson and Windmeijer's F: the instruments' power beyond what other regressors use."""
    fitted, others = regression.projected[:, 1:], np.arange(regression.n_endogenous) != position
    lengths, weights = np.linalg.norm(fitted[:, others], axis=0), np.ones(len(others))
    weights[others] = (
        -np.linalg.lstsq(fitted[:, others] / lengths, fitted[:, position])[0] / lengths
    )
    wald = exclusion_wald(regression, dependence, np.r_[0, weights])
    return as_f(regression, dependence, wald, regression.design.instruments.rank - others.sum())


def rank_statistic(regression: Regression, errors: Array) -> float:
    """Kleibergen and Paap's rk χ², for the null that the first stages' rank is one short.

    `errors` stands for [y, x] in the variance: its residuals give Wald's form, and the partialled
    data the LM form.
    """
    combinations = _by_strength(regression)
    fitted = regression.projected @ combinations
    weakest, dependence = errors @ combinations[:, 0], regression.dependence
    return _chi_squared(regression, dependence, weakest, fitted[:, 0], fitted[:, 1:])


def cragg_donald_f(regression: Regression) -> float:
    """The homoskedastic F of the combination of regressors that the instruments explain least."""
    weakest, design = _by_strength(regression)[:, 0], regression.design
    fitted, left = regression.projected @ weakest, regression.residuals @ weakest
    return float(fitted @ fitted / (left @ left)) * design.residual_df / design.instruments.rank


@shared
def _by_strength(regression: Regression) -> Array:
    """The regressors' canonical combinations, weakest first, as weights on [y, x].

    They are scaled by x′x and not by the errors' covariance, which is singular when one regressor
    is an instrument less another, as experience is age less schooling.
    """
    whole, fitted = (
        np.linalg.qr(a[:, 1:], "r") for a in (regression.partialled, regression.projected)
    )
    inverse = np.linalg.inv(whole)
    directions = inverse @ np.linalg.svd(fitted @ inverse)[2][::-1].T
    return np.vstack([np.zeros(len(inverse)), directions])


def effective_f(regression: Regression) -> float:
    """Montiel Olea and Pflueger's F: x′Px over its estimated mean under useless instruments."""
    if regression.n_endogenous > 1:
        raise Undefined("It is defined for one endogenous regressor.")
    dependence, P = regression.dependence, regression.design.instruments
    fitted, errors = regression.projected[:, 1], regression.residuals[:, 1]
    noise, least = dependence.linked_sum(P, errors), SINGULAR * (errors @ errors) / regression.n
    if noise <= least and dependence.bounding is not dependence:
        noise = dependence.fall_back().linked_sum(P, errors)
    if noise <= least:
        raise Undefined(
            f"The instruments' scores sum to zero in every {dependence.unit}, as when each "
            f"instrument varies in one {dependence.unit} only."
        )
    return float(fitted @ fitted / noise) * dependence.wald_factor(_effective_df(regression))


def _effective_df(regression: Regression) -> int:
    """n − K − p. As in ivDiag, fixed effects count as one if a set of them lies within clusters."""
    design = regression.design
    nested = any(
        combine_codes(effect, cluster).max() == effect.max()
        for effect in regression.sample.fixed_effects
        for cluster in regression.dependence.clusterings
    )
    return design.residual_df + (design.effects.rank - 1 if nested else 0)
