"""FEJIV, FELIM and FEFUL against a dense transcription of Chao, Swanson and Woutersen."""

import numpy as np
import pytest
from dense.estimators import Dense
from numpy.testing import assert_allclose
from samples import draw, dummies

import ivtools
from ivtools.errors import IVWarning

methods = pytest.mark.parametrize("method", ["fejiv", "felim", "feful"])


def check(fit, beta, cov):
    assert_allclose(fit.params, beta, rtol=1e-8)
    assert_allclose(fit.cov, cov, rtol=1e-7)


@methods
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"cells": 50},
        {"cells": 50, "endog": 2, "weights": True},  # weights 1, 1, 2 give a leverage of 1/2
        {"cells": 15, "judges": True},
    ],
)
def test_estimate_and_variance(method, design):
    sample = draw(strength=0.6, **design)
    y, x, Z, W = sample.weighted()
    check(sample.model().fit(method), *Dense(y, x, Z, W).fixed_effect(method, W[:, 2:]))


def test_the_cells_are_the_fixed_effect_with_the_most_levels():
    sample, few = draw(cells=30), np.arange(150) % 4
    y, x, Z, W = sample.weighted()
    dense = Dense(y, x, Z, np.column_stack([W, dummies(few)]))
    fit = sample.model(fixed_effects=[few, sample.cells]).fit("felim")
    check(fit, *dense.fixed_effect("felim", W[:, 2:]))


def test_without_an_intercept_there_are_no_cells():
    sample = draw()
    dense = Dense(sample.y, sample.x, sample.z, sample.w)
    fit = sample.model(intercept=False).fit("felim")
    check(fit, *dense.fixed_effect("felim", np.zeros((150, 1))))


def test_the_factored_sums_agree_with_the_dense_ones(monkeypatch):
    monkeypatch.setattr("ivtools.algebra.limits.SMALL", 0)
    sample = draw(n=1000, k=60, judges=True, cells=60, endog=2)
    y, x, Z, W = sample.weighted()
    fit = sample.model(as_sparse=True).fit("feful")
    check(fit, *Dense(y, x, Z, W).fixed_effect("feful", W[:, 2:]))


@methods
def test_rows_that_make_the_equation_singular_are_dropped(method):
    sample = draw(n=200, k=6, judges=True, cells=10)
    judge = sample.z.argmax(axis=1)
    sample.cells[:2], judge[1:4] = 10, 6  # a cell of two rows, which leaves a judge with two
    sample.cells[4:9], judge[4:8] = 11, 7  # row 8 alone links its cell to the other judges
    sample.cells[9:15], judge[9:13] = 12, 8  # rows 13 and 14 alone link theirs
    sample.z = dummies(judge)
    with pytest.warns(IVWarning, match="dropped 7 of 200 rows: 4 in cells of under three rows"):
        fit = sample.model(as_sparse=True).fit(method)
    assert fit.details["dropped"] == {"small_cells": 4, "leverage_one": 1, "tied": 2}
    y, x, Z, W = (np.delete(each, [0, 1, 2, 3, 8, 13, 14], axis=0) for each in sample.weighted())
    check(fit, *Dense(y, x, Z, W).fixed_effect(method, W[:, 2:]))


def test_an_equation_without_a_solution_says_what_to_use():
    with pytest.raises(ValueError, match=r"no solution.* 5 degrees of freedom.* Use 'ujive'"):
        draw(n=60, k=52).model().fit("felim")


def test_a_panel_of_two_periods_is_refused():
    with pytest.raises(ValueError, match="150 in cells of under three rows"):
        draw(cells=75).model().fit("felim")


def test_a_negative_variance_is_named_and_gives_no_standard_error():
    for seed in range(200):
        sample = draw(seed, n=30, k=3, cells=10, strength=0.05)
        y, x, Z, W = sample.weighted()
        if Dense(y, x, Z, W).fixed_effect("felim", W[:, 2:])[1].item() < 0:
            break
    with pytest.warns(IVWarning, match="variance estimate of 'felim' for 'x' is negative"):
        fit = sample.model().fit("felim")
    assert fit.cov.iloc[0, 0] < 0
    assert fit.std_errors.isna().all()
    with pytest.raises(ValueError, match="not positive"):
        fit.wald_test([1])


def test_on_the_judges_felim_is_near_liml_and_the_fixed_effects_move_hlim(judges):
    model = ivtools.Model.from_formula(
        "guilt ~ black + white | bailDate | jail3 ~ C(judge_pre)", judges
    )
    felim, liml = model.fit("felim"), model.fit("liml", se="robust")  # 7 strong instruments
    assert felim.params.item() == pytest.approx(liml.params.item(), abs=0.005)
    assert felim.std_errors.item() == pytest.approx(liml.std_errors.item(), rel=0.05)
    with pytest.warns(IVWarning, match="meant for few controls.* by about 0.03"):
        hlim = model.fit("hlim")
    assert 0.03 < felim.params.item() - hlim.params.item() < 0.04
