"""What a lesson claims: tables that fail their cell if two results differ, and verdicts on size."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivtools.course.showing import say, show
from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.style import label

Pairs = Mapping[str, tuple[Any, Any]]


def agree(pairs: Pairs, tolerance: float = 1e-6, formats: str = ".4f") -> None:
    """Show what a lesson built beside the library's answer, and fail unless they agree.

    Parameters
    ----------
    pairs : mapping
        `{name: (built here, library)}`. A value is a number, an interval or a confidence set.
    tolerance : float, default 1e-6
        The largest relative difference allowed.
    formats : str, default ".4f"
        The format of the numbers shown.

    Raises
    ------
    AssertionError
        If a pair differs, or holds a NaN.

    Examples
    --------
    >>> from ivtools import course
    >>> course.agree({"Estimate": (0.1 + 0.2, 0.3)})
    <IPython.core.display.Markdown object>
    """
    rows = {name: {"Built here": mine, "ivtools": its} for name, (mine, its) in pairs.items()}
    show(rows, formats)
    wrong = [name for name, pair in pairs.items() if not _close(*pair, tolerance, 1e-12)]
    if wrong:
        raise AssertionError(f"The notebook and the library differ on: {', '.join(wrong)}.")


def compare(
    pairs: Pairs,
    tolerance: float | Mapping[str, float],
    *,
    source: str,
    applies: bool = True,
    formats: str = ".3f",
) -> None:
    """Show our results beside a paper's, and fail if they differ by more than a tolerance.

    Parameters
    ----------
    pairs : mapping
        `{name: (ours, published)}`. A value is a number, an interval or a confidence set.
    tolerance : float or mapping
        The largest absolute difference allowed, for all names or for each.
    source : str
        Where the published numbers stand, such as "Table 2".
    applies : bool, default True
        Whether the notebook's parameters are the paper's. If not, nothing is compared, and the
        output says so.
    formats : str, default ".3f"
        The format of the numbers shown.

    Raises
    ------
    AssertionError
        If a pair differs, or there are none.

    Examples
    --------
    >>> from ivtools import course
    >>> course.compare({"F": (2.428, 2.43)}, 0.005, source="Table 1")
    <IPython.core.display.Markdown object>
    <IPython.core.display.Markdown object>
    """
    if not applies:
        say(f"*Not compared with {source}: this run has other data or parameters.*")
        return
    if not pairs:
        raise AssertionError(f"There is nothing to compare with {source}.")
    limits = tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(pairs, tolerance)
    rows = {
        name: {"ivtools": ours, "Published": theirs, "Tolerance": float(limits[name])}
        for name, (ours, theirs) in pairs.items()
    }
    show(rows, {"ivtools": formats, "Published": formats, "Tolerance": ".2g"})
    wrong = [name for name, pair in pairs.items() if not _close(*pair, 0, limits[name])]
    if wrong:
        raise AssertionError(f"Outside the tolerance of {source}: {', '.join(wrong)}.")
    say(f"Each result is within its tolerance of {source}.")


def compare_cells(cells: pd.DataFrame, *, source: str, applies: bool = True) -> None:
    """Show simulated cells beside a paper's, and fail if one is outside its tolerance.

    Parameters
    ----------
    cells : pandas.DataFrame
        The rows of `simulation.compare` for one design. They carry their own tolerance.
    source : str
        Where the published numbers stand, such as "Table 2".
    applies : bool, default True
        Whether the notebook's parameters are the paper's. If not, nothing is compared, and the
        output says so.

    Raises
    ------
    AssertionError
        If a cell differs, or there are none.

    Examples
    --------
    >>> from ivtools import course
    >>> import pandas as pd
    >>> cell = dict(method="clc", measure="size", ours=0.06, published=0.05, tolerance=0.02)
    >>> course.compare_cells(pd.DataFrame([cell]), source="Table 2")
    <IPython.core.display.Markdown object>
    <IPython.core.display.Markdown object>
    """
    rows = {f"{label(x.method)}: {x.measure.replace('_', ' ')}": x for x in cells.itertuples()}
    if applies and len(rows) < len(cells):
        raise ValueError("These cells come from several designs: select one.")
    pairs = {name: (row.ours, row.published) for name, row in rows.items()}
    limits = {name: row.tolerance for name, row in rows.items()}
    compare(pairs, limits, source=source, applies=applies)


def _close(first: Any, second: Any, relative: float, absolute: float) -> bool:
    a, b = (
        np.ravel(each.intervals if isinstance(each, ConfidenceSet) else each).astype(float)
        for each in (first, second)
    )
    return a.shape == b.shape and np.allclose(a, b, relative, absolute)


def size_verdict(table: pd.DataFrame, level: float = 0.95) -> str:
    """Say which tests reject the truth more often than Monte Carlo error can explain.

    A test is named if one of the right size would reject so often in under 2.5% of such runs.

    Parameters
    ----------
    table : DataFrame
        Rows of `simulation.replicate` or `summarize` at the true β, one for each method. The
        method is a column or the index.
    level : float
        The tests' confidence level.

    Returns
    -------
    str
        One sentence, for `say`.

    Examples
    --------
    >>> runs = {"method": ["2sls", "jive"], "rejection": [0.4, 0.07], "replications": 100}
    >>> size_verdict(pd.DataFrame(runs).assign(failed=0))
    'In this run 2SLS (40%) rejects the truth more often than Monte Carlo error can explain.'
    """
    rows = table.reset_index().dropna(subset="rejection")
    if rows.empty:
        return "No test could be computed in this run."
    trials = (rows["replications"] - rows["failed"]).astype(int)
    rejections = (rows["rejection"] * trials).round()
    excessive = rows[special.bdtrc(rejections - 1, trials, 1 - level) < 0.025]
    names = [f"{label(row.method)} ({row.rejection:.0%})" for row in excessive.itertuples()]
    ending = "the truth more often than Monte Carlo error can explain."
    if len(names) > 1:
        return f"In this run {', '.join(names[:-1])} and {names[-1]} reject {ending}"
    return f"In this run {names[0] if names else 'no test'} rejects {ending}"
