"""Summaries and plots, on made-up results whose distributions are known."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ivtools.results import style
from ivtools.simulation import compare, plot_power, summarize


def oversized_test(seed=0, n=4000, method="jackknife_ar"):
    """A normal estimate of β = 1 with bias 0.1, tested one-sided with too small a variance."""
    estimate = np.random.default_rng(seed).normal(1.1, 2, n)
    frames = []
    for beta0 in (1.0, -3.0):
        pvalue = stats.norm.sf(estimate - beta0)
        columns = {"beta0": beta0, "estimate": estimate, "pvalue": pvalue, "reject": pvalue < 0.05}
        frames.append(pd.DataFrame(columns).reset_index(names="replication"))
    rest = {"length": np.nan, "error": None, "warning": None}
    return pd.concat(frames, ignore_index=True).assign(method=method, kind="estimator", **rest)


def test_measures_match_their_population_values():
    null, alternative = summarize(oversized_test(), beta=1).to_dict("records")
    z = stats.norm.isf(0.05)
    size = stats.norm.sf((z - 0.1) / 2)
    expected = {
        "rejection": size,
        "coverage": 1 - size,
        "mean_bias": 0.1,
        "median_bias": 0.1,
        "quantile_range": 4 * z,
    }
    for name, value in expected.items():
        assert null[name] == pytest.approx(value, abs=3 * null[f"{name}_se"])
    assert null["adjusted_rejection"] == pytest.approx(0.05)
    assert alternative["adjusted_rejection"] == pytest.approx(stats.norm.sf(z - 2), abs=0.03)
    assert np.isnan(alternative["coverage"])


def test_standard_errors_match_the_spread_between_simulations():
    runs = pd.concat(oversized_test(seed, n=300).assign(run=seed) for seed in range(60))
    summary = summarize(runs, beta=1, by="run").query("beta0 == -3")
    for name in ["rejection", "adjusted_rejection", "mean_bias", "median_bias", "quantile_range"]:
        assert summary[f"{name}_se"].mean() == pytest.approx(summary[name].std(), rel=0.3)
    with pytest.raises(ValueError, match="several designs"):
        summarize(runs)


def test_size_adjustment_survives_ties_and_missing_pvalues():
    results = oversized_test()
    power = summarize(results, 1)["adjusted_rejection"]
    tied = summarize(results.assign(pvalue=results["pvalue"].round(3)), 1)
    assert tied["adjusted_rejection"][0] == pytest.approx(0.05)
    margins = results.assign(statistic=-results["pvalue"], critical_value=-0.05, pvalue=np.nan)
    assert summarize(margins, 1)["adjusted_rejection"].tolist() == pytest.approx(power.tolist())


def test_lengths_keep_unbounded_sets_apart():
    results = oversized_test(n=5).head(5).assign(length=[0, 1, 5, np.inf, np.inf])
    summary = summarize(results).iloc[0]
    assert summary[["median_length", "mean_length", "unbounded"]].tolist() == [5, 2, 0.4]
    assert "median_bias" not in summary


def test_the_truth_is_found_on_a_rounded_grid_and_only_there():
    results = oversized_test(n=50)
    assert "coverage" in summarize(results, beta=1 + 2e-16)
    assert not {"coverage", "adjusted_rejection"} & set(summarize(results, beta=1.001))


def test_compare_combines_both_errors():
    ours = pd.DataFrame({"k": [5, 6], "method": "ar", "replications": 1000, "failed": 0}).assign(
        rejection=[0.05, 0.1], rejection_se=0.0, median_bias=0.3, median_bias_se=0.04
    )
    published = pd.DataFrame(
        {"k": [5, 6, 5, 7], "measure": ["rejection", "rejection", "median_bias", "rejection"]}
    ).assign(method="ar", value=0.05, decimals=6, replications=4000)
    cells = compare(ours, published)
    shares = 0.05 / np.sqrt(0.06 * 0.94 * (1 / 1000 + 1 / 4000))
    assert cells["z"].tolist() == pytest.approx([0, shares, 0.25 / np.hypot(0.04, 0.02)])
    assert cells["agrees"].tolist() == [True, False, False]


def test_plot_has_a_panel_per_design_and_a_curve_per_method():
    results = pd.concat(
        oversized_test(seed, 50, method).assign(design=seed)
        for seed in (0, 1)
        for method in ("clc_pp", "clc_krs", "mine")
    )
    summary = summarize(results, 1, by="design")
    figure = plot_power(summary, by="design")
    plt.close(figure)
    assert [ax.get_title() for ax in figure.axes] == ["design = 0", "design = 1"]
    krs, pp, _ = figure.axes[1].lines[:3]
    expected = summary.query("design == 1 and method == 'clc_pp'").sort_values("beta0")
    assert pp.get_xydata().tolist() == expected[["beta0", "rejection"]].values.tolist()
    assert pp.get_color() == krs.get_color() == style.color("clc")
    assert pp.get_linestyle() != krs.get_linestyle()
    with pytest.raises(ValueError, match="`by`"):
        plot_power(summary)
