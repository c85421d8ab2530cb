"""From a formula, its named options and a data frame to a sample.

The formula is parsed (`syntax`), expanded into terms (`terms`), and each factor is evaluated on the
user's own columns (`expressions`). Categories get all their dummies unless their coding matters:
the span is the same, and ranks are found numerically.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivtools.inputs.cautions import sources, warn_of_endogenous_terms, warn_of_lags_across_units
from ivtools.inputs.columns import Columns
from ivtools.inputs.expressions import possible_columns
from ivtools.inputs.sample import Sample, build_sample
from ivtools.inputs.syntax import Node, Token, Tokens, parse_formula, parse_sum, tokenize
from ivtools.inputs.terms import INTERCEPT, as_category, expand, expand_labels, expand_outcome
from ivtools.inputs.variables import Factor, Term, Variables, label, product_columns


def formula_columns(formula: str, named: Iterable[str] = ()) -> dict[str, bool]:
    """Every column that a formula and its `named` options could use, and whether it must exist."""
    leaves = [leaf for part in parse_formula(formula) for leaf in part.leaves()]
    found = [each for leaf in leaves for each in possible_columns(leaf.tokens)]
    found += [each for text in named for each in possible_named_columns(text)]
    needed = {name for name, sure in found if sure}
    return {name: name in needed for name, _ in found}


def sample_from_formula(
    formula: str, data: Any, weights: Any, cluster: Any, time: Any = None, lags: Any = None
) -> Sample:
    parts = parse_formula(formula)
    variables = Variables(data)
    y = expand_outcome(parts.y, variables)
    controls = expand(parts.controls, variables, intercept=True)
    effects, slopes = _effects_and_slopes(parts.fixed_effects, variables)
    x, z = expand(parts.x, variables), expand(parts.z, variables)
    intercept = INTERCEPT in controls
    if not (intercept or effects):
        _refuse_constant(parts.x)
        z = [term or (variables.factor("1"),) for term in z]
    controls, x, z = ([term for term in terms if term] for terms in (controls + slopes, x, z))
    _refuse_two_roles(y, x, z, controls + effects)

    dummies = [tuple(as_category(factor, variables) for factor in term) for term in effects]
    endogenous = _Endogenous(variables, x, controls + dummies, z, intercept or bool(effects))
    time = resolve_variable(time, variables)
    given = {
        "y": variables.matrix(y),
        "x": endogenous.columns(),
        "z": variables.matrix(z),
        "controls": variables.matrix(controls),
        "fixed_effects": [variables.cells(term) for term in effects],
        "weights": resolve_variable(weights, variables),
        "cluster": resolve_cluster(cluster, variables),
        "time": time,
    }

    warn_of_endogenous_terms(variables, x, controls + effects, z)
    categories = [term for term in controls if all(map(variables.is_category, term))]
    groups = sorted(sources(*effects, *categories, *cluster_terms(cluster, variables)))
    warn_of_lags_across_units(variables, y + controls + effects + x + z, groups, time)
    return build_sample(intercept, variables.data.index, lags, **given)


def _effects_and_slopes(node: Node, variables: Variables) -> tuple[list[Term], list[Term]]:
    """The fixed effects, and their varying slopes as terms for the controls."""
    effects, slopes = [], []
    for term in expand_labels(node, variables):
        if any(factor.is_slope for factor in term):
            slopes.append(tuple(as_category(factor, variables) for factor in term))
        else:
            effects.append(term)
    return effects, slopes


def _refuse_constant(x: Node) -> None:
    """Without an intercept, a 1 beside an endogenous regressor changes the model."""
    if any(child.text.lstrip("- ") == "1" for child in x.children):
        raise ValueError(
            f"The 1 in {x.text!r} is no endogenous regressor, and the model has no intercept. "
            f"For an intercept, put 1 among the controls. For arithmetic, write I({x.text})."
        )


def _refuse_two_roles(y: list[Term], x: list[Term], z: list[Term], controls: list[Term]) -> None:
    roles = {"the outcome": y, "an endogenous regressor": x, "an instrument": z}
    roles["a control"] = controls
    for role in list(roles)[:2]:
        terms = roles.pop(role)
        for other, others in roles.items():
            if both := [term for term in terms if set(term) in map(set, others)]:
                raise ValueError(f"{label(both[0])!r} is listed as both {role} and {other}.")


class _Endogenous:
    """The endogenous regressors: dense, and without the base levels that would be redundant."""

    def __init__(
        self,
        variables: Variables,
        terms: list[Term],
        controls: list[Term],
        z: list[Term],
        constant: bool,
    ) -> None:
        self.variables, self.terms, self.constant = variables, terms, constant
        self.exogenous = sources(*controls, *z)
        self.present = [self._span(term) for term in terms + controls] if self._mixed() else []

    def columns(self) -> Columns:
        terms = [[self._dense(factor, term) for factor in term] for term in self.terms]
        return product_columns(self.variables.n, terms)

    def _mixed(self) -> bool:
        return any(len(term) > 1 for term in self.terms)

    def _span(self, factors: Iterable[Factor]) -> set[tuple[str, bool]]:
        """The same for `g` and `C(g)` if g holds labels."""
        return {
            (each.variable, bool(each.expression.categorised) or self.variables.is_category(each))
            for each in factors
        }

    def _dense(self, factor: Factor, term: Term) -> Columns:
        columns = self.variables.columns(factor)
        matrix, names = columns.toarray(), columns.names
        if self.variables.is_category(factor) and self._loses_base(factor, term):
            if len(names) == 1:
                raise ValueError(f"The endogenous {factor.label!r} has a single category.")
            matrix, names = matrix[:, 1:] + 0 * matrix[:, :1], names[1:]  # keeps the NaNs
        return Columns.of(np.ascontiguousarray(matrix), names)

    def _is_spanned_without(self, factor: Factor, term: Term) -> bool:
        rest = [each for each in term if each != factor]
        return not rest or self._span(rest) in self.present

    def _loses_base(self, factor: Factor, term: Term) -> bool:
        """Whether other terms span the base level, or the factor is a treatment like a 0/1 one."""
        if self._is_spanned_without(factor, term):
            return True
        unexplained = [each for each in term if not each.sources <= self.exogenous]
        categories = [each for each in term if self.variables.is_category(each)]
        two_level = [each for each in unexplained if each in categories and self._width(each) == 2]
        if factor not in two_level:
            return False
        # With every level of every factor, the columns would add up to the constant.
        adds_up = self.constant and len(categories) == len(term)
        return unexplained == [factor] or (adds_up and factor == two_level[0])

    def _width(self, factor: Factor) -> int:
        return len(self.variables.columns(factor).names)


def covariate_table(covariates: str | Sequence[str], data: Any) -> pd.DataFrame:
    """Named or computed covariates as numbers, for every row of the data.

    Parameters
    ----------
    covariates
        Names of columns or terms of a formula: a list, or one string that joins them with `+`.
    data
        A pandas or Polars data frame.

    Returns
    -------
    DataFrame
        Floats under the data's index, in the order given. A category has a dummy for each level.
        A term is NaN in all its columns where it is missing, and no row is dropped.

    Examples
    --------
    >>> data = pd.DataFrame({"age": [30, 50, None], "sex": ["f", None, "m"]})
    >>> covariate_table(["I(age > 40)", "sex"], data)
       I(age > 40)  sex[f]  sex[m]
    0          0.0     1.0     0.0
    1          1.0     NaN     NaN
    2          NaN     0.0     1.0
    """
    variables = Variables(data)
    texts = [covariates] if isinstance(covariates, str) else list(covariates)
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("covariates must be names of columns or terms of a formula.")
    terms = [
        term for text in texts for term in expand(parse_sum(_read(text, variables)), variables)
    ]
    tables = []
    for term in filter(None, dict.fromkeys(terms)):
        columns = variables.matrix([term])
        values = np.array(columns.toarray())
        if np.isinf(values).any():
            raise ValueError(f"The covariate {columns.names[0]!r} holds an infinite value.")
        values[np.isnan(values).any(axis=1)] = np.nan
        tables.append(pd.DataFrame(values, columns=columns.names))
    if not tables:
        raise ValueError("Name at least one covariate.")
    table = pd.concat(tables, axis=1).set_axis(variables.data.index)
    return table.loc[:, ~table.columns.duplicated()]


def resolve_variable(given: Any, variables: Variables) -> Any:
    """The column or the expression that `given` names, or else `given` itself."""
    if _is_listed(given, variables):
        return [resolve_variable(each, variables) for each in given]
    if not isinstance(given, str):
        return given
    factor = variables.factor(_read(given, variables))
    value = variables.value(factor)
    if not isinstance(value, pd.Series) or not factor.sources:
        raise ValueError(f"{given!r} must give one value for each row, from the data's columns.")
    return value


def resolve_cluster(given: Any, variables: Variables) -> Any:
    """One column of labels for each way of clustering: `a + b` is two, and `a^b` is one."""
    if isinstance(given, str):
        ways = [_labels(term, variables) for term in cluster_terms(given, variables)]
        return pd.DataFrame({way.name: way.array for way in ways}, variables.data.index)
    if not _is_listed(given, variables):
        return given
    return [resolve_cluster(each, variables) for each in given]


def cluster_terms(given: Any, variables: Variables) -> list[Term]:
    """The terms of whatever is named in `cluster`."""
    if _is_listed(given, variables):
        return [term for each in given for term in cluster_terms(each, variables)]
    if not isinstance(given, str):
        return []
    terms = expand_labels(parse_sum(_read(given, variables)), variables)
    if not terms:
        raise variables.unknown(given)
    return terms


def possible_named_columns(text: str) -> Iterator[tuple[str, bool]]:
    """The columns that an option could use, and whether each must exist."""
    yield text, text.isidentifier()
    try:
        tokens = tokenize(text)
    except ValueError:  # it can only be a name
        return
    yield from ((name, False) for name, _ in possible_columns(tokens))


def _labels(term: Term, variables: Variables) -> pd.Series:
    value = variables.value(term[0])
    return value if len(term) == 1 and isinstance(value, pd.Series) else variables.cells(term)


def _is_listed(given: Any, variables: Variables) -> bool:
    """Whether `given` lists variables, and is not itself a value for each row."""
    return isinstance(given, list | tuple) and len(given) != variables.n


def _read(text: str, variables: Variables) -> Tokens:
    """A column's exact name wins over any other reading. R's leading ~ is allowed."""
    if text in variables.names:
        return (Token("quoted", f"`{text}`", ""),)
    try:
        tokens = tokenize(text.strip().removeprefix("~"))
    except ValueError:
        raise variables.unknown(text) from None
    # Words side by side are a mistyped name, not an expression.
    if all(token.kind in ("name", "number") for token in tokens) and len(tokens) != 1:
        raise variables.unknown(text)
    return tokens
