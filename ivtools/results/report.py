"""One table and a verdict."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivtools._types import Bounds
from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.diagnostics import Diagnostics
from ivtools.results.display import decimals_for, fixed, for_json, percent, union
from ivtools.results.estimate import Estimate
from ivtools.results.hypothesis import TestResult
from ivtools.results.style import label
from ivtools.results.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The estimates and confidence sets that suit a model, with a verdict on which to report.

    `model.confidence_set(report.recommended, **report.options)` repeats the recommended set.

    Attributes
    ----------
    outcome, regressors : str, list of str
        The names of y and of the endogenous regressors.
    level : float
        The confidence level of every set.
    diagnostics : Diagnostics
        The size of the model and the strength of its instruments.
    fits : dict of Estimate
        The estimates, by method.
    sets, regions : dict
        Each test's `ConfidenceSet`, or with two regressors its `ConfidenceRegion`. With more,
        the first regressor's set has the test's name, and the others' have keys such as "ar:name".
    recommended : str
        The best test available for the design. It never depends on how the sets came out.
    options : dict
        That test's options.
    notes : list of str
        The verdict, and then what else a reader should know.
    pvalue_functions : dict
        For each set, the function from a value of β to its p-value.
    withheld : bool
        Whether even the best test may not hold its level. The verdict then says why, and no set
        is marked as recommended.
    overidentification : TestResult or None
        A test that all the instruments agree on one effect, where there is one.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges(1_000)
    >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
    >>> report.recommended, report.withheld
    ('jackknife_lm', False)
    """

    outcome: str
    regressors: list[str]
    level: float
    diagnostics: Diagnostics
    fits: dict[str, Estimate]
    sets: dict[str, ConfidenceSet]
    regions: dict[str, Any]
    recommended: str
    options: dict[str, Any]
    notes: list[str]
    pvalue_functions: dict[str, Callable[[float], float]]
    withheld: bool = False
    overidentification: TestResult | None = None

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
        return plots.closed(region.plot().figure)

    def to_text(self, encoding: str = "utf-8") -> str:
        """Write the table as plain text, as `print` shows it.

        Parameters
        ----------
        encoding : str
            Symbols that this encoding lacks get a plain spelling, such as "inf".

        Returns
        -------
        str

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges(1_000)
        >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
        >>> report.to_text("ascii").isascii()
        True
        """
        return self._table().to_text(encoding)

    def to_markdown(self) -> str:
        """Write the table in Markdown, as GitHub, Jupyter and Pandoc read it.

        Returns
        -------
        str
            A pipe table, with the notes as a list.

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges(1_000)
        >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
        >>> "| 2SLS" in report.to_markdown()
        True
        """
        return self._table().to_markdown()

    def to_html(self) -> str:
        """Write the table in HTML, as Jupyter shows it.

        Returns
        -------
        str
            A fragment that needs no style sheet.

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges(1_000)
        >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
        >>> "<table" in report.to_html()
        True
        """
        return self._table().to_html()

    def to_latex(self, *, label: str | None = None) -> str:
        """Write the table in LaTeX, for a document that loads the booktabs package.

        Parameters
        ----------
        label : str, optional
            The key by which the document refers to the table. It needs a table with a title.

        Returns
        -------
        str
            A `table` environment, with the notes below it.

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges(1_000)
        >>> report = ivtools.Model(cases.guilty, cases.detained, cases.judge).report()
        >>> "tab:main" in report.to_latex(label="tab:main")
        True
        """
        return self._table().to_latex(label=label)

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
        return repr(self._table())

    def _repr_html_(self) -> str:
        return self.to_html()

    def _all_sets(self) -> list[ConfidenceSet]:
        regions = self.regions.values()
        return [*self.sets.values(), *(r.projection(x) for r in regions for x in self.regressors)]

    def _table(self) -> Table:
        estimates, sets = self.estimates, self._all_sets()
        places = {}
        for name in self.regressors:
            own = estimates[estimates.regressor == name]
            places[name] = decimals_for(own.estimate, own.std_error)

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
        facts = self.diagnostics
        sizes = {"Rows": facts.n, "instruments": facts.n_instruments, "controls": facts.n_controls}
        sizes |= {"clusters": facts.n_clusters} if facts.n_clusters else {}
        return Table(
            header=["", "estimate", "s.e.", f"{percent(self.level)} set", "basis"],
            sections=[above, below],
            align="lrrll",
            title=f"The effect of {_listed(self.regressors)} on {self.outcome}",
            subtitle=", ".join(f"{name}: {count:,}" for name, count in sizes.items()),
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


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
