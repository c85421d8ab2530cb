"""The same data gives the same model, however it is held and whatever its dropped rows hold."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest

from ivtools import Model

pytestmark = pytest.mark.filterwarnings("ignore:Dropped|There are only")
N = 360
ARMS = ["none", "low", "high"]


@pytest.fixture
def data():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(rng.normal(size=(N, 4)), columns=["z", "v", "w", "u"])
    frame["g"], frame["t"] = rng.integers(4, size=N), np.arange(N) % 12
    frame["x"] = frame.z * (1 + frame.g) + frame.u
    frame["arm"] = pd.Categorical.from_codes(np.digitize(frame.x + frame.v, [-1, 1]), ARMS, True)
    return frame.assign(y=frame.x * frame.g + frame.w + frame.u + rng.normal(size=N))


def assert_same(left, right, names=True):
    fits = left.fit("2sls"), right.fit("2sls")
    assert fits[0].n == fits[1].n
    np.testing.assert_allclose(fits[0].params, fits[1].params)
    np.testing.assert_allclose(fits[0].std_errors, fits[1].std_errors)
    assert not names or list(fits[0].params.index) == list(fits[1].params.index)


def in_arrow(frame):
    table = pyarrow.Table.from_pandas(frame).replace_schema_metadata()
    table = table.drop_columns("w").append_column("w", pyarrow.array(frame.w.to_numpy()))  # NaN
    return pyarrow.concat_tables([table[:100], table[100:]])


def in_polars(frame):
    enums = {
        name: pl.Enum(list(x.cat.categories)) for name, x in frame.select_dtypes("category").items()
    }
    return pl.from_arrow(in_arrow(frame)).cast(dict.fromkeys(enums, pl.String)).cast(enums)


HOLDERS = {
    "arrow": in_arrow,
    "arrow-backed": lambda frame: in_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": in_polars,
    "lazy": lambda frame: in_polars(frame).lazy(),
    "polars-backed": lambda frame: in_polars(frame).to_pandas(use_pyarrow_extension_array=True),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w | arm ~ z + v", {}),
        ("y ~ I(w > 0) | x ~ z", {}),
        ("y ~ 1 | firm | x ~ z", {"cluster": "firm"}),
        ("y ~ 1 | x ~ z", {"time": "month", "lags": 2}),
        ("y ~ day.dt.month | x ~ z", {"cluster": "w"}),
    ],
)
def test_every_kind_of_frame_gives_the_same_model(data, holder, formula, options):
    days = pd.date_range("2000", periods=12, freq="MS")
    data["day"], data["firm"] = days[data.t], pd.array(10**18 + data.t, "Int64")
    data["month"] = pd.Categorical.from_codes(data.t, days.strftime("%b"), ordered=True)
    data.loc[:3, "w"], data.loc[9, "firm"], data.loc[11, "arm"] = np.nan, None, None
    held = HOLDERS[holder](data)
    assert_same(*(Model.from_formula(formula, each, **options) for each in (held, data)))


@pytest.mark.parametrize("holder", ["arrow", "arrow-backed", "polars"])
def test_columns_passed_one_by_one_keep_their_meaning(data, holder):
    data["firm"] = pd.array([None, *(10**18 + data.t[1:])], "Int64")
    models = (
        Model(d["y"], d["x"], d["z"], controls=d["arm"], fixed_effects=[d["firm"], d["g"]])
        for d in (HOLDERS[holder](data), data)
    )
    assert_same(*models, names=False)


def test_the_base_level_of_a_polars_category_does_not_follow_the_rows(data):
    frame = in_polars(data).cast({"arm": pl.String}).sort("arm", descending=True)
    model = Model.from_formula("y ~ 1 | arm ~ z + v", frame.cast({"arm": pl.Categorical}))
    assert list(model.fit("2sls").params.index) == ["arm[low]", "arm[none]"]


def test_python_objects_in_polars_are_their_values(data):
    held = in_polars(data).with_columns(t=pl.Series([f"t{t}" for t in data.t], dtype=pl.Object))
    assert_same(*(Model.from_formula("y ~ 1 | t | x ~ z", each) for each in (held, data)))


@pytest.mark.parametrize("role", ["fixed_effects", "cluster"])
def test_each_level_of_a_multiindex_is_a_variable(data, role):
    panel = data.set_index(["g", "t"])
    indexed = Model(panel.y, panel.x, panel.z, **{role: panel.index})
    assert_same(indexed, Model(data.y, data.x, data.z, **{role: data[["g", "t"]]}))


@pytest.mark.parametrize("lost_by", [{"y": np.nan}, {"size": 0.0}])
@pytest.mark.parametrize("level", [0, 3])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(g) | x + x:C(g) ~ z:C(g)",
        "y ~ C(g) | x:C(g) ~ z:C(g)",
        "y ~ C(g) | x + x:C(g, Sum) ~ z:C(g)",
        "y ~ 1 | g | i(g, x, ref=1) ~ i(g, z, ref=1)",
        "y ~ ratio + C(g):ratio | x ~ z",
        "y ~ C(code) | x ~ z",
        "y ~ 1 | code^t | x ~ z",
    ],
)
def test_dropped_rows_leave_no_trace(data, formula, level, lost_by):
    lost = data.g == level
    data = data.assign(size=1.0, ratio=data.w.mask(lost, np.inf), code=data.g / ~lost)
    data["code"] = data.code.mask(lost, -np.inf)
    data["when"] = (2000 + data.t).astype(str).mask(lost, "unknown")
    data.loc[lost, list(lost_by)] = list(lost_by.values())
    options = {"weights": "size", "time": "when", "lags": 1}
    assert_same(*(Model.from_formula(formula, each, **options) for each in (data, data[~lost])))


@pytest.mark.parametrize("formula", ["y ~ C(code) | x ~ z", "y ~ 1 | code^t | x ~ z"])
def test_an_infinite_label_in_a_row_that_is_used_is_refused(data, formula):
    with pytest.raises(ValueError, match="code.* is infinite in row 7"):
        Model.from_formula(formula, data.assign(code=(1.0 * data.g).mask(data.index == 7, np.inf)))


def test_a_base_level_that_is_dropped_is_refused(data):
    data.loc[data.arm == "low", "y"] = np.nan
    with pytest.raises(ValueError, match="base level.*dropped rows"):
        Model.from_formula("y ~ 1 | C(arm, Treatment('low')) ~ z", data)


CODINGS = {
    "Sum": [[1, 0], [0, 1], [-1, -1]],
    "contr.sum": [[1, 0], [0, 1], [-1, -1]],
    "contrasts=Helmert()": [[-1, -1], [1, -1], [0, 2]],
    "contr.SAS": [[1, 0], [0, 1], [0, 0]],
    "contr.SAS('low')": [[1, 0], [0, 0], [0, 1]],
    "Treatment": [[0, 0], [1, 0], [0, 1]],
    "Diff": np.array([[-2, -1], [1, -1], [1, 2]]) / 3,
    "Poly": np.array([[-1, 1], [0, -2], [1, 1]]) / np.sqrt([2, 6]),
    "contr.custom([[1, 0], [2, 1], [0, 5]])": [[1, 0], [2, 1], [0, 5]],
}


@pytest.mark.filterwarnings("ignore:'[ab]' is fitted as a line")
@pytest.mark.parametrize("name", CODINGS)
def test_contrasts_give_the_coefficients_of_their_columns(data, name):
    data[["a", "b"]] = np.array(CODINGS[name], float)[data.arm.cat.codes]

    def coefficients(arm):
        treated = Model.from_formula(f"y ~ w | {arm} ~ z + v", data).fit("2sls")
        varying = Model.from_formula(f"y ~ arm | x + x:({arm}) ~ z:arm", data).fit("2sls")
        as_instrument = Model.from_formula(f"y ~ 1 | x ~ {arm}", data).first_stage()
        as_control = Model.from_formula(f"y ~ {arm} | x ~ z", data).fit("2sls")
        return np.r_[
            treated.params, varying.params, as_instrument.params, as_control.control_params
        ]

    np.testing.assert_allclose(coefficients(f"C(arm, {name})"), coefficients("a + b"))


@pytest.mark.parametrize("held", [lambda t: t.astype("category"), lambda t: t.astype(str)])
@pytest.mark.parametrize("part", ["w | g[t]", "w | g[[t]]", "g##c.t", "c.t##c.t", "C(t) + g#c.t"])
def test_a_slope_on_numbers_held_as_labels(data, held, part):
    formula = f"y ~ {part} | x ~ z"
    assert_same(*(Model.from_formula(formula, d) for d in (data.assign(t=held(data.t)), data)))


@pytest.mark.parametrize("part", ["w | g[arm]", "g#c.arm"])
def test_a_slope_on_words_is_refused(data, part):
    with pytest.raises(ValueError, match="slope needs numbers"):
        Model.from_formula(f"y ~ {part} | x ~ z", data)


@pytest.mark.parametrize(
    ("levels", "written"),
    [
        (["0", "1", "2"], "1.0"),
        (["00", "01", "02"], "1"),
        ([0.0, 1.0, 2.0], "'1'"),
        (pd.date_range("2001", periods=3), "'2001-01-02'"),
        (pd.date_range("2001", periods=3, tz="Asia/Tokyo"), "'2001-01-02'"),
        (pd.date_range("2001", periods=3).date, "'2001-01-02'"),
        (pd.period_range("2001Q1", periods=3, freq="Q"), "'2001Q2'"),
    ],
)
@pytest.mark.parametrize("term", ["C(k, Treatment({}))", "relevel(k, {})", "i(k, ref={})"])
def test_a_base_level_may_be_written_in_another_type(data, levels, written, term):
    data["k"] = pd.Index(levels)[data.arm.cat.codes]
    terms = term.format(written), "I(arm == 'none') + I(arm == 'high')"
    assert_same(*(Model.from_formula(f"y ~ 1 | {x} ~ z + v", data) for x in terms), names=False)


def test_factor_orders_and_renames_levels_and_drops_the_others(data):
    term = "factor(g, levels=c(2, 0, 1, 9), labels=c('two', 'zero', 'one', 'nine'))"
    model = Model.from_formula(f"y ~ 1 | {term} ~ z + v", data)
    plain = Model.from_formula("y ~ 1 | I(g == 0) + I(g == 1) ~ z + v", data[data.g < 3])
    assert_same(model, plain, names=False)
    assert [name.removeprefix(term) for name in model.fit("2sls").params.index] == [
        "[zero]",
        "[one]",
    ]
