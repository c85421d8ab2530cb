"""Files from R, Stata, SPSS, SAS and Arrow. tests/files/make.R writes those that need R."""

import decimal
import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
from pyarrow import feather, parquet

from ivtools.cli import main
from ivtools.errors import IVWarning
from ivtools.files import read_table, read_with
from ivtools.files.options import Options

FILES = Path(__file__).parent / "files"
ODD = ["odd.rds", "odd_version_2.rds", "odd_ascii.rds", "odd_native.rds"]
LONG = [10**17 + 1, 10**17 + 2]


def listed(column):
    return column.astype(object).where(column.notna(), None).tolist()


@pytest.mark.parametrize("name", ODD)
def test_r_columns_have_the_numbers_that_r_gives_them(name):
    meant = pd.read_csv(FILES / "meant.csv", dtype=object).astype(float)
    found = read_table(FILES / name, columns=meant.columns).astype(float)
    pd.testing.assert_frame_equal(found, meant, rtol=1e-15, atol=0)  # ASCII keeps 16 digits


@pytest.mark.parametrize("name", ODD)
def test_r_columns_that_are_not_plain_numbers(name):
    frame = read_table(FILES / name, categorical="spelt")
    expected = {
        "powers.2": [1, 4, 9, 49],
        "pair.high": [5, 6, 7, 8],
        "inner.b": ["p", "q", "r", "s"],
        "lists": [[1, 2], ["a"], [], [[1], []]],
        "with_na": ["a", "<NA>", "b", "a"],
        "grade": ["low", "high", None, "low"],
        "spelt": ["0.3", None, "1e+05", "123456"],
        "town": ["Zürich?", "Łódź", None, "NA"],
    }
    assert {name: listed(frame[name]) for name in expected} == expected
    assert frame.grade.cat.ordered
    if "ascii" not in name:  # there R itself rounds the bits of a 64-bit integer
        assert listed(frame.id) == [*LONG, None, 5]


def test_a_matrix_column_is_never_taken_for_one_of_its_parts(capsys):
    assert list(read_table(FILES / "odd.rds", columns="pair")) == ["pair.low", "pair.high"]
    assert main(["report", str(FILES / "odd.rds"), "y ~ 1 | series ~ pair"]) == 1
    assert "pair.low + pair.high" in capsys.readouterr().err
    names = {"columns": ["pair.low", "pair"], "optional": ["pair.low", "pair"]}
    settings = dict.fromkeys(["sheet", "encoding", "sep", "decimal", "header", "footer"])
    options = Options(**names, **settings, missing=(), numeric=(), categorical=())
    assert list(read_with(FILES / "odd.rds", options)) == ["pair.low"]


def test_a_repeated_name_means_the_first_column_as_in_r():
    with pytest.warns(IVWarning, match="renamed 'x.2'"):
        frame = read_table(FILES / "repeated.rds")
    assert frame.to_dict("list") == {"x": [1, 2], "x.2": [3, 4], "x.1": [5, 6]}
    assert read_table(FILES / "repeated.rds", columns="x.1").shape == (2, 1)


def test_a_matrix_of_time_series_is_a_table():
    assert read_table(FILES / "matrix.rds").to_dict("list") == {"gdp": [1.5, 2], "rate": [3, 4]}


def test_other_objects_in_a_workspace_do_not_block_the_data():
    assert listed(read_table(FILES / "all.RData").grade) == ["low", "high", None, "low"]
    assert read_table(FILES / "all.RData", sheet="fit$model").falling.tolist() == [4, 3, 1]


def test_an_r_file_that_is_cut_short_is_damaged(tmp_path):
    content = gzip.decompress((FILES / "odd.rds").read_bytes())
    for length in range(1, len(content), 97):
        (path := tmp_path / "cut.rds").write_bytes(content[:length])
        with pytest.raises(ValueError, match="damaged"):
            read_table(path)


@pytest.mark.parametrize("name", ["survey.dta", "survey.rds", "survey.sav"])
def test_value_labels_and_missing_codes_mean_the_same_in_each_format(name):
    with pytest.warns(IVWarning, match=r"\['code', 'judge'\].*numeric="):
        frame = read_table(FILES / name)
    assert frame.judge.tolist() == ["Ash", "Elm", "Oak", "Ash"]
    assert frame.treated.tolist() == [0, 1, 1, 0]
    assert listed(frame.school) == [0, 12, None, 16]
    if name != "survey.dta":
        assert listed(frame.income) == [None, 10, None, 20]
    told = read_table(FILES / name, columns="judge", numeric="judge", missing="Elm")
    assert listed(told.judge) == [1, None, 3, 1]


@pytest.mark.parametrize("name", ["survey.sas7bdat.xz", "survey.xpt", "survey.dta"])
def test_text_stays_text_and_dates_stay_day_numbers(name):
    frame = read_table(FILES / name, columns=["wage", "code", "day"], categorical="code")
    assert listed(frame.wage) == [1.5, 2.5, None, 4.5]
    assert frame.code.tolist() == ["1.1", "1.10", "2", "1.1"]
    assert frame.day.tolist() == [0, 1, 2, 3]


def test_an_spss_portable_file(tmp_path):
    import pyreadstat

    pyreadstat.write_por(pd.DataFrame({"X": [1.5, 2]}), str(path := tmp_path / "data.por"))
    assert read_table(path).X.tolist() == [1.5, 2]


def test_spss_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match="spss extra.*pip install pyreadstat"):
        read_table(FILES / "survey.sav")


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
def test_long_identifiers_stay_distinct_beside_a_gap(tmp_path, write):
    columns = {
        "gap": [*LONG, None],
        "code": [*LONG, -99],
        "unsigned": pyarrow.array([2**64 - 1, 2**64 - 2, None], "uint64"),
        "decimal": [*map(decimal.Decimal, LONG), None],
    }
    write(pyarrow.table(columns | {"lists": [[1], [], None]}), path := tmp_path / "data")
    frame = read_table(path, missing=-99)
    assert frame[list(columns)].nunique().tolist() == [2] * 4
    assert listed(frame.gap) == listed(frame.code) == [*LONG, None]


def test_numbers_stored_as_text_stay_text_until_declared(tmp_path):
    wages = [f"{k}.5" for k in range(30)]
    frame = pd.DataFrame({"wage": wages, "zip": "01001", "price": decimal.Decimal("1.25")})
    frame["factor"] = pd.Categorical([*wages[1:], "refused"])
    frame["reason"] = ["N"] * 25 + list("12379")
    frame.to_parquet(path := tmp_path / "data.parquet")
    with pytest.warns(IVWarning, match=r"\['wage', 'zip', 'factor', 'reason'\].*numeric="):
        assert read_table(path).iloc[0].tolist() == ["0.5", "01001", 1.25, "1.5", "N"]
    told = {"numeric": ["wage", "factor"], "categorical": ["zip", "reason"]}
    with pytest.raises(ValueError, match="'factor' has 'refused' in row 30"):
        read_table(path, **told)
    numbers = read_table(path, missing="refused", **told)[["wage", "factor"]]
    np.testing.assert_array_equal(numbers.tail(2), [[28.5, 29.5], [29.5, np.nan]])


def test_missing_applies_to_a_factor_and_to_single_precision(tmp_path):
    frame = pd.DataFrame({"g": pd.Categorical(["a", "refused"]), "x": np.float32([99.9, 1])})
    frame.to_feather(path := tmp_path / "data.feather")
    frame = read_table(path, missing=["refused", 99.9])
    assert (listed(frame.g), listed(frame.x)) == (["a", None], [None, 1])


def test_levels_that_differ_in_padding_get_a_warning(tmp_path):
    pd.DataFrame({"g": pd.Categorical(["a", "a "])}).to_parquet(path := tmp_path / "data.parquet")
    with pytest.warns(IVWarning, match="'a ' in row 2, and 'a' above"):
        read_table(path)


@pytest.mark.parametrize("version", [114, 117])
def test_old_stata_files_are_read_in_their_code_page(tmp_path, version):
    refusal, town = (x.encode("cp1251").decode("latin-1") for x in ("отказ", "Омск"))
    stored = pd.DataFrame({"age": [30, 50, -1], "town": town})
    labels = {"age": {-1: refusal}}
    stored.to_stata(path := tmp_path / "a.dta", version=version, value_labels=labels)
    frame = read_table(path, encoding="cp1251", missing="отказ")
    assert (frame.age.mean(), frame.town[0]) == (40, "Омск")
    with pytest.warns(IVWarning, match="name another code page"):
        read_table(path)
    assert read_table(path, columns="index").shape == (3, 1)


def test_new_stata_files_are_unicode_whatever_the_option_says(tmp_path):
    pd.DataFrame({"town": ["Омск"]}).to_stata(path := tmp_path / "a.dta", version=118)
    assert read_table(path, encoding="cp1251").town[0] == "Омск"


@pytest.mark.parametrize("levels", [[3, 10, 200], [0.5, 1.5, 2.5], ["low", "mid", "high"]])
@pytest.mark.parametrize("ordered", [False, True])
def test_parquet_keeps_categories(tmp_path, levels, ordered):
    judge = pd.Categorical([levels[2], None, levels[0], levels[1]], levels, ordered)
    pd.DataFrame({"judge": judge}).to_parquet(path := tmp_path / "a.parquet")
    found = read_table(path).judge.cat
    assert (list(found.categories), list(found.codes)) == (levels, [2, -1, 0, 1])
    assert found.ordered == ordered


@pytest.mark.parametrize("writer", ["write_ipc", "write_parquet"])
def test_categories_from_polars(tmp_path, writer):
    labels = ["b", None, "a", "b"]
    kinds = {"plain": pl.Categorical, "listed": pl.Enum(["b", "a"]), "text": pl.String}
    getattr(pl.DataFrame(dict.fromkeys(kinds, labels), kinds), writer)(path := tmp_path / "a")
    frame = read_table(path)
    assert [list(frame[name].cat.codes) for name in ("plain", "listed")] == [
        [1, -1, 0, 1],
        [0, -1, 1, 0],
    ]
    assert frame.text.dropna().tolist() == ["b", "a", "b"]
