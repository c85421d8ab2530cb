"""The answer to quote, and the table of every method behind it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import pandas as pd

from ivtools._types import Bounds
from ivtools.results.confidence_set import ConfidenceRegion, ConfidenceSet
from ivtools.results.diagnostics import Diagnostics
from ivtools.results.display import decimals_for, fixed, for_json, listed, percent, union
from ivtools.results.estimate import Estimate
from ivtools.results.hypothesis import TestResult
from ivtools.results.style import label
from ivtools.results.tables import Exported, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LINES = 20  # of the printed report


class Summary(NamedTuple):
    """What the printed report shows."""

    sizes: str
    answers: list[tuple[ConfidenceSet, float]]  # each regressor's set and p-value
    compared: list[Estimate]
    verdict: str
    strength: list[str]
    notes: list[str]  # the most pressing first
    methods: str
    failed: bool  # whether the best test could not be computed


class OnDemand(partial):
    """Stands in for the fields that only the exports show. A call gives them all, by name."""


@dataclass(frozen=True, repr=False, eq=False)
class Report(Exported):
    """The estimate, set and p-value to quote, and the other methods that suit the model.

    Printing shows the answer. The exports show every method, and compute the others on first use.

    Attributes
    ----------
    outcome, regressors : str, list of str
        The names of y and of the endogenous regressors.
    level : float
        The confidence level of every set.
    estimate : Estimate or None
        The estimate to quote. It lies in the set, and is None if the estimator's value does not.
    confidence_set : ConfidenceSet, ConfidenceRegion or None
        The set to quote. With two regressors it is their region, and with more the first one's.
    pvalue : float or None
        The same test's p-value for no effect.
    withheld : bool
        Whether even the best test may not hold its level. All three are then None.
    recommended, options : str, dict
        That test. `model.confidence_set(recommended, **options)` repeats its set.
    diagnostics : Diagnostics
        The size of the model and the strength of its instruments.
    fits : dict of Estimate
        The estimates, by method.
    sets, regions : dict
        Each test's `ConfidenceSet`, or with two regressors its `ConfidenceRegion`. With more,
        the first regressor's set has the test's name, and the others' have keys such as "ar:name".
    notes : list of str
        The verdict, and then what else a reader should know.
    pvalue_functions : dict
        For each set, the function from a value of β to its p-value.
    overidentification : TestResult or None
        A test that all the instruments agree on one effect, where there is one.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges(1_000)
    >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
    >>> report.estimate.params.item() in report.confidence_set
    True
    """

    outcome: str
    regressors: list[str]
    level: float
    diagnostics: Diagnostics
    fits: dict[str, Estimate]
    sets: dict[str, ConfidenceSet]
    regions: dict[str, ConfidenceRegion]
    recommended: str
    options: dict[str, Any]
    notes: list[str]
    pvalue_functions: dict[str, Callable[[float], float]]
    withheld: bool
    overidentification: TestResult | None
    estimate: Estimate | None
    confidence_set: ConfidenceSet | ConfidenceRegion | None
    pvalue: float | None
    _summary: Summary

    def __getattribute__(self, name: str) -> Any:
        if isinstance(value := super().__getattribute__(name), OnDemand):
            vars(self).update(value())
        return super().__getattribute__(name)

    @property
    def _marked(self) -> str | None:
        return None if self.withheld else self.recommended

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each estimator and regressor, indexed by method."""
        rows = [
            {"method": method, "regressor": name, **row, "se_type": fit.se_type, "n": fit.n}
            for method, fit in self.fits.items()
            for name, row in fit.tidy(self.level).iterrows()
        ]
        figures = ["estimate", "std_error", "t", "pvalue", "lower", "upper"]
        columns = ["method", "regressor", *figures, "se_type", "n"]
        return pd.DataFrame(rows, columns=columns).set_index("method")

    @property
    def confidence_sets(self) -> pd.DataFrame:
        """A row for each test and regressor, indexed by method. A joint region is projected."""
        sets = self._all_sets()
        columns = ["regressor", "set", "intervals", "length", "touches_bounds", "recommended"]
        rows = [
            (
                s.name,
                str(s.to_text()),
                s.intervals,
                s.length,
                s.may_go_on,
                s.method == self._marked,
            )
            for s in sets
        ]
        return pd.DataFrame(rows, pd.Index([s.method for s in sets], name="method"), columns)

    def plot(self, bounds: Bounds | None = None) -> "Figure":
        """Draw each test's p-value curve above its set, or the joint region of two regressors.

        Parameters
        ----------
        bounds : (float, float), optional
            The range of β to show, for one regressor.

        Returns
        -------
        matplotlib.figure.Figure
            Jupyter shows it, and its `savefig` writes it to a file.

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges(1_000)
        >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
        >>> len(report.plot(bounds=(-0.5, 1)).axes)
        2
        """
        from ivtools.results import plots  # Matplotlib is slow to import

        if len(self.regressors) == 1:
            axis = f"Effect of {self.regressors[0]} on {self.outcome}"
            shown = self.estimates, self.sets, self.pvalue_functions, self._marked
            return plots.plot_findings(plots.Findings(axis, self.level, *shown), bounds)
        if bounds is not None:
            raise ValueError("bounds is for one regressor. Give a region's to confidence_set().")
        if not self.regions:
            raise ValueError("This report has no confidence region to draw; see its notes.")
        region = self.regions.get(self.recommended) or next(iter(self.regions.values()))
        return plots.closed(cast("Figure", region.plot().figure))

    def to_dict(self) -> dict[str, Any]:
        """Collect the unrounded results, for strict JSON.

        Returns
        -------
        dict
            Plain values: None if missing, and "Infinity" or "-Infinity" if infinite.

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges(1_000)
        >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
        >>> report.to_dict()["diagnostics"]["n"]
        1000
        """
        content = {
            "outcome": self.outcome,
            "regressors": list(self.regressors),
            "level": self.level,
            "recommended": self.recommended,
            "withheld": self.withheld,
            "options": self.options,
            "diagnostics": self.diagnostics.to_dict(),
            "estimates": self.estimates.reset_index().to_dict("records"),
            "confidence_sets": self.confidence_sets.reset_index().to_dict("records"),
            "overidentification_pvalue": getattr(self.overidentification, "pvalue", None),
            "notes": self.notes,
        }
        return for_json(content)

    def __repr__(self) -> str:
        return repr(self._exported(False))

    def _repr_html_(self) -> str:
        return self.to_html(full=False)

    def _exported(self, full: bool) -> Table:
        return self._table() if full else self._short()

    def _short(self) -> Table:
        summary, fit, names = self._summary, self.estimate, self.regressors
        places = {name: _places(summary.compared[-1:], name) for name in names}
        columns = {
            label(each.method): [_with_error(each, name) for name in names]
            for each in summary.compared
        }
        above, lead = summary.strength, summary.verdict
        if self.confidence_set is not None:
            compared = "; ".join(f"{key} {', '.join(cells)}" for key, cells in columns.items())
            above = [f"For comparison: {compared}.", *above]
            above, lead = [*above, f"The set assumes {self.confidence_set.assumes}."], ""
            joint = isinstance(self.confidence_set, ConfidenceRegion)
            values = [fixed(fit.params[x], places[x]) if fit else "" for x in names]
            columns = {
                f"estimate ({label(fit.method) if fit else 'none'})": values,
                f"{percent(self.level)} set ({label(self.recommended)}{', projected' * joint})": [
                    each.to_text(decimals=places[each.name]) for each, _ in summary.answers
                ],
                f"p-value, no effect{' of either' * joint}": [
                    "<0.001" if p < 0.001 else f"{p:.3f}" for _, p in summary.answers
                ],
            }
        rows = [list(row) for row in zip(names, *columns.values(), strict=True)]
        table = Table(["", *columns], [rows], "l" * (1 + len(columns)), self._title, summary.sizes)
        for count in range(len(summary.notes), -1, -1):
            more = f" and {len(summary.notes) - count} more note(s)" * (count < len(summary.notes))
            last = f"For every method{more}: print(report.to_text()), or --full."
            notes = [*above, *summary.notes[:count], *filter(None, [summary.methods]), last]
            table = replace(table, lead=lead, notes=notes)
            if table.to_text("ascii").count("\n") < LINES:
                break
        return table

    @property
    def _title(self) -> str:
        return f"The effect of {listed(self.regressors)} on {self.outcome}"

    def _all_sets(self) -> list[ConfidenceSet]:
        regions = self.regions.values()
        return [*self.sets.values(), *(r.projection(x) for r in regions for x in self.regressors)]

    def _table(self) -> Table:
        estimates, sets = self.estimates, self._all_sets()
        places = {name: _places([*self.fits.values()], name) for name in self.regressors}

        def title(method: str, regressor: str) -> str:
            return f"{label(method)}: {regressor}" if len(self.regressors) > 1 else label(method)

        above = [
            [
                title(method, row.regressor),
                fixed(row.estimate, places[row.regressor]),
                fixed(row.std_error, places[row.regressor]),
                union([(row.lower, row.upper)], decimals=places[row.regressor]),
                _wald_basis(self.fits[str(method)]),
            ]
            for method, row in estimates.iterrows()
        ]
        below = [
            [
                title(each.method, each.name),
                "",
                "",
                each.to_text(decimals=places[each.name] if self.fits else None),
                self._basis(each),
            ]
            for each in sets
        ]
        return Table(
            header=["", "estimate", "s.e.", f"{percent(self.level)} set", "basis"],
            sections=[above, below],
            align="lrrll",
            title=self._title,
            subtitle=self._summary.sizes,
            lead=self.notes[0],
            notes=self.notes[1:],
        )

    def _basis(self, found: ConfidenceSet) -> str:
        """How a set was made. Whether it can be trusted is for the notes to say."""
        basis = "projected region" if self.regions else "inverted test"
        if found.lets_effects_differ:
            basis = "effects may differ"
        elif found.method in ("ar", "clr"):
            basis = f"{'homoskedastic' if found.is_homoskedastic else 'robust'}, {basis}"
        elif found.method == "two_step":
            chosen = found.details.get("branch")
            basis = f"pre-test chose {'JIVE Wald' if chosen == 'wald' else 'jackknife AR'}"
        remarks = {"cut off": found.may_go_on, "RECOMMENDED": found.method == self._marked}
        return ", ".join([basis, *(text for text, applies in remarks.items() if applies)])


def _wald_basis(fit: Estimate) -> str:
    basis = f"Wald, {fit.se_type}"
    return f"{basis}, partialled" if fit.details.get("partial_out") else basis


def _with_error(fit: Estimate, name: str) -> str:
    places = _places([fit], name)
    return f"{fixed(fit.params[name], places)} (s.e. {fixed(fit.std_errors[name], places)})"


def _places(fits: list[Estimate], name: str) -> int:
    return decimals_for([fit.params[name] for fit in fits], [fit.std_errors[name] for fit in fits])
