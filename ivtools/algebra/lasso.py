"""The cross-validated lasso of a target on the columns of diag(factor)·basis."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra.homotopy import knots
from ivtools.algebra.memory import require_memory
from ivtools.algebra.splits import Splits

PENALTIES = 0.9 ** np.arange(66)  # as shares of the least penalty that selects nothing
PATIENCE = 20  # the search ends once this many more columns are in than at the best penalty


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
        varying = self.factor * basis.rows.up(basis.times(best[-1]))
        return Fit(varying + self.free @ self._on_free(best)[-1], np.flatnonzero(best[-1]))

    def refitted(self, selected: Codes) -> Array:
        """The least-squares fit on the free and the selected columns."""
        basis, n = self.splits.basis, len(self.target)
        require_memory(3 * n * len(selected), "Refitting after the lasso", "Use fewer columns")
        chosen = basis.rows.up(basis.columns(selected)) * self.factor[:, None]
        return least_squares_fit(np.hstack([self.free, chosen]), self.target)


def least_squares_fit(columns: Array, targets: Array) -> Array:
    """The fitted values, whatever the columns' units and rank."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    return columns @ np.linalg.lstsq(columns, targets, rcond=1e-7)[0]
