"""The many-controls equation: Θ is zero off the pairs, and at them M Θ M equals a target.

For independent rows it is (M ∘ M) θ = target. The map from Θ to those entries is symmetric and
never negative, and its range holds the entries of every M B M, so conjugate gradients find a
solution. Where there are several, M Θ M is the same for all.

On a large design the solution of a simpler equation may stand in, once exact entries of M Θ M have
shown it to be close.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra import limits
from ivtools.algebra.factored import Factored, LowRank, scale_rows
from ivtools.algebra.operators import Projection
from ivtools.algebra.pairs import FITTED, WithinClusterPairs
from ivtools.algebra.progress import each, progress
from ivtools.algebra.rows import combine_codes, indicator, probe_generator

Map = Callable[[Array], Array]  # acts on each row of an array
CHECKED_PAIRS = 12
WIDTH = 64  # columns of a factor that are dense at one time


class NoSolution(ValueError):
    """The many-controls equation could not be solved."""


def conjugate_gradients(
    multiply: Map, precondition: Map, goal: Array, tolerance: float, task: str = ""
) -> Array:
    """The solution for each row of `goal`. It is written out so that the rows share each product.

    This is the flexible form, which allows a preconditioner that is itself solved roughly.
    """
    solution, left = np.zeros(goal.shape), goal.copy()
    live, enough = np.arange(len(goal)), tolerance**2 * np.vecdot(goal, goal)
    step, product, curvature = np.zeros(goal.shape), np.zeros(goal.shape), np.ones(len(goal))
    with np.errstate(all="ignore"):  # an equation with no solution diverges
        for _ in progress(range(1000 if task else 300), task, open_ended=True):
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


class Equation(ABC):
    """The equation for M = I − H. Each Θ and each target is a row of entries at the pairs."""

    has_model: bool  # whether a simpler equation is worth solving, as a preconditioner
    is_costly: bool  # whether that one's solution is worth trying, in place of the exact one

    def __init__(self, H: Projection, pairs: WithinClusterPairs) -> None:
        self.H, self.pairs, free = H, pairs, 1 - H.diagonal
        inverse = (free > FITTED) / np.maximum(free, FITTED)
        self._jacobi = inverse[pairs.first] * inverse[pairs.second]
        self._live = self._jacobi > 0

    @staticmethod
    def of(H: Projection, pairs: WithinClusterPairs) -> "Equation":
        return (_ForRows if pairs.are_rows else _ForClusters)(H, pairs)

    def solve(self, targets: Array, exact: bool) -> tuple[Array, float]:
        """The solutions and their relative error, which is zero unless they are approximate."""
        goal, tolerance = self._live * targets, 1e-11
        if self.is_costly and not exact:
            theta = self._corrected(self._solve_model(goal, limits.SOLVER_TOLERANCE / 50))
            if (error := self._sampled_error(theta, goal)) <= limits.SOLVER_TOLERANCE:
                return theta, error
            tolerance = limits.SOLVER_TOLERANCE / 3
        precondition = self._solve_model if self.has_model else self._jacobi.__mul__
        theta = np.vstack([
            conjugate_gradients(self._exact, precondition, part, tolerance, "Solving, step")
            for part in np.array_split(goal, 1 if self.pairs.are_rows else len(goal))
        ])  # fmt: skip
        with np.errstate(all="ignore"):
            missed, lengths = (np.linalg.norm(a, axis=1) for a in (self._exact(theta) - goal, goal))
        error = float(np.max(missed / (lengths + (lengths == 0))))
        if not error <= max(2 * tolerance, 1e-7):
            raise NoSolution(
                "The many-controls equation did not converge: drop the rarest controls."
            )
        return theta, error if tolerance > 1e-7 else 0.0

    @abstractmethod
    def _exact(self, rows: Array) -> Array:
        """M Θ M at the pairs, for each Θ."""

    @abstractmethod
    def _model(self, rows: Array) -> Array:
        """The same in the simpler equation, for one Θ."""

    def _corrected(self, theta: Array) -> Array:
        return theta

    def _solve_model(self, goal: Array, tolerance: float = 1e-3) -> Array:
        def solve(row: Array) -> Array:
            return conjugate_gradients(self._model, self._jacobi.__mul__, row[None], tolerance)

        return np.vstack(each(solve, list(goal), least=2))

    @property
    def _suspects(self) -> Array:
        """A weight for each pair, which is large where the simpler equation may be poor."""
        return self.H.diagonal

    def _sampled_error(self, theta: Array, goal: Array) -> float:
        """From seeded pairs, drawn more often where these targets are large and the model poor."""
        pairs, n, sizes = self.pairs, self.pairs.n, np.abs(goal).sum(axis=1)
        sizes[sizes == 0] = 1
        heavy = np.abs(goal[:, pairs.own]).T @ (1 / sizes)
        heavy += heavy.mean() or 1
        chance = self._live * (self._suspects + self._suspects.mean() + 1e-300)
        chance *= heavy[pairs.first] + heavy[pairs.second]
        chance /= chance.sum()
        chosen = probe_generator().choice(len(chance), CHECKED_PAIRS, p=chance)

        def missed(some: Codes) -> Array:
            ends = np.r_[pairs.first[some], pairs.second[some]]
            ends, place = np.unique(ends, return_inverse=True)
            units = np.zeros((n, len(ends)))
            units[ends, np.arange(len(ends))] = 1
            M = np.ascontiguousarray((units - self.H @ units).T)
            found = [
                theta @ (M[a].take(pairs.first) * M[b].take(pairs.second))
                for a, b in place.reshape(2, -1).T
            ]
            return np.abs(np.transpose(found) - goal[:, some]) @ (1 / chance[some])

        total = sum(each(missed, np.split(chosen, 4), "Checking the solution", least=4))
        return float(np.max(total / CHECKED_PAIRS / sizes))


class _ForRows(Equation):
    """Most of M ∘ M lies on its diagonal and on rows that share a dummy, and there it is nearly
    what each dummy alone would give."""

    def __init__(self, H: Projection, pairs: WithinClusterPairs) -> None:
        super().__init__(H, pairs)
        self.has_model = H.rows.size > limits.SMALL and H.groups is not None
        self.is_costly = self.has_model and H.is_large

    def _exact(self, rows: Array) -> Array:
        return self._live * ((1 - 2 * self.H.diagonal) * rows + self.H.squared_times(rows.T).T)

    def _model(self, rows: Array) -> Array:
        links, own, spread = self._by_dummy
        return (links @ (links.T @ rows.T)).T + own * rows + np.outer(rows @ spread, spread)

    @cached_property
    def _by_dummy(self) -> tuple[Matrix, Array, Array]:
        """ss′ for each dummy, a positive diagonal, and one ss′ that restores the row sums.

        A dummy alone, with leverages d, has M_ij² = d_i d_j. The other columns shrink row i's part
        in that as they shrink M_ii.
        """
        rows, left = self.H.rows, self._live * (1 - self.H.diagonal)
        groups: Matrix = self.H.groups
        shares = rows.spread(scale_rows(groups.power(2), 1 / rows.counts))
        shares.data /= np.maximum(1 - shares.data, FITTED)
        crowding = shares.power(2).sum(axis=1)
        links = scale_rows(shares, left / np.sqrt(np.maximum(crowding, 1)))
        own = left**2 * np.maximum(1 - crowding, 1e-5)
        spread = np.maximum(left - own - links @ links.sum(axis=0), 0)
        return links, own, spread / np.sqrt(spread.sum() or 1)


class _ForClusters(Equation):
    """Write H = N + R, where N projects on the absorbed dummies.

    N's part takes a few grouped sums, and R's a pass over the pairs for each of its columns. So
    the simpler equation has N alone, and its solution is corrected to first order in R.
    """

    def __init__(self, H: Projection, pairs: WithinClusterPairs) -> None:
        super().__init__(H, pairs)
        terms = H.on_all_rows.terms
        absorbed = terms[:1] if terms and _is_absorbed(terms[0]) else []
        self._N, self._R = Factored(pairs.n, absorbed), terms[len(absorbed) :]
        self._cell, self._value = np.zeros(pairs.n, dtype=np.intp), np.zeros(pairs.n)
        for term in absorbed:
            used = np.diff((dummies := term.left.rows.tocsr()).indptr) > 0
            self._cell[used], self._value[used] = dummies.indices, dummies.data
        self._own, self._sums = _grouped_sums(pairs, self._cell, self._value)
        work = pairs.count * sum(term.left.width for term in self._R)
        costly = work > (limits.COSTLY_EQUATION if pairs.n <= limits.DENSE_IF_ENTANGLED else 0)
        self.has_model = self.is_costly = costly and not pairs.two_way

    def _model(self, rows: Array) -> Array:
        image = self._own * rows
        for sign, places, S in self._sums:
            image[0, places] += sign * (S @ (S.T @ rows[0, places]))
        return self._live * image

    def _exact(self, rows: Array) -> Array:
        """M Θ M = (I − N) Θ (I − N) − R Θ M − (I − N) Θ R."""
        if len(rows) > 1:
            return np.vstack([self._exact(row[None]) for row in rows])
        image, theta = self._model(rows), self.pairs.matrix(rows[0])
        for left, right, scale in self._R:
            for start in progress(range(0, left.width, WIDTH), "Controls, batch"):
                chosen = np.eye(left.width, min(WIDTH, left.width - start), -start)
                L, R = left.rows @ left.mix(scale * chosen), right.rows @ right.mix(chosen)
                moved, back = theta @ L, theta.T @ R
                image -= self.pairs.products(L, back - self.H @ back)
                image -= self.pairs.products(moved - self._N @ moved, R)
        return self._live * image

    @cached_property
    def _rest(self) -> Array:
        """R at the pairs."""
        i, j, cell, value = self.pairs.first, self.pairs.second, self._cell, self._value
        absorbed = (cell[i] == cell[j]) * value[i] * value[j]
        return self._live * (self.pairs.entries(self.H) - absorbed)

    @property
    def _suspects(self) -> Array:
        return np.abs(self._rest)

    def _corrected(self, theta: Array) -> Array:
        """R takes about RΘ + ΘR from M Θ M, and gives back R times the mean of Θ."""
        pairs, R = self.pairs, self._rest
        scale = np.maximum(1 - self._value**2, FITTED) ** -0.5
        shares, means = R * scale[pairs.first] * scale[pairs.second], theta @ R
        taken = np.array(each(partial(pairs.both_ways, shares), list(theta), least=2))
        return theta + taken - np.outer(means / (R[pairs.own].sum() or 1), shares)


def _is_absorbed(term: LowRank) -> bool:
    left, right, _ = term
    plain = left.rows is right.rows and not left.mixers and not right.mixers
    return plain and sparse.issparse(left.rows) and np.diff(left.rows.tocsr().indptr).max() == 1


def _grouped_sums(
    pairs: WithinClusterPairs, cell: Codes, value: Array
) -> tuple[Array, list[tuple[float, Codes, Matrix]]]:
    """Θ − NΘ − ΘN + NΘN at the pairs: a multiple of each, and signed sums ±SS′ among some.

    Most pairs are alone in their sum, and those go into the multiples.
    """
    i, j = pairs.first, pairs.second
    own, sums, by_row = np.ones(len(i)), [], combine_codes(i, cell[j])
    for sign, codes, values in [
        (-1.0, by_row[pairs.mirror], value[i]),
        (-1.0, by_row, value[j]),
        (1.0, combine_codes(cell[i], cell[j]), value[i] * value[j]),
    ]:
        shared = np.bincount(codes) > 1
        alone = ~shared[codes] | (values == 0)
        own += sign * alone * values**2
        if len(places := np.flatnonzero(~alone)):
            renumbered = np.cumsum(shared).astype(np.intp)[codes[places]]
            sums.append((sign, places, indicator(renumbered, values[places])))
    return own, sums
