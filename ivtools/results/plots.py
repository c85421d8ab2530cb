"""The figures of the report and of a leniency design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from ivtools._types import Bounds
from ivtools.errors import check_bounds
from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.display import group_names, percent
from ivtools.results.style import color, dashes, label


@dataclass(frozen=True)
class Findings:
    """What the figure shows of one regressor."""

    axis_label: str
    level: float
    estimates: pd.DataFrame
    sets: dict[str, ConfidenceSet]
    pvalue_functions: dict[str, Callable[[float], float]]
    recommended: str | None


def plot_findings(report: Findings, bounds: Bounds | None) -> Figure:
    estimates, sets = report.estimates, report.sets
    if not sets and estimates.empty:
        raise ValueError("This report has no estimate or set to draw; see its notes.")
    ends = sets[report.recommended].intervals if report.recommended in sets else []
    window = _window(estimates, sets, ends) if bounds is None else check_bounds(bounds)
    if not np.isfinite(window).all():
        raise ValueError(f"The bounds of a plot must be finite; got {bounds!r}.")
    return closed(_curves_and_sets(report, window))


def closed(figure: Figure) -> Figure:
    plt.close(figure)  # or a notebook would show the returned figure twice
    return figure


def _window(estimates: pd.DataFrame, sets: dict[Any, ConfidenceSet], needed: Any) -> Bounds:
    """The needed points, and the other finite ends and estimates but for far outliers."""
    ends = [np.ravel(each.intervals) for each in sets.values()]
    points = np.hstack([estimates[["estimate", "lower", "upper"]].to_numpy(float).ravel(), *ends])
    points = points[np.isfinite(points)]
    if len(points):
        distance = np.abs(points - np.median(points))
        points = points[distance <= 6 * np.quantile(distance, 0.6)]
    points = np.r_[points, np.extract(np.isfinite(needed), needed)]
    points = points if len(points) else np.zeros(1)
    margin = 0.15 * np.ptp(points) or abs(points[0]) or 1.0
    return points.min() - margin, points.max() + margin


def _curves_and_sets(report: Findings, window: Bounds) -> Figure:
    count = len(report.sets) + len(report.estimates)
    heights = [3.0, 0.4 + 0.24 * count]
    figure = plt.figure(figsize=(7.5, sum(heights) + 0.6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=heights)
    for position, (method, pvalue) in enumerate(report.pvalue_functions.items()):
        # More points within each piece of the set, so that a narrow peak is not missed.
        pieces = [np.linspace(a, b, 41) for a, b in np.clip(report.sets[method].intervals, *window)]
        grid = np.unique(np.hstack([np.linspace(*window, 121), *pieces]))
        style = {"color": color(method), "linestyle": dashes(position), "label": label(method)}
        width = 2.4 if method == report.recommended else 1.4
        top.plot(grid, [pvalue(point) for point in grid], linewidth=width, **style)
    alpha = 1 - report.level
    top.axhline(alpha, color="grey", linewidth=0.8, label=f"{percent(alpha)} level")
    top.set(ylabel="p-value", ylim=(0, 1.03), xlim=window)
    figure.legend(loc="outside upper right", ncols=5, frameon=False, fontsize="small")

    names: list[str] = []
    for method, each in report.sets.items():
        for piece in each.intervals:
            _draw_piece(bottom, len(names), piece, window, color(method), 5)
        if each.is_empty:
            bottom.text(sum(window) / 2, len(names), "empty", ha="center", va="center")
        for edge, marker in zip(each.bounds or (), "<>", strict=False):
            if edge in each and window[0] <= edge <= window[1]:  # the search ended here
                bottom.plot(edge, len(names), marker, color=color(method), mfc="white", ms=8)
        remarks = {"recommended": method == report.recommended, "cut off": each.touches_bounds}
        remark = ", ".join(text for text, applies in remarks.items() if applies)
        names.append(f"{label(method)} ({remark})" if remark else label(method))
    for method, row in report.estimates.iterrows():
        known = np.isfinite(row.std_error)
        piece = (row.lower, row.upper) if known else (row.estimate, row.estimate)
        _draw_piece(bottom, len(names), piece, window, color(method), 1.4)
        bottom.plot(row.estimate, len(names), "o", color=color(method), markersize=4)
        names.append(label(method) if known else f"{label(method)} (no s.e.)")
    bottom.set_yticks(range(count), names)
    bottom.set_ylim(count - 0.4, -0.6)
    bottom.set_title(
        f"{percent(report.level)} sets from tests (thick) and Wald intervals", size="medium"
    )
    bottom.set_xlabel(report.axis_label, parse_math=False)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_piece(
    axes: Axes, row: int, piece: Bounds, window: Bounds, hue: str, width: float
) -> None:
    """An interval, with an arrowhead where it leaves the window."""
    shown = np.clip(piece, *window)
    axes.plot(shown, [row, row], color=hue, linewidth=width, solid_capstyle="butt")
    leaves = piece[0] < window[0], piece[1] > window[1]
    for beyond, end, marker in zip(leaves, window, "<>", strict=True):
        if beyond:
            axes.plot(end, row, marker, color=hue, markersize=8, clip_on=False)


# `plot()` of each result in leniency.py calls the function below that has its class's name.
_HUE = color("ujive")


def plot_balance(check: Any) -> Figure:
    """In standard errors, since covariates have units of their own."""
    rows = check.estimates
    figure, (axes,) = _panels(len(rows))
    _intervals(axes, rows.div(rows.std_error.where(rows.std_error > 0, 1.0), axis=0), 0)
    axes.set_title(f"Balance, with {percent(check.level)} intervals", size="medium")
    axes.set_xlabel(f"Supposed effect of {check.treatment}, in standard errors", parse_math=False)
    return figure


def plot_compliers(check: Any) -> Figure:
    """Each covariate on an axis of its own."""
    rows = check.estimates
    size = (7.5, 0.7 + 0.55 * len(rows))
    figure, grid = plt.subplots(len(rows), squeeze=False, figsize=size, layout="constrained")
    for position, axes in enumerate(grid[:, 0]):
        _intervals(axes, rows.iloc[[position]])
        axes.plot(rows["mean"].iloc[position], 0, "D", color="black", mfc="white")
        axes.spines[["top", "right", "left"]].set_visible(False)
    names = [f"Compliers' mean, with {percent(check.level)} interval", "Mean of all rows"]
    figure.legend(axes.lines, names, loc="outside upper right", ncols=2, frameon=False)
    return figure


def plot_monotonicity(check: Any) -> Figure:
    figure, both = _panels(len(check.estimates) // 2 + 1, 2, sharex=True)
    for axes, among in zip(both, ["treated", "untreated"], strict=True):
        _intervals(axes, check.estimates.loc[among], 0, 1)
        axes.set_title(f"{among.capitalize()} compliers", size="medium")
    both[0].set_ylabel(check.outcome, parse_math=False)
    figure.supxlabel(f"Share of compliers, with {percent(check.level)} intervals", size="medium")
    return figure


def plot_leniency(found: Any) -> Figure:
    curve, figure, (axes,) = found.curve, *_panels(9)
    values = found.values.dropna()
    shares = np.full(len(values), 1 / len(values))
    axes.hist(
        values, 35, range=curve.index[[0, -1]], weights=shares, color="0.85", edgecolor="white"
    )
    axes.set(xlabel="Leave-out leniency, 1st to 99th percentile", ylabel="Share of cases (bars)")
    right = axes.twinx()
    right.spines["top"].set_visible(False)
    right.spines["right"].set(visible=True, color=_HUE)
    right.fill_between(curve.index, curve.lower, curve.upper, color=_HUE, alpha=0.2, linewidth=0)
    right.plot(curve.estimate, color=_HUE)
    text = f"Mean of {found.treatment}, with {percent(found.level)} band"
    right.set_ylabel(text, color=_HUE, parse_math=False)
    return figure


def plot_leaveoneout(found: Any) -> Figure:
    """A dot for each judge; their names only if they are few."""
    ordered = found.estimates.dropna().sort_values()
    few = len(ordered) <= 25
    figure, (axes,) = _panels(len(ordered) if few else 9)
    axes.plot(ordered, np.arange(len(ordered)), "o", color=_HUE, markersize=5 if few else 2)
    axes.axvline(found.pooled, color="grey", linewidth=0.8, label="With all")
    if few:
        axes.set_yticks(range(len(ordered)), group_names(ordered.index), parse_math=False)
    axes.set_ylabel("Left out" if few else "Judge left out, by rank")
    axes.set_xlabel(f"Effect of {found.treatment} on {found.outcome}", parse_math=False)
    axes.legend(frameon=False, loc="lower right")
    return figure


def plot_subgroups(found: Any) -> Figure:
    """The forest plot, and beside it the first stages."""
    rows, level = found.estimates, percent(found.level)
    figure, (left, right) = _panels(1.5 * len(rows) + 1, 2)
    window = _window(rows, found.sets, [found.pooled])
    for place, group in enumerate(rows.index):
        for piece in found.sets[group].intervals if group in found.sets else ():
            _draw_piece(left, place, piece, window, _HUE, 1.5)
    _intervals(left, rows.assign(lower=np.nan).set_axis(group_names(rows.index)))
    left.axvline(found.pooled, color="grey", linestyle="--", linewidth=1, label="Pooled estimate")
    left.set_xlim(window)
    left.set_xlabel(f"Effect of {found.treatment},\nwith {level} set", parse_math=False)
    stages, reach = found.first_stages.to_numpy().T, special.ndtri((1 + found.level) / 2)
    for k, (name, face) in enumerate({"all cases": "black", "outside the group": "white"}.items()):
        style: Any = {"fmt": "s", "color": "black", "mfc": face, "ms": 4, "lw": 1}
        places, errors = np.arange(len(rows)) + 0.3 * k - 0.15, reach * stages[2 * k + 1]
        right.errorbar(stages[2 * k], places, xerr=errors, label=f"Leniency from {name}", **style)
    right.axvline(0, color="grey", linewidth=0.8, zorder=0)
    right.set_xlabel(f"First-stage slope,\nwith {level} interval")
    figure.legend(loc="outside upper right", ncols=3, frameon=False, fontsize="small")
    return figure


def _panels(rows: float, count: int = 1, sharex: bool = False) -> tuple[Figure, list[Axes]]:
    figure = plt.figure(figsize=(7.5, 1.3 + 0.28 * rows), layout="constrained")
    panels = list(figure.subplots(1, count, sharex=sharex, sharey=True, squeeze=False)[0])
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _intervals(axes: Axes, rows: pd.DataFrame, *references: float) -> None:
    places = np.arange(len(rows))
    axes.hlines(places, rows.lower, rows.upper, color=_HUE)
    axes.plot(rows.estimate, places, "o", color=_HUE, markersize=5)
    for value in references:
        axes.axvline(value, color="grey", linewidth=0.8, zorder=0)
    axes.set_yticks(places, rows.index, parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
