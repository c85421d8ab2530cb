"""What the report chooses and says."""

import numpy as np
import pytest
from samples import draw

from ivtools import Model, methods, table
from ivtools.reporting.plan import plan
from ivtools.results.display import number
from ivtools.simulation import designs

DIFFER, SMALL = {"variance": "heterogeneous"}, {"small_sample": True}


def drawn(design):
    return design(np.random.default_rng(0))


def text(report):
    return " ".join(report.notes)


@pytest.mark.parametrize(
    "design, recommended, options",
    [
        ({}, "jackknife_lm", {}),
        ({"k": 1}, "ar", {"robust": True}),
        ({"k": 1, "n": 300, "cells": 100}, "ar", {"robust": True, "many_controls": True}),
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


def test_each_of_three_regressors_gets_a_set_with_what_it_assumes():
    model = draw(n=300, k=5, endog=3, strength=1).model()
    report = model.report()
    recommended = report.confidence_sets.query("recommended")
    assert recommended.regressor.tolist() == ["x1", "x2", "x3"]
    for name, intervals in zip(recommended.regressor, recommended.intervals, strict=True):
        assert intervals == model.confidence_set("ar", parameter=name).intervals
    assert report.sets["ar"] == model.confidence_set(report.recommended, **report.options)
    assert (
        "independent, homoskedastic" in report.notes[0] and "robust Anderson" not in report.notes[0]
    )
    assert "not computed" not in text(report) and "do not overlap" not in text(report)
    assert "CLR: x3, 95% set" in str(table(report))


@pytest.mark.parametrize(
    ("design", "cause"), [({"clusters": 60}, "allows for clusters"), ({"k": 40}, "too often")]
)
def test_three_regressors_get_no_recommendation_that_would_not_hold(design, cause):
    report = draw(**{"k": 5, "endog": 3} | design).model().report()
    assert report.withheld and cause in report.notes[0]
    assert not report.confidence_sets.recommended.any()


@pytest.mark.parametrize(
    ("design", "name", "title"),
    [
        ({"k": 2, "clusters": 60}, "effective_f", "Effective F"),
        ({"k": 2, "endog": 2}, "robust_f", "Kleibergen–Paap F"),
        ({"k": 12}, "f_tilde", "F̃"),
    ],
)
def test_the_report_names_the_f_that_suits_the_model(design, name, title):
    report = draw(**design).model().report()
    assert f"Strength: {title} = {number(report.diagnostics[name], 3)}" in text(report)


@pytest.mark.parametrize(("strength", "finding"), [(0.1, "is below 23.1"), (3, "exceeds 23.1")])
def test_every_row_of_a_serial_report_allows_for_the_lags(strength, finding):
    model = draw(n=300, k=3, strength=strength).model(lags=2)
    report = model.report()
    assert {fit.se_type for fit in report.fits.values()} == {"Newey–West (2 lags)"}
    assert [each.details["variance"] for each in report.sets.values()] == ["serial"] * 2
    assert report.overidentification == model.overidentification("hansen")
    assert finding in text(report) and "not computed" not in text(report)


def test_a_serial_model_with_more_instruments_than_rows_gets_no_set():
    report = draw(k=200).model(lags=2).report()
    assert report.withheld and "Use a few of the instruments" in report.notes[0]


def test_a_large_joint_region_is_robust_ar_or_else_is_disowned():
    report = draw(endog=2, n=5000, k=50).model().report()
    assert report.recommended == "ar" and (1, 1) in report.confidence_set
    model = draw(endog=2, n=2000, k=110).model()
    report = model.report()
    assert report.options["rho"] == "constant" and "taken as constant" in str(report)
    assert report.withheld
    again = model.confidence_set(report.recommended, **report.options)
    assert np.array_equal(again.margins, report.regions["jackknife_k"].margins)
    assert (1, 1) in again


def test_unbounded_and_empty_sets_are_explained():
    assert "too weak to rule out" in text(draw(strength=0).model().report())
    sample = draw(strength=1)
    invalid = sample.model(y=sample.y + 3 * sample.z[:, 0] - 3 * sample.z[:, 1]).report()
    assert invalid.sets["jackknife_ar"].is_empty and "no single value fits" in text(invalid)
    assert (
        invalid.overidentification.reject and not sample.model().report().overidentification.reject
    )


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
        (
            "judges",
            "guilt ~ black + white | bailDate | jail3 ~ C(judge_pre)",
            "bailDate",
            DIFFER | SMALL,
        ),
        (
            "examiners",
            "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ examiner",
            None,
            {"many_controls": True} | DIFFER,
        ),
    ],
)
def test_real_designs(request, data, formula, cluster, options):
    report = Model.from_formula(formula, request.getfixturevalue(data), cluster=cluster).report()
    assert report.options == options and "not computed" not in text(report)
    jive = report.estimates.loc["jive", "estimate"]
    assert report.sets[report.recommended].is_bounded and jive in report.sets[report.recommended]


def test_fixed_effects_that_cross_clusters_get_the_repair():
    rows = np.arange(600)
    sample = draw(n=600, k=40)
    assert sample.model(fixed_effects=rows // 3, cluster=rows // 6).report().options == {}
    crossed = sample.model(fixed_effects=rows % 200, cluster=rows // 6).report()
    assert crossed.options == {"many_controls": True} and not crossed.withheld


def test_a_judge_design_gets_the_set_that_lets_effects_differ():
    model = drawn(designs.Judges(judges=20, cases=20))
    report = model.report()
    assert report.options == DIFFER | SMALL
    assert "effects may differ, RECOMMENDED" in report.to_text()
    assert "allows effects to differ" in str(table([report]))


def test_other_designs_show_that_set_and_say_what_the_recommended_one_assumes():
    model = draw(k=4).model()
    report = model.report()
    assert report.recommended == "jackknife_lm" and "one effect for all" in str(report)
    for row, method, options in [
        ("jackknife_lm_heterogeneous", "jackknife_lm", DIFFER | SMALL),
        ("ar", "ar", {"robust": True}),
        ("jackknife_ar", "jackknife_ar", {"small_sample": True}),
    ]:
        assert report.sets[row].intervals == model.confidence_set(method, **options).intervals


@pytest.mark.parametrize(
    "design, cause",
    [
        (designs.CourtCases("judge"), "lie within the clusters"),
        (designs.Common(n=300, k=5, cluster=50), "only 6 clusters"),
    ],
)
def test_no_set_is_marked_where_none_holds_its_level(design, cause):
    report = drawn(design).report()
    assert report.withheld and report.recommended == "jackknife_lm"
    assert cause in str(report).splitlines()[0] and text(report).count(cause) == 1
    assert not report.confidence_sets.recommended.any()
    for shown in (str(report), report.to_html(), report.to_latex(), report.to_markdown()):
        assert "RECOMMENDED" not in shown


def test_serial_errors_and_two_way_clusters_with_two_regressors_get_robust_ar():
    rows = np.arange(600)
    serial = draw(n=600, k=3).model(time=rows, lags=2)
    two_way = draw(n=600, k=3, endog=2).model(cluster=np.c_[rows // 10, rows % 50])
    for report in (serial.report(), two_way.report()):
        assert report.recommended == "ar" and not report.withheld
        assert "not computed" not in text(report)


@pytest.mark.parametrize("level", [0.9, 0.95])
@pytest.mark.parametrize("strength", [0.1, 0.2, 0.3, 1])
def test_the_advice_on_strength_is_the_two_step_row_s(level, strength):
    report = draw(strength=strength).model().report(level=level)
    (note,) = [note for note in report.notes if "F̃ =" in note]
    details = report.sets["two_step"].details
    assert ("strong enough" in note) == (details["branch"] == "wald")
    assert f" {round(details['cutoff'], 2)}:" in note and "cross-fit form" in note


@pytest.mark.parametrize("design", [{"judges": True}, {"cells": 40}, {"clusters": 60}])
def test_nothing_depends_on_the_levels_of_y_and_x(design):
    sample = draw(n=300, **design)
    moved = sample.model(y=sample.y + 1000, x=sample.x - 50)
    assert sample.model().report().to_text() == moved.report().to_text()


def test_ujive_is_not_shown_if_it_must_drop_most_of_the_treated_rows():
    random = np.random.default_rng(0)
    treated = (np.arange(200) < 20).astype(float)
    instruments = np.c_[np.eye(200)[:, :18], random.normal(size=(200, 5))]
    report = Model(treated + random.normal(size=200), treated, instruments).report()
    assert "ujive" not in report.fits and "UJIVE: not shown" in text(report)


def test_coarse_clusters_are_said_to_discard_identification():
    rows, random = np.arange(1200), np.random.default_rng(0)
    judge = rows // 20
    unit = np.where(random.random(1200) < 0.9, judge, random.integers(60, size=1200))
    x = random.normal(size=60)[judge] + random.normal(size=1200)
    data = {"y": x + random.normal(size=1200), "x": x, "z": np.eye(60)[judge]}
    assert "clusters discard about" in text(Model(*data.values(), cluster=unit).report())
    assert "discard" not in text(Model(*data.values(), cluster=rows % 300).report())


def test_a_set_that_was_cut_off_is_not_printed_as_closed():
    found = draw(strength=1).model().confidence_set("jackknife_lm", bounds=(1, 50))
    low = found.intervals[0][0]
    assert low == 1 and found.to_text().startswith("(≤1.000, ") and found.to_text().endswith("]")
    report = draw(strength=0).model().report()
    assert report.sets["clc"].touches_bounds and "{\\geq}" in report.to_latex()
