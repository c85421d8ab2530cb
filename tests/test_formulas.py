"""Formulas as users type them: each gives the model that was meant, or the spelling that does."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from ivtools import IVWarning, Model
from ivtools.cli import main
from ivtools.inputs.covariates import covariates_of

pytestmark = pytest.mark.filterwarnings("ignore:Dropped:ivtools.errors.IVWarning")
N = 300


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    d = pd.DataFrame(random.normal(size=(N, 5)), columns=["w", "z", "z2", "u", "before"])
    d["firm"], d["year"] = np.divmod(np.arange(N), 10)
    d["age"], d["g"] = random.uniform(1, 4, N), random.integers(3, size=N)
    d["a"], d["b"] = random.integers(2, size=(2, N))
    d["gappy"] = d.age.mask(random.random(N) < 0.1) - 2 + d.z
    d["town"] = pd.Series(random.choice(["Ayr", "Alva", "Bute"], N)).mask(random.random(N) < 0.1)
    d["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(900, size=N), "D")
    d["day"] = d.day.mask(random.random(N) < 0.1)
    d["x"] = d.z + d.z2 + d.u
    d["y"] = d.x + d.w + d.age**2 + d.u + d.g * d.year + random.normal(size=N)
    d["treated"] = (d.x > 0).astype(int)
    return d


def fit(formula, data, **options):
    estimate = Model.from_formula(formula, data, **options).fit("2sls")
    return [estimate.n, *estimate.params, *estimate.std_errors]


def assert_same(typed, meant, data):
    assert fit(typed, data) == pytest.approx(fit(meant, data), rel=1e-7)


def known(values, *columns):
    return pd.Series(values, dtype=float).mask(pd.concat(columns, axis=1).isna().any(axis=1))


BY_HAND = {
    "I((a + b == 2) & (w > 0))": lambda d: (d.a + d.b == 2) & (d.w > 0),
    "I((w > 0) + (z2 > 0))": lambda d: 1 * (d.w > 0) + 1 * (d.z2 > 0),
    "I((w > 0) ^ (z2 > 0))": lambda d: (d.w > 0) != (d.z2 > 0),
    "I(a == 1 & w > 0)": lambda d: (d.a == 1) & (d.w > 0),
    "I(!a & b)": lambda d: (1 - d.a) * d.b,
    "I(~a * w)": lambda d: (1 - d.a) * d.w,
    "I(year & 2)": lambda d: d.year & 2,
    "I(0 < gappy < 1)": lambda d: known(d.gappy.between(0, 1), d.gappy),
    "(gappy > 0)": lambda d: known(d.gappy > 0, d.gappy),
    "I((gappy > 0) & (w > 0))": lambda d: known((d.gappy > 0) & (d.w > 0), d.gappy),
    "I(gappy.isna() | (gappy > 0))": lambda d: ~(d.gappy <= 0),
    "I(gappy > np.median(gappy))": lambda d: known(d.gappy > d.gappy.median(), d.gappy),
    "I((gappy > 0).fillna(0))": lambda d: d.gappy > 0,
    "I(np.log(gappy + 1) > 0)": lambda d: known(d.gappy > 0, d.gappy.mask(d.gappy < -1)),
    "I(gappy * (w > w.median()))": lambda d: d.gappy * (d.w > d.w.median()),
    "np.where(a == 1, gappy, 0)": lambda d: d.gappy.where(d.a == 1, 0),
    "ifelse(is.na(gappy), 0, gappy)": lambda d: d.gappy.fillna(0),
    "np.select([gappy > 1, a], [5, w])": lambda d: known(
        np.where(d.gappy > 1, 5, d.a * d.w), d.gappy
    ),
    "np.nan_to_num(gappy)": lambda d: d.gappy.fillna(0),
    "np.digitize(gappy, [0])": lambda d: known(d.gappy > 0, d.gappy),
    "w.where(gappy > 0, 0)": lambda d: known(d.w * (d.gappy > 0), d.gappy),
    "gappy.map(lambda v: 1 if v > 0 else 0)": lambda d: known(d.gappy > 0, d.gappy),
    "{[1 if v > 0 else 0 for v in gappy]}": lambda d: known(d.gappy > 0, d.gappy),
    "scale(gappy)": lambda d: d.gappy,
    "I(town != 'Ayr')": lambda d: known(d.town != "Ayr", d.town),
    "I(town %in% c('Ayr', 'a)|~'))": lambda d: known(d.town == "Ayr", d.town),
    "town.str.startswith('A')": lambda d: known(d.town != "Bute", d.town),
    "C(town).cat.codes": lambda d: d.town.map({"Alva": 0, "Ayr": 1, "Bute": 2}),
    "I(day >= '2021-01-01')": lambda d: known(d.day.dt.year > 2020, d.day),
    "day.dt.is_leap_year": lambda d: known(d.day.dt.year == 2020, d.day),
    "firm.astype(str).str.len()": lambda d: d.firm > 9,
    "I((firm + 2000)**7 / 1e23)": lambda d: (d.firm + 2000.0) ** 7 / 1e23,
    "I(np.power(firm + 2000, 7) / 1e23)": lambda d: (d.firm + 2000.0) ** 7 / 1e23,
    "I((firm + 2**60) % 2)": lambda d: d.firm % 2,
    "I(age.round(1).astype('float32') == 2.1)": lambda d: d.age.round(1) == 2.1,
    "gappy.groupby(firm).shift()": lambda d: d.groupby("firm").gappy.shift(),
    "I(w.groupby(firm).diff() > 0)": lambda d: np.sign(d.groupby("firm").w.diff()),
    "w.sort_values().rank()": lambda d: d.w.rank(),
    "I((gappy.sort_values() > 0) & a)": lambda d: known((d.gappy > 0) & d.a, d.gappy),
    "np.maximum(gappy.sort_values(), w)": lambda d: np.maximum(d.gappy, d.w),
    "I(2 * age^2 + w)": lambda d: 2 * d.age**2 + d.w,
    "I((age + w)^2)": lambda d: (d.age + d.w) ** 2,
    "c.age#c.age": lambda d: d.age**2,
    "sqrt(age)": lambda d: d.age**0.5,
    "asinh(w)": lambda d: np.arcsinh(d.w),
    "log(age, 2)": lambda d: np.log(d.age),
    "exp10(w)": lambda d: 10**d.w,
    "as.integer(gappy)": lambda d: np.trunc(d.gappy),
    "pmax(gappy, 0)": lambda d: d.gappy.clip(lower=0),
}


@pytest.mark.parametrize("expression", BY_HAND)
def test_an_expression_equals_the_column_made_by_hand(data, expression):
    data["hand"] = BY_HAND[expression](data)
    assert_same(f"y ~ {expression} | x ~ z", "y ~ hand | x ~ z", data)


def test_a_window_does_not_jump_a_gap(data):
    series = data[["y", "x", "z", "gappy"]].assign(hand=data.gappy.rolling(3).mean())
    assert_same("y ~ gappy.rolling(3).mean() | x ~ z", "y ~ hand | x ~ z", series)


def test_nullable_columns_keep_the_logic_of_pandas(data):
    data["gappy"] = data.gappy.astype("Float64")
    data["hand"] = (data.gappy > 0) & (data.w > 0)
    assert_same("y ~ I((gappy > 0) & (w > 0)) | x ~ z", "y ~ hand | x ~ z", data)


@pytest.mark.parametrize(
    "typed, meant",
    [
        *[
            (f"y ~ w | x ~ z:{dummies}", "y ~ w | x ~ z:C(g)")
            for dummies in ["factor(g)", "as.factor(g)", "i(g)", "i.g", "ib2.g"]
        ],
        ("y ~ w | x ~ i(g, z)", "y ~ w | x ~ z:C(g)"),
        ("y ~ w | x ~ i(g, z, ref=1)", "y ~ w | x ~ I(z * (g == 0)) + I(z * (g == 2))"),
        ("y ~ i(town, w, ref='Alva') | x ~ z", "y ~ w:I(town == 'Ayr') + w:I(town > 'B') | x ~ z"),
        ("y ~ g#a | x ~ i.g#c.z", "y ~ C(g):C(a) | x ~ z:C(g)"),
        ("y ~ i(g, i.a) | x ~ z", "y ~ interaction(g, a) | x ~ z"),
        ("y ~ c.age##c.age | x ~ z", "y ~ poly(age, 2, raw=TRUE) | x ~ z"),
        ("y ~ w | g[year] | x ~ z", "y ~ w + C(g) + C(g):year | x ~ z"),
        ("y ~ w | g[[year]] | x ~ z", "y ~ w + C(g):year | x ~ z"),
        ("y ~ 1 | g[w, log(age)] + a | x ~ z", "y ~ C(g)*(w + log(age)) + a | x ~ z"),
        ("y ~ w | g^a[year] | x ~ z", "y ~ w + C(g):C(a) + C(g):C(a):year | x ~ z"),
        ("y ~ w | {g in {0, 2}} | x ~ z", "y ~ w + I(g == 1) | x ~ z"),
        ("y ~ w | (g + b)^a | x ~ z", "y ~ w | g:a + b:a | x ~ z"),
        ("y ~ w | i.g##c.year | x ~ z", "y ~ w | g[year] | x ~ z"),
        ("y ~ w | factor(g) | (x ~ z)", "y ~ w + [x ~ z] | g"),
        ("y ~ w*age - w:age | x ~ z", "y ~ w + age | x ~ z"),
        ("y ~ (w + age + a)^2 - a:w | x ~ z", "y ~ w*age + a*age | x ~ z"),
        ("y ~ town/w + a*a | x ~ z", "y ~ town + w %in% town + a | x ~ z"),
        ("y ~ 0 + w + [x ~ 1 + z]", "y ~ 0 + w + [x ~ I(0 * w + 1) + z]"),
        ("y ~ w + [x ~ 1 + z]", "y ~ w | x ~ z"),
        ("y ~ 1 | C(g, Treatment(2)) ~ z + z2", "y ~ 1 | I(g == 0) + I(g == 1) ~ z + z2"),
    ],
)
def test_other_spellings_give_the_same_model(data, typed, meant):
    assert_same(typed, meant, data)


@pytest.mark.parametrize(
    "typed, meant",
    [
        ("(y - before) ~ w | x ~ z", "I(y - before) ~ w | x ~ z"),
        ("((y) - 1) ~ 0 | x ~ z", "I(y - 1) ~ 0 | x ~ z"),
        ("(y - before)/age ~ w | x ~ z", "I((y - before) / age) ~ w | x ~ z"),
        ("y*age ~ w | x ~ z", "y:age ~ w | x ~ z"),
        ("y:y ~ w | x ~ z", "np.square(y) ~ w | x ~ z"),
        ("-y ~ w | x ~ z", "I(0 - y) ~ w | x ~ z"),
        ("y > 5 ~ w | x ~ z", "y.gt(5) ~ w | x ~ z"),
        ("y ~ w + age - before | x ~ z", "y ~ w + age.sub(before) | x ~ z"),
        ("y ~ w - age - before - 1 | x ~ z", "y ~ 0 + I(w - (age + before)) | x ~ z"),
        ("y ~ 0 - w | x ~ z", "y ~ 0 + w | x ~ z"),
        ("y ~ (w + age - before):C(g) | x ~ z", "y ~ I(w + age - before):C(g) | x ~ z"),
        ("y ~ age + (age^2) | x ~ z", "y ~ poly(age, 2) | x ~ z"),
        ("y ~ age + (age)**2 | x ~ z", "y ~ poly(age, 2) | x ~ z"),
        ("y ~ age + age^2/100 | x ~ z", "y ~ poly(age, 2) | x ~ z"),
        ("y ~ age + age*age | x ~ z", "y ~ poly(age, 2) | x ~ z"),
        ("y ~ age + age:age:age | x ~ z", "y ~ age + I(age**3) | x ~ z"),
        ("y ~ age*(w + age) | x ~ z", "y ~ w*age + I(age**2) | x ~ z"),
        ("y ~ {w + 1}:{w + 1} | x ~ z", "y ~ I((w + 1)**2) | x ~ z"),
        ("y ~ (age - 2)^2 | x ~ z", "y ~ np.square(age - 2) | x ~ z"),
        ("y ~ (age + 1)^2 | x ~ z", "y ~ np.square(age + 1) | x ~ z"),
        ("y ~ (w:age)^2 | x ~ z", "y ~ np.square(w * age) | x ~ z"),
        ("y ~ age^-0.5 | x ~ z", "y ~ I(1 / sqrt(age)) | x ~ z"),
        ("y ~ 1/age | x ~ z", "y ~ np.reciprocal(age) | x ~ z"),
        ("y ~ w/age | x ~ z", "y ~ w.div(age) | x ~ z"),
        ("y ~ I(w > 0 & a) | x ~ z", "y ~ a:I(w > 0) | x ~ z"),
        ("y ~ g[year] | x ~ z", "y ~ 1 | g[year] | x ~ z"),
        ("y ~ factor(g)[log(age)] | x ~ z", "y ~ 1 | g[log(age)] | x ~ z"),
        ("y ~ g[[w, year]] | x ~ z", "y ~ 1 | g[[w, year]] | x ~ z"),
        ("y ~ w | (year - g) | x ~ z", "y ~ w + C(year - g) | x ~ z"),
        ("y ~ w | g[age^2] | x ~ z", "y ~ w + C(g)/I(age**2) | x ~ z"),
        ("y ~ w | (x - before) ~ z", "y ~ w | x.sub(before) ~ z"),
        ("y ~ w | 1 - treated ~ z", "y ~ w | I(treated == 0) ~ z"),
        ("y ~ w | x + x:x ~ z + z^2", "y ~ w | x + np.square(x) ~ poly(z, 2)"),
        ("y ~ w + [x ~ (z - z2) + z:z]", "y ~ w | x ~ z.sub(z2) + np.square(z)"),
        ("y ~ w | x ~ g^year", "y ~ w | x ~ interaction(g, year)"),
        ("y ~ w | x ~ C(g)^a^b", "y ~ w | x ~ interaction(g, a, b)"),
    ],
)
def test_following_a_refusal_gives_the_model_that_was_meant(data, typed, meant):
    followed = typed
    for _ in range(3):
        try:
            Model.from_formula(followed, data)
            break
        except ValueError as error:
            piece, hint = re.search(r"'(.+?)'.*[wW]rite (.+)\.$", str(error)).groups()
            followed = followed.replace(piece, hint, 1)
    assert followed != typed
    assert_same(followed, meant, data)


@pytest.mark.parametrize(
    "term, words",
    [
        ("C(g)^2", r"C\(g\) is a category"),
        ("w + age > 2", "whole calculation inside I"),
        ("w age", "join terms with"),
        ("'w'", "between backticks"),
        ("(1 | firm)", "out of place"),
        ("a^g[year]", "Move it there.$"),
        ("w.groupby('firm').shift()", "without quotes"),
        ("L.w", r"groupby\(unit\).shift\(1\)"),
        ("arcsinh(w)", "write np.arcsinh"),
        ("i.firn", "no column 'firn'. Did you mean 'firm'"),
        ("I(type == 1)", "no column 'type'"),
        ("I(a^b)", "several meanings"),
        ("I((w > 0) & g)", "need conditions"),
        ("I(town * 2)", "needs numbers"),
        ("np.log(w, age)", "takes 1 argument"),
        ("w.groupby(g).mean()", "transform"),
        ("as.numeric(C(g))", "could mean"),
        ("i(g, ref=7)", "7 is not among the levels"),
        ("I(w # age\n)", "Cannot read"),
        ("lists", "holds lists"),
        ("C(lists)", "holds lists"),
    ],
)
def test_a_refusal_names_its_cause(data, term, words):
    with pytest.raises(ValueError, match=words):
        Model.from_formula(f"y ~ {term} | x ~ z", data.assign(lists=[[k] for k in data.g]))


@pytest.mark.parametrize(
    "formula, words",
    [
        ("y ~ w + x:w | x ~ z", "control 'x:w' is built from the endogenous regressor 'x'"),
        ("y ~ I(x**2) + [x ~ z]", r"control 'I\(x \*\* 2\)'"),
        ("y ~ x | np.exp(x) ~ z", "control 'x'"),
        ("y ~ C(g) + treated:w | treated:C(g) ~ z:C(g)", "control 'treated:w'"),
        ("y ~ w | I(x > 0) | x ~ z", "control"),
        ("y ~ w | x ~ z + x:z", "instrument 'x:z'"),
        ("y ~ a/age | x ~ z", r"write I\(a / age\)"),
        ("y ~ I(town == 1) | x ~ z", "never equals"),
        ("y ~ I(factor(g) == '1') | x ~ z", "never equals"),
    ],
)
def test_a_doubtful_term_gets_a_warning(data, formula, words):
    with pytest.warns(IVWarning, match=words):
        Model.from_formula(formula, data)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w + I(w**2) | x + x:w ~ z + z:w",
        "y ~ log(age) | I(x / age) ~ z",
        "y ~ x.groupby(firm).shift() | firm | x ~ z + x.groupby(g).transform('mean')",
    ],
)
def test_sound_terms_get_no_warning(data, formula):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        Model.from_formula(formula, data)
    assert [each for each in heard if not str(each.message).startswith("Dropped")] == []


PANELS = {
    "by unit": lambda d: d,
    "by time": lambda d: d.sort_values(["year", "firm"]),
    "in the index": lambda d: d.set_index(["firm", "year"]),
}


@pytest.mark.parametrize("layout", PANELS)
@pytest.mark.parametrize("effects", ["0", "year + firm"])
@pytest.mark.parametrize(
    "term, within",
    [
        ("lag(w, 2)", lambda w: w.shift(2)),
        ("I(w - w.shift())", lambda w: w.diff()),
        ("w.rolling(3).mean()", lambda w: w.rolling(3).mean()),
    ],
)
def test_a_lag_across_units_is_noticed_and_its_hint_is_right(data, layout, effects, term, within):
    panel = PANELS[layout](data.assign(hand=data.groupby("firm").w.transform(within)))
    with pytest.warns(IVWarning, match="across the units") as heard:
        Model.from_formula(f"y ~ {term} | {effects} | x ~ z", panel)
    hint = re.search(r"write (.+)\.$", str(heard[0].message))[1]
    assert_same(f"y ~ {hint} | {effects} | x ~ z", f"y ~ hand | {effects} | x ~ z", panel)


def test_a_lag_in_one_series_gets_no_warning(data):
    series = data[["y", "x", "z", "w"]].assign(year=data.firm, month=data.year, hand=data.w.shift())
    assert_same("y ~ lag(w) | month | x ~ z", "y ~ hand | month | x ~ z", series)


@pytest.mark.parametrize(
    "coded",
    [
        lambda d: d.map({0: "no", 1: "yes"}),
        lambda d: pd.Categorical(d.map({0: "out", 1: "in"}), ["unused", "out", "in"]),
        lambda d: d.astype("category"),
        lambda d: d.astype(bool),
    ],
)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(g) | {0}:C(g) ~ z:C(g)",
        "y ~ w | town | town:{0} ~ z:town",
        "y ~ 1 | {0}:C(g) ~ z + z2 + w",
        "y ~ C(a) | {0} + {0}:C(a) ~ z:C(a)",
        "y ~ 1 | {0}:w ~ z:w + z2:w",
        "y ~ w | C({0}) + C({0}):w ~ z + z:w",
    ],
)
@pytest.mark.filterwarnings("ignore:.*is the treatment within a group")
def test_a_two_level_treatment_is_interacted_however_it_is_coded(data, coded, formula):
    data["arm"] = coded(data.treated)
    assert_same(formula.format("arm"), formula.format("treated"), data)


@pytest.mark.filterwarnings("ignore:.*is the treatment within a group")
def test_a_regressor_by_two_groups_keeps_both_slopes(data):
    data["sex"] = data.a.map({0: "f", 1: "m"})
    for instruments in ("z:sex", "z + z2"):
        estimate = Model.from_formula(f"y ~ 1 | x:sex ~ {instruments}", data).fit("2sls")
        assert list(estimate.params.index) == ["x:sex[f]", "x:sex[m]"]


@pytest.mark.parametrize("name", ["log.w", "i.g", "log", "class", "lag", "C", "2nd", "µ", "w.max"])
def test_a_column_may_have_any_name(data, name):
    formula = "y ~ {0} + I({0} > 0) + np.exp({0}) + {0}.abs() + C(a) | x ~ z"
    assert_same(formula.format(name), formula.format("gappy"), data.assign(**{name: data.gappy}))


def test_names_in_the_index(data):
    formula, options = "y ~ I(year**2) | firm | x ~ z", {"cluster": "firm", "weights": "age"}
    indexed = data.set_index(["firm", "year", "age"])
    assert fit(formula, indexed, **options) == pytest.approx(fit(formula, data, **options))


@pytest.mark.filterwarnings("ignore:There are only:ivtools.errors.IVWarning")
@pytest.mark.parametrize(
    "options, by_hand",
    [
        ({"weights": "1 / age^2"}, lambda d: {"weights": d.age**-2}),
        ({"weights": "~age"}, lambda d: {"weights": d.age}),
        ({"weights": "I(gappy > 0)"}, lambda d: {"weights": known(d.gappy > 0, d.gappy)}),
        ({"cluster": "g^year"}, lambda d: {"cluster": 10 * d.g + d.year}),
        ({"cluster": "I(firm // 2)"}, lambda d: {"cluster": d.firm // 2}),
        ({"cluster": "firm + year"}, lambda d: {"cluster": d[["firm", "year"]]}),
        ({"cluster": "~firm+year"}, lambda d: {"cluster": d[["firm", "year"]]}),
        ({"cluster": ["firm", "year"]}, lambda d: {"cluster": d[["firm", "year"]]}),
        ({"cluster": ["firm", np.arange(N) % 10]}, lambda d: {"cluster": d[["firm", "year"]]}),
        ({"cluster": "g^year + firm"}, lambda d: {"cluster": [10 * d.g + d.year, d.firm]}),
        ({"time": "day", "lags": 3}, lambda d: {"time": d.day, "lags": 3}),
    ],
)
def test_weights_clusters_and_time_are_found_in_the_data(data, options, by_hand):
    ours = Model.from_formula("y ~ w | x ~ z", data, **options).fit("2sls", se="robust")
    meant = Model(data.y, data.x, data.z, controls=data.w, **by_hand(data)).fit("2sls", se="robust")
    assert (ours.n, *ours.std_errors) == pytest.approx((meant.n, *meant.std_errors))


@pytest.mark.parametrize("cluster", ["firm + yaer", ["firm", "yaer"], "firm^yaer"])
def test_a_mistyped_cluster_is_named(data, cluster):
    with pytest.raises(ValueError, match="no column 'yaer'. Did you mean 'year'"):
        Model.from_formula("y ~ w | x ~ z", data, cluster=cluster)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1 | x ~ poly(z, 20, raw=True):poly(w, 20, raw=True)",
        "y ~ 1 | x ~ C(g):poly(z, 20, raw=True):poly(w, 20, raw=True)",
        "y ~ (w + z2 + u + before + age + a + b + g)**4 | x ~ z",
        "y ~ 1 | x:C(firm):C(year) ~ z",
        "y ~ poly(w, 400) | x ~ z",
    ],
)
def test_large_terms_are_refused_before_they_are_built(data, formula, monkeypatch):
    monkeypatch.setenv("IVTOOLS_MEMORY_GB", "0.0005")
    with pytest.raises(ValueError, match="GB of memory"):
        Model.from_formula(formula, data)


def test_covariates_have_the_rows_and_the_levels_of_the_model(data):
    data = data.set_axis(data.index // 2).rename(columns={"w": "a + b"})
    used = (data.town.isin(["Ayr", "Bute"]) & data.gappy.notna()).to_numpy()
    sample = Model.from_formula("y ~ 1 | x ~ z", data, weights=1.0 * used)._sample
    table, data = (
        covariates_of(sample, ["town", "a + b", "I(gappy > 0) + g", "g"], data),
        data[used],
    )
    expected = pd.get_dummies(data.town, dtype=float).add_prefix("town[").add_suffix("]")
    expected["a + b"], expected["I(gappy > 0)"] = data["a + b"], np.heaviside(data.gappy, 0)
    expected = expected.assign(g=data.g.astype(float)).set_axis(np.flatnonzero(used))
    pd.testing.assert_frame_equal(table, expected)


def test_the_command_finds_the_columns_of_any_spelling(data, tmp_path, capsys):
    data = data.rename(columns={"w": "log.w", "age": "my weight"})
    data.to_csv(tmp_path / "d.csv")
    formula = "y ~ I(log.w^2) + i.g | a[before] | x ~ z + z2"
    options = {"cluster": "firm^b", "weights": "my weight"}
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    assert main(["report", str(tmp_path / "d.csv"), formula, *flags]) == 0
    assert capsys.readouterr().out == f"{Model.from_formula(formula, data, **options).report()}\n"
    assert main(["report", str(tmp_path / "d.csv"), "y ~ lgo.w | x ~ z"]) == 1
    assert "Did you mean 'log.w'" in capsys.readouterr().err


def estimates(formula, data, **options):
    return Model.from_formula(formula, data, **options).fit("2sls").params


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w | i(g, ref=True) ~ C(firm)",
        "y ~ 0 + i(g, ref=TRUE) | x ~ z",
        "y ~ w | x ~ i(g, z, ref=T)",
        "y ~ w + i(g, age, True):a | x ~ z",
    ],
)
def test_the_first_level_is_that_of_the_rows_that_are_used(data, formula):
    explicit = re.sub("True|TRUE|T", "1", formula)
    expected = estimates(explicit, data[data.g > 0]).to_numpy()
    assert estimates(formula, data, weights=1.0 * (data.g > 0)).to_numpy() == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    "term", ["scale(v)", "center(v)", "poly(v, 2)", "bs(v, df=4)", "scale(v.values)", "cr(v, df=3)"]
)
def test_an_infinite_value_spoils_only_its_own_row_of_a_basis(data, term):
    data["v"] = data.gappy.mask(data.index == 7, -np.inf)
    formula = f"y ~ 0 + {term} | x ~ z"
    with pytest.raises(ValueError, match="infinite in row 7"):
        estimates(formula, data)
    data.loc[7, "y"] = np.nan
    assert estimates(formula, data).item() == pytest.approx(estimates(formula, data.drop(7)).item())


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("factor(g, levels=1:2)", "factor(g, levels=c(1, 2))"),
        ("factor(g, 2:0, labels = -1:1)", "factor(g, c(2, 1, 0), labels=c(-1, 0, 1))"),
        ("factor(year, levels=c(7, 1:2))", "factor(year, levels=c(7, 1, 2))"),
        ("i(year, keep=3:4)", "i(year, keep=c(3, 4))"),
        ("I(year %in% 3:5)", "I(year %in% c(3, 4, 5))"),
    ],
)
def test_a_range_is_read_as_in_r(data, short, long):
    found, expected = (estimates(f"y ~ w | {x} ~ C(firm):z", data) for x in (short, long))
    assert found.to_numpy() == pytest.approx(expected.to_numpy())
    assert [x.rpartition("[")[2] for x in found.index if x[-1] == "]"] == [
        x.rpartition("[")[2] for x in expected.index if x[-1] == "]"
    ]
    with pytest.raises(ValueError, match="Cannot read"):
        estimates("y ~ w | factor(g, levels=2*0:1) ~ C(firm)", data)
