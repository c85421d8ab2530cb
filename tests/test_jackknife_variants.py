"""Effects that differ, fixed effects that cross clusters, two-way clusters, and few instruments."""

import numpy as np
import pytest
from dense.jackknife import Linked, leave_three_out, links
from samples import draw, dummies
from scipy import special

from ivtools import IVWarning, Model
from ivtools.core import leave_three_out as three_out
from ivtools.core.jackknife import jackknife_matrix
from ivtools.simulation import designs

quiet = pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
BETA0 = 0.6


def two_way(sample, count=25):
    other = np.random.default_rng(1).integers(count, size=len(sample.y))
    sample.cluster = np.column_stack([sample.cluster, other])
    return sample


def two_effects(sample):
    """A second set of fixed effects, among the controls."""
    sample.w = np.column_stack([sample.w, dummies(np.arange(len(sample.y)) % 7)])
    return sample


CLUSTERED = {
    "small clusters": lambda: draw(clusters=60, cells=30),
    "judges, weights": lambda: draw(clusters=50, cells=20, judges=True, weights=True),
    "several effects": lambda: two_effects(draw(clusters=50, cells=15, judges=True)),
    "large clusters": lambda: draw(n=60, k=3, clusters=5, cells=4),
    "two-way": lambda: two_way(draw(n=100, clusters=50, cells=15)),
}


def check_statistics(model, dense, many_controls, rel=1e-7):
    expected, options = dense.statistics(), {"many_controls": many_controls}
    for test in ("jackknife_ar", "jackknife_lm"):
        assert model.test(test, BETA0, **options).statistic == pytest.approx(expected[test], rel)
    assert model.diagnostics(**options).f_tilde == pytest.approx(expected["f_tilde"], rel)
    jive = model.fit("jive", **options).params.iloc[0]
    assert jive - BETA0 == pytest.approx(expected["jive_less_beta0"])


@quiet
@pytest.mark.parametrize("many_controls", [False, True])
@pytest.mark.parametrize("design", CLUSTERED)
def test_clustered_statistics_equal_the_dense_formulas(design, many_controls, path):
    sample = CLUSTERED[design]()
    check_statistics(sample.model(), Linked(sample, BETA0, many_controls), many_controls)


@quiet
@pytest.mark.parametrize("judges", [False, True])
def test_rotating_large_clusters_changes_nothing(judges, monkeypatch, path):
    model = draw(n=1200, k=5, clusters=8, cells=4, judges=judges, weights=True).model
    options = {"many_controls": True, "variance": "heterogeneous"}
    whole = model().test("jackknife_lm", BETA0, **options).statistic
    monkeypatch.setattr("ivtools.algebra.limits.ROTATED_PAIRS", 0)
    rotated = model()
    assert rotated.test("jackknife_lm", BETA0, **options).statistic == pytest.approx(whole)
    assert jackknife_matrix(rotated._regression.design, True)._inner.pairs.n < 200


@quiet
def test_clusters_of_one_row_give_the_form_for_independent_rows():
    sample = draw(cells=40)
    models = sample.model(), sample.model(cluster=np.arange(150))
    for test, options in [("clc", {}), ("jackknife_lm", {"variance": "heterogeneous"})]:
        plain, clustered = (m.test(test, BETA0, many_controls=True, **options) for m in models)
        assert clustered.statistic == pytest.approx(plain.statistic)


@quiet
@pytest.mark.parametrize("many_controls", [False, True])
@pytest.mark.parametrize("design", [{}, {"clusters": 60}, {"clusters": 25, "weights": True}])
def test_the_heterogeneous_variance_is_the_larger_of_two(design, many_controls, path):
    sample, larger = draw(judges=True, cells=15, **design), set()
    sample.z = np.column_stack([sample.z, np.arange(150) == 3])  # a judge with one case
    sample.y = sample.y + 2 * sample.z[:, 0] * sample.x
    model = sample.model()
    for beta0 in (-3, BETA0, 1.3, 4):
        dense = Linked(sample, beta0, many_controls)
        usual = model.test("jackknife_lm", beta0, many_controls=many_controls).statistic
        found = model.test(
            "jackknife_lm", beta0, variance="heterogeneous", many_controls=many_controls
        )
        assert found.statistic == pytest.approx(min(usual, dense.score**2 / dense.plug_in()))
        larger.add(found.details["larger"])
    assert "plug_in" in larger


@quiet
@pytest.mark.parametrize("design", [{"judges": True, "cells": 2}, {"weights": True}])
def test_leave_three_out_equals_refitting_every_regression(design):
    sample = draw(2, n=16, k=2, strength=1, **design)
    found = sample.model().test("jackknife_lm", BETA0, variance="leave_three_out")
    assert found.details["stand_in_rows"] == 0
    assert found.statistic == pytest.approx(leave_three_out(sample, BETA0))


@quiet
def test_leave_three_out_on_neighbourhoods_is_near_the_exact_sum(monkeypatch):
    def statistic(**options):
        model = designs.Judges(judges=16, cases=25, court_size=4)(np.random.default_rng(0))
        return model.test("jackknife_lm", BETA0, variance="leave_three_out", **options).statistic

    whole = statistic()
    monkeypatch.setattr(three_out, "TRIPLES", 0)
    assert statistic() != whole and statistic() == pytest.approx(whole, rel=0.02)


def test_leave_three_out_says_where_it_fails():
    sample = draw(judges=True, n=60, k=20)
    with pytest.warns(IVWarning) as caught:
        sample.model().test("jackknife_lm", 1, variance="leave_three_out", many_controls=True)
    said = " ".join(str(each.message) for each in caught)
    assert "too often if they are weak" in said and "three cases or fewer" in said
    with pytest.raises(ValueError, match="needs independent rows"):
        draw(clusters=50).model().test("jackknife_lm", 1, variance="leave_three_out")
    with pytest.raises(ValueError, match="Only 'jackknife_lm'"):
        draw().model().test("clc", 1, variance="heterogeneous")


@quiet
@pytest.mark.parametrize("strength", [0, 0.3])
@pytest.mark.parametrize(
    "method, options",
    [
        ("jackknife_lm", {"variance": "heterogeneous"}),
        ("jackknife_lm", {"variance": "leave_three_out"}),
        ("jackknife_ar", {"small_sample": True}),
        ("clc", {"small_sample": True, "bounds": (-4, 6)}),
    ],
)
def test_sets_hold_the_values_that_are_not_rejected(method, options, strength):
    model = draw(k=4, strength=strength, judges=True).model()
    found = model.confidence_set(method, **options)
    for beta0 in np.linspace(-3.9, 5.9, 40):
        result = model.test(method, beta0, **options)
        assert (beta0 in found) != result.reject == (result.pvalue <= 0.05)


@pytest.mark.parametrize("k", [1, 3, 10])
def test_random_signs_give_the_quantile_of_a_centred_chi_squared(k):
    y, x, *z = np.random.default_rng(k).normal(size=(k + 2, 20_000))
    result = Model(y, x, np.transpose(z)).test("jackknife_ar", 0, small_sample=True, level=0.99)
    expected = (special.chdtri(k, 0.01) - k) / (2 * k) ** 0.5
    assert result.critical_value == pytest.approx(expected, rel=0.12)


@quiet
def test_two_way_errors_are_the_sum_over_linked_rows():
    sample = two_way(draw(clusters=30, weights=True))
    model, (y, x, _, W) = sample.model(), sample.weighted()
    net = np.eye(150) - W @ np.linalg.pinv(W)
    for method in ("ols", "2sls", "cjive", "post_lasso"):
        fit = model.fit(method, **({"n_selected": 3} if method == "post_lasso" else {}))
        instrument = fit.constructed_instrument.to_numpy()[:, 0] * sample.weights**0.5
        scores = instrument * (net @ (y - x * fit.params.iloc[0]))
        variance = scores @ links(sample.cluster, 150) @ scores / (instrument @ x) ** 2
        assert fit.cov.iloc[0, 0] == pytest.approx(variance) and "two-way" in fit.se_type


def test_nested_clusterings_are_the_coarser_one():
    sample = draw(clusters=75)
    both = sample.model(cluster=[sample.cluster, sample.cluster // 3]).fit("2sls")
    assert both.cov.equals(sample.model(cluster=sample.cluster // 3).fit("2sls").cov)


@pytest.mark.parametrize(
    "method", ["ar", "jackknife_ar", "jackknife_lm", "clc", "two_step", "jackknife_k", "sup_score"]
)
@pytest.mark.parametrize("kind", ["judges", "some judges", "centred", "two-way"])
def test_judges_as_clusters_are_refused(method, kind):
    sample = draw(n=300, k=30, judges=True, cells=20)
    sample.cluster = sample.z.argmax(axis=1)
    sample.z = {"some judges": sample.z[:, :20], "centred": sample.z - 0.5}.get(kind, sample.z)
    sample = two_way(sample) if kind == "two-way" else sample
    with pytest.raises(ValueError, match="Cluster on the unit that is assigned|two-way clusters"):
        sample.model().test(method, 1)


def test_robust_ar_can_restore_the_variance_that_controls_take():
    sample = draw(k=1, cells=75)
    y, x, Z, W = sample.weighted()
    net = np.eye(150) - W @ np.linalg.pinv(W)
    scores = (net @ Z[:, 0]) * (net @ (y - BETA0 * x))
    found = sample.model().test("ar", BETA0, robust=True, many_controls=True)
    assert found.statistic == pytest.approx(scores.sum() ** 2 / np.sum(scores**2 / np.diag(net)))


@quiet
def test_data_drawn_from_the_first_seed_are_not_taken_for_the_library_s_own_probes():
    cluster, (y, x) = np.arange(300) // 3, np.random.default_rng(1).normal(size=(2, 300))
    z = np.random.default_rng(0).standard_normal(100)[cluster]
    assert Model(y, x + z, z, cluster=cluster).test("ar", 0).details["df"] == 1
    z = np.random.default_rng(0).standard_normal((300, 3))
    model = Model(y, x + z[:, 0], np.c_[z, np.arange(300) < 3, np.eye(300, 1) + np.eye(300, 1, -9)])
    assert model.fit("fejiv").n > 290
