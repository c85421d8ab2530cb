"""The choice of methods. It sees the instruments, controls and clusters, and never y or x.

A choice that does not look at the outcome cannot distort the chosen test's size.
"""

from typing import Any, NamedTuple

from ivtools.inference.validity import partialling_matters
from ivtools.regression import Regression

Calls = dict[str, dict[str, Any]]  # each method with its options


class Plan(NamedTuple):
    estimators: Calls
    tests: Calls  # the recommended one first
    reason: str
    many_controls: bool = False

    @property
    def recommended(self) -> str:
        return next(iter(self.tests))


def plan(regression: Regression) -> Plan:
    design = regression.design
    p = design.controls.rank
    clustered = regression.sample.cluster is not None
    if design.residual_df <= 0:
        reason = "With as many instruments as rows, only tests with a regularised first stage work."
        return Plan({"ols": {}, "post_lasso": {}}, {"jackknife_k": {}, "sup_score": {}}, reason)

    many = not clustered and partialling_matters(regression)
    shared = {"many_controls": True} if many else {}
    estimators: Calls = {"ols": {}, "2sls": {}, "liml": {}}
    if regression.n_endogenous == 1:
        estimators["jive"] = shared
    estimators |= {"cjive": {}} if clustered else {"ujive": {}}

    if regression.n_endogenous > 1:
        reason = "It is the test for several regressors that allows many weak instruments."
        return Plan(estimators, {"jackknife_k": {}}, reason)
    tests: Calls = dict.fromkeys(["jackknife_lm", "clc", "jackknife_ar", "two_step"], shared)
    reason = (
        "It keeps its level however weak the instruments are, also under heteroskedasticity, and "
        "it is about as short as JIVE's interval when they are strong."
    )
    if many:
        reason += (
            f" With {p:,} controls the published jackknife tests would be off, so all are in their"
            " many-controls form."
        )
    if clustered:
        reason += " All tests compare rows across clusters only."
    return Plan(estimators, tests, reason, many)
