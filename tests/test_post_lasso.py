"""The lasso's paths, the estimator, and the first-stage F along the path."""

import numpy as np
import pytest
from dense.navjeevan import Dense, cross_validated_lasso
from samples import draw, dummies
from sklearn.linear_model import lars_path

import ivtools
from ivtools import datasets
from ivtools.algebra import limits
from ivtools.algebra.lasso import knots
from ivtools.core.dependence import assign_folds


def awkward_columns(kind, random):
    X = random.normal(size=(40, 15))
    return {
        "correlated": X + 5 * X[:, :1],
        "wide": random.normal(size=(40, 120)),
        "duplicates": np.hstack([X, X[:, :5], -X[:, :2], 0 * X[:, :1]]),
        "dummies": dummies(np.arange(40) % 10) - 0.1,
        "powers": np.abs(X[:, :1]) ** np.arange(1, 7),
    }[kind]


@pytest.mark.parametrize("kind", ["correlated", "wide", "duplicates", "dummies", "powers"])
def test_every_knot_meets_the_conditions_for_a_minimum(kind):
    random = np.random.default_rng(0)
    X = np.array([awkward_columns(kind, random) for _ in range(20)])
    X /= np.linalg.norm(X, axis=1, keepdims=True).clip(1e-9)
    y = random.integers(2, size=(20, 1, 40))  # whole numbers make ties
    G, c = X.transpose(0, 2, 1) @ X, (y @ X)[:, 0]
    for penalty, slopes in knots(lambda j: G[np.arange(20), j], c, 1e-3):
        gradient = (c - (G @ slopes[:, :, None])[:, :, 0]) / penalty[:, None]
        active = np.abs(slopes) > 1e-10
        assert np.abs(gradient).max() < 1 + 1e-4
        assert gradient[active] == pytest.approx(np.sign(slopes[active]), abs=1e-4)
    assert (penalty == 1e-3).all()


@pytest.mark.parametrize(
    "design",
    [{}, {"n": 80, "k": 100}, {"endog": 2, "weights": True}, {"clusters": 30, "cells": 5}],
    ids=str,
)
def test_is_2sls_on_the_instruments_that_scikit_learn_selects(design):
    sample = draw(**{"k": 30, "strength": 0.6} | design)
    model, dense = sample.model(), Dense(sample)
    folds, none = (
        assign_folds(model._regression.dependence.groups, 10, 0),
        np.zeros((len(sample.y), 1)),
    )
    chosen = [cross_validated_lasso(x, dense.Z, none, folds)[1] for x in dense.x.T]
    selected = np.unique(np.hstack(chosen))
    fit, expected = model.fit("post_lasso"), sample.model(z=sample.z[:, selected]).fit("2sls")
    assert fit.details["selected"] == [f"z{k + 1}" for k in selected]
    assert fit.tidy().to_numpy() == pytest.approx(expected.tidy().to_numpy())


def test_sparse_instruments_give_the_same_estimate_and_path(monkeypatch):
    sample = draw(n=2000, k=40, judges=True, cells=3, weights=True)
    fit, path = sample.model().fit("post_lasso"), sample.model().lasso_path()
    monkeypatch.setattr(limits, "DENSE_BASIS", 0)
    model = sample.model(as_sparse=True)
    assert model.fit("post_lasso").tidy().to_numpy() == pytest.approx(fit.tidy().to_numpy())
    assert model.lasso_path().robust_f.tolist() == pytest.approx(path.robust_f.tolist())


@pytest.mark.parametrize("clusters", [0, 30])
def test_the_path_and_its_f_statistics(clusters):
    sample = draw(clusters=clusters)
    dense, path = Dense(sample), sample.model().lasso_path().set_index("n_selected")
    x = dense.x[:, 0]
    order = lars_path(dense.Z, x, method="lasso")[1]
    assert path.index.tolist() == list(range(1, 13))
    assert set(path.selected[4]) == {f"z{k + 1}" for k in order[:4]}
    assert sample.model().fit("post_lasso", n_selected=4).details["selected"] == path.selected[4]

    Z = dense.Z[:, order[:4]]
    bread = np.linalg.inv(Z.T @ Z)
    slopes = bread @ Z.T @ x
    v = x - Z @ slopes
    scores, df = dense.members.T @ (Z * v[:, None]) @ bread, 150 - 3 - 4
    assert path.first_stage_f[4] == pytest.approx((x @ x - v @ v) / 4 / (v @ v / df))
    wald = slopes @ np.linalg.solve(scores.T @ scores, slopes)
    assert path.robust_f[4] == pytest.approx(wald / 4 * df / 150)


def test_refusals():
    with pytest.raises(ValueError, match="selected 0 instruments.*jackknife_k"):
        draw(strength=0).model().fit("post_lasso")
    with pytest.raises(ValueError, match="the nearest is 12"):
        draw().model().fit("post_lasso", n_selected=13)
    with pytest.raises(ValueError, match="n_selected must be"):
        draw().model().fit("post_lasso", n_selected=0.5)


def test_gilchrist_and_sands_published_f_statistics(movies, real_data):
    first = real_data(datasets.gilchrist_sands_first_stage)
    z = first.filter(regex="_s(at|un)$")
    path = ivtools.Model(movies.sales_2, first.sales_1, z).lasso_path().set_index("n_selected")
    assert path.index.max() == 48
    assert path.robust_f[[2, 48]].tolist() == pytest.approx([25.86, 3.80], abs=0.005)
