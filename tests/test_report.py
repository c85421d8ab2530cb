"""What the report chooses and says."""

import numpy as np
import pytest
from samples import draw

from ivtools import Model, methods
from ivtools.reporting.plan import plan


def text(report):
    return " ".join(report.notes)


@pytest.mark.parametrize(
    "design, recommended, options",
    [
        ({}, "jackknife_lm", {}),
        ({"n": 300, "cells": 100}, "jackknife_lm", {"many_controls": True}),
        ({"n": 300, "clusters": 100}, "jackknife_lm", {}),
        ({"n": 30, "k": 30}, "jackknife_k", {"many_controls": True}),  # a tenth are controls
    ],
)
def test_the_recommendation_follows_the_design_and_not_the_outcomes(design, recommended, options):
    weak, model = (draw(strength=strength, **design).model() for strength in (0, 1))
    assert plan(weak._regression) == plan(model._regression)
    report = model.report()
    assert (report.recommended, report.options) == (recommended, options)
    assert "not computed" not in text(report)
    assert report.confidence_sets.query("recommended").index.tolist() == [recommended]
    again = model.confidence_set(report.recommended, **report.options)
    assert report.sets[recommended].intervals == again.intervals


def test_two_regressors_get_a_joint_region():
    report = draw(endog=2, strength=1).model().report()
    assert report.confidence_sets.loc["jackknife_k", "regressor"].tolist() == ["x1", "x2"]
    assert (1, 1) in report.regions["jackknife_k"]


def test_a_large_joint_region_does_without_the_lasso_and_says_so():
    model = draw(endog=2, n=5000, k=50).model()
    report = model.report()
    assert report.options["rho"] == "constant" and "taken as constant" in report.notes[0]
    again = model.confidence_set(report.recommended, **report.options)
    assert np.array_equal(again.margins, report.regions["jackknife_k"].margins)
    assert (1, 1) in again


def test_unbounded_and_empty_sets_are_explained():
    assert "too weak to rule out" in text(draw(strength=0).model().report())
    sample = draw(strength=1)
    invalid = sample.model(y=sample.y + 3 * sample.z[:, 0] - 3 * sample.z[:, 1]).report()
    assert invalid.sets["jackknife_ar"].is_empty and "no single value fits" in text(invalid)


def test_a_failing_method_becomes_a_note(monkeypatch):
    def broken(regression):
        raise np.linalg.LinAlgError("singular matrix")

    monkeypatch.setitem(methods.ESTIMATORS, "liml", methods.Method(broken))
    report = draw().model().report()
    assert "LIML: not computed. singular matrix" in text(report)
    assert "liml" not in report.estimates.index and {"2sls", "jive"} <= set(report.estimates.index)
    assert report.recommended in report.sets


@pytest.mark.parametrize(
    "data, formula, cluster, options",
    [
        ("judges", "guilt ~ black + white | bailDate | jail3 ~ C(judge_pre)", "bailDate", {}),
        (
            "examiners",
            "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ examiner",
            None,
            {"many_controls": True},
        ),
    ],
)
def test_real_designs(request, data, formula, cluster, options):
    report = Model.from_formula(formula, request.getfixturevalue(data), cluster=cluster).report()
    assert report.options == options and "not computed" not in text(report)
    jive = report.estimates.loc["jive", "estimate"]
    assert report.sets[report.recommended].is_bounded and jive in report.sets[report.recommended]


def test_the_verdict_owns_up_to_fixed_effects_that_cross_clusters():
    rows = np.arange(600)
    sample = draw(n=600, k=40)
    assert (
        "CAUTION" not in sample.model(fixed_effects=rows // 3, cluster=rows // 6).report().notes[0]
    )
    crossed = sample.model(fixed_effects=rows % 200, cluster=rows // 6).report()
    assert "CAUTION" in crossed.notes[0] and "cross clusters" in text(crossed)
