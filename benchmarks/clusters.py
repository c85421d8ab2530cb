"""The printed report under each kind of clustering, beside one 2SLS regression in pyfixest.

pyfixest has been run once before its clock starts, and is given one instrument.
"""

import numpy as np

from benchmarks.courts import CONTROLS, MILLION, ONE, THREE, court_records
from benchmarks.harness import case
from benchmarks.reports import report

# Each shape's description, fixed effects and clusters.
ONE_INSTRUMENT = {
    "by_judge": ("clustered by judge", ONE, ["judge"]),
    "by_judge_and_defendant": ("by judge and defendant", ONE, ["judge", "defendant"]),
}
DUMMIES = {
    "two_way": ("by date and defendant", ONE, ["date", "defendant"]),
    "two_way_cells": ("by court date and defendant", ONE, ["cell", "defendant"]),
    "districts": ("by 50 districts that cross the fixed effects", ONE, ["district"]),
    "three_effects": ("three fixed effects", THREE, []),
    "three_effects_defendants": ("three fixed effects, by defendant", THREE, ["defendant"]),
    "three_effects_cells": ("three fixed effects, by court date", THREE, ["cell"]),
}


def records(n):
    data = court_records(n)
    district = np.random.default_rng(1).integers(50, size=n)
    return data.assign(date=data.cell % 500, district=district)


def formula(effects, instrument):
    return f"y ~ {' + '.join(CONTROLS[:3])} | {effects} | x ~ {instrument}"


def regression(n, effects, clusters):
    import pyfixest

    def fit(data):
        vcov = {"CRV1": "+".join(clusters)} if clusters else "hetero"
        return pyfixest.feols(formula(effects, "reputation"), data, vcov=vcov).coef()["x"]

    fit(records(20_000))
    data = records(n)
    return lambda: fit(data)


def register(name, title, prepare, **targets):
    prepare.__name__ = name
    case(title, **targets)(prepare)


def add(name, shape, instrument, n, ratio, **targets):
    words, effects, clusters = shape
    what = "judge dummies" if instrument == "C(judge)" else "one instrument"

    def ours(n):
        return lambda: report(formula(effects, instrument), records(n), clusters or None)

    title = f"{n:,} records, {what}, {words}"
    register(f"{name}_pyfixest", f"{title}: pyfixest", lambda: regression(n, effects, clusters))
    register(
        name, "The same: the report", ours(n), versus=f"{name}_pyfixest", ratio=ratio, **targets
    )
    if n < MILLION:
        register(f"{name}_tenth", "A tenth of the rows", ours(n // 10))


for name, shape in ONE_INSTRUMENT.items():
    add(name, shape, "reputation", 200_000, 2)
    add(f"{name}_million", shape, "reputation", MILLION, 2)
for name, shape in DUMMIES.items():
    add(name, shape, "C(judge)", 200_000, 10, gigabytes=2)
