"""The figures of the report and of a leniency design."""

from collections.abc import Callable
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivtools._types import Array, Bounds
from ivtools.errors import check_bounds
from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.display import percent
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
    if not report.sets and report.estimates.empty:
        raise ValueError("This report has no estimate or set to draw; see its notes.")
    window = _window(report) if bounds is None else check_bounds(bounds)
    if not np.isfinite(window).all():
        raise ValueError(f"The bounds of a plot must be finite; got {bounds!r}.")
    return closed(_curves_and_sets(report, window))


def closed(figure: Figure) -> Figure:
    plt.close(figure)  # or a notebook would show the returned figure twice
    return figure


def _window(report: Findings) -> Bounds:
    """The recommended set's finite ends, and the other ends and estimates but for far outliers."""
    estimates = report.estimates[["estimate", "lower", "upper"]].to_numpy(float)
    points = np.hstack([estimates.ravel(), *(np.ravel(s.intervals) for s in report.sets.values())])
    points = points[np.isfinite(points)]
    if len(points):
        distance = np.abs(points - np.median(points))
        points = points[distance <= 6 * np.quantile(distance, 0.6)]
    if report.recommended in report.sets:
        ends = np.ravel(report.sets[report.recommended].intervals)
        points = np.r_[points, ends[np.isfinite(ends)]]
    points = points if len(points) else np.zeros(1)
    margin = 0.15 * np.ptp(points) or abs(points[0]) or 1.0
    return points.min() - margin, points.max() + margin


def _curves_and_sets(report: Findings, window: Bounds) -> Figure:
    count = len(report.sets) + len(report.estimates)
    heights = [3.0, 0.4 + 0.24 * count]
    figure, (top, bottom) = plt.subplots(
        2,
        sharex=True,
        figsize=(7.5, sum(heights) + 0.6),
        height_ratios=heights,
        layout="constrained",
    )
    for position, (method, pvalue) in enumerate(report.pvalue_functions.items()):
        grid = _grid(report, method, window)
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


def _grid(report: Findings, method: str, window: Bounds) -> Array:
    """Evenly spaced points, and more within each piece, so that a narrow peak is not missed."""
    pieces = [np.linspace(a, b, 41) for a, b in np.clip(report.sets[method].intervals, *window)]
    return np.unique(np.hstack([np.linspace(*window, 121), *pieces]))


def _draw_piece(
    axes: Axes, row: int, piece: Bounds, window: Bounds, hue: str, width: float
) -> None:
    """An interval, with an arrowhead where it leaves the window."""
    shown = np.clip(piece, *window)
    axes.plot(shown, [row, row], color=hue, linewidth=width, solid_capstyle="butt")
    for beyond, end, marker in zip(
        (piece[0] < window[0], piece[1] > window[1]), window, "<>", strict=True
    ):
        if beyond:
            axes.plot(end, row, marker, color=hue, markersize=8, clip_on=False)


_HUE = color("ujive")


def plot_balance(rows: pd.DataFrame, treatment: str, level: float) -> Figure:
    """In standard errors, since covariates have units of their own."""
    scale = rows.std_error.where(rows.std_error > 0, 1.0)
    figure, axes = plt.subplots(figsize=_size(len(rows)), layout="constrained")
    _intervals(axes, rows.div(scale, axis=0), 0)
    axes.set_title(f"Balance, with {percent(level)} intervals", size="medium")
    axes.set_xlabel(f"Supposed effect of {treatment}, in standard errors", parse_math=False)
    return closed(figure)


def plot_compliers(rows: pd.DataFrame, level: float) -> Figure:
    """Each covariate on an axis of its own."""
    size = (7.5, 0.7 + 0.55 * len(rows))
    figure, grid = plt.subplots(len(rows), squeeze=False, figsize=size, layout="constrained")
    for position, axes in enumerate(grid[:, 0]):
        _intervals(axes, rows.iloc[[position]])
        axes.plot(rows["mean"].iloc[position], 0, "D", color="black", mfc="white")
        axes.spines["left"].set_visible(False)
    names = [f"Compliers' mean, with {percent(level)} interval", "Mean of all rows"]
    figure.legend(axes.lines, names, loc="outside upper right", ncols=2, frameon=False)
    return closed(figure)


def plot_monotonicity(rows: pd.DataFrame, outcome: str, level: float) -> Figure:
    size = _size(len(rows) // 2 + 1)
    figure, both = plt.subplots(1, 2, sharex=True, sharey=True, figsize=size, layout="constrained")
    for axes, among in zip(both, ["treated", "untreated"], strict=True):
        _intervals(axes, rows.loc[among], 0, 1)
        axes.set_title(f"{among.capitalize()} compliers", size="medium")
    both[0].set_ylabel(outcome, parse_math=False)
    figure.supxlabel(f"Share of compliers, with {percent(level)} intervals", size="medium")
    return closed(figure)


def _size(count: int) -> tuple[float, float]:
    return 7.5, 1.3 + 0.28 * count


def _intervals(axes: Axes, rows: pd.DataFrame, *references: float) -> None:
    places = np.arange(len(rows))
    axes.hlines(places, rows.lower, rows.upper, color=_HUE)
    axes.plot(rows.estimate, places, "o", color=_HUE, markersize=5)
    for value in references:
        axes.axvline(value, color="grey", linewidth=0.8, zorder=0)
    axes.set_yticks(places, rows.index, parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)
