"""The modified CLR test, its null distribution and the pre-test built on it."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense.mclr import Dense, assert_set_matches_scan, hlim, liml, null_draws
from samples import draw
from scipy import integrate, stats

import ivtools
from ivtools.inference.mclr import ConditionalLaw, critical_value

TABLE = Path(__file__).parents[1] / "data" / "published" / "ayyar_critical_values.csv"
MISPRINTS = {("mclr", 5, 50000): 3.94, ("clr", 5, 50000): 3.84, ("clr", 4, 100): 3.96}


def test_table_1():
    table = pd.read_csv(TABLE)
    assert len(table) == 128
    for row in table.itertuples():
        m = row.n - row.k if row.method == "mclr" else math.inf
        expected = MISPRINTS.get((row.method, row.k, row.tau), row.value)
        assert critical_value(row.tau, row.k, m) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(("tau", "k", "m"), [(3, 2, 2), (8, 5, 12), (40, 25, 20), (150, 30, 6)])
def test_distribution_matches_algorithm_1(tau, k, m):
    draws = null_draws(tau, k, m, 60_000, np.random.default_rng(0))
    for level in (0.5, 0.95, 0.99):
        error = math.sqrt(level * (1 - level) / len(draws))
        share = np.mean(draws <= critical_value(tau, k, m, level))
        assert share == pytest.approx(level, abs=3.5 * error)


@pytest.mark.parametrize(("k", "m"), [(1, 9), (2, 2), (7, 40), (50, 50), (1500, 300_000)])
def test_limits_in_tau_are_f_quantiles(k, m):
    assert critical_value(0, k, m) == pytest.approx(k * stats.f.isf(0.05, k, m))
    assert critical_value(1e-9, k, m) == pytest.approx(k * stats.f.isf(0.05, k, m))
    assert critical_value(1e14, k, m) == pytest.approx(stats.f.isf(0.05, 1, m), rel=1e-5)


@pytest.mark.parametrize(("x", "tau", "k"), [(0.01, 3, 2), (9, 200, 180), (150, 900, 30)])
def test_clr_tail_keeps_its_digits(x, tau, k):
    def integrand(z):  # LR exceeds x when z²/x + χ²(k − 1)/(x + τ) exceeds one
        return 2 * stats.norm.pdf(z) * stats.chi2.sf((x + tau) * (1 - z**2 / x), k - 1)

    expected = stats.chi2.sf(x, 1) + integrate.quad(integrand, 0, x**0.5, epsabs=0)[0]
    assert ConditionalLaw(k, math.inf).tail(x, tau) == pytest.approx(expected, rel=1e-6, abs=0)
    assert ConditionalLaw(k, 10**8).tail(x, tau) == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize(("k", "m"), [(2, 3), (10, 8), (10, 19), (50, 50), (10, 40)])
def test_tau_plus_critical_value_turns_at_most_once(k, m):
    """The search for a set's ends relies on it."""
    taus = k * np.r_[0, np.geomspace(0.003, 30, 12)]
    rises = np.diff([tau + critical_value(tau, k, m) for tau in taus]) > 0
    assert rises.tolist() == sorted(rises)
    assert rises.all() == (m >= 2 * k)


def test_result_holds_the_critical_value_for_its_tau():
    sample = draw(cells=30)
    result = sample.model().test("mclr", 0.4, level=0.9)
    assert (result.details["k"], result.details["m"]) == (12, 150 - 12 - 32)
    expected = critical_value(result.details["tau"], 12, 106, level=0.9)
    assert result.critical_value == pytest.approx(expected, rel=1e-5)


def test_decision_and_pvalue_agree_right_beside_an_end():
    model = draw().model()
    for end in model.confidence_set("mclr").intervals[0]:
        results = [model.test("mclr", end + step) for step in (-1e-9, 1e-9)]
        assert results[0].reject != results[1].reject
        assert all(each.reject == (each.pvalue < 0.05) for each in results)


def test_a_set_can_have_three_pieces():
    random, n, k = np.random.default_rng(0), 30, 15
    basis = np.linalg.qr(random.normal(size=(n, n)))[0]
    dip = min(tau + critical_value(tau, k, n - k) for tau in range(0, 40, 4))
    largest = (dip + critical_value(0, k, n - k)) / 2
    Y = basis[:, :2] * np.sqrt([0.1, largest]) + basis[:, -2:] * math.sqrt(n - k)
    model = ivtools.Model(*Y.T, basis[:, :k], intercept=False)
    grid = np.tan(np.linspace(-1.57, 1.57, 101))
    assert len(assert_set_matches_scan(model, "mclr", grid).intervals) == 3


def test_size_holds_with_many_controls_where_clr_fails():
    random, n, k = np.random.default_rng(1), 100, 30
    z, w = random.normal(size=(n, k)), random.normal(size=(n, 40))
    model, rejections = ivtools.Model(*random.normal(size=(2, n)), z, controls=w), []
    for _ in range(1000):
        u, v = random.normal(size=(2, n))
        each = model.with_outcomes(u, z[:, 0] * 0.7 + 0.6 * u + 0.8 * v)
        rejections.append([each.test(method, 0).reject for method in ("mclr", "clr")])
    modified, plain = np.mean(rejections, axis=0)
    assert modified == pytest.approx(0.05, abs=0.02)
    assert plain > 0.08


@pytest.mark.parametrize("arguments", [(-1, 3, 9), (math.nan, 3, 9), (1, 2.5, 9), (1, 3, 1)])
def test_critical_value_refuses_bad_arguments(arguments):
    with pytest.raises(ValueError, match="Critical values need"):
        critical_value(*arguments)


@pytest.mark.parametrize("estimator", ["liml", "hlim"])
def test_the_papers_t_tests(estimator):
    sample = draw(strength=0.6)
    model = ivtools.Model(sample.y, sample.x, sample.z, intercept=False)
    beta, variance = {"liml": liml, "hlim": hlim}[estimator](sample.y, sample.x, sample.z)
    result = model.test("wald", 0.5, estimator=estimator)
    assert result.statistic == pytest.approx((beta - 0.5) ** 2 / variance)


def pretest_sample(strong, heteroskedastic):
    random, n = np.random.default_rng(0), 500
    z = random.normal(size=(n, 10))
    u, v = random.normal(size=(2, n)) * (z[:, 0] ** 2 if heteroskedastic else 1)
    x = z[:, 0] * (2 if strong else 0.25) + 0.6 * u + 0.8 * v
    return ivtools.Model(x + u, x, z)


@pytest.mark.parametrize(
    ("form", "strong", "heteroskedastic", "branch", "method", "options"),
    [
        ("one_step", True, False, "mclr", "mclr", {}),
        ("one_step", True, True, "jackknife_ar", "jackknife_ar", {}),
        ("two_step", False, False, "mclr", "mclr", {}),
        ("two_step", True, False, "liml_wald", "wald", {"estimator": "liml"}),
        ("two_step", False, True, "jackknife_ar", "jackknife_ar", {}),
        ("two_step", True, True, "jive_wald", "wald", {"estimator": "jive"}),
    ],
)
def test_pretest_branches(form, strong, heteroskedastic, branch, method, options):
    model = pretest_sample(strong, heteroskedastic)
    level, share = (0.98, 0.4) if form == "two_step" else (0.95, 1)
    result = model.test("mclr_pretest", 0.3, form=form)
    expected = model.test(method, 0.3, level=level, **options)
    assert result.details["branch"] == branch
    assert result.statistic == pytest.approx(expected.statistic)
    assert result.critical_value == pytest.approx(expected.critical_value)
    assert result.pvalue == pytest.approx(min(expected.pvalue / share, 1))
    found = model.confidence_set("mclr_pretest", form=form)
    assert found.details["branch"] == branch
    expected = model.confidence_set(method, level=level, **options)
    assert np.ravel(found.intervals) == pytest.approx(np.ravel(expected.intervals))


@pytest.mark.parametrize("design", [{}, {"weights": True, "cells": 6}])
def test_homoskedasticity_test_matches_the_stacked_regression(design):
    sample = draw(**design)
    details = sample.model().test("mclr_pretest", 1, form="one_step").details
    expected = stats.chi2.sf(Dense(*sample.weighted()).homoskedasticity(), 4)
    assert details["homoskedasticity_pvalue"] == pytest.approx(expected)


def test_homoskedasticity_test_with_a_binary_instrument():
    random = np.random.default_rng(0)
    z, (u, v) = random.integers(2, size=400), random.normal(size=(2, 400))
    for spread, branch in ((1, "mclr"), (1 + 2 * z, "jackknife_ar")):
        model = ivtools.Model(z + v + u * spread, z + v, z)
        assert model.test("mclr_pretest", 1, form="one_step").details["branch"] == branch


def test_pretest_refuses_unknown_options():
    with pytest.raises(ValueError, match="Did you mean 'one_step'"):
        draw().model().test("mclr_pretest", 1, form="onestep")
