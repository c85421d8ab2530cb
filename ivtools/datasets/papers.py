"""The papers' data sets: where each is published, and how its files become a data frame."""

import bz2
import inspect
import io
import pickletools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ivtools.datasets.store import Source, load
from ivtools.errors import check_choice
from ivtools.files.r_data import RObject, as_frame, unserialize

F = TypeVar("F", bound=Callable)

_MANY_IV = "kolesarm/ManyIV/0b82852cd2cbd6f48b0223be01443ef5443566b2/data"
_JIVE = "kylebutts/jive/393e4b8e376d2a905db73df48ab457c525beff01/data"
CENSUS = Source(
    f"{_MANY_IV}/ak80.rda", "16696238436837e3d6a79a418e573f6120c22b1a61f89e1a243e0f58cda2e178"
)
EXAMINERS = Source(
    f"{_MANY_IV}/fhl.rda", "b00821d9d3aa8747c6b803362de718b0915d29182e0b60270f744c96b19b50e2"
)
JUDGES = Source(
    f"{_JIVE}/stevenson.rda", "6c0c079eb9deae6770623d853270691352cf4dfcca33b65078de79b0d6c2a72e"
)
ZONES = Source(
    "kolesarm/ShiftShareSE/e3a2d81677e52496ba95f37c00bb4fcb501b962a/data/ADH.rda",
    "53fb767413c02c1cbafb4e02dc4253c4d1ebf86959e178feeb050824012eb51e",
)
_AUTHORS = (
    "danieldreyer/Code-Replication--Social-Spillovers-in-Movie-Consumption/"
    "a2d92bdb172e9f3cd934611b3013f9b192f9c71f/ressources"
)
FIRST_STAGE = Source(
    f"{_AUTHORS}/matlab/data/opening_wkend.csv",
    "f7af2dfdf7ed474c98e9feff846f54ffcb0b9ebfab6961617d8223e2fcbb60d3",
)
OPENING_DAYS = Source(
    f"{_AUTHORS}/matlab/data/opening_wkend_clus.csv",
    "00f38a5f5d25fff032e7bf8e56d0ae3fb9f525d09bd5e84a5f8763ba62a2ea84",
)
WEATHER = Source(
    f"{_AUTHORS}/main/dta/weather_collapsed_day.dta",
    "28f1d8597815cc01ae7f683021fab0ebe0f605a641706c26c2b5eee48f2eebbb",
)
SALES = Source(
    "li-zhi-qian/weather-iv-social-spillover/366fd9cb4e380de9467313d486f7021a2ff635cd/"
    "results/ols.pkl",
    "d581fd8e38f7d6f140376d43abf13608cc08ed8df7476154fbea2d201c295fad",
)

# The authors' name of each weather share, and ours.
_SHARES = {
    **{f"mat5_{degrees}": f"temp_{degrees}" for degrees in range(10, 100, 5)},
    **{f"prec_{step}": f"precip_{step}" for step in range(6)},
    "rain": "rain",
    "snow": "snow",
}
# The authors number the days as Stata does, from Sunday.
_INSTRUMENTS = {
    f"own_{theirs}_{number}": f"{ours}_{day}"
    for theirs, ours in _SHARES.items()
    for number, day in ((6, "sat"), (0, "sun"))
}
# Each week's place among the arrays of the replication's saved regressions.
_SALES_ARRAYS = {1: 5, 2: 2, 3: 9, 4: 16, 5: 23, 6: 30}


def _downloads(function: F) -> F:
    """Add to a data set's docstring what holds for all of them."""
    raises = "DataUnavailable\n    If the data is not on this computer and cannot be downloaded."
    doc = inspect.getdoc(function) or ""  # `python -OO` strips docstrings
    function.__doc__ = doc.replace("References\n", f"Raises\n------\n{raises}\n\nReferences\n")
    return function


@_downloads
def angrist_krueger() -> pd.DataFrame:
    """329,509 men born in 1930-39, from the 1980 US census.

    Returns
    -------
    DataFrame
        `lwage` is the outcome, `education` the treatment and `qob` (quarter of birth) the
        instrument. The others are `yob`, `sob` (year and state of birth), `division`, `black`,
        `married`, `smsa` and `age`.

    References
    ----------
    Angrist and Krueger (1991). From Joshua Angrist's data archive, as prepared by Michal Kolesár.

    Examples
    --------
    >>> from ivtools import datasets
    >>> datasets.angrist_krueger().shape
    (329509, 10)
    """
    return load("angrist_krueger", _parse, CENSUS)


@_downloads
def patent_examiners() -> pd.DataFrame:
    """34,435 first patent applications, and the examiners who decided them.

    Returns
    -------
    DataFrame
        `dallowed` is the treatment, `examiner` the instrument, `ind_year` (art unit by year) the
        fixed effect and `ln_total_patents_appl` an outcome.

    References
    ----------
    Farre-Mensa, Hegde and Ljungqvist (2020). As prepared by Michal Kolesár.

    Examples
    --------
    >>> from ivtools import datasets
    >>> len(datasets.patent_examiners())
    34435
    """
    return load("patent_examiners", _parse, EXAMINERS)


@_downloads
def bail_judges() -> pd.DataFrame:
    """331,971 bail hearings in Philadelphia, before eight judges.

    Returns
    -------
    DataFrame
        `guilt` is the outcome, `jail3` the treatment and `bailDate` the fixed effect. The
        instrument `judge_pre` is stored as a number: write `C(judge_pre)` in a formula.

    References
    ----------
    Stevenson (2018). As prepared by Kyle Butts.

    Examples
    --------
    >>> from ivtools import datasets
    >>> datasets.bail_judges()["judge_pre"].nunique()
    8
    """
    return load("bail_judges", _parse, JUDGES)


class ChinaShock(NamedTuple):
    """What `china_shock` returns."""

    data: pd.DataFrame
    shares: pd.DataFrame
    sic: pd.Series


@_downloads
def china_shock() -> ChinaShock:
    """Imports from China and employment in 722 US commuting zones, in the 1990s and the 2000s.

    Returns
    -------
    data : DataFrame
        1,444 rows. `d_sh_empl` is an outcome, `shock` the treatment, `IV` the shift-share
        instrument, `weights` the population and `statefip` the state. The paper's controls are
        `t2` (the second decade), `division` and the six columns that start with `l_`.
    shares : DataFrame
        The same rows' shares of employment in 770 sectors by decade, such as `sic2011_1990`.
    sic : Series
        The four-digit industry of each column of `shares`. `sic // 10` clusters the sectors.

    References
    ----------
    Autor, Dorn and Hanson (2013). As prepared by Adão, Kolesár and Morales (2019).

    Examples
    --------
    >>> from ivtools import datasets
    >>> data, shares, sic = datasets.china_shock()
    >>> len(data), shares.shape, (sic // 10).nunique()
    (1444, (1444, 770), 136)
    """
    frame = load("china_shock", _parse_zones, ZONES)
    shares = frame.filter(regex="^sic")
    sic = pd.Series([int(name[3:7]) for name in shares], shares.columns, name="sic")
    return ChinaShock(frame.drop(columns=shares.columns), shares, sic)


def _r_object(content: bytes) -> RObject:
    """The one object in a workspace."""
    (item,) = unserialize(bz2.decompress(content), None).values
    return item


def _parse(content: bytes) -> pd.DataFrame:
    frame = as_frame(_r_object(content))
    if "bailDate" in frame:
        frame["bailDate"] = pd.to_datetime(frame["bailDate"], unit="D")
    return frame


def _parse_zones(content: bytes) -> pd.DataFrame:
    """The zones and then their shares, in one frame for the cache."""
    parts = dict(_r_object(content).named())
    zones = as_frame(parts["reg"]).astype({"statefip": "int64", "czone": "int64"})
    shares = parts["W"].values.reshape(len(zones), -1, order="F")
    # A sector has a column for each decade, which is zero in the other decade's rows.
    decades = np.where(shares[zones["t2"]].any(axis=0), 2000, 1990)
    names = [f"sic{code:.0f}_{x}" for code, x in zip(parts["sic"].values, decades, strict=True)]
    return zones.join(pd.DataFrame(shares, columns=names))


@_downloads
def gilchrist_sands() -> pd.DataFrame:
    """Ticket sales and weather on 1,671 opening-weekend days, 2002-2012, net of the calendar.

    Sales come from li-zhi-qian's public replication, whose calendar differs from the authors'.
    Estimates are within about one standard error of the published ones, and not equal to them.

    Returns
    -------
    DataFrame
        `sales_1` is sales on `date`, and `sales_2` to `sales_6` the same films' sales on that
        weekday in later weeks. The 52 instruments (`temp_*`, `precip_*`, `rain_*`, `snow_*`; rank
        48) are shares of cinemas with each weather on the opening Saturday (`_sat`) and Sunday
        (`_sun`), so rows with the same `opening_saturday` are a cluster.

    References
    ----------
    Gilchrist and Sands (2016).

    Examples
    --------
    >>> from ivtools import datasets
    >>> datasets.gilchrist_sands()["opening_saturday"].nunique()
    557
    """
    return load("gilchrist_sands", _parse_movies, OPENING_DAYS, WEATHER, SALES)


@_downloads
def gilchrist_sands_first_stage() -> pd.DataFrame:
    """The authors' own first stage, which gives their published F statistics.

    Returns
    -------
    DataFrame
        The rows and column names of `gilchrist_sands`, without weeks 2 to 6. `sales_1` and the
        instruments are net of the authors' calendar: do not mix the columns of the two frames.

    References
    ----------
    Gilchrist and Sands (2016).

    Examples
    --------
    >>> from ivtools import datasets
    >>> datasets.gilchrist_sands_first_stage().shape
    (1671, 55)
    """
    return load("movie_first_stage", _parse_first_stage, FIRST_STAGE, OPENING_DAYS, WEATHER)


@_downloads
def gilchrist_sands_instruments(count: int = 48) -> pd.DataFrame:
    """One of three sets of weather instruments, for the rows of `gilchrist_sands`.

    Parameters
    ----------
    count : {48, 36, 524}
        - 36: the temperature shares. Each day's sum to a constant, so their rank is 34.
        - 48: all shares, less the four that the others determine. The paper does not say which
          four; here they are each day's top bins of temperature and precipitation.
        - 524: those 48, and the product of each of their 34 temperature columns with each of the
          other 14. The products are of columns already net of the calendar.

    Returns
    -------
    DataFrame
        A column for each instrument.

    References
    ----------
    Navjeevan (2023), section 6.

    Examples
    --------
    >>> from ivtools import datasets
    >>> datasets.gilchrist_sands_instruments(36).shape
    (1671, 36)
    """
    check_choice("instrument set", count, (36, 48, 524))
    shares = gilchrist_sands()[list(_INSTRUMENTS.values())]
    if count == 36:
        return shares.filter(like="temp_")
    shares = shares.loc[:, ~shares.columns.str.startswith(("temp_95", "precip_5"))]
    if count == 48:
        return shares
    temperatures = shares.filter(like="temp_").columns
    others = shares.columns.drop(temperatures)
    products = {f"{a}_x_{b}": shares[a] * shares[b] for a in temperatures for b in others}
    return shares.join(pd.DataFrame(products))


def _dated_days(opening_days: bytes, weather: bytes) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The opening days and their dates, in date order. The file has no dates: weather tells."""
    from scipy.spatial import KDTree

    days = pd.read_csv(io.BytesIO(opening_days))
    record = pd.read_stata(io.BytesIO(weather)).query("date >= '2001-12-01'")
    _, match = KDTree(record[list(_SHARES)]).query(days[[f"own_{name}" for name in _SHARES]])
    dates = record.iloc[match][["date", "sat_date"]].set_axis(days.index).sort_values("date")
    return days.loc[dates.index], dates.rename(columns={"sat_date": "opening_saturday"})


def _parse_movies(opening_days: bytes, weather: bytes, regressions: bytes) -> pd.DataFrame:
    days, dates = _dated_days(opening_days, weather)
    # Unpickling would run the file's code. Listing its opcodes does not.
    arrays = [
        np.frombuffer(argument, "<f8")
        for _, argument, _ in pickletools.genops(regressions)
        if isinstance(argument, bytes | bytearray) and len(argument) == 8 * len(days)
    ]
    sales = {f"sales_{week}": arrays[place] for week, place in _SALES_ARRAYS.items()}

    iso = dates["opening_saturday"].dt.isocalendar()
    calendar = np.hstack(
        [pd.get_dummies(iso["week"]), pd.get_dummies(iso["year"]), days.filter(regex="^(dow_|h)")],
        dtype=float,
    )
    shares = days[list(_INSTRUMENTS)].rename(columns=_INSTRUMENTS)
    shares -= calendar @ np.linalg.lstsq(calendar, shares, rcond=1e-10)[0]
    return dates.assign(**sales).join(shares)


def _parse_first_stage(first_stage: bytes, opening_days: bytes, weather: bytes) -> pd.DataFrame:
    names = {"tickets_wk1d_r": "sales_1"} | {f"res_{a}": b for a, b in _INSTRUMENTS.items()}
    columns = pd.read_csv(io.BytesIO(first_stage))[list(names)].rename(columns=names)
    return _dated_days(opening_days, weather)[1].join(columns)
