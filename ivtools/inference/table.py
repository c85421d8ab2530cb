"""The tests by name."""

from typing import Literal

from ivtools.core.method import (
    ANY_CLUSTERS,
    ANY_DEPENDENCE,
    Method,
    Options,
    checked_call,
    complete_docstrings,
)
from ivtools.core.regression import Regression
from ivtools.core.validity import design_cautions
from ivtools.errors import check_bounds, check_level
from ivtools.estimators.table import ESTIMATORS
from ivtools.inference.ar import anderson_rubin
from ivtools.inference.clc import CLC, OrthogonalLM
from ivtools.inference.clr import clr
from ivtools.inference.jackknife_ar import JackknifeAR, TwoStep
from ivtools.inference.jackknife_k import JackknifeK
from ivtools.inference.jackknife_lm import JackknifeLM
from ivtools.inference.kleibergen import ModifiedKleibergen, kleibergen
from ivtools.inference.mclr import MCLR, MCLRPretest
from ivtools.inference.procedure import Procedure, inverted
from ivtools.inference.region import joint_region
from ivtools.inference.sup_score import SupScore, Thresholding
from ivtools.inference.wald import Wald
from ivtools.results.confidence_set import ConfidenceRegion, ConfidenceSet

TestName = Literal[
    "wald", "ar", "kleibergen", "clr", "mclr", "mclr_pretest", "mklm", "jackknife_ar",
    "jackknife_lm", "orthogonal_lm", "clc", "two_step", "jackknife_k", "sup_score", "thresholding",
]  # fmt: skip

EFFECTS_DIFFER = "jackknife_lm_heterogeneous"  # the report's name for that form of the LM test

TESTS = {
    "wald": Method(Wald, several=True, wide=True, **ANY_DEPENDENCE),
    "ar": Method(anderson_rubin, several=True, **ANY_DEPENDENCE),
    "kleibergen": Method(kleibergen, several=True, **ANY_DEPENDENCE),
    "clr": Method(clr, several=True, **ANY_DEPENDENCE),
    "mclr": Method(MCLR),
    "mclr_pretest": Method(MCLRPretest),
    "mklm": Method(ModifiedKleibergen),
    "jackknife_ar": Method(JackknifeAR, **ANY_CLUSTERS),
    "jackknife_lm": Method(JackknifeLM, **ANY_CLUSTERS),
    "orthogonal_lm": Method(OrthogonalLM, **ANY_CLUSTERS),
    "clc": Method(CLC, **ANY_CLUSTERS),
    "two_step": Method(TwoStep, **ANY_CLUSTERS),
    "jackknife_k": Method(JackknifeK, clusters=True, several=True, wide=True),
    "sup_score": Method(SupScore, clusters=True, several=True, wide=True),
    "thresholding": Method(Thresholding, clusters=True, several=True, wide=True),
}
complete_docstrings(TESTS)


def procedure(regression: Regression, method: str, level: float, options: Options) -> Procedure:
    check_level(level)
    if method == EFFECTS_DIFFER:
        method, options = "jackknife_lm", {"variance": "heterogeneous"} | options
    if method in ESTIMATORS:
        raise ValueError(
            f"{method!r} is an estimator. For its test use 'wald', estimator={method!r}."
        )
    build, options = checked_call("test", TESTS, regression, method, options)
    built = build(regression, level, **options)
    built.cautions.update(design_cautions(regression))
    return built


def confidence_set(
    regression: Regression, method: str, level: float, options: Options
) -> ConfidenceSet | ConfidenceRegion:
    if regression.n_endogenous == 1 or options.get("parameter") is not None:
        bounds = None if options.get("bounds") is None else check_bounds(options["bounds"])
        return inverted(procedure(regression, method, level, options), method, level, bounds)
    options = dict(options)
    bounds, grid = options.pop("bounds", None), options.pop("grid", 41)
    return joint_region(procedure(regression, method, level, options), method, level, bounds, grid)
