"""The joint confidence region of two coefficients, from any test, on a grid."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ivtools._types import Array
from ivtools.inference.hypotheses import give_cautions
from ivtools.inference.procedure import Procedure
from ivtools.inference.resampling import check_whole, progress
from ivtools.regression import Regression
from ivtools.results.region import ConfidenceRegion

DOUBLINGS = 5  # of the default window, before the region is taken to go on


def joint_region(
    procedure: Procedure, method: str, level: float, bounds: Any, grid: int
) -> ConfidenceRegion:
    """The pairs that the test does not reject, on `grid` points a side within `bounds`."""
    names = procedure.regression.sample.x_names
    if len(names) != 2:
        raise ValueError(
            f"A confidence region needs two endogenous regressors; the model has {len(names)}. "
            "Test the values that interest you with `test`."
        )
    check_whole("grid", grid, 3)
    margin = partial(_margin, procedure)
    box = _window(procedure.regression, margin) if bounds is None else _checked(bounds, names)
    axes = np.linspace(box[:, 0], box[:, 1], grid).T
    margins = [margin(np.array(point)) for point in progress(list(product(*axes)), "Region")]
    region = ConfidenceRegion(
        method, level, names, axes, np.reshape(margins, (grid, grid)), margin, procedure.details
    )
    if bounds is None and region.touches_bounds:
        procedure.cautions.add(
            f"The {method} region touches the bounds that were derived from the data, and may go "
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


def _checked(bounds: Any, names: list[str]) -> Array:
    try:
        pairs = [bounds[name] for name in names] if isinstance(bounds, dict) else bounds
        box = np.asarray(pairs, dtype=float)
        if box.shape == (2, 2) and np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all():
            return box
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"bounds must hold a finite (low, high) for each of {names}; got {bounds!r}.")


def _window(regression: Regression, margin: Callable[[Array], float]) -> Array:
    """A box around the least rejected point near 2SLS, grown until its edge is rejected."""
    from scipy.optimize import minimize

    y, x = regression.partialled[:, 0], regression.partialled[:, 1:]
    lengths = np.linalg.norm(x, axis=0)
    inverse = np.linalg.pinv(regression.projected[:, 1:] / lengths) / lengths[:, None]
    start = inverse @ y
    cov = inverse @ inverse.T * np.mean((y - x @ start) ** 2)
    errors = np.sqrt(cov.diagonal())
    # The search runs in standard errors, along the axes of the 2SLS ellipse.
    values, vectors = np.linalg.eigh(cov / np.outer(errors, errors))
    shape = errors[:, None] * vectors * np.sqrt(values.clip(1e-12))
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
