"""The tables of the checks of a leniency design."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ivtools.results.display import Figures, percent
from ivtools.results.tables import Shown, Table, tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class _Check(Shown):
    estimates: pd.DataFrame
    treatment: str
    n: int
    level: float
    method: str
    notes: list[str]

    def to_table(self) -> Table:
        """The check as a table for a paper.

        Returns
        -------
        Table
            It has `to_latex`, `to_markdown`, `to_html` and `to_text`.

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges()
        >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
        >>> print(model.balance("priors").to_table().to_latex())
        \\begin{table}[htbp]...
        """
        title, frame, *notes = self._parts()
        return tabulated(frame, title=title, notes=notes)

    def plot(self) -> "Figure":
        """Draw each estimate with its interval, beside the value to compare it with.

        Returns
        -------
        matplotlib.figure.Figure
            Jupyter shows it, and its `savefig` writes it to a file.

        Examples
        --------
        >>> import ivtools
        >>> cases = ivtools.datasets.simulated_judges()
        >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
        >>> model.monotonicity().plot().savefig("monotonicity.pdf")
        """
        from ivtools.results import plots  # Matplotlib is slow to import

        return self._draw(plots)

    def _draw(self, plots: Any) -> "Figure":
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _reading(self) -> str:
        raise NotImplementedError

    def _parts(self) -> list[Any]:
        frame = self.estimates
        if frame.index.nlevels > 1:
            frame = frame.set_axis(frame.index.map(": ".join))
        if "pvalue" in frame:
            texts = pd.Series(map(_pvalue, frame.pvalue), frame.index, dtype=object)
            frame = frame.assign(pvalue=texts)
        method = f"{self.method} Intervals are {percent(self.level)}."
        return [f"{self._title()}, n = {self.n:,}", frame, self._reading(), method, *self.notes]


class _TestedCheck(_Check):
    @property
    def pvalue(self) -> float:
        """Bonferroni's p-value for all the rows together: the smallest, times their number."""
        tested = max(int((self.estimates.std_error > 0).sum()), 1)
        return min(float(self.estimates.pvalue.min()) * tested, 1.0)

    @property
    def reject(self) -> bool:
        """Whether `pvalue` is below one minus the level."""
        return self.pvalue < 1 - self.level

    def _verdict(self, hypothesis: str) -> str:
        verdict = "rejected" if self.reject else "not rejected"
        joint = ", by Bonferroni over the rows" if len(self.estimates) > 1 else ""
        return (
            f"{hypothesis} is {verdict} at the {percent(1 - self.level)} level "
            f"(p-value {_pvalue(self.pvalue)}{joint})."
        )


class Balance(_TestedCheck):
    """Whether leniency predicts what was fixed before the cases were assigned.

    Attributes
    ----------
    estimates : DataFrame
        A row for each covariate: its `mean`; the treatment's supposed effect on it, `estimate`,
        with `std_error`, `lower` and `upper`; and the `pvalue` of a zero effect.
    n : int
        The number of rows used.
    notes : list of str
        Dropped rows, and cautions.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.balance(["priors", "felony"]).reject
    False
    """

    def _title(self) -> str:
        return f"Balance: the supposed effect of {self.treatment} on each covariate"

    def _reading(self) -> str:
        return f"Under random assignment each effect is zero. {self._verdict('Balance')}"

    def _draw(self, plots: Any) -> "Figure":
        return plots.plot_balance(self.estimates, self.treatment, self.level)


@dataclass(frozen=True, repr=False, eq=False)
class Compliers(_Check):
    """The mean of each covariate among the cases whose treatment depends on who decides.

    Attributes
    ----------
    estimates : DataFrame
        A row for each covariate: its `mean` in the sample; and its mean among compliers,
        `estimate`, with `std_error`, `lower` and `upper`.
    among : str
        Whether all rows, the treated or the untreated gave the estimates.
    n : int
        The number of rows used.
    notes : list of str
        Dropped rows, and cautions.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> list(model.compliers("felony").estimates.columns)
    ['mean', 'estimate', 'std_error', 'lower', 'upper']
    """

    among: str

    def _title(self) -> str:
        who = "Compliers" if self.among == "all" else f"{self.among.capitalize()} compliers"
        return f"{who} for {self.treatment}: the mean of each covariate"

    def _reading(self) -> str:
        return "The estimate is the compliers' mean. Compare it with the mean of all the rows."

    def _draw(self, plots: Any) -> "Figure":
        return plots.plot_compliers(self.estimates, self.level)


@dataclass(frozen=True, repr=False, eq=False)
class Monotonicity(_TestedCheck):
    """The distribution of the compliers' outcomes, with treatment and without it.

    Attributes
    ----------
    estimates : DataFrame
        A row for each range of the outcome, under "treated" and under "untreated": the share of
        compliers in it, `estimate`, with `std_error`, `lower` and `upper`; and the one-sided
        `pvalue` of a share from zero to one.
    n : int
        The number of rows used.
    notes : list of str
        Dropped rows, and cautions.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> round(float(model.monotonicity().estimates.loc["treated", "estimate"].sum()), 6)
    1.0
    """

    outcome: str

    def _title(self) -> str:
        return f"Monotonicity: the share of compliers at each value of {self.outcome}"

    def _reading(self) -> str:
        verdict = self._verdict("That")
        return (
            "Under random assignment, exclusion and average monotonicity, each share lies from 0 "
            f"to 1. {verdict}"
        )

    def _draw(self, plots: Any) -> "Figure":
        return plots.plot_monotonicity(self.estimates, self.outcome, self.level)


def _pvalue(value: float) -> str:
    return Figures("<0.001" if value < 0.001 else f"{value:.3f}")
