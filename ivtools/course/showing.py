"""Prose, tables, figures and sliders that read the same on a code host, in Jupyter and the site."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.display import number
from ivtools.results.style import color, label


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
