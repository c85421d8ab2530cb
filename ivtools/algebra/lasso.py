"""Exact lasso paths of several problems at once, from their Gram matrices.

The minimiser of φ′Gφ/2 − c′φ + λ‖φ‖₁ is piecewise linear in λ. Each step takes every problem to
its next knot, where one column enters or leaves, so the folds of a cross-validation share one
loop. Only the columns of G that enter are ever computed, and there is no convergence tolerance.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ivtools._types import Array, Codes, Mask
from ivtools.algebra.basis import Splits
from ivtools.algebra.limits import require_memory

PENALTIES = 0.9 ** np.arange(66)  # as shares of the least penalty that selects nothing
PATIENCE = 20  # the search ends once this many more columns are in than at the best penalty
COLLINEAR = 1e-8  # what the active columns must leave of a unit diagonal for a column to enter


class Fit(NamedTuple):
    fitted: Array
    selected: Codes


class Lasso:
    """min ‖target − free·a − diag(factor)·basis·φ‖²/(2n) + λ Σ s_k|φ_k|, in each of the splits.

    s_k is the root mean square of column k net of the free columns, in the whole sample.
    """

    def __init__(self, target: Array, factor: Array, splits: Splits, free: Array) -> None:
        self.target, self.factor, self.splits, self.free = target, factor, splits, free
        # Each problem's free columns, made orthonormal by `_whiten`, are partialled out.
        given = np.column_stack([free, target])
        inner = np.array([[splits.means(a * b) for a in given.T] for b in given.T]).T
        values, vectors = np.linalg.eigh(inner[:, :-1, :-1])
        usable = values > 1e-10 * values.max(axis=1, keepdims=True, initial=0)
        self._whiten = vectors * (usable / np.sqrt(np.where(usable, values, 1)))[:, None, :]
        products = splits.products(given * factor[:, None])
        self._overlap = products[:, :, :-1] @ self._whiten
        self._explained = (inner[:, -1:, :-1] @ self._whiten)[:, 0]

        self._raw_columns, squares = splits.gram(factor)
        net = squares - np.square(self._overlap[-1]).sum(axis=1)
        varies = net > 1e-10 * squares
        self._scale = varies / np.sqrt(np.where(varies, net, 1))
        left = products[:, :, -1] - (self._overlap @ self._explained[:, :, None])[:, :, 0]
        self._targets = left * self._scale
        self.largest_penalty = float(np.abs(self._targets[-1]).max(initial=0))

    def _gram_columns(self, index: Codes) -> Array:
        shared = self._overlap @ self._overlap[np.arange(len(index)), index, :, None]
        return (self._raw_columns(index) - shared[:, :, 0]) * self._scale * self._scale[index, None]

    def knots(self, floor: float) -> Iterator[tuple[Array, Array]]:
        """Penalties and standardised coefficients, down to this share of the largest penalty."""
        return knots(self._gram_columns, self._targets, floor * self.largest_penalty)

    def _on_grid(self) -> Iterator[Array]:
        """Every problem's slopes at each of the `PENALTIES` in turn."""
        path, each = self.knots(PENALTIES[-1]), np.arange(self.splits.count)
        penalties, points = (first[None] for first in next(path))
        goals = PENALTIES * self.largest_penalty
        while len(goals):
            if more := list(islice(path, 6)):
                passed = max((penalties.min(axis=1) > goals[0]).sum() - 1, 0)
                penalties = np.concatenate([penalties[passed:], [step[0] for step in more]])
                points = np.concatenate([points[passed:], [step[1] for step in more]])
            ready, goals = np.split(goals, [np.count_nonzero(goals >= penalties[-1].max())])
            after = (penalties > ready[:, None, None]).sum(axis=1)
            before = np.maximum(after - 1, 0)
            high, low = penalties[before, each], penalties[after, each]
            share = ((high - ready[:, None]) / np.where(high > low, high - low, np.inf))[..., None]
            yield from (
                (1 - share) * points[before, each] + share * points[after, each]
            ) * self._scale

    def _on_free(self, slopes: Array) -> Array:
        left = self._explained - (slopes[:, None, :] @ self._overlap)[:, 0]
        return (self._whiten @ left[:, :, None])[:, :, 0]

    def cross_validated(self) -> Fit:
        """The fit at the penalty with the least squared error on the rows left out."""
        best, least, size = np.zeros(self._targets.shape), np.inf, 0
        for slopes in self._on_grid() if self.largest_penalty > 0 else ():
            entered = int(np.count_nonzero(slopes[-1]))
            if entered > size + PATIENCE:
                break
            errors = self.target - self.factor * self.splits.predict(slopes)
            errors -= np.einsum("ij,ij->i", self.free, self._on_free(slopes)[self.splits.folds])
            if (error := float(errors @ errors)) < least * (1 - 1e-12):
                best, least, size = slopes, error, entered
        basis = self.splits.basis
        varying = self.factor * basis.rows.expand(basis.times(best[-1]))
        return Fit(varying + self.free @ self._on_free(best)[-1], np.flatnonzero(best[-1]))

    def refitted(self, selected: Codes) -> Array:
        """The least-squares fit on the free and the selected columns."""
        basis, n = self.splits.basis, len(self.target)
        require_memory(3 * n * len(selected), "Refitting after the lasso", "Use fewer columns")
        chosen = basis.rows.expand(basis.columns(selected)) * self.factor[:, None]
        return least_squares_fit(np.hstack([self.free, chosen]), self.target)


def least_squares_fit(columns: Array, targets: Array) -> Array:
    """The fitted values, whatever the columns' units and rank."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return columns @ np.linalg.lstsq(columns, targets, rcond=1e-7)[0]


def knots(
    gram_columns: Callable[[Codes], Array], targets: Array, floor: float
) -> Iterator[tuple[Array, Array]]:
    """Each problem's penalty and coefficients, knot after knot, down to the penalty `floor`.

    Row f of `targets` is problem f's c. Row f of `gram_columns(j)` is column j[f] of its G, whose
    diagonal should be of order one.
    """
    count, width = targets.shape
    each = np.arange(count)
    slack, coefficients = targets.copy(), np.zeros((count, width))  # slack is c − Gφ
    penalty = np.maximum(np.abs(targets).max(axis=1), floor)
    active, barred = np.zeros((2, count, width), dtype=bool)
    # Step k owns slot k. A slot whose column has left, or that took none, has sign zero.
    index, signs = np.zeros((count, 0), dtype=np.intp), np.zeros((count, 0))
    gram, inverse = np.zeros((count, 0, width)), np.zeros((count, 0, 0))

    for k in range(20 * width + 50):
        if k == index.shape[1]:
            more = max(k // 2, 32)
            require_memory(
                3 * count * (k + more) * (width + k + more),
                f"The lasso on {width:,} columns in {count:,} folds",
                "Use fewer folds or columns",
            )
            index, signs = _grown(index, 0, more), _grown(signs, 0, more)
            gram, inverse = _grown(gram, 0, more, 0), _grown(inverse, 0, more, more)
        slots, solved = index[:, : k + 1], inverse[:, : k + 1, : k + 1]
        sign = signs[:, : k + 1]
        direction = (solved @ sign[:, :, None])[:, :, 0]
        drift = (direction[:, None, :] @ gram[:, : k + 1])[:, 0]

        free, level = ~(active | barred), penalty[:, None]
        to_enter = np.minimum(
            _time(level - slack, 1 - drift, free), _time(level + slack, 1 + drift, free)
        )
        to_leave = _time(sign * coefficients[each[:, None], slots], -sign * direction, sign != 0)
        column, slot = to_enter.argmin(axis=1), to_leave.argmin(axis=1)
        enter_at, leave_at = to_enter[each, column], to_leave[each, slot]
        step = np.minimum(enter_at, leave_at).clip(0)
        going = step < penalty - floor
        step = np.where(going, step, penalty - floor)
        penalty = np.where(going, penalty - step, floor)
        slack -= step[:, None] * drift
        problem, live = np.nonzero(sign)
        coefficients[problem, slots[problem, live]] += step[problem] * direction[problem, live]
        leaves = going & (leave_at < enter_at)
        f, gone = each[leaves], slot[leaves]
        coefficients[f, slots[f, gone]] = 0
        yield penalty, coefficients.copy()
        if not going.any():
            return

        # A column that enters or leaves changes the inverse by a matrix of rank one.
        gram[:, k] = new = gram_columns(column)
        overlap = new[each[:, None], slots] * (sign != 0)
        change = (solved @ overlap[:, :, None])[:, :, 0]
        pivot = new[each, column] - (change * overlap).sum(axis=1)
        change[:, k] = -1
        enters = going & ~leaves & (pivot > COLLINEAR)
        barred[each, column] |= going & ~leaves & ~enters
        weight = enters / np.maximum(pivot, COLLINEAR)
        change[f], weight[f] = solved[f, gone], -1 / solved[f, gone, gone]
        solved += (weight[:, None] * change)[:, :, None] * change[:, None, :]
        slots[:, k], sign[:, k] = column, enters * np.sign(slack[each, column])
        active[each, column] |= enters
        if len(f):
            solved[f, gone] = solved[f, :, gone] = sign[f, gone] = 0
            active[f, slots[f, gone]] = barred[f] = False
    raise ValueError("The lasso's path does not end: its columns are too close to collinear.")


def _time(distance: Array, speed: Array, allowed: Mask) -> Array:
    return np.where(allowed & (speed > 1e-9), distance / np.maximum(speed, 1e-9), np.inf)


def _grown(array: np.ndarray, *more: int) -> np.ndarray:
    grown = np.zeros(np.add(array.shape, more), array.dtype)
    grown[tuple(map(slice, array.shape))] = array
    return grown
