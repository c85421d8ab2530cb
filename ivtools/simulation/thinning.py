"""Quick samples of a large calibrated design with independent rows.

A sample's cost lies in its sums over pairs of rows, whose weights are the same in every sample. So
they are listed once: all the heavy pairs, and a seeded selection of the others, weighted up. The
library's tests then run on these sums, and `Draw` decides a close call again on the whole ones.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from ivtools._types import Array
from ivtools.algebra import limits
from ivtools.algebra.cross_fit import inverse_annihilator
from ivtools.algebra.jackknife import JackknifeMatrix, Sums
from ivtools.algebra.jackknife_factored import recentred_operator
from ivtools.algebra.progress import each
from ivtools.core import jackknife
from ivtools.core.jackknife import Moments
from ivtools.core.regression import Projections, Regression
from ivtools.simulation.calibration import Calibrated, Draw

PAIRS, TILE = 1_000_000, 2048
MOST_ROWS = 60_000  # distinct ones: listing the pairs takes time in the square of this


class _Thinned(JackknifeMatrix):
    """The design's matrix A, with its sums on pairs selected by A_ij² size_i size_j."""

    def __init__(self, design: Projections, many_controls: bool, sizes: Array) -> None:
        self.whole: Any = jackknife.jackknife_matrix(design, many_controls)
        vars(self).update(vars(self.whole))
        A = recentred_operator(self.P, design.controls, False) if many_controls else self.P
        rows, step = A.rows, A.pair_sums(sizes[:, None]).item() / 2 / PAIRS
        sizes, places = rows.means(sizes), np.arange(rows.size)

        def select(corner: tuple[int, ...]) -> list[Array]:
            down, across = (places[start : start + TILE] for start in corner)
            squares = A.matrix.block(down, across) ** 2
            chance = squares * np.outer(sizes[down] / step, sizes[across])
            if corner[0] == corner[1]:
                chance = np.triu(chance, 1) + np.eye(len(down))
            i, j = np.nonzero(np.random.default_rng(corner).random(chance.shape, "f4") < chance)
            return [down[i], across[j], squares[i, j], np.minimum(chance[i, j], 1)]

        corners = list(combinations_with_replacement(range(0, rows.size, TILE), 2))
        i, j, squares, chance = map(np.hstack, zip(*each(select, corners, "Pairs"), strict=True))
        # A statistic's relative error is two to six times that of the sum with the sizes.
        self.tolerance = max(25 * np.sqrt(np.sum(1 - chance)) / PAIRS, 0.005)
        squares /= rows.counts[i] * rows.counts[j]
        inverse: Any = inverse_annihilator(self.P)[rows.examples]
        ratio = squares * inverse[i] * inverse[j]
        self.weights = [  # the upper triangle with half of its diagonal; each row's with itself
            (sparse.csr_array((w / chance / (1 + (i == j)), (i, j))), rows.spread(w[i == j]))
            for w in (squares, ratio / (1 + ratio))
        ]

    def __matmul__(self, columns: Array) -> Array:
        return self.whole @ columns

    def _traces(self, S: Any) -> Sums:
        return Sums(S.row_sums(SimpleNamespace(pair_sums=partial(self.sums, False))))

    def sums(self, cross_fit: bool, columns: Array) -> Array:
        """Σ_{i≠j} w_ij a_i b_j, where w is A's square, or else the cross-fit weight."""
        (upper, own), rows = self.weights[cross_fit], self.P.rows
        totals = rows.compress(columns) * np.sqrt(rows.counts)[:, None]
        half = totals.T @ (upper @ totals)
        return half + half.T - (columns.T * own) @ columns

    def cross_fit(self, regression: Regression) -> Moments:
        image, data = jackknife.leave_out(regression, False, False), regression.standardised
        own = partial(jackknife._cross_fit, pair_sums=lambda a: (self.sums(True, a), np.zeros(4)))
        families = own, jackknife._plain, jackknife._sum_of_squares
        builders = [partial(build, regression, False, False) for build in families]
        return Moments(regression.scaling, data.T @ image, builders)


@dataclass(frozen=True)
class Quick:
    design: Calibrated
    projections: Projections  # a copy: the model's own must keep their whole sums
    matrices: list[_Thinned]  # the published one, and perhaps that for many controls

    def __call__(self, rng: np.random.Generator) -> Draw:
        whole = self.design(rng)
        regression = Regression(whole._sample, self.projections)
        fitted = regression.projected @ regression.standardiser  # one product with P serves all
        for form, matrix in zip((False, True), self.matrices, strict=False):
            image = fitted - matrix.whole._correction(regression.standardised)
            _preset(regression, image, jackknife.leave_out, form, False)
            _preset(self.projections, matrix, jackknife._matrix, form, False)
        moments = self.matrices[0].cross_fit(regression)
        _preset(regression, moments, jackknife._moments, True, False, False)
        tolerance = max(matrix.tolerance for matrix in self.matrices)
        return replace(whole, _regression=regression, whole=whole, tolerance=tolerance)


def quickened(design: Calibrated, many_controls: bool) -> Calibrated | Quick:
    """The same samples, with quick sums where those pay."""
    data = design.model._regression
    if data.dependence.correlated or not limits.SMALL < data.design.rows.size <= MOST_ROWS:
        return design
    sizes = np.sum((design.errors @ data.standardiser) ** 2, axis=1) * data.design.root_weights**2
    sizes += sizes.mean() / 4  # partialling spreads each error over other rows
    matrices = [_Thinned(data.design, form, sizes) for form in sorted({False, many_controls})]
    return Quick(design, copy(data.design), matrices)


def _preset(owner: Any, value: Any, function: Any, *arguments: Any) -> None:
    """Give a `shared` function its result."""
    vars(owner).setdefault("_shared", {})[function.__wrapped__, *arguments] = value
