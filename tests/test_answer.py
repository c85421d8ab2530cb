"""The one answer: the bare calls, the short report, and what each result says it assumes."""

import pickle

import numpy as np
import pandas as pd
import pytest
import test_card_and_mroz
from samples import draw

from ivtools import IVWarning, Model, methods, table
from ivtools.cli import main
from replication.awkward_designs import Groups, Lottery, Quarters

RANDOM = np.random.default_rng
MODELS = {
    "one instrument": lambda: draw(k=1).model(),
    "many": lambda: draw(weights=True).model(),
    "judges": lambda: draw(n=400, judges=True, cells=100, clusters=80).model(),
    "useless": lambda: draw(strength=0).model(),
    "rare": lambda: Lottery()(RANDOM(0)),
    "series": lambda: Quarters(k=3)(RANDOM(0)),
    "wide": lambda: draw(n=40, k=50, strength=1).model(),
    "two regressors": lambda: draw(k=2, endog=2, strength=1).model(),
    "three regressors": lambda: draw(n=300, k=5, endog=3).model(),
}


@pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_bare_calls_and_the_report_give_one_answer(name):
    model = MODELS[name]()
    report = pickle.loads(pickle.dumps(MODELS[name]().report()))
    found, fit, test = model.confidence_set(), model.fit(), model.test(beta0=0)
    assert str(found) == str(report.confidence_set)
    assert str(found) == str((report.sets | report.regions)[report.recommended])
    assert str(found) == str(model.confidence_set(report.recommended, **report.options))
    assert fit.params.equals(report.estimate.params) and test.pvalue == report.pvalue
    point = fit.params.to_numpy() if report.regions else fit.params.iloc[0]
    assert point in found and (0 * point in found) == (test.pvalue >= 0.05)
    assert str(report) == report.to_text(full=False) and len(str(report).splitlines()) <= 20
    assert report._repr_html_() == report.to_html(full=False) != report.to_html()


def test_an_estimate_that_the_test_rejects_is_not_given(monkeypatch):
    model = draw(n=1500, k=4, strength=0.5).model(lags=1)
    monkeypatch.setitem(methods.ESTIMATORS, "liml", methods.ESTIMATORS["ols"])
    report = model.report()
    assert model.fit("liml").params.item() not in report.confidence_set
    assert report.estimate is None and "Quote the set alone" in " ".join(str(report).split())
    with pytest.raises(ValueError, match="rejects the estimate"):
        model.fit()


@pytest.mark.parametrize("k", [1, 12])
def test_printing_computes_no_other_method(k, monkeypatch):
    def refuse(*_):
        raise AssertionError

    monkeypatch.setattr("ivtools.reporting.build.diagnose", refuse)
    if k == 1:
        monkeypatch.setattr("ivtools.core.jackknife._matrix", refuse)
    report = draw(k=k, clusters=60).model().report()
    assert report.estimate and "not computed" not in str(report)
    with pytest.raises(AssertionError):
        report.to_text()


def test_a_withheld_answer_is_none_and_the_bare_calls_warn():
    model = draw(clusters=8, k=3).model()
    report = model.report()
    assert (report.estimate, report.confidence_set, report.pvalue) == (None, None, None)
    assert "2SLS" in str(report) and "For your paper" not in str(report)
    for call in (model.fit, model.test, model.confidence_set):
        with pytest.warns(IVWarning, match="only 8 clusters"):
            call()
    with pytest.raises(ValueError, match="Options need a method"):
        model.fit(se="robust")


def test_groups_let_effects_differ_whatever_the_treatment():
    sample = draw(n=300, k=1)
    by_cell = sample.z * np.eye(6)[np.arange(300) % 6]
    for model in (Groups()(RANDOM(0)), sample.model(z=by_cell), draw(judges=True).model()):
        assert model.confidence_set().lets_effects_differ
    assert not draw().model().confidence_set().lets_effects_differ


def test_instruments_that_disagree_get_no_set_for_one_effect():
    sample = draw(n=400, k=4, strength=1)
    y = sample.y + sample.z[:, 0] - sample.z[:, 1]
    report = sample.model(y=y).report()
    assert report.confidence_set.lets_effects_differ and "disagree" in str(report)
    (low, high), (inner,) = *report.confidence_set.intervals, report.sets["jackknife_lm"].intervals
    assert low <= inner[0] and inner[1] <= high
    assert sample.model(y=y, lags=1).report().withheld


def test_the_report_says_where_one_effect_makes_the_difference():
    card = test_card_and_mroz.model("card2").report()
    assert card.sets["jackknife_lm"].to_text(3) in str(card)
    assert "if effects differ" not in str(test_card_and_mroz.model("mroz").report())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.confidence_set("ar"), "homoskedastic errors, and one effect"),
        (lambda m: m.test("mclr", 0), "homoskedastic errors"),
        (lambda m: m.test("ar", 0, robust=True), "possibly heteroskedastic"),
        (lambda m: m.confidence_set("jackknife_lm", variance="heterogeneous"), "effects differ"),
        (lambda m: m.confidence_set("wald", estimator="2sls"), "strong instruments"),
        (lambda m: m.overidentification("sargan"), "homoskedastic errors"),
    ],
)
def test_each_test_and_set_says_what_it_assumes(call, words):
    assert words in " ".join(str(call(draw(k=4).model())).split())


def test_each_form_is_labelled_where_it_is_printed():
    model = draw(n=300, cells=100).model()
    report = model.report()
    assert "partialled" in str(report.fits["ujive"]) and "partialled" in str(table(report))
    assert "partialled" not in str(model.fit("ujive"))
    assert "many-controls form" in str(report) and "many-controls form" in str(table(report))


def test_the_command_line_prints_the_answer_unless_asked_for_more(tmp_path, capsys):
    sample, shown = draw(k=1), []
    data = pd.DataFrame({"y": sample.y, "x": sample.x, "z": sample.z[:, 0]})
    data.to_csv(tmp_path / "data.csv", index=False)
    for flags in ([], ["--full"], ["--format", "text"]):
        assert main(["report", str(tmp_path / "data.csv"), "y ~ 1 | x ~ z", *flags]) == 0
        shown.append(capsys.readouterr().out.strip())
    report = Model.from_formula("y ~ 1 | x ~ z", data).report()
    assert shown == [str(report), report.to_text(), report.to_text()]
