"""Does a simulation calibrated to one sample give the rates of that sample's design?"""

import warnings
from typing import Any

import pandas as pd

from ivtools import IVWarning, simulation
from ivtools.simulation.checking import too_often
from ivtools.simulation.designs import CourtCases, FewInstruments, Irregular, Judges, StatePanel
from replication.common import seed_of
from replication.tables import markdown

SAMPLES, DRAWS, TRUE_DRAWS = 20, 200, 1000
DESIGNS = {
    "Judges, one effect": Judges("constant", judges=50),
    "Judges who differ in skill": Judges(judges=50, leniency_sd=0.06, skill_sd=0.2),
    "Very skewed weights": Irregular(weight_spread=2, cell=50),
    "Cells of 3 rows": Irregular(cell=3),
    "Clusters that cross cells": CourtCases(cell=3, n=200, judges_per_court=6, leniency_sd=0.4),
    "State panel, 10 instruments": StatePanel(years=10, first_stage=0.12),
    "One weak instrument": FewInstruments(mean_f=4),
}
TESTS = {
    "2SLS t-test": ("wald", {"estimator": "2sls"}),
    "Jackknife AR": "jackknife_ar",
    "Jackknife LM": "jackknife_lm",
    "Recommended": "recommended",
}


def run(replications: int | None, n_jobs: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Each test's size on each design (`sample` is empty), and calibrated to its first samples."""

    def sizes(design: Any, count: int, label: str) -> pd.DataFrame:
        settings = {"replications": replications or count, "seed": seed_of(label), "n_jobs": n_jobs}
        rows = simulation.run(design, tests=TESTS, beta0=design.beta, progress=False, **settings)
        return simulation.summarize(rows)[["method", "replications", "failed", "rejection"]]

    tables = []
    with warnings.catch_warnings(action="ignore", category=IVWarning):
        for label, design in DESIGNS.items():
            tables.append(sizes(design, TRUE_DRAWS, label).assign(design=label))
            for sample in range(SAMPLES):
                like = simulation.calibrated(design(simulation.generator(seed_of(label), sample)))
                found = sizes(like, DRAWS, f"{label} {sample}")
                tables.append(found.assign(design=label, sample=sample))
    return pd.concat(tables), {"designs": {key: repr(each) for key, each in DESIGNS.items()}}


def compared(results: pd.DataFrame) -> pd.DataFrame:
    """The true size; the median calibrated one; and how many samples say "too often"."""
    keys, is_true = ["design", "method"], results["sample"].isna()
    rows = results[~is_true]
    rows = rows.assign(flagged=rows["rejection"] > too_often(0.95, rows["replications"]))
    found = rows.groupby(keys, sort=False).agg(
        median=("rejection", "median"), flagged=("flagged", "sum")
    )
    return found.assign(true=results[is_true].set_index(keys)["rejection"])


def blocks(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    rows: dict[str, dict[str, str]] = {}
    for (design, test), cell in compared(results["calibration"]).iterrows():
        words = f"{100 * cell['true']:.0f} / {100 * cell['median']:.0f} ({cell['flagged']:.0f})"
        rows.setdefault(design, {"Design": design})[test] = words
    return {"calibration": markdown(list(rows.values()))}
