"""The printed report on simulated court records, beside one 2SLS regression in pyfixest.

These rows do not collapse: they have continuous controls, crossed fixed effects and clusters.
pyfixest gets its one instrument, the judge's leave-out mean, ready made and untimed.
"""

import numpy as np
import pandas as pd

from benchmarks.harness import case
from benchmarks.reports import report

MILLION = 1_000_000
CONTROLS = [f"w{k}" for k in range(10)]
ONE, THREE = "cell", "cell + month + postcode"


def court_records(n, seed=0):
    """Courts of 10,000 cases, 20 judges and 500 dates. Months, postcodes and defendants cross them.

    The true effect is 0.5.
    """
    random = np.random.default_rng(seed)
    court = np.arange(n) // 10_000
    data = pd.DataFrame(random.normal(size=(n, len(CONTROLS))), columns=CONTROLS)
    data["judge"] = 20 * court + random.integers(20, size=n)
    data["cell"] = 500 * court + random.integers(500, size=n)
    data["month"] = random.integers(120, size=n)
    data["postcode"] = random.integers(n // 200, size=n)
    data["defendant"] = random.integers(n, size=n)  # 58% have one case, and 3% more than three

    def effect(name):
        return random.normal(size=data[name].max() + 1)[data[name]]

    shared = 0.3 * effect("cell") + 0.1 * data[CONTROLS].sum(axis=1)
    unseen = 0.6 * effect("defendant") + 0.8 * random.normal(size=n)
    leniency = effect("judge")
    data["x"] = (0.2 * leniency + shared + unseen > 0).astype(float)
    data["y"] = 0.5 * data.x + shared + 0.5 * unseen + random.normal(size=n)
    data["reputation"] = leniency + effect("judge")  # a measure that owes nothing to these cases
    return data


def formula(effects, instrument="C(judge)"):
    return f"y ~ {' + '.join(CONTROLS)} | {effects} | x ~ {instrument}"


def one_regression(effects, vcov="hetero", n=MILLION):
    import pyfixest

    data = court_records(n)
    by_judge = data.groupby("judge").x
    data["leniency"] = (by_judge.transform("sum") - data.x) / (by_judge.transform("size") - 1)
    return lambda: pyfixest.feols(formula(effects, "leniency"), data, vcov=vcov).coef()["x"]


@case("1,000,000 court records, one fixed effect: pyfixest's 2SLS")
def courts_pyfixest():
    return one_regression(ONE)


@case("The same: the report", versus="courts_pyfixest", ratio=2)
def courts_report():
    return report(formula(ONE), court_records(MILLION))


@case("1,000,000 court records, three fixed effects: pyfixest's 2SLS")
def crossed_pyfixest():
    return one_regression(THREE)


@case("The same: the report", versus="crossed_pyfixest", ratio=2, gigabytes=4)
def crossed_report():
    return report(formula(THREE), court_records(MILLION))


@case("1,000,000 court records, defendant clusters: pyfixest's 2SLS")
def defendants_pyfixest():
    return one_regression(ONE, {"CRV1": "defendant"})


@case("The same: the report", versus="defendants_pyfixest", ratio=2, gigabytes=4)
def defendants_report():
    return report(formula(ONE), court_records(MILLION), "defendant")


@case(
    "10,000,000 court records, one fixed effect: the report",
    versus="courts_report",
    ratio=12,
    memory_ratio=12,
)
def courts_tenfold():
    return report(formula(ONE), court_records(10 * MILLION))
