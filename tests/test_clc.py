"""CLC's quadrature and minimax weights against brute force."""

import warnings
from math import factorial

import numpy as np
import pytest
from samples import draw
from scipy import integrate, stats

from ivtools import IVWarning
from ivtools.core.jackknife import Gamma
from ivtools.inference import clc, ellipse


@pytest.mark.parametrize("level", [0.8, 0.95, 0.999])
def test_critical_values_at_the_known_ends(level):
    expected = [stats.chi2.ppf(level, 1), stats.chi2.ppf(level, 2) / 2]
    assert ellipse.quantile(np.array([0, 0.5]), level) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("smaller, major, minor", [(0.3, 0, 0), (0.1, 1, -4), (0.004, -1, 25)])
def test_power_matches_adaptive_integration(smaller, major, minor):
    def inside(z):
        room = (3.4 - (1 - smaller) * z**2) / smaller
        return stats.norm.pdf(z - major) * stats.ncx2.cdf(room, 1, minor**2)

    edge = np.sqrt(3.4 / (1 - smaller))
    expected = 1 - integrate.quad(inside, -edge, edge)[0]
    found = ellipse.power(*(np.array([each], float) for each in (smaller, 3.4, major, minor)))
    assert found == pytest.approx([expected], abs=5e-4)
    if major == minor == 0:
        assert ellipse.survival(3.4, smaller) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("r", [0.01, 0.8, 6.0])
def test_krs_matches_its_series(r):
    series = sum((-r / 2) ** j / (factorial(j) * (1 + 2 * j)) for j in range(60))
    expected = 2 * np.sqrt(r - 1 + np.exp(-r / 2) / series)
    assert clc._mean_of(2 * np.sqrt(r), 4.0, "krs") == pytest.approx(expected)


@pytest.mark.parametrize("strength, rho", [(3, 0.2), (3, 0.7), (6, 0.4)])
def test_weights_are_minimax_among_the_papers_grid(strength, rho):
    """Equations 3.3, 3.7 and 3.8 by simulation, in the paper's limit experiment."""
    gamma, deltas = Gamma(1, rho, rho, 1, rho, 1), np.linspace(-6, 6, 31) / strength
    chosen = clc.clc_decision([0, 0, strength], gamma, (deltas[0], deltas[-1])).details
    slopes = np.linalg.solve([[1, rho], [rho, 1]], [rho, rho])
    mu = chosen["mu_d"] / (1 - slopes[0] * deltas**2 - slopes[1] * deltas)
    means = np.array([deltas**2, (deltas - rho * deltas**2) / np.sqrt(1 - rho**2)]) * mu
    null = stats.qmc.MultivariateNormalQMC([0, 0], seed=0).random(8192).T[:, :, None]

    def power(a1, a2):
        def statistic(ar, star):
            return (
                a1 * ar**2
                + a2 * (rho * ar + (1 - rho**2) ** 0.5 * star) ** 2
                + (1 - a1 - a2) * star**2
            )

        return np.mean(statistic(*(null + means[:, None])) > np.quantile(statistic(*null), 0.95), 0)

    angles = [
        (s, t) for s in np.linspace(0.1, np.pi / 2, 16) for t in np.linspace(0, np.pi / 2, 16)
    ]
    powers = np.array([power(np.sin(s) ** 2, (np.cos(s) * np.sin(t)) ** 2) for s, t in angles])
    envelope = powers.max(axis=0)
    regrets = (envelope - powers).max(axis=1)
    assert (envelope - power(chosen["a1"], chosen["a2"])).max() < regrets.min() + 0.015
    assert np.median(regrets) > regrets.min() + 0.05  # a careless choice would fail


def test_statistic_is_the_weighted_sum_of_the_three_tests():
    model = draw().model()
    result = model.test("clc", 0.5, bounds=(-1, 3))
    parts = [model.test(name, 0.5).statistic for name in ("jackknife_lm", "orthogonal_lm")]
    parts.insert(0, model.test("jackknife_ar", 0.5).statistic ** 2)
    assert result.statistic == pytest.approx(
        np.dot(list(result.details["weights"].values()), parts)
    )
    assert result.details["bounds"] == (-1, 3)


def test_default_bounds_are_reported_and_a_set_that_reaches_them_warns():
    with pytest.warns(IVWarning, match="touches the bounds"):
        found = draw(strength=0).model().confidence_set("clc")
    assert found.touches_bounds and found.details["bounds"] == found.bounds


@pytest.mark.filterwarnings("ignore::ivtools.errors.IVWarning")
def test_the_scan_finds_narrow_pieces_where_the_weights_swing():
    model = draw(strength=0.05, seed=3, clusters=30).model()
    assert not model.test("clc", 1.8).reject and model.test("clc", 1.9).reject
    assert 1.8 in model.confidence_set("clc")


def test_default_bounds_reach_a_coefficient_far_from_ols():
    random = np.random.default_rng(0)
    z, v = random.normal(size=(20_000, 10)), random.normal(size=20_000)
    x = 0.03 * z.sum(axis=1) + v
    sample = draw(n=20_000)
    found = sample.model(y=x + v + 0.05 * random.normal(size=20_000), x=x, z=z).confidence_set(
        "clc"
    )
    assert 1 in found and not found.touches_bounds


@pytest.mark.parametrize(
    "design, options", [({"clusters": 100}, {}), ({}, {"many_controls": True})]
)
def test_our_forms_warn_where_the_instruments_may_be_irrelevant(design, options):
    warned = []
    for seed, strength in [(0, 1), *((seed, 0) for seed in range(6))]:
        model = draw(seed, n=300, strength=strength, **design).model()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.test("clc", 1, **options)
        warned.append(any("somewhat too often" in str(each.message) for each in caught))
        assert warned[-1] == (model.diagnostics(**options).f_tilde < 1.645)
    assert not warned[0] and sum(warned) >= 4


@pytest.mark.parametrize(("p1", "p2"), [(0.3, 1e4), (0.9, 200), (0.9, 400)])
def test_the_weight_on_ar_rests_on_the_floor_of_equation_3_5(p1, p2):
    """With strong instruments the best weight on AR is zero, so the floor binds."""
    rho, deltas = 0.4, np.linspace(-0.2, 0.2, 31)
    gamma = Gamma(1, rho, rho, 1, rho, 1)
    chosen = clc.clc_decision([0, 0, 12], gamma, (-0.2, 0.2), tuning=(p1, p2)).details
    slopes = np.linalg.solve([[1, rho], [rho, 1]], [rho, rho])
    c_b = np.max((1 - slopes[0] * deltas**2 - slopes[1] * deltas) ** 2)
    floor = min(p1, p2 * stats.chi2.ppf(0.95, 1) * c_b * rho**4 / chosen["mu_d"] ** 2)
    assert floor > 0.1
    assert floor - 1e-12 <= chosen["a1"] < floor + 0.05  # nearly best weights are averaged in


def test_the_tuning_constants_reach_the_weights_and_are_checked():
    model = draw().model()
    assert model.test("clc", 0.5, p1=0.01, p2=1.1) == model.test("clc", 0.5)
    assert model.test("clc", 0.5, p1=0.8, p2=1e9).details["a1"] == pytest.approx(0.8)
    for name, value in [("p1", 0), ("p1", 1), ("p1", "0.1"), ("p2", 1), ("p2", np.nan)]:
        with pytest.raises(ValueError, match=name):
            model.test("clc", 0.5, **{name: value})
