"""The equation (M ∘ M) θ = target, where M = I − H annihilates a span.

Most of M ∘ M lies on its diagonal and on pairs of rows that share a dummy, and there it is nearly
what each dummy alone would give. That model costs one pass over the rows. It preconditions the
exact solution, and on a large design its own solution may stand in, once exact rows of M ∘ M have
shown it to be close.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.factored import scale_rows
from ivtools.algebra.progress import each, progress
from ivtools.algebra.rows import UniqueRows

Operator = Callable[[Array], Array]  # acts on each row of an array
TOLERANCE = 1e-3  # for an approximate θ: the sum of the residuals' sizes over the target's
CHECKED_ROWS = 16


class Estimated(NamedTuple):
    """A value, with its estimated relative error: zero if it is exact."""

    value: Array
    error: float = 0.0


class Span(Protocol):
    """What the equation needs of a projection H."""

    rows: UniqueRows

    @property
    def diagonal(self) -> Array: ...

    def __matmul__(self, vectors: Array) -> Array: ...

    def squared_times(self, vector: Array) -> Array: ...


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    goal: Array,
    tolerance: float,
    task: str = "",
    most: int = 300,
) -> Array:
    """The solution for each row of `goal`. It is written out so that the rows share each product.

    This is the flexible form, which allows a preconditioner that is itself solved roughly.
    """
    solution, left = np.zeros(goal.shape), goal.copy()
    live, enough = np.arange(len(goal)), tolerance**2 * np.vecdot(goal, goal)
    step, product, curvature = np.zeros(goal.shape), np.zeros(goal.shape), np.ones(len(goal))
    with np.errstate(all="ignore"):  # an equation with no solution diverges
        for _ in progress(range(most), task, open_ended=True):
            unsolved = np.vecdot(left, left) > enough[live]
            if not unsolved.any():
                break
            if not unsolved.all():
                state = live, left, step, product, curvature
                live, left, step, product, curvature = (part[unsolved] for part in state)
            scaled = precondition(left)
            step *= (-np.vecdot(scaled, product) / curvature)[:, None]
            step += scaled
            product = multiply(step)
            curvature = np.vecdot(step, product)
            distance = (np.vecdot(step, left) / curvature)[:, None]
            solution[live if len(live) < len(goal) else ...] += distance * step
            left -= distance * product
    return solution


class SquaredAnnihilator:
    """M ∘ M on the rows whose leverage is below one."""

    def __init__(self, H: Span, groups: Matrix | None) -> None:
        self.H, self.modelled = H, groups is not None
        self._groups: Matrix = groups
        self.free = 1 - H.diagonal > 1e-8
        self._jacobi = self.free / np.maximum(1 - H.diagonal, 1e-8) ** 2

    def solve(self, target: Array, exact: bool) -> Estimated | None:
        goal = np.ascontiguousarray(target.reshape(len(target), -1).T)
        lengths = np.linalg.norm(goal, axis=1)
        if np.any(np.linalg.norm(goal[:, ~self.free], axis=1) > 1e-7 * lengths):
            return None
        goal, tolerance = self.free * goal, 1e-11
        if self.modelled and not exact:
            theta, tolerance = self._solve_model(goal, TOLERANCE / 100), TOLERANCE / 3
            if (error := self._sampled_error(theta, goal)) <= TOLERANCE:
                return Estimated(theta.T.reshape(target.shape), error)
        precondition = self._solve_model if self.modelled else self._jacobi.__mul__
        theta = conjugate_gradients(self._exact, precondition, goal, tolerance, "Solving, step")
        with np.errstate(all="ignore"):
            missed = np.linalg.norm(self._exact(theta) - goal, axis=1)
        if not np.all(missed <= max(2 * tolerance, 1e-7) * lengths):
            return None
        error = 0.0 if tolerance < 1e-7 else float(np.max(missed / (lengths + (lengths == 0))))
        return Estimated(theta.T.reshape(target.shape), error)

    def _exact(self, rows: Array) -> Array:
        return self.free * ((1 - 2 * self.H.diagonal) * rows + self.H.squared_times(rows.T).T)

    @cached_property
    def _model(self) -> Operator:
        """A positive diagonal, plus ss′ for each dummy, plus one ss′ that restores the row sums.

        A dummy alone, with leverages d, has M_ij² = d_i d_j. The other columns shrink row i's part
        in that as they shrink M_ii.
        """
        rows, left = self.H.rows, self.free * (1 - self.H.diagonal)
        shares = rows.spread(scale_rows(self._groups.power(2), 1 / rows.counts))
        shares.data /= np.maximum(1 - shares.data, 1e-8)
        crowding = shares.power(2).sum(axis=1)
        links = scale_rows(shares, left / np.sqrt(np.maximum(crowding, 1)))
        own = left**2 * np.maximum(1 - crowding, 1e-5)
        spread = np.maximum(left - own - links @ links.sum(axis=0), 0)
        spread /= np.sqrt(spread.sum() or 1)
        return partial(_model_times, links, own, spread)

    def _solve_model(self, goal: Array, tolerance: float = 1e-3) -> Array:
        model = self._model

        def solve(row: Array) -> Array:
            return conjugate_gradients(model, self._jacobi.__mul__, row[None], tolerance)

        return np.vstack(each(solve, list(goal), least=2))

    @cached_property
    def _sample(self) -> tuple[Codes, Array, Matrix]:
        """Seeded rows, drawn more often where the leverage is high: with weights and exact rows."""
        H, n = self.H, self.H.rows.n
        chance = self.free * (H.diagonal + H.diagonal.mean())
        chance /= chance.sum()
        chosen = np.random.default_rng(0).choice(n, CHECKED_ROWS, p=chance)
        squares = np.empty((len(chosen), n), dtype=np.float32)

        def fill(part: Codes) -> None:
            unit_vectors = np.zeros((n, len(part)))
            unit_vectors[chosen[part], np.arange(len(part))] = 1
            squares[part] = np.square(unit_vectors - H @ unit_vectors).T

        each(fill, np.array_split(np.arange(len(chosen)), 8), "Checking the solution")
        return chosen, 1 / (len(chosen) * chance[chosen]), squares

    def _sampled_error(self, theta: Array, goal: Array) -> float:
        chosen, weights, squares = self._sample
        residuals = np.array([theta @ row for row in squares]).T - goal[:, chosen]
        sizes = np.abs(goal).sum(axis=1)
        return float(np.max(np.abs(residuals) @ weights / (sizes + (sizes == 0))))


def _model_times(links: Matrix, own: Array, spread: Array, vectors: Array) -> Array:
    product = (links @ (links.T @ vectors.T)).T + own * vectors
    product += np.outer(vectors @ spread, spread)
    return product
