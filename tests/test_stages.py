"""First stages, controls' coefficients, F statistics and Hansen's J."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from dense.tables import KINDS, Partialled, dependence, sandwich
from samples import draw, dummies

import ivtools
from ivtools.errors import IVWarning

N = 300
every_kind = pytest.mark.parametrize("kind", KINDS)


def both(kind, **design):
    sample = draw(**{"n": N, "k": 4, "cells": 7, "weights": True} | design)
    arguments, omega = dependence(kind, N)
    return sample, sample.model(**arguments), omega


def ivreg2_factor(kind, df):
    G = {"cluster": 60, "two_way": 50}.get(kind)
    return df / (N - 1) * (G - 1) / G if G else df / N


@every_kind
def test_stages_are_least_squares_with_a_sandwich(kind, path):
    sample, model, omega = both(kind, endog=2)
    y, x, Z, W = sample.weighted()
    second = model.fit("ols").params.index[1]
    for stage, column in (model.reduced_form(), y), (model.first_stage(second), x[:, 1]):
        slopes, cov = sandwich(column, np.c_[Z, W], np.c_[Z, W], omega)
        assert stage.params.to_numpy() == pytest.approx(slopes[:4])
        assert stage.cov.to_numpy() == pytest.approx(cov[:4, :4])
        assert stage.wald == pytest.approx(slopes[:4] @ np.linalg.solve(cov[:4, :4], slopes[:4]))


@every_kind
@pytest.mark.parametrize("method", ["ols", "2sls"])
def test_the_controls_coefficients(kind, method, path):
    sample, model, omega = both(kind, endog=2)
    y, x, Z, W = sample.weighted()
    fitted = x if method == "ols" else np.c_[Z, W] @ np.linalg.lstsq(np.c_[Z, W], x)[0]
    slopes, cov = sandwich(y, np.c_[x, W], np.c_[fitted, W], omega)
    fit = model.fit(method)
    assert fit.control_params.to_numpy() == pytest.approx(slopes[2:4])
    assert fit.control_std_errors.to_numpy() == pytest.approx(cov.diagonal()[2:4] ** 0.5)


@every_kind
@pytest.mark.parametrize("endog", [1, 2, 3])
def test_f_statistics_and_hansens_j(kind, endog, path):
    sample, model, omega = both(kind, endog=endog)
    dense, facts = Partialled(*sample.weighted(), omega), model.diagnostics()
    factor = ivreg2_factor(kind, N - 4 - 9)
    assert facts.robust_f == pytest.approx(dense.rk() / 4 * factor)
    assert facts.rank_lm == pytest.approx(dense.rk(lm=True))
    assert model.overidentification("hansen").statistic == pytest.approx(dense.hansen())
    if endog == 1:
        assert facts.effective_f == pytest.approx(dense.effective() * factor)
        assert facts.conditional_f.item() == pytest.approx(facts.robust_f)
    else:
        expected = [dense.conditional_wald(j) / (5 - endog) * factor for j in range(endog)]
        assert facts.conditional_f.to_numpy() == pytest.approx(expected)
        assert facts.effective_f is None


@every_kind
def test_sparse_dummies_lose_their_first_level(kind, path):
    sample = draw(n=N, k=5, judges=True, cells=7, weights=True)
    arguments, omega = dependence(kind, N)
    model = sample.model(z=pd.Categorical(sample.z.argmax(axis=1)), **arguments)
    y, x, Z, W = sample.weighted()
    slopes, cov = sandwich(x, np.c_[Z[:, 1:], W], np.c_[Z[:, 1:], W], omega)
    stage, dense = model.first_stage(), Partialled(y, x, Z[:, 1:], W, omega)
    assert stage.params.to_numpy() == pytest.approx(slopes[:4])
    assert stage.cov.to_numpy() == pytest.approx(cov[:4, :4])
    expected = dense.effective() * ivreg2_factor(kind, N - 4 - 9)
    assert model.diagnostics().effective_f == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["homoskedastic", "robust", "cluster", "serial"])
def test_against_linearmodels(kind):
    from linearmodels import IVGMM, IVLIML

    sample, codes = draw(n=N, k=4, weights=True), np.arange(N) % 60
    ours, name, theirs = {
        "homoskedastic": ({}, "unadjusted", {}),
        "robust": ({}, "robust", {}),
        "cluster": ({"cluster": codes}, "clustered", {"clusters": codes}),
        "serial": ({"lags": 3}, "kernel", {"kernel": "bartlett", "bandwidth": 3}),
    }[kind]
    model = sample.model(**ours)
    data = sample.y, np.c_[np.ones(N), sample.w], sample.x, sample.z
    for method, options in ("2sls", {"kappa": 1}), ("liml", {}), ("fuller", {"fuller": 1}):
        peer = IVLIML(*data, weights=sample.weights, **options).fit(cov_type=name, **theirs)
        fit = model.fit(method, se=kind)
        assert np.r_[fit.control_params, fit.params] == pytest.approx(peer.params.to_numpy())
        errors = np.r_[fit.control_std_errors, fit.std_errors]
        assert errors == pytest.approx(peer.std_errors.to_numpy())
    stage, first = model.first_stage(se=kind), peer.first_stage
    expected = first.individual["endog"].std_errors.to_numpy()[3:]
    assert stage.std_errors.to_numpy() == pytest.approx(expected)
    assert stage.partial_r2 == pytest.approx(first.diagnostics["partial.rsquared"].item())
    if kind != "homoskedastic":
        gmm = IVGMM(*data, weights=sample.weights, weight_type=name, **theirs).fit()
        assert model.overidentification("hansen").statistic == pytest.approx(gmm.j_stat.stat)


@pytest.mark.parametrize("cluster", ["a", "a + b"])
def test_against_pyfixest(cluster):
    import pyfixest

    sample, (a, b) = draw(n=N, k=2, cells=7, weights=True), dependence("two_way", N)[0]["cluster"]
    columns = np.c_[sample.y, sample.x, sample.z, sample.w, sample.weights]
    data = pd.DataFrame(columns, columns=["y", "x", "z1", "z2", "w1", "w2", "v"])
    data = data.assign(cell=sample.cells, a=a, b=b)
    formula = "y ~ w1 + w2 | cell | x ~ z1 + z2"
    model = ivtools.Model.from_formula(formula, data, weights="v", cluster=cluster)
    options = {"vcov": {"CRV1": cluster}, "ssc": pyfixest.ssc(k_adj=False, G_adj=False)}
    fit, stage = model.fit("2sls"), model.first_stage()
    for spec, params, errors in (
        (formula, fit.control_params, fit.control_std_errors),
        ("x ~ z1 + z2 + w1 + w2 | cell", stage.params, stage.std_errors),
    ):
        peer = pyfixest.feols(spec, data, weights="v", **options)
        assert params.to_numpy() == pytest.approx(peer.coef()[params.index].to_numpy())
        assert errors.to_numpy() == pytest.approx(peer.se()[params.index].to_numpy())


def test_cragg_donald_against_ivmodels():
    from ivmodels.tests import rank_test

    sample = draw(k=5, endog=3)
    expected, _ = rank_test(sample.z, sample.x, C=sample.w)
    assert sample.model().diagnostics().cragg_donald_f == pytest.approx(expected / 5)


@pytest.mark.filterwarnings("ignore::ivtools.errors.IVWarning")
def test_with_more_instruments_than_clusters_the_printout_says_why():
    model = draw(n=N, k=30, clusters=25).model()
    facts = model.diagnostics()
    assert facts.robust_f is facts.conditional_f is facts.rank_pvalue is None
    assert facts.effective_f > 0
    for printed in facts, model.first_stage():
        assert "30 instruments and 25 clusters" in " ".join(str(printed).split())
    with pytest.raises(ValueError, match="no Hansen's J.*fewer instruments than clusters"):
        model.overidentification("hansen")
    assert "Jackknife" in model.overidentification().method


def test_an_indefinite_two_way_covariance_is_inverted_unless_the_statistic_is_negative():
    a, b = divmod(np.arange(N) % 100, 10)
    same_a, same_b, seen = a[:, None] == a, b[:, None] == b, set()
    for seed in range(6):
        sample = draw(seed, n=N, k=8)
        dense = Partialled(*sample.weighted(), 1.0 * (same_a | same_b))
        negative = dense.wald(dense.y) < 0
        with pytest.warns(IVWarning) as caught:
            wald = sample.model(cluster=[a, b]).reduced_form().wald
        assert ("stands in" if negative else "as ivreg2 does") in str(caught[0].message)
        if negative:
            dense.omega = 1.0 * same_a + same_b
        assert wald == pytest.approx(dense.wald(dense.y))
        seen.add(negative)
    assert seen == {False, True}


def test_nothing_costly_is_computed_unasked(monkeypatch):
    def refuse(*_):
        raise AssertionError("a basis of the instruments was built")

    random = np.random.default_rng(0)
    judge, (y, x) = random.integers(600, size=6000), random.normal(size=(2, 6000))
    model = ivtools.Model(y, x, pd.Categorical(judge))
    with monkeypatch.context() as patch:
        patch.setattr("ivtools.core.scores.OrthonormalBasis.__init__", refuse)
        facts = model.diagnostics()
        assert "ask for it by name" in str(facts) and facts.to_dict()["robust_f"] is None
        plain = model.report()
        assert "F̃" in str(ivtools.table(plain)) and plain.to_dict()["diagnostics"]["f_tilde"]
        three = random.normal(size=(6000, 3))
        report = ivtools.Model(
            y, three, pd.Categorical(judge), cluster=np.arange(6000) // 2
        ).report()
        assert "ask for it by name" in " ".join(report.notes) and not report.overidentification
        assert not any("was built" in note for note in plain.notes + report.notes)
    assert facts.effective_f == pytest.approx(facts.first_stage_f, rel=0.15)


def test_results_survive_a_pickle_and_json():
    model = draw(endog=2).model()
    fit, facts = pickle.loads(pickle.dumps([model.fit("liml"), model.diagnostics()]))
    assert fit.control_std_errors.equals(model.fit("liml").control_std_errors)
    assert json.loads(json.dumps(facts.to_dict()))["robust_f"] == model.diagnostics().robust_f


def test_collinear_controls_drop_out_as_in_stata():
    sample = draw()
    w = np.c_[sample.w, sample.w.sum(axis=1), dummies(np.arange(150) % 3)]
    fit = sample.model(controls=pd.DataFrame(w, columns=list("abcdef"))).fit("2sls")
    assert list(fit.control_params.index) == ["Intercept", "a", "b", "d", "e"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: draw(endog=2).model().first_stage(), "Name the regressor"),
        (lambda: draw().model().first_stage("z"), "Unknown endogenous regressor"),
        (lambda: draw().model().first_stage(se="cluster"), "needs a model with clusters"),
        (lambda: draw(k=200).model().reduced_form(), "fit all 150 rows"),
        (lambda: draw().model().fit("ujive").control_params, "no coefficients for the controls"),
        (lambda: draw().model(lags=2).overidentification("jackknife"), "use 'hansen'"),
        (lambda: draw().model(lags=2).test("jackknife_lm", 1), "serially correlated"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
