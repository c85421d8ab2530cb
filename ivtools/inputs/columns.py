"""Users' variables as numeric columns. A missing value is a NaN, in sparse columns too."""

from dataclasses import dataclass, replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pandas.api import types
from scipy import sparse

from ivtools._types import Array, Codes, Mask, Matrix
from ivtools.algebra.factored import scale_rows
from ivtools.algebra.limits import TOO_LARGE_TO_COPY, require_memory
from ivtools.algebra.rows import indicator
from ivtools.errors import warn


@dataclass(frozen=True)
class Columns:
    """A matrix in two parts. `names` has the dense columns' names, then the sparse ones'."""

    dense: Array
    sparse: Matrix | None
    names: list[str]

    @classmethod
    def of(cls, matrix: Matrix, names: list[str]) -> "Columns":
        if sparse.issparse(matrix):
            return cls(np.empty((matrix.shape[0], 0)), matrix, names)
        return cls(matrix, None, names)

    @classmethod
    def join(cls, n: int, parts: list["Columns"]) -> "Columns":
        if len(parts) == 1:
            return parts[0]
        thin = [part.sparse for part in parts if part.sparse is not None]
        return cls(
            np.hstack([np.empty((n, 0)), *(part.dense for part in parts)]),
            sparse.hstack(thin, format="csr") if thin else None,
            [name for part in parts for name in part.names[: part.dense.shape[1]]]
            + [name for part in parts for name in part.names[part.dense.shape[1] :]],
        )

    @classmethod
    def products(cls, n: int, terms: list[list["Columns"]]) -> "Columns":
        """The products of each term's factors, side by side."""
        dense = [term for term in terms if all(factor.sparse is None for factor in term)]
        width = sum(prod(len(factor.names) for factor in term) for term in dense)
        if any(len(term) > 1 for term in dense):
            size = min(len(terms), 2) * n * width  # several terms are built, then joined
            require_memory(size, f"Building {width:,} columns", "Use fewer interactions")
        return cls.join(n, [reduce(interact, term) for term in terms])

    @property
    def parts(self) -> list[Matrix]:
        """The dense and the sparse matrix, each if it has columns."""
        return [each for each in (self.dense, self.sparse) if each is not None and each.shape[1]]

    def take(self, keep: Mask | Codes) -> "Columns":
        thin = None if self.sparse is None else self.sparse[keep]
        return Columns(self.dense[keep], thin, self.names)

    def occurring(self) -> "Columns":
        """Without the dummies of levels that no row has."""
        if self.sparse is None:
            return self
        width, found = self.dense.shape[1], np.flatnonzero(abs(self.sparse).sum(axis=0) != 0)
        names = self.names[:width] + [self.names[width + k] for k in found]
        return Columns(self.dense, self.sparse[:, found], names)

    def toarray(self) -> Array:
        if self.sparse is None:
            return self.dense
        size = len(self.dense) * len(self.names)
        require_memory(2 * size, f"A dense copy of {len(self.names):,} columns", "Use fewer")
        return np.hstack([self.dense, self.sparse.toarray()])


def as_pandas(data: Any, date_as_object: bool = False) -> Any:
    """Data from Polars or Arrow, or held by pandas in Arrow's types, in pandas' own types.

    Everything else here can then rely on those. Any other value is returned as it is.
    """
    if type(data).__module__.partition(".")[0] == "polars":
        if hasattr(data, "to_frame"):
            return as_pandas(data.to_frame()).iloc[:, 0].rename(data.name or None)
        data = data.lazy().collect()
        # Arrow would get the addresses of Python's objects.
        objects = {each.name: each.to_list() for each in data if str(each.dtype) == "Object"}
        return as_pandas(data.to_arrow()).assign(**objects)
    if isinstance(data, pyarrow.Table | pyarrow.RecordBatch):
        # Polars sorts its Categorical by alphabet, and stores the labels as it met them.
        unsorted = [each.name for each in data.schema if "_PL_CATEGORICAL" in str(each.metadata)]
        data = as_pandas(data.to_pandas(types_mapper=pd.ArrowDtype), date_as_object)
        for name in set(unsorted).intersection(data.select_dtypes("category")):
            data[name] = data[name].cat.reorder_categories(sorted(data[name].cat.categories))
    elif isinstance(data, pd.DataFrame):
        backed = [k for k, dtype in enumerate(data.dtypes) if isinstance(dtype, pd.ArrowDtype)]
        data = data.copy(deep=False) if backed else data
        for place in backed:
            data.isetitem(place, as_pandas(data.iloc[:, place], date_as_object))
    elif isinstance(data, list | tuple) and data and np.ndim(data[0]):
        data = [as_pandas(each) for each in data]
    elif isinstance(data, pyarrow.Array | pyarrow.ChunkedArray):
        data = _from_arrow(data, date_as_object).array
    elif isinstance(getattr(data, "dtype", None), pd.ArrowDtype):
        values = _from_arrow(pd.array(data).__arrow_array__(), date_as_object)
        is_series = isinstance(data, pd.Series)
        data = values.set_axis(data.index).rename(data.name) if is_series else values.array
    return data


def _from_arrow(column: Any, date_as_object: bool) -> pd.Series:
    kind = column.type
    if pyarrow.types.is_dictionary(kind):
        # Each chunk has a dictionary of its own, which may hold a gap or repeat a label.
        chunks = getattr(column, "chunks", [column]) or [pyarrow.array([], kind)]
        every = pyarrow.chunked_array([chunk.dictionary for chunk in chunks])
        places, levels = pd.factorize(_from_arrow(every, date_as_object))
        own = np.split(places, np.cumsum([len(chunk.dictionary) for chunk in chunks]))
        codes = [
            np.append(known, -1)[chunk.indices.cast("int64").fill_null(-1).to_numpy()]
            for chunk, known in zip(chunks, own, strict=False)
        ]
        return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels, kind.ordered))
    if column.null_count and (pyarrow.types.is_integer(kind) or pyarrow.types.is_boolean(kind)):
        # As floats, long identifiers would merge.
        name = str(kind).capitalize().replace("Uint", "UInt").replace("Bool", "boolean")
        return pd.Series(types.pandas_dtype(name).__from_arrow__(column))
    try:
        return column.to_pandas(date_as_object=date_as_object)
    except (pyarrow.ArrowException, TypeError, ValueError):  # a type that pandas does not have
        return pd.Series(pd.arrays.ArrowExtensionArray(column))


def as_numbers(series: pd.Series) -> Array | None:
    """The values as floats, or None if they are labels."""
    if series.dtype == object:
        kind = types.infer_dtype(series, skipna=True)
        if kind not in {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}:
            return None
        return series.mask(series.isna(), np.nan).to_numpy(dtype=float)
    if types.is_complex_dtype(series.dtype):
        raise ValueError(f"{series.name!r} holds complex numbers.")
    if types.is_numeric_dtype(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return None


def as_codes(series: pd.Series) -> tuple[Codes, pd.Index]:
    """A code for each label that occurs, −1 where it is missing, and the labels."""
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        series = pd.Series(as_numbers(series))  # a nullable type tells NaN from missing
    try:
        codes, levels = pd.factorize(series, sort=True)
    except (TypeError, NotImplementedError):
        if not all(map(types.is_hashable, series)):
            message = f"{series.name!r} holds lists or tables, not one value for each row."
            raise ValueError(message) from None
        codes, levels = pd.factorize(series)  # labels of mixed types have no order
    return codes.astype(np.intp, copy=False), levels


def flaws(codes: Codes, levels: pd.Index) -> Array:
    """One for each row, but NaN where its label is missing and ∞ where that is infinite."""
    infinite = [level in (np.inf, -np.inf) for level in levels.tolist()]
    return np.append(np.where(infinite, np.inf, 1), np.nan)[codes]


def dummies(series: pd.Series) -> Columns:
    """A sparse column for every label that occurs."""
    codes, levels = as_codes(series)
    matrix = indicator(np.maximum(codes, 0), flaws(codes, levels))
    return Columns.of(matrix, [f"{series.name}[{level}]" for level in levels.tolist() or [""]])


def interact(first: Columns, second: Columns) -> Columns:
    """Every product of a column of each, without the pairs of dummies that never meet."""
    (a,), (b,) = first.parts, second.parts
    n, width = b.shape
    with np.errstate(invalid="ignore"):
        if not sparse.issparse(a) and not sparse.issparse(b):
            names = [f"{left}:{right}" for left in first.names for right in second.names]
            return Columns.of((a[:, :, None] * b[:, None, :]).reshape(n, -1), names)
        # A row with a missing or infinite factor must stay so, even where the other is zero.
        marks = a @ np.ones(a.shape[1]) + b @ np.ones(width)
        flawed = np.flatnonzero(~np.isfinite(marks))
        a, b = sparse.csr_array(a), sparse.csr_array(b)
        count = np.diff(a.indptr).astype(float) @ np.diff(b.indptr)
        if count > n:  # more than a dummy times a number
            what = f"An interaction of {count:,.0f} entries"
            require_memory(6 * count, what, "Use fewer columns")
        rows = np.repeat(np.arange(n), np.diff(a.indptr))
        products = scale_rows(b[rows], a.data).tocoo()
    pairs = a.indices[products.row].astype(np.int64) * width + products.col
    codes, used = pd.factorize(np.r_[pairs, 0 * flawed], sort=True)
    names = [f"{first.names[pair // width]}:{second.names[pair % width]}" for pair in used]
    entries = np.r_[products.data, marks[flawed]], (np.r_[rows[products.row], flawed], codes)
    return Columns.of(sparse.csr_array(entries, (n, len(used))), names)


def encode(series: pd.Series) -> Columns:
    """One column for numbers; dummies for labels, unless they look like damaged numbers."""
    numbers = as_numbers(series)
    if numbers is not None:
        return Columns.of(numbers[:, None], [str(series.name)])
    if series.dtype.kind in "mM":
        raise ValueError(
            f"{series.name!r} holds dates or durations. Convert it to a number, or write "
            f"C({series.name}) for a dummy for each value."
        )
    if not isinstance(series.dtype, pd.CategoricalDtype):
        _check_text(series)
    return dummies(series)


def _check_text(series: pd.Series) -> None:
    labels = pd.Series(as_codes(series)[1].tolist(), dtype=object)
    numbers = pd.to_numeric(labels.astype(str).str.replace(",", "."), errors="coerce")
    words = series.isin(labels[numbers.isna()]).to_numpy()
    if numbers.notna().sum() < 2 or (words.mean() > 0.5 and numbers.isna().mean() > 0.2):
        return
    advice = f"Convert it to numbers, or write C({series.name}) if its values are categories."
    if words.any():
        row = int(np.argmax(words))
        raise ValueError(
            f"Column {series.name!r} holds numbers, but row {series.index.tolist()[row]!r} has "
            f"{series.iloc[row]!r}. {advice}"
        )
    if (numbers % 1 != 0).any():
        raise ValueError(f"Column {series.name!r} holds numbers stored as text. {advice}")
    warn(f"Column {series.name!r} holds whole numbers as text; each became a dummy. {advice}")


def as_columns(values: Any, name: str) -> Columns:
    """An array, pandas object or sparse matrix as columns. Only a very large one is not copied."""
    if isinstance(values, Columns):
        return values
    columns = _read(values, name)
    is_large = columns.dense.size > TOO_LARGE_TO_COPY
    return columns if is_large else replace(columns, dense=np.array(columns.dense, order="C"))


def _read(values: Any, name: str) -> Columns:
    if sparse.issparse(values):
        matrix = values.reshape(-1, 1) if values.ndim == 1 else values
        matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Columns.of(matrix, _numbered(name, matrix.shape[1]))
    if isinstance(values, pd.DataFrame):
        if all(isinstance(each, np.dtype) and each.kind in "biuf" for each in values.dtypes):
            return Columns.of(values.to_numpy(dtype=float), list(map(str, values.columns)))
    elif not (isinstance(values, pd.Series | pd.Categorical) or is_list_of_variables(values)):
        array = np.asarray(values)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} must have one or two dimensions; it has {array.ndim}.")
        if array.dtype.kind in "biuf":
            matrix = np.ma.filled(np.asanyarray(values).astype(float, copy=False), np.nan)
            matrix = np.asarray(matrix) if array.ndim == 2 else matrix[:, None]
            return Columns.of(matrix, _numbered(name, matrix.shape[1]))
    series = as_series(values, name)
    if len(set(map(len, series))) > 1:
        raise ValueError(f"The variables in {name} have different lengths.")
    return Columns.join(len(series[0] if series else values), list(map(encode, series)))


def is_list_of_variables(values: Any) -> bool:
    """A list of Series. A list of lists or arrays is read as NumPy reads it: as rows."""
    listed = isinstance(values, list | tuple) and len(values) > 0
    return listed and all(isinstance(each, pd.Series) for each in values)


def as_series(values: Any, name: str) -> list[pd.Series]:
    """The variables in a table, a matrix or a vector, each with a name."""
    if isinstance(values, pd.DataFrame):
        return [column for _, column in values.items()]
    if isinstance(values, pd.MultiIndex):
        return as_series(as_pandas(values.to_frame(allow_duplicates=True)), name)
    if isinstance(values, pd.Series):
        return [values.rename(name) if values.name is None else values]
    if is_list_of_variables(values):
        return [as_series(each, f"{name}{k}")[0] for k, each in enumerate(values, 1)]
    if sparse.issparse(values):
        raise ValueError(f"{name} takes labels. A matrix of dummies belongs in controls.")
    if np.ndim(values) == 0:
        raise ValueError(f"{name} must have a value for each row; got {values!r}.")
    if np.ndim(values) == 1:
        return [pd.Series(values, name=name)]
    frame = pd.DataFrame(values)
    return as_series(frame.set_axis(_numbered(name, frame.shape[1]), axis=1), name)


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}{k}" for k in range(1, count + 1)]
