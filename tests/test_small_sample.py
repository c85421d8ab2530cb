"""The small-sample forms of the robust AR and jackknife LM tests, against dense formulas."""

from dataclasses import replace

import numpy as np
import pytest
from dense.jackknife import Linked, projections
from samples import draw
from scipy import stats

from ivtools import Model
from replication.awkward_designs import Dockets, Groups, Lottery, Quarters

pytestmark = pytest.mark.filterwarnings("ignore::ivtools.IVWarning")
SMALL = {"small_sample": True}


def recentred(variance, h, e):
    change = -(h @ e) * np.sum(h**3) / (h @ h) * np.sum(e**3) / (e @ e)
    most = 0.75 * (h @ h) * np.mean(e**2)
    return variance + np.clip(change if change > 0 else change / 3, -variance / 2, most)


@pytest.mark.parametrize("beta0", [-0.2, 0.0, 0.1])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_skewed_ar_statistic(beta0, sign):
    sample = draw(k=1, weights=True)
    sample = replace(sample, z=sign * (sample.z > 1), y=np.exp(sample.y))
    y, x, Z, W = sample.weighted()
    h, e = (projections(Z, W)[1] @ each for each in (Z[:, 0], y - beta0 * x))
    found = sample.model().test("ar", beta0, robust=True, **SMALL)
    assert found.statistic == pytest.approx((h @ e) ** 2 / recentred(h**2 @ e**2, h, e))


@pytest.mark.parametrize("beta0", [-1.0, 1.0, 2.5])
def test_the_heterogeneous_lm_statistic(beta0):
    sample = draw(k=4, judges=True, strength=0.5)
    dense = Linked(sample, beta0, False)
    M, h = dense.M_W - dense.P, dense.A @ dense.x
    a, b = (M @ each / np.sqrt(np.diag(M)) for each in (dense.e, dense.x))
    squares = np.sum((a * h + b * (dense.A @ dense.e)) ** 2)
    kept = 2 * np.trace(dense.P) * (150 - np.trace(dense.M_W)) / np.trace(M) ** 2
    plug_in = dense.plug_in() + kept * (squares - dense.plug_in())
    plug_in -= 2 * dense.score * (h**2 @ (a * b)) / (h @ h)
    model = sample.model()
    usual = dense.score**2 / model.test("jackknife_lm", beta0).statistic
    found = model.test("jackknife_lm", beta0, variance="heterogeneous", **SMALL)
    expected = dense.score**2 / recentred(max(plug_in, usual), h, dense.e)
    assert found.statistic == pytest.approx(expected)


@pytest.mark.parametrize("k", [1, 3])
def test_the_cosine_statistic_is_hotellings_on_a_panels_period_sums(k):
    sample, period = draw(n=240, k=k), np.arange(240) % 80
    y, x, Z, W = sample.weighted()
    M = projections(Z, W)[1]
    scores = np.eye(80)[period].T @ (M @ Z * (M @ (y - x))[:, None])
    found = sample.model(time=period, lags=11).test("ar", 1.0, **SMALL)
    count = 10  # 1.5 × 80 / 12, since nothing here is persistent
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(range(1, count + 1), np.arange(80) + 0.5) / 80)
    terms, total, df = waves @ scores, scores.sum(axis=0), count - k + 1
    expected = total @ np.linalg.solve(terms.T @ terms, total) * df / k
    assert found.details["df"] == (k, df) and found.statistic == pytest.approx(expected)
    assert found.pvalue == pytest.approx(stats.f.sf(expected, k, df))


FAILING = [Lottery(), Lottery(rate=None, offers=2), Quarters(0.95, 0.9), Quarters(k=2), Groups()]


@pytest.mark.parametrize("design", FAILING, ids=repr)
def test_the_set_is_what_the_test_accepts_and_holds_the_estimate(design):
    for seed in range(3):
        model = design(np.random.default_rng(seed))
        found, estimate = model.confidence_set(), model.fit().params.item()
        assert found.details["small_sample"] and estimate in found
        for value in estimate + np.outer([-1, 1], np.geomspace(0.003, 300, 12)).ravel():
            assert (value in found) != model.test(beta0=value).reject


@pytest.mark.parametrize(
    ("design", "usual"),
    [(Lottery(), {"robust": True}), (Quarters(0.95, 0.9), {})],
    ids=["rare", "persistent"],
)
def test_the_recommended_test_holds_where_robust_ar_fails(design, usual):
    models = [design(np.random.default_rng(seed)) for seed in range(200)]
    assert np.mean([m.test("ar", design.beta, **usual).reject for m in models]) > 0.1
    assert np.mean([m.test(beta0=design.beta).reject for m in models]) < 0.1


@pytest.mark.parametrize("design", [Lottery(0.5), Lottery(rate=0.4)], ids=repr)
def test_a_symmetric_score_keeps_the_published_test(design):
    assert design(np.random.default_rng(0)).report().options == {"robust": True}


def test_series_that_never_settle_get_no_answer():
    z, e = np.random.default_rng(1).normal(size=(2, 150)).cumsum(axis=1).cumsum(axis=1)
    x = z + np.random.default_rng(2).normal(size=150)
    report = Model(x + e, x, z, lags=4).report()
    assert report.withheld and "persistent" in report.notes[0]


@pytest.mark.parametrize(
    "design", [Dockets(), Dockets(cluster=3), Quarters(k=3), Groups(spread=0)], ids=repr
)
def test_the_report_and_the_model_make_one_over_identification_test(design):
    model = design(np.random.default_rng(0))
    assert model.report().overidentification == model.overidentification()
    assert model.overidentification() != model.overidentification("hansen")


def test_the_option_is_refused_where_it_would_do_nothing():
    for model, options in [(draw(k=3).model(), {"robust": True}), (draw(k=1).model(), {})]:
        with pytest.raises(ValueError, match="small_sample=True needs"):
            model.test("ar", 0, **SMALL, **options)
