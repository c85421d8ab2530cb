"""The plug-in variance of Q_xe, which allows effects to differ between rows.

Write x = π + η and e = r + ν, where π and r are the fitted means. With one effect for all, r is
zero at the true β. Otherwise only π′Ar is, and row i's score is ν_i (Aπ)_i + η_i (Ar)_i. The usual
variance leaves out the second term. With a and b the residuals of e and x on the instruments and
controls, scaled up for their leverage,

    V = Σ_i [a_i (Ax)_i + b_i (Ae)_i]² − Σ_{i≠j} A_ij² (a_i² b_j² + a_i b_i a_j b_j).

With clusters, the scores are summed within each before they are squared. This form is ours.
"""

import numpy as np

from ivtools._types import Array
from ivtools.algebra.shrinkage import stand_in_errors
from ivtools.core.jackknife import jackknife_matrix, leave_out
from ivtools.core.moments import in_t
from ivtools.core.projections import shared
from ivtools.core.regression import Regression


@shared
def residual_errors(regression: Regression) -> Array:
    """The residuals of `Regression.standardised`, each of about the size of its error."""
    full, dependence = regression.design.full, regression.dependence
    return stand_in_errors(full, dependence.cells, regression.standardised, dependence.links)


def scores(errors: Array, image: Array) -> Array:
    """Each row's score a(Ax) + b(Ae), as the constant and the slope of a line in t."""
    constant = errors[:, 0] * image[:, 1] + errors[:, 1] * image[:, 0]
    return np.column_stack([constant, -2 * errors[:, 1] * image[:, 1]])


def squared(products: Array) -> Array:
    """The polynomial Σ (s₀ + t s₁)², given the sums of products of s₀ and s₁."""
    return np.array([products[0, 0], products[0, 1] + products[1, 0], products[1, 1], 0, 0])


def counted_twice(pairs: Array) -> Array:
    """The polynomial that the squared scores hold twice, and the variance only once."""
    return in_t(pairs, "eexx") + in_t(pairs, "exxe")


@shared
def plug_in(regression: Regression, many_controls: bool, exact: bool) -> tuple[Array, Array, float]:
    """V as a polynomial in t; its first sum; and the relative error of its second.

    The first sum stands in where V is not positive.
    """
    errors, dependence = residual_errors(regression), regression.dependence
    each = scores(errors, leave_out(regression, many_controls, exact))
    pairs, error = jackknife_matrix(regression, many_controls, exact).pair_sums(errors, exact)
    variance = squared(each.T @ dependence.times(each)) - counted_twice(pairs)
    error, sizes = (np.einsum("aaaa->a", np.abs(sums)) for sums in (error, pairs))
    relative = float(np.max(error / np.where(sizes > 0, sizes, 1)))
    return variance, squared(each.T @ dependence.bounding.times(each)), relative
