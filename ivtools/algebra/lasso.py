"""The cross-validated lasso of a target on the columns of diag(factor)·basis."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra.basis import Basis
from ivtools.algebra.homotopy import knots
from ivtools.algebra.memory import require_memory

PENALTIES = 0.9 ** np.arange(66)  # as shares of the least penalty that selects nothing
PATIENCE = 20  # the search ends once this many more columns are in than at the best penalty


class Fit(NamedTuple):
    fitted: Array
    selected: Codes


class Lasso:
    """min ‖target − free·a − diag(factor)·basis·φ‖²/(2n) + λ Σ s_k|φ_k|.

    s_k is the root mean square of column k net of the free columns, in the whole sample.
    Problem f leaves fold f out, and the last problem has every row.
    """

    def __init__(
        self, target: Array, factor: Array, basis: Basis, free: Array, folds: Codes | None
    ) -> None:
        n, rows = len(target), basis.rows
        self.target, self.factor, self.basis, self.free = target, factor, basis, free
        self.folds = np.zeros(n, dtype=np.intp) if folds is None else folds
        self.count = 1 if folds is None else int(folds.max()) + 2
        require_memory(
            6 * rows.size * self.count,
            f"Cross-validating in {self.count - 1:,} folds",
            "Use fewer folds",
        )
        self._kind = np.arange(n) if rows.kind is None else rows.kind
        self._root_counts = np.sqrt(rows.counts)[:, None]
        self._sizes = self._sums(np.ones(n))
        self._weights = self._means(factor**2, by_kind=True) / self._root_counts**2

        # Each problem's free columns, made orthonormal by `_whiten`, are partialled out.
        given = [*free.T, target]
        inner = np.array([[self._means(a * b) for a in given] for b in given]).T
        values, vectors = np.linalg.eigh(inner[:, :-1, :-1])
        usable = values > 1e-10 * values.max(axis=1, keepdims=True, initial=0)
        self._whiten = vectors * (usable / np.sqrt(np.where(usable, values, 1)))[:, None, :]
        sums = [self._means(factor * each, by_kind=True) / self._root_counts for each in given]
        products = np.array([basis.against(each) for each in sums]).T
        self._overlap = products[:, :, :-1] @ self._whiten
        self._explained = (inner[:, -1:, :-1] @ self._whiten)[:, 0]

        squares = np.full(basis.width, 1 / n)
        if basis.removed is None:
            squares = self._weights[:, -1] @ (basis.matrix * basis.matrix)
        net = squares - np.square(self._overlap[-1]).sum(axis=1)
        varies = net > 1e-10 * squares
        self._scale = varies / np.sqrt(np.where(varies, net, 1))
        left = products[:, :, -1] - (self._overlap @ self._explained[:, :, None])[:, :, 0]
        self._targets = left * self._scale
        self.largest_penalty = float(np.abs(self._targets[-1]).max(initial=0))

    def _sums(self, values: Array, by_kind: bool = False) -> Array:
        """Each problem's sum over its rows, in all or for each kind of row."""
        size = self.basis.rows.size if by_kind else 1
        cell = self._kind * self.count + self.folds if by_kind else self.folds
        held = np.bincount(cell, values, size * self.count).reshape(size, self.count)
        sums = held.sum(axis=1, keepdims=True) - held * (self.count > 1)
        return sums if by_kind else sums[0]

    def _means(self, values: Array, by_kind: bool = False) -> Array:
        return self._sums(values, by_kind) / self._sizes

    def _gram_columns(self, index: Codes) -> Array:
        raw = self.basis.against(self._weights * self.basis.columns(index)).T
        shared = self._overlap @ self._overlap[np.arange(self.count), index, :, None]
        return (raw - shared[:, :, 0]) * self._scale * self._scale[index, None]

    def knots(self, floor: float) -> Iterator[tuple[Array, Array]]:
        """Penalties and standardised coefficients, down to this share of the largest penalty."""
        return knots(self._gram_columns, self._targets, floor * self.largest_penalty)

    def _fitted(self, coefficients: Array, problem: Codes | int) -> Array:
        """Each row's fit, with the coefficients of the problem given for it."""
        slopes = coefficients * self._scale
        left = self._explained - (slopes[:, None, :] @ self._overlap)[:, 0]
        on_free = (self._whiten @ left[:, :, None])[:, :, 0]
        varying = self.basis.times(slopes.T) / self._root_counts
        fitted = self.factor * varying[self._kind, problem]
        return fitted + (self.free * on_free[problem]).sum(axis=1)

    def _on_grid(self) -> Iterator[Array]:
        """Every problem's coefficients at each of the `PENALTIES` in turn."""
        path, each = self.knots(PENALTIES[-1]), np.arange(self.count)
        penalty, start = next(path)
        # The penalties decrease, so one that lies above the first knot finds no slope there.
        penalties, points = penalty[None], start[None]
        for goal in PENALTIES * self.largest_penalty:
            while penalties[-1].max() > goal and (more := list(islice(path, 4))):
                passed = max((penalties.min(axis=1) > goal).sum() - 1, 0)
                penalties = np.concatenate([penalties[passed:], [step[0] for step in more]])
                points = np.concatenate([points[passed:], [step[1] for step in more]])
            after = np.minimum((penalties > goal).sum(axis=0), len(penalties) - 1)
            before = np.maximum(after - 1, 0)
            high, low = penalties[before, each], penalties[after, each]
            share = ((high - goal) / np.where(high > low, high - low, np.inf))[:, None]
            yield (1 - share) * points[before, each] + share * points[after, each]

    def cross_validated(self) -> Fit:
        """The fit at the penalty with the least squared error on the rows left out."""
        best, least, size = np.zeros(self._targets.shape), np.inf, 0
        for coefficients in self._on_grid() if self.largest_penalty > 0 else ():
            entered = int(np.count_nonzero(coefficients[-1]))
            if entered > size + PATIENCE:
                break
            errors = self.target - self._fitted(coefficients, self.folds)
            if (error := float(errors @ errors)) < least * (1 - 1e-12):
                best, least, size = coefficients, error, entered
        return Fit(self._fitted(best, self.count - 1), np.flatnonzero(best[-1]))

    def refitted(self, selected: Codes) -> Array:
        """The least-squares fit on the free and the selected columns."""
        n = len(self.target)
        require_memory(3 * n * len(selected), "Refitting after the lasso", "Use fewer columns")
        chosen = self.basis.rows.up(self.basis.columns(selected)) * self.factor[:, None]
        return least_squares_fit(np.hstack([self.free, chosen]), self.target)


def least_squares_fit(columns: Array, targets: Array) -> Array:
    """The fitted values, whatever the columns' units and rank."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return columns @ np.linalg.lstsq(columns, targets, rcond=1e-7)[0]
