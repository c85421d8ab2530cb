"""The report's figure."""

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ivtools._types import Bounds
from ivtools.results.display import percent
from ivtools.results.style import color, label

if TYPE_CHECKING:
    from ivtools.results.report import Report

_DASHES = ["-", "--", "-.", ":"]


def plot_report(report: "Report", bounds: Bounds | None) -> Figure:
    if len(report.regressors) > 1:
        if not report.regions:
            raise ValueError("This report has no confidence region to draw; see its notes.")
        figure = report.regions[report.recommended].plot().figure
    else:
        figure = _curves_and_sets(report, bounds or _window(report))
    plt.close(figure)  # or a notebook would show the returned figure twice
    return figure


def _window(report: "Report") -> Bounds:
    """The estimates and the finite endpoints, but for far outliers, with a margin."""
    estimates = report.estimates
    ends = [end for each in report.sets.values() for piece in each.intervals for end in piece]
    points = np.r_[estimates.estimate, estimates.lower, estimates.upper, ends]
    points = points[np.isfinite(points)]
    distance = np.abs(points - np.median(points))
    points = points[distance <= 8 * np.quantile(distance, 0.75)]
    margin = 0.15 * np.ptp(points)
    return points.min() - margin, points.max() + margin


def _curves_and_sets(report: "Report", window: Bounds) -> Figure:
    count = len(report.sets) + len(report.fits)
    heights = [3.0, 0.4 + 0.24 * count]
    figure, (top, bottom) = plt.subplots(
        2,
        sharex=True,
        figsize=(7.5, sum(heights) + 0.6),
        height_ratios=heights,
        layout="constrained",
    )
    grid = np.linspace(*window, 161)
    for position, (method, pvalue) in enumerate(report.pvalue_functions.items()):
        style = {"color": color(method), "linestyle": _DASHES[position % 4], "label": label(method)}
        width = 2.4 if method == report.recommended else 1.4
        top.plot(grid, [pvalue(point) for point in grid], linewidth=width, **style)
    top.axhline(1 - report.level, color="grey", linewidth=0.8, label=percent(1 - report.level))
    top.set(ylabel="p-value", ylim=(0, 1.03), xlim=window)
    top.legend(frameon=False, fontsize="small")

    names = []
    for method, each in report.sets.items():
        for piece in each.intervals:
            _draw_piece(bottom, len(names), piece, window, color(method), 5)
        if each.is_empty:
            bottom.text(sum(window) / 2, len(names), "empty", ha="center", va="center")
        names.append(label(method) + " (recommended)" * (method == report.recommended))
    for method, row in report.estimates.iterrows():
        _draw_piece(bottom, len(names), (row.lower, row.upper), window, color(method), 1.4)
        bottom.plot(row.estimate, len(names), "o", color=color(method), markersize=4)
        names.append(label(method))
    bottom.set_yticks(range(count), names)
    bottom.set_ylim(count - 0.4, -0.6)
    bottom.set_title(
        f"{percent(report.level)} robust sets (thick) and Wald intervals", size="medium"
    )
    bottom.set_xlabel(f"Effect of {report.regressors[0]} on {report.outcome}", parse_math=False)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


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
