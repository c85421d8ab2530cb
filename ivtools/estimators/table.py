"""The estimators by name."""

from dataclasses import replace
from functools import partial
from typing import Literal

from ivtools.core.method import (
    ANY_CLUSTERS,
    ANY_DEPENDENCE,
    Method,
    Options,
    checked_call,
    complete_docstrings,
)
from ivtools.core.regression import Later, Regression
from ivtools.estimators.fejiv import feful, fejiv, felim
from ivtools.estimators.hlim import hful, hlim
from ivtools.estimators.k_class import fuller, liml, mbtsls, ols, tsls
from ivtools.estimators.leave_out import cjive, ijive1, jive, jive1, ujive, ujive2013
from ivtools.estimators.post_lasso import post_lasso
from ivtools.estimators.sandwich import SANDWICHES
from ivtools.estimators.stages import stage
from ivtools.results.estimate import Estimate

EstimatorName = Literal[
    "ols", "2sls", "liml", "fuller", "mbtsls", "jive", "jive1", "ijive1", "ujive", "ujive2013",
    "hlim", "hful", "fejiv", "felim", "feful", "cjive", "post_lasso",
]  # fmt: skip

ESTIMATORS = {
    "ols": Method(ols, several=True, wide=True, **ANY_DEPENDENCE),
    "2sls": Method(tsls, several=True, **ANY_DEPENDENCE),
    "liml": Method(liml, several=True, **ANY_DEPENDENCE),
    "fuller": Method(fuller, several=True, **ANY_DEPENDENCE),
    "mbtsls": Method(mbtsls, several=True, **ANY_DEPENDENCE),
    "jive": Method(jive, **ANY_CLUSTERS),
    "jive1": Method(jive1, several=True, trims=True),
    "ijive1": Method(ijive1, several=True),
    "ujive": Method(ujive, several=True, trims=True),
    "ujive2013": Method(ujive2013, several=True, trims=True),
    "hlim": Method(hlim, several=True, trims=True),
    "hful": Method(hful, several=True, trims=True),
    "fejiv": Method(fejiv, several=True, trims=True),
    "felim": Method(felim, several=True, trims=True),
    "feful": Method(feful, several=True, trims=True),
    "cjive": Method(cjive, several=True, **ANY_CLUSTERS),
    "post_lasso": Method(post_lasso, several=True, wide=True, **ANY_CLUSTERS),
}
complete_docstrings(ESTIMATORS)


def estimate(regression: Regression, method: str, options: Options) -> Estimate:
    build, options = checked_call("estimator", ESTIMATORS, regression, method, options)
    se = options.get("se") if options.get("se") in SANDWICHES else None
    return replace(build(regression, **options), _stage=Later(partial(stage, se=se), regression))
