"""What a lesson shows: prose, tables, figures, sliders, and comparisons that fail their cell.

All read the same on a code host, in Jupyter and on the site.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.display import number
from ivtools.results.style import color, label

Pairs = Mapping[str, tuple[Any, Any]]


def use_style() -> None:
    import matplotlib as mpl

    mpl.rcParams.update({
        "figure.figsize": (7.2, 3.4),
        "figure.dpi": 100,
        "figure.constrained_layout.use": True,
        "axes.prop_cycle": "cycler(color=['#222222', '#777777'])",  # colour is kept for methods
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": "medium",
        "legend.frameon": False,
        "legend.fontsize": "small",
    })  # fmt: skip


def line(method: str, dashes: str = "-", **changes: Any) -> dict[str, Any]:
    """Give a method's curve the colour and name that it has throughout the course.

    Parameters
    ----------
    method : str
        An estimator or a test, such as "clc".
    dashes : str, default "-"
        A Matplotlib line style, to tell curves apart without colour.
    **changes
        Other arguments of `plot`, or replacements for these.

    Returns
    -------
    dict
        Arguments for `axes.plot(x, y, **line("clc"))`.

    Examples
    --------
    >>> from ivtools import course
    >>> course.line("clc", "--")["label"]
    'CLC'
    """
    return {"color": color(method), "label": label(method), "linestyle": dashes} | changes


def say(markdown: str) -> None:
    """Show a paragraph whose numbers were computed, so that it follows the parameters.

    Parameters
    ----------
    markdown : str
        The text. The indentation that its lines share is removed.

    Examples
    --------
    >>> from ivtools import course
    >>> course.say(f"The bias is **{1 / 3:.2f}**.")
    <IPython.core.display.Markdown object>
    """
    from IPython.display import Markdown, display

    display(Markdown(inspect.cleandoc(markdown)))


def show(table: Any, formats: str | Mapping[Any, str] = ".3f") -> None:
    """Show a rounded table, as Markdown.

    Row and column names that are methods get their labels.

    Parameters
    ----------
    table : pandas.DataFrame or mapping
        A mapping is `{row: {column: value}}`. Values may be intervals or confidence sets.
    formats : str or mapping, default ".3f"
        One format for all numbers, or one for each column that is named.

    Examples
    --------
    >>> from ivtools import course
    >>> course.show({"clc": {"Size": 0.052}}, ".1%")
    <IPython.core.display.Markdown object>
    """
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame(list(table.values()), index=list(table), dtype=object)
    specs = [formats if isinstance(formats, str) else formats.get(c, ".3f") for c in table.columns]
    heading = [name for name in table.index.names if name not in (None, "method")]
    rows = [[_name(tuple(heading)), *map(_name, table.columns)], [":--", *["--:"] * len(specs)]]
    for name, values in zip(table.index, table.astype(object).to_numpy(), strict=True):
        rows.append([_name(name), *map(_cell, values, specs)])
    say("\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in row)} |" for row in rows))


def _name(name: Any) -> str:
    return ", ".join(map(_name, name)) if isinstance(name, tuple) else label(str(name))


def _cell(value: Any, spec: str) -> str:
    if isinstance(value, ConfidenceSet):
        return " ∪ ".join(_cell(piece, spec) for piece in value.intervals) or "empty"
    if isinstance(value, tuple | list | np.ndarray):
        inside = ", ".join(_cell(each, spec) for each in value)
        return f"[{inside}]".replace("[-∞", "(-∞").replace("∞]", "∞)")
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and np.isfinite(value):
        return format(value, "z" + spec)  # z: rounding noise must not print as -0.000
    return number(value)


def slider(draw: Callable[..., Any], /, **ranges: tuple[float, ...] | list[Any]) -> None:
    """Show a figure with a slider for each named argument of the function that draws it.

    Where nobody is there to move a slider (papermill, nbval, nbconvert), or ipywidgets is not
    installed, the figure is drawn once at the function's defaults, with a line that says so.

    Parameters
    ----------
    draw : callable
        Draws the figure. The defaults of its arguments are where the sliders start.
    **ranges : tuple or list
        For each argument that moves, `(low, high)`, `(low, high, step)` or a list of values.
        A range that leaves out the default is widened to hold it.

    Examples
    --------
    >>> from ivtools import course
    >>> def bias(K=30):
    ...     print(f"{K / (K + 70):.2f}")
    >>> course.slider(bias, K=(1, 100))
    0.30
    <IPython.core.display.Markdown object>
    """
    arguments = inspect.signature(draw).parameters
    for name, values in ranges.items():
        if name not in arguments or arguments[name].default is inspect.Parameter.empty:
            raise ValueError(f"A slider for {name} needs an argument {name} with a default.")
        is_range = isinstance(values, tuple) and len(values) in (2, 3) and values[0] < values[1]
        if not (is_range or isinstance(values, list)):
            raise ValueError(f"Give {name} as (low, high), (low, high, step) or a list of values.")

    def redraw(**values: Any) -> None:
        import matplotlib.pyplot as plt

        draw(**values)
        if plt.get_fignums():
            plt.show()

    if not _is_live():
        redraw()
        names = " and ".join(f"`{name}`" for name in ranges)
        return say(f"*Run this cell in Jupyter to move {names} with a slider.*")

    from IPython.display import display
    from ipywidgets import interactive

    controls = {name: _control(values, arguments[name].default) for name, values in ranges.items()}
    display(interactive(redraw, **controls))


def _is_live() -> bool:
    """Front ends offer the kernel a keyboard, and programs that run a whole notebook do not."""
    try:
        import ipywidgets  # noqa: F401
        from IPython import get_ipython
    except ImportError:
        return False
    kernel = getattr(get_ipython(), "kernel", None)
    return kernel is not None and bool(kernel.get_parent().get("content", {}).get("allow_stdin"))


def _control(values: tuple[float, ...] | list[Any], start: Any) -> Any:
    import ipywidgets

    # Redrawing may mean a simulation, so wait until the slider is let go.
    shared = {"value": start, "continuous_update": False, "style": {"description_width": "initial"}}
    if isinstance(values, list):
        widened = sorted([*values, start], key=lambda x: x if isinstance(x, int | float) else 0)
        options = values if start in values else widened
        return ipywidgets.SelectionSlider(options=options, **shared)
    low, high, *step = values
    ends = {"min": min(low, start), "max": max(high, start)}
    if all(isinstance(each, int) for each in (*values, start)):
        return ipywidgets.IntSlider(step=step[0] if step else 1, **ends, **shared)
    size = step[0] if step else (high - low) / 100
    decimals = max(1 - math.floor(math.log10(size)), 0)
    return ipywidgets.FloatSlider(step=size, readout_format=f".{decimals}f", **ends, **shared)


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
