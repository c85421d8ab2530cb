"""The choice of methods, from the design and the shape of the data. It sees no test or set."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ivtools._types import Matrix
from ivtools.core.jackknife import jackknife_matrix, leave_out, small_cells
from ivtools.core.method import ManyControls, Options, obstacle
from ivtools.core.regression import Regression, shared
from ivtools.core.validity import (
    NOTICEABLE_LEVERAGE,
    NothingToCompare,
    Skew,
    check_spread_over_clusters,
    cluster_cautions,
    controls_shrink_scores,
    partialling_matters,
    suited_form,
)
from ivtools.inference.homoskedastic import crowding
from ivtools.inference.table import EFFECTS_DIFFER, TESTS
from ivtools.results.diagnostics import FEW_INSTRUMENTS

Calls = dict[str, Options]  # each row of the report with its options

FEW_GROUPS = 100  # instruments: with fewer, the heterogeneous LM takes its small-sample form
SMALL_SAMPLE_INSTRUMENTS, SMALL_SAMPLE_UNITS = 30, 2_000  # below either, AR is far from normal
LASSO_ON_A_GRID = 200_000  # rows times instruments: a joint region then takes about half a minute
GRID = 21  # points along each side of a joint region


class Plan(NamedTuple):
    """What a report computes.

    Attributes
    ----------
    estimators, tests : dict
        Each row's options. With three regressors or more, each after the first has rows such as
        "ar:name".
    recommended, estimator : str
        The test to quote, and the estimator that goes with it.
    many_controls : bool or "cr2"
        The many-controls form that the jackknife statistics take, if any.
    withheld : str or None
        If even that test may not hold its level: why, and what to change.
    """

    estimators: Calls
    tests: Calls
    recommended: str
    estimator: str
    many_controls: ManyControls = False
    withheld: str | None = None


@shared
def plan(regression: Regression, whole: bool = True) -> Plan:
    """Without `whole`, rows that are not recommended are left out if they are slow to choose."""
    if whole and regression.design.instruments.rank > 1:
        return plan(regression, False)
    try:
        check_spread_over_clusters(regression.design)
    except ValueError as error:
        test = _natural_test(regression)
        return Plan(_k_class(), {test: {}}, test, "2sls", withheld=str(error))
    if regression.design.residual_df <= 0:
        chosen = _regularised(regression)
    elif regression.n_endogenous > 2:
        chosen = _each_regressor(regression)
    elif obstacle(regression, TESTS[_natural_test(regression)]):
        chosen = _without_jackknife(regression)
    elif regression.n_endogenous > 1:
        chosen = _several_regressors(regression)
    elif regression.design.instruments.rank == 1 and not whole:
        chosen = _without_jackknife(regression)
    else:
        chosen = _one_regressor(regression)
    if regression.design.instruments.rank == regression.n_endogenous and chosen.estimator == "liml":
        chosen = chosen._replace(estimator="2sls")  # the same, under its usual name
    remedy = "Cluster at a finer level if the errors allow it, or read every row as rough."
    causes = [message for message, voids in regression.sample.mistakes if voids]
    causes += [f"{caution} {remedy}" for caution in cluster_cautions(regression)]
    causes += regression.dependence.doubts
    return chosen._replace(withheld=causes[0]) if causes else chosen


def _natural_test(regression: Regression) -> str:
    one = regression.n_endogenous == 1 and regression.design.residual_df > 0
    return "jackknife_lm" if one else "jackknife_k"


def _one_regressor(regression: Regression) -> Plan:
    design, withheld = regression.design, None
    K, form = design.instruments.rank, suited_form(regression)
    if form and regression.dependence.correlated and K > 1:
        try:
            jackknife_matrix(design, form)
        except ValueError as error:
            form, withheld = False, f"The controls bias the tests, and the repair failed. {error}"
    plain = _shared_options(regression, form)
    corrected = plain | {"small_sample": True}

    tests: Calls
    if K == 1:
        tests, best = {"ar": _robust_ar(regression), "jackknife_lm": plain}, "ar"
    else:
        skewed = _is_skewed(regression, form)
        rough = skewed or K < FEW_GROUPS or small_cells(design) > 0.1
        differ = (corrected if rough else plain) | {"variance": "heterogeneous"}
        tests = {"jackknife_lm": corrected if skewed else plain, EFFECTS_DIFFER: differ}
        best = EFFECTS_DIFFER if _are_groups(regression) else "jackknife_lm"
        if all(map(_two_valued, [regression.sample.x, *regression.sample.z.parts])):
            tests, best = {"jackknife_lm": differ}, "jackknife_lm"
    if 1 < K < FEW_INSTRUMENTS:
        tests["ar"] = _robust_ar(regression)
    small = K < SMALL_SAMPLE_INSTRUMENTS or regression.dependence.count < SMALL_SAMPLE_UNITS
    tests |= dict.fromkeys(["clc", "jackknife_ar"], corrected if small else plain)
    tests["two_step"] = plain
    estimators = _k_class() | {"jive": plain} | _leave_out(regression)
    return Plan(estimators, tests, best, "2sls" if K == 1 else "jive", form, withheld)


def _several_regressors(regression: Regression) -> Plan:
    K, many = regression.design.instruments.rank, partialling_matters(regression)
    options, withheld = _jackknife_k(regression, many)
    estimators, tests = _k_class() | _leave_out(regression), {"jackknife_k": options}
    instead = withheld and min(FEW_GROUPS, regression.dependence.count / 10) >= K
    if regression.n_endogenous == K or instead:
        return Plan(estimators, {"ar": _robust_ar(regression)} | tests, "ar", "liml", many)
    if K < FEW_INSTRUMENTS:
        tests["ar"] = _robust_ar(regression)
    return Plan(estimators, tests, "jackknife_k", [*estimators][-1], many, withheld)


def _each_regressor(regression: Regression) -> Plan:
    design, (first, *others) = regression.design, regression.sample.x_names
    K, feature = design.instruments.rank, regression.dependence.feature
    estimators = _k_class() | (
        {} if feature and not regression.dependence.clusterings else _leave_out(regression)
    )
    if feature:
        withheld = (
            f"With three or more regressors, no set for one coefficient allows for {feature}. "
            "test('ar', values) does, for all the coefficients together."
        )
        return Plan(estimators, {}, "ar", "liml", withheld=withheld)
    tests: Calls = {}
    for method in ("ar", "clr") if regression.n_endogenous < K < FEW_INSTRUMENTS else ("ar",):
        tests[method] = {"parameter": first}
        tests |= {f"{method}:{name}": {"parameter": name} for name in others}
    return Plan(estimators, tests, "ar", "liml", withheld=crowding(regression))


def _regularised(regression: Regression) -> Plan:
    if regression.sample.time is not None:
        cause = "No test allows for serial correlation with as many instruments as rows."
        return Plan({"ols": {}}, {}, "ar", "2sls", False, f"{cause} Use a few of the instruments.")
    many = regression.design.controls.rank > NOTICEABLE_LEVERAGE * regression.n
    options, withheld = _jackknife_k(regression, many)
    tests = ["jackknife_k"] if regression.n_endogenous > 1 else ["jackknife_k", "sup_score"]
    estimators: Calls = {"ols": {}, "post_lasso": {}}
    return Plan(estimators, dict.fromkeys(tests, options), tests[0], "post_lasso", many, withheld)


def _without_jackknife(regression: Regression) -> Plan:
    tests = {"ar": _robust_ar(regression)}
    if regression.n_endogenous == 1 and 1 < regression.design.instruments.rank < FEW_INSTRUMENTS:
        tests["clr"] = {key: value for key, value in tests["ar"].items() if key != "small_sample"}
    return Plan(_k_class(), tests, "ar", "liml")


def _k_class() -> Calls:
    return {"ols": {}, "2sls": {}, "liml": {}}


def _leave_out(regression: Regression) -> Calls:
    return {"cjive": {}} if regression.dependence.correlated else {"ujive": {"partial_out": True}}


def _robust_ar(regression: Regression) -> Options:
    options = {"robust": True} | _shared_options(regression, controls_shrink_scores(regression))
    dependence, alone = regression.dependence, regression.design.instruments.rank == 1
    in_units = bool(dependence.clusterings) or not dependence.correlated
    if regression.sample.time is not None or (
        alone and in_units and Skew(regression, regression.projected[:, 1]).matters
    ):
        options["small_sample"] = True
    return options


def _is_skewed(regression: Regression, form: ManyControls) -> bool:
    try:
        return Skew(regression, leave_out(regression, form, False)[:, 1]).matters
    except NothingToCompare:  # the test itself says so
        return False


def _jackknife_k(regression: Regression, many_controls: ManyControls) -> tuple[Options, str | None]:
    """The test's options, and why it may not hold its level with them."""
    options, withheld = _shared_options(regression, many_controls), None
    work = regression.n * len(regression.sample.z.names)
    if regression.n_endogenous > 1 and work > LASSO_ON_A_GRID:
        options["rho"] = "constant"
        withheld = (
            "For speed the endogeneity is taken as constant, and with weak instruments the region "
            "then misses the truth too often. confidence_set('jackknife_k') is slower and does not."
        )
    return options, withheld


def _shared_options(regression: Regression, many_controls: ManyControls) -> Options:
    options: Options = {"many_controls": many_controls} if many_controls else {}
    return options | {"grid": GRID} if regression.n_endogenous > 1 else options


def _are_groups(regression: Regression) -> bool:
    """Whether the instruments are dummies, or are mostly zero, as when interacted with cells."""
    z = regression.sample.z
    return z.sparse is not None or _two_valued(z.dense) or np.mean(z.dense == 0) >= 0.5


def _two_valued(columns: Matrix) -> bool:
    if sparse.issparse(columns):
        return bool(np.isin(columns.data, (-1, 0, 1)).all())
    extreme = (columns == columns.min(axis=0)) | (columns == columns.max(axis=0))
    return bool(extreme.all() or np.isin(columns, (-1, 0, 1)).all())
