"""The Angrist–Krueger census beside three peers.

We start from the data frame. The peers get their dummies ready made and of full rank, untimed.
"""

import pandas as pd

import ivtools
from benchmarks.harness import case

CONTROLS = "lwage ~ black + married + smsa | yob + sob + division | education ~ "
WITH_180 = CONTROLS + "qob:C(yob) + qob:sob"
WITH_1530 = CONTROLS + "I(qob != 'Q4'):qob:C(yob):sob"
FOUR = ["jackknife_ar", "jackknife_lm", "two_step", "clc"]


def on_census(formula, work):
    census = ivtools.datasets.angrist_krueger()
    return lambda: work(ivtools.Model.from_formula(formula, census))


def four_sets(model):
    return [model.confidence_set(name).intervals for name in FOUR]


def with_dummies():
    """The census, its 70 controls without the intercept, and its 180 instruments."""
    census = ivtools.datasets.angrist_krueger()
    effects = pd.get_dummies(census[["yob", "sob", "division"]].astype("category"), drop_first=True)
    controls = pd.concat([census[["black", "married", "smsa"]], effects], axis=1)
    years, states = pd.get_dummies(census.yob), pd.get_dummies(census.sob, drop_first=True)
    others = [column for frame in (years, states) for _, column in frame.items()]
    columns = [(census.qob == q) & other for q in ("Q1", "Q2", "Q3") for other in others]
    return census, controls, pd.DataFrame({f"z{k}": each for k, each in enumerate(columns)})


@case("Census 180: ivmodels' homoskedastic AR set")
def ivmodels_ar():
    from ivmodels.tests import inverse_anderson_rubin_test

    census, controls, z = with_dummies()
    y, x = census.lwage.to_numpy(float), census[["education"]].to_numpy(float)
    C, Z = controls.to_numpy(float), z.to_numpy(float)

    def work():
        found = inverse_anderson_rubin_test(Z, x, y, C=C, critical_values="f")
        return found._boundary().ravel()

    return work


@case("Census 180: the same AR set", versus="ivmodels_ar", agrees=1e-6)
def census_ar():
    return on_census(WITH_180, lambda model: model.confidence_set("ar").intervals)


@case(
    "Census 180: jackknife AR, LM, two-step and CLC sets",
    seconds=8,
    gigabytes=0.7,
    versus="ivmodels_ar",
    ratio=1 / 4,
)
def census_sets():
    return on_census(WITH_180, four_sets)


@case("Census 1,530: the same four sets", seconds=25, gigabytes=2, versus="ivmodels_ar", ratio=1)
def census_1530_sets():
    return on_census(WITH_1530, four_sets)


@case("Census 180: pyfixest's 2SLS")
def pyfixest_2sls():
    import pyfixest

    census, _, z = with_dummies()
    data = pd.concat([census, z.astype(float)], axis=1)
    quickest = {"vcov": "iid", "lean": True, "store_data": False, "copy_data": False}
    return lambda: pyfixest.feols(CONTROLS + " + ".join(z), data, **quickest).coef()["education"]


@case("Census 180: 2SLS", versus="pyfixest_2sls", ratio=1 / 30, agrees=1e-6)
def census_2sls():
    return on_census(WITH_180, lambda model: model.fit("2sls").params["education"])


@case("Census 180: linearmodels' LIML")
def linearmodels_liml():
    from linearmodels.iv import IVLIML

    census, controls, z = with_dummies()
    data = census.lwage, controls.astype(float).assign(const=1.0), census.education, z.astype(float)
    return lambda: IVLIML(*data).fit(cov_type="unadjusted").params["education"]


@case("Census 180: LIML", versus="linearmodels_liml", ratio=1 / 30, agrees=1e-6)
def census_liml():
    return on_census(WITH_180, lambda model: model.fit("liml").params["education"])


@case("One CLC test on the built census model", seconds=0.01, repeat=50)
def one_clc_test():
    model = on_census(WITH_180, lambda model: model)()
    return lambda: model.test("clc", 0.07).pvalue
