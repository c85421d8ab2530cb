"""Shift-share inference, against ShiftShareSE, a dense transcription and its invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ivtools
from ivtools import IVWarning, Model
from ivtools.cli import main

CHINA = (
    "d_sh_empl ~ t2 + l_shind_manuf_cbp + l_sh_popedu_c + l_sh_popfborn + l_sh_empl_f"
    " + l_sh_routine33 + l_task_outsource + division | shock ~ IV"
)
FORMULA = "y ~ w | region | x ~ z"
NAMES = [f"s{k // 2:02}_{k % 2}" for k in range(80)]
PAIRS = np.arange(80) // 2


def zones(n=600, seed=0):
    random = np.random.default_rng(seed)
    W = random.dirichlet([0.1] * 80, n)
    z, z2, common = 5 * (W @ random.normal(size=(80, 3))).T
    w, v, u = random.normal(size=(3, n))
    x = z + z2 + v + common
    data = {"y": x + w + v + u + common, "x": x, "z": z, "z2": z2, "w": w}
    data |= {"people": random.uniform(1, 5, n), "region": random.integers(6, size=n)}
    return pd.DataFrame(data).join(pd.DataFrame(W, columns=NAMES))


def model(data, formula=FORMULA, shares=NAMES, **options):
    return Model.from_formula(formula, data, weights="people", shares=shares, **options)


def figures(found):
    errors = [each.std_errors for each in (found.fit(), found.first_stage(), found.reduced_form())]
    return np.hstack([*errors, *found.confidence_set().intervals])


class Dense:
    """Adão, Kolesár and Morales's sums, with the weights written out."""

    def __init__(self, data, instruments, clusters):
        self.W, self.weights = data[NAMES].to_numpy(), data.people.to_numpy()[:, None]
        self.members = pd.get_dummies(clusters).to_numpy(float)
        controls = np.c_[data.w, pd.get_dummies(data.region)]
        parts = (data[names].to_numpy() for names in (["y"], ["x"], instruments))
        self.y, self.x, self.z = (each - controls @ self.fit(controls, each) for each in parts)

    def fit(self, X, y):
        return np.linalg.solve(X.T @ (self.weights * X), X.T @ (self.weights * y))

    def variance(self, z, errors):
        c = self.members.T @ (self.fit(self.W, z) * (self.W.T @ (self.weights * errors)))
        return c.T @ c

    def covariance(self, z, X, y):
        bread = np.linalg.inv(z.T @ (self.weights * X))
        return bread @ self.variance(z, y - X @ bread @ z.T @ (self.weights * y)) @ bread.T


@pytest.mark.parametrize(
    ("weights", "clustered", "expected"),
    [
        ("weights", True, [-0.774226659, 0.240373045, -1.690324047, -0.389313219]),
        ("weights", False, [-0.774226659, 0.210117967, -1.40133065, -0.419822345]),
        (None, True, [-0.484492355, 0.176408460, -9.04592978, -0.284193519]),
    ],
)
def test_the_report_gives_the_values_of_shiftsharese(real_data, weights, clustered, expected):
    data, shares, sic = real_data(ivtools.datasets.china_shock)
    options = {"weights": weights, "sector_cluster": sic // 10 if clustered else None}
    report = Model.from_formula(CHINA, data, shares=shares, **options).report()
    found = [*report.estimate.params, *report.estimate.std_errors]
    assert [*found, *report.confidence_set.intervals[0]] == pytest.approx(expected, rel=1e-8)
    if weights and clustered:
        assert report.pvalue == pytest.approx(0.000421803, rel=1e-6)


@pytest.mark.parametrize("instruments", [["z"], ["z", "z2"]])
@pytest.mark.parametrize("clusters", [np.arange(80), PAIRS])
def test_every_figure_follows_the_formula(instruments, clusters):
    data = pd.concat([zones(), zones().head(300).assign(y=1.0)], ignore_index=True)  # equal rows
    found = model(data, f"y ~ w | region | x ~ {' + '.join(instruments)}", sector_cluster=clusters)
    dense = Dense(data, instruments, clusters)
    y, x, z = dense.y, dense.x, dense.z
    fitted = z @ dense.fit(z, x)
    np.testing.assert_allclose(found.fit("2sls").cov, dense.covariance(fitted, x, y))
    np.testing.assert_allclose(found.first_stage().cov, dense.covariance(z, z, x))
    np.testing.assert_allclose(found.reduced_form().cov, dense.covariance(z, z, y))
    score = z.T @ (dense.weights * (y - 0.7 * x))
    statistic = score.T @ np.linalg.solve(dense.variance(z, y - 0.7 * x), score)
    assert found.test("ar", 0.7).statistic == pytest.approx(statistic.item())
    noise = np.trace(dense.covariance(z, z, x) @ z.T @ (dense.weights * z))
    assert found.diagnostics().effective_f == pytest.approx(
        np.sum(dense.weights * fitted**2) / noise
    )


def test_the_form_order_and_scale_of_the_shares_do_not_matter():
    data, random = zones(), np.random.default_rng(1)
    W, order = data[NAMES], random.permutation(80)
    expected, by_name = figures(model(data, sector_cluster=PAIRS)), pd.Series(PAIRS, NAMES)
    for shares, labels in [
        (W.iloc[:, order], by_name),
        (list(W.columns[order]), by_name.to_dict()),
        (W.set_axis(range(80), axis=1)[order], pd.Series(PAIRS)),
        (W.columns, pd.Series(PAIRS)),
        (W.to_numpy()[:, order], [f"group {k}" for k in PAIRS[order]]),
        (sparse.coo_matrix(W.to_numpy()), PAIRS),
        (np.c_[W * random.uniform(0.9, 1.1, 80), np.zeros(600)], [*PAIRS, 99]),
    ]:
        found = model(data, shares=shares, sector_cluster=labels)
        assert figures(found) == pytest.approx(expected)
    options = {"controls": data.w, "fixed_effects": data.region, "weights": data.people}
    z = sparse.csr_array(data[["z"]].to_numpy())
    direct = Model(data.y, data.x, z, shares=W, sector_cluster=by_name, **options)
    assert figures(direct) == pytest.approx(expected)
    shuffled = model(data.sample(frac=1, random_state=0), sector_cluster=PAIRS)
    assert figures(shuffled) == pytest.approx(expected)


def test_the_shares_follow_the_rows():
    data = zones()
    gappy = data.assign(y=data.y.mask(data.index < 9), s00_0=data.s00_0.mask(data.index == 9))
    expected = figures(model(data.iloc[10:]))
    for shares in (NAMES, sparse.csr_array(gappy[NAMES].to_numpy())):
        with pytest.warns(IVWarning, match="Dropped 10 of 600"):
            found = model(gappy, shares=shares)
        assert figures(found) == pytest.approx(expected)
    other = model(data.iloc[10:], "w ~ 1 | region | x ~ z")
    with pytest.warns(IVWarning, match="Dropped"):
        reused = model(gappy, "y ~ 1 | region | x ~ z").with_outcomes(data.w, data.x)
    assert figures(reused) == pytest.approx(figures(other))
    part = Model._of(model(data)._regression.take(data.index >= 10))
    assert figures(part) == pytest.approx(expected)


def test_models_and_results_pickle():
    found = model(zones(), sector_cluster=PAIRS)
    report = pickle.loads(pickle.dumps(found.report()))
    assert report.to_text() == found.report().to_text()
    assert figures(pickle.loads(pickle.dumps(found))) == pytest.approx(figures(found))


@pytest.mark.parametrize("seed", range(3))
def test_collinear_sectors_count_as_one_shock(seed):
    data = zones()
    W, order = data[NAMES].to_numpy(), np.random.default_rng(seed).permutation(82)
    wider = np.c_[W, 0.3 * W[:, 5], W[:, 0] + 2 * W[:, 1]]
    found = model(data, shares=wider[:, order])
    joined = model(data, sector_cluster=np.r_[0, 0, 2:80])
    assert figures(found) == pytest.approx(figures(joined))
    assert "collinear" in str(found.report()) and "collinear" not in str(joined.report())


def test_the_report_measures_the_shocks():
    data = zones()
    weights = data.people @ data[NAMES] / data.people.sum()
    text = " ".join(str(model(data, sector_cluster=PAIRS).report()).split())
    for each in (weights, weights.groupby(PAIRS).sum()):
        assert f"{1 / (each @ each):.1f}" in text and f"{each.max():.1%}" in text
    assert "AKM0" in text and "sum to one" not in text


def test_incomplete_shares_are_noted_unless_their_sum_is_a_control():
    data = zones()
    data[[*NAMES, "z"]] = data[[*NAMES, "z"]].mul(data.people / 5, axis=0)
    assert "sum to one" in str(model(data).report())
    assert "sum to one" not in str(model(data, "y ~ w + people | x ~ z").report())


def assert_doubted(found, cause):
    report = found.report()
    assert report.confidence_set is None and cause in " ".join(str(report).split())
    with pytest.warns(IVWarning, match=cause):
        found.fit("2sls")


def test_few_shocks_withhold_the_set():
    assert_doubted(model(zones(), sector_cluster=np.arange(80) // 8), "too few shocks")


def test_the_instrument_must_lie_in_the_span_of_shares_and_controls():
    data = zones()
    assert_doubted(model(data.assign(z=data.z + 0.3 * data.people)), "do not span 'z'")
    assert_doubted(model(data, shares=data[NAMES].to_numpy()[::-1]), "do not span 'z'")
    residualised = data.assign(z=3 * data.z - data.w + data.region)
    assert model(residualised).test().pvalue == pytest.approx(model(data).test().pvalue)


def test_unit_effects_need_a_sectors_periods_in_one_cluster():
    data = zones()
    W = np.kron(np.eye(2), data[NAMES].head(300))
    data["z"] = W @ np.random.default_rng(0).normal(size=160)
    data["zone"], data["people"] = data.index % 300, 1.0
    formula = "y ~ 1 | zone | x ~ z"
    assert_doubted(model(data, formula, W), "50% too low")
    panel = model(data, formula, W, sector_cluster=np.arange(160) % 80)
    changes = data.head(300) - data.tail(300).to_numpy()
    differenced = Model(changes.y, changes.x, changes.z, shares=W[:300, :80], intercept=False)
    assert panel.test().statistic == pytest.approx(differenced.test().statistic)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shares": np.random.default_rng(0).random((600, 700))}, "fewer sectors than the 600"),
        ({"shares": "s00_0"}, "several sectors"),
        ({"shares": np.ones((600, 3))}, "collinear"),
        ({"shares": np.ones((80, 600))}, "shares has 80 rows"),
        ({"shares": pd.DataFrame({"name": ["a", "b"] * 300})}, "must be numbers"),
        ({"shares": []}, "shares"),
        ({"shares": ["s00_0", "s00_7"]}, "s00_7"),
        ({"shares": zones()[NAMES][::-1]}, "index of shares"),
        ({"shares": None, "sector_cluster": PAIRS}, "needs shares"),
        ({"sector_cluster": PAIRS[1:]}, "each of the 80"),
        ({"sector_cluster": "region"}, "each of the 80"),
        ({"sector_cluster": [None, *PAIRS[1:]]}, "each of the 80"),
        ({"sector_cluster": pd.Series(PAIRS, ["other", *NAMES[1:]])}, "each of the 80"),
        ({"sector_cluster": [1] * 80}, "share a sector_cluster"),
        ({"cluster": "region"}, "no cluster="),
        ({"lags": 2}, "no cluster= or lags="),
    ],
)
def test_bad_shares_are_refused_with_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        model(zones(), **options).report()


def test_every_method_allows_for_the_shocks_or_says_that_it_does_not():
    found = model(zones())
    for name in set(ivtools.methods.ESTIMATORS) - {"ols", "2sls", "liml", "fuller", "mbtsls"}:
        with pytest.raises(ValueError, match="sector shocks"):
            found.fit(name)
    for name in set(ivtools.methods.TESTS) - {"ar", "kleibergen", "clr"}:
        with pytest.raises(ValueError, match="sector shocks"):
            found.test(name, 0)
    for name in ("kleibergen", "clr"):  # with one instrument they are AR
        assert found.test(name, 0.8).pvalue == pytest.approx(found.test("ar", 0.8).pvalue)
    for options in ({"small_sample": True}, {"robust": False}):
        with pytest.raises(ValueError, match="sector shocks"):
            found.test("ar", 0, **options)
    assert "ignore the model's sector shocks" in str(found.fit("ols"))
    fit, plain = found.fit("2sls"), model(zones(), shares=None).fit("2sls")
    with pytest.warns(IVWarning, match="controls have no"):
        assert fit.control_std_errors.isna().all()
    assert fit.control_params["w"] == pytest.approx(plain.control_params["w"])


def test_the_command_line_takes_shares_by_a_pattern(tmp_path, capsys):
    zones().to_parquet(path := tmp_path / "zones.parquet")
    command = ["report", str(path), FORMULA, "--weights", "people", "--shares"]
    assert main([*command, "s*_?", "--sector-cluster", "3"]) == 0
    expected = model(zones(), sector_cluster=PAIRS).report()
    assert capsys.readouterr().out.split() == str(expected).split()
    assert main([*command, "sic*"]) == 1
    assert "sic*" in capsys.readouterr().err
