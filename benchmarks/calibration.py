"""`simulation.check` with 1,000 draws on two workers, from the data frame to the verdict."""

import ivtools
from benchmarks.census import WITH_180
from benchmarks.estimators import EXAMINERS
from benchmarks.harness import case
from ivtools import datasets, simulation


def checking(build):
    return lambda: simulation.check(build(), n_jobs=2, progress=False).size.tolist()


def from_formula(formula, data):
    return checking(lambda: ivtools.Model.from_formula(formula, data))


@case("Calibrated check: 5,000 cases of 40 judges", seconds=20)
def check_judges():
    formula = "guilty ~ felony | court | detained ~ judge"
    return from_formula(formula, datasets.simulated_judges(5000))


@case("The same: 5,000 rows, 40 continuous instruments, cells of 4", seconds=20)
def check_cells():
    return checking(lambda: simulation.designs.Common(n=5000, cell=4)(simulation.generator(0, 0)))


@case("The same: examiners", seconds=120)
def check_examiners():
    return from_formula(EXAMINERS, datasets.patent_examiners())


@case("The same: census 180", seconds=120)
def check_census():
    return from_formula(WITH_180, datasets.angrist_krueger())
