"""The one answer: the test to quote, and an estimate that it does not reject."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ivtools.core.method import ManyControls, Options
from ivtools.core.regression import Regression, shared
from ivtools.errors import IVWarning, check_level, warn
from ivtools.estimators.table import estimate
from ivtools.inference import table
from ivtools.inference.overidentification import overidentification
from ivtools.inference.robust import CosineAR
from ivtools.reporting.plan import plan
from ivtools.results.diagnostics import UNASKED
from ivtools.results.estimate import Estimate
from ivtools.results.hypothesis import TestResult

DISAGREE = (
    "The instruments disagree, and every set for this model assumes one effect for all. Keep one "
    "instrument that you trust for each regressor, and compare such models."
)


class Recommendation(NamedTuple):
    """The calls to quote. If `withheld` says why they may fail, they are the best there are."""

    test: str
    options: Options
    estimator: str
    estimator_options: Options
    many_controls: ManyControls
    withheld: str | None


@shared
def recommend(regression: Regression, level: float) -> Recommendation:
    """The plan's choice, unless the data contradict what it assumes.

    The heterogeneous set holds the one-effect set, so moving to it can only raise coverage.
    """
    check_level(level)
    regression.check_identified()
    chosen = plan(regression, False)
    test, withheld = chosen.recommended, chosen.withheld
    if not withheld and regression.sample.time is not None:
        withheld = _too_persistent(regression, level)
    one_effect = not withheld and "variance" not in chosen.tests[test]
    if one_effect and (found := agreement(regression, level)) and found.reject:
        if table.EFFECTS_DIFFER in chosen.tests:
            test = table.EFFECTS_DIFFER
        else:
            withheld = f"Over-identification rejects (p = {found.pvalue:.2g}). {DISAGREE}"
    estimator = chosen.estimator, chosen.estimators.get(chosen.estimator, {})
    options = chosen.tests.get(test, {})
    return Recommendation(test, options, *estimator, chosen.many_controls, withheld)


def with_warning(regression: Regression, level: float) -> Recommendation:
    """For a call that names no method: it goes on with the best there is."""
    chosen = recommend(regression, level)
    if chosen.withheld:
        warn(f"No set is sure to hold its level. {chosen.withheld}")
    return chosen


@shared
def agreement(regression: Regression, level: float) -> TestResult | None:
    """The default over-identification test, if there is one and it is quick."""
    K, dependence = regression.design.instruments.rank, regression.dependence
    jackknife = regression.n_endogenous == 1 and dependence.clusterings
    if regression.n_endogenous == K or (dependence.correlated and not jackknife and K > UNASKED):
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=IVWarning):
            return overidentification(regression, None, level)
    except ValueError:
        return None


def _too_persistent(regression: Regression, level: float) -> str | None:
    try:
        test = CosineAR(regression, level, False)
    except ValueError as error:
        return str(error)
    if (count := test.cosines(test.tsls)) >= test.k + 2:
        return None
    return (
        f"The series are too short or too persistent: {test.periods:,} periods amount to about "
        f"{max(count, 1):.0f} independent ones, for {test.k:,} instrument(s). Take differences, "
        "control for trends, or use fewer instruments or lags."
    )


def recommended_estimate(regression: Regression, level: float) -> Estimate:
    """The LM and the exactly identified AR statistics are zero at theirs. Others are checked."""
    chosen = recommend(regression, level)
    sure = chosen.estimator in ("jive", "2sls") or "parameter" in chosen.options
    fit = estimate(regression, chosen.estimator, chosen.estimator_options)
    if not (sure or chosen.withheld):
        options = {key: value for key, value in chosen.options.items() if key != "grid"}
        test = table.procedure(regression, chosen.test, level, options)
        if np.greater(*test.decide(fit.params.to_numpy())[:2]):
            raise ValueError(
                f"The recommended test rejects the estimate of fit({chosen.estimator!r}). Quote "
                "the set alone."
            )
    note = "Quote it with model.confidence_set() and model.test(), which allow weak instruments."
    return replace(fit, notes=[*fit.notes, note])
