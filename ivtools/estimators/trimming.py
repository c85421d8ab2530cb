"""Removal of the rows that a leave-out estimator cannot use. It looks at the design alone."""

from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ivtools._types import Mask
from ivtools.algebra.operators import Difference, Projection
from ivtools.algebra.rows import UniqueRows, indicator, probe_generator
from ivtools.core.regression import Projections, Regression, shared
from ivtools.errors import warn
from ivtools.inputs.sample import Sample

ONE = 1 - 1e-8  # a leverage above this is one

_CAUSES = {
    "singletons": "alone in a cell",
    "small_cells": "in cells of under three rows",
    "leverage_one": "of leverage one",
    "tied": "whose residual is a multiple of another row's",
}


class Trimmed(NamedTuple):
    regression: Regression
    notes: list[str]
    details: dict[str, Any]


def trimmed(regression: Regression, method: str, pairs: bool = False) -> Trimmed:
    """The model without rows of leverage one, with a warning that counts them.

    With `pairs`, cells of two rows go too, as do all rows whose columns of M are proportional:
    each of these makes M ∘ M singular.
    """
    keep, design, counts = _trim(regression.design, pairs)
    if design is None:
        regression.check_identified()
        return Trimmed(regression, [], {"dropped": {}})
    causes = ", ".join(f"{count:,} {_CAUSES[cause]}" for cause, count in counts.items())
    note = f"{method!r} dropped {np.sum(~keep):,} of {regression.n:,} rows: {causes}."
    if not keep.any() or design.instruments.rank < regression.n_endogenous:
        raise ValueError(
            f"{note} That leaves too few instruments. Merge rare levels of the instruments or "
            "fixed effects, or use 'jive' or 'liml', which keep every row."
        )
    warn(note)
    rest = _rest(regression, pairs)
    rest.check_identified()
    return Trimmed(rest, [note], {"dropped": dict(counts)})


def kept_variation(regression: Regression) -> float:
    """The least share of a regressor's variation, net of the controls, that trimming leaves."""
    keep, design, _ = _trim(regression.design, False)
    if design is None or not keep.any():
        return float(keep.any())
    rest = _rest(regression, False)
    before, after = regression.partialled[:, 1:], design.controls.residuals(rest.data[:, 1:])
    return float(np.min(np.sum(after**2, axis=0) / np.sum(before**2, axis=0)))


@shared
def _rest(regression: Regression, pairs: bool) -> Regression:
    keep, design, _ = _trim(regression.design, pairs)
    return Regression(regression.sample.take(keep), design)


@shared
def _trim(design: Projections, pairs: bool) -> tuple[Mask, Projections | None, Counter]:
    """The rows to keep, their design (None if that is all of them) and the counts by cause."""
    sample = design.sample
    keep, counts = np.ones(sample.n, dtype=bool), Counter[str]()

    def drop(cause: str, rows: Mask) -> bool:
        nonlocal sample
        if rows.any():
            counts[cause] += int(rows.sum())
            keep[keep] = ~rows
            sample = sample.take(~rows)
        return bool(rows.any())

    while True:  # counting comes first, since it needs no factorisation
        small = _in_small_cells(sample, 3 if pairs else 2)
        if drop("small_cells" if pairs else "singletons", small) or "tied" in counts:
            if not keep.any():
                break
            design = Projections(sample)
        alone = design.full.diagonal > ONE
        if drop("leverage_one", alone):
            if not keep.any():
                break
            design = _Without(sample, design, alone)
        if not pairs or not drop("tied", _tied(design.full)) or not keep.any():
            break
    return keep, design if counts else None, counts


def _in_small_cells(sample: Sample, least: int) -> Mask:
    """The rows of fixed effects and sparse columns with under `least` rows, recursively."""
    parts = [indicator(codes) for codes in sample.fixed_effects]
    parts += [each.sparse != 0 for each in (sample.z, sample.controls) if each.sparse is not None]
    small = np.zeros(sample.n, dtype=bool)
    if parts:
        member = sparse.hstack(parts, format="csr", dtype=float)
        while (found := (member @ (member.T @ ~small < least) > 0) & ~small).any():
            small |= found
    return small


def _tied(H: Projection) -> Mask:
    """The rows whose column of M is proportional to another's.

    They have the same standardised residuals, up to sign, whatever the outcome: so two random
    outcomes find them. The diagonal of M is at most 1/2 in one row of such a pair.
    """
    free, tied = 1 - H.diagonal, np.zeros(H.rows.n, dtype=bool)
    if free.min() > 0.5 + 1e-6:
        return tied
    probes = H.residuals(probe_generator().standard_normal((H.rows.n, 3)))
    probes = np.abs(probes) / np.sqrt(free)[:, None]
    order = np.argsort(probes[:, 0])
    same = np.abs(np.diff(probes[order], axis=0)).max(axis=1) < 1e-7
    tied[order[1:][same]] = tied[order[:-1][same]] = True
    return tied


class _Without(Projections):
    """A design less its rows of leverage one. H is unchanged on the others, so it is reused."""

    def __init__(self, sample: Sample, whole: Projections, dropped: Mask) -> None:
        super().__init__(sample)
        kind, kept = whole.rows.inverse, np.flatnonzero(~dropped)
        if kind is not None:
            kind, kept = pd.factorize(kind[kept])
        self.rows, H = UniqueRows(sample.n, kind), whole.full
        matrix = H.matrix.mapped(len(kept), *[lambda rows: rows[kept]] * 2)
        cells = None if H.cells is None else H.cells[kept]
        self._full = Projection(self.rows, matrix, H.rank - int(dropped.sum()), cells)
        self._full.diagonal = H.diagonal[~dropped]

    @cached_property
    def _with_instruments(self) -> tuple[Projection, Projection]:
        return self._full, Difference(self._full, self.controls)
