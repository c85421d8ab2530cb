"""The jackknife tests against their formulas, their invariances and their failure rules."""

from dataclasses import replace

import numpy as np
import pytest
from dense import jackknife as dense
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import draw, dummies
from scipy import stats

import ivtools
from ivtools import IVWarning, Model
from ivtools.inference.jackknife_ar import derived_cutoff

pytestmark = pytest.mark.filterwarnings("ignore:Partialling out")

TESTS = ["jackknife_ar", "jackknife_lm", "orthogonal_lm"]
OPTIONS = {
    "cross_fit": {"exact": True},
    "standard": {"variance": "standard"},
    "many_controls": {"many_controls": True},
    "cluster": {},
}
DESIGNS = {
    "continuous": {},
    "weighted cells": {"cells": 30, "weights": True},
    "judges": {"judges": True, "n": 300, "cells": 20},
}


def library(model, beta0, options):
    found = {name: model.test(name, beta0, **options).statistic for name in TESTS}
    jive = model.fit("jive", **options)
    return found | {
        "f_tilde": model.diagnostics(**options).f_tilde,
        "jive": jive.params.iloc[0],
        "jive_se": jive.std_errors.iloc[0],
        "mu_pp": model.test("clc", beta0, strength="pp", **options).details["mu_d"],
    }


@pytest.mark.parametrize("variance", OPTIONS)
@pytest.mark.parametrize("design", DESIGNS)
def test_statistics_match_the_formulas(design, variance, path):
    sample = draw(**DESIGNS[design], clusters=75 * (variance == "cluster"))
    model = sample.model(as_sparse=design == "judges")
    for beta0 in (0.7, 1.4):
        expected = dense.statistics(sample, beta0, variance)
        assert library(model, beta0, OPTIONS[variance]) == pytest.approx(expected, rel=1e-9)


def test_many_controls_allows_cells_of_one_and_two_rows():
    sample = draw(n=200)
    sample.cells = np.r_[np.arange(10), 10 + np.arange(60) // 2, 40 + np.arange(130) // 5]
    expected = dense.statistics(sample, 0.8, "many_controls")
    found = library(sample.model(), 0.8, {"many_controls": True})
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", [*TESTS, "clc", "two_step"])
def test_clusters_of_one_row_give_the_standard_variance(name, path):
    sample = draw()
    clustered = sample.model(cluster=np.arange(150)).test(name, 0.8)
    standard = sample.model().test(name, 0.8, variance="standard")
    assert clustered.statistic == pytest.approx(standard.statistic, rel=1e-9)
    assert clustered.pvalue == pytest.approx(standard.pvalue, rel=1e-9)


def endpoints(model):
    names = ["jackknife_ar", "jackknife_lm", "two_step", "clc"]
    ends = [np.ravel(model.confidence_set(name).intervals) for name in names]
    assert all(len(each) for each in ends)
    return ends


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-8, equal_nan=False)


@pytest.fixture(scope="module")
def strong():
    sample = draw(seed=1, n=300, strength=0.5)
    return sample, endpoints(sample.model())


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000))
def test_sets_ignore_row_order_and_the_coding_of_instruments(strong, seed):
    sample, expected = strong
    random = np.random.default_rng(seed)
    rows = random.permutation(300)
    z = sample.z @ random.normal(size=(12, 12)) * 10.0 ** random.integers(-8, 8, 12)
    z = np.column_stack([z, sample.z[:, 0] - 3 * sample.w[:, 1] + 1])
    model = Model(sample.y[rows], sample.x[rows], z[rows], controls=sample.w[rows])
    assert_same(endpoints(model), expected)
    assert (model.diagnostics().n_instruments, model.diagnostics().n_collinear_instruments) == (
        12,
        1,
    )


@settings(max_examples=5, deadline=None, derandomize=True)
@given(y_power=st.integers(-9, 9), x_power=st.integers(-9, 9), shift=st.sampled_from([0, -3, 1e4]))
def test_sets_follow_the_units_of_y_and_x(strong, y_power, x_power, shift):
    sample, expected = strong
    a, b = 10.0**y_power, -(10.0**x_power)
    found = endpoints(sample.model(y=a * (sample.y + shift * sample.x + 5), x=b * sample.x))
    assert_same([each[::-1] * b / a - shift for each in found], expected)


def test_sets_take_every_shape():
    shapes = set()
    for seed in range(30):
        sample = draw(seed, strength=0.15)
        invalid = sample.y + (seed % 3 == 0) * 2 * sample.z[:, 0]
        found = sample.model(y=invalid).confidence_set("jackknife_ar", variance="standard")
        shapes.add((len(found.intervals), found.is_bounded))
    assert shapes >= {(0, True), (1, True), (1, False), (2, False)}


def test_bounds_cut_a_set_and_say_so(strong):
    sample, ((low, high), *_) = strong
    middle = (low + high) / 2
    cut = sample.model().confidence_set("jackknife_ar", bounds=(middle, 50))
    assert cut.touches_bounds and "touches" in repr(cut)
    assert cut.intervals == [(middle, pytest.approx(high))]
    assert not sample.model().confidence_set("jackknife_ar", bounds=(-50, 50)).touches_bounds


def test_a_negative_cross_fit_variance_gives_way_to_the_standard_one():
    grid = np.linspace(-3, 5, 17)
    sample, beta0 = next(
        (sample, beta0)
        for sample in (draw(seed, n=20, k=12, strength=3) for seed in range(200))
        for beta0 in grid
        if dense.moments(sample, beta0, "cross_fit")[1][0] < 0
    )
    model = sample.model()
    with pytest.warns(IVWarning, match="cross_fit variance estimate is negative"):
        result, found = model.test("jackknife_ar", beta0), model.confidence_set("jackknife_ar")
        assert [b in found for b in grid] == [
            not model.test("jackknife_ar", b).reject for b in grid
        ]
    forms, variances = dense.moments(sample, beta0, "standard")
    assert result.statistic == pytest.approx(forms[0] / np.sqrt(variances[0]))
    assert result.details["variance"] == "standard"


def test_lm_stands_in_where_the_correlation_reaches_one():
    models = (draw(seed, strength=0).model() for seed in range(50))
    model = next(m for m in models if abs(m.test("orthogonal_lm", 30).details["rho"]) >= 1)
    expected = model.test("jackknife_lm", 30).pvalue
    assert model.test("orthogonal_lm", 30).pvalue == pytest.approx(expected)
    assert model.test("clc", 30).pvalue == pytest.approx(expected, rel=1e-5)


def test_a_row_of_leverage_one_drops_out_of_the_pairs(path):
    sample = draw(judges=True)
    alone = np.zeros((151, 13))
    alone[:150, :12], alone[150, 12] = sample.z, 1
    longer = Model(np.r_[sample.y, 9], np.r_[sample.x, 7], alone, intercept=False)
    shorter = Model(sample.y, sample.x, sample.z, intercept=False)
    for name in TESTS:
        expected = shorter.test(name, 1, exact=True).statistic
        assert longer.test(name, 1, exact=True).statistic == pytest.approx(expected)


@pytest.mark.parametrize("strength, branch", [(0.05, "jackknife_ar"), (1.0, "wald")])
@pytest.mark.parametrize("form, level", [("overall", 0.98), ("nominal", 0.95)])
def test_two_step_is_one_of_its_branches(strength, branch, form, level):
    model = draw(n=300, strength=strength).model()
    result, expected = model.test("two_step", 0.9, form=form), model.test(branch, 0.9, level=level)
    assert result.details["branch"] == branch
    assert result.statistic == pytest.approx(expected.statistic)
    assert result.critical_value == pytest.approx(expected.critical_value)


@pytest.mark.parametrize("strength", [0.0, 1.0, 2.5, 6.0, 12.0])
def test_worst_case_rejection_matches_a_simulation_of_the_limit(strength):
    z, other = np.random.default_rng(0).normal(size=(2, 400_000))
    rates = []
    for rho in (0, 0.5, 0.9, 1):
        xi, nu = rho * z + np.sqrt(1 - rho**2) * other, strength + z
        rates.append(
            np.mean(xi**2 >= stats.chi2.isf(0.05, 1) * (1 - 2 * rho * xi / nu + (xi / nu) ** 2))
        )
    assert ivtools.worst_case_rejection(strength) == pytest.approx(max(rates), abs=0.002)


def test_the_published_cutoffs_follow_from_the_worst_case():
    assert ivtools.worst_case_rejection(2.5) < 0.10 < ivtools.worst_case_rejection(2.4)
    # The paper rounds the strength up before it adds the normal quantile.
    assert 4.14 - 0.1 < derived_cutoff(0.05, "nominal") <= 4.14
    assert 9.98 - 0.2 < derived_cutoff(0.05, "overall") <= 9.98


@pytest.mark.filterwarnings("error")
def test_published_tests_warn_of_many_controls_and_name_the_remedy():
    model = draw(n=600, k=50, cells=200).model()
    for name in [*TESTS, "clc", "two_step"]:
        with pytest.warns(IVWarning, match="many_controls=True"):
            model.test(name, 1)
        assert model.test(name, 1, many_controls=True).details["variance"] == "many_controls"
    with pytest.warns(IVWarning, match="many_controls=True"):
        draw(n=600, k=1, cells=100).model().test("jackknife_lm", 1)


@pytest.mark.filterwarnings("error")
def test_cluster_warnings():
    sample, rows = draw(n=600, k=40), np.arange(600)
    nested = replace(sample, cells=rows // 3, cluster=rows // 6)
    assert nested.model().diagnostics().partialling_bias < 0.1
    with pytest.warns(IVWarning, match="cross clusters"):
        nested.model(fixed_effects=rows % 200).test("jackknife_ar", 1)
    with pytest.warns(IVWarning, match="only 10 clusters"):
        nested.model(cluster=rows // 60).test("jackknife_ar", 1)
    with pytest.warns(IVWarning, match="dominates"):
        nested.model(cluster=np.maximum(rows // 3, 70)).test("jackknife_ar", 1)


def test_instruments_nested_in_clusters_are_refused():
    sample, judge = draw(n=240), np.arange(240) // 4
    model = Model(sample.y, sample.x, dummies(judge), fixed_effects=judge // 2, cluster=judge // 2)
    with pytest.raises(ValueError, match="lie within the clusters.*Cluster on"):
        model.test("jackknife_ar", 1)
