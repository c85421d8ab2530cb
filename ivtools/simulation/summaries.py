"""Summaries of a simulation, each with its Monte Carlo standard error, and their power curves."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivtools.errors import check_choice, check_level
from ivtools.results import style
from ivtools.simulation.job import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = (
    "rejection",
    "adjusted_rejection",
    "coverage",
    "mean",
    "mean_bias",
    "median_bias",
    "quantile_range",
    "median_length",
    "mean_length",
    "unbounded",
)
_RESAMPLES = 200
_AXES = {
    "beta0": r"$\beta_0$",
    "delta": r"$\beta - \beta_0$",
    "details.a1": "Mean weight on AR",
    "details.a2": "Mean weight on LM",
    "rejection": "Rejection rate",
    "adjusted_rejection": "Size-adjusted power",
}
_SYMBOLS = {"delta2": "δ²", "mu2": "μ²", "rho": "ρ", "dgp": "DGP"}

Measure = tuple[float, float]  # a value and its standard error


def summarize(
    results: pd.DataFrame, beta: Any = None, *, by: str | Iterable[str] = (), level: float = 0.95
) -> pd.DataFrame:
    """Size, power, bias and length of each method, with Monte Carlo standard errors.

    Parameters
    ----------
    results : DataFrame
        The rows from `run` or `load`.
    beta : float or vector, optional
        The true value. Without it, the measures that need the truth are left out.
    by : str or list of str
        Further columns to group on, for the stacked results of several runs.
    level : float
        The confidence level of the run. It sets the size for `adjusted_rejection`.

    Returns
    -------
    DataFrame
        A row for each method and β₀, with those of these columns that apply. Each measure has its
        standard error in `<measure>_se`.

        - `replications`, `failed`, `warned`: counts. A failed row is left out of the measures that
          it lacks.
        - `rejection`: size where β₀ is `beta`, and power elsewhere. `coverage`: one minus size.
        - `adjusted_rejection`: power at the cut-off that makes the simulated size 1 − `level`.
        - `mean_bias`, `median_bias`, `quantile_range`: of the estimates. The range is from the 5th
          percentile to the 95th.
        - `median_length`: of all sets, with an unbounded one infinite. `mean_length`: of the
          bounded ones. `unbounded`: the share of the others.
        - `mean`, `details.<key>`: the mean of a diagnostic, or of a detail.

    Examples
    --------
    >>> from ivtools import simulation
    >>> design = simulation.designs.StaigerStock(k=5)
    >>> rows = simulation.run(design, tests="ar", beta0=[0, 1], replications=40, seed=1)
    >>> simulation.summarize(rows, design.beta)[["beta0", "rejection", "rejection_se"]].round(2)
       beta0  rejection  rejection_se
    0    0.0       0.05          0.03
    1    1.0       0.92          0.04
    """
    check_level(level)
    by = listed(by)
    by += ["design"] if "design" in results and "design" not in by else []
    for column in ["replication", "method", "beta0", "reject", *by]:
        check_choice("column of the results:", column, results.columns)
    nulls = [column for column in results.columns if str(column).startswith("beta0")]
    if results.duplicated([*by, "method", *nulls, "replication"]).any():
        raise ValueError(
            "These results hold a replication twice. If they stack several designs, name the "
            "columns that tell them apart in `by`."
        )
    truth = np.full(len(nulls), np.nan) if beta is None else np.atleast_1d(beta).astype(float)
    if truth.shape != (len(nulls),):
        raise ValueError(f"beta is the true value, {len(nulls)} number(s) like β₀; got {beta!r}.")

    summary = []
    for key, rows in _split(results, [*by, "method"]):
        groups = _split(rows, nulls)
        null = _at_truth(groups, truth)
        for beta0, group in groups:
            entry = dict(zip([*by, "method", *nulls], (*key, *beta0), strict=True))
            entry["replications"] = len(group)
            entry["failed"] = int(group["error"].notna().sum())
            entry["warned"] = int(group["warning"].notna().sum())
            for name, (value, error) in _measures(group, null, truth[0], level).items():
                entry[name], entry[f"{name}_se"] = value, error
            summary.append(entry)
    frame = pd.DataFrame(summary)
    rank = {name + end: i for i, name in enumerate(MEASURES) for end in ("", "_se")}
    rank |= {name: len(MEASURES) for name in frame if str(name).startswith("details.")}
    return frame[sorted(frame, key=lambda name: rank.get(name, -1))].dropna(axis=1, how="all")


def _split(rows: pd.DataFrame, columns: list[str]) -> list[tuple[Any, pd.DataFrame]]:
    """Groups and their keys. pandas 2 cannot list a missing key, such as a diagnostic's β₀."""
    numbers = rows.groupby(columns, sort=False, dropna=False).ngroup().to_numpy()
    return [
        (tuple(group[column].iloc[0] for column in columns), group)
        for _, group in rows.groupby(numbers)
    ]


def _at_truth(groups: list[tuple[Any, pd.DataFrame]], truth: np.ndarray) -> pd.DataFrame | None:
    """The rows at β₀ = β. A grid from `linspace` may miss it by a rounding error."""
    grid = np.array([beta0 for beta0, _ in groups], dtype=float)
    distance = np.abs(grid - truth).max(axis=1)
    nearest = int(np.argmin(distance))
    return groups[nearest][1] if distance[nearest] <= 1e-12 * np.abs(grid).max() else None


def _measures(
    rows: pd.DataFrame, null: pd.DataFrame | None, beta: float, level: float
) -> dict[str, Measure]:
    def values(column: str) -> np.ndarray:
        numbers = rows[column].to_numpy(float, na_value=np.nan)
        return numbers[~np.isnan(numbers)]

    found = {"rejection": _mean(values("reject"))}
    if null is not None:
        found["adjusted_rejection"] = _adjusted(rows, null, 1 - level)
    if rows is null:
        found["coverage"] = _mean(1 - values("reject"))
    estimates, lengths, median = values("estimate"), values("length"), partial(np.median, axis=1)
    if rows["kind"].iloc[0] == "diagnostic":
        found["mean"] = _mean(estimates)
    elif len(estimates):
        found["mean_bias"] = _mean(estimates - beta)
        found["median_bias"] = _bootstrap(median, estimates - beta)
        found["quantile_range"] = _bootstrap(
            lambda draws: np.ptp(np.quantile(draws, [0.05, 0.95], axis=1), axis=0), estimates
        )
    if len(lengths):
        found["median_length"] = _bootstrap(median, lengths)
        found["mean_length"] = _mean(lengths[np.isfinite(lengths)])
        found["unbounded"] = _mean(np.isinf(lengths))
    details = [name for name in rows if str(name).startswith("details.")]
    return found | {name: _mean(values(name)) for name in details}


def _mean(values: np.ndarray) -> Measure:
    if not len(values):
        return np.nan, np.nan
    with np.errstate(invalid="ignore"):
        return values.mean(), values.std() / np.sqrt(len(values))


def _bootstrap(statistic: Callable[..., np.ndarray], *samples: np.ndarray) -> Measure:
    """A statistic of each row of draws, and its spread when the replications are resampled."""
    n = len(samples[0])
    rng = np.random.default_rng(0)
    resampled = []
    block = _RESAMPLES if n <= 10_000 else 5  # bounds the memory
    for _ in range(_RESAMPLES // block):
        picks = rng.integers(n, size=(block, n))
        resampled.append(statistic(*(sample[picks] for sample in samples)))
    with np.errstate(invalid="ignore"):
        return statistic(*(sample[None] for sample in samples))[0], np.std(resampled)


def _adjusted(rows: pd.DataFrame, null: pd.DataFrame, size: float) -> Measure:
    """Size-adjusted power. Its standard error includes the noise of the simulated cut-off."""
    has_pvalues = all(each["pvalue"].count() == each["reject"].count() for each in (rows, null))

    def evidence(each: pd.DataFrame) -> np.ndarray:
        values = -each["pvalue"] if has_pvalues else each["statistic"] - each["critical_value"]
        return values.to_numpy(float, na_value=np.nan)

    _, here, there = np.intersect1d(rows["replication"], null["replication"], return_indices=True)
    paired = np.array([evidence(rows)[here], evidence(null)[there]])
    paired = paired[:, ~np.isnan(paired).any(axis=0)]
    if not paired.size:
        return np.nan, np.nan

    def power(alternative: np.ndarray, true: np.ndarray) -> np.ndarray:
        cutoff = np.quantile(true, 1 - size, axis=1, keepdims=True, method="higher")
        # Ties, as among bootstrap p-values, reject with the chance that makes the size exact.
        chance = (size - (true > cutoff).mean(axis=1)) / (true == cutoff).mean(axis=1)
        return (alternative > cutoff).mean(axis=1) + chance * (alternative == cutoff).mean(axis=1)

    return _bootstrap(power, *paired)


def plot_power(
    summary: pd.DataFrame,
    *,
    x: str = "beta0",
    y: str = "rejection",
    by: str | Iterable[str] = (),
    level: float = 0.95,
) -> "Figure":
    """Draw a power curve for each method.

    Bands span two Monte Carlo standard errors on each side. A grey line marks the nominal size.

    Parameters
    ----------
    summary : DataFrame
        From `summarize` or `replicate`.
    x, y : str
        The columns on the axes. "delta" is β − β₀, and "adjusted_rejection" size-adjusted power.
    by : str or list of str
        Columns whose values each get a panel.
    level : float
        The confidence level of the run, which places the grey line.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from ivtools import simulation
    >>> design = simulation.designs.StaigerStock(k=5)
    >>> rows = simulation.run(design, tests="ar", beta0=[-1, 0, 1], replications=5, seed=1)
    >>> figure = simulation.plot_power(simulation.summarize(rows, design.beta))
    >>> figure.axes[0].get_ylabel()
    'Rejection rate'
    """
    import matplotlib.pyplot as plt

    by = listed(by)
    if "replication" in summary:
        raise ValueError("plot_power draws a summary: pass summarize(results, beta).")
    for column in ["method", x, y, *by]:
        check_choice("column", column, summary.columns)
    summary = summary.dropna(subset=[x, y])
    if summary.empty:
        raise ValueError(f"The summary has no row with both {x} and {y}.")
    if summary.duplicated([*by, "method", x]).any():
        raise ValueError(
            f"A method has several values at one {x}. Name the columns that tell the designs "
            "apart in `by`."
        )
    panels = list(summary.groupby(by, sort=False)) if by else [((), summary)]
    columns = len(panels) if len(panels) < 4 else 3 if len(panels) % 3 == 0 else 2
    rows = -(-len(panels) // columns)
    size = (3.6 * columns + 2.2, 2.7 * rows + 0.5)
    figure, axes = plt.subplots(
        rows, columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    # A method keeps its colour in every plot. Dashes part curves that overlap or share one.
    styles = {
        name: {"color": style.color(name, f"C{k}"), "linestyle": style.dashes(k)}
        for k, name in enumerate(summary["method"].unique())
    }
    is_rate = y.endswith("rejection")
    lines = {}
    for ax, (key, panel) in zip(axes.flat, panels, strict=False):
        for method, curve in panel.sort_values(x).groupby("method"):
            (lines[method],) = ax.plot(curve[x], curve[y], **styles[method])
            band = 2 * curve.get(f"{y}_se", np.nan)
            shade = {"color": styles[method]["color"], "alpha": 0.12, "linewidth": 0}
            ax.fill_between(curve[x], curve[y] - band, curve[y] + band, **shade)
        if is_rate:
            ax.axhline(1 - level, color="0.6", linewidth=0.8, zorder=0)
            ax.set_ylim(0, 1.02)
        names = (_SYMBOLS.get(name, str(name).replace("_", " ")) for name in by)
        words = [f"{name} = {value}" for name, value in zip(names, key, strict=True)]
        lines_of_title = [", ".join(words[k : k + 2]) for k in range(0, len(words), 2)]
        ax.set_title(",\n".join(lines_of_title), size="medium")
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes.flat[len(panels) :]:
        ax.remove()
    for ax in figure.axes[-columns:]:
        ax.set_xlabel(_AXES.get(x, x))
    for ax in axes[:, 0]:
        ax.set_ylabel(_AXES.get(y, y))
    handles, labels = [lines[name] for name in styles], [*map(style.label, styles)]
    figure.legend(handles, labels, loc="outside right center", frameon=False)
    return figure
