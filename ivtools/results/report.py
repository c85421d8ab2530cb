"""One table and a verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivtools._types import Bounds
from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.diagnostics import Diagnostics
from ivtools.results.display import Shown, number, percent
from ivtools.results.estimate import Estimate
from ivtools.results.style import label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Report(Shown):
    """`recommended` names a test; `model.confidence_set(recommended, **options)` repeats its set."""

    outcome: str
    regressors: list[str]
    level: float
    diagnostics: Diagnostics
    fits: dict[str, Estimate]
    sets: dict[str, ConfidenceSet]  # with one endogenous regressor
    regions: dict[str, Any]  # with two
    recommended: str
    options: dict[str, Any]
    notes: list[str]
    pvalue_functions: dict[str, Callable[[float], float]]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each estimator and regressor, indexed by method."""
        rows = [
            {"method": method, "regressor": name, **row, "se_type": fit.se_type, "n": fit.n}
            for method, fit in self.fits.items()
            for name, row in fit.tidy(self.level).iterrows()
        ]
        return pd.DataFrame(rows).set_index("method")

    @property
    def confidence_sets(self) -> pd.DataFrame:
        """A row for each test and regressor, indexed by method. A joint region is projected."""
        sets = list(self.sets.values())
        sets += [
            each.projection(name) for each in self.regions.values() for name in self.regressors
        ]
        columns = ["regressor", "set", "intervals", "length", "touches_bounds", "recommended"]
        rows = [
            (
                s.name,
                s.to_text(),
                s.intervals,
                s.length,
                s.touches_bounds,
                s.method == self.recommended,
            )
            for s in sets
        ]
        return pd.DataFrame(rows, pd.Index([s.method for s in sets], name="method"), columns)

    def plot(self, bounds: Bounds | None = None) -> "Figure":
        """Each test's p-value curve above its set, or the joint region of two regressors."""
        from ivtools.results.plots import plot_report

        return plot_report(self, bounds)

    def _parts(self) -> list[str | pd.DataFrame]:
        facts, several = self.diagnostics, len(self.regressors) > 1
        sizes = {"rows": facts.n, "instruments": facts.n_instruments, "controls": facts.n_controls}
        sizes |= {"clusters": facts.n_clusters} if facts.n_clusters else {}
        heading, rows = f"{percent(self.level)} set", []
        for method, row in self.estimates.iterrows():
            ends = f"[{number(row.lower)}, {number(row.upper)}]"
            rows.append((method, row.regressor, row.estimate, row.std_error, ends, row.se_type))
        for method, row in self.confidence_sets.iterrows():
            kind = "RECOMMENDED" if row.recommended else "robust to weak instruments"
            rows.append((method, row.regressor, "", "", row.set, kind))
        names = [f"{label(row[0])}{f': {row[1]}' * several}" for row in rows]
        table = pd.DataFrame(
            [row[2:] for row in rows], names, ["estimate", "s.e.", heading, "basis"]
        )
        return [
            f"The effect of {' and '.join(self.regressors)} on {self.outcome}",
            ", ".join(f"{name}: {count:,}" for name, count in sizes.items()).capitalize(),
            table,
            *(f"• {note}" for note in self.notes),
        ]
