"""The jackknife K and thresholding tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense.navjeevan import Dense
from samples import draw
from scipy import sparse

import ivtools
from ivtools import IVWarning, datasets
from ivtools.algebra import limits
from ivtools.core import dependence
from ivtools.core.dependence import FIRST_STAGE, assign_folds

TESTS = ["jackknife_k", "sup_score", "thresholding"]
DESIGNS = {
    "plain": {},
    "ridge": {"k": 45},
    "wide": {"n": 60, "k": 90},
    "weights and cells": {"weights": True, "cells": 6},
    "two regressors": {"endog": 2},
    "clusters": {"clusters": 40},
    "clusters and ridge": {"clusters": 40, "k": 45, "weights": True},
    "repeated rows": {"n": 1100, "judges": True, "weights": True},
    "repeated rows in clusters": {"n": 1100, "judges": True, "clusters": 60, "cells": 3},
}


def varying_slope(**design):
    """A sample in which ρ depends on an instrument, so that the lasso has something to find."""
    sample = draw(**design)
    x = sample.x.reshape(len(sample.y), -1)
    error = sample.y - x.sum(axis=1) - sample.w.sum(axis=1)
    shift = 2 * error * sample.z[:, 0]
    return replace(sample, y=sample.y + shift * x.shape[1], x=(sample.x.T + shift).T)


def dense_r(sample, dense, beta0, folds=10, **options):
    return dense.r(
        beta0, assign_folds(sample.model()._regression.dependence.groups, folds, 0), **options
    )


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_statistics_match_the_dense_formulas(design):
    sample = varying_slope(**design)
    dense, beta0 = Dense(sample), np.full(design.get("endog", 1), 0.9)
    r = dense_r(sample, dense, beta0)
    result = sample.model().test("jackknife_k", beta0)
    assert result.statistic == pytest.approx(dense.jackknife_k(beta0, r), rel=1e-6)
    assert min(result.details["n_selected"]) > 0

    rows, fits = (dense.H**2).sum(axis=1), (dense.H @ r) ** 2
    assert result.details["row_balance"][0.25] == pytest.approx(
        np.quantile(rows, 0.25) / rows.max()
    )
    medians = np.median(fits, axis=0) / fits.max(axis=0)
    assert result.details["first_stage_balance"][0.5] == pytest.approx(medians.min())

    normals = np.random.default_rng([0, FIRST_STAGE]).normal(size=(99, dense.members.shape[1])).T
    statistic, draws = dense.conditioning(r, normals)
    details = sample.model().test("thresholding", beta0, quantile=0.3, draws=99).details
    assert details["conditioning"] == pytest.approx(statistic)
    assert details["cutoff"] == pytest.approx(np.sort(draws)[29])


@pytest.mark.parametrize("clusters", [0, 25])
@pytest.mark.parametrize(
    "options",
    [
        {"rho": "constant"},
        {"rho": "post_lasso"},
        {"constant": False},
        {"folds": 3},
        {"folds": "loo"},
        {"basis": np.random.default_rng(1).normal(size=(70, 4)) + 3},
    ],
    ids=lambda options: str(options)[:22],
)
def test_each_way_to_fit_the_slope(options, clusters):
    sample, beta0 = varying_slope(n=70, k=6, clusters=clusters), np.array([1.2])
    dense = Dense(sample)
    expected = dense.jackknife_k(beta0, dense_r(sample, dense, beta0, **options))
    assert sample.model().test("jackknife_k", 1.2, **options).statistic == pytest.approx(expected)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
@pytest.mark.parametrize("clusters", [0, 30])
def test_the_users_hat_matrix_need_not_be_symmetric(kind, clusters):
    sample, beta0 = draw(clusters=clusters), np.array([0.5])
    hat = (sample.z @ sample.z.T).clip(0) * np.linspace(1, 3, 150)[:, None]
    dense = Dense(sample, hat=hat)
    result = sample.model().test("jackknife_k", 0.5, hat=kind(hat), rho="constant")
    r = dense.r(beta0, None, "constant")
    assert result.statistic == pytest.approx(dense.jackknife_k(beta0, r))
    ratio = (dense.H**2).sum(axis=0).max() / (dense.H**2).sum(axis=1).max()
    assert result.details["column_to_row"] == pytest.approx(ratio)


def test_ridge_on_the_instruments_own_scale():
    sample, beta0 = draw(k=50), np.array([0.5])
    sample.z[:, :10] *= 20
    dense = Dense(sample, standardize=False)
    result = sample.model().test("jackknife_k", 0.5, standardize=False, rho="constant")
    r = dense.r(beta0, None, "constant")
    assert result.statistic == pytest.approx(dense.jackknife_k(beta0, r))
    assert result.details["hat_trace"] == pytest.approx(150 / 5)


@pytest.mark.parametrize("method", TESTS)
@pytest.mark.parametrize("k", [12, 50])
def test_units_do_not_matter(method, k):
    sample = varying_slope(k=k)
    scales = np.geomspace(1e-4, 1e4, k)
    changed = sample.model(y=1e7 * sample.y + 5, x=sample.x / 1e3, z=sample.z * scales + scales)
    before, after = sample.model().test(method, 0.8), changed.test(method, 0.8e10)
    assert after.pvalue == pytest.approx(before.pvalue, rel=1e-6)


@pytest.mark.parametrize("method", TESTS)
def test_clusters_of_one_row_change_nothing(method):
    sample = varying_slope()
    alone = sample.model(cluster=np.arange(150)[::-1]).test(method, 0.8)
    plain = sample.model().test(method, 0.8)
    assert (alone.statistic, alone.pvalue) == pytest.approx((plain.statistic, plain.pvalue))


@pytest.mark.parametrize("method", TESTS)
@pytest.mark.parametrize("design", [{"k": 60}, {"k": 60, "clusters": 50}, {"k": 300}])
def test_sparse_storage_and_batches_change_nothing(method, design, monkeypatch):
    sample = varying_slope(n=1200, judges=True, cells=50, **design)
    expected = sample.model().test(method, 0.8)
    monkeypatch.setattr(limits, "DENSE_BASIS", 0)
    monkeypatch.setattr(limits, "STORED_PAIRS", 0)
    monkeypatch.setattr(dependence, "BATCH", 400_000)
    found = sample.model(as_sparse=True).test(method, 0.8)
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    assert found.details.get("cutoff") == pytest.approx(expected.details.get("cutoff"))


def test_folds_keep_clusters_whole_and_follow_the_seed():
    sample = draw(clusters=30)
    folds = assign_folds(sample.model()._regression.dependence.groups, 10, 0)
    assert pd.Series(folds).groupby(sample.cluster).nunique().eq(1).all()
    assert np.bincount(folds).tolist() == [15] * 10
    assert (folds != assign_folds(sample.model()._regression.dependence.groups, 10, 1)).any()


def test_shared_results_belong_to_their_value_and_options():
    sample = varying_slope()
    model = sample.model()
    for beta0, options in [(1, {}), (2, {}), (2, {"seed": 1}), (2, {"constant": False}), (1, {})]:
        fresh = sample.model().test("thresholding", beta0, **options)
        assert model.test("thresholding", beta0, **options) == fresh


@pytest.mark.parametrize(("strength", "branch"), [(0, "sup_score"), (1, "jackknife_k")])
def test_thresholding_is_the_test_that_it_names(strength, branch):
    model = draw(strength=strength).model()
    result, named = model.test("thresholding", 1, quantile=0.99), model.test(branch, 1)
    assert result.details["branch"] == branch
    assert (result.statistic, result.pvalue) == (named.statistic, named.pvalue)


@pytest.mark.parametrize(
    ("method", "options"), [("jackknife_k", {"rho": "constant"}), *((name, {}) for name in TESTS)]
)
def test_a_very_narrow_set_is_found(method, options):
    model = draw(k=4, strength=3000).model()
    found = model.confidence_set(method, **options)
    low, high = min(found.intervals, key=lambda piece: abs(piece[0] - 1))
    assert 0 < high - low < 1e-3
    for beta0, reject in [(low - 1e-8, 1), (low + 1e-8, 0), (high - 1e-8, 0), (high + 1e-8, 1)]:
        assert model.test(method, beta0, **options).reject == reject


@pytest.mark.parametrize("options", [{}, {"many_controls": True}])
def test_the_exact_set_ends_where_the_decision_changes(options):
    for seed in range(10):
        model = draw(seed, cells=8).model()
        ends = np.ravel(model.confidence_set("jackknife_k", rho="constant", **options).intervals)
        grid = np.tan(np.linspace(-1.56, 1.56, 40))
        rejected = [model.test("jackknife_k", b, rho="constant", **options).reject for b in grid]
        assert rejected == (np.searchsorted(ends, grid) % 2 == 0).tolist()


def test_size_when_slopes_differ_between_and_within_clusters():
    """One slope alone leaves r correlated with the other rows, and the test oversized."""
    random, cluster, rejected = np.random.default_rng(0), np.repeat(np.arange(100), 6), []
    z = 3 * random.normal(size=(100, 3))[cluster] + random.normal(size=(600, 3))
    model = ivtools.Model(*random.normal(size=(2, 600)), z, cluster=cluster)
    for _ in range(600):
        common, (a, b) = random.normal(size=100)[cluster], random.normal(size=(2, 600))
        sample = model.with_outcomes(common + 2 * a, common - a + 0.3 * b)
        rejected.append(sample.test("jackknife_k", 0, rho="constant").reject)
    assert 0.025 < np.mean(rejected) < 0.08


def test_many_fixed_effects_warn_and_are_repaired():
    sample, beta0 = draw(cells=50), np.array([1.0])
    with pytest.warns(IVWarning, match=r"hides about 3\d% .* many_controls=True"):
        sample.model().test("jackknife_k", 1)
    dense = Dense(sample, many_controls=True)
    result = sample.model().test("jackknife_k", 1, many_controls=True, rho="constant")
    r = dense.r(beta0, None, "constant")
    assert result.statistic == pytest.approx(dense.jackknife_k(beta0, r))


def test_fixed_effects_warn_only_if_they_cross_clusters():
    sample = draw(cells=50, clusters=30)
    sample.model(cluster=sample.cells).test("jackknife_k", 1)
    with pytest.warns(IVWarning, match="cross clusters.*many_controls=True"):
        sample.model().test("jackknife_k", 1)
    with pytest.warns(IVWarning, match="Choose clusters that contain them"):
        sample.model().test("sup_score", 1, many_controls=True)
    sample.model().test("jackknife_k", 1, many_controls=True)


def test_instruments_that_never_leave_a_cluster_are_refused():
    sample = draw(n=200, k=25, judges=True)
    judge = sample.z.argmax(axis=1)
    model = ivtools.Model(sample.y, sample.x, sample.z, cluster=judge, intercept=False)
    with pytest.raises(ValueError, match="lie within the clusters"):
        model.test("jackknife_k", 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": "laso"}, "Did you mean 'lasso'"),
        ({"folds": 1}, "folds must be"),
        ({"folds": "all"}, "loo"),
        ({"seed": None}, "seed must be"),
        ({"constant": "no"}, "True or False"),
        ({"rho": "constant", "constant": False}, "no other basis"),
        ({"basis": np.ones((10, 2))}, "basis has 10 rows"),
        ({"basis": np.full(150, np.nan)}, "missing or infinite"),
        ({"basis": pd.Series(1.0, range(150, 0, -1))}, "index of basis"),
        ({"hat": np.ones((150, 3))}, "square"),
        ({"hat": np.eye(150)}, "links no row"),
        ({"quantile": 75}, "between 0 and 1"),
        ({"draws": 10}, "draws=19 or more"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        draw().model().test("thresholding", 1, **options)


def test_the_users_matrices_lose_the_rows_that_the_model_drops():
    sample = varying_slope()
    sample.y[3] = np.nan
    with pytest.warns(IVWarning, match="Dropped 1"):
        model = sample.model()
    kept = np.delete(sample.z, 3, axis=0)
    given = model.test("jackknife_k", 1, basis=sample.z, hat=sample.z @ sample.z.T)
    assert given.statistic == pytest.approx(
        model.test("jackknife_k", 1, hat=kept @ kept.T).statistic
    )


def test_movie_sets(movies, real_data):
    """The values come from a separate implementation."""
    z = real_data(datasets.gilchrist_sands_instruments, 48)
    model = ivtools.Model(movies.sales_2, movies.sales_1, z, intercept=False)
    exact = np.ravel(model.confidence_set("jackknife_k", rho="constant").intervals)
    # The far root moves by 3e-5 with the choice of 48 among the 52 rounded columns.
    expected = [-np.inf, -0.01714, 0.37112, 0.62745, 4.08022, np.inf]
    assert exact == pytest.approx(expected, rel=1e-5, abs=1e-5)
    as_published = model.confidence_set("jackknife_k", constant=False, bounds=(0, 2))
    assert np.ravel(as_published.intervals) == pytest.approx([0.398, 0.521], abs=1e-3)
    assert model.test("thresholding", 0.45).details["branch"] == "jackknife_k"
