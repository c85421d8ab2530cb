"""The simulation calibrated to a model: its recipe, its quick path, and what `check` says."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import draw, dummies
from scipy import linalg

import ivtools
from ivtools.simulation import calibrated, check, designs, generator, run, thinning
from replication import calibration, page

pytestmark = pytest.mark.filterwarnings("ignore::ivtools.IVWarning")


def sample_of(design):
    return design(generator(0, 0))


def dense_recipe(sample):
    """The means, the errors and the true value, with every matrix written out."""
    y, x, Z, W = sample.weighted()
    n, Y = len(y), np.column_stack([y, x])
    M = np.eye(n) - W @ np.linalg.pinv(W)
    P = M @ Z @ np.linalg.pinv(M @ Z, rcond=1e-9)
    groups = np.arange(n) if sample.cluster is None else sample.cluster
    i, j = np.nonzero(linked := groups[:, None] == groups)
    theta = np.zeros((n, n))
    theta[i, j] = np.linalg.lstsq(M[np.ix_(i, i)] * M[np.ix_(j, j)], P[i, j])[0]
    A, F = P - M @ theta @ M, P @ Y
    L = np.linalg.cholesky(F.T @ A @ F)
    values, V = np.linalg.eigh(np.linalg.inv(L) @ Y.T @ A @ Y @ np.linalg.inv(L).T)
    signal = F @ np.linalg.inv(L).T @ V @ np.diag(values.clip(0) ** 0.5) @ V.T @ L.T
    errors = np.linalg.solve(linalg.sqrtm(M * linked), M @ Y - signal)
    root = np.ones((n, 1)) if sample.weights is None else np.sqrt(sample.weights)[:, None]
    q_xy, q_xx = signal[:, 1] @ A @ signal
    return (Y - M @ Y + signal) / root, errors / root, q_xy / q_xx


@pytest.mark.parametrize(
    "shape", [{}, {"judges": True, "weights": True}, {"cells": 20, "clusters": 50, "weights": True}]
)
def test_the_design_is_the_dense_recipe(shape, path):
    sample = draw(**shape)
    design, (means, errors, beta) = calibrated(sample.model()), dense_recipe(sample)
    assert design.beta == pytest.approx(beta, rel=1e-6)
    drawn = sample_of(design)._sample
    multipliers = (np.column_stack([drawn.y, drawn.x]) - means) / errors
    np.testing.assert_allclose(multipliers[:, 0], multipliers[:, 1], atol=1e-3)
    groups = np.arange(150) if sample.cluster is None else pd.factorize(sample.cluster)[0]
    expected = generator(0, 0).standard_normal(groups.max() + 1)[groups]
    np.testing.assert_allclose(multipliers[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize("k", [1, 30])
def test_samples_have_the_datas_strength_or_a_multiple(k):
    model = draw(n=600, k=k, strength=0.2, seed=3).model()
    found, stronger = (check(model, replications=60, strength=each) for each in (1, 4))
    actual = found.strength["actual"]
    assert actual == pytest.approx(getattr(model.diagnostics(), "f_tilde" if k > 1 else "robust_f"))
    assert found.strength["simulated"] == pytest.approx(actual, rel=0.15)
    assert stronger.strength["simulated"] == pytest.approx(4 * actual, rel=0.25)
    assert stronger.beta == found.beta and stronger.detectable_effect < found.detectable_effect


def test_with_strong_instruments_the_detectable_effect_is_that_of_a_t_test():
    model = draw(n=400, k=3, strength=2).model()
    found = check(model, replications=200)
    assert found.detectable_effect == pytest.approx(2.8 * model.fit().std_errors.item(), rel=0.12)
    assert found.power.loc[0] == found.size["recommended"]
    assert found.verdict.startswith("The recommended test holds")
    assert "too often" in replace(found, size=found.size + 0.1).verdict.partition(":")[0]
    assert "more replications" in replace(found, replications=20).verdict


def test_units_labels_and_dropped_rows_change_nothing():
    sample = draw(clusters=50)
    sample.y[:3] = np.nan
    other = replace(sample, y=100 * sample.y + 5, x=sample.x / 2, cluster=99 - sample.cluster)
    first, second = (check(each.model(), replications=12) for each in (sample, other))
    assert first.size.equals(second.size) and list(first.power) == list(second.power)
    np.testing.assert_allclose(200 * first.power.index, second.power.index)
    np.testing.assert_allclose(200 * first.bias, second.bias)


def test_irrelevant_instruments_find_nothing():
    sample = draw(k=8)
    sample.x -= 0.9 * sample.model()._regression.projected[:, 1]
    sample.y -= 0.9 * sample.model()._regression.projected[:, 0]
    found = check(sample.model(), replications=30)
    assert found.detectable_effect == np.inf and "no first stage" in str(found)


def test_recommended_is_the_reports_test_and_a_calibrated_design_keeps_the_datas():
    judges = designs.Judges(judges=20)
    rows = run(judges, tests="recommended", beta0=0, replications=1, seed=0, sets=True)
    report = sample_of(judges).report()
    assert rows.pvalue[0] == report.pvalue and rows.length[0] == report.confidence_set.length
    design = calibrated(sample_of(judges))
    rows = run(design, tests="recommended", beta0=0, replications=1, seed=0)
    kept = sample_of(design).test("jackknife_lm", variance="heterogeneous", small_sample=True)
    assert rows.statistic[0] == kept.statistic
    assert sample_of(design).test().method == sample_of(judges).test().method
    drawn = sample_of(design)
    anew = drawn.with_outcomes(drawn._sample.y, drawn._sample.x)
    assert anew.test().method != drawn.test().method


@pytest.mark.parametrize(
    "design",
    [
        designs.Irregular(n=400, weight_spread=1, cell=8),
        designs.Judges(judges=250, cases=4, leniency_sd=0.2),  # equal rows, stored once
    ],
)
def test_the_quick_path_decides_as_run_does(design, monkeypatch):
    model = sample_of(design)
    whole = calibrated(model)
    tests = ["recommended", "jackknife_ar", "jackknife_lm", "clc"]
    settings = {"tests": tests, "beta0": whole.beta, "replications": 25, "seed": 0}
    expected, slowly = run(whole, **settings), check(model, replications=25)
    monkeypatch.setattr("ivtools.algebra.limits.SMALL", 100)
    monkeypatch.setattr(thinning, "TILE", 150)
    for pairs, rtol in (10**15, 1e-7), (20_000, 0.1):
        monkeypatch.setattr(thinning, "PAIRS", pairs)
        quick = thinning.quickened(whole, True)
        rows = run(pickle.loads(pickle.dumps(quick)), **settings)
        assert isinstance(quick, thinning.Quick) and rows.reject.equals(expected.reject)
        smooth = (rows.method != "clc") | (pairs > 10**6)  # CLC picks its weights from a grid
        np.testing.assert_allclose(rows.statistic[smooth], expected.statistic[smooth], rtol)
    quickly = check(model, replications=25)
    assert quickly.size.equals(slowly.size) and quickly.power.equals(slowly.power)
    assert run(whole, **settings).statistic.to_numpy() == pytest.approx(expected.statistic, 1e-4)

    monkeypatch.delattr("ivtools.core.jackknife.cross_fit_sums")
    monkeypatch.delattr("ivtools.algebra.operators.SymmetricOperator.pair_sums")
    drawn = sample_of(quick)
    drawn.tolerance = 0.0
    assert [drawn.test(name, 9).method for name in tests[1:]] == tests[1:] and drawn.test()


def test_workers_and_stores_agree_and_other_data_are_refused(tmp_path):
    sample = draw(clusters=50)
    alone = check(sample.model(), replications=6)
    check(sample.model(), replications=3, store=tmp_path)
    assert str(check(sample.model(), replications=6, store=tmp_path, n_jobs=2)) == str(alone)
    y = sample.y + 1e-3 * (np.arange(150) == 7)
    for change in {"y": y}, {"z": sample.z[:, 1:]}, {"cluster": sample.cluster // 2}:
        with pytest.raises(ValueError, match="other settings"):
            check(sample.model(**change), replications=6, store=tmp_path)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (draw().model(cluster=[np.arange(150) % 30, np.arange(150) // 5]), "two-way clusters"),
        (draw().model(lags=2), "serially correlated"),
        (draw(endog=2).model(), "several regressors"),
        (draw(k=150).model(), "fit every row"),
        (draw().model(z=dummies(np.arange(150) % 30), cluster=np.arange(150) % 30), "within the"),
        (designs.Judges(), "got a Judges"),
    ],
)
def test_what_cannot_be_simulated_is_refused_with_the_reason(model, reason):
    with pytest.raises(ValueError, match=reason):
        check(model, replications=2)


def test_a_leave_out_mean_is_refused():
    cases = ivtools.datasets.simulated_judges()
    by_judge = cases.groupby("judge", observed=True).detained
    cases["z"] = (by_judge.transform("sum") - cases.detained) / (by_judge.transform("size") - 1)
    with pytest.raises(ValueError, match="hold the instruments fixed"):
        calibrated(ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ z", cases))


def test_the_result_exports_plots_and_pickles():
    found = check(draw(clusters=10).model(), replications=5, level=0.9)
    assert "only 10 clusters" in found.notes[0] and "invalid instrument" in found.notes[-1]
    assert "toprule" in found.to_latex() and "10% level" in found.to_html()
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["size"] == dict(found.size)
    assert [bar.get_width() for bar in found.plot().axes[0].patches][::-1] == list(100 * found.size)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_the_stored_calibrations_tell_failing_tests_from_sound_ones():
    stored = pd.read_csv(page.DOCS.parent / "data" / "replicated" / "calibration.csv")
    cells = calibration.compared(stored)
    failing, sound = cells.query("true > 0.15"), cells.query("true < 0.065")
    assert len(failing) >= 8 and failing["flagged"].min() > calibration.SAMPLES / 2
    assert len(sound) >= 8 and sound["flagged"].mean() < calibration.SAMPLES / 5
