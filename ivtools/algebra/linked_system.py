"""The equation T(Θ) = target, where Θ is zero off the links and T(Θ) holds those of M Θ M.

T is symmetric and never negative, and its range holds the linked entries of every M B M, so
conjugate gradients find a solution. Where there are several, M Θ M is the same for all.

Write M = I − N − R, where N projects on the absorbed dummies. N's part in T takes a few grouped
sums, and R's takes a pass over the links for each of its columns. So on a large design the
equation is solved for N alone and corrected to first order in R. That stands in for the solution
once exact entries of T have shown it to be close.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.factored import Factored, LowRank
from ivtools.algebra.links import Links
from ivtools.algebra.operators import Projection
from ivtools.algebra.progress import each, progress
from ivtools.algebra.rows import combine_codes, indicator
from ivtools.algebra.squares import CHECKED_ROWS, TOLERANCE, Estimated, conjugate_gradients

COSTLY = 4e6  # links times columns of R: beyond this an approximate solution is tried
WIDTH = 64  # columns of a factor that are dense at one time


class LinkedSystem:
    """The map T, for a projection H = N + R that has a row for each row of the links."""

    def __init__(self, links: Links, H: Projection) -> None:
        self.links, self.H, terms, size = links, H, H.matrix.terms, H.rows.n
        absorbed = terms[:1] if terms and _is_absorbed(terms[0]) else []
        self._absorbed, self._others = Factored(size, absorbed), terms[len(absorbed) :]
        self._dummies = absorbed[0].left.rows if absorbed else sparse.csr_array((size, 1))
        self._own, self._sums = _grouped_sums(links, self._dummies)
        free = 1 - H.diagonal
        inverse = (free > 1e-8) / np.maximum(free, 1e-8)
        self._jacobi = inverse[links.first] * inverse[links.second]
        self._live = self._jacobi > 0

    def annihilate(self, columns: Array) -> Array:
        return columns - self.H @ columns

    def solve(self, target: Array, exact: bool) -> Estimated | None:
        goal, work = self._live * target, len(target) * sum(t.left.width for t in self._others)
        tolerance, precondition = 1e-10, self._jacobi.__mul__
        if not exact and self.links.in_blocks and work > COSTLY:
            values = self._corrected(self._solve_absorbed(goal[None], TOLERANCE / 30)[0])
            if (error := self._sampled_error(values, goal)) <= TOLERANCE:
                return Estimated(values, error)
            tolerance, precondition = TOLERANCE / 3, self._solve_absorbed
        values = conjugate_gradients(
            self._exact, precondition, goal[None], tolerance, "Solving, step", 1000
        )
        with np.errstate(all="ignore"):
            missed = np.linalg.norm(self._exact(values) - goal) / (np.linalg.norm(goal) or 1)
        if not missed <= max(2 * tolerance, 1e-7):
            return None
        return Estimated(values[0], float(missed) if tolerance > 1e-7 else 0.0)

    def _for_absorbed(self, rows: Array) -> Array:
        """T as if R were zero."""
        image = self._own * rows
        for sign, places, S in self._sums:
            image[0, places] += sign * (S @ (S.T @ rows[0, places]))
        return image

    def _exact(self, rows: Array) -> Array:
        """M Θ M = (I − N) Θ (I − N) − R Θ M − (I − N) Θ R."""
        image, theta = self._for_absorbed(rows), self.links.matrix(rows[0])
        for left, right, scale in self._others:
            for start in progress(range(0, left.width, WIDTH), "Controls, batch"):
                chosen = np.eye(left.width, min(WIDTH, left.width - start), -start)
                L, R = left.rows @ left.mix(scale * chosen), right.rows @ right.mix(chosen)
                moved = theta @ L
                image -= self.links.products(L, self.annihilate(theta.T @ R))
                image -= self.links.products(moved - self._absorbed @ moved, R)
        return self._live * image

    def _solve_absorbed(self, goal: Array, tolerance: float = 1e-2) -> Array:
        def multiply(rows: Array) -> Array:
            return self._live * self._for_absorbed(rows)

        return conjugate_gradients(multiply, self._jacobi.__mul__, goal, tolerance)

    @cached_property
    def _rest(self) -> tuple[Array, Array]:
        """The linked entries of R; and the same as shares of what N leaves of each row."""
        i, j, (cell, value) = self.links.first, self.links.second, _cells(self._dummies)
        R = self._live * (self.links.of(self.H) - (cell[i] == cell[j]) * value[i] * value[j])
        scale = np.maximum(1 - value**2, 1e-8) ** -0.5
        return R, R * scale[i] * scale[j]

    def _corrected(self, values: Array) -> Array:
        """R takes about RΘ + ΘR from T(Θ), and gives back R times the mean of Θ."""
        links, (R, shares) = self.links, self._rest
        mean = R @ values / (R[links.own].sum() or 1)
        return values + links.both_ways(shares, values) - mean * shares

    @cached_property
    def _sample(self) -> tuple[Codes, Array, Matrix]:
        """Seeded links, drawn more often where R is large: with weights and exact rows of T."""
        links, chance = self.links, np.abs(self._rest[0])
        chance += chance.mean() * self._live + 1e-300
        chance /= chance.sum()
        chosen = np.random.default_rng(0).choice(len(links), CHECKED_ROWS, p=chance)
        rows = np.empty((len(chosen), len(links)), dtype=np.float32)

        def fill(part: Codes) -> None:
            ends = np.r_[links.first[chosen[part]], links.second[chosen[part]]]
            ends, place = np.unique(ends, return_inverse=True)
            units = np.zeros((self.H.rows.n, len(ends)))
            units[ends, np.arange(len(ends))] = 1
            M = np.ascontiguousarray(self.annihilate(units).T, dtype=np.float32)
            for row, (a, b) in zip(part, place.reshape(2, -1).T, strict=True):
                rows[row] = M[a].take(links.first) * M[b].take(links.second)

        each(fill, np.array_split(np.arange(len(chosen)), 4), "Checking the solution", least=4)
        return chosen, 1 / (len(chosen) * chance[chosen]), rows

    def _sampled_error(self, values: Array, goal: Array) -> float:
        chosen, weights, rows = self._sample
        residuals = np.array([values @ row for row in rows]) - goal[chosen]
        return float(np.abs(residuals) @ weights / (np.abs(goal).sum() or 1))


def _is_absorbed(term: LowRank) -> bool:
    left, right, _ = term
    plain = left.rows is right.rows and not left.mixers and not right.mixers
    return plain and sparse.issparse(left.rows) and np.diff(left.rows.indptr).max() == 1


def _cells(dummies: Matrix) -> tuple[Codes, Array]:
    """Each row's dummy and its value there, which is zero if it has none."""
    used = np.diff(dummies.indptr) > 0
    cell, value = np.zeros(len(used), dtype=np.intp), np.zeros(len(used))
    cell[used], value[used] = dummies.indices, dummies.data
    return cell, value


def _grouped_sums(links: Links, dummies: Matrix) -> tuple[Array, list[tuple[float, Codes, Matrix]]]:
    """Θ − NΘ − ΘN + NΘN on the links: a multiple of each, and signed sums ±SS′ among some.

    Most links are alone in their sum, and those go into the multiples.
    """
    i, j, (cell, value) = links.first, links.second, _cells(dummies)
    own, sums, by_row = np.ones(len(links)), [], combine_codes(i, cell[j])
    for sign, codes, values in [
        (-1.0, by_row[links.mirror], value[i]),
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
