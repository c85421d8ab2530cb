"""Quick samples of a large calibrated design with independent rows.

A sample's cost lies in its sums over pairs of rows, whose weights are the same in every sample. So
they are listed once: the heavy pairs all, and a seeded selection of the others, weighted up. The
library's tests then run on these sums, and a close call is decided again on the whole ones.
Only CLC, whose weights can jump, may then decide otherwise than on the whole sums.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from ivtools._types import Array
from ivtools.algebra import limits
from ivtools.algebra.covariances import products
from ivtools.algebra.cross_fit import inverse_annihilator
from ivtools.algebra.jackknife import JackknifeMatrix, Sums
from ivtools.algebra.jackknife_factored import recentred_operator
from ivtools.algebra.operators import SymmetricOperator
from ivtools.algebra.progress import each
from ivtools.core import jackknife
from ivtools.core.moments import Moments, Variances
from ivtools.core.regression import Regression
from ivtools.model import Model
from ivtools.results.hypothesis import TestResult
from ivtools.simulation.calibration import Calibrated, Draw

PAIRS, TILE = 1_000_000, 2048
MOST_ROWS = 60_000  # distinct ones: listing the pairs takes time in the square of this
# A call is close within so many `_Pairs.error`s, and 1%: five standard errors of a statistic.
CLOSE = 25


class _Pairs:
    """Σ_{i≠j} w_ij a_i b_j, where w is the operator's square, or else the cross-fit weight."""

    def __init__(self, operator: SymmetricOperator, sizes: Array) -> None:
        rows = self.rows = operator.rows
        step = operator.pair_sums(sizes[:, None]).item() / 2 / PAIRS
        sizes, places = rows.means(sizes), np.arange(rows.size)

        def select(corner: tuple[int, ...]) -> list[Array]:
            down, across = (places[start : start + TILE] for start in corner)
            squares = operator.matrix.block(down, across) ** 2
            chance = squares * np.outer(sizes[down] / step, sizes[across])
            if corner[0] == corner[1]:
                chance = np.triu(chance, 1) + np.eye(len(down))
            i, j = np.nonzero(np.random.default_rng(corner).random(chance.shape, "f4") < chance)
            return [down[i], across[j], squares[i, j], np.minimum(chance[i, j], 1)]

        corners = list(combinations_with_replacement(range(0, rows.size, TILE), 2))
        i, j, squares, chance = map(np.hstack, zip(*each(select, corners, "Pairs"), strict=True))
        self.error = np.sqrt(np.sum(1 - chance)) / PAIRS
        squares /= rows.counts[i] * rows.counts[j]
        inverse = inverse_annihilator(operator)[rows.examples]  # type: ignore[arg-type]
        ratio = squares * inverse[i] * inverse[j]
        self.weights = [  # the upper triangle with half of its diagonal; each row's with itself
            (sparse.csr_array((w / chance / (1 + (i == j)), (i, j))), rows.spread(w[i == j]))
            for w in (squares, ratio / (1 + ratio))
        ]

    def pair_sums(self, columns: Array, cross_fit: bool = False) -> Array:
        upper, own = self.weights[cross_fit]
        totals = self.rows.compress(columns) * np.sqrt(self.rows.counts)[:, None]
        half = totals.T @ (upper @ totals)
        return half + half.T - (columns.T * own) @ columns


class _Thinned(JackknifeMatrix):
    def __init__(self, whole: JackknifeMatrix, selection: _Pairs) -> None:
        vars(self).update(vars(whole))
        self.whole, self.selection = whole, selection

    def __matmul__(self, columns: Array) -> Array:
        return self.whole @ columns

    def _traces(self, S: Any) -> Sums:
        return Sums(S.row_sums(self.selection))


class QuickDraw(Draw):
    """A sample whose tests take the quick sums, except in a close call."""

    whole: Model
    tolerance: float

    def test(self, *arguments: Any, **options: Any) -> TestResult:
        result = super().test(*arguments, **options)
        is_close = abs(result.statistic / result.critical_value - 1) < self.tolerance
        return self.whole.test(*arguments, **options) if is_close else result


@dataclass(frozen=True)
class Quick:
    """The design's own samples, as `QuickDraw`s."""

    design: Calibrated
    matrices: dict[bool, _Thinned] = field(repr=False)  # by `many_controls`

    def __call__(self, rng: np.random.Generator) -> Model:
        whole, pairs = self.design(rng), self.matrices[False].selection
        regression = Regression(whole._sample, self._projections)
        for form, matrix in self.matrices.items():
            _preset(regression.design, matrix, jackknife._matrix, form, False)
        _preset(regression, _cross_fit(regression, pairs), jackknife._moments, True, False, False)
        draw = QuickDraw(regression, self.design.model._regression)
        error = max(matrix.selection.error for matrix in self.matrices.values())
        draw.whole, draw.tolerance = whole, max(CLOSE * error, 0.01)
        return draw

    @cached_property
    def _projections(self) -> Any:
        """The same factors, apart from the model's, which must keep its whole sums."""
        return copy(self.design.model._regression.design)


def quickened(design: Calibrated, many_controls: bool) -> Calibrated | Quick:
    """The design with quick sums for the published jackknife and this form, where that pays."""
    data = design.model._regression
    projections, matrices = data.design, {}
    if data.dependence.correlated or not limits.SMALL < projections.rows.size <= MOST_ROWS:
        return design
    sizes = np.sum((design.errors @ data.standardiser) ** 2, axis=1) * projections.root_weights**2
    for form in {False, many_controls}:
        P = projections.instruments
        entries = recentred_operator(P, projections.controls, False) if form else P
        selection = _Pairs(entries, sizes + sizes.mean() / 4)
        matrices[form] = _Thinned(jackknife.jackknife_matrix(projections, form), selection)
    return Quick(design, matrices)


def _cross_fit(regression: Regression, pairs: _Pairs) -> Moments:
    image = jackknife.leave_out(regression, False, False)
    proxies = products(regression.standardised, regression.residuals @ regression.standardiser)
    linear = products(image, image).T * inverse_annihilator(regression.design.instruments) @ proxies
    sums = pairs.pair_sums(proxies, cross_fit=True).reshape(2, 2, 2, 2)
    variances = Variances("cross_fit", sums, sums, linear.reshape(sums.shape), lambda _: 0.0)
    plainer = jackknife._plain, jackknife._sum_of_squares
    builders: Any = [lambda: variances, *(partial(f, regression, False, False) for f in plainer)]
    return Moments(regression.scaling, regression.standardised.T @ image, builders)


def _preset(owner: Any, value: Any, function: Any, *arguments: Any) -> None:
    """Give a `shared` function its result."""
    vars(owner).setdefault("_shared", {})[function.__wrapped__, *arguments] = value
