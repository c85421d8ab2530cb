"""Variables outside a model, on the rows that the model uses: covariates, groups and bins."""

from typing import Any

import numpy as np
import pandas as pd

from ivtools._types import Array, Codes
from ivtools.errors import check_whole
from ivtools.inputs.columns import as_codes, as_columns, as_pandas, as_series
from ivtools.inputs.sample import Sample, check_rows


def covariates_of(sample: Sample, given: Any, data: Any) -> pd.DataFrame:
    """Numbers, from names or terms of a formula in `data`, or else from given columns."""
    is_list = isinstance(given, list | tuple)
    if isinstance(given, str) or (is_list and all(isinstance(each, str) for each in given)):
        _require_data(data)
        from ivtools.inputs.formula import named_covariates  # formulaic is slow to import

        named = named_covariates([given] if isinstance(given, str) else given, data)
        parts = list({tuple(part.names): part for part in named}.values())
    else:
        given = as_pandas(pd.DataFrame(given) if isinstance(given, dict) else given)
        parts = [as_columns(given, "covariate")]
        for each in given if is_list else [given]:
            check_rows(sample, "covariates", each, len(parts[0].dense))
    used = [part.take(sample.positions).occurring() for part in parts if part.names]
    if not used:
        raise ValueError("Name at least one covariate.")
    tables = [pd.DataFrame(part.toarray(), columns=part.names) for part in used]
    table = pd.concat(tables, axis=1).set_axis(sample.positions)
    for name, column in table.items():
        if np.isinf(column).any():
            raise ValueError(f"The covariate {name!r} holds an infinite value.")
    return table


def binned(values: Array, bins: Any) -> pd.DataFrame:
    """A column for each occupied range, closed on the right. `bins` is a count, or the cuts."""
    cuts = _chosen_cuts(values, bins) if np.ndim(bins) == 0 else _checked_cuts(bins)
    codes = np.searchsorted(cuts, values)
    ends = pd.Series(values).groupby(codes).agg(["min", "max"])
    if len(ends) < 2:
        raise ValueError(
            f"These bins put every row in one range: the outcome runs from {values.min():g} to "
            f"{values.max():g}."
        )
    indicators = codes[:, None] == ends.index.to_numpy()
    return pd.DataFrame(indicators, columns=_labels(ends.to_numpy()), dtype=float)


def _chosen_cuts(values: Array, bins: int) -> Array:
    """Quantiles. A value with a bin's share of the rows stands alone, as do all if they are few."""
    check_whole("bins", bins, 2, ", or a list of cut points")
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= bins:
        return distinct
    quantiles = np.quantile(values, np.arange(1, bins) / bins, method="inverted_cdf")
    common = np.flatnonzero(counts >= len(values) / bins)
    return np.unique(np.r_[quantiles, distinct[common], distinct[common[common > 0] - 1]])


def _checked_cuts(bins: Any) -> Array:
    cuts = np.asarray(bins)
    are_numbers = cuts.ndim == 1 and cuts.dtype.kind in "iuf" and not np.isnan(cuts).any()
    if not are_numbers or (cuts[1:] <= cuts[:-1]).any():
        raise ValueError(f"bins must be a count, or a list of increasing cut points; got {bins!r}.")
    return cuts


def _labels(ends: Array) -> list[str]:
    """The least and the greatest value of each range, with the digits that tell them apart."""
    distinct = np.unique(ends)
    for digits in range(4, 18):
        texts = {value: f"{value + 0.0:.{digits}g}" for value in distinct}
        if len(set(texts.values())) == len(distinct):
            break
    return [texts[low] if low == high else f"{texts[low]} to {texts[high]}" for low, high in ends]


def named_variable(given: Any, data: Any) -> Any:
    """The column or the expression that `given` names in `data`, or else `given` itself."""
    if not isinstance(given, str):
        return as_pandas(given)
    _require_data(data)
    from ivtools.inputs.formula import Variables, resolve_variable

    return resolve_variable(given, Variables(data))


def groups_of(sample: Sample, given: Any, data: Any) -> tuple[Codes, pd.Index]:
    """A code for each of the user's rows, −1 where it is missing, and the groups' labels."""
    if isinstance(given, list | tuple) and len(given) < min(len(sample.labels), 10):
        if len(given) != 1:
            raise ValueError(f"by() takes one variable; got {len(given)}. Combine them into one.")
        given = given[0]
    given = named_variable(given, data)
    column, *others = as_series(given, "group")
    if others:
        return groups_of(sample, [column, *others], data)
    check_rows(sample, "groups", given, len(column))
    codes, labels = as_codes(column)
    if isinstance(column.dtype, pd.CategoricalDtype):  # with the groups that are empty
        codes, labels = column.cat.codes.to_numpy(int), column.cat.categories
    return codes, labels.rename(column.name)


def _require_data(data: Any) -> None:
    if data is None:
        raise ValueError(
            "This model was not made from a formula, so it has no columns to name. Pass the "
            "columns themselves, as in data['age']."
        )
