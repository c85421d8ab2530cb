"""What a formula computes with: pandas' operators, and formulaic's, R's and fixest's functions.

Unlike in pandas, nothing overflows and no gap turns into a value.
"""

import contextlib
import operator
from collections.abc import Callable
from decimal import Decimal
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import UNSET, Contrasts, CustomContrasts, encode_contrasts
from pandas.api import types
from pandas.api.extensions import ExtensionArray, take

from ivtools._types import Mask
from ivtools.algebra.limits import require_memory
from ivtools.errors import warn
from ivtools.inputs.columns import Columns, as_codes, as_numbers, dummies, interact

ASKS_FOR_GAPS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "is_na", "isnat"}
_COMPARING = {"eq", "ne", "lt", "le", "gt", "ge", "between", "isin"}
_ADDING = {"add", "radd", "sub", "rsub", "subtract"}
_BASES = {"poly", "scale", "center", "standardize", "bs", "cc", "cr", "cs"}
# What could leave the range of integers.
_GROWING = {"pow", "rpow", "power", "square", "mul", "rmul", "multiply", "prod", "cumprod"}
_GROWING |= {"dot", "polyval", "vander", "reciprocal", *_BASES}
# Functions that must see every row, because they deal with gaps or depend on a row's place.
_AS_GIVEN = {"I", "C", "i", "lag", "interaction", "relevel", "c", "len", "list", "Series"}
_AS_FLOATS = {"fmax", "fmin", "roll", "diff", "ediff1d", "gradient", "convolve", "flip", "append"}
_AS_FLOATS |= {"array", "asarray", "ones_like", "zeros_like", "full_like", "insert", "pad"}


def is_rows(value: Any) -> bool:
    """Whether the value holds one entry or more for each row, unlike a number or an option."""
    return isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.ndim > 0


def kind_of(value: Any) -> str:
    """NumPy's letter for the type: b, i, u and f are numbers."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return getattr(getattr(value, "dtype", None), "kind", "O")


def tidy(value: Any) -> Any:
    """Integers in 64 bits, and NumPy's types unless integers or truth values have gaps."""
    if isinstance(value, ExtensionArray) and kind_of(value) == "f":
        return value.to_numpy(float, na_value=np.nan)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.itemsize < 8:
        return value.astype(np.int64)
    if not isinstance(value, pd.Series):
        return value
    if isinstance(value.dtype, pd.SparseDtype):
        value = value.sparse.to_dense()
    kind = kind_of(value)
    if value.dtype == object:
        inferred = types.infer_dtype(value, skipna=True)
        kind = {"boolean": "b", "integer": "u"}.get(inferred, "O")
        if kind == "O" and (numbers := as_numbers(value)) is not None:
            return pd.Series(numbers, value.index)
    if kind == "f" and not isinstance(value.dtype, np.dtype):
        return pd.Series(value.to_numpy(f"f{value.dtype.itemsize}", na_value=np.nan), value.index)
    if kind not in "biu" or value.dtype in (bool, np.int64):
        return value
    if kind == "u" and (value.dropna().abs() >= 2**63).any():
        return value
    plain, nullable = (bool, "boolean") if kind == "b" else (np.int64, "Int64")
    return value.astype(nullable if value.hasnans else plain)


def as_float(value: Any) -> Any:
    """Numbers as 64-bit floats, and anything else as it is."""
    if kind_of(value) not in "biuf":
        return value
    if isinstance(value, pd.Series):
        same = value.dtype == np.float64
        return value if same else pd.Series(value.to_numpy(float, na_value=np.nan), value.index)
    return np.asarray(value, dtype=float)[()]


def for_arithmetic(value: Any) -> Any:
    """Truth values count as 0 and 1, and single precision is doubled."""
    value = tidy(value)
    if is_rows(value) and kind_of(value) == "b":
        return value.astype(np.int64 if value.dtype == bool else "Int64")
    return as_float(value) if is_rows(value) and kind_of(value) == "f" else value


def missing(*values: Any) -> Mask:
    """The rows in which any of the values is missing."""
    gaps = np.zeros((), dtype=bool)
    for value in values:
        if is_rows(value) or types.is_scalar(value):
            found = np.asarray(pd.isna(value))
            gaps = gaps | (found.any(axis=1) if found.ndim == 2 else found)
    return gaps


def spread(value: Any, gaps: Mask, index: pd.Index, fill: float | None = None) -> Any:
    """A value computed for the rows without gaps, put back among all the rows."""
    if hasattr(value, "__formulaic_metadata__"):  # it holds the names of a basis's columns
        inner = spread(value.__wrapped__, gaps, index, fill)
        return type(value)(inner, metadata=value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {key: spread(each, gaps, index, fill) for key, each in value.items()}
    known = len(gaps) - int(gaps.sum())
    if not (is_rows(value) or isinstance(value, pd.Categorical)) or len(value) != known:
        return value
    places = np.where(gaps, -1, np.cumsum(~gaps) - 1)
    if value.ndim == 2 or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        filled = take(np.asarray(value, float), places, allow_fill=True, fill_value=fill)
        is_table = isinstance(value, pd.DataFrame)
        return pd.DataFrame(filled, index, value.columns) if is_table else filled
    series = tidy(pd.Series(value))
    if series.dtype in (bool, np.int64):
        series = series.astype("boolean" if series.dtype == bool else "Int64")
    return pd.Series(series.array.take(places, allow_fill=True, fill_value=fill), index)


class Operations:
    """What the operators and calls of one expression do.

    With `three_valued`, false & missing is false and true | missing is true. Without it, a
    condition is missing wherever one of its parts is.
    """

    def __init__(self, index: pd.Index, three_valued: bool, caret: bool) -> None:
        self.index, self.three_valued, self.caret = index, three_valued, caret

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        apply = getattr(operator, name)
        if not (is_rows(left) or is_rows(right)):
            return apply(left, right)
        left, right = for_arithmetic(left), for_arithmetic(right)
        kinds = {kind_of(left), kind_of(right)}
        labels = {types.infer_dtype(side) for side in (left, right) if _is_labels(side)}
        if name != "add" and labels & {"string", "categorical"}:
            raise TypeError("arithmetic needs numbers, and a column holds text or categories")
        if kinds <= set("biu"):
            if name == "pow" and self.caret and is_rows(left) and is_rows(right):
                raise TypeError(
                    "between whole numbers ^ has several meanings. A power is a**b, 'one but not "
                    "both' is a != b, and a category for each pair is interaction(a, b)"
                )
            if name in ("add", "sub", "mul", "pow"):
                rough = apply(as_float(left), as_float(right))
                if np.any(abs(rough) > 9e18) or (name == "pow" and np.any(as_float(right) < 0)):
                    return rough
            elif np.any(as_float(right) == 0):  # nullable integers would give 0
                return apply(as_float(left), as_float(right))
        return tidy(apply(left, right))

    def negate(self, value: Any) -> Any:
        return -for_arithmetic(value)

    def compare(self, name: str, left: Any, right: Any) -> Any:
        if name in ("in", "not in"):
            found = self.method(left, "isin", False, right) if is_rows(left) else left in right
            return found if name == "in" else self.invert(found)
        result = getattr(operator, name)(left, right)
        for column, constant in ((left, right), (right, left)):
            if name in ("eq", "ne") and (sort := _other_sort(column, constant)):
                warn(f"A column of {sort} is compared with {constant!r}, which it never equals.")
        return self._blank(result, left, right)

    def logic(self, name: str, bitwise: bool, left: Any, right: Any) -> Any:
        apply = getattr(operator, name)
        if bitwise and {kind_of(left), kind_of(right)} <= set("iu"):
            return tidy(apply(left, right))
        left, right = self._condition(left), self._condition(right)
        result = apply(left, right)
        return tidy(result) if self.three_valued else self._blank(result, left, right)

    def invert(self, value: Any) -> Any:
        return ~self._condition(value)

    def where(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        if not is_rows(condition):
            return if_true if condition else if_false
        chosen = np.asarray(as_float(tidy(condition)) != 0)
        sides = [tidy(side) for side in (if_true, if_false)]
        if any(_is_labels(side) or isinstance(side, str) for side in sides):
            sides = [np.asarray(side, dtype=object) for side in sides]  # or NaN becomes "nan"
        else:
            sides = [as_float(side) if missing(side).any() else side for side in sides]
        return self._blank(np.where(chosen, *sides), condition)

    def select(self, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
        pairs = list(zip(condlist, choicelist, strict=True))
        return reduce(lambda rest, pair: self.where(pair[0], pair[1], rest), pairs[::-1], default)

    def call(self, function: Callable, name: str, /, *given: Any, **options: Any) -> Any:
        """A function's value. Most are given only the rows in which their arguments are known."""
        if function is np.where or function is np.select or name == "ifelse":
            return (self.select if name == "select" else self.where)(*given, **options)
        if isinstance(function, np.ufunc):
            if len(given) > function.nin or "out" in options:  # the extra one would be overwritten
                raise TypeError(f"{name} takes {function.nin} argument(s)")
            if not name.startswith(("logical", "bitwise", "invert")):
                given = tuple(map(for_arithmetic, given))
        if name in _AS_GIVEN:
            return tidy(function(*given, **options))
        if name in _AS_FLOATS or name in ASKS_FOR_GAPS or name.startswith("nan"):
            floats = [as_float(each) if _is_nullable(each) else each for each in given]
            return tidy(function(*floats, **options))
        first: Any = next(iter(given), None)
        if name in _BASES and kind_of(first) == "f" and np.isinf(first).any():
            # An infinite value must spoil only its own row, which may yet be dropped.
            infinite = np.isinf(np.asarray(first))
            rest = self.call(function, name, first[~infinite], *given[1:], **options)
            return spread(rest, infinite, getattr(first, "index", self.index), np.inf)
        if name in _GROWING or kind_of(first) == "f":
            given = tuple(as_float(each) if is_rows(each) else each for each in given)
        return self._on_known_rows(function, given, options)

    def method(self, owner: Any, name: str, asks: bool, /, *given: Any, **options: Any) -> Any:
        """A method's value. `asks` says that its arguments look for gaps themselves."""
        if name in _COMPARING and is_rows(owner):
            owner = owner if hasattr(owner, name) else pd.Series(owner, self.index)
            result = getattr(owner, name)(*given, **options)
            compared = [*given, *options.values()]
            if name != "isin":
                return result if "fill_value" in options else self._blank(result, owner, *compared)
            return result if pd.isna(list(compared[0])).any() else self._blank(result, owner)
        if not is_rows(owner):
            return tidy(getattr(owner, name)(*given, **options))
        if options.get("inplace"):
            raise TypeError("inplace=True would change the data")
        by_table = any(isinstance(each, dict | pd.Series) for each in given)
        if name in ("astype", "map", "apply") and not (asks or by_table):
            return self._on_known_rows(lambda rows: getattr(rows, name)(*given, **options), [owner])
        if name in _GROWING or kind_of(owner) == "f":
            owner = as_float(owner)
        elif name in _ADDING or (name == "fillna" and "b" not in map(kind_of, given)):
            owner = for_arithmetic(owner)
        if name in ("where", "mask") and given and is_rows(given[0]):
            owner = as_float(owner) if "f" in map(kind_of, given[1:]) else owner
            holds = as_float(self._condition(given[0])) == 1
            return self._blank(getattr(owner, name)(holds, *given[1:], **options), given[0])
        if name in ("fillna", "clip") and "f" in map(kind_of, [*given, *options.values()]):
            owner = as_float(owner)
        return tidy(getattr(owner, name)(*given, **options))

    def through(self, owner: Any, compute: Callable) -> Any:
        """Something from `.str`, `.dt` or `.cat`, which give False or −1 for a gap."""
        return self._blank(compute(owner), owner)

    def listed(self, values: list, *columns: pd.Series) -> Any:
        """A list comprehension over the rows of `columns`."""
        if len(values) != len(self.index):
            return values
        return self._blank(pd.Series(values, self.index), *columns)

    def _blank(self, result: Any, *sources: Any) -> Any:
        """The result, missing in the rows in which a source is."""
        gaps = missing(*(_ordered_like(source, result) for source in sources))
        if not gaps.any():
            return tidy(result)
        if not is_rows(result):
            return result if gaps.ndim else np.nan
        gaps = np.broadcast_to(gaps, len(result))
        return spread(result[~gaps], gaps, getattr(result, "index", self.index))

    def _condition(self, value: Any) -> Any:
        value = tidy(value)
        if kind_of(value) == "b":
            return value if is_rows(value) else np.bool_(value)
        numbers = as_float(value)
        if kind_of(value) not in "iuf" or np.any((numbers != 0) & (numbers != 1) & ~missing(value)):
            raise TypeError("&, | and ~ need conditions or 0/1 columns, as in (a > 0) & (b == 2)")
        return self._blank(numbers == 1, value)

    def _on_known_rows(self, function: Callable, given: Any, options: dict | None = None) -> Any:
        options = options or {}
        tall = [each for each in (*given, *options.values()) if is_rows(each)]
        n = max(map(len, tall), default=0)
        tall = [each for each in tall if len(each) == n]
        gaps = missing(*(_ordered_like(each, tall[0]) for each in tall))
        if not gaps.any():
            return tidy(function(*given, **options))

        def known(each: Any) -> Any:
            is_tall = is_rows(each) and len(each) == n
            return tidy(_ordered_like(each, tall[0])[~gaps]) if is_tall else each

        result = function(*map(known, given), **{key: known(each) for key, each in options.items()})
        return tidy(spread(result, gaps, getattr(tall[0], "index", self.index)))


def _is_labels(value: Any) -> bool:
    return isinstance(value, pd.Series) and kind_of(value) in "OU"


def _ordered_like(value: Any, other: Any) -> Any:
    """A series in the other's order: pandas pairs rows by label, and our masks by position."""
    both = isinstance(value, pd.Series) and isinstance(other, pd.Series)
    return value.reindex(other.index) if both and not value.index.equals(other.index) else value


def _is_nullable(value: Any) -> bool:
    return isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype)


def _other_sort(column: Any, constant: Any) -> str | None:
    """What a column holds, if it is compared with a word or a number of another sort."""
    if not isinstance(column, pd.Series):
        return None
    if isinstance(constant, str):
        levels = getattr(column.dtype, "categories", column)
        return "numbers" if kind_of(levels) in "biuf" else None
    unmet = _is_labels(column) and isinstance(constant, int) and not (column == constant).any()
    return "labels" if unmet else None


def _series(values: Any) -> pd.Series:
    if np.ndim(values) != 1:
        raise TypeError("a category needs one label for each row")
    return values if isinstance(values, pd.Series) else pd.Series(values)


def _categories(values: Any) -> pd.Series:
    series = _series(values)
    codes, levels = as_codes(series)
    labels = pd.Categorical.from_codes(codes, pd.Index(levels.tolist(), tupleize_cols=False))
    return pd.Series(labels, series.index) if series is values else labels


def _meaning(level: Any) -> Any:
    """The same for 1, 1.0, "1" and "TRUE", and for a date and its text."""
    text = str(level).strip()
    with contextlib.suppress(ArithmeticError):
        return Decimal({"true": "1", "false": "0"}.get(text.lower(), text))
    with contextlib.suppress(ValueError):
        return pd.to_datetime(text, format="ISO8601").tz_localize(None)
    return text


def _positions(series: pd.Series, chosen: Any, must_occur: bool = True) -> list[int]:
    """Where some levels stand among the categories, in whichever type they are written."""
    levels, places = series.cat.categories.tolist(), []
    exact = {level: k for k, level in enumerate(levels)}
    meanings = cache(lambda: list(map(_meaning, levels)))
    for wanted in chosen if pd.api.types.is_list_like(chosen) else [chosen]:
        alike = [exact[wanted]] if wanted in exact else []
        if not alike:
            meant = _meaning(wanted)
            alike = [k for k, each in enumerate(meanings()) if each == meant]
        if len(alike) > 1:
            raise ValueError(f"{wanted!r} could be any of the levels {[levels[k] for k in alike]}")
        if must_occur and not alike:
            raise ValueError(f"{wanted!r} is not among the levels {levels[:10]}")
        places += alike or [-1]
    return places


def _factor(values: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Any:
    """R's factor. A value that is not among the `levels` is missing."""
    series = _series(_categories(values))
    levels = series.cat.categories if levels is None else levels
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"there are {len(labels)} labels for {len(levels)} levels")
    places = dict(zip(_positions(series, levels, False), range(len(levels)), strict=True))
    codes, names = pd.factorize(pd.Index(levels if labels is None else labels))
    known = series.cat.codes.map({old: codes[new] for old, new in places.items() if old >= 0})
    result = pd.Categorical.from_codes(known.fillna(-1).astype(int), names, ordered)
    return pd.Series(result, series.index) if isinstance(values, pd.Series) else result


def _relevel(values: Any, ref: Any) -> Any:
    series = _series(_categories(values))
    (first,), levels = _positions(series, ref), series.cat.categories
    ordered = series.cat.reorder_categories([levels[first], *levels.delete(first)])
    return ordered if isinstance(values, pd.Series) else ordered.array


def _some_dummies(series: pd.Series, places: list[int]) -> Columns:
    every = dummies(series.rename(""))
    if not places:
        raise ValueError("no level is left")
    kept = every.parts[0][:, places]
    if series.hasnans and 0 not in places:  # a gap is marked in the first column
        gaps = np.flatnonzero(series.isna())
        marks = np.full(len(gaps), np.nan), (gaps, np.zeros_like(gaps))
        kept = kept + type(kept)(marks, shape=kept.shape)
    return Columns.of(kept, [every.names[k] for k in places])


def _c(values: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: Any = 1) -> Any:
    """formulaic's C. Named contrasts depend on the other terms, and so are applied later."""
    series = _series(_categories(values))
    if levels is not None:
        places = [k for k in _positions(series, levels, False) if k >= 0]
        if others := series.cat.categories.delete(places).tolist():
            if contrasts is not None:
                raise ValueError(f"the values {others[:10]} are not among its levels")
            warn(f"The values {others[:10]} are not among the levels of C(), and get no dummy.")
            return _some_dummies(series, places)
        series = series.cat.reorder_categories(series.cat.categories[places])
    contrasts = contrasts() if callable(contrasts) else contrasts
    is_named = isinstance(contrasts, Contrasts) and not isinstance(contrasts, CustomContrasts)
    if contrasts is not None and not is_named:
        gaps = missing(series)
        coded = encode_contrasts(series[~gaps], contrasts, output="pandas").__wrapped__
        return spread(coded, gaps, series.index).reset_index(drop=True).to_dict("series")
    if (base := getattr(contrasts, "base", UNSET)) is not UNSET:
        series = _relevel(series, base)
    return series if isinstance(values, pd.Series) else series.array


def _i(rows: Any, factor_var: Any, var: Any = None, ref: Any = None, keep: Any = None) -> Any:
    """fixest's i: a dummy for each level but `ref` (True: the first in `rows`), times `var`."""
    series = _series(_categories(factor_var))
    if var is not None and np.ndim(var) == 0:
        raise TypeError(f"the second argument of i() is a variable. A base level is ref={var!r}")
    places = range(len(series.cat.categories)) if keep is None else _positions(series, keep)
    if ref is True:
        kept = set(np.setdiff1d(series.cat.codes.iloc[rows], -1)[1:])
    else:
        kept = set(places) - set([] if ref is None else _positions(series, ref))
    columns = _some_dummies(series, [k for k in places if k in kept])
    if var is None:
        return columns
    numbers = as_numbers(_series(var))
    if numbers is None:
        return interact(columns, dummies(_series(var).rename("")))
    product = interact(columns, Columns.of(numbers[:, None], [""]))
    return Columns.of(product.parts[0], [name.removesuffix(":") for name in product.names])


def _interaction(*variables: Any) -> Any:
    labels = [_series(_categories(each)).astype(object).map(str, "ignore") for each in variables]
    joined = reduce(lambda left, right: left + ", " + right.to_numpy(), labels)
    return _categories(joined)


def _lag(values: Any, k: int = 1, *, offset: int | None = None) -> Any:
    shifted = _series(values).shift(k if offset is None else offset)
    return shifted if isinstance(values, pd.Series) else tidy(shifted).array


def _as_numeric(values: Any) -> Any:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        raise TypeError(
            "as.numeric of a category could mean its labels, a.astype(float), or their "
            "positions, a.cat.codes + 1"
        )
    if kind_of(values) in "mM":
        raise TypeError("a date has no one number. Take a part of it, such as a.dt.year")
    return pd.to_numeric(values).astype(float)


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _poly(values: Any, degree: int = 1, raw: bool = False) -> Any:
    if np.ndim(degree):
        raise TypeError("poly takes one variable and its degree")
    require_memory(2 * len(values) * degree, f"A polynomial of degree {degree}", "Lower it")
    return TRANSFORMS["poly"](values, degree, raw)


MODULES: dict[str, Any] = {"np": np, "pd": pd, "contr": TRANSFORMS["contr"]}
CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "NA": np.nan, "Inf": np.inf}
_FROM_NUMPY = "sqrt log1p expm1 sin cos tan sinh cosh tanh asinh acosh atanh asin acos atan "
_FROM_NUMPY += "floor trunc sign mean median"
# A dot in an R name is an underscore here.
FUNCTIONS: dict[str, Any] = {
    **{name: each for name, each in TRANSFORMS.items() if name not in (*MODULES, "Q")},
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    **dict.fromkeys(["factor", "as_factor"], _factor),
    "C": _c,
    "i": _i,
    "interaction": _interaction,
    "relevel": _relevel,
    "hashed": lambda *given, **options: _categories(
        np.asarray(TRANSFORMS["hashed"](*given, **options))
    ),
    "lag": _lag,
    "poly": _poly,
    "log": _log,
    "exp10": lambda values: 10.0**values,
    "ceiling": np.ceil,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "sd": lambda values: np.std(values, ddof=1),
    "ifelse": np.where,
    "is_na": pd.isna,
    "as_numeric": _as_numeric,
    "as_integer": lambda values: np.trunc(_as_numeric(values)),
    "c": lambda *values: [x for each in values for x in (each if type(each) is range else [each])],
}
