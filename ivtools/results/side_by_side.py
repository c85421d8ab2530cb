"""Several models in one table, for a paper."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ivtools.errors import check_choice, check_whole
from ivtools.inputs.judges import judges_of
from ivtools.results.confidence_set import ConfidenceRegion, ConfidenceSet
from ivtools.results.diagnostics import STATISTICS, Diagnostics
from ivtools.results.display import (
    MISSING,
    Figures,
    as_pvalue,
    decimals_for,
    fixed,
    number,
    percent,
)
from ivtools.results.docstrings import documented
from ivtools.results.estimate import Estimate, Stage
from ivtools.results.hypothesis import ALL_VALID, TestResult
from ivtools.results.report import Report
from ivtools.results.style import label
from ivtools.results.tables import Row, Table

Choice = bool | str | Iterable[str]  # none, all, or some by name
Cell = tuple[Any, "Column", str]  # a row's key, a column and the text

_COUNTS = {"Instruments": "n_instruments", "Controls": "n_controls", "Clusters": "n_clusters"}
_ON_SETS = {
    "for homoskedastic errors.": "is_homoskedastic",
    "allows effects to differ.": "lets_effects_differ",
    "cut off by the range searched, so the set may go on beyond the ends shown.": "may_go_on",
}


@documented
def table(
    *models: Any,
    methods: Iterable[str] | None = None,
    controls: Choice = False,
    first_stage: Choice = False,
    reduced_form: Choice = False,
    statistics: str | Iterable[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    stars: bool | Iterable[float] = False,
    labels: Mapping[str, str] | None = None,
    decimals: int | None = None,
    title: str = "",
    notes: str | Iterable[str] = (),
) -> Table:
    """Set several models side by side, in a table for a paper.

    Parameters
    ----------
    *models
        The columns: one by one, in a list, or in a mapping from their headings. A column is a
        report, an estimate, a confidence set or region, or a list of these from one model. The
        list may also hold the model's stages, its diagnostics, and results of tests.
    methods : list of str, optional
        Keep only these estimators and tests.
    controls : bool or list of str
        Add the coefficients of all the controls, or of these, for the k-class estimators.
    first_stage, reduced_form : bool or list of str
        Add a panel with the coefficients of all the instruments, or of these, and their joint F.
    statistics : list of str, optional
        The diagnostics to show, such as "robust_f", for columns that hold a report or diagnostics.
        By default, the one measure of strength that suits each model.
    rows : mapping, optional
        Rows of your own: for each title, a list with a cell for each column, or one cell for all.
    stars : bool or list of float
        Mark coefficients whose Wald p-value is below 0.1, 0.05 and 0.01, or below these levels.
    labels : mapping, optional
        What to print for the names of variables and methods, and for the titles of rows.
    decimals : int, optional
        By default, enough for two digits of a column's smallest standard error.
    title : str
        The caption.
    notes : str or list of str
        What to print below the table.

    Returns
    -------
    Table
        With `to_latex()`, `to_markdown()`, `to_html()`, `to_text()` and `to_docx()`.

    Examples
    --------
    >>> columns = {"OLS": model.fit("ols"), "IV": model.fit("ujive")}
    >>> ivtools.table(columns, labels={"detained": "Detained"}).header
    ['', 'OLS', 'IV']
    >>> men = ivtools.datasets.simulated_census(5_000)
    >>> model = ivtools.Model.from_formula("lwage ~ black | education ~ qob", men)
    >>> column = [model.fit("2sls"), model.diagnostics(), model.overidentification("hansen")]
    >>> "Effective F" in str(ivtools.table({"IV": column}, controls="black", first_stage=True))
    True
    """
    if decimals is not None:
        check_whole("decimals", decimals, 0)
    columns = gather(models)
    chosen = {"first_stage": _names(first_stage), "reduced_form": _names(reduced_form)}
    for column in columns:
        column.add_stages(chosen["first_stage"] is not False, chosen["reduced_form"] is not False)
    for kind, names in chosen.items():
        if names is not False and not any(s.method == kind for c in columns for s in c.stages):
            raise ValueError(f"{kind}= needs a column with an IV estimate or a report.")
    if methods is not None:
        keep(columns, _listed(methods))
    labels = {key: str(text) for key, text in (labels or {}).items()}
    layout = _Layout(columns, labels, decimals, _star_levels(stars))
    sections = [layout.estimates(), layout.sets(), layout.controls(_names(controls))]
    facts = layout.facts() + layout.statistics(statistics) + _own_rows(rows or {}, len(columns))
    sections += [*layout.panels(chosen), [[labels.get(row[0], row[0]), *row[1:]] for row in facts]]
    return Table(
        header=["", *(column.heading for column in columns)],
        sections=sections,
        align="l" + "c" * len(columns),
        title=title,
        notes=layout.notes() + _listed(notes),
    )


def _star_levels(stars: Any) -> list[float]:
    if isinstance(stars, bool | np.bool_):
        return [0.1, 0.05, 0.01] if stars else []
    levels = np.ravel(stars)
    if levels.dtype.kind != "f" or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"stars must be True, False or levels such as [0.05, 0.01]; got {stars!r}."
        )
    return sorted(set(levels.tolist()), reverse=True)


def _own_rows(rows: Mapping[str, Any], count: int) -> list[Row]:
    if not isinstance(rows, Mapping):
        raise ValueError('rows maps each title to its cells, as in {"Controls": ["No", "Yes"]}.')
    found = []
    for title, given in rows.items():
        cells = list(given) if np.ndim(given) else [given] * count
        if len(cells) != count or isinstance(given, Mapping):
            raise ValueError(f"The row {title!r} needs a list of {count} cells; got {given!r}.")
        found.append([str(title), *("" if cell is None else number(cell, 3) for cell in cells)])
    return found


def _listed(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(map(str, names))


def _names(choice: Any) -> bool | list[str]:
    if choice is None or isinstance(choice, bool | np.bool_):
        return bool(choice)
    if not isinstance(choice, Iterable):
        raise ValueError(f"Give True, False or a list of names; got {choice!r}.")
    return _listed(choice)


def _shown(what: str, choice: bool | list[str], present: list[str]) -> list[str]:
    if isinstance(choice, bool):
        return list(dict.fromkeys(present))
    for name in choice:
        check_choice(what, name, dict.fromkeys(present))
    return list(dict.fromkeys(choice))


@dataclass
class Column:
    heading: str
    fits: list[Estimate] = field(default_factory=list)
    stages: list[Stage] = field(default_factory=list)
    sets: list[ConfidenceSet] = field(default_factory=list)
    tests: list[TestResult] = field(default_factory=list)
    facts: list[Diagnostics] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    projected: bool = False

    def add(self, result: Any) -> None:
        kinds: dict[type, list] = {
            Stage: self.stages,
            Estimate: self.fits,
            ConfidenceSet: self.sets,
            TestResult: self.tests,
            Diagnostics: self.facts,
        }
        if isinstance(result, list | tuple):
            for each in result:
                self.add(each)
        elif isinstance(result, Report):
            self.reports.append(result)
            self.add([*result.fits.values(), *result.sets.values(), *result.regions.values()])
            self.add(result.diagnostics)
        elif isinstance(result, ConfidenceRegion):
            self.sets += [result.projection(name) for name in result.names]
            self.projected = True
        elif kind := next((kind for kind in kinds if isinstance(result, kind)), None):
            kinds[kind].append(result)
        else:
            raise ValueError(
                f"Column {self.heading} holds a {type(result).__name__}. A table takes the results "
                "of a model's report(), fit() and confidence_set(), and its stages, tests and "
                "diagnostics."
            )

    def add_stages(self, first_stage: bool, reduced_form: bool) -> None:
        """The stages of the model behind the first IV estimate, unless the column has them."""
        fit = next((fit for fit in self.fits if fit.method != "ols"), None)
        if fit is None or fit._stage is None:
            return
        present = [stage.outcome for stage in self.stages]
        for position, name in enumerate([fit.outcome, *fit.params.index]):
            if (first_stage if position else reduced_form) and name not in present:
                self.stages.append(fit._stage(position))


def gather(models: Any) -> list[Column]:
    if len(models) == 1 and isinstance(models[0], list | tuple | Mapping):
        models = models[0]
    if not isinstance(models, Mapping):
        models = {f"({place})": model for place, model in enumerate(models, 1)}
    if not models:
        raise ValueError("A table needs at least one report, estimate or confidence set.")
    columns = [Column(str(heading)) for heading in models]
    for column, model in zip(columns, models.values(), strict=True):
        column.add(model)
    return columns


def keep(columns: list[Column], methods: list[str]) -> None:
    present = [each.method for column in columns for each in column.fits]
    present += [each.method for column in columns for each in column.sets]
    for method in methods:
        check_choice("method among these results:", method, dict.fromkeys(present))
    for column in columns:
        column.fits = [fit for method in methods for fit in column.fits if fit.method == method]
        column.sets = [each for method in methods for each in column.sets if each.method == method]


@dataclass
class _Layout:
    """The sections of the table, and the notes that its cells call for."""

    columns: list[Column]
    labels: dict[str, str]
    decimals: int | None
    stars: list[float]

    def __post_init__(self) -> None:
        columns = self.columns
        self.fits = [(column, fit) for column in columns for fit in column.fits]
        self.regressors = dict.fromkeys(
            [name for _, fit in self.fits for name in fit.params.index]
            + [each.name for column in columns for each in column.sets]
        )
        # With one estimate to a column, rows are regressors, as in any regression table.
        self.by_regressor = all(len(column.fits) <= 1 for column in columns)
        self.remarks: dict[str, dict[str, list[str]]] = {}  # by column, with statistics' titles

    def estimates(self) -> list[Row]:
        cells = []
        for column, fit in self.fits:
            for name in fit.params.index:
                key = ("" if self.by_regressor else fit.method, name)
                cells += self._pair(key, column, fit, self._places(column, name))
        return [
            ["" if second else self._title(method, name), *row]
            for (method, name, second), row in self._rows(cells).items()
        ]

    def controls(self, choice: bool | list[str]) -> list[Row]:
        if not choice:
            return []
        fits = [(column, fit) for column, fit in self.fits if fit._controls]
        present = [name for _, fit in fits for name in fit.control_params.index]
        if not present:
            raise ValueError(
                "controls= needs a model with controls other than fixed effects, and one of the "
                "estimators ols, 2sls, liml, fuller and mbtsls."
            )
        cells = []
        for name in _shown("control", choice, present):
            for column, fit in fits:
                if name in fit.control_params:
                    key = ("" if self.by_regressor else f"{self._method(fit.method)}: ", name)
                    cells += self._pair(key, column, fit, self.decimals, control=True)
        return [
            ["" if second else method + self._variable(name), *row]
            for (method, name, second), row in self._rows(cells).items()
        ]

    def panels(self, chosen: dict[str, bool | list[str]]) -> list[list[Row]]:
        """A section for each regressor's first stages, and one for the reduced forms."""
        panels: dict[str, list[Cell]] = {}
        for kind, choice in chosen.items():
            stages = [(c, s) for c in self.columns for s in c.stages if s.method == kind]
            names = _shown("instrument", choice, [z for _, s in stages for z in s.params.index])
            for column, stage in stages:
                title = self._method(kind)
                title += f": {self._variable(stage.outcome)}" if kind == "first_stage" else ""
                cells = panels.setdefault(title, [])
                for name in (name for name in names if name in stage.params):
                    cells += self._pair((title, name), column, stage, self.decimals)
                for name, value in stage._statistics().items():
                    cells.append(((title, name, None), column, number(value, 3)))
        sections = []
        for title, cells in panels.items():
            rows = self._rows(sorted(cells, key=lambda cell: cell[0][2] is None)).items()
            body = [["" if second else self._variable(z), *row] for (_, z, second), row in rows]
            sections.append([[title, *[""] * len(self.columns)], *body])
        return sections

    def sets(self) -> list[Row]:
        cells: list[Cell] = []
        for column in self.columns:
            for each in column.sets:
                text = each.to_text(decimals=self._places(column, each.name))
                cells.append(((each.method, each.name, each.level), column, text))
        return [
            [f"{self._title(method, name)}, {percent(level)} set", *row]
            for (method, name, level), row in self._rows(cells).items()
        ]

    def facts(self) -> list[Row]:
        rows: dict[str, list[str]] = {}
        designs = [self._design(column) for column in self.columns]
        effects = dict.fromkeys(name for _, fit in self.fits for name in fit.fixed_effects)
        for place, column in enumerate(self.columns):
            sources: list[Any] = [*column.reports, *column.fits]
            found = {"Outcome": [self._variable(each.outcome) for each in sources]}
            if len(self.regressors) == 1 and not (self.by_regressor and self.fits):
                found["Regressor"] = list(map(self._variable, self.regressors))
            if self.by_regressor:
                found["Estimator"] = [self._method(fit.method) for fit in column.fits]
            found["Recommended set"] = [
                "none" if each.withheld else self._method(each.recommended)
                for each in column.reports
            ]
            for name in effects:
                answers = ["Yes" if name in fit.fixed_effects else "No" for fit in column.fits]
                found[f"{self._variable(name)} fixed effects"] = answers
            sizes = [each.n for each in column.facts] + [f.n for f in column.fits + column.stages]
            found["Observations"] = list(map(number, sizes))
            for title in (title for each in designs for title in each if title not in _COUNTS):
                found[title] = designs[place].get(title, [])
            for title, key in _COUNTS.items():
                known = [number(each[key]) for each in column.facts if each[key] is not None]
                found[title] = known or designs[place].get(title, [])
            for title, texts in found.items():
                distinct = list(dict.fromkeys(texts))
                row = rows.setdefault(title, [""] * len(self.columns))
                row[place] = distinct[0] if len(distinct) == 1 else "; ".join(distinct)
        return [[title, *row] for title, row in rows.items() if any(row)]

    def _design(self, column: Column) -> dict[str, list[str]]:
        """The rows that describe the column's largest sample."""
        samples = [fit._sample for fit in column.fits if fit._sample]
        if not samples:
            return {}
        sample = max(samples, key=lambda each: each.n)
        mean = np.average(sample.y, weights=sample.weights)
        shown = number(mean, 3) if self.decimals is None else fixed(mean, self.decimals)
        found = {"Mean of the outcome": [shown]}
        if any(fit.method != "ols" for fit in column.fits) and (judges := judges_of(sample)):
            name = str(judges.labels.name)
            found[self.labels.get(name, f"Levels of {name}")] = [number(len(judges.labels))]
        if counts := [number(codes.max() + 1) for codes in sample.clusters]:
            found["Clusters"] = counts if len(counts) == 1 else [" and ".join(counts)]
        return found

    def statistics(self, names: str | Iterable[str] | None) -> list[Row]:
        """The measures of strength, each under its own name, and the tests."""
        asked = None if names is None else _listed(names)
        for name in asked or ():
            check_choice("statistic", name, STATISTICS)
        if asked and not any(column.facts for column in self.columns):
            raise ValueError("statistics= needs a column with a report or model.diagnostics().")
        cells: list[Cell] = []
        described = [(column, column.facts[-1]) for column in self.columns if column.facts]
        for name in STATISTICS if asked is None else dict.fromkeys(asked):
            for column, facts in described:
                if asked or name == facts.suited_f:
                    cells += self._statistic(column, name, *facts._explained(name, bool(asked)))
        for column in self.columns:
            for test in column.tests:
                name = self._method(test.method)
                name += "" if test.null == ALL_VALID else f", {test.null}"
                cells.append(((name, ""), column, number(test.statistic, 3)))
                cells.append(((name, "p-value"), column, as_pvalue(test.pvalue)))
            if column.reports and (agreement := column.reports[-1].overidentification):
                key = ("Over-identification, p-value", "")
                cells.append((key, column, as_pvalue(agreement.pvalue)))
        return [[below or name, *row] for (name, below), row in self._rows(cells).items()]

    def _statistic(self, column: Column, name: str, value: Any, remark: str) -> list[Cell]:
        title = self.labels.get(name, STATISTICS[name])
        if remark and name != "rank_pvalue":
            self.remarks.setdefault(column.heading, {}).setdefault(remark, []).append(title)
        each = value.items() if isinstance(value, pd.Series) else [("", value)]
        return [
            ((f"{title}: {self._variable(x)}" if x else title, ""), column, number(figure, 3))
            for x, figure in each
        ]

    def notes(self) -> list[str]:
        alike: dict[str, list[str]] = {}
        for column in self.columns:
            if column.fits or column.stages:
                alike.setdefault(self._errors(column), []).append(column.heading)
        notes = [f"{', '.join(headings)}: {kinds}." for kinds, headings in alike.items()]
        if len(alike) == 1:
            notes = [f"Standard errors in parentheses: {next(iter(alike))}."]
        elif alike:
            notes = [" ".join(["Standard errors in parentheses.", *notes])]
        if any(each.std_errors.isna().any() for c in self.columns for each in c.fits + c.stages):
            notes.append(f"({MISSING}): the variance estimate is not positive.")
        if any(column.stages for column in self.columns):
            notes.append("A panel's F statistics allow for what its standard errors allow for.")
        if self.stars:
            key = ", ".join(f"{'*' * k} p < {level:g}" for k, level in enumerate(self.stars, 1))
            notes.append(f"{key}, by Wald tests, which need strong instruments.")
        alike = {}
        for column in self.columns:
            for text in dict.fromkeys(self._remarks(column)):
                alike.setdefault(text, []).append(column.heading)
        return notes + [
            text if len(headings) == len(self.columns) else f"{', '.join(headings)}, {text}"
            for text, headings in alike.items()
        ]

    def _remarks(self, column: Column) -> Iterator[str]:
        for remark, titles in self.remarks.get(column.heading, {}).items():
            yield f"{', '.join(titles)}: {remark}"
        fits = column.fits + column.stages
        most = max([each.n for each in column.facts] + [fit.n for fit in fits], default=0)
        for fit in (fit for fit in fits if fit.n < most):
            causes = [note.partition(" rows: ")[2] for note in fit.notes if " dropped " in note]
            why = f"It drops {causes[0]}" if causes else "Its model has fewer rows."
            yield f"{self._method(fit.method)}: {fit.n:,} observations. {why}"
        for fit in (fit for fit in fits if fit.details.get("partial_out")):
            yield f"{self._method(fit.method)}: the partialled form."
        if column.projected and column.sets:
            yield "Sets: projections of a joint region."
        for text, applies in _ON_SETS.items():
            if names := [self._method(s.method) for s in column.sets if getattr(s, applies)]:
                yield f"{', '.join(dict.fromkeys(names))}: {text}"

    def _errors(self, column: Column) -> str:
        kinds: dict[str, dict[str, None]] = {}
        for fit in column.fits + column.stages:
            kinds.setdefault(fit.se_type, {})[self._method(fit.method)] = None
        if len(kinds) == 1:
            return next(iter(kinds))
        return "; ".join(f"{kind} for {', '.join(names)}" for kind, names in kinds.items())

    def _pair(
        self, key: tuple, column: Column, fit: Estimate, places: int | None, control: bool = False
    ) -> list[Cell]:
        """The coefficient that ends `key`, above a standard error that is never rounded to zero."""
        value = (fit.control_params if control else fit.params)[key[-1]]
        error = (fit.control_std_errors if control else fit.std_errors)[key[-1]]
        places = decimals_for([value], [error]) if places is None else places
        shown = fixed(error, max(places, decimals_for([], [error]) - 1))
        below = Figures(f"({shown})") if error > 0 else f"({MISSING})"
        stars = sum(error > 0 and fit._pvalues(value / error) < level for level in self.stars)
        above = Figures(fixed(value, places) + "*" * stars) if stars else fixed(value, places)
        return [((*key, False), column, above), ((*key, True), column, below)]

    def _rows(self, cells: list[Cell]) -> dict[Any, list[str]]:
        rows: dict[Any, dict[str, str]] = {}
        for key, column, text in cells:
            if column.heading in rows.setdefault(key, {}):
                raise ValueError(
                    f"Column {column.heading} has two results of {key[0]!r} for {key[1]!r}. "
                    "Give each its own column."
                )
            rows[key][column.heading] = text
        return {key: [row.get(c.heading, "") for c in self.columns] for key, row in rows.items()}

    def _places(self, column: Column, regressor: str) -> int:
        if self.decimals is not None:
            return self.decimals
        fits = [fit for fit in column.fits if regressor in fit.params]
        pieces = [piece for s in column.sets if s.name == regressor for piece in s.intervals]
        return decimals_for(
            [fit.params[regressor] for fit in fits] + [end for piece in pieces for end in piece],
            [fit.std_errors[regressor] for fit in fits] + [high - low for low, high in pieces],
        )

    def _title(self, method: str, regressor: str) -> str:
        if not method:
            return self._variable(regressor)
        if len(self.regressors) > 1:
            return f"{self._method(method)}: {self._variable(regressor)}"
        return self._method(method)

    def _method(self, method: str) -> str:
        return self.labels.get(method, label(method))

    def _variable(self, name: str) -> str:
        return self.labels.get(name, name)
