"""The one checked sample that every method works from."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivtools._types import Array, Codes, Mask, Matrix
from ivtools.algebra.rows import combine_codes
from ivtools.errors import check_whole, warn
from ivtools.inputs.columns import (
    Columns,
    as_codes,
    as_columns,
    as_pandas,
    as_series,
    flaws,
    is_list_of_variables,
)

# Text whose order is beyond doubt, because the year comes first.
_PERIODS = (
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)",
    r"((?:1[5-9]|20)\d\d)(0\d|1[0-2])(\d\d)?",
    r"(\d{4})(?:[-/ ]|[-_ :]?M)(\d\d?)",
    *(rf"(\d{{4}})[-_/. :]?{part}(\d\d?)" for part in "HQW"),  # halves, quarters and weeks
    r"(\d{1,4})",
)
_CLOCK = r"\d{4}(?:[-/.]\d\d?[-/.]\d\d?|\d{4})(?:[T ]\d[\d:.]*( ?(?:Z|[+-][\d:]+))?)?"
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"


@dataclass(frozen=True)
class Sample:
    """Complete, finite and unweighted rows. Labels are coded 0, 1, ... without gaps."""

    y: Array
    x: Array  # a column for each endogenous regressor
    z: Columns
    controls: Columns  # without the intercept and the fixed effects
    intercept: bool
    fixed_effects: list[Codes]
    weights: Array | None
    clusters: list[Codes]  # none, one or two clusterings
    time: Codes | None  # each row's period, in order, if errors are serially correlated
    lags: int
    y_name: str
    x_names: list[str]
    labels: pd.Index  # the user's index, of every row given
    positions: Codes  # where this sample's rows stand in it
    fixed_effect_names: tuple[str, ...] = ()
    mistakes: tuple[tuple[str, bool], ...] = ()  # each in words, and whether it voids every test
    shares: Matrix | None = None  # each row's exposure to each sector's shock
    sector_clusters: Codes | None = None  # a label for each column of the shares

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def n_dropped(self) -> int:
        return len(self.labels) - self.n

    @property
    def n_clusters(self) -> int | None:
        """With two clusterings, the smaller count."""
        return min((int(codes.max()) + 1 for codes in self.clusters), default=None)

    def take(self, keep: Mask) -> "Sample":
        return replace(
            self,
            y=self.y[keep],
            x=self.x[keep],
            z=self.z.take(keep),
            controls=self.controls.take(keep),
            fixed_effects=[pd.factorize(codes[keep])[0] for codes in self.fixed_effects],
            weights=None if self.weights is None else self.weights[keep],
            clusters=[pd.factorize(codes[keep])[0] for codes in self.clusters],
            time=None if self.time is None else pd.factorize(self.time[keep], sort=True)[0],
            positions=self.positions[keep],
            shares=None if self.shares is None else self.shares[keep],
        )

    def with_outcomes(self, y: Any, x: Any) -> "Sample":
        """Another y and, unless it is None, another x, without the rows that lack them."""
        if x is None:
            x = pd.DataFrame(0.0, self.labels, self.x_names)
            x.iloc[self.positions] = self.x
        given = {"y": as_pandas(y), "x": as_pandas(x)}
        _common_index({"the model": pd.Series(index=self.labels), **given})
        columns = _outcomes(given["y"], given["x"])
        used = np.bincount(self.positions, minlength=len(self.labels)) > 0
        for name, each in zip("yx", columns, strict=True):
            _check_length(name, len(each.dense), len(self.labels), "the model")
            _refuse_infinite(each, self.labels, used)
        gaps = [(name, gap[self.positions]) for each in columns for name, gap in _gaps(each)]
        y, x = columns
        sample = replace(
            self,
            y=y.dense[self.positions, 0],
            x=x.dense[self.positions],
            y_name=y.names[0],
            x_names=x.names,
        )
        keep, causes = _complete_rows(sample, gaps)
        if causes:
            warn(f"Dropped {self.n - keep.sum():,} of {self.n:,} rows: {causes}.")
        return sample.take(keep) if causes else sample


def build_sample(
    intercept: bool, labels: pd.Index | None = None, lags: int | None = None, **given: Any
) -> Sample:
    """Check the variables, named as in `Model`, and drop incomplete rows."""
    given = {name: as_pandas(value) for name, value in given.items() if value is not None}
    for name in "yxz":
        if name not in given:
            raise ValueError(f"A model needs {name}; got None.")
    sector_cluster = given.pop("sector_cluster", None)  # not a value for each row
    effects, clusterings = (_variables(given, name) for name in ("fixed_effects", "cluster"))
    listed = {
        f"{name}[{k}]": each
        for name, values in given.items()
        if is_list_of_variables(values)
        for k, each in enumerate(values)
    }
    index = _common_index({"the data": labels, **given, **listed, **effects, **clusterings})

    y, x = _outcomes(given["y"], given["x"])
    n = len(y.dense)
    if n == 0:
        raise ValueError("The data has no rows.")
    labels = pd.RangeIndex(n) if index is None else index
    numeric = {"y": y, "x": x, "z": as_columns(given["z"], "z")}
    numeric |= {k: as_columns(given[k], k) for k in ("controls", "weights", "shares") if k in given}
    check_instruments(numeric["z"], x)
    groups = [each for name, values in effects.items() for each in as_series(values, name)]
    clusters = [each for name, values in clusterings.items() for each in as_series(values, name)]
    if len(clusters) > 2:
        raise ValueError(
            f"cluster takes one or two variables; got {len(clusters)}. For one cluster to each "
            'combination of two variables, write "a^b".'
        )

    for name, columns in numeric.items():
        _check_length(name, len(columns.dense), n)
    checked, codes = list(numeric.values()), []
    time = _time(given.get("time"), lags, n, bool(clusters))
    for series in groups + clusters:
        _check_length(str(series.name), len(series), n)
        coded, levels = as_codes(series)
        codes.append(coded)
        checked.append(Columns.of(flaws(coded, levels)[:, None], [str(series.name)]))
    gaps = [gap for columns in checked for gap in _gaps(columns)]
    gaps += [] if time is None else [("time", time.isna().to_numpy())]
    if "weights" in numeric and len(numeric["weights"].names) != 1:
        raise ValueError("weights must be one numeric column.")

    sample = Sample(
        y=y.dense[:, 0],
        x=x.dense,
        z=numeric["z"],
        controls=numeric.get("controls", Columns.join(n, [])),
        intercept=bool(intercept),
        fixed_effects=codes[: len(groups)],
        weights=numeric["weights"].toarray()[:, 0] if "weights" in numeric else None,
        clusters=codes[len(groups) :],
        time=None,
        lags=lags or 0,
        y_name=y.names[0],
        x_names=x.names,
        labels=labels,
        positions=np.arange(n),
        fixed_effect_names=tuple(str(each.name) for each in groups),
    )
    if "shares" in given:
        if clusters or time is not None:
            raise ValueError("With shares= there is no cluster= or lags=. See sector_cluster=.")
        sample = _with_shares(sample, numeric["shares"], given["shares"], sector_cluster)
    elif sector_cluster is not None:
        raise ValueError("sector_cluster needs shares=.")
    keep, causes = _complete_rows(sample, gaps)
    # What is wrong only in rows that are dropped does no harm.
    for columns in checked:
        _refuse_infinite(columns, labels, keep)
    if sample.weights is not None and (negative := keep & (sample.weights < 0)).any():
        row, weight = labels[negative].tolist()[0], sample.weights[negative][0]
        raise ValueError(f"weights must not be negative; row {row!r} has {weight:g}.")
    periods = None if time is None else _places_in_time(time[keep])
    if causes:
        warn(f"Dropped {n - keep.sum():,} of {n:,} rows: {causes}.")
        sample = sample.take(keep)
    if sample.n_clusters == 1:
        raise ValueError("cluster has a single value; clustering needs at least two clusters.")
    if periods is not None and sample.lags > periods.max() - 1:
        raise ValueError(f"lags={lags} is too many for {periods.max() + 1:,} periods.")
    return replace(sample, time=periods, clusters=_not_nested(sample.clusters))


def check_instruments(z: Columns, x: Columns) -> None:
    if len(z.names) < len(x.names):
        raise ValueError(
            f"Too few instruments: {len(z.names)} for {len(x.names)} endogenous regressors."
        )


def check_rows(sample: Sample, name: str, given: Any, length: int) -> None:
    """Refuse a variable whose rows may not be those that the model was given."""
    _check_length(name, length, len(sample.labels), "the model's data")
    _common_index({"the model": pd.Series(index=sample.labels), name: given})


def _variables(given: dict[str, Any], name: str) -> dict[str, Any]:
    """Take out one variable, a table or a list of them, each under a name for messages."""
    values = given.pop(name, [])
    if not isinstance(values, list | tuple) or (values and np.ndim(values[0]) == 0):
        return {name: values}
    return {f"{name}[{k}]": each for k, each in enumerate(values)}


def _with_shares(sample: Sample, shares: Columns, given: Any, labels: Any) -> Sample:
    """`shares` is what was `given`, read. The clusters' `labels` go by name, if both have names."""
    names, count = shares.names, len(shares.names)
    if not count or (shares.sparse is not None and not sparse.issparse(given)):
        raise ValueError("shares must be numbers, with a column for each sector.")
    named = isinstance(given, pd.DataFrame) or is_list_of_variables(given)
    named &= isinstance(labels, pd.Series | dict)
    labels = pd.Series(range(count) if labels is None else labels)
    keys = list(map(str, labels.index))
    if named and keys != names and (set(names) <= set(keys) or labels.index.dtype.kind != "i"):
        labels = labels.set_axis(keys).reindex(names)
    if len(labels) != count or labels.hasnans:
        raise ValueError(f"sector_cluster must label each of the {count:,} columns of shares.")
    (matrix,) = shares.parts
    matrix = sparse.csr_array(matrix) if (matrix != 0).mean() < 0.05 else matrix
    z = Columns.of(sample.z.toarray(), sample.z.names)  # keeps fixed effects out of sectors' sums
    return replace(sample, z=z, shares=matrix, sector_clusters=as_codes(labels)[0])


def _not_nested(clusters: list[Codes]) -> list[Codes]:
    """Where one clustering lies within the other, two-way clusters are the coarser ones."""
    if len(clusters) == 2 and combine_codes(*clusters).max() == max(map(np.max, clusters)):
        return [min(clusters, key=np.max)]
    return clusters


def _time(time: Any, lags: int | None, n: int, clustered: bool) -> pd.Series | None:
    """Each row's time. With `lags` alone, that is its position."""
    if time is None and lags is None:
        return None
    if clustered:
        raise ValueError("Pass cluster=, or time= and lags=, but not both.")
    if lags is None:
        raise ValueError("time needs lags=: over how many periods errors may be correlated.")
    check_whole("lags", lags, 0)
    series, *others = as_series(np.arange(n) if time is None else time, "time")
    _check_length("time", len(series), n)
    if others:
        raise ValueError(f"time must be one column; got {1 + len(others)}.")
    return series


def _complete_rows(sample: Sample, gaps: list[tuple[str, Mask]]) -> tuple[Mask, str]:
    """The rows to keep, and why the others go."""
    drop = np.logical_or.reduce([np.zeros(sample.n, dtype=bool), *(gap for _, gap in gaps)])
    causes = []
    if drop.any():
        where = dict.fromkeys(name for name, gap in gaps if gap.any())
        causes.append(f"{drop.sum():,} with a missing value (in {', '.join(where)})")
    if sample.weights is not None and (weightless := (sample.weights == 0) & ~drop).any():
        causes.append(f"{weightless.sum():,} with zero weight")
        drop |= weightless
    if drop.all():
        raise ValueError(f"No row is left after dropping {' and '.join(causes)}.")
    return ~drop, " and ".join(causes)


def _outcomes(y: Any, x: Any) -> tuple[Columns, Columns]:
    """y as one dense column, and x as dense columns."""
    outcome, regressors = as_columns(y, "y"), as_columns(x, "x")
    if outcome.sparse is not None and not sparse.issparse(y):
        raise ValueError(f"The outcome must be numeric, and it has labels: {outcome.names[0]}.")
    if len(outcome.names) != 1:
        raise ValueError(f"The outcome must be one column; it has {len(outcome.names)}.")
    if regressors.sparse is not None and not sparse.issparse(x):
        label = regressors.names[regressors.dense.shape[1]]
        raise ValueError(f"x must be numeric, and it has labels: {label}. Code it as 0/1 columns.")
    if not regressors.names or len(set(regressors.names)) < len(regressors.names):
        raise ValueError(f"x needs one or more columns with distinct names: {regressors.names}.")
    return (
        Columns.of(outcome.toarray(), outcome.names),
        Columns.of(regressors.toarray(), regressors.names),
    )


def _common_index(given: dict[str, Any]) -> pd.Index | None:
    indexes = [
        (name, value if isinstance(value, pd.Index) else value.index)
        for name, value in given.items()
        if isinstance(value, pd.Series | pd.DataFrame) or (name == "the data" and value is not None)
    ]
    for name, index in indexes[1:]:
        _check_length(name, len(index), len(indexes[0][1]), indexes[0][0])
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"The index of {name} differs from that of {indexes[0][0]}, so their rows may not "
                "match. Align them first, or pass arrays to match rows by position."
            )
    return indexes[0][1] if indexes else None


def _check_length(name: str, length: int, n: int, reference: str = "y") -> None:
    if length != n:
        raise ValueError(
            f"{name} has {length:,} rows, and {reference} has {n:,}. Each variable is a column."
        )


def _entries(columns: Columns, test: np.ufunc) -> Iterator[tuple[Codes, Codes]]:
    """The rows and the columns of the entries that are NaN, or infinite, as `test` says."""
    offset = 0
    for matrix in columns.parts:
        with np.errstate(invalid="ignore", over="ignore"):
            suspect = np.flatnonzero(~np.isfinite(matrix @ np.ones(matrix.shape[1])))
        if suspect.size:
            entries = sparse.coo_array(matrix[suspect])
            if np.isfinite(entries.data).all():
                raise ValueError(f"The values of {columns.names[offset]!r} are too large to add.")
            found = test(entries.data)
            yield suspect[entries.row[found]], offset + entries.col[found]
        offset += matrix.shape[1]


def _gaps(columns: Columns) -> Iterator[tuple[str, Mask]]:
    """The variables with missing values, and the rows in which they are."""
    for rows, places in _entries(columns, np.isnan):
        names = dict.fromkeys(re.sub(r"\[.*?\]", "", columns.names[k]) for k in np.unique(places))
        yield ", ".join(list(names)[:5]), np.bincount(rows, minlength=len(columns.dense)) > 0


def _refuse_infinite(columns: Columns, labels: pd.Index, used: Mask) -> None:
    for rows, places in _entries(columns, np.isinf):
        if (found := used[rows]).any():
            raise ValueError(
                f"{columns.names[places[found][0]]!r} is infinite in row "
                f"{labels[rows[found]].tolist()[0]!r}. Correct it or set it to missing."
            )


def _places_in_time(series: pd.Series) -> Codes:
    """Each row's period, counted from the earliest."""
    values = series.infer_objects()
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        values = values.astype(object).infer_objects()
    if pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer"):
        codes, written = pd.factorize(values.astype(str))
        values = _read_times(pd.Series(written, dtype=object)).take(codes)
    return pd.factorize(values, sort=True)[0]


def _read_times(written: pd.Series) -> pd.Series:
    """Something to sort by, for text that has the year first."""
    text = written.str.strip().str.upper().str.replace(r" ?(UTC|GMT)$", "Z", regex=True)
    for number, name in enumerate(_MONTHS.split(), 1):
        text = text.str.replace(rf"(?<=^\d{{4}}[-/ ]){name}[A-Z]*", str(number), regex=True)
    readings = []
    for form in _PERIODS:
        parts = text.str.extract(f"^{form}$").astype(float)
        readings.append(
            (parts.fillna(0) @ 100.0 ** -parts.columns.to_numpy()).where(parts[0].notna())
        )
    # Offsets from UTC change with the season, and a time without one is in no known zone.
    zoned = text.str.extract(f"^{_CLOCK}$")[0].notna()
    clocks = text.where(text.str.fullmatch(_CLOCK) & (zoned == zoned.any()))
    readings.append(pd.to_datetime(clocks, format="ISO8601", utc=True, errors="coerce"))
    best = max(readings, key=pd.Series.count)
    if best.hasnans:
        raise ValueError(
            f"time has the text {written[best.isna()].iloc[0]!r}, whose order is not sure. Give "
            "numbers, dates or ordered categories, or text in one form with the year first, such "
            "as 1990-01-31 09:30, 1990-01 or 1990Q1."
        )
    return best
