"""Our own evidence on designs like users': the recommended test's size, and what repairs cost."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivtools import Model, TestResult
from ivtools.reporting.plan import plan
from ivtools.simulation.designs import Common, Irregular, Judges
from replication import common
from replication.awkward_designs import Dockets, Groups, LeaveOutMean, Lottery, Quarters
from replication.large_clusters import large_cluster_sizes
from replication.user_designs import DESIGNS

# A batch is a label, its design, its tests, its replications and its values of β − β₀.
Batch = tuple[str, Any, dict[str, Any], int, list[float]]

MARKED = ("user_sizes", "cluster_sizes")  # the studies that say whether a set is recommended
PLANS = 10  # draws of a design on which to see what the report chooses


def user_sizes() -> Iterator[Batch]:
    """The recommended test, beside the published one with its defaults."""
    for label, design in DESIGNS.items():
        published = "jackknife_k" if np.ndim(design.beta) else "jackknife_lm"
        yield label, design, {"recommended": common.recommended}, 2000, [0.0]
        yield label, design, {"published": published}, 500, [0.0]


def cluster_sizes() -> Iterator[Batch]:
    """The recommended test with few or unequal clusters, and with cells that cross them."""
    for settings, *_ in common.limits():
        design = Common(**settings)
        if design.instruments != "dummy":
            continue
        label = f"{design.n // design.cluster} {'unequal' if design.unequal else 'equal'} clusters"
        label += f", crossed cells of {design.cell}" if design.cell else ""
        yield label, design, {"recommended": common.recommended}, 1000, [0.0]


def _lm(**variants: dict[str, Any]) -> dict[str, Any]:
    return {"published": "jackknife_lm"} | {k: ("jackknife_lm", v) for k, v in variants.items()}


def repair_prices() -> Iterator[Batch]:
    """Size and power with and without each repair, mostly where the published test is valid too."""
    differ = {"heterogeneous": {"variance": "heterogeneous"}}
    for label in (f"Judges, one effect, {cases} cases each" for cases in (5, 20, 50)):
        yield label, DESIGNS[label], _lm(**differ), 1000, [0.0, -0.5, 0.5]
    three_out = _lm(**differ, leave_three_out={"variance": "leave_three_out"})
    small = Judges("constant", judges=40, cases=10, leniency_sd=0.2)
    yield "40 judges, one effect, 10 cases each", small, three_out, 500, [0.0, -0.5, 0.5]

    many = _lm(many_controls={"many_controls": True})
    yield "Skewed weights", Irregular(weight_spread=1), many, 1000, [0.0, -0.5, 0.5]
    label = "Courts, defendant clusters, cells of 50"
    yield label, DESIGNS[label], many, 300, [0.0, -0.5, 0.5]

    lasso = {
        "jackknife_k": "jackknife_k",
        "jackknife_k_many": ("jackknife_k", {"many_controls": True}),
    }
    label = "Courts, defendant clusters, cells of 3"
    yield label, DESIGNS[label], lasso, 300, [0.0]

    signs = {
        f"{name}{suffix}": (name, options)
        for name in ("jackknife_ar", "clc")
        for suffix, options in [("", {}), ("_small_sample", {"small_sample": True})]
    }
    small_samples = {f"200 rows, {k} instruments": Common(n=200, k=k) for k in (3, 30, 100)}
    small_samples["200 rows, 30 irrelevant instruments, endogeneity 0.95"] = Common(
        n=200, k=30, strength=0.0, endogeneity=0.95
    )
    for label, design in small_samples.items():
        yield label, design, signs, 1000, [0.0]
        if design.strength:
            yield label, design, signs, 300, [-0.5, 0.5]


def _uncorrected(model: Model, beta0: float, variance: str | None = None) -> TestResult:
    """The recommended test without its small-sample form, and with the given variance."""
    chosen = plan(model._regression)
    options = chosen.tests[chosen.recommended] | {"small_sample": False}
    if "variance" in options:
        options["variance"] = variance
    return model.test(chosen.recommended, beta0, **options)


def _by_judges(model: Model, beta0: float) -> TestResult:
    """What the report says to do in place of a leave-out mean."""
    formula = LeaveOutMean.formula.replace("leniency", "C(judge)")
    return common.recommended(Model.from_formula(formula, model._data), beta0)


def _agreement(model: Model, beta0: float, method: Any) -> TestResult:
    return model.overidentification(method)


def awkward_sizes() -> Iterator[Batch]:
    """The usual and the recommended test, where the usual one fails and where it holds."""
    offers = partial(Groups, offer=True, endogeneity=0.5)
    # Each design has the distance at which power is measured.
    batches = {
        "Rare outcome, 8% have the instrument": (Lottery(), 0.06),
        "Rare outcome, 3% have it": (Lottery(0.03, 0.04), 0.15),
        "Rare outcome, three rare instruments": (Lottery(offers=3), 0.06),
        "Lognormal outcome, 8% have the instrument": (Lottery(rate=None), 1.5),
        "Rare outcome, half have it": (Lottery(0.5), 0.04),
        "Common outcome, 8% have it": (Lottery(rate=0.3), 0.25),
        "Series, 0.9 and 0.75": (Quarters(), 1),
        "Series, 0.95 and 0.9": (Quarters(0.95, 0.9), 1),
        "Series, 0.9 and 0.75, 3 instruments": (Quarters(k=3), 1),
        "Series, 0.95 and 0.95, under white noise": (Quarters(0.95, 0.95, noise=1), 1),
        "Series, 0.9 and 0": (Quarters(error_ar=0), 0.5),
        "Series, 0.5 and 0.3, 3 instruments": (Quarters(0.5, 0.3, 3), 0.5),
        "5 judges, effects differ": (Groups(spread=2), 2),
        "5 judges, one effect": (Groups(spread=0), 1),
        "40 cells of 20, effects differ": (offers(40, 20, concentration=80), 0.7),
        "40 cells of 20, one effect": (offers(40, 20, spread=0, concentration=80), 0.4),
        "150 cells of 4, effects differ": (offers(150, 4, concentration=150), 0.7),
    }
    for label, (design, step) in batches.items():
        tests = {"usual": _uncorrected, "recommended": common.recommended}
        if isinstance(design, Groups):
            tests["heterogeneous"] = (_uncorrected, {"variance": "heterogeneous"})
        yield label, design, tests, 2000, [0.0]
        yield label, design, tests, 400, [-step, step]
    tests = {"usual": ("ar", {"robust": True}), "recommended": _by_judges}
    for judges in (2, 5):
        label = f"Leave-out mean, {judges} judges to a court"
        yield label, LeaveOutMean(judges), tests, 500, [0.0, -0.6, 0.6]


def agreement_sizes() -> Iterator[Batch]:
    """Hansen's J and the default over-identification test, with valid and invalid instruments."""
    tests = {
        "usual": (_agreement, {"method": "hansen"}),
        "recommended": (_agreement, {"method": None}),
    }
    courts = {
        "8 judges, cells of 3": Dockets(),
        "30 judges, cells of 3, clusters of 3": Dockets(30, cluster=3),
        "8 judges, cells of 100": Dockets(cell=100),
        "8 judges, cells of 100, clusters of 3": Dockets(cell=100, cluster=3),
    }
    for label, design in courts.items():
        yield label, design, tests, 1000, [0.0]
        yield f"{label}, invalid", replace(design, direct=0.2), tests, 400, [0.0]
    yield "Series, 0.9 and 0.75, 3 instruments", Quarters(k=3), tests, 1000, [0.0]


STUDIES = {"large_cluster_sizes": large_cluster_sizes} | {
    each.__name__: each
    for each in (user_sizes, cluster_sizes, repair_prices, awkward_sizes, agreement_sizes)
}


def run(
    name: str, replications: int | None, n_jobs: int, store: Path
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A study's table, and its settings."""
    tables, designs = [], {}
    for label, design, tests, count, deltas in STUDIES[name]():
        designs[label] = f"{design!r}, seed {common.seed_of(label)}"
        table = common.simulate(design, label, tests, replications or count, deltas, n_jobs, store)
        table = table.reindex(columns=["design", *common.KEPT])  # a refused test has no rate
        tables.append(
            table.assign(**_choices(design)) if name in MARKED and "recommended" in tests else table
        )
    return pd.concat(tables, ignore_index=True), {"designs": designs}


def _choices(design: Any) -> dict[str, Any]:
    """The report's most frequent choice, and the share of draws on which it marks no set."""
    plans = [plan(design(np.random.default_rng(seed))._regression) for seed in range(PLANS)]
    calls = [" ".join([each.recommended, *each.tests[each.recommended]]) for each in plans]
    withheld = np.mean([bool(each.withheld) for each in plans])
    return {"choice": max(calls, key=calls.count), "withheld": withheld}
