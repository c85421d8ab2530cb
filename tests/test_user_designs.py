"""The designs that look like applied work have the estimands and the moments that they state."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ivtools.simulation import designs, generator
from replication.user_designs import DESIGNS


def draws(design, count):
    """The first sample, and y and x with a row for each replication."""
    samples = [design(generator(0, number))._sample for number in range(count)]
    return samples[0], np.array([s.y for s in samples]), np.array([s.x[:, 0] for s in samples])


def errors(design, count):
    """The first sample, and both errors. What is fixed in a row goes out with its mean."""
    sample, y, x = draws(design, count)
    e, scale = y - design.beta * x, np.sqrt(count / (count - 1))
    return sample, scale * (e - e.mean(axis=0)), scale * (x - x.mean(axis=0))


def covariance_within(values, group, but_not=None):
    """The mean product of two different rows of one group."""
    pairs = (group[:, None] == group) & ~np.eye(len(group), dtype=bool)
    if but_not is not None:
        pairs &= but_not[:, None] != but_not
    left, right = np.nonzero(pairs)
    return (values[:, left] * values[:, right]).mean()


def net_of_cells(values, sample):
    cells = sample.fixed_effects[0] if sample.fixed_effects else np.zeros(sample.n)
    return values - pd.Series(values).groupby(cells).transform("mean").to_numpy()


BENCH = {"judges": 16, "cases": 400, "leniency_sd": 0.2}


@pytest.mark.parametrize(
    "design",
    [
        designs.Judges("constant", **BENCH),
        designs.Judges("declining", **BENCH),
        designs.Judges("by_court", court_size=4, **BENCH),
        designs.Judges("skill", court_size=4, **BENCH),
        designs.Judges("skill", skill_sd=0.4, **BENCH),  # Some chances are cut at 0 and 1.
        designs.Examiners(),
        designs.RareTreatment(rate=0.2, court_size=4, judges=16, cases=400),
    ],
    ids=repr,
)
def test_beta_is_the_slope_of_the_mean_outcome_on_the_mean_treatment(design):
    """Other replications estimate E[x], so it is a valid instrument that needs no formula."""
    sample, y, x = draws(design, 200)
    z = sample.z.toarray()
    instrument = net_of_cells(z @ (x[:100].mean(axis=0) @ z / z.sum(axis=0)), sample)
    slopes = y[100:] @ instrument / (x[100:] @ instrument).mean()
    assert set(np.unique(x)) == {0, 1}
    assert slopes.mean() == pytest.approx(design.beta, abs=4 * stats.sem(slopes))
    assert stats.sem(slopes) < 0.015


def test_the_rare_treatment_has_its_rate():
    assert draws(designs.RareTreatment(judges=1000), 5)[2].mean() == pytest.approx(0.03, abs=0.004)


def test_state_errors_persist_within_a_state_only():
    sample, e, v = errors(designs.StatePanel(persistence=0.6, endogeneity=0.5), 100)
    assert (e.var(), v.var(), (e * v).mean()) == pytest.approx((1, 1, 0.5), abs=0.03)
    e, z = e.reshape(100, 50, 20), sample.z.dense.reshape(50, 20, 10)
    assert (e[..., 1:] * e[..., :-1]).mean() == pytest.approx(0.6, abs=0.03)
    assert (e[:, 1:] * e[:, :-1]).mean() == pytest.approx(0, abs=0.03)
    assert (z[:, 1:] * z[:, :-1]).mean() == pytest.approx(0.6, abs=0.06)


def test_court_errors_are_shared_by_defendant_and_by_judge_month():
    design = designs.CourtCases(month_share=0.2)
    sample, e, v = errors(design, 100)
    _, defendant, month, *_ = design._fixed
    assert (e.var(), v.var(), (e * v).mean()) == pytest.approx((1, 1, 0.8), abs=0.03)
    assert covariance_within(e, defendant, but_not=month) == pytest.approx(0.4, abs=0.03)
    assert covariance_within(e, month, but_not=defendant) == pytest.approx(0.2, abs=0.03)
    assert np.bincount(sample.fixed_effects[0]).mean() == pytest.approx(6, abs=0.2)
    assert sample.n_clusters == len(set(defendant))


def test_sector_shocks_tie_zones_across_states():
    for share in (0, 0.3):
        design = designs.ShiftShare("shares", sector_share=share)
        _, e, _ = errors(design, 200)
        shares, state, _ = design._map
        overlap = shares @ shares.T / (shares**2).sum(axis=1).mean()
        apart = state[:, None] != state
        slope = (e.T @ e / 200)[apart] @ overlap[apart] / (overlap[apart] @ overlap[apart])
        assert (e.var(), slope) == pytest.approx((1, share), abs=0.03)
    first, second = (designs.ShiftShare()(generator(0, r))._sample.z.dense for r in (0, 1))
    assert not np.allclose(first, second)


@pytest.mark.parametrize(
    "design",
    [
        designs.FewInstruments(k=5, mean_f=4),
        designs.FewInstruments(k=2, mean_f=10, binary=True),
        designs.Irregular(mean_f=3, leverage_spread=1),
        designs.Irregular(mean_f=3, instruments="dummy"),
    ],
    ids=repr,
)
def test_the_first_stage_has_the_stated_mean_f(design):
    values = [design(generator(0, r)).diagnostics().first_stage_f for r in range(150)]
    assert np.mean(values) == pytest.approx(design.mean_f, rel=0.15)


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("normal", stats.norm()),
        ("t3", stats.t(3, scale=3**-0.5)),
        ("lognormal", stats.lognorm(1, loc=-0.76287, scale=0.46271)),
    ],
)
def test_irregular_errors_have_their_law_with_unit_variance(kind, law):
    _, y, x = draws(designs.Irregular(errors=kind), 20)
    assert law.stats() == pytest.approx((0, 1), abs=1e-4)
    assert stats.kstest((y - x).ravel(), law.cdf).pvalue > 0.001


def test_irregular_weights_and_heteroskedasticity():
    design = designs.Irregular(weight_spread=2, leverage_spread=1, heteroskedastic=True)
    sample, e, _ = errors(design, 100)
    assert np.log(sample.weights).std() == pytest.approx(2, abs=0.2)
    assert np.corrcoef(np.log([e.std(axis=0), sample.z.dense.std(axis=1)]))[0, 1] > 0.98


@pytest.mark.parametrize(("varying", "slopes"), [(False, {0.7}), (True, {0, 1.4})])
def test_two_treatments_load_on_the_error(varying, slopes):
    design = designs.TwoTreatments(judges=6, cases=3000, varying_endogeneity=varying)
    sample = design(generator(0, 0))._sample
    e, x = (sample.y - sample.x @ design.beta).reshape(6, -1), sample.x.reshape(6, -1, 2)
    found = np.array([np.polyfit(e[judge], x[judge], 1)[0] for judge in range(6)])
    assert set(found.round(1).ravel()) == slopes
    assert abs(e.mean(axis=1)).max() < 4 / np.sqrt(3000)


def test_every_listed_design_draws_and_keeps_its_projections():
    assert len(set(DESIGNS.values())) == len(DESIGNS)
    for label, listed in DESIGNS.items():
        design = replace(listed)  # A copy, so that the list holds no models afterwards.
        first, second = (design(generator(0, r))._regression for r in (0, 1))
        assert np.isfinite(design.beta).all() and (first.sample.y != second.sample.y).any(), label
        redrawn = getattr(design, "instruments", None) == "shift_share"
        assert redrawn or first.design is second.design, label


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (designs.Judges, {"effects": "skil"}, "Did you mean 'skill'"),
        (designs.Judges, {"court_size": 1}, "or 0 for no courts"),
        (designs.Judges, {"leniency_sd": 0}, "leniency_sd"),
        (designs.StatePanel, {"weighted": "False"}, "True or False"),
        (designs.CourtCases, {"month_share": 0.7}, "month_share"),
        (designs.CourtCases, {"cell": 500}, "from 3000 up"),
        (designs.FewInstruments, {"mean_f": 0.5}, "at least 1"),
        (designs.TwoTreatments, {"beta": 1}, "a pair"),
    ],
)
def test_bad_parameters_are_refused(design, options, message):
    with pytest.raises(ValueError, match=message):
        design(**options)
