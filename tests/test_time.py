"""The order of rows in time, for serially correlated errors."""

import numpy as np
import pandas as pd
import pytest
from dense.tables import sandwich
from samples import draw

from ivtools import IVWarning, Model

SAMPLE = draw(k=2)
PERIOD = np.random.default_rng(0).permutation(150) % 50  # a panel of three rows to a period
MONTHS = pd.period_range("1998-01", periods=50, freq="M")


def variance(time, **changes):
    return SAMPLE.model(time=time, lags=2, **changes).fit("ols").cov.to_numpy().item()


def test_the_rows_of_a_period_are_added_up():
    y, x, _, W = SAMPLE.weighted()
    omega = np.maximum(1 - abs(PERIOD[:, None] - PERIOD) / 3, 0)
    assert variance(PERIOD) == pytest.approx(sandwich(y, np.c_[x, W], np.c_[x, W], omega)[1][0, 0])


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(50) ** 2,
        MONTHS,
        MONTHS.to_timestamp(),
        MONTHS.strftime("%Y-%m"),
        MONTHS.strftime("%Y-%m-%d"),
        MONTHS.strftime("%Y-%m-%d 09:30:00"),
        *map(MONTHS.strftime, ["%Y%m", "%Y%m%d", "%Y.%m.%d", "%Y %b", "%Y/%m/%d 09:30"]),
        MONTHS.strftime("%Y-%m-%dT09:30:00.125Z"),
        MONTHS.strftime("%Y-%m-%d 09:30:00 UTC"),
        pd.date_range("2020-01-01", periods=50, freq="12h")
        .astype(str)
        .str.replace(" 00:00:00", ""),
        # The clocks go back, so that the text is out of order.
        pd.date_range("2020-10-25", periods=50, freq="20min", tz="Europe/Paris").astype(str),
        [f"{2000 + k // 20}-W{k % 20 + 1}" for k in range(50)],
        list(map(str, range(50))),
        [f"{each.year}m{each.month}" for each in MONTHS],
        pd.period_range("1998Q1", periods=50, freq="Q").astype(str).astype("category"),
        pd.CategoricalIndex(names := MONTHS.strftime("%b %Y"), names, ordered=True),
    ],
)
def test_only_the_order_of_the_periods_counts(labels):
    assert variance(pd.Series(pd.Index(labels)[PERIOD])) == pytest.approx(variance(PERIOD))


def test_a_row_without_a_time_is_dropped():
    text = pd.Series(MONTHS.strftime("%Y-%m")[PERIOD]).mask(PERIOD == 7)
    with pytest.warns(IVWarning, match="3"):
        assert variance(text) == pytest.approx(variance(PERIOD, weights=1.0 * (PERIOD != 7)))


@pytest.mark.parametrize(
    "first", ["01/02/1998", "1998Q1", "spring", "1998-01-01T00:00Z", "1998.25"]
)
def test_text_of_doubtful_order_is_refused(first):
    text = pd.Series([first, *MONTHS.strftime("%Y-%m-%d")[PERIOD[1:]]])
    with pytest.raises(ValueError, match=f"'{first}', whose order is not sure"):
        variance(text)


def from_formula(time):
    data = pd.DataFrame({"y": SAMPLE.y, "x": SAMPLE.x.ravel(), "z": SAMPLE.z[:, 0]})
    data = data.assign(year=1998 + PERIOD // 12, month=1 + PERIOD % 12, period=PERIOD)
    return Model.from_formula("y ~ 1 | x ~ z", data, time=time, lags=2).fit("ols").cov.iloc[0, 0]


@pytest.mark.parametrize(
    "time", ["year + month", "~year + month", "(year + month - 1)", "year^month", "year * month"]
)
def test_two_columns_are_not_taken_for_one_time(time):
    with pytest.raises(ValueError, match="time is one variable"):
        from_formula(time)


@pytest.mark.parametrize("time", ["12 * year + month", "year + (month - 1) / 12", "~period"])
def test_a_count_of_periods_is_a_time(time):
    assert from_formula(time) == pytest.approx(from_formula("period"))
