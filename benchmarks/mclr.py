"""The homoskedastic tests: MCLR's speed, and CLR and AR beside ivmodels."""

import numpy as np

import ivtools
from benchmarks.harness import case

CENSUS = "lwage ~ black + married + smsa | yob + sob + division | education ~ qob:C(yob) + qob:sob"


def weak_sample(n, k, seed=0):
    random = np.random.default_rng(seed)
    z, (u, v) = random.normal(size=(n, k)), random.normal(size=(2, n))
    x = z[:, 0] * np.sqrt(3 * k / n) + 0.6 * u + 0.8 * v
    return x + u, x, z


@case("MCLR set, n = 100 with 30 instruments, first call", seconds=0.3)
def mclr_set():
    sample = weak_sample(100, 30)
    return lambda: ivtools.Model(*sample).confidence_set("mclr").intervals


@case("1,000 MCLR tests on new samples, n = 100 with 30 instruments")
def mclr_tests():
    samples = [weak_sample(100, 30, seed) for seed in range(1000)]
    return lambda: np.mean([ivtools.Model(*each).test("mclr", 1).reject for each in samples])


@case("CLR set, n = 20,000 with 100 instruments: ivmodels", repeat=3)
def clr_set_ivmodels():
    from ivmodels.tests import inverse_conditional_likelihood_ratio_test as inverse

    y, x, z = weak_sample(20_000, 100)
    return lambda: inverse(Z=z, X=x[:, None], y=y, alpha=0.05).boundaries


@case(
    "CLR set, n = 20,000 with 100 instruments",
    versus="clr_set_ivmodels",
    ratio=1,
    agrees=1e-4,
    repeat=3,
)
def clr_set():
    sample = weak_sample(20_000, 100)
    return lambda: ivtools.Model(*sample).confidence_set("clr").intervals


@case("Census, 180 instruments: robust AR set", seconds=5, gigabytes=1)
def census_robust_ar():
    census = ivtools.datasets.angrist_krueger()

    def work():
        model = ivtools.Model.from_formula(CENSUS, census)
        return model.confidence_set("ar", robust=True).intervals

    return work
