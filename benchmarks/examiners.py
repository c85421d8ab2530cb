"""The sets that allow effects to differ, on the patent examiners, whose leverages are large."""

import warnings

import numpy as np

import ivtools
from benchmarks.estimators import EXAMINERS
from benchmarks.harness import case


def lm_set(variance, clustered=False):
    warnings.simplefilter("ignore", ivtools.IVWarning)  # of examiners with few cases
    data, random = ivtools.datasets.patent_examiners(), np.random.default_rng(0)
    n = len(data)
    cluster = random.permutation(np.repeat(np.arange(n), random.integers(1, 4, n))[:n])

    def work():
        model = ivtools.Model.from_formula(EXAMINERS, data, cluster=cluster if clustered else None)
        return model.confidence_set("jackknife_lm", variance=variance, many_controls=True).intervals

    return work


@case("Examiners: heterogeneous LM set", seconds=5, gigabytes=2)
def examiners_heterogeneous():
    return lm_set("heterogeneous")


@case("The same, with random clusters of one to three rows", seconds=10, gigabytes=2)
def examiners_clustered():
    return lm_set("heterogeneous", clustered=True)


@case("Examiners: leave-three-out LM set", seconds=30, gigabytes=2)
def examiners_leave_three_out():
    return lm_set("leave_three_out")


@case("Examiners: the estimate without each of 5,915 examiners", seconds=60, gigabytes=2)
def examiners_leave_one_out():
    data = ivtools.datasets.patent_examiners()
    return lambda: ivtools.Model.from_formula(EXAMINERS, data).leave_one_out().estimates.max()
