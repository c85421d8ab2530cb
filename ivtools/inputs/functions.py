"""What a formula may call: formulaic's transforms, and R's and fixest's plain functions."""

import contextlib
from decimal import Decimal
from functools import cache, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import UNSET, Contrasts, CustomContrasts, encode_contrasts

from ivtools.algebra.limits import require_memory
from ivtools.errors import warn
from ivtools.inputs.columns import Columns, as_codes, as_numbers, dummies, interact
from ivtools.inputs.operations import kind_of, missing, spread, tidy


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
