"""The joint confidence region of two coefficients, from any test, on a grid."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ivtools._types import Array, Bounds
from ivtools.algebra.progress import progress
from ivtools.core.regression import Regression
from ivtools.errors import check_whole
from ivtools.inference.procedure import Procedure, give_cautions
from ivtools.results.confidence_set import ConfidenceRegion

Margin = Callable[[Array], float]
DOUBLINGS = 5  # of the default window, before the region is taken to go on


def joint_region(
    procedure: Procedure, method: str, level: float, bounds: Any, grid: int
) -> ConfidenceRegion:
    """The pairs that the test does not reject, on `grid` points a side within `bounds`."""
    names = procedure.regression.sample.x_names
    if len(names) != 2:
        raise ValueError(
            f"A confidence region needs two endogenous regressors; the model has {len(names)}. "
            "Test the values that interest you with `test`, or give 'ar' or 'clr' a parameter=."
        )
    check_whole("grid", grid, 3)
    margin = partial(_margin, procedure)
    start, shape = _ellipse(procedure.regression)
    box = _window(margin, start, shape) if bounds is None else _checked(bounds, names)
    axes = np.linspace(box[:, 0], box[:, 1], grid).T
    points = progress(list(product(*axes)), "Region")
    margins = np.reshape([margin(np.array(point)) for point in points], (grid, grid))
    shadows = [_shadow(margin, axes, margins, shape, k) for k in range(2)]
    region = ConfidenceRegion(
        method,
        level,
        names,
        axes,
        margins,
        margin,
        shadows,
        procedure.details,
        procedure.assumes(method),
    )
    if bounds is None and region.touches_bounds:
        procedure.cautions.add(
            "The region touches the bounds that were derived from the data, and may go "
            "on beyond them. Pass bounds= to search further."
        )
    if 0 < region.accepted.sum() < 10:
        procedure.cautions.add(
            f"The {method} region holds only {region.accepted.sum()} points of the grid, so its "
            "outline is rough. Pass narrower bounds= or a larger grid=."
        )
    give_cautions(procedure)
    return region


def _margin(procedure: Procedure, beta0: Array) -> float:
    """Positive where the test rejects, and free of the statistic's units."""
    statistic, critical_value, *_ = procedure.decide(beta0)
    if np.isnan(statistic - critical_value):
        raise ValueError(f"The test statistic is undefined at beta0 = {beta0.tolist()}.")
    return float(np.clip((statistic - critical_value) / (abs(critical_value) or 1), -1e9, 1e9))


def _shadow(margin: Margin, axes: Array, margins: Array, shape: Array, k: int) -> list[Bounds]:
    """The projection on axis k. A thin region slips between grid points, so each end is sought."""
    rows = margins.T if k else margins
    inside = np.r_[False, rows.min(axis=1) <= 0, False]
    steps = shape * (axes[k, 1] - axes[k, 0]) / np.linalg.norm(shape[k])

    def furthest(row: int, sign: int) -> float:
        start = axes[[0, 1], np.roll([row, rows[row].argmin()], k)]
        if not 0 <= row + sign < len(rows):
            return float(start[k])
        return _furthest(margin, start, steps, axes[:, [0, -1]], k, sign)

    pieces: list[Bounds] = []
    for first, stop in np.flatnonzero(inside[1:] != inside[:-1]).reshape(-1, 2):
        if not pieces or axes[k, stop - 1] > pieces[-1][1]:
            low, high = furthest(first, -1), furthest(stop - 1, 1)
            while pieces and low <= pieces[-1][1]:
                low = min(low, pieces.pop()[0])
            pieces.append((low, high))
    return pieces


def _furthest(margin: Margin, start: Array, steps: Array, box: Array, k: int, sign: int) -> float:
    """How far the region reaches along axis k within the box, from an accepted point."""
    from scipy.optimize import minimize

    reached = [sign * start[k]]

    def point(move: Array) -> Array:
        return (start + steps @ move).clip(*box.T)

    def slack(move: Array) -> float:
        if (value := margin(point(move))) <= 1e-4:
            reached.append(sign * point(move)[k])
        return -value

    minimize(
        lambda move: sign * (start[k] - point(move)[k]) / np.linalg.norm(steps[k]),
        np.zeros(2),
        method="COBYLA",
        constraints={"type": "ineq", "fun": slack},
        options={"tol": 2e-3, "maxiter": 100},
    )
    return float(sign * max(reached))


def _checked(bounds: Any, names: list[str]) -> Array:
    try:
        pairs = [bounds[name] for name in names] if isinstance(bounds, dict) else bounds
        box = np.asarray(pairs, dtype=float)
        if box.shape == (2, 2) and np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all():
            return box
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"bounds must hold a finite (low, high) for each of {names}; got {bounds!r}.")


def _ellipse(regression: Regression) -> tuple[Array, Array]:
    """2SLS, and a root of its covariance. Searches run along that ellipse's axes."""
    y, x = regression.partialled[:, 0], regression.partialled[:, 1:]
    lengths = np.linalg.norm(x, axis=0)
    inverse = np.linalg.pinv(regression.projected[:, 1:] / lengths) / lengths[:, None]
    estimate = inverse @ y
    cov = inverse @ inverse.T * np.mean((y - x @ estimate) ** 2)
    errors = np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / np.outer(errors, errors))
    return estimate, errors[:, None] * vectors * np.sqrt(values.clip(1e-12))


def _window(margin: Margin, start: Array, shape: Array) -> Array:
    """A box around the least rejected point near `start`, grown until its edge is rejected."""
    from scipy.optimize import minimize

    cov, errors = shape @ shape.T, np.linalg.norm(shape, axis=1)
    found = minimize(
        lambda step: margin(start + shape @ step),
        np.zeros(2),
        method="Nelder-Mead",
        bounds=[(-20, 20)] * 2,
        options={"initial_simplex": [[0, 0], [1, 0], [0, 1]], "xatol": 0.2, "maxfev": 60},
    )
    centre = start + shape @ found.x
    side = np.linspace(-1, 1, 11)
    reach = np.full((2, 2), 3.5) * errors[:, None] * [-1, 1]
    for _ in range(DOUBLINGS * 2):
        box, open_edges = centre[:, None] + reach, np.zeros((2, 2), dtype=bool)
        for axis, end in product(range(2), range(2)):
            # The second term is where an ellipse like that of 2SLS would cross this edge.
            low, high = box[1 - axis]
            ridge = centre[1 - axis] + reach[axis, end] * cov[0, 1] / cov[axis, axis]
            across = np.r_[np.clip(ridge, low, high), (low + high) / 2 + side * (high - low) / 2]
            points = np.insert(across[:, None], axis, box[axis, end], axis=1)
            open_edges[axis, end] = any(margin(point) <= 0 for point in points)
        if not open_edges.any():
            break
        reach[open_edges] *= 2**0.5
    return centre[:, None] + 1.15 * reach
