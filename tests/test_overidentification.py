"""Sargan's test and the jackknife test of over-identifying restrictions."""

import numpy as np
import pytest
from dense.estimators import Dense
from samples import draw, dummies
from scipy import stats

from ivtools.errors import IVWarning


@pytest.mark.parametrize("endog", [1, 2])
def test_sargan_agrees_with_linearmodels(endog):
    from linearmodels import IV2SLS

    sample = draw(endog=endog, cells=3)
    peer = IV2SLS(sample.y, np.column_stack([sample.w, dummies(sample.cells)]), sample.x, sample.z)
    expected, result = peer.fit().sargan, sample.model().overidentification("sargan")
    assert (result.statistic, result.pvalue) == pytest.approx((expected.stat, expected.pval))


@pytest.mark.parametrize("design", [{}, {"endog": 2, "weights": True}])
def test_the_jackknife_statistic(design):
    sample = draw(**design)
    expected = Dense(*sample.weighted()).jackknife_overidentification()
    result, df = sample.model().overidentification(level=0.9), 12 - design.get("endog", 1)
    assert result.statistic == pytest.approx(expected, rel=1e-8)
    assert result.pvalue == pytest.approx(stats.chi2.sf(expected, df))
    assert result.critical_value == pytest.approx(stats.chi2.ppf(0.9, df))


@pytest.mark.parametrize("design", [{}, {"endog": 2, "weights": True}])
def test_with_many_controls_it_is_recentred_and_says_so(design):
    sample = draw(cells=30, **design)
    result = sample.model().overidentification()
    expected = Dense(*sample.weighted()).recentred_overidentification()
    assert result.statistic == pytest.approx(expected, rel=1e-8)
    assert result.details["many_controls"]
    assert "many-controls form" in repr(result)


@pytest.mark.parametrize("method", ["sargan", "jackknife"])
def test_an_invalid_instrument_is_found(method):
    sample = draw(n=500)
    assert not sample.model().overidentification(method).reject
    assert sample.model(y=sample.y + sample.z[:, 0]).overidentification(method).reject


def test_sargan_warns_of_many_controls():
    with pytest.warns(IVWarning, match="rejects too often"):
        draw(cells=50).model().overidentification("sargan")


@pytest.mark.parametrize(
    ("design", "method", "message"),
    [
        ({"k": 1}, "jackknife", "exactly identified"),
        ({"clusters": 30}, "sargan", "independent rows"),
        ({"k": 200}, "sargan", "more rows than instruments"),
        ({"k": 200}, "jackknife", "150 of leverage one"),
        ({}, "sargent", "Did you mean 'sargan'"),
    ],
)
def test_refusals(design, method, message):
    with pytest.raises(ValueError, match=message):
        draw(**design).model().overidentification(method)
