"""Mikusheva and Sun's JIVE, which shares its quadratic forms with the jackknife tests."""

import numpy as np

from ivtools.core.jackknife import Variance, jackknife_moments, leave_out
from ivtools.core.method import ManyControls, with_shared_options
from ivtools.core.moments import Moments
from ivtools.core.regression import Regression
from ivtools.core.validity import bias_cautions
from ivtools.errors import warn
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


@with_shared_options
def jive(
    regression: Regression,
    *,
    variance: Variance | None = None,
    many_controls: ManyControls = False,
    exact: bool = False,
) -> Estimate:
    """The jackknife estimator that goes with the jackknife tests.

    β̂ = x′Ay / x′Ax, where y and x are net of the controls, and A is P with zeros on its diagonal
    or within clusters. Its variance allows for many instruments and heteroskedasticity, and assumes
    one effect for all.

    Parameters
    ----------
    variance : {"cross_fit", "standard"}
        By default "cross_fit", except with clusters or `many_controls`.

    Returns
    -------
    Estimate
        On every row. Its interval needs a large `diagnostics().f_tilde`.

    References
    ----------
    Mikusheva and Sun (2022), section 4.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.fit("jive", many_controls=True).conf_int().round(2)
              lower  upper
    detained   0.16   0.35
    """
    moments = jackknife_moments(regression, variance, many_controls, exact)
    for caution in bias_cautions(regression, many_controls):
        warn(caution)
    beta, cov = jive_point(moments)
    se_type = f"many-instrument ({moments.variances.name.replace('_', '-')})"
    first_stage = leave_out(regression, many_controls, exact)[:, 1:] / regression.standardiser[1, 1]
    instrument = regression.design.controls.residuals(first_stage)
    details = {"error_bound": moments.variances.relative_error(moments.to_t(beta))}
    estimates = np.array([beta]), np.array([[cov]])
    return Estimate.of("jive", regression.sample, *estimates, se_type, instrument, details=details)
