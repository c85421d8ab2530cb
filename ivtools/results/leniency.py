"""The results that a leniency design's paper shows beside its estimate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.display import (
    MISSING,
    Figures,
    as_pvalue,
    decimals_for,
    fixed,
    group_names,
    number,
    percent,
)
from ivtools.results.hypothesis import TestResult
from ivtools.results.tables import Exported, Shown, Table, tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Result(Shown, Exported):
    """A title, a table and its notes, with a figure."""

    treatment: str
    outcome: str
    n: int
    notes: list[str]
    level: float = 0.95

    def to_table(self) -> Table:
        """The result as a table for a paper.

        Returns
        -------
        Table

        Examples
        --------
        >>> model.balance("priors").to_table().header[:4]
        ['', 'Mean', 'Estimate', 'Std. error']
        """
        title, frame, *notes = self._parts()
        return tabulated(frame, title=title, notes=notes)

    def plot(self) -> "Figure":
        """Draw the result.

        Returns
        -------
        matplotlib.figure.Figure
            Jupyter shows it, and its `savefig` writes it to a file.

        Examples
        --------
        >>> model.leniency().plot().savefig("leniency.pdf")
        """
        from ivtools.results import plots  # Matplotlib is slow to import

        return plots.closed(getattr(plots, f"plot_{type(self).__name__.lower()}")(self))

    def _content(self) -> list[Any]:
        """The title, the table, and how to read it."""
        raise NotImplementedError

    def _parts(self) -> list[Any]:
        title, frame, *reading = self._content()
        if "pvalue" in frame:
            shown = pd.Series(map(as_pvalue, frame.pvalue), frame.index, object)
            frame = frame.assign(pvalue=shown)
        return [f"{title}, n = {self.n:,}", frame, *reading, *self.notes]

    def _exported(self, full: bool) -> Table:
        return self.to_table()

    def _verdict(self, hypothesis: str, pvalue: float, how: str) -> str:
        verdict = "rejected" if pvalue < 1 - self.level else "not rejected"
        level, shown = percent(1 - self.level), as_pvalue(pvalue)
        return f"{hypothesis} is {verdict} at the {level} level (p-value {shown}, {how})."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _Check(_Result):
    estimates: pd.DataFrame
    method: str


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _TestedCheck(_Check):
    pvalue: float

    @property
    def reject(self) -> bool:
        """Whether `pvalue` is below one minus the level."""
        return self.pvalue < 1 - self.level


class Balance(_TestedCheck):
    """Whether leniency predicts what was fixed before the cases were assigned.

    Attributes
    ----------
    estimates : DataFrame
        A row for each covariate: its `mean`; the treatment's supposed effect on it, `estimate`,
        with `std_error`, `lower` and `upper`; and the `pvalue` of a zero effect.
    pvalue : float
        Of the joint test that leniency predicts none of the covariates.
    n, notes : int, list of str
        The number of rows used; what was left out, and cautions.

    Examples
    --------
    >>> ivtools.Model(cases.guilty, cases.detained, cases.judge).balance(cases.priors).reject
    False
    """

    def _content(self) -> list[Any]:
        verdict = self._verdict("Balance", self.pvalue, "by the joint score test")
        return [
            f"Balance: the supposed effect of {self.treatment} on each covariate",
            self.estimates,
            f"Under random assignment each effect is zero. {verdict}",
            self.method,
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Compliers(_Check):
    """The mean of each covariate among the cases whose treatment depends on who decides.

    Attributes
    ----------
    estimates : DataFrame
        A row for each covariate: its `mean` in the sample; its mean among compliers, `estimate`,
        with `std_error`, `lower` and `upper`; and their `difference`, with its `pvalue`.
    among : str
        Whether all rows, the treated or the untreated gave the estimates.
    n, notes : int, list of str
        The number of rows used; what was left out, and cautions.

    Examples
    --------
    >>> ivtools.Model(cases.guilty, cases.detained, cases.judge).compliers(cases.felony).among
    'all'
    """

    among: str

    def _content(self) -> list[Any]:
        who = "Compliers" if self.among == "all" else f"{self.among.capitalize()} compliers"
        return [
            f"{who} for {self.treatment}: the mean of each covariate",
            self.estimates,
            "The estimate is the compliers' mean. The p-value is for its gap from the sample's.",
            self.method,
        ]


class Monotonicity(_TestedCheck):
    """The distribution of the compliers' outcomes, with treatment and without it.

    Attributes
    ----------
    estimates : DataFrame
        A row for each range of the outcome, under "treated" and under "untreated": the share of
        compliers in it, `estimate`, with `std_error`, `lower` and `upper`; and the one-sided
        `pvalue` of a share from zero to one.
    pvalue : float
        For all the shares together.
    n, notes : int, list of str
        The number of rows used; what was left out, and cautions.

    Examples
    --------
    >>> ivtools.Model(cases.guilty, cases.detained, cases.judge).monotonicity().reject
    False
    """

    def _content(self) -> list[Any]:
        verdict = self._verdict("That", self.pvalue, "by Bonferroni over the shares near a limit")
        return [
            f"Monotonicity: the share of compliers at each value of {self.outcome}",
            self.estimates.set_axis(self.estimates.index.map(": ".join)),
            "Under random assignment, exclusion and average monotonicity, each share lies from 0 "
            f"to 1. {verdict} Passing is weak evidence: see also the first stages of by().",
            self.method,
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Leniency(_Result):
    """How much more often each case's judge treats other cases, net of the controls.

    Attributes
    ----------
    values : Series
        The measure, on the data's index; NaN in rows that are dropped.
    first_stage : Series
        The treatment's slope on it, `estimate`, with its `std_error`.
    curve : DataFrame
        The treatment's local linear fit, `estimate`, with `lower` and `upper`, by leniency.

    Examples
    --------
    >>> len(ivtools.Model(cases.guilty, cases.detained, cases.judge).leniency().values)
    4000
    """

    values: pd.Series
    first_stage: pd.Series
    curve: pd.DataFrame

    def _content(self) -> list[Any]:
        figures = {"Standard deviation": self.values.std()}
        figures |= {f"{k}th percentile": self.values.quantile(k / 100) for k in (10, 90)}
        figures |= zip(["First-stage slope", "Std. error"], self.first_stage, strict=True)
        return [
            f"Leave-out leniency in {self.treatment}",
            pd.DataFrame(figures, [""]),
            "The slope is near one with large caseloads, and flatter with small ones. Keep the "
            "judges as the instruments: a model that takes this measure for data misses its noise.",
        ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LeaveOneOut(_Result):
    """The recommended estimate without each judge's cases.

    Attributes
    ----------
    estimates : Series
        By the judge left out; NaN where the other judges identify nothing.
    pooled : float
        The estimate with every judge.

    Examples
    --------
    >>> cases = ivtools.datasets.simulated_judges(1_000)
    >>> len(ivtools.Model(cases.guilty, cases.detained, cases.judge).leave_one_out().estimates)
    40
    """

    estimates: pd.Series
    pooled: float

    def _content(self) -> list[Any]:
        shown = self.estimates.set_axis(group_names(self.estimates.index)).dropna().sort_values()
        reading = f"With every judge the estimate is {number(self.pooled)}."
        if len(shown) > 10:
            reading += f" These are the lowest and highest of {len(shown):,}."
            shown = pd.concat([shown.head(5), shown.tail(5)])
        title = f"The effect of {self.treatment} on {self.outcome} without each judge in turn"
        return [title, shown.to_frame(), reading]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Subgroups(_Result):
    """The recommended answer within each group, and each group's first stage.

    Attributes
    ----------
    estimates : DataFrame
        A row for each group: `estimate`, the outer ends `lower` and `upper` of its set, and `n`.
        A group that has no answer has NaN, and `notes` says why.
    sets : dict of ConfidenceSet
        The groups' sets, which may be unbounded or in pieces.
    first_stages : DataFrame
        The treatment's slope in each group on the whole sample's leniency, `estimate` and
        `std_error`; and on that measured outside the group, `outside` and `outside_std_error`.
    pooled : float
        The estimate from all the groups together.

    Examples
    --------
    >>> list(ivtools.Model(cases.guilty, cases.detained, cases.judge).by(cases.felony).sets)
    [0, 1]
    """

    estimates: pd.DataFrame
    sets: dict[Any, ConfidenceSet]
    first_stages: pd.DataFrame
    pooled: float
    _difference: TestResult

    def difference(self) -> TestResult:
        """Test that the effect is the same in every group that has an answer.

        The statistic is the least value, over a common effect, of the groups' joint score
        statistic. It allows weak instruments, and clusters that span the groups.

        Returns
        -------
        TestResult
            Its χ² has one degree of freedom fewer than there are groups.

        Examples
        --------
        >>> model = ivtools.Model(cases.guilty, cases.detained, cases.judge)
        >>> model.by(cases.felony).difference().details["df"]
        1
        """
        return self._difference

    def _content(self) -> list[Any]:
        rows, stages, pvalue = self.estimates, self.first_stages.to_numpy(), self._difference.pvalue
        places = decimals_for(rows.estimate, rows.upper - rows.lower)
        sets = {group: found.to_text(decimals=places) for group, found in self.sets.items()}
        columns = {
            "estimate": [fixed(value, places) for value in rows.estimate],
            f"{percent(self.level)} set": [sets.get(group, number(None)) for group in rows.index],
            "n": rows.n.tolist(),
            "First stage": [_with_error(*pair) for pair in stages[:, :2]],
            "From outside": [_with_error(*pair) for pair in stages[:, 2:]],
        }
        return [
            f"The effect of {self.treatment} on {self.outcome}, by group",
            pd.DataFrame(columns, group_names(rows.index), dtype=object),
            self._verdict("One effect for all groups", pvalue, "from difference()"),
            "The first stages are slopes on leniency in all cases, and in cases outside the group, "
            "with standard errors. Under monotonicity none is negative.",
        ]


def _with_error(value: float, error: float) -> str:
    return Figures(f"{fixed(value, 2)} ({fixed(error, 2)})") if error > 0 else MISSING
