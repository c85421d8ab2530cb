"""What a test does not reject: a union of intervals for one coefficient, a region for two."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivtools._types import Array, Bounds, Mask
from ivtools.errors import check_choice
from ivtools.results.display import percent, union
from ivtools.results.hypothesis import assumption
from ivtools.results.style import color, label
from ivtools.results.tables import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class ConfidenceSet(Shown):
    """The values of one coefficient that a test does not reject. `b in found` asks for one.

    Attributes
    ----------
    intervals : list of (float, float)
        The pieces, in order. An end may be infinite, and there may be no piece.
    method, name : str
        The test, and the regressor.
    level : float
        The confidence level.
    bounds : (float, float) or None
        Where the values were sought, if not on the whole line.
    details : dict
        What else the test found.
    assumes : str
        What the test assumes, beyond valid instruments.

    Examples
    --------
    >>> found = model.confidence_set("jackknife_lm")
    >>> 0.2 in found, found.is_bounded
    (True, True)
    """

    intervals: list[Bounds]
    method: str
    level: float
    name: str
    bounds: Bounds | None = None
    details: dict[str, Any] = field(default_factory=dict, compare=False)
    assumes: str = field(default="", compare=False)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    @property
    def is_empty(self) -> bool:
        """Whether every value is rejected, as when the instruments disagree about β."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether every endpoint is finite. See also `touches_bounds`."""
        return math.isfinite(self.length)

    @property
    def length(self) -> float:
        """The total length of the pieces, which may be infinite."""
        return float(sum(high - low for low, high in self.intervals))

    @property
    def touches_bounds(self) -> bool:
        """Whether the set reaches the edge of the range searched, and so may go on beyond it."""
        return any(self._at_bounds)

    @property
    def _at_bounds(self) -> tuple[bool, bool]:
        if self.bounds is None or self.is_empty:
            return False, False
        low, high = self.intervals[0][0], self.intervals[-1][1]
        lowest, highest = self.bounds
        return math.isfinite(low) and low == lowest, math.isfinite(high) and high == highest

    @property
    def may_go_on(self) -> bool:
        """Whether the set touches its bounds, or is the projection of a region that touches its."""
        return self.touches_bounds or bool(self.details.get("region_touches_bounds"))

    @property
    def is_homoskedastic(self) -> bool:
        """Whether the test assumes independent errors of equal variance."""
        classical = self.method in ("ar", "kleibergen", "clr", "mklm", "mclr")
        return classical and self.details.get("variance", "homoskedastic") == "homoskedastic"

    @property
    def lets_effects_differ(self) -> bool:
        """Whether the test's variance allows the effect to differ between rows."""
        return self.details.get("variance") in ("heterogeneous", "leave_three_out")

    def to_text(self, digits: int = 4, *, decimals: int | None = None) -> str:
        """Write the set alone, such as "(-∞, 0.1200] ∪ [3.400, ∞)".

        Parameters
        ----------
        digits : int
            Significant digits. More are shown where two ends would look the same.
        decimals : int, optional
            Decimal places, in place of `digits`.

        Returns
        -------
        str
            An end at which the search was cut off is left open, as in "[0.1200, ≥3.400)".

        Examples
        --------
        >>> model.confidence_set("clr").to_text(decimals=2)
        '[0.16, 0.35]'
        """
        cut_off = (True, True) if self.details.get("region_touches_bounds") else self._at_bounds
        return union(self.intervals, digits=digits, decimals=decimals, cut_off=cut_off)

    def _parts(self) -> list[str | pd.DataFrame]:
        title = f"{percent(self.level)} {label(self.method)} confidence set for {self.name}"
        parts: list[str | pd.DataFrame] = [f"{title}: {self.to_text()}"]
        if self.bounds is not None:
            what = "set touches these" if self.touches_bounds else "joint region touches its"
            edge = f" The {what} bounds and may go on beyond them." if self.may_go_on else ""
            parts.append(f"Searched within bounds {union([self.bounds])}.{edge}")
        return [*parts, *assumption(self.assumes)]


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion(Shown):
    """The pairs of two coefficients that a test does not reject, found on a grid.

    `(b1, b2) in region` runs the test itself.

    Attributes
    ----------
    method : str
        The test.
    level : float
        The confidence level.
    names : list of str
        The two regressors.
    axes : array
        The grid's values, a row for each regressor.
    margins : array
        `margins[i, j]` is positive where the test rejects (`axes[0, i]`, `axes[1, j]`).
    details, assumes : dict, str
        What else the test found, and what it assumes.

    Examples
    --------
    >>> (0.2, 0) in region
    True
    """

    method: str
    level: float
    names: list[str]
    axes: Array
    margins: Array
    margin: Callable[[Array], float]
    shadows: list[list[Bounds]]  # the intervals of each projection
    details: dict[str, Any] = field(default_factory=dict)
    assumes: str = ""

    def __contains__(self, point: Any) -> bool:
        by_name = isinstance(point, Mapping | pd.Series)
        values = np.asarray([point[name] for name in self.names] if by_name else point, dtype=float)
        if values.shape != (2,) or not np.isfinite(values).all():
            raise ValueError(f"A point is a finite number for each of {self.names}; got {point!r}.")
        return self.margin(values) <= 0

    @property
    def accepted(self) -> Mask:
        """Which points of the grid are not rejected."""
        return self.margins <= 0

    @property
    def bounds(self) -> list[Bounds]:
        """The range searched, for each regressor."""
        return [(float(axis[0]), float(axis[-1])) for axis in self.axes]

    @property
    def is_empty(self) -> bool:
        """Whether every point of the grid is rejected."""
        return not self.accepted.any()

    @property
    def touches_bounds(self) -> bool:
        """Whether the region reaches the grid's edge. Then both projections may be too short."""
        return bool(self.accepted[[0, -1]].any() or self.accepted[:, [0, -1]].any())

    def projection(self, name: str) -> ConfidenceSet:
        """Find the values of one coefficient that go with some value of the other.

        Parameters
        ----------
        name : str
            The regressor.

        Returns
        -------
        ConfidenceSet
            It covers with at least the region's level, if the bounds hold the whole region.

        Examples
        --------
        >>> 0.2 in region.projection("detained")
        True
        """
        check_choice("regressor", name, self.names)
        k = self.names.index(name)
        details = self.details | {"region_touches_bounds": self.touches_bounds}
        return ConfidenceSet(
            self.shadows[k], self.method, self.level, name, self.bounds[k], details, self.assumes
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the region, with its projections along the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Pass one region's axes to the next, to overlay them.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> region.plot().get_xlabel()
        'detained'
        """
        import matplotlib.pyplot as plt

        if ax is None:
            ax = plt.subplots(figsize=(5.5, 4.8), layout="constrained")[1]
        hue, title = color(self.method), f"{percent(self.level)} {label(self.method)} region"
        if self.is_empty:
            title += ": empty"
        else:
            ax.contourf(*self.axes, self.margins.T, levels=[-2e9, 0], colors=[hue], alpha=0.3)
        if self.accepted.any() and not self.accepted.all():
            ax.contour(*self.axes, self.margins.T, levels=[0], colors=[hue], linewidths=1.4)
        bar: dict[str, Any] = {"color": hue, "linewidth": 3, "solid_capstyle": "butt"}
        place = [0.01 + 0.015 * len(ax.patches)] * 2  # clear of earlier regions' bars
        for piece in self.projection(self.names[0]).intervals:
            ax.plot(piece, place, transform=ax.get_xaxis_transform(), **bar)
        for piece in self.projection(self.names[1]).intervals:
            ax.plot(place, piece, transform=ax.get_yaxis_transform(), **bar)
        if self.touches_bounds:
            title += " (cut off)"
        ax.fill([], [], color=hue, alpha=0.4, label=title)
        ax.set(xlim=self.bounds[0], ylim=self.bounds[1])
        ax.set_xlabel(self.names[0], parse_math=False)
        ax.set_ylabel(self.names[1], parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
        return ax

    def _parts(self) -> list[str | pd.DataFrame]:
        table = {
            "projection": [self.projection(name).to_text() for name in self.names],
            "searched": [union([each]) for each in self.bounds],
        }
        note = f"Found on a grid of {len(self.margins)} points a side."
        if self.touches_bounds:
            note += " The region touches its edge and may go on, so the projections may be longer."
        return [
            f"{percent(self.level)} {label(self.method)} confidence region for "
            + " and ".join(self.names),
            pd.DataFrame(table, self.names),
            note,
            *assumption(self.assumes),
        ]
