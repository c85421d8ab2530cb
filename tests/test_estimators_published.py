"""The estimators against other software: linearmodels, pyfixest and the R package ManyIV."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import draw, dummies

import ivtools
from ivtools.errors import IVWarning

EXAMINERS = "ln_total_patents_appl ~ 1 | ind_year | dallowed ~ examiner"
JUDGES = "guilt ~ black + white | bailDate | jail3 ~ C(judge_pre)"


def check(model, method, estimate, **errors):
    assert model.fit(method).params.item() == pytest.approx(estimate, abs=1e-7)
    for se, value in errors.items():
        assert model.fit(method, se=se).std_errors.item() == pytest.approx(value, abs=1e-7)


@pytest.mark.parametrize("endog", [1, 2])
@pytest.mark.parametrize("method", ["2sls", "liml", "fuller"])
def test_linearmodels_without_its_small_sample_factor(method, endog):
    from linearmodels import IVLIML

    sample = draw(endog=endog, cells=5, weights=True, clusters=30)
    exog = np.column_stack([sample.w, dummies(sample.cells)])
    settings = {"2sls": {"kappa": 1}, "liml": {}, "fuller": {"fuller": 1}}[method]
    peer = IVLIML(sample.y, exog, sample.x, sample.z, weights=sample.weights, **settings)
    for se, theirs in [
        ("homoskedastic", {"cov_type": "unadjusted"}),
        ("robust", {"cov_type": "robust"}),
        ("cluster", {"cov_type": "clustered", "clusters": sample.cluster}),
    ]:
        fit, expected = sample.model().fit(method, se=se), peer.fit(debiased=False, **theirs)
        assert_allclose(fit.params, expected.params[-endog:], rtol=1e-9)
        assert_allclose(fit.cov, expected.cov.iloc[-endog:, -endog:], rtol=1e-8)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(("se", "vcov"), [("robust", "hetero"), ("cluster", {"CRV1": "g"})])
def test_pyfixest_without_its_small_sample_factors(se, vcov):
    import pyfixest

    sample = draw(k=3, cells=10, weights=True, clusters=30)
    columns = np.column_stack([sample.y, sample.x, sample.z, sample.w, sample.weights])
    data = pd.DataFrame(columns, columns=["y", "x", "z1", "z2", "z3", "w1", "w2", "size"])
    data = data.assign(cell=sample.cells, g=sample.cluster)
    formula = "y ~ w1 + w2 | cell | x ~ z1 + z2 + z3"
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    peer = pyfixest.feols(formula, data, vcov=vcov, weights="size", ssc=plain)
    model = ivtools.Model.from_formula(formula, data, weights="size", cluster="g")
    fit = model.fit("2sls", se=se)
    assert_allclose([fit.params["x"], fit.std_errors["x"]], [peer.coef()["x"], peer.se()["x"]])


def test_census_with_180_instruments(census):
    model = ivtools.Model.from_formula(
        "lwage ~ black + married + smsa | yob + sob + division | education ~ qob:C(yob) + qob:sob",
        census,
    )
    check(model, "ols", 0.06279322826)
    check(model, "2sls", 0.08314685651, robust=0.0097986423, heterogeneous=0.0114442103)
    check(model, "liml", 0.09532550772)
    check(model, "mbtsls", 0.09742252887)
    check(model, "ujive", 0.0985588704, robust=0.0168557574, heterogeneous=0.0198751149)
    check(model, "ujive2013", 0.09856280641, robust=0.0168577310)
    check(model, "ijive1", 0.09896551214, robust=0.0168882213)
    check(model, "jive1", 0.11370961178)


def test_census_with_30_instruments(census):
    model = ivtools.Model.from_formula("lwage ~ 1 | yob | education ~ qob:C(yob)", census)
    check(model, "ols", 0.0710810458)
    check(model, "2sls", 0.08911546134, robust=0.0162120, homoskedastic=0.0161098)
    check(model, "liml", 0.09287641647)
    assert model.diagnostics().first_stage_f == pytest.approx(4.9070689, abs=1e-7)


def test_examiners(examiners):
    first = ivtools.Model.from_formula(EXAMINERS, examiners[:1000])
    with pytest.warns(IVWarning, match="dropped 275 of 1,000 rows"):
        check(first, "ujive", 2.452386784, robust=2.151379876, heterogeneous=3.170662565)
    model = ivtools.Model.from_formula(EXAMINERS, examiners)
    with pytest.warns(IVWarning, match="1,851 alone in a cell, 69 of leverage one"):
        check(model, "ujive", 0.323179460, robust=0.080113614)
        assert model.fit("ujive").n == 32_515


def test_judges(judges):
    model = ivtools.Model.from_formula(JUDGES, judges)
    check(model, "2sls", 0.15249377)
    check(model, "ijive1", 0.15930260)
    assert model.diagnostics().first_stage_f == pytest.approx(32.62681, abs=1e-5)
    check(ivtools.Model.from_formula(JUDGES, judges, cluster="bailDate"), "cjive", 0.17421312)
