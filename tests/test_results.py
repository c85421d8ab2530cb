import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from samples import draw

from ivtools import ConfidenceSet
from ivtools.reporting.plan import Plan
from ivtools.results.display import number

INF = math.inf
SHAPES = {
    "empty": [],
    "(-∞, ∞)": [(-INF, INF)],
    "(-∞, 0.1200] ∪ [3.400, ∞)": [(-INF, 0.12), (3.4, INF)],
    "[-1.000, 0] ∪ [1.000, 2.000] ∪ [3.000, 4000]": [(-1.0, 0.0), (1.0, 2.0), (3.0, 4e3)],
    "[1000.000010, 1000.000030]": [(1000.00001, 1000.00003)],
}


@cache
def report():
    return draw(n=300).model().report()


def odd_report(intervals, bounds=None):
    """A report whose recommended set is `intervals`, and whose JIVE has no standard error."""
    plain = report()
    found = ConfidenceSet(intervals, plain.recommended, 0.95, "x", bounds)
    jive = replace(plain.fits["jive"], cov=-plain.fits["jive"].cov)
    curves = {plain.recommended: lambda beta: 0.5 * (beta in found)}
    return replace(
        plain,
        sets={plain.recommended: found},
        fits=plain.fits | {"jive": jive},
        pvalue_functions=curves,
    )


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.00001234, "0.00001234"),
        (0.099996, "0.1000"),
        (999.96, "1,000"),
        (-1234567.8, "-1,234,568"),
        (2.5e-30, "2.500e-30"),
        (np.int64(329509), "329,509"),
        (np.True_, "yes"),
        (np.nan, "–"),
        (None, "–"),
        (-INF, "-∞"),
    ],
)
def test_numbers_are_written_for_people(value, text):
    assert number(value) == text


@pytest.mark.parametrize("text", SHAPES)
def test_each_shape_of_set_is_written_out(text):
    assert ConfidenceSet(SHAPES[text], "clc", 0.95, "x").to_text() == text


@pytest.mark.parametrize("scale", [1e-14, 1e-6, 1, 1e7])
def test_the_printed_figures_are_the_computed_ones_at_any_scale(scale):
    sample = draw(n=300)
    found = sample.model(y=scale * (sample.y + 1000 * sample.x)).report()
    line = next(line for line in found.to_text().splitlines() if line.startswith("2SLS"))
    printed = [float(word.strip("[],")) for word in line.split()[1:5]]
    row = found.estimates.loc["2sls"]
    exact = row[["estimate", "std_error", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(printed, exact, rtol=0, atol=0.05 * row.std_error)


@pytest.mark.parametrize("intervals", SHAPES.values())
def test_json_is_strict_and_loses_nothing(intervals):
    content = json.loads(json.dumps(odd_report(intervals).to_dict(), allow_nan=False))
    (found,) = content["confidence_sets"]
    assert [tuple(map(float, piece)) for piece in found["intervals"]] == intervals
    rows = {row["method"]: row for row in content["estimates"]}
    assert rows["jive"]["std_error"] is None and rows["jive"]["lower"] is None
    assert rows["2sls"]["estimate"] == report().fits["2sls"].params["x"]
    assert content["diagnostics"]["n"] == 300


def test_the_basis_says_how_each_set_was_made():
    lines = {line.split("  ")[0]: line for line in report().to_text().splitlines()}
    assert report().sets["two_step"].details["branch"] == "wald"
    assert lines["Two-step"].endswith("pre-test chose JIVE Wald")
    assert report().to_text().count("RECOMMENDED") == 1
    assert "cut off" in odd_report([(0.0, 1.0)], bounds=(-1.0, 1.0)).to_text()


def test_text_fits_a_console_and_its_encoding():
    text = odd_report([(-INF, 0.0), (0.5, 0.6), (0.7, 0.8), (0.9, 1.0), (2.0, INF)])
    assert max(map(len, text.to_text().splitlines())) <= 101
    plain = text.to_text("ascii")
    assert plain.isascii() and "(-inf, 0" in plain and "F~" in plain and "\\u" not in plain


def test_every_result_shows_a_name_as_text():
    sample = draw()
    model = sample.model(x=pd.Series(sample.x, name="<i>x</i>"))
    results = [model.fit("2sls"), model.test("ar", 1), model.confidence_set("ar"), model.report()]
    for result in results:
        assert "<i>x</i>" in repr(result)
        assert "&lt;i&gt;x" in result._repr_html_() and "<i>" not in result._repr_html_()
    assert "n_instruments" in repr(model.diagnostics())


@pytest.mark.parametrize("intervals", SHAPES.values())
def test_the_plot_shows_each_piece_and_marks_each_ray(intervals):
    figure = odd_report(intervals).plot()
    axes = figure.axes[1]
    first_row = [line for line in axes.lines if line.get_ydata()[0] == 0]
    bars = [tuple(line.get_xdata()) for line in first_row if line.get_marker() == "None"]
    low, high = axes.get_xlim()
    assert bars == [(max(a, low), min(b, high)) for a, b in intervals]
    assert len(first_row) - len(bars) == np.isinf(intervals).sum()
    assert [text.get_text() for text in axes.texts] == ["empty"] * (not intervals)
    assert "JIVE (no s.e.)" in [text.get_text() for text in axes.get_yticklabels()]


def test_the_plot_takes_only_usable_bounds():
    assert odd_report([]).plot((0, 2)).axes[0].get_xlim() == (0, 2)
    for bounds in [(2, 0), (0, INF), 3]:
        with pytest.raises(ValueError, match="bounds"):
            report().plot(bounds)


def test_a_report_of_two_regressors_projects_its_region(monkeypatch):
    quick = Plan({"2sls": {}}, {"ar": {}}, "ar", "2sls")
    for module in ("answer", "build"):
        monkeypatch.setattr(f"ivtools.reporting.{module}.plan", lambda *_, **__: quick)
    model = draw(n=200, endog=2, strength=0.8).model()
    found = model.report()
    assert found.confidence_sets.regressor.tolist() == ["x1", "x2"]
    assert found.to_text().count("projected region, RECOMMENDED") == 2
    assert len(json.loads(json.dumps(found.to_dict(), allow_nan=False))["confidence_sets"]) == 2
    axes = found.plot().axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x1", "x2")

    # A region cut off in one direction may be too short in the other as well.
    cut = model.confidence_set("ar", bounds=[(0, 2), (0.99, 1.01)])
    assert not cut.projection("x1").touches_bounds
    assert replace(found, regions={"ar": cut}).to_text().count("cut off") == 2
