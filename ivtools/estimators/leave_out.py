"""Jackknife estimators whose instrument x̂ = Gx leaves out each row's own x.

D_A is the diagonal of A. The forms are those of Kolesár's R package ManyIV.
"""

import numpy as np

from ivtools._types import Array
from ivtools.core.method import with_shared_options
from ivtools.core.projections import Projections
from ivtools.core.regression import Regression
from ivtools.errors import warn
from ivtools.estimators.sandwich import (
    StandardError,
    choose_se,
    errors_at,
    fit_instrument,
    meat,
    solve,
)
from ivtools.estimators.trimming import ONE, Trimmed, trimmed
from ivtools.results.estimate import Estimate

_OFFERED = ("heterogeneous", "robust", "homoskedastic")


@with_shared_options
def ujive(
    regression: Regression, *, se: StandardError | None = None, partial_out: bool = False
) -> Estimate:
    """The unbiased jackknife estimator, for judges or examiners with many fixed effects.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = Gx and G = P − D_P D_M⁻¹M, where D_A is the diagonal of A. G has a
    zero diagonal however many controls there are. If effects differ, β̂ estimates a weighted mean
    of them.

    Parameters
    ----------
    partial_out : bool
        Remove the controls from y and x first, as the report does, so that the estimate does not
        depend on their levels.

    Returns
    -------
    Estimate
        On the rows of leverage below one. `details["dropped"]` counts the others.

    References
    ----------
    Goldsmith-Pinkham, Hull and Kolesár (2025), and Kolesár's R package ManyIV.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.fit("ujive").conf_int().round(2)
              lower  upper
    detained   0.16   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = trimmed(regression, "ujive")
    own = ujive_weights(kept.regression.design)
    if partial_out:
        kept.details["partial_out"] = True
    return _fit("ujive", kept, se_name, np.ones(len(own)), own, partial_out)


def ujive_weights(design: Projections) -> Array:
    """The b for which UJIVE's G is M_W − diag(b)M."""
    return (1 - design.controls.diagonal) / (1 - design.full.diagonal)


@with_shared_options
def ujive2013(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """UJIVE in its first form: the leave-out fit with the instruments, less that without them.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = (D_{M_W}⁻¹M_W − D_M⁻¹M)x, where D_A is the diagonal of A. Like
    `ujive`, it allows many controls, and depends a little on the levels of y and x.

    Returns
    -------
    Estimate
        On the rows of leverage below one. `details["dropped"]` counts the others.

    References
    ----------
    Kolesár (2013).

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.fit("ujive2013").conf_int().round(2)
              lower  upper
    detained   0.16   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = trimmed(regression, "ujive2013")
    design = kept.regression.design
    a, b = (1 / (1 - each.diagonal) for each in (design.controls, design.full))
    return _fit("ujive2013", kept, se_name, a, b)


@with_shared_options
def jive1(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """The original jackknife estimator, which many controls bias.

    Each row's first stage is fitted without that row, and the controls are then partialled out:
    β̂ = (x̂′x)⁻¹x̂′y with x̂ = M_W(I − D_M⁻¹M)x, where D_M is the diagonal of M.

    Returns
    -------
    Estimate
        On the rows of leverage below one. `details["dropped"]` counts the others.

    References
    ----------
    Angrist, Imbens and Krueger (1999).

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.fit("jive1").conf_int().round(2)
              lower  upper
    detained   0.15   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = trimmed(regression, "jive1")
    design = kept.regression.design
    K, p, own = design.instruments.rank, design.controls.rank, 1 - design.full.diagonal
    if p > max(K / 10, 3):
        kept.notes.append(
            f"With {p:,} controls, JIVE1 is biased away from OLS, roughly {p / K:.2g} times as "
            "much as 2SLS is towards it. 'ujive' is not."
        )
    return _fit("jive1", kept, se_name, np.ones(len(own)), 1 / own, partial_out=True)


@with_shared_options
def ijive1(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """The improved jackknife estimator, which partials out the controls first.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = M_W(I − D_P)⁻¹(P − D_P)M_W x, where D_P is the diagonal of P. Very
    small cells of fixed effects bias it.

    Returns
    -------
    Estimate
        On every row, unless one has a leverage of one on the instruments.

    References
    ----------
    Ackerberg and Devereux (2009).

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.fit("ijive1").conf_int().round(2)
              lower  upper
    detained   0.16   0.36
    """
    se_name = choose_se(regression, se, *_OFFERED)
    kept = Trimmed(regression, [], {"dropped": {}})
    if regression.design.instruments.diagonal.max() > ONE:
        kept = trimmed(regression, "ijive1")
    own = 1 - kept.regression.design.instruments.diagonal
    return _fit("ijive1", kept, se_name, np.ones(len(own)), 1 / own, partial_out=True)


def _fit(
    method: str, kept: Trimmed, se: str, a: Array, b: Array, partial_out: bool = False
) -> Estimate:
    """The estimate with G = diag(a)M_W − diag(b)M, or with M_W times that."""
    regression, notes, details = kept
    H_W, H = regression.design.controls, regression.design.full
    instrument = (a * regression.partialled[:, 1:].T - b * regression.residuals[:, 1:].T).T
    if not partial_out:
        _check_levels(method, regression, instrument, notes)
    return fit_instrument(
        method,
        regression,
        H_W.residuals(instrument) if partial_out else instrument,
        se,
        transposed=lambda e: H_W.residuals(a * e) - H.residuals(b * e),
        data=regression.partialled if partial_out else regression.data,
        notes=notes,
        details=details,
    )


def _check_levels(method: str, regression: Regression, instrument: Array, notes: list[str]) -> None:
    """Warn if it matters that x̂ is not orthogonal to the controls, the intercept included."""
    net, bread = solve(instrument, regression.partialled)
    cov = bread @ meat(regression, instrument, errors_at(regression.partialled, net), "robust")
    gaps = np.abs(solve(instrument, regression.data)[0] - net) / np.diagonal(cov @ bread.T) ** 0.5
    if gaps.max() > 0.25:
        notes.append(
            f"{method!r} depends on the levels of y and x, and on what the controls explain of "
            f"them. Here that moves it by {gaps.max():.2g} robust standard errors. Centre y and x, "
            "or use 'ujive' with partial_out=True, 'fejiv' or 'feful', which do not depend on them."
        )
        warn(notes[-1])
