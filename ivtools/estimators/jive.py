"""Mikusheva and Sun's JIVE, which shares its quadratic forms with the jackknife tests."""

from functools import partial

import numpy as np

from ivtools._types import Array
from ivtools.algebra.kernel import Kernel, recentred
from ivtools.errors import warn
from ivtools.estimators.cjive import leave_cluster_out
from ivtools.inference.moments import Moments, Variance, jackknife_moments
from ivtools.inference.validity import bias_cautions
from ivtools.regression import Regression
from ivtools.results.estimate import Estimate


def jive_point(moments: Moments) -> tuple[float, float]:
    """β̂ = Q_xy/Q_xx, and its variance Ψ(β̂)/Q_xx² (their section 4)."""
    _, q_xu, q_xx = moments.forms(0.0)
    if q_xx == 0:
        raise ValueError("JIVE is undefined: the leave-out first stage is exactly zero.")
    t = q_xu / q_xx
    gamma, family = moments.positive(t, "psi")
    if family is not moments.variances:
        warn(
            f"The {moments.variances.name} variance estimate of JIVE is negative; "
            f"the {family.name} variance stands in for it."
        )
    return float(moments.to_beta(np.array(t))), gamma.psi * (moments.scale / q_xx) ** 2


def jive(
    regression: Regression,
    *,
    variance: Variance | None = None,
    many_controls: bool = False,
    exact: bool = False,
) -> Estimate:
    moments = jackknife_moments(regression, variance, many_controls, exact)
    for caution in bias_cautions(regression, many_controls):
        warn(caution)
    beta, cov = jive_point(moments)
    se_type = f"many-instrument ({moments.variances.name.replace('_', '-')})"
    instrument = _instrument(regression, many_controls)
    sample = regression.sample
    return Estimate.of("jive", sample, np.array([beta]), np.array([[cov]]), se_type, instrument)


def _instrument(regression: Regression, many_controls: bool) -> Array:
    """M_W A M_W x, with the A of `jackknife_moments`."""
    design, x = regression.design, regression.partialled[:, 1:]
    if regression.sample.cluster is not None:
        return design.controls.residuals(leave_cluster_out(regression, refit=False))
    A: Kernel | None = design.instruments
    if many_controls:
        build = partial(recentred, design.instruments, design.controls)
        A = design.once("recentred on controls", build)
    assert A is not None
    return design.controls.residuals(A.off_diagonal(x))
