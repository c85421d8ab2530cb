"""From a formula and a data frame to a sample.

formulaic parses the terms and evaluates their functions. Interactions are built here, from the
combinations that occur. Categories get all their dummies: the span is the same as with any
contrasts, and ranks are found numerically.
"""

import re
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from scipy import sparse

from ivtools._types import Codes
from ivtools.algebra.factored import scale_rows
from ivtools.algebra.rows import combine_codes
from ivtools.errors import suggest
from ivtools.inputs.columns import Columns, as_codes, as_numbers, dummies, encode, from_polars
from ivtools.inputs.dialects import names_in, split_formula
from ivtools.inputs.sample import Sample, build_sample

_SEES_MISSING = r"\b(fillna|isna|isnull|notna|notnull|isnan|shift|lag|diff)\b"


def formula_names(formula: str) -> list[str]:
    """Every name in the formula that could be a column."""
    factors = [f for part in split_formula(formula) for term in _terms(part) for f in term]
    return list(dict.fromkeys(name for factor in factors for name in _names(factor)))


def sample_from_formula(formula: str, data: Any, weights: Any, cluster: Any) -> Sample:
    parts = split_formula(formula)
    data = from_polars(data)
    if not isinstance(data, pd.DataFrame):
        raise ValueError(f"data must be a pandas or Polars data frame; got {type(data).__name__}.")
    if len(data) == 0:
        raise ValueError("The data has no rows.")
    y, controls, fixed_effects, x, z = map(_terms, parts)
    roles = {"the outcome": y, "an endogenous regressor": x, "an instrument": z}
    roles["a control"] = controls + fixed_effects
    for role in list(roles)[:2]:
        terms = roles.pop(role)
        for other, others in roles.items():
            if both := [term for term in terms if set(term) in map(set, others)]:
                raise ValueError(f"{_label(both[0])!r} is listed as both {role} and {other}.")

    frame = _Frame(data)
    return build_sample(
        intercept=any(str(term) == "1" for term in Formula(parts.controls)),
        labels=data.index,
        y=frame.columns(y),
        x=Columns.join(len(data), [frame.regressor(term, x) for term in x]),
        z=frame.columns(z),
        controls=frame.columns(controls),
        fixed_effects=[frame.cells(term) for term in fixed_effects],
        weights=frame.variable(weights),
        cluster=frame.variable(cluster),
    )


def _terms(part: str) -> list[list[Any]]:
    """Each term's factors, without the intercept."""
    try:
        terms = Formula(part)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"Cannot read {part!r} in the formula: {reason}") from None
    return [list(term.factors) for term in terms if str(term) != "1"]


def _label(term: list[Any]) -> str:
    return ":".join(factor.expr for factor in term)


def _names(factor: Any) -> list[str]:
    return [factor.expr] if factor.eval_method.value == "lookup" else names_in(factor.expr)


class _Frame:
    """The user's data, with each factor evaluated once."""

    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data
        self._evaluated: dict[str, Columns] = {}

    def column(self, name: str) -> pd.Series:
        if name not in self.data.columns:
            raise ValueError(f"The data has no column {name!r}. {suggest(name, self.data.columns)}")
        column = self.data[name]
        if column.ndim != 1:
            raise ValueError(f"The data has more than one column named {name!r}.")
        return column

    def variable(self, given: Any) -> Any:
        """The column or columns that `given` names, or else `given` itself."""
        if isinstance(given, list | tuple) and len(given) != len(self.data):
            return [self.variable(each) for each in given]
        return self.column(given) if isinstance(given, str) else given

    def columns(self, terms: list[list[Any]]) -> Columns:
        products = [reduce(_interact, map(self._factor, term)) for term in terms]
        return Columns.join(len(self.data), products)

    def regressor(self, term: list[Any], terms: list[list[Any]]) -> Columns:
        """An endogenous term, dense. A category loses its first level if other terms span it."""
        parts = []
        for factor in term:
            columns, rest = self._factor(factor), set(term) - {factor}
            matrix, names = columns.toarray(), columns.names
            if columns.sparse is not None and (not rest or rest in map(set, terms)):
                if len(names) == 1:
                    raise ValueError(f"The endogenous {factor.expr!r} has a single category.")
                matrix, names = matrix[:, 1:] + 0 * matrix[:, :1], names[1:]  # keeps the NaNs
            parts.append(Columns.of(matrix, names))
        return reduce(_interact, parts)

    def cells(self, term: list[Any]) -> pd.Series:
        """A label for each combination of the term's factors, whatever their type."""
        codes = [self._codes(factor) for factor in term]
        missing = np.any([each < 0 for each in codes], axis=0)
        cells = reduce(combine_codes, [each + 1 for each in codes])
        labels = pd.arrays.IntegerArray(cells.astype(np.int64), missing)
        return pd.Series(labels, self.data.index, name=_label(term))

    def _codes(self, factor: Any) -> Codes:
        if factor.eval_method.value == "lookup":
            return as_codes(self.column(factor.expr))[0]
        columns = self._factor(factor)
        if len(columns.parts) != 1 or columns.dense.shape[1] > 1:
            raise ValueError(f"The fixed effect {factor.expr!r} must give one label for each row.")
        values = columns.parts[0] @ np.arange(1.0, len(columns.names) + 1)
        return as_codes(pd.Series(values, name=factor.expr))[0]

    def _factor(self, factor: Any) -> Columns:
        if factor.expr not in self._evaluated:
            plain = re.fullmatch(r"C\((?:`([^`]*)`|(\w+))\)", factor.expr)
            if factor.eval_method.value == "lookup":
                columns = encode(self.column(factor.expr))
            elif factor.eval_method.value == "literal":
                columns = Columns.of(
                    np.full((len(self.data), 1), float(factor.expr)), [factor.expr]
                )
            elif plain:
                columns = dummies(self.column(plain[1] or plain[2]))
            else:
                columns = self._expression(factor.expr)
            self._evaluated[factor.expr] = columns
        return self._evaluated[factor.expr]

    def _expression(self, expression: str) -> Columns:
        """A Python expression, evaluated by formulaic on the rows where its inputs are known."""
        names = [name for name in names_in(expression) if name in self.data.columns]
        inputs = {name: self.column(name).array for name in names}
        known = pd.DataFrame(inputs, index=range(len(self.data)))
        if not re.search(_SEES_MISSING, expression):
            known = known.dropna()
        logical = bool(re.search(r"[&|~]", expression))
        known = pd.DataFrame({name: _safe(known[name], logical) for name in inputs}, known.index)
        undefined: set[int] = set()
        try:
            with np.errstate(all="ignore"):
                matrix = Formula(f"0 + {{{expression}}}").get_model_matrix(
                    known.reset_index(drop=True),
                    output="sparse",
                    ensure_full_rank=False,
                    drop_rows=undefined,
                    context={},
                )
        except Exception as error:  # the expression is the user's own code
            unknown = re.search(r"name '(.+)' is not defined", str(error))
            if unknown and unknown[1] in names_in(expression):
                self.column(unknown[1])
            hint = " For labels, wrap it in C()." if "isnan" in str(error) else ""
            raise ValueError(f"Cannot evaluate {expression!r}: {error}.{hint}") from None
        names = list(matrix.model_spec.column_names)
        defined = np.delete(known.index.to_numpy(), sorted(undefined))
        entries = sparse.coo_array(matrix.__wrapped__)
        gaps = np.delete(np.arange(len(self.data)), defined)
        values = np.r_[entries.data.astype(float), np.full(len(gaps), np.nan)]
        places = np.r_[defined[entries.row], gaps], np.r_[entries.col, 0 * gaps]
        result = sparse.csr_array((values, places), (len(self.data), len(names)))
        kinds = [kind.value for kind, _ in matrix.model_spec.encoder_state.values()]
        return Columns.of(result if "categorical" in kinds else result.toarray(), names)


def _safe(column: pd.Series, logical: bool) -> Any:
    """The column in a type in which arithmetic neither overflows nor adds as Booleans do."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    numbers, kind = as_numbers(column), pd.api.types.infer_dtype(column)
    if numbers is None or (kind == "integer" and np.any(np.abs(numbers) > 2**53)):
        return column  # labels, or identifiers that floats would merge
    if logical and kind in ("boolean", "integer") and np.isin(numbers, (0, 1)).all():
        return numbers.astype(bool)
    return numbers


def _interact(first: Columns, second: Columns) -> Columns:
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
        rows = np.repeat(np.arange(n), np.diff(a.indptr))
        products = scale_rows(b[rows], a.data).tocoo()
    pairs = a.indices[products.row].astype(np.int64) * width + products.col
    codes, used = pd.factorize(np.r_[pairs, 0 * flawed], sort=True)
    names = [f"{first.names[pair // width]}:{second.names[pair % width]}" for pair in used]
    entries = np.r_[products.data, marks[flawed]], (np.r_[rows[products.row], flawed], codes)
    return Columns.of(sparse.csr_array(entries, (n, len(used))), names)
