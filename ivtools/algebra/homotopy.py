"""Exact lasso paths of several problems at once, from their Gram matrices.

The minimiser of φ′Gφ/2 − c′φ + λ‖φ‖₁ is piecewise linear in λ. Each step takes every problem to
its next knot, where one column enters or leaves, so the folds of a cross-validation share one
loop. Only the columns of G that enter are ever computed, and there is no convergence tolerance.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ivtools._types import Array, Codes, Mask
from ivtools.algebra.memory import require_memory

COLLINEAR = 1e-8  # what the active columns must leave of a unit diagonal for a column to enter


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
