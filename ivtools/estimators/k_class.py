"""The k-class: β̂ = (x̂′x)⁻¹x̂′y with x̂ = (M_W − κM)x."""

from dataclasses import replace

import numpy as np

from ivtools._types import Array
from ivtools.core.regression import Later, Regression
from ivtools.estimators.sandwich import (
    SANDWICHES,
    StandardError,
    check_constant,
    choose_se,
    describe_se,
    errors_at,
    fit_instrument,
    meat,
    se_notes,
    smallest_root,
    solve,
)
from ivtools.estimators.stages import control_coefficients
from ivtools.results.estimate import Estimate


def ols(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """Ordinary least squares, which ignores the instruments.

    β̂ = (x′M_W x)⁻¹x′M_W y. It is biased if x is endogenous, and serves for comparison.

    Parameters
    ----------
    se : {"robust", "homoskedastic", "cluster", "serial"}
        By default the model's clusters or lags, or else "robust". It cannot allow for shares.

    Returns
    -------
    Estimate
        With the controls' coefficients in `control_params`.

    References
    ----------
    Cameron, Gelbach and Miller (2011) and Newey and West (1987), for the standard errors.

    Examples
    --------
    >>> model.fit("ols").conf_int().round(2)
              lower  upper
    detained   0.36   0.42
    """
    if se is None and regression.dependence.se == "akm":
        se = "robust"  # x is no sum of shocks
    se_name = choose_se(regression, se, *SANDWICHES[:-1])
    fit = fit_instrument("ols", regression, regression.partialled[:, 1:], se_name)
    return _with_controls(fit, regression, 0, se_name)


def tsls(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """Two-stage least squares, for a few strong instruments.

    β̂ = (x′Px)⁻¹x′Py. With many instruments it is biased towards OLS, which no standard error
    repairs.

    Parameters
    ----------
    se : {"robust", "homoskedastic", "cluster", "serial", "akm", "heterogeneous"}
        By default the model's clusters, lags or shares, or else "robust". "heterogeneous" allows
        effects to differ between independent rows.

    References
    ----------
    Imbens and Angrist (1994) for what it estimates; Bound, Jaeger and Baker (1995) for its bias.

    Examples
    --------
    >>> model.fit("2sls").conf_int().round(2)
              lower  upper
    detained   0.18   0.36
    """
    se_name = choose_se(regression, se, *SANDWICHES, "heterogeneous")
    P, first_stage = regression.design.instruments, regression.projected[:, 1:]
    fit = fit_instrument("2sls", regression, first_stage, se_name, transposed=P.__matmul__)
    return _with_controls(fit, regression, 1, se_name)


def liml(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """Limited-information maximum likelihood, for many instruments and homoskedastic errors.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = (M_W − κM)x, where κ is the least value of e′M_W e / e′Me over
    e = y − xβ. With many instruments, heteroskedasticity or effects that differ bias it.

    Parameters
    ----------
    se : {"many_instruments", "robust", "homoskedastic", "cluster", "serial", "akm"}
        By default the model's clusters, lags or shares. Otherwise "many_instruments", which assumes
        homoskedasticity and is the only one that allows for many instruments.

    Returns
    -------
    Estimate
        With κ in `details["kappa"]`, and the controls' coefficients in `control_params`.

    References
    ----------
    Anderson and Rubin (1949); Bekker (1994) and Hansen, Hausman and Newey (2008) for the variance.

    Examples
    --------
    >>> model.fit("liml").conf_int().round(2)
              lower  upper
    detained   0.16   0.35
    """
    return _k_class("liml", regression, _liml_excess(regression), se)


def fuller(
    regression: Regression, *, constant: float = 1.0, se: StandardError | None = None
) -> Estimate:
    """Fuller's adjustment of LIML, which gives wild estimates less often.

    It is `liml` with κ less C/(n − K − p), and needs homoskedasticity as LIML does.

    Parameters
    ----------
    constant : float
        Fuller's C, from zero up.

    References
    ----------
    Fuller (1977); Hansen, Hausman and Newey (2008) for the variance.

    Examples
    --------
    >>> model.fit("fuller", constant=4).conf_int().round(2)
              lower  upper
    detained   0.17   0.35
    """
    check_constant(constant)
    excess = _liml_excess(regression) - constant / regression.design.residual_df
    return _k_class("fuller", regression, excess, se)


def mbtsls(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """Bias-corrected 2SLS, for many instruments, many controls and homoskedastic errors.

    β̂ = (x̂′x)⁻¹x̂′y with x̂ = (M_W − κM)x and κ = 1 + K/(n − K − p).

    References
    ----------
    Kolesár, Chetty, Friedman, Glaeser and Imbens (2015). The many-instrument variance is ours.

    Examples
    --------
    >>> model.fit("mbtsls").conf_int().round(2)
              lower  upper
    detained   0.16   0.35
    """
    design = regression.design
    return _k_class("mbtsls", regression, design.instruments.rank / design.residual_df, se)


def _liml_excess(regression: Regression) -> float:
    """κ − 1, found without the cancellation that κ itself would suffer."""
    projected, partialled = regression.projected, regression.partialled
    share = max(smallest_root(projected.T @ projected, partialled.T @ partialled), 0.0)
    return share / (1 - share)


def _k_class(method: str, regression: Regression, excess: float, se: str | None) -> Estimate:
    se = choose_se(regression, se, "many_instruments", *SANDWICHES)
    first_stage = regression.projected[:, 1:]
    instrument = first_stage - excess * regression.residuals[:, 1:]
    beta, bread = solve(instrument, regression.partialled)
    errors = errors_at(regression.partialled, beta)
    details: dict[str, object] = {"kappa": 1 + excess}
    se_type = describe_se(regression, se)
    if se == "many_instruments":
        normal, rest = _many_instrument_meat(regression, beta, like_liml=method != "mbtsls")
        cov, se_type = bread @ (normal + rest) @ bread.T, "many-instrument (homoskedastic)"
        details["bekker_cov"] = bread @ normal @ bread.T
    elif se == "homoskedastic":
        cov = errors @ errors / regression.n * bread
    else:  # with Px in the scores, as linearmodels has it
        cov = bread @ meat(regression, first_stage, errors, se) @ bread.T
    extras = {"notes": se_notes(regression, se), "details": details}
    fit = Estimate.of(method, regression.sample, beta, cov, se_type, instrument, **extras)
    return _with_controls(fit, regression, 1 + excess, se)


def _with_controls(fit: Estimate, regression: Regression, kappa: float, se: str) -> Estimate:
    found = fit.params.to_numpy(copy=True), fit.cov.to_numpy(copy=True)
    return replace(fit, _controls=Later(control_coefficients, regression, *found, kappa, se))


def _many_instrument_meat(
    regression: Regression, beta: Array, like_liml: bool
) -> tuple[Array, Array]:
    """The variance of x̂′e under normal errors (Bekker 1994), and what other errors add to it.

    For LIML and Fuller these are Hansen, Hausman and Newey's (2008) Σ_B and A + A′ + B, with
    M_W for their identity matrix. MBTSLS does not purge x of e, so Cov(v, e) enters too.
    """
    design = regression.design
    K, df = design.instruments.rank, design.residual_df
    e, fitted_e = errors_at(regression.partialled, beta), errors_at(regression.projected, beta)
    first_stage, v = regression.projected[:, 1:], regression.residuals[:, 1:]
    variance = e @ e / max(K + df - len(beta), 1)
    if like_liml:
        slope = e @ regression.partialled[:, 1:] / (e @ e)
        signal, v = first_stage - np.outer(fitted_e, slope), v - np.outer(e - fitted_e, slope)
        share, crossed = float(fitted_e @ fitted_e / (e @ e)), np.zeros((len(beta),) * 2)
    else:
        signal, share, covariance = first_stage, K / (K + df), e @ v / df
        crossed = np.outer(covariance, covariance)
    excess = share / (1 - share)
    normal = variance * (signal.T @ signal + excess**2 * v.T @ v) + (K + excess**2 * df) * crossed

    leverage, free = design.instruments.diagonal, 1 - design.controls.diagonal
    uneven, left = (leverage - K / (K + df) * free) / (1 - share), free - leverage
    third = np.outer(uneven @ first_stage, e**2 @ v / ((1 - share) * np.sum(free**3)))
    fourth = (v.T * (e**2 - variance * free)) @ v - 2 * (left @ left) * crossed
    return normal, third + third.T + uneven @ uneven * fourth / np.sum((free * left) ** 2)
