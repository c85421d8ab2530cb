"""Rerun one of the papers' tables or figures, and set the results beside the published ones."""

import dataclasses
import itertools
import os
import warnings
import zlib
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from ivtools.errors import IVWarning, check_choice, check_whole, warn
from ivtools.simulation.runner import progress_bar, run
from ivtools.simulation.studies import STUDIES
from ivtools.simulation.summaries import MEASURES, summarize

_METHODS = {"tests", "estimators", "diagnostics"}
_RUN_OPTIONS = _METHODS | {"sets", "details", "beta0", "level"}


def replicate(
    name: str,
    replications: int | None = None,
    *,
    seed: int = 0,
    n_jobs: int = 1,
    store: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **changes: Any,
) -> pd.DataFrame:
    """Rerun one of the papers' tables or figures, whole or in part, as published or changed.

    A design's seed follows from `seed` and its parameters, so a small run repeats the first
    replications of the full one. Designs that differ only in the study's `shared` parameters use
    the same random numbers.

    Parameters
    ----------
    name : str
        A key of `STUDIES`.
    replications : int, optional
        For each design. The default is 2,000 for a table and 500 for power curves.
    seed, n_jobs, store, progress
        As for `run`. The store gets a subfolder for each design.
    **changes
        A parameter of the design, with a value or a list of values: this selects part of the
        study, or goes beyond it. `tests`, `estimators` and `diagnostics` replace the study's
        methods. `beta0`, `sets`, `details` and `level` go to `run`.

    Returns
    -------
    DataFrame
        The rows of `summarize` for each design, with its parameters and `delta`, which is β − β₀.

    Examples
    --------
    >>> from ivtools import simulation
    >>> table = simulation.replicate("ayyar_tables", 5, rho=0.2, delta2=30, k=[5, 10], tests="ar")
    >>> table[["k", "method", "replications"]]
        k method  replications
    0   5     ar             5
    1  10     ar             5
    """
    check_choice("study", name, STUDIES)
    check_whole("seed", seed, least=0)
    study = STUDIES[name]
    parameters = [field.name for field in dataclasses.fields(study.design)]
    for key in changes:
        check_choice(f"parameter of {name}:", key, [*parameters, *sorted(_RUN_OPTIONS)])
    grid = study.grid | {key: changes.pop(key) for key in parameters if key in changes}
    axes = [
        list(values) if np.iterable(values) and not isinstance(values, str) else [values]
        for values in grid.values()
    ]
    cases = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    if not cases:
        raise ValueError("A parameter was given an empty list of values.")
    designs = [study.design(**case) for case in cases]
    # Designs that draw the same instruments run together, and factor them once.
    families: dict[str, dict[str, Any]] = {}
    for design in designs:
        families.setdefault(_label(design, study.shared), {})[_label(design)] = design

    summaries: dict[str, pd.DataFrame] = {}
    errors = []
    for label, family in progress_bar(progress, iterable=families.items(), desc=name):
        first = next(iter(family.values()))
        options = {} if _METHODS & set(changes) else dict(study.methods)
        options |= {"beta0": first.beta - study.deltas(first)} | changes
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "In .* replications a step failed", IVWarning)
            results = run(
                family if study.shared else first,
                replications=study.replications if replications is None else replications,
                seed=(seed << 32) + zlib.crc32(label.encode()),
                n_jobs=n_jobs,
                store=None if store is None else Path(store) / label,
                progress=progress,
                **options,
            )
        summary = summarize(results, first.beta, level=options.get("level", 0.95))
        if "beta0" in summary:
            after = summary.columns.get_loc("beta0") + 1
            summary.insert(after, "delta", (first.beta - summary["beta0"]).round(12))
        summaries |= (
            dict(list(summary.groupby(summary.pop("design")))) if study.shared else {label: summary}
        )
        errors += results["error"].dropna().tolist()
    if errors:
        warn(f"{len(errors):,} result(s) failed; see the column `failed`. The first: {errors[0]}")
    parts = zip(cases, (summaries[_label(design)] for design in designs), strict=True)
    tables = [pd.DataFrame(case, part.index).join(part) for case, part in parts]
    return pd.concat(tables, ignore_index=True)


def _label(design: Any, without: tuple[str, ...] = ()) -> str:
    """The parameters that differ from their defaults. A later new parameter changes no seed."""
    parts = [type(design).__name__]
    for field in dataclasses.fields(design):
        value = getattr(design, field.name)
        if value != field.default and field.name not in without:
            parts.append(f"{field.name}={float(value) if isinstance(value, Real) else value}")
    return ",".join(parts)


Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_SHARES = ["rejection", "coverage", "unbounded"]


def compare(ours: Table, published: Table, *, subsamples: Table | None = None) -> pd.DataFrame:
    """Set a study's results beside the published ones, and say whether they agree.

    A difference is judged against our Monte Carlo error, the paper's, and the paper's rounding. The
    papers print no standard errors. For a share, both errors come from the pooled share. Otherwise
    the paper's is ours, scaled to its number of replications.

    Parameters
    ----------
    ours : DataFrame or path
        From `replicate`, or a CSV file of `data/replicated`.
    published : DataFrame or path
        A table laid out like the CSV files of `data/published`.
    subsamples : DataFrame or path, optional
        For a design built on a subsample of real data: the same study on several subsamples, told
        apart by the column `sample`. The paper's subsample is not ours, so twice the variance
        between subsamples is added. It is counted only in cells where the subsamples differ by
        more than Monte Carlo error at the 1% level, so that noise cannot widen a tolerance.

    Returns
    -------
    DataFrame
        A row for each published cell that `ours` covers, with `published`, `ours` and our `se`.
        `z` is the difference over its standard error. `agrees` says that `z` is within ±3, which is
        a difference within `tolerance`.

    Examples
    --------
    >>> import pandas as pd
    >>> from ivtools import simulation
    >>> ours = simulation.replicate("ayyar_tables", 20, rho=0.2, delta2=30, k=5, tests="ar")
    >>> cell = dict(method="ar", measure="rejection", value=0.05, decimals=2, replications=1000)
    >>> simulation.compare(ours, pd.DataFrame([cell]))[["method", "published", "agrees"]]
      method  published  agrees
    0     ar       0.05    True
    """
    ours, published = _frame(ours), _frame(published)
    if not {"measure", "value", "decimals", "replications"} <= set(published):
        raise ValueError("`published` must be a table of simulated cells from data/published.")
    if not {"method", "replications", "failed"} <= set(ours):
        raise ValueError("`ours` must come from `replicate`, or from data/replicated.")
    keys = [name for name in published if name in ours and name != "replications"]
    if ours.duplicated(keys).any():
        raise ValueError(
            f"Several of our rows share one {', '.join(keys)}: select one value of each other "
            "parameter, and of β₀."
        )
    names = {"value": "published", "replications": "published_replications"}
    cells = published.rename(columns=names).merge(_by_measure(ours, keys), on=[*keys, "measure"])

    mine, theirs = cells["replications"] - cells["failed"], cells["published_replications"]
    pooled = (mine * cells["ours"] + theirs * cells["published"]) / (mine + theirs)
    one_draw = (pooled * (1 - pooled)).where(
        cells["measure"].isin(_SHARES), mine * cells["se"] ** 2
    )
    variance = one_draw * (1 / mine + 1 / theirs) + 10.0 ** (-2 * cells["decimals"]) / 12
    if subsamples is not None:
        variance += 2 * _between_subsamples(_frame(subsamples), cells[[*keys, "measure"]])
    cells["z"] = (cells["ours"] - cells["published"]) / np.sqrt(variance)
    cells["tolerance"] = 3 * np.sqrt(variance)
    cells["agrees"] = cells["z"].abs() <= 3
    last = ["published", "ours", "se", "z", "tolerance", "agrees", "replications", "failed"]
    labels = [name for name in published if name not in (*names, "decimals")]
    return cells[labels + last]


def _frame(table: Table) -> pd.DataFrame:
    return table if isinstance(table, pd.DataFrame) else pd.read_csv(table)


def _by_measure(results: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row per measure, with its value in `ours` and its standard error in `se`."""
    return pd.concat(
        results[[*keys, "replications", "failed"]].assign(
            measure=name, ours=results[name], se=results[f"{name}_se"]
        )
        for name in MEASURES
        if name in results
    ).dropna(subset="ours")


def _between_subsamples(runs: pd.DataFrame, cells: pd.DataFrame) -> np.ndarray:
    """Each cell's variance over subsamples, less the part that is Monte Carlo error."""
    keys = list(cells.columns.drop("measure"))
    needed = [*keys, "sample"]
    if not {*needed, "replications", "failed"} <= set(runs) or runs.duplicated(needed).any():
        raise ValueError(
            f"`subsamples` must come from `replicate`, with one row for each {', '.join(needed)}."
        )
    long = _by_measure(runs, keys)
    groups = long.assign(noise=long["se"] ** 2).groupby(list(cells))
    found = groups.agg(total=("ours", "var"), noise=("noise", "mean"), count=("ours", "size"))
    found = cells.merge(found.reset_index(), how="left")
    if not (found["count"] > 1).all():
        raise ValueError("`subsamples` needs at least two subsamples for each cell compared.")
    df = found["count"] - 1
    differ = df * found["total"] > special.chdtri(df, 0.01) * found["noise"]
    return np.where(differ, found["total"] - found["noise"], 0.0)
