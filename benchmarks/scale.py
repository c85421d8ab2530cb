"""From the smallest job to the largest, on simulated data."""

import subprocess
import sys

import numpy as np
from scipy import sparse

import ivtools
from benchmarks.census import WITH_180
from benchmarks.harness import case

TENFOLD = {"ratio": 12, "memory_ratio": 12}


def continuous(n, k):
    random = np.random.default_rng(0)
    z, (u, v) = random.normal(size=(n, k)), random.normal(size=(2, n))
    x = z @ np.full(k, np.sqrt(5 / n)) + 0.6 * u + 0.8 * v
    return x + u, x, z


def continuous_set(n):
    sample = continuous(n, 100)
    return lambda: ivtools.Model(*sample).confidence_set("jackknife_ar").intervals


def census_like_set(n):
    data = ivtools.datasets.simulated_census(n)
    return lambda: (
        ivtools.Model.from_formula(WITH_180, data).confidence_set("jackknife_ar").intervals
    )


def importing(modules):
    return lambda: (
        subprocess.run([sys.executable, "-c", f"import {modules}"], check=True).returncode
    )


@case("1,000,000 × 100: one Z′Z product", repeat=3)
def one_product():
    z = continuous(1_000_000, 100)[2]
    return lambda: (z.T @ z).trace()


@case("1,000,000 × 100 (0.82 GB): jackknife AR set", gigabytes=2.45, versus="one_product", ratio=15)
def million_rows():
    return continuous_set(1_000_000)


@case("100,000 × 100: jackknife AR set")
def continuous_tenth():
    return continuous_set(100_000)


@case("Ten times those rows", versus="continuous_tenth", **TENFOLD)
def continuous_tenfold():
    return continuous_set(1_000_000)


@case("Simulated census, 330,000 rows: jackknife AR set")
def census_like():
    return census_like_set(330_000)


@case("Ten times those rows", versus="census_like", **TENFOLD)
def census_like_tenfold():
    return census_like_set(3_300_000)


@case("200,000 rows, 18,000 fixed effects, 500 judges: the report", gigabytes=2)
def many_fixed_effects():
    random = np.random.default_rng(0)
    cell, judge = random.integers(18_000, size=200_000), random.integers(500, size=200_000)
    y, x, _ = continuous(200_000, 1)
    leniency = 0.1 * random.normal(size=500)[judge]
    sample = y + leniency, x + leniency, judge.astype(str).astype(object) + "j"
    return lambda: (
        ivtools.Model(*sample, fixed_effects=cell).report().sets["jackknife_lm"].intervals
    )


@case("n = 200, K = 30: build a model and run the jackknife AR test", seconds=0.002, repeat=500)
def small_model():
    sample = continuous(200, 30)
    return lambda: ivtools.Model(*sample).test("jackknife_ar", 1).pvalue


@case("Start Python and import pandas and scipy.linalg", repeat=7)
def import_basics():
    return importing("pandas, scipy.linalg")


@case("Start Python and import ivtools", repeat=7, versus="import_basics", ratio=1.5)
def import_ivtools():
    return importing("ivtools")


@case("Shift-share, 100,000 rows and 1,000 sparse sectors: report", seconds=10)
def shift_share_report():
    random, n, sectors, each = np.random.default_rng(0), 100_000, 1_000, 20
    places = np.repeat(np.arange(n), each), random.integers(sectors, size=n * each)
    shares = sparse.csr_array((random.dirichlet(np.ones(each), n).ravel(), places))
    z, common = (shares @ random.normal(size=(sectors, 2))).T
    control, u, v = random.normal(size=(3, n))
    x, state = z + common + v, random.integers(50, size=n)
    options = {"controls": control, "fixed_effects": state, "weights": random.uniform(1, 5, n)}
    options |= {"shares": shares, "sector_cluster": np.arange(sectors) // 5}
    y = x + common + u + v
    return lambda: ivtools.Model(y, x, z, **options).report().confidence_set.intervals
