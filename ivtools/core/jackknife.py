"""The matrix A of a jackknife, which pairs only independent rows, and the variances of a′Ab.

As published, A is P with zeros where rows are linked: on the diagonal (Mikusheva and Sun 2022) or
within clusters (Ligtenberg 2023). With `many_controls` it is P − M_W Θ M_W, where Θ makes it zero
on the links. It then annihilates the controls too.
"""

from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from ivtools._types import Array
from ivtools.algebra.cross_fit import cross_fit_sums, inverse_annihilator
from ivtools.algebra.unlinked import Unlinked
from ivtools.core.dependence import Dependence
from ivtools.core.moments import Moments, Variances
from ivtools.core.projections import shared
from ivtools.core.regression import Regression
from ivtools.core.validity import NothingToCompare, check_spread_over_clusters
from ivtools.errors import check_choice

Variance = Literal["cross_fit", "standard"]


def check_variance(variance: Variance | None) -> None:
    if variance in ("heterogeneous", "leave_three_out"):
        raise ValueError(f"Only 'jackknife_lm' has variance={variance!r}.")
    if variance is not None:
        check_choice("variance", variance, get_args(Variance))


def jackknife_moments(
    regression: Regression, variance: Variance | None, many_controls: bool, exact: bool
) -> Moments:
    """The moments that the options and the model's dependence call for."""
    check_variance(variance)
    dependence = regression.dependence
    as_published = not (many_controls or dependence.correlated)
    if variance == "cross_fit" and not as_published:
        reason = dependence.feature or "many_controls=True"
        raise ValueError(f"There is no cross-fit variance with {reason}. Leave `variance` out.")
    return _moments(regression, as_published and variance != "standard", many_controls, exact)


def jackknife_matrix(regression: Regression, many_controls: bool, exact: bool) -> Unlinked:
    design = regression.design
    return design.recentred(exact) if many_controls else design.unlinked


@shared
def leave_out(regression: Regression, many_controls: bool, exact: bool) -> Array:
    """A times `Regression.standardised`. Its second column is the leave-out first stage."""
    check_spread_over_clusters(regression.design)
    image = jackknife_matrix(regression, many_controls, exact) @ regression.standardised
    if not np.sum(image**2) > 1e-10 * np.sum((regression.projected @ regression.standardiser) ** 2):
        raise NothingToCompare(
            f"The instruments do not link any two {regression.dependence.unit}s, so a jackknife "
            "test has nothing to compare. Each instrument (each judge, say) must appear in several."
        )
    return image


@shared
def _moments(regression: Regression, cross_fit: bool, many_controls: bool, exact: bool) -> Moments:
    forms = regression.standardised.T @ leave_out(regression, many_controls, exact)
    families = [_plain, _sum_of_squares]
    if cross_fit or many_controls:
        families.insert(0, _cross_fit if cross_fit else _unbiased)
    builders = [partial(each, regression, many_controls, exact) for each in families]
    return Moments(regression.scaling, forms, builders)


def products(first: Array, second: Array) -> Array:
    """Each column of the first times each of the second."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _linear(dependence: Dependence, image: Array, data: Array) -> Array:
    scores = products(image, data)
    return (scores.T @ dependence.times(scores)).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3)


def _cross_fit(regression: Regression, many_controls: bool, exact: bool) -> Variances:
    P, image = regression.design.instruments, leave_out(regression, many_controls, exact)
    proxies = products(regression.standardised, regression.residuals @ regression.standardiser)
    sums, error = cross_fit_sums(P, proxies, exact)
    linear = (products(image, image).T * inverse_annihilator(P)) @ proxies
    pairs, linear, error = (
        each.reshape(2, 2, 2, 2) for each in (sums, linear, np.outer(error, error))
    )
    return Variances("cross_fit", pairs, pairs, linear, error)


def _unbiased(regression: Regression, many_controls: bool, exact: bool) -> Variances:
    """With the covariances that would give the observed products of residuals, on average."""
    image = leave_out(regression, many_controls, exact)
    sums = regression.design.recentred(exact).unbiased_sums(regression.standardised, image, exact)
    return Variances.of(f"{regression.dependence.prefix}many_controls", *sums)


def _plain_data(regression: Regression, many_controls: bool) -> Array:
    if not many_controls:
        return regression.standardised
    return regression.standardised * inverse_annihilator(regression.design.controls)[:, None] ** 0.5


@shared
def _plain(regression: Regression, many_controls: bool, exact: bool) -> Variances:
    """With products of residuals for the covariances."""
    data, dependence = _plain_data(regression, many_controls), regression.dependence
    pairs, error = jackknife_matrix(regression, many_controls, exact).pair_sums(data, exact)
    linear = _linear(dependence, leave_out(regression, many_controls, exact), data)
    return Variances.of(dependence.prefix.rstrip("_") or "standard", pairs, error, linear)


def _sum_of_squares(regression: Regression, many_controls: bool, exact: bool) -> Variances:
    """The last resort, in which Ψ cannot be negative."""
    plain, data = _plain(regression, many_controls, exact), _plain_data(regression, many_controls)
    linear = _linear(
        regression.dependence.bounding, leave_out(regression, many_controls, exact), data
    )
    return replace(plain, name="sum-of-squares", crossed=0 * plain.crossed, linear=linear)
