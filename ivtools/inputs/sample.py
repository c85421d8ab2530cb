"""The one checked sample that every method works from."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ivtools._types import Array, Codes, Mask
from ivtools.algebra.factored import as_dense
from ivtools.algebra.rows import combine_codes
from ivtools.errors import check_whole, warn
from ivtools.inputs.columns import (
    Columns,
    as_codes,
    as_columns,
    as_series,
    from_polars,
    is_list_of_variables,
)

# Text whose order is beyond doubt, because the year comes first.
_YEAR_FIRST = (
    r"(\d{4})-(\d{1,2})-(\d{1,2})",
    r"(\d{4})/(\d{1,2})/(\d{1,2})",
    r"(\d{4})-(\d\d)-(\d\d)[T ](\d\d):(\d\d):(\d\d)",
    r"(\d{4})[- :]?[Qq]([1-4])",
    r"(\d{4})(?:-|[- :]?[Mm])(\d{1,2})",
)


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
        )

    def with_outcomes(self, y: Any, x: Any) -> "Sample":
        """The same design with another y and x, given for the user's rows."""
        given = {"y": from_polars(y), "x": from_polars(x)}
        _common_index({"the model": pd.Series(index=self.labels), **given})
        columns = _outcomes(given["y"], given["x"])
        for name, each in zip("yx", columns, strict=True):
            _check_length(name, len(each.dense), len(self.labels), "the model")
            if any(gap[self.positions].any() for _, gap in _gaps(each, self.labels)):
                raise ValueError(f"The new {name} has missing values in rows that the model uses.")
        y, x = columns
        return replace(
            self,
            y=y.dense[self.positions, 0],
            x=x.dense[self.positions],
            y_name=y.names[0],
            x_names=x.names,
        )


def build_sample(
    intercept: bool, labels: pd.Index | None = None, lags: int | None = None, **given: Any
) -> Sample:
    """Check y, x, z, controls, fixed_effects, weights, cluster and time; drop incomplete rows."""
    given = {name: from_polars(value) for name, value in given.items() if value is not None}
    for name in "yxz":
        if name not in given:
            raise ValueError(f"A model needs {name}; got None.")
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
    numeric |= {k: as_columns(given[k], k) for k in ("controls", "weights") if k in given}
    if len(numeric["z"].names) < len(x.names):
        raise ValueError(
            f"Too few instruments: {len(numeric['z'].names)} for {len(x.names)} endogenous "
            "regressors."
        )
    groups = [each for name, values in effects.items() for each in as_series(values, name)]
    clusters = [each for name, values in clusterings.items() for each in as_series(values, name)]
    if len(clusters) > 2:
        raise ValueError(
            f"cluster takes one or two variables; got {len(clusters)}. For one cluster to each "
            'combination of two variables, write "a^b".'
        )

    gaps: list[tuple[str, Mask]] = []
    for name, columns in numeric.items():
        _check_length(name, len(columns.dense), n)
        gaps += _gaps(columns, labels)
    codes = [as_codes(each)[0] for each in groups + clusters]
    for series, coded in zip(groups + clusters, codes, strict=True):
        _check_length(str(series.name), len(series), n)
        gaps.append((str(series.name), coded < 0))
    time = _periods(given.get("time"), lags, n, bool(clusters))
    gaps += [] if time is None else [("time", time < 0)]
    weights = _weights(numeric["weights"], labels) if "weights" in numeric else None

    sample = Sample(
        y=y.dense[:, 0],
        x=x.dense,
        z=numeric["z"],
        controls=numeric.get("controls", Columns.join(n, [])),
        intercept=bool(intercept),
        fixed_effects=codes[: len(groups)],
        weights=weights,
        clusters=codes[len(groups) :],
        time=time,
        lags=lags or 0,
        y_name=y.names[0],
        x_names=x.names,
        labels=labels,
        positions=np.arange(n),
        fixed_effect_names=tuple(str(each.name) for each in groups),
    )
    sample = _complete_rows(sample, gaps)
    if sample.n_clusters == 1:
        raise ValueError("cluster has a single value; clustering needs at least two clusters.")
    if sample.time is not None and sample.lags > sample.time.max() - 1:
        raise ValueError(f"lags={lags} is too many for {sample.time.max() + 1:,} periods.")
    return replace(sample, clusters=_not_nested(sample.clusters))


def check_rows(sample: Sample, name: str, given: Any, length: int) -> None:
    """Refuse a variable whose rows may not be those that the model was given."""
    _check_length(name, length, len(sample.labels), "the model's data")
    _common_index({"the model": pd.Series(index=sample.labels), name: given})


def _variables(given: dict[str, Any], name: str) -> dict[str, Any]:
    """Take out one variable, a table or a list of them, each under a name for messages."""
    values = given.pop(name, [])
    if not isinstance(values, list | tuple) or (values and np.ndim(values[0]) == 0):
        return {name: values}
    return {f"{name}[{k}]": from_polars(each) for k, each in enumerate(values)}


def _not_nested(clusters: list[Codes]) -> list[Codes]:
    """Where one clustering lies within the other, two-way clusters are the coarser ones."""
    if len(clusters) == 2 and combine_codes(*clusters).max() == max(map(np.max, clusters)):
        return [min(clusters, key=np.max)]
    return clusters


def _periods(time: Any, lags: int | None, n: int, clustered: bool) -> Codes | None:
    """Each row's place in time, and −1 where it is missing. With `lags` alone, its position."""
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
    return places_in_time(series)


def _complete_rows(sample: Sample, gaps: list[tuple[str, Mask]]) -> Sample:
    drop = np.logical_or.reduce([np.zeros(sample.n, dtype=bool), *(gap for _, gap in gaps)])
    causes = []
    if drop.any():
        where = dict.fromkeys(name for name, gap in gaps if gap.any())
        causes.append(f"{drop.sum():,} with a missing value (in {', '.join(where)})")
    if sample.weights is not None and (weightless := (sample.weights == 0) & ~drop).any():
        causes.append(f"{weightless.sum():,} with zero weight")
        drop |= weightless
    if not causes:
        return sample
    if drop.all():
        raise ValueError(f"No row is left after dropping {' and '.join(causes)}.")
    warn(f"Dropped {drop.sum():,} of {sample.n:,} rows: {' and '.join(causes)}.")
    return sample.take(~drop)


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


def _gaps(columns: Columns, labels: pd.Index) -> list[tuple[str, Mask]]:
    """The rows with a missing value, and where it is. An infinite value is an error."""
    gaps, offset = [], 0
    for matrix in columns.parts:
        with np.errstate(invalid="ignore", over="ignore"):
            suspect = ~np.isfinite(matrix @ np.ones(matrix.shape[1]))
        if suspect.any():
            entries = sparse.coo_array(matrix[suspect])
            if (infinite := np.flatnonzero(np.isinf(entries.data))).size:
                row, column = entries.row[infinite[0]], entries.col[infinite[0]]
                raise ValueError(
                    f"{columns.names[offset + column]!r} is infinite in row "
                    f"{labels[suspect].tolist()[row]!r}. Correct it or set it to missing."
                )
            flawed = np.unique(entries.col[np.isnan(entries.data)])
            if not len(flawed):
                raise ValueError(f"The values of {columns.names[offset]!r} are too large to add.")
            names = [re.sub(r"\[.*?\]", "", columns.names[offset + k]) for k in flawed]
            gaps.append((", ".join(list(dict.fromkeys(names))[:5]), suspect))
        offset += matrix.shape[1]
    return gaps


def _weights(columns: Columns, labels: pd.Index) -> Array:
    if len(columns.names) != 1:
        raise ValueError("weights must be one numeric column.")
    weights = as_dense(columns.parts[0])[:, 0]
    if (negative := weights < 0).any():
        row = labels[negative].tolist()[0]
        raise ValueError(f"weights must not be negative; row {row!r} has {weights[negative][0]:g}.")
    return weights


def places_in_time(series: pd.Series) -> Codes:
    """Each row's period, counted from the earliest, and −1 where it is missing."""
    values = series.infer_objects()
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        values = values.astype(object).infer_objects()
    if pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer"):
        values = _as_numbers(values.reset_index(drop=True))
    return pd.factorize(values, sort=True)[0]


def _as_numbers(values: pd.Series) -> pd.Series:
    text = values.dropna().astype(str).str.strip()
    fits = max((text.str.extract(f"^{form}$") for form in _YEAR_FIRST), key=lambda f: f[0].count())
    if fits[0].isna().any():
        raise ValueError(
            f"time has the text {text[fits[0].isna()].iloc[0]!r}, whose order is not sure. Give "
            "numbers, dates or ordered categories, or text in one form with the year first, such "
            "as 1990-01-31, 1990-01 or 1990Q1."
        )
    digits = sum(fits[k].astype(float) * 100.0 ** (fits.shape[1] - 1 - k) for k in fits)
    return pd.Series(digits, values.index)
