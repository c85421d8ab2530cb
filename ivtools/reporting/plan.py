"""The choice of methods. It sees the design, and whether the treatment is binary, but no result.

A choice that does not look at the outcome cannot distort the chosen test's size.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ivtools._types import Matrix
from ivtools.core.jackknife import jackknife_matrix
from ivtools.core.method import ManyControls, Options, obstacle
from ivtools.core.regression import Regression
from ivtools.core.validity import (
    NOTICEABLE_LEVERAGE,
    check_spread_over_clusters,
    cluster_cautions,
    leverage_matters,
    lost_variance,
    many_controls_form,
    partialling_matters,
)
from ivtools.inference.homoskedastic import crowding
from ivtools.inference.table import TESTS
from ivtools.results.diagnostics import FEW_INSTRUMENTS

Calls = dict[str, Options]  # each row of the report with its options

EFFECTS_DIFFER = "jackknife_lm_heterogeneous"  # a row that is not named as its method is
SMALL_SAMPLE_INSTRUMENTS, SMALL_SAMPLE_UNITS = 30, 2_000  # below either, AR is far from normal
LASSO_ON_A_GRID = 200_000  # rows times instruments: a joint region then takes about half a minute
GRID = 21  # points along each side of a joint region


class Plan(NamedTuple):
    """What a report computes.

    Attributes
    ----------
    estimators, tests : dict
        Each row's options. The recommended test comes first. With three regressors or more, each
        after the first has rows such as "ar:name".
    reason : str
        Why that test, and what it assumes.
    many_controls : bool or "cr2"
        The many-controls form that the jackknife statistics take, if any.
    withheld : str or None
        If even that test may not hold its level: why, and what to change.
    """

    estimators: Calls
    tests: Calls
    reason: str
    many_controls: ManyControls
    withheld: str | None = None

    @property
    def recommended(self) -> str:
        return next(iter(self.tests), "ar")


def method_of(row: str) -> str:
    return "jackknife_lm" if row == EFFECTS_DIFFER else row.partition(":")[0]


def plan(regression: Regression) -> Plan:
    try:
        check_spread_over_clusters(regression.design)
    except ValueError as error:
        return Plan(_k_class(), {_natural_test(regression): {}}, "", False, str(error))
    if regression.design.residual_df <= 0:
        chosen = _regularised(regression)
    elif regression.n_endogenous > 2:
        chosen = _each_regressor(regression)
    elif obstacle(regression, TESTS[_natural_test(regression)]):
        chosen = _without_jackknife(regression)
    elif regression.n_endogenous > 1:
        chosen = _several_regressors(regression)
    else:
        chosen = _one_regressor(regression)
    if cautions := cluster_cautions(regression):
        remedy = "Cluster at a finer level if the errors allow it, or read every row as rough."
        return chosen._replace(withheld=f"{cautions[0]} {remedy}")
    return chosen


def _natural_test(regression: Regression) -> str:
    one = regression.n_endogenous == 1 and regression.design.residual_df > 0
    return "jackknife_lm" if one else "jackknife_k"


def _one_regressor(regression: Regression) -> Plan:
    design, withheld = regression.design, None
    K, why = design.instruments.rank, _why_many_controls(regression)
    form = bool(why) and many_controls_form(design)
    if form and regression.dependence.correlated and K > 1:
        try:
            jackknife_matrix(design, form)
        except ValueError as error:
            withheld = f"The controls bias the tests, and the repair failed. {error}"
            why, form = "", False
    shared = _shared_options(regression, form)
    small = K < SMALL_SAMPLE_INSTRUMENTS or regression.dependence.count < SMALL_SAMPLE_UNITS
    skewed = shared | {"small_sample": True} if small else shared
    effects_differ = shared | {"variance": "heterogeneous"}

    tests: Calls
    if K == 1:
        tests, withheld = {"ar": _robust_ar(regression), "jackknife_lm": shared}, None
        reason = "With one instrument it holds however weak that is, and if effects differ."
    elif _is_leniency_design(regression):
        tests = {"jackknife_lm": effects_differ}
        reason = (
            "It allows many weak instruments, and effects that differ between people: it is then "
            "a set for their weighted mean. The other sets assume one effect for all."
        )
    else:
        tests = {"jackknife_lm": shared, EFFECTS_DIFFER: effects_differ}
        reason = (
            "It allows instruments of any number and strength, and assumes one effect for all. If "
            "effects may differ, report the heterogeneous LM set instead."
        )
    if 1 < K < FEW_INSTRUMENTS:
        tests["ar"] = _robust_ar(regression)
    tests |= {"clc": skewed, "jackknife_ar": skewed, "two_step": shared}
    estimators = _k_class() | {"jive": shared} | _leave_out(regression)
    return Plan(estimators, tests, reason + why, form, withheld)


def _several_regressors(regression: Regression) -> Plan:
    K, many = regression.design.instruments.rank, partialling_matters(regression)
    options, withheld = _jackknife_k(regression, many)
    tests = {"jackknife_k": options}
    reason = (
        "It allows several regressors and many weak instruments, and assumes one effect for all."
    )
    if regression.n_endogenous == K:
        tests, withheld = {"ar": _robust_ar(regression)} | tests, None
        reason = "With one instrument for each regressor it holds however weak they are."
    elif K < FEW_INSTRUMENTS:
        tests["ar"] = _robust_ar(regression)
    return Plan(_k_class() | _leave_out(regression), tests, reason, many, withheld)


def _each_regressor(regression: Regression) -> Plan:
    design, (first, *others) = regression.design, regression.sample.x_names
    K, feature = design.instruments.rank, regression.dependence.feature
    estimators = _k_class() | ({} if regression.sample.time is not None else _leave_out(regression))
    if feature:
        withheld = (
            f"With three or more regressors, no set for one coefficient allows for {feature}. "
            "test('ar', values) does, for all the coefficients together."
        )
        return Plan(estimators, {}, "", False, withheld)
    tests: Calls = {}
    for method in ("ar", "clr") if regression.n_endogenous < K < FEW_INSTRUMENTS else ("ar",):
        tests[method] = {"parameter": first}
        tests |= {f"{method}:{name}": {"parameter": name} for name in others}
    reason = (
        "Each regressor has its own, which holds however weak the instruments are for any of them. "
        "It assumes homoskedastic errors and one effect for all. To allow for heteroskedasticity, "
        "test all the coefficients together with test('ar', values, robust=True)."
    )
    return Plan(estimators, tests, reason, False, crowding(regression))


def _regularised(regression: Regression) -> Plan:
    if regression.sample.time is not None:
        cause = "No test allows for serial correlation with as many instruments as rows."
        return Plan({"ols": {}}, {}, "", False, f"{cause} Use a few of the instruments.")
    many = regression.design.controls.rank > NOTICEABLE_LEVERAGE * regression.n
    options, withheld = _jackknife_k(regression, many)
    tests = ["jackknife_k"] if regression.n_endogenous > 1 else ["jackknife_k", "sup_score"]
    reason = (
        "With as many instruments as rows, the first stage must be regularised. It assumes one "
        "effect for all."
    )
    estimators: Calls = {"ols": {}, "post_lasso": {}}
    return Plan(estimators, dict.fromkeys(tests, options), reason, many, withheld)


def _without_jackknife(regression: Regression) -> Plan:
    reason = f"It allows {regression.dependence.feature} and weak instruments"
    if regression.design.instruments.rank > regression.n_endogenous:
        reason += ", and assumes one effect for all"
    tests = {"ar": _robust_ar(regression)}
    if regression.n_endogenous == 1 and 1 < regression.design.instruments.rank < FEW_INSTRUMENTS:
        tests["clr"] = tests["ar"]
    return Plan(_k_class(), tests, f"{reason}.", False)


def _k_class() -> Calls:
    return {"ols": {}, "2sls": {}, "liml": {}}


def _leave_out(regression: Regression) -> Calls:
    return {"cjive": {}} if regression.dependence.correlated else {"ujive": {"partial_out": True}}


def _robust_ar(regression: Regression) -> Options:
    design = regression.design
    serial = regression.sample.time is not None
    lost = design.controls.rank / regression.n if serial else lost_variance(regression)
    return {"robust": True} | _shared_options(regression, lost > NOTICEABLE_LEVERAGE)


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


def _why_many_controls(regression: Regression) -> str:
    """A sentence for the verdict; empty if the published jackknife is sound."""
    if partialling_matters(regression):
        cause = f"With {regression.design.controls.rank:,} controls"
    elif leverage_matters(regression.design):
        cause = "With much leverage on a few rows"
    else:
        return ""
    return f" {cause}, the jackknife rows take their many-controls form."


def _is_leniency_design(regression: Regression) -> bool:
    """A binary treatment with dummy instruments."""
    return all(map(_two_valued, [regression.sample.x, *regression.sample.z.parts]))


def _two_valued(columns: Matrix) -> bool:
    if sparse.issparse(columns):
        return bool(np.isin(columns.data, (-1, 0, 1)).all())
    extreme = (columns == columns.min(axis=0)) | (columns == columns.max(axis=0))
    return bool(extreme.all() or np.isin(columns, (-1, 0, 1)).all())
