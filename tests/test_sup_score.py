import numpy as np
import pytest
from dense.navjeevan import Dense
from samples import draw
from scipy import stats

import ivtools
from ivtools.core.dependence import SCORES

DESIGNS = [
    {},
    {"n": 60, "k": 200},
    {"endog": 2, "weights": True},
    {"clusters": 40, "cells": 4},
    {"cells": 50},
    {"n": 1100, "judges": True, "clusters": 70, "weights": True},
]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_matches_the_dense_formula(design):
    sample, many = draw(**design), design.get("cells") == 50
    dense, beta0 = (
        Dense(sample, many_controls=many or "clusters" in design),
        np.full(design.get("endog", 1), 0.7),
    )
    normals = np.random.default_rng([3, SCORES]).normal(size=(199, dense.members.shape[1])).T
    factors = np.sign(normals) if "clusters" in design else normals
    statistic, draws = dense.sup_score(beta0, factors)
    result = sample.model().test("sup_score", beta0, draws=199, seed=3, many_controls=many)
    assert result.statistic == pytest.approx(statistic)
    assert result.critical_value == pytest.approx(np.sort(draws)[189])
    assert result.pvalue == (1 + np.sum(draws >= statistic)) / 200


def test_one_instrument_gives_the_robust_score_test():
    sample = draw(k=1)
    result = ivtools.Model(sample.y, sample.x, sample.z, intercept=False).test(
        "sup_score", 0.5, draws=20_000
    )
    z, e = sample.z[:, 0], sample.y - 0.5 * sample.x
    spread = np.linalg.norm(z * e) / np.linalg.norm(z)
    assert result.critical_value == pytest.approx(stats.norm.ppf(0.975) * spread, rel=0.03)


def test_an_instrument_that_the_controls_absorb_is_left_out():
    sample = draw()
    padded = sample.model(z=np.column_stack([sample.w[:, 0], sample.z])).test("sup_score", 0)
    plain = sample.model().test("sup_score", 0)
    assert padded.statistic == pytest.approx(plain.statistic)
    assert int(padded.details["instrument"][1:]) == int(plain.details["instrument"][1:]) + 1


def test_four_clusters_have_too_few_patterns_of_signs_to_reject():
    sample = draw(clusters=4, strength=3)
    model = ivtools.Model(sample.y, sample.x, sample.z, cluster=sample.cluster, intercept=False)
    with pytest.warns(ivtools.IVWarning, match="only 4 clusters"):
        results = [model.test("sup_score", beta0) for beta0 in np.linspace(-9, 9, 30)]
    assert min(each.pvalue for each in results) > 0.09


def test_pvalue_and_decision_agree():
    model = draw(strength=1).model()
    results = [model.test("sup_score", beta0) for beta0 in np.linspace(0, 2, 200)]
    assert {each.reject for each in results} == {True, False}
    assert all(each.reject == (each.pvalue <= 0.05) for each in results)


def test_scores_drawn_from_their_covariance_give_the_same_critical_value(monkeypatch):
    random = np.random.default_rng(0)
    judge, (u, v) = random.integers(12, size=1500), random.normal(size=(2, 1500))
    x = 0.1 * judge + 0.8 * u + v
    sample = x + u * (1 + judge), x, np.char.add("j", judge.astype(str))

    def critical_values():
        model = ivtools.Model(*sample)
        return [model.test("sup_score", b, draws=10_000).critical_value for b in (-9, 1, 9)]

    by_row = critical_values()
    monkeypatch.setattr("ivtools.inference.sup_score.MANY_ROWS", 0)
    assert critical_values() != by_row
    assert critical_values() == pytest.approx(by_row, rel=0.03)
