"""HLIM and HFUL of Hausman, Newey, Woutersen, Chao and Swanson (2012).

As in the paper, the controls stand among both the regressors X = [x, W] and the instruments. With
C = H − diag(H), δ̂ = (X′(C − α)X)⁻¹X′(C − α)y. The controls' coefficients are solved out, so that
thousands of fixed effects need no matrix of their own.
"""

from typing import NamedTuple

import numpy as np

from ivtools._types import Array
from ivtools.core.regression import Regression, shared
from ivtools.errors import warn
from ivtools.estimators.sandwich import (
    StandardError,
    choose_se,
    errors_at,
    fuller_root,
    smallest_root,
    solve,
)
from ivtools.estimators.trimming import trimmed
from ivtools.results.estimate import Estimate

NOTICEABLE = 0.3  # standard errors
_NO_MINIMUM = (
    "HLIM's objective has no clear minimum: some controls rest on rows of leverage near one. "
    "Use 'felim' or 'ujive'."
)


class Solution(NamedTuple):
    alpha: float
    beta: Array
    bread: Array
    instrument: Array
    net: Array  # [y, x] less the combinations of controls that make W′(C − α)[y, x] zero


def hlim(regression: Regression, *, se: StandardError | None = None) -> Estimate:
    """A jackknife LIML, for many instruments, heteroskedasticity and few controls.

    With X = [x, W] and C = H − diag(H), δ̂ = (X′(C − α)X)⁻¹X′(C − α)y, where α is the least value
    of e′Ce / e′e over e = y − Xδ. It warns when many controls bias it: then use `felim`.

    Parameters
    ----------
    se : {"many_instruments"}
        The only one. It allows for heteroskedasticity, but not for effects that differ.

    Returns
    -------
    Estimate
        With α in `details["alpha"]`. Rows of leverage one are dropped, and counted in `details`.

    References
    ----------
    Hausman, Newey, Woutersen, Chao and Swanson (2012).

    Examples
    --------
    >>> model.fit("hlim").conf_int().round(2)
              lower  upper
    detained   0.16   0.35
    """
    return _estimate("hlim", regression, 0.0, se)


def hful(
    regression: Regression, *, constant: float = 1.0, se: StandardError | None = None
) -> Estimate:
    """HLIM with Fuller's adjustment, which gives wild estimates less often.

    It is `hlim` with (α − s)/(1 − s) for α, where s = (1 − α)C/n.

    Parameters
    ----------
    constant : float
        Fuller's C, from zero up.

    Examples
    --------
    >>> model.fit("hful").conf_int().round(2)
              lower  upper
    detained   0.17   0.35
    """
    return _estimate("hful", regression, constant, se)


def solution(regression: Regression, constant: float) -> Solution:
    """HFUL with this constant; zero gives HLIM."""
    alpha = fuller_root(_least_ratio(regression), constant, regression.n)
    net = _net_of_controls(regression, alpha)
    instrument = regression.design.full.off_diagonal(net[:, 1:]) - alpha * net[:, 1:]
    return Solution(alpha, *solve(instrument, net), instrument, net)


def _estimate(method: str, regression: Regression, constant: float, se: str | None) -> Estimate:
    """The variance has Σ = Σ_i e_i² (Cx̃)_i(Cx̃)_i′ + Σ_{i≠j} H_ij² e_i e_j x̃_i x̃_j′.

    Here x̃ is x less its regression on e.
    """
    choose_se(regression, se, "many_instruments")
    regression, notes, details = trimmed(regression, method)
    alpha, beta, bread, instrument, net = solution(regression, constant)
    H, e = regression.design.full, errors_at(net, beta)
    purged = net[:, 1:] - np.outer(e, e @ net[:, 1:] / (e @ e))
    scores = H.off_diagonal(purged) * e[:, None]
    cov = bread @ (scores.T @ scores + H.pair_sums(purged * e[:, None])) @ bread.T
    own = regression.design.controls.diagonal
    shift = bread @ ((own - own.mean()) * e @ purged)
    if np.any((shift**2 > NOTICEABLE**2 * cov.diagonal()) & (cov.diagonal() > 0)):
        notes.append(
            f"{method!r} is meant for few controls. The uneven leverage of these "
            f"{regression.design.controls.rank:,} moves the estimate by about "
            f"{np.abs(shift).max():.2g}. 'felim' and 'feful' are free of that."
        )
        warn(notes[-1])
    se_type = "many-instrument (heteroskedasticity-robust)"
    extras = {"notes": notes, "details": details | {"alpha": alpha}}
    return Estimate.of(method, regression.sample, beta, cov, se_type, instrument, **extras)


@shared
def _least_ratio(regression: Regression) -> float:
    """HLIM's α, by alternating between it and the controls' coefficients (Newton's method)."""
    H, alpha = regression.design.full, 0.0
    for _ in range(50):
        net = _net_of_controls(regression, alpha)
        previous, alpha = alpha, smallest_root(net.T @ H.off_diagonal(net), net.T @ net)
        if abs(alpha - previous) < 1e-8:  # the error that remains is of the order of its square
            return alpha
    raise ValueError(_NO_MINIMUM)


def _net_of_controls(regression: Regression, alpha: float) -> Array:
    """M_W[y, x] + w, where w in the span of W solves H_W(1 − α − diag H)w = H_W diag(H)M_W[y, x].

    It runs conjugate gradients, and refuses an α at which the objective is not convex in w.
    """
    H_W, leverage = regression.design.controls, regression.design.full.diagonal
    net = regression.partialled.copy()
    for column in net.T:
        small = 1e-26 * (column @ column)
        step = gap = H_W @ (leverage * column)
        for _ in range(1000):
            if (size := gap @ gap) <= small:
                break
            image = H_W @ ((1 - alpha - leverage) * step)
            if (curvature := step @ image) <= 0:
                raise ValueError(_NO_MINIMUM)
            column += size / curvature * step
            gap = gap - size / curvature * image
            step = gap + gap @ gap / size * step
        else:
            raise ValueError(_NO_MINIMUM)
    return net
