"""The estimators against dense transcriptions, and their handling of awkward designs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense.estimators import Dense, hansen_hausman_newey
from numpy.testing import assert_allclose
from samples import draw, dummies

import ivtools
from ivtools.errors import IVWarning

K_CLASS = ["liml", "fuller", "mbtsls"]
LEAVE_OUT = ["ujive", "ujive2013", "jive1", "ijive1"]
TRIMMING = ["ujive", "ujive2013", "jive1", "hlim", "hful"]
ALL = ["ols", "2sls", *K_CLASS, *LEAVE_OUT, "hlim", "hful", "fejiv", "felim", "feful"]
DESIGNS = [{}, {"endog": 2, "cells": 15, "weights": True}, {"judges": True, "cells": 10}]
designs = pytest.mark.parametrize("design", DESIGNS, ids=["plain", "two weighted", "judges"])
partialling = pytest.mark.filterwarnings("ignore:Partialling out")


def check(fit, beta, cov):
    assert_allclose(fit.params, beta, rtol=1e-9)
    assert_allclose(fit.cov, cov, rtol=1e-8)


@designs
@pytest.mark.parametrize("method", ["ols", "2sls", *K_CLASS, *LEAVE_OUT])
def test_sandwiches(method, design):
    sample = draw(**design)
    model, dense = sample.model(), Dense(*sample.weighted())
    for se in ["homoskedastic", "robust"] + ["heterogeneous"] * (method in ["2sls", *LEAVE_OUT]):
        check(model.fit(method, se=se), *dense.sandwich(method, se))


@partialling
@designs
@pytest.mark.parametrize("method", ["ols", "2sls", *K_CLASS, "cjive"])
def test_clustered_errors_are_the_default_with_clusters(method, design):
    sample = draw(clusters=30, **design)
    fit = sample.model().fit(method)
    check(fit, *Dense(*sample.weighted(), sample.cluster).sandwich(method, "cluster"))
    assert "clustered" in repr(fit)


@designs
@pytest.mark.parametrize("method", K_CLASS)
def test_many_instrument_errors(method, design):
    sample = draw(**design)
    check(sample.model().fit(method), *Dense(*sample.weighted()).many_instruments(method))


@pytest.mark.parametrize("endog", [1, 2])
def test_without_controls_they_are_those_of_hansen_hausman_and_newey(endog):
    sample = draw(endog=endog)
    fit = sample.model(controls=None, intercept=False).fit("liml")
    x = sample.x.reshape(-1, endog)
    bekker, corrected = hansen_hausman_newey(sample.y, x, sample.z, fit.params.to_numpy())
    assert_allclose(fit.details["bekker_cov"], bekker, rtol=1e-9)
    assert_allclose(fit.cov, corrected, rtol=1e-9)


@designs
@pytest.mark.parametrize(("method", "constant"), [("hlim", 0), ("hful", 1), ("hful", 4)])
def test_hlim_keeps_the_controls_among_the_regressors(method, constant, design):
    sample = draw(**design)
    fit = sample.model().fit(method, **({"constant": constant} if constant else {}))
    check(fit, *Dense(*sample.weighted()).hful(constant)[:2])


@partialling
@pytest.mark.parametrize("limit", [1500, 10], ids=["dense blocks", "conjugate gradients"])
def test_cjive_with_repeated_rows_and_a_judge_confined_to_one_cluster(limit, monkeypatch):
    monkeypatch.setattr("ivtools.algebra.limits.SMALL", limit)
    sample = draw(n=1000, k=3, judges=True, cells=25)
    sample.cluster = sample.cells
    sample.z = np.column_stack([sample.z, (sample.cells == 0) & (np.arange(1000) % 2 == 0)])
    dense = Dense(*sample.weighted(), sample.cluster)
    check(sample.model(as_sparse=True).fit("cjive"), *dense.sandwich("cjive", "cluster"))


def test_cjive_refuses_what_it_cannot_leave_out():
    sample = draw(judges=True, k=25)
    with pytest.raises(ValueError, match="needs a model with clusters"):
        sample.model().fit("cjive")
    with pytest.raises(ValueError, match="each judge is a cluster"):
        sample.model(cluster=sample.z.argmax(axis=1)).fit("cjive")


@partialling
@pytest.mark.filterwarnings("ignore:Dropped 1 of")
@pytest.mark.parametrize(
    ("method", "clusters", "options"),
    [(method, 0, {}) for method in [*ALL, "jive"]]
    + [("cjive", 30, {}), ("jive", 30, {}), ("jive", 0, {"many_controls": True})],
)
def test_the_constructed_instrument_gives_the_estimate_on_the_users_rows(method, clusters, options):
    sample = draw(weights=True, cells=10, clusters=clusters)
    index = pd.Index(np.arange(150)[::-1] // 2)
    y = pd.Series(sample.y, index).mask(np.arange(150) == 7)
    fit = pickle.loads(pickle.dumps(sample.model(y=y).fit(method, **options)))
    instrument = fit.constructed_instrument["x"]
    assert instrument.index.equals(index)
    assert np.flatnonzero(instrument.isna()).tolist() == [7]
    weighted = instrument.fillna(0).to_numpy() * sample.weights
    assert weighted @ sample.y / (weighted @ sample.x) == pytest.approx(fit.params["x"], rel=1e-9)


def test_leniency_is_the_judges_mean_over_other_cases():
    sample = draw(judges=True)
    judge = sample.z.argmax(axis=1)
    fit = sample.model(controls=None, intercept=False).fit("ujive")
    others = (np.bincount(judge, sample.x)[judge] - sample.x) / (np.bincount(judge)[judge] - 1)
    assert_allclose(fit.constructed_instrument["x"], others)


@pytest.mark.parametrize("n", [150, 1200])
@pytest.mark.parametrize("method", TRIMMING)
def test_singletons_and_rows_of_leverage_one_are_dropped_and_counted(method, n):
    sample = draw(n=n, k=6, judges=True, cells=10, weights=True)
    judge = sample.z.argmax(axis=1)
    sample.cells[:2], judge[1:3] = [10, 11], 6  # row 2 is alone once row 1 has gone
    sample.cells[3:8], judge[3:7] = 12, 7  # row 7 alone links this cell to the other judges
    sample.z = dummies(judge)
    model = sample.model(as_sparse=True)
    for _ in range(2):
        with pytest.warns(IVWarning, match="dropped 4 of .* 3 alone in a cell, 1 of leverage one"):
            fit = model.fit(method)
    keep = ~np.isin(np.arange(n), [0, 1, 2, 7])
    given = {"y": sample.y, "x": sample.x, "z": sample.z, "controls": sample.w}
    given |= {"fixed_effects": sample.cells, "weights": sample.weights}
    expected = ivtools.Model(**{name: each[keep] for name, each in given.items()}).fit(method)
    check(fit, expected.params, expected.cov)
    assert (fit.n, fit.details["dropped"]) == (n - 4, {"singletons": 3, "leverage_one": 1})
    assert "dropped 4" in repr(fit)
    assert (fit.constructed_instrument["x"].notna() == keep).all()
    with pytest.warns(IVWarning, match="dropped 4"):
        doubled = model.with_outcomes(2 * sample.y, sample.x).fit(method)
    check(doubled, 2 * fit.params, 4 * fit.cov)


@pytest.mark.parametrize("method", ["ujive", "ujive2013"])
def test_ujive_warns_when_the_level_of_y_moves_it(method):
    sample = draw()
    with pytest.warns(IVWarning, match="depends on the levels of y and x"):
        sample.model(y=sample.y + 1000).fit(method)


def test_jive1_notes_its_bias_from_many_controls():
    assert "biased away from OLS" in draw(cells=30).model().fit("jive1").notes[0]


def test_an_instrument_within_one_cluster_has_no_clustered_error():
    sample = draw(clusters=30)
    z = (sample.cluster == 0) * sample.z[:, 0]
    with pytest.raises(ValueError, match="vary in one cluster only"):
        sample.model(z=z, controls=None, fixed_effects=sample.cluster).fit("2sls")


def test_nothing_left_to_leave_out_is_an_error():
    sample = draw()
    with pytest.raises(ValueError, match="leaves too few instruments"):
        sample.model(z=np.eye(150)[:, :5]).fit("ujive")


@pytest.mark.parametrize("method", ALL)
def test_estimates_follow_units_and_ignore_row_order(method):
    sample = draw(endog=2, cells=10)
    fit, scale = sample.model().fit(method), np.array([1e6, 1e-5])
    order = np.random.default_rng(0).permutation(150)
    other = ivtools.Model(
        1e3 * sample.y[order],
        sample.x[order] * scale,
        np.cumsum(sample.z, axis=1)[order],
        controls=sample.w[order],
        fixed_effects=sample.cells[order],
    ).fit(method)
    check(other, 1e3 * fit.params / scale, 1e6 * fit.cov / np.outer(scale, scale))


def test_with_one_instrument_liml_is_2sls():
    model = draw(k=1, strength=1).model()
    check(model.fit("liml", se="robust"), model.fit("2sls").params, model.fit("2sls").cov)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("2sls", {"se": "robst"}, "Did you mean 'robust'"),
        ("2sls", {"se": "many_instruments"}, "has no se='many_instruments'"),
        ("liml", {"se": "cluster"}, "needs a model with clusters"),
        ("felim", {"se": "robust"}, "Choose from: many_instruments"),
        ("fuller", {"constant": -1}, "constant must be a number"),
        ("hful", {"constant": "1"}, "constant must be a number"),
        ("feful", {"constant": 1e6}, "constant must be small"),
    ],
)
def test_bad_options(method, options, message):
    with pytest.raises(ValueError, match=message):
        draw().model().fit(method, **options)


@pytest.mark.parametrize("method", [*LEAVE_OUT, "hlim", "felim"])
def test_leaving_one_out_refuses_clusters(method):
    with pytest.raises(ValueError, match=r"clusters.* jive.* cjive"):
        draw(clusters=30).model().fit(method)


def test_the_summary_says_what_a_standard_error_leaves_out():
    fit = draw(clusters=30, cells=48).model().fit("2sls", se="robust")
    assert "ignore the model's clusters" in fit.notes[0]
    assert "33% of the degrees of freedom" in fit.notes[1]


def test_wald_test_of_a_restriction():
    fit = draw(endog=2).model().fit("felim")
    (a, b), V = fit.params, fit.cov.to_numpy()
    t = (a - b - 0.1) / np.sqrt(V[0, 0] - 2 * V[0, 1] + V[1, 1])
    result = fit.wald_test([1, -1], 0.1)
    assert (result.details["t"], result.statistic) == pytest.approx((t, t**2))
    gap = fit.params.to_numpy() - 1
    assert fit.wald_test(np.eye(2), 1).statistic == pytest.approx(gap @ np.linalg.solve(V, gap))
