"""Inputs that have tripped other IV packages. Each gives the right answer or a clear error."""

import numpy as np
import pandas as pd
import pytest
from dense.mclr import Dense

from ivtools import IVWarning, Model

N = 240


@pytest.fixture
def data():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(N, 4)), columns=["z1", "z2", "w1", "w2"])
    frame["judge"], frame["court"] = random.integers(8, size=N), random.integers(5, size=N)
    frame["firm"], frame["year"] = random.integers(60, size=N), random.integers(1990, 2011, size=N)
    frame["offer"], frame["size"] = random.random(N) < 0.5, random.uniform(0.5, 3, size=N)
    v = random.normal(size=N)
    frame["x"] = frame.z1 + frame.offer + frame.judge / 3 + frame.w1 + v
    frame["y"] = frame.x + frame.w1 + frame.court + v + random.normal(size=N)
    return frame


def dummies(labels):
    return pd.get_dummies(labels).to_numpy(dtype=float)


def assert_matches(model, data, Z, W=(), weights=None, cluster=None):
    """Ranks, 2SLS and the robust and jackknife AR statistics against dense algebra."""
    root = np.ones(len(data)) if weights is None else np.sqrt(np.asarray(weights, dtype=float))
    y, x, Z, W = (
        np.column_stack(columns).astype(float) * root[:, None]
        for columns in ([data.y], [data.x], Z, [np.ones(len(data)), *W])
    )
    dense, found = Dense(y, x, Z, W), model.diagnostics()
    assert (found.n, found.n_instruments) == (len(data), dense.k)
    assert found.n_controls == len(data) - dense.k - dense.m
    products = dense.Y.T @ dense.P @ dense.Y
    assert model.fit("2sls").params.iloc[0] == pytest.approx(products[0, 1] / products[1, 1])
    assert model.test("ar", 0.8, robust=True).statistic == pytest.approx(
        dense.robust_ar(0.8, cluster)
    )
    if cluster is None:
        e = dense.errors(0.8)
        pairs = (dense.P - np.diag(dense.P.diagonal())) * np.outer(e, e)
        expected = pairs.sum() / np.sqrt(2 * np.sum(pairs**2))
        assert model.test("jackknife_ar", 0.8, variance="standard").statistic == pytest.approx(
            expected
        )


def both_ways(data, z, **extras):
    """The model of y on x and w1 with the instrument z, from a formula and from its columns."""
    yield Model.from_formula(f"y ~ w1 | x ~ `{z}`", data, **extras)
    columns = {option: data[name] for option, name in extras.items()}
    yield Model(data.y, data.x, data[z], controls=data.w1, **columns)


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "int8", "UInt8", "category", str])
def test_a_boolean_instrument(data, dtype):
    for model in both_ways(data.assign(offer=data.offer.astype(dtype)), "offer"):
        assert_matches(model, data, [data.offer], [data.w1])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_string_or_categorical_instrument(data, dtype):
    names = data.judge.map(dict(enumerate("ABCDEFGH"))).astype(dtype)
    for model in both_ways(data.assign(judge=names), "judge"):
        assert_matches(model, data, [dummies(data.judge)], [data.w1])


def test_unused_category_levels(data):
    levels = pd.CategoricalDtype(range(-3, 90))
    padded = data.astype(dict.fromkeys(["judge", "court", "firm"], levels))
    model = Model.from_formula("y ~ w1 | court | x ~ judge", padded, cluster="firm")
    W = [data.w1, dummies(data.court)]
    assert_matches(model, data, [dummies(data.judge)], W, cluster=data.firm)
    assert model.diagnostics().n_clusters == data.firm.nunique()


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "Int64", "float32", "int8[pyarrow]"])
def test_small_integers_do_not_overflow(data, dtype):
    a, b = data.judge * 15, data.court * 30
    small = data.assign(a=a.astype(dtype), b=b.astype(dtype))
    model = Model.from_formula("y ~ I(b**2) | x ~ a:b + I(a * a)", small, weights=small.a + 1)
    assert_matches(model, data, [a * b, a * a], [b**2], weights=a + 1)


def test_a_nullable_column_with_a_gap(data):
    gappy = data.assign(count=data.judge.astype("Int64").mask(data.index == 3))
    rest = data.drop(3)
    with pytest.warns(IVWarning, match="Dropped 1 of 240 rows"):
        models = list(both_ways(gappy, "count"))
    for model in models:
        assert_matches(model, rest, [rest.judge], [rest.w1])


@pytest.mark.parametrize(
    "formula",
    [
        "`log wage` ~ I(`âge (ans)`**2) | `région id` | éducation ~ C(`juge n°`)",
        "`log wage` ~ I(`âge (ans)`**2) + C(`région id`) + [éducation ~ C(`juge n°`)]",
    ],
)
def test_names_with_spaces_and_accents(data, formula):
    names = {"y": "log wage", "x": "éducation", "w1": "âge (ans)"}
    names |= {"court": "région id", "judge": "juge n°", "size": "poids à t"}
    model = Model.from_formula(formula, data.rename(columns=names), weights="poids à t")
    W = [data.w1**2, dummies(data.court)]
    assert_matches(model, data, [dummies(data.judge)], W, weights=data["size"])
    assert list(model.fit("2sls").params.index) == ["éducation"]


def test_a_column_called_weights(data):
    data["weights"] = data.w1**2
    assert_matches(Model.from_formula("y ~ 1 | x ~ z1", data), data, [data.z1])
    for option, used in [(None, None), ("size", data["size"]), ("weights", data.weights)]:
        model = Model.from_formula("y ~ weights | x ~ z1", data, weights=option)
        assert_matches(model, data, [data.z1], [data.weights], weights=used)


@pytest.mark.parametrize("instrument", ["C(court)", "np.sqrt(court + 0.1)", "I(court > 2)"])
def test_instruments_wholly_collinear_with_the_fixed_effects(data, instrument):
    with pytest.raises(ValueError, match="absorbed by the controls"):
        Model.from_formula(f"y ~ w1 | court | x ~ {instrument}", data).fit("2sls")


def test_instruments_partly_collinear_with_the_fixed_effects(data):
    data["court"] = data.judge // 4
    model = Model.from_formula("y ~ w1 | court | x ~ C(judge) + np.sqrt(court + 0.1)", data)
    assert_matches(model, data, [dummies(data.judge)], [data.w1, data.court])
    assert model.diagnostics().n_instruments == 6


def test_a_full_set_of_dummies_with_an_intercept(data):
    Z, W = dummies(data.judge), dummies(data.court)
    model = Model(data.y, data.x, Z, controls=np.column_stack([W, np.ones(N)]))
    assert_matches(model, data, [Z[:, 1:]], [W[:, 1:]])


@pytest.mark.parametrize("column", ["w2", "size", "firm", "court"])
def test_a_missing_value_in_one_control_weight_or_label(data, column):
    gappy, rest = data.assign(**{column: data[column].mask(data.index == 7)}), data.drop(7)
    with pytest.warns(IVWarning, match="Dropped 1 of 240 rows: 1 with a missing value"):
        model = Model.from_formula(
            "y ~ w1 + w2 | court | x ~ z1 + z2", gappy, weights="size", cluster="firm"
        )
    W = [rest.w1, rest.w2, dummies(rest.court)]
    assert_matches(model, rest, [rest.z1, rest.z2], W, rest["size"], rest.firm)
    assert model.diagnostics().n_dropped == 1


def test_a_repeated_index_with_a_missing_value(data):
    repeated = data.assign(w1=data.w1.mask(data.index == 7)).set_axis(data.index % 10)
    before, rest = repeated.copy(), data.drop(7)
    with pytest.warns(IVWarning, match="Dropped 1 of 240 rows"):
        models = list(both_ways(repeated, "z1", weights="size"))
        transformed = Model.from_formula("y ~ np.exp(w1) | x ~ z1", repeated)
    for model in models:
        assert_matches(model, rest, [rest.z1], [rest.w1], rest["size"])
    assert_matches(transformed, rest, [rest.z1], [np.exp(rest.w1)])
    pd.testing.assert_frame_equal(repeated, before)


@pytest.mark.parametrize("name", ["x", "z", "controls", "fixed_effects", "weights", "cluster"])
def test_indexes_that_disagree(data, name):
    given = {"y": data.y, "x": data.x, "z": data.z1, "controls": data[["w1", "w2"]]}
    given |= {"fixed_effects": data.court, "weights": data["size"], "cluster": data.firm}
    with pytest.raises(ValueError, match=f"The index of {name}.* differs"):
        Model(**given | {name: given[name][::-1]})
    if name in ("weights", "cluster"):
        with pytest.raises(ValueError, match=f"The index of {name} differs"):
            Model.from_formula("y ~ 1 | x ~ z1", data, **{name: given[name][::-1]})


def test_zero_weights_drop_their_rows(data):
    data.loc[data.judge == 0, "size"] = 0
    rest = data[data.judge > 0]
    with pytest.warns(IVWarning, match=f"{N - len(rest)} with zero weight"):
        model = Model.from_formula("y ~ w1 | x ~ C(judge)", data, weights="size")
    assert_matches(model, rest, [dummies(rest.judge)], [rest.w1], rest["size"])
    with pytest.raises(ValueError, match="No row is left"):
        Model.from_formula("y ~ w1 | x ~ z1", data, weights=np.zeros(N))


def test_negative_weights(data):
    data.loc[5, "size"] = -2
    with pytest.raises(ValueError, match="must not be negative; row 5 has -2"):
        Model.from_formula("y ~ w1 | x ~ z1", data, weights="size")


def test_singletons_with_weights(data):
    data.loc[:5, "court"] = range(10, 16)
    formula, rest = "y ~ w1 | court | x ~ C(judge)", data[6:]
    model = Model.from_formula(formula, data, weights="size")
    assert_matches(model, data, [dummies(data.judge)], [data.w1, dummies(data.court)], data["size"])

    root = np.sqrt(rest[["size"]].to_numpy())
    matrices = rest[["y"]], rest[["x"]], dummies(rest.judge), np.c_[rest.w1, dummies(rest.court)]
    dense = Dense(*(np.asarray(each) * root for each in matrices))
    y, x = (rest[["y", "x"]].to_numpy() * root).T
    instrument = dense.P @ x - dense.P.diagonal() / dense.M.diagonal() * (dense.M @ x)
    with pytest.warns(IVWarning, match="6 "):
        estimate = model.fit("ujive")
    assert estimate.n == N - 6
    assert estimate.params["x"] == pytest.approx(instrument @ y / (instrument @ x))


@pytest.mark.parametrize("method", ["jackknife_ar", "jackknife_lm", "clc", "two_step", "mclr"])
def test_two_regressors_given_to_a_method_for_one(data, method):
    model = Model.from_formula("y ~ 1 | x + w1 ~ z1 + z2 + C(judge)", data)
    with pytest.raises(ValueError, match=r"2 endogenous regressors\. The tests that can.* ar, "):
        model.test(method, [1, 1])
    with pytest.raises(ValueError, match=r"2 endogenous regressors\. The estimators that can"):
        model.fit("jive")


def test_a_variable_as_both_control_and_instrument(data):
    model = Model.from_formula("y ~ w1 | x ~ z1 + w1", data)
    assert_matches(model, data, [data.z1], [data.w1])
    with pytest.raises(ValueError, match="absorbed by the controls"):
        Model.from_formula("y ~ w1 | x ~ w1", data).fit("2sls")


def test_a_variable_as_both_endogenous_and_instrument(data):
    with pytest.raises(ValueError, match="both an endogenous regressor and an instrument"):
        Model.from_formula("y ~ w1 | x ~ z1 + x", data)
    with pytest.raises(ValueError, match="both endogenous and an instrument"):
        Model(data.y, data.x, data[["z1", "x"]]).fit("2sls")


def test_a_year_and_its_cube(data):
    t = (data.year - 2000) / 10  # the same span, well conditioned
    formula = "y ~ year + I(year**2) + I(year**3) + I(w1 * 1e-12) | x ~ z1 + I(z2 * 1e12)"
    model = Model.from_formula(formula, data)
    assert_matches(model, data, [data.z1, data.z2], [t, t**2, t**3, data.w1])
