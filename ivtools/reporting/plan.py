"""The choice of methods. It sees the instruments, controls and clusters, and never y or x.

A choice that does not look at the outcome cannot distort the chosen test's size.
"""

from typing import Any, NamedTuple

from ivtools.inference.validity import NOTICEABLE_BIAS, partialling_bias
from ivtools.regression import Regression

FEW_INSTRUMENTS = 10
CROWDED = 0.5  # instruments per row left after the controls
MANY_CONTROLS = 0.05  # controls per row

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
    design, n = regression.design, regression.n
    K, p = design.instruments.rank, design.controls.rank
    clustered = regression.sample.cluster is not None
    if design.residual_df <= 0:
        reason = "With as many instruments as rows, only tests with a regularised first stage work."
        return Plan({"ols": {}, "post_lasso": {}}, {"jackknife_k": {}, "sup_score": {}}, reason)

    many = not clustered and (
        p > MANY_CONTROLS * n or partialling_bias(regression) > NOTICEABLE_BIAS
    )
    shared = {"many_controls": True} if many else {}
    estimators: Calls = {"ols": {}, "2sls": {}, "liml": {}}
    if regression.n_endogenous == 1:
        estimators["jive"] = shared
    estimators |= {"cjive": {}} if clustered else {"ujive": {}}

    if regression.n_endogenous > 1:
        reason = "It is the test for several regressors that allows many weak instruments."
        return Plan(estimators, {"jackknife_k": {}}, reason)
    tests: Calls = dict.fromkeys(["clc", "jackknife_lm", "jackknife_ar", "two_step"], shared)
    first = "jackknife_lm"
    reason = "It stays valid however weak the instruments are, and under heteroskedasticity."
    if K >= FEW_INSTRUMENTS and not many and not clustered:
        first = "clc"
        reason += " It combines the AR and LM tests so as to lose the least power."
    if many:
        reason += (
            f" With {p:,} controls the published jackknife tests would be off, so all are in their"
            " many-controls form."
        )
    if clustered:
        reason += " All tests compare rows across clusters only."
    return Plan(estimators, {first: shared} | tests, reason, many)
