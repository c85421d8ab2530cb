"""Our own evidence, on `designs.Common`: the variants' size, and all tests side by side."""

import warnings
import zlib
from collections.abc import Iterator
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivtools import IVWarning, Model, TestResult, methods, simulation
from ivtools.simulation.designs import Common

LASSO = ["jackknife_k", "sup_score", "thresholding"]
QUICK = ["jackknife_ar", "jackknife_lm", "orthogonal_lm", "two_step"]
STRENGTHS = [0.0, 2.5, 10.0]
DELTAS = [-1.0, -0.4, 0.4, 1.0]
KEPT = ["method", "delta", "replications", "failed", "warned", "rejection", "rejection_se"]

# A batch is a design's settings, its tests, its replications and its values of β − β₀.
Batch = tuple[dict[str, Any], dict[str, Any], int, list[float]]


def recommended(model: Model, beta0: float) -> TestResult:
    """The test whose set the report recommends."""
    return model.test(beta0=beta0)


def f_tilde(model: Model, beta0: float, many_controls: bool) -> TestResult:
    """F̃ as a test that the instruments are irrelevant."""
    value = model.diagnostics(many_controls=many_controls).f_tilde
    return TestResult("f_tilde", "π = 0", value, special.ndtri(0.95), special.ndtr(-value), 0.95)


def with_options(names: list[str], **options: Any) -> dict[str, Any]:
    return {name: (name, options) for name in names}


def variants() -> Iterator[Batch]:
    structures: list[dict[str, Any]] = [{"cluster": 9, "cell": 3, "unequal": True}, {"cluster": 4}]
    structures += [{"cell": 20}, {"cell": 3}]
    for structure, kind, strength in product(structures, ["continuous", "dummy"], STRENGTHS):
        settings = structure | {"instruments": kind, "strength": strength}
        many = "cluster" not in structure
        tests = with_options(QUICK, many_controls=many) | {"recommended": recommended}
        tests["two_step_nominal"] = ("two_step", {"form": "nominal", "many_controls": many})
        tests |= {"f_tilde": (f_tilde, {"many_controls": many})} if strength == 0 else {}
        yield settings, tests, 5000, [0.0]
        slower = with_options(["clc"], many_controls=many)
        yield settings, slower | ({"published": "jackknife_ar"} if many else {}), 1000, [0.0]
        if structure == {"cell": 3}:
            yield settings, with_options(LASSO, many_controls=True), 1000, [0.0]
        if not many:
            yield settings, with_options(LASSO), 1000, [0.0]
            yield settings | {"declared": False}, {"published": "jackknife_ar"}, 1000, [0.0]


def limits() -> Iterator[Batch]:
    """Where the variants are expected to miss, to see that they warn there."""
    structures: list[dict[str, Any]] = [{"cluster": size} for size in (60, 30, 20, 12)]
    structures += [{"cluster": size, "unequal": True} for size in (24, 15, 12)]
    structures += [{"cluster": 6, "cell": cell, "crossed": True} for cell in (3, 20, 100)]
    for structure, kind in product(structures, ["continuous", "dummy"]):
        yield structure | {"instruments": kind}, with_options(QUICK[:2]), 2000, [0.0]


def prices() -> Iterator[Batch]:
    """Power where the published tests are valid too: few controls, and independent rows."""
    names, deltas = ["jackknife_ar", "jackknife_lm", "clc"], [0.0, *DELTAS]
    for settings in ({"strength": 5.0}, {"strength": 5.0, "instruments": "dummy"}):
        settings |= {"cluster": 4, "dependence": 0.0}
        ours = {f"{name}_many": (name, {"many_controls": True}) for name in names}
        yield settings | {"declared": False}, with_options(names) | ours, 500, deltas
        yield settings, {f"{name}_cluster": name for name in names}, 500, deltas


def comparison() -> Iterator[Batch]:
    """Every test that runs on each design; one feature changes at a time."""
    changes: list[dict[str, Any]] = [{"strength": value} for value in (0.0, 3.0, 10.0)]
    changes += [{"k": value} for value in (3, 100, 250)]
    changes += [{"heteroskedastic": False}, {"instruments": "dummy"}, {"cell": 4}, {"cluster": 4}]
    changes += [{"endogeneity": 0.95, "strength": 0.0}]
    for change in changes:
        settings = {"n": 200, "k": 30} | change
        regression = Common(**settings)(np.random.default_rng(0))._regression
        able = [n for n, each in methods.TESTS.items() if not methods.obstacle(regression, each)]
        tests: dict[str, Any] = {name: name for name in able if name != "wald"}
        tests["recommended"] = recommended
        if regression.design.residual_df > 0:
            tests["wald_2sls"] = ("wald", {"estimator": "2sls"})
            tests["wald_jive"] = ("wald", {"estimator": "jive"})
        if "cell" in settings:
            tests |= {f"{name}_many": (name, {"many_controls": True}) for name in [*QUICK, "clc"]}
        yield settings, tests, 2000, [0.0]
        if settings.get("strength") != 0:
            yield settings, tests, 500, DELTAS


STUDIES = {f"common_{each.__name__}": each for each in (variants, limits, prices, comparison)}


def seed_of(label: str) -> int:
    return zlib.crc32(label.encode())


def simulate(
    design: Any,
    label: str,
    tests: dict[str, Any],
    count: int,
    deltas: list[float],
    n_jobs: int,
    store: Path,
) -> pd.DataFrame:
    """The tests' rejection rates at each value of β − β₀."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IVWarning)  # failures are counted in the table
        results = simulation.run(
            design,
            tests=tests,
            beta0=[np.subtract(design.beta, delta).tolist() for delta in deltas],
            replications=count,
            seed=seed_of(label),
            n_jobs=n_jobs,
            store=store / f"{label},{next(iter(tests))},{len(deltas)}",
        )
    summary = simulation.summarize(results, design.beta)
    return summary.assign(design=label, delta=(np.ravel(design.beta)[0] - summary.beta0).round(9))


def run(
    name: str, replications: int | None, n_jobs: int, store: Path
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A study's table, and its settings."""
    tables, seeds = [], {}
    for settings, tests, count, deltas in STUDIES[name]():
        design = Common(**settings)
        label = ",".join(f"{key}={value}" for key, value in settings.items())
        seeds[label] = seed_of(label)
        summary = simulate(design, label, tests, replications or count, deltas, n_jobs, store)
        tables.append(summary.assign(**asdict(design)))
    table = pd.concat(tables, ignore_index=True)
    varied = [key for key in asdict(Common()) if table[key].nunique() > 1]
    return table[["design", *varied, *KEPT]], {"defaults": repr(Common()), "seeds": seeds}
