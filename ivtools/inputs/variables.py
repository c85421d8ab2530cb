"""The user's data as a formula sees it: factors, each evaluated once on all the rows."""

import ast
import re
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ivtools._types import Codes
from ivtools.algebra.rows import combine_codes
from ivtools.inputs.columns import Columns, as_codes, as_numbers, as_pandas, dummies, encode, flaws
from ivtools.inputs.expressions import Expression, evaluate, names_in, read_expression
from ivtools.inputs.operations import kind_of, tidy
from ivtools.inputs.syntax import Tokens, spell, tokenize


@dataclass(frozen=True)
class Factor:
    """What a term multiplies. Two factors are the same if their labels are."""

    label: str
    expression: Expression = field(compare=False)
    typed: str = field(compare=False)
    is_slope: bool = field(default=False, compare=False)  # a number, among fixed effects too

    @property
    def sources(self) -> set[str]:
        """The columns that it is computed from."""
        return set(self.expression.columns.values())

    @property
    def drops_first_level(self) -> bool:
        return bool(re.match(r"i\(.*\b(True|TRUE)\b", self.label))


Term = tuple[Factor, ...]


def label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


class Variables:
    """The columns and the named index levels of a data frame, and what is computed from them."""

    def __init__(self, data: Any) -> None:
        data = as_pandas(data)
        if not isinstance(data, pd.DataFrame):
            sort = type(data).__name__
            raise ValueError(f"data must be a pandas, Polars or Arrow data frame; got {sort}.")
        if len(data) == 0:
            raise ValueError("The data has no rows.")
        self.data, self.n = data, len(data)
        levels = [name for name in data.index.names if name is not None]
        self.names = dict.fromkeys([*data.columns, *levels])
        # pandas could not align on an index that only repeats labels.
        is_usable = any(data.index.names) or data.index.is_unique
        self._index = data.index if is_usable else pd.RangeIndex(self.n)
        self._used: Any = slice(None)
        self._values: dict[Factor, pd.Series | Columns] = {}
        self._columns: dict[Factor, Columns] = {}

    def use_rows(self, rows: Codes) -> None:
        """Have each `i(g, ref=True)` choose its base again, among these rows."""
        self._used = rows
        self._values = {key: x for key, x in self._values.items() if not key.drops_first_level}
        self._columns = {key: x for key, x in self._columns.items() if key in self._values}

    def column(self, name: str) -> pd.Series:
        if name not in self.data.columns:
            level = as_pandas(self.data.index.get_level_values(name))
            return pd.Series(level, self.data.index, name=name)
        column = self.data[name]
        if column.ndim != 1:
            raise ValueError(f"The data has more than one column named {name!r}.")
        return column

    def factor(self, source: Tokens | str) -> Factor:
        tokens = tokenize(source) if isinstance(source, str) else source
        expression = read_expression(tokens, self.names)
        name, text, typed = expression.column, expression.text, spell(tokens)
        if name is None:
            # Braces keep an expression apart from a column that is named like it.
            return Factor(f"{{{text}}}" if text in self.names else text, expression, typed)
        if typed.startswith("Q("):
            return Factor(text, expression, text)
        factor = Factor(name, expression, text)
        return self.slope(factor) if typed == f"c.{name}" else factor

    def slope(self, factor: Factor) -> Factor:
        """The factor as a quantity, although its column may hold the numbers as labels."""
        name = factor.expression.column
        column = None if name is None else self.column(name)
        if column is None or column.dtype.kind in "mM" or as_numbers(column) is not None:
            return replace(factor, is_slope=True)
        try:
            column.dropna().astype(object).astype(float)
        except (TypeError, ValueError):
            raise ValueError(
                f"A slope needs numbers, and {name!r} holds labels. Convert it, or write "
                f"C({factor.typed}) for a dummy for each value."
            ) from None
        numbers = self.factor(f"{factor.expression.text}.astype(object).astype(float)")
        return Factor(f"c.{name}", numbers.expression, f"c.{name}", is_slope=True)

    def as_categories(self, term: Term) -> Term:
        """The term with a dummy for each value of each factor that is not marked as a slope."""
        marked = ((x, x.is_slope or x.label.startswith("C(")) for x in term)
        return tuple(x if stays else self.factor(f"C({x.expression.text})") for x, stays in marked)

    def contrasts(self, factor: Factor) -> Any:
        """The contrasts that the factor names, as in `C(g, Sum)`, or else None."""
        match factor.expression.tree:
            case ast.Call(ast.Name("C"), [_, *given], options) if self.is_category(factor):
                for tree in given + [each.value for each in options if each.arg == "contrasts"]:
                    found = self._evaluate(replace(factor.expression, tree=tree, rival=None))
                    return found() if callable(found) else found
        return None

    def value(self, factor: Factor) -> pd.Series | Columns:
        """One value for each row, in its own type, or else the factor's several columns."""
        if factor not in self._values:
            name = factor.expression.column or factor.expression.categorised
            value: Any = self.column(name) if name is not None else self._computed(factor)
            self._values[factor] = value.rename(factor.label) if factor.expression.column else value
        return self._values[factor]

    def columns(self, factor: Factor) -> Columns:
        if factor not in self._columns:
            value = self.value(factor)
            if isinstance(value, pd.Series):
                value = dummies(value) if _makes_labels(factor, value) else encode(value)
            self._columns[factor] = value
        return self._columns[factor]

    def is_category(self, factor: Factor) -> bool:
        """Whether the factor is a full set of dummies."""
        one_value = isinstance(self.value(factor), pd.Series)
        return one_value and self.columns(factor).sparse is not None

    def matrix(self, terms: list[Term]) -> Columns:
        """The columns of all the terms, with a dummy for every level."""
        return Columns.products(self.n, [list(map(self.columns, term)) for term in terms])

    def cells(self, term: Term) -> pd.Series:
        """A label for each combination of the term's factors, whatever their type."""
        if several := [each for each in term if not isinstance(self.value(each), pd.Series)]:
            raise ValueError(
                f"{several[0].label!r} must give one label for each row, as a fixed effect or a "
                "cluster. Several columns belong among the controls."
            )
        coded = [as_codes(self.value(factor)) for factor in term]
        cells = reduce(combine_codes, [codes + 1 for codes, _ in coded])
        labels = (cells + 1) * prod(flaws(*each) for each in coded)
        return pd.Series(labels, self.data.index, name=label(term))

    def _evaluate(self, expression: Expression) -> Any:
        named = expression.columns.items()
        columns = {key: self.column(name).set_axis(self._index) for key, name in named}
        return evaluate(expression, columns, self._index, self._used)

    def _computed(self, factor: Factor) -> pd.Series | Columns:
        from_numbers = all(kind_of(self.column(name)) in "biuf" for name in factor.sources)
        try:
            value = self._shaped(self._evaluate(factor.expression), factor.label)
        except Exception as error:  # the expression is the user's own code
            if isinstance(error, Warning):
                raise
            reason = str(error).rstrip(".")
            if isinstance(error, KeyError):
                reason = f"{reason} was not found. Name a column without quotes"
            raise ValueError(f"Cannot evaluate {factor.typed!r}: {reason}.") from None
        listed = any(word in factor.label for word in ("levels=", "factor("))
        if from_numbers and not listed and isinstance(value, pd.Series):
            levels = getattr(value.dtype, "categories", None)
            # Computed levels are named alike, as 1.0, whether or not a gap made them floats.
            if kind_of(levels) == "i" and not (abs(value.cat.categories) > 2**53).any():
                return value.cat.rename_categories(value.cat.categories.astype(float))
        return value

    def _shaped(self, value: Any, name: str) -> pd.Series | Columns:
        fields = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, Columns):
            return Columns(value.dense, value.sparse, [name + each for each in value.names])
        if isinstance(value, dict):
            value, fields = np.column_stack(list(value.values())), list(value)
        elif isinstance(value, pd.Series | pd.DataFrame):
            value = _aligned(value, self._index)
        elif kind_of(value) in "biuf" and np.ndim(value) == 0:
            value = np.full(self.n, value)
        if np.ndim(value) not in (1, 2) or len(value) != self.n:
            raise ValueError(f"it does not give a value for each of the {self.n:,} rows")
        if np.ndim(value) == 2:
            frame = pd.DataFrame(value)
            names = [f"{name}[{each}]" for each in fields or frame.columns]
            return Columns.of(frame.to_numpy(dtype=float, na_value=np.nan), names)
        return tidy(pd.Series(value)).set_axis(self.data.index).rename(name)


def _aligned(value: Any, index: pd.Index) -> Any:
    """The rows in the data's order, as pandas would assign them to a column."""
    if not value.index.equals(index):
        comparable = value.index.names == index.names and index.is_unique and value.index.is_unique
        if not comparable or not value.index.isin(index).all():
            raise ValueError(
                "its rows are not the data's. For a value by group in every row, use "
                ".groupby(...).transform(...)"
            )
    return value.reindex(index)


def _makes_labels(factor: Factor, value: pd.Series) -> bool:
    """Whether labels were asked for, so that text which looks like numbers is no mistake."""
    if factor.expression.categorised:
        return True
    if factor.expression.column or kind_of(value) in "biufmM" or as_numbers(value) is not None:
        return False
    tree = factor.expression.tree
    has_text = any(isinstance(getattr(node, "value", None), str) for node in ast.walk(tree))
    return has_text or "str" in names_in(tree)
