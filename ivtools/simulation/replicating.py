"""Rerun one of the papers' tables or figures, whole or in part, as published or changed."""

import dataclasses
import itertools
import os
import warnings
import zlib
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivtools.errors import IVWarning, check_choice, warn
from ivtools.simulation.plan import check_count
from ivtools.simulation.runner import run
from ivtools.simulation.studies import STUDIES
from ivtools.simulation.summaries import summarize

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
    """Run a study of `STUDIES`: the rows of `summarize`, for each of its designs.

    A keyword that names a parameter of the design sets it to a value or to a list of values, so
    `replicate("chao_tables", 100, dgp=1, mu2=[24, 96])` both selects and changes. `tests`,
    `estimators` and `diagnostics` replace the study's methods; `beta0`, `sets`, `details` and
    `level` also go to `run`. `delta` in the result is β − β₀.

    A design's seed follows from `seed` and its parameters, so a small run repeats the first
    replications of the full one.
    """
    from tqdm import tqdm

    check_choice("study", name, STUDIES)
    check_count("seed", seed, least=0)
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

    summaries, errors = [], []
    hidden = {} if progress else {"disable": True}
    for case, design in zip(
        tqdm(cases, name, delay=2, leave=False, **hidden), designs, strict=True
    ):
        options = {} if _METHODS & set(changes) else dict(study.methods)
        options |= {"beta0": design.beta - study.deltas(design)} | changes
        label = _label(design)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "In .* replications a step failed", IVWarning)
            results = run(
                design,
                replications=study.replications if replications is None else replications,
                seed=(seed << 32) + zlib.crc32(label.encode()),
                n_jobs=n_jobs,
                store=None if store is None else Path(store) / label,
                progress=progress,
                **options,
            )
        summary = summarize(results, design.beta, level=options.get("level", 0.95))
        if "beta0" in summary:
            summary.insert(2, "delta", (design.beta - summary["beta0"]).round(12))
        summaries.append(pd.concat([pd.DataFrame(case, summary.index), summary], axis=1))
        errors += results["error"].dropna().tolist()
    if errors:
        warn(f"{len(errors):,} result(s) failed; see the column `failed`. The first: {errors[0]}")
    return pd.concat(summaries, ignore_index=True)


def _label(design: Any) -> str:
    """The parameters that differ from their defaults. A later new parameter changes no seed."""
    parts = [type(design).__name__]
    for field in dataclasses.fields(design):
        value = getattr(design, field.name)
        if value != field.default:
            parts.append(f"{field.name}={float(value) if isinstance(value, Real) else value}")
    return ",".join(parts)
