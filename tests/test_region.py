import matplotlib.pyplot as plt
import numpy as np
import pytest
from samples import draw
from scipy import stats

from ivtools import IVWarning

WIDE = [(0, 2), (0.2, 1.7)]


@pytest.fixture(scope="module")
def model():
    return draw(endog=2, strength=0.6).model()


@pytest.mark.filterwarnings("ignore:.*outline is rough")
@pytest.mark.parametrize("grid", [21, 41])
@pytest.mark.parametrize("shared", [0, 5, 30])  # at 30 the estimates correlate at −0.999
def test_the_wald_ellipse_has_its_known_projections(shared, grid):
    sample = draw(endog=2, strength=0.6)
    model = sample.model(x=sample.x @ [[1, shared], [0, 1]])
    region, fit = model.confidence_set("wald", estimator="2sls", grid=grid), model.fit("2sls")
    assert not region.touches_bounds
    for name in region.names:
        reach = stats.chi2.ppf(0.95, 2) ** 0.5 * fit.std_errors[name]
        ((low, high),) = region.projection(name).intervals
        assert (low, high) == pytest.approx(
            fit.params[name] + np.r_[-reach, reach], abs=0.01 * reach
        )


@pytest.mark.parametrize("method", ["jackknife_k", "sup_score", "thresholding", "ar"])
def test_the_grid_and_membership_follow_the_test(model, method):
    region = model.confidence_set(method, bounds=[(0.8, 1.6), (0.7, 1.2)], grid=9)
    assert not region.accepted.all()
    for i, j in zip(range(9), [4, 2, 3, 5, 0, 1, 8, 6, 7], strict=True):
        point = region.axes[0, i], region.axes[1, j]
        assert region.accepted[i, j] == (point in region) != model.test(method, point).reject


def test_the_default_window_holds_the_region_in_any_units():
    sample = draw(endog=2, strength=3)
    options = {"rho": "constant", "grid": 21}
    region = sample.model().confidence_set("jackknife_k", **options)
    scaled = sample.model(x=sample.x * [1e5, 1e-3]).confidence_set("jackknife_k", **options)
    assert not region.touches_bounds
    assert region.accepted.mean() > 0.15
    assert scaled.axes * [[1e5], [1e-3]] == pytest.approx(region.axes)
    assert {"x2": 1, "x1": 1} in region


def test_a_region_says_when_it_is_cut_off():
    with pytest.warns(IVWarning, match="touches the bounds"):
        region = draw(endog=2, strength=0).model().confidence_set("sup_score", grid=11)
    assert "may go on" in repr(region)
    assert region.projection("x1").touches_bounds


def test_empty_and_coarse_regions(model):
    region = model.confidence_set("ar", bounds={"x2": (5, 6), "x1": (8, 9)}, grid=3)
    assert region.is_empty
    assert region.projection("x2").is_empty
    assert region.bounds == [(8, 9), (5, 6)]
    assert "empty" in region.plot().get_legend().get_texts()[0].get_text()
    plt.close()
    with pytest.warns(IVWarning, match="outline is rough"):
        model.confidence_set("ar", bounds=[(-9, 11)] * 2, grid=11)


def test_regions_share_a_plot(model):
    ax = model.confidence_set("ar", bounds=WIDE, grid=21).plot()
    model.confidence_set("sup_score", bounds=WIDE, grid=21).plot(ax)
    assert len(ax.get_legend().get_texts()) == 2
    assert (ax.get_xlabel(), ax.get_ylim()) == ("x1", WIDE[1])
    plt.close()


@pytest.mark.parametrize("bounds", [(0, 1), [(1, 0), (0, 1)], [(0, np.inf)] * 2, {"x1": (0, 1)}])
def test_bad_bounds(model, bounds):
    with pytest.raises(ValueError, match="finite .low, high. for each"):
        model.confidence_set("ar", bounds=bounds)


def test_three_regressors_have_a_test_and_no_region():
    model = draw(endog=3).model()
    assert model.test("jackknife_k", [1, 1, 1]).critical_value == pytest.approx(7.8147, abs=1e-4)
    with pytest.raises(ValueError, match="needs two endogenous"):
        model.confidence_set("jackknife_k")
