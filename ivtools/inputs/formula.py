"""From a formula, its named options and a data frame to a sample.

The formula is parsed (`syntax`), expanded into terms (`terms`), and each factor is evaluated on the
user's own columns (`expressions`). Categories get all their dummies unless their coding matters:
the span is the same, and ranks are found numerically.
"""

import ast
import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import UNSET, TreatmentContrasts

from ivtools._types import Codes
from ivtools.algebra.limits import require_memory
from ivtools.inputs.cautions import sources, warn_of_endogenous_terms, warn_of_lags_across_units
from ivtools.inputs.columns import Columns
from ivtools.inputs.expressions import UnknownColumn, possible_columns
from ivtools.inputs.sample import Sample, build_sample, check_instruments
from ivtools.inputs.syntax import Token, Tokens, parse_formula, parse_sum, tokenize
from ivtools.inputs.terms import INTERCEPT, expand, expand_outcome
from ivtools.inputs.variables import Factor, Term, Variables, label


def formula_columns(formula: str, named: Iterable[str] = ()) -> dict[str, bool]:
    """Every column that a formula and its `named` options could use, and whether it must exist."""
    leaves = [leaf for part in parse_formula(formula) for leaf in part.leaves()]
    found = [each for leaf in leaves for each in possible_columns(leaf.tokens)]
    for text in named:
        found.append((text, text.isidentifier()))
        with contextlib.suppress(ValueError):  # otherwise it can only be a name
            found += [(name, False) for name, _ in possible_columns(tokenize(text))]
    needed = {name for name, sure in found if sure}
    return {name: name in needed for name, _ in found}


def sample_from_formula(
    formula: str, data: Any, weights: Any, cluster: Any, time: Any = None, **rest: Any
) -> Sample:
    outcome, exogenous, fixed, endogenous, instruments = parse_formula(formula)
    variables = Variables(data)
    y = expand_outcome(outcome, variables)
    controls = expand(exogenous, variables, intercept=True)
    absorbed = expand(fixed, variables, labels=True)
    effects = [term for term in absorbed if not any(factor.is_slope for factor in term)]
    slopes = [variables.as_categories(term) for term in absorbed if term not in effects]
    x, z = expand(endogenous, variables), expand(instruments, variables)
    intercept = INTERCEPT in controls
    if not (intercept or effects):
        if any(child.text.lstrip("- ") == "1" for child in endogenous.children):
            raise ValueError(
                f"The 1 in {endogenous.text!r} is no endogenous regressor, and the model has no "
                "intercept. For an intercept, put 1 among the controls. For arithmetic, write "
                f"I({endogenous.text})."
            )
        z = [term or (variables.factor("1"),) for term in z]
    controls, x, z = ([term for term in terms if term] for terms in (controls + slopes, x, z))
    _refuse_two_roles(y, x, z, controls + effects)

    dummies = list(map(variables.as_categories, effects))
    time = resolve_variable(time, variables, is_time=True)
    shares = list(shares) if isinstance(shares := rest.pop("shares", None), pd.Index) else shares
    coded = any(variables.columns(factor).sparse is not None for term in x for factor in term)
    cluster, named = _resolve_cluster(cluster, variables)
    given = {
        "y": variables.matrix(y),
        "x": _stand_in(x, variables) if coded else variables.matrix(x),
        "z": variables.matrix(z),
        "controls": variables.matrix(controls),
        "fixed_effects": [variables.cells(term) for term in effects],
        "weights": resolve_variable(weights, variables),
        "cluster": cluster,
        "time": time,
        "shares": resolve_variable(shares, variables),
    }

    warn_of_endogenous_terms(variables, x, controls + effects, z)
    categories = [term for term in controls if all(map(variables.is_category, term))]
    groups = sorted(sources(*effects, *categories, *named))
    warn_of_lags_across_units(variables, y + controls + effects + x + z, groups, time)
    sample = build_sample(intercept, variables.data.index, **given, **rest)

    variables.use_rows(sample.positions)
    coding = _Coding(variables, sample.positions, controls + dummies, intercept or bool(effects))
    sample = replace(sample, z=coding.exogenous(z) or sample.z)
    sample = replace(sample, controls=coding.exogenous(controls) or sample.controls)
    if coded:
        columns = coding.endogenous(x, z)
        check_instruments(sample.z, columns)
        sample = replace(sample, x=columns.dense, x_names=columns.names)
    return sample


def _stand_in(terms: list[Term], variables: Variables) -> Columns:
    """A column for each term, with its gaps. Its coding must wait until the rows are known."""
    parts = [[part for each in term for part in variables.columns(each).parts] for term in terms]
    sums = [sum(abs(part).sum(axis=1) for part in each) for each in parts]
    return Columns.of(np.column_stack(sums), list(map(label, terms)))


def _refuse_two_roles(y: list[Term], x: list[Term], z: list[Term], controls: list[Term]) -> None:
    roles = {"the outcome": y, "an endogenous regressor": x, "an instrument": z}
    roles["a control"] = controls
    for role in list(roles)[:2]:
        terms = roles.pop(role)
        for other, others in roles.items():
            if both := [term for term in terms if set(term) in map(set, others)]:
                raise ValueError(f"{label(both[0])!r} is listed as both {role} and {other}.")


class _Coding:
    """The columns of categories whose coding matters, from the levels in the rows that are used."""

    def __init__(self, variables: Variables, rows: Codes, controls: list[Term], constant: bool):
        self.variables, self.rows = variables, rows
        self.controls, self.constant = controls, constant

    def endogenous(self, x: list[Term], z: list[Term]) -> Columns:
        """Dense, and without the base levels that would be redundant."""

        def dense(factor: Factor, term: Term) -> Columns:
            loses_base = self.variables.is_category(factor) and (
                len(term) == 1
                or self._is_spanned(factor, term, x)
                or self._is_treatment(factor, term, sources(*self.controls, *z))
            )
            columns = self._contrasted(factor) if loses_base else self._used(factor)
            if not columns.names:
                raise ValueError(f"The endogenous {factor.label!r} has a single category.")
            return Columns.of(np.ascontiguousarray(columns.toarray()), columns.names)

        return Columns.products(len(self.rows), [[dense(each, t) for each in t] for t in x])

    def exogenous(self, terms: list[Term]) -> Columns | None:
        """The terms in their named contrasts and bases, or None if the dummies will serve."""

        def coded(factor: Factor, term: Term) -> Columns:
            applies = self._needs_matrix(factor) and self._is_spanned(factor, term, terms)
            return self._contrasted(factor) if applies else self._used(factor)

        if not any(self._needs_matrix(x) or x.drops_first_level for term in terms for x in term):
            return None
        return Columns.products(len(self.rows), [[coded(each, t) for each in t] for t in terms])

    def _used(self, factor: Factor) -> Columns:
        return self.variables.columns(factor).take(self.rows).occurring()

    def _contrasted(self, factor: Factor) -> Columns:
        """One column fewer than there are levels."""
        columns, contrasts = self._used(factor), self.variables.contrasts(factor)
        (dummies,), names = columns.parts, columns.names
        has_base = getattr(contrasts, "base", UNSET) is not UNSET
        if has_base and names[0] != self.variables.columns(factor).names[0]:
            raise ValueError(f"The base level of {factor.label!r} occurs only in dropped rows.")
        if len(names) == 1 or not self._needs_matrix(factor):
            return Columns.of(dummies[:, 1:], names[1:])
        require_memory(len(names) * len(self.rows), factor.label, "Leave out the contrasts")
        coding = contrasts.get_coding_matrix([name[len(factor.label) + 1 : -1] for name in names])
        return Columns.of(dummies @ coding.to_numpy(), [f"{factor.label}[{k}]" for k in coding])

    def _needs_matrix(self, factor: Factor) -> bool:
        """Whether its contrasts do more than leave out the first level, where `C` puts a base."""
        contrasts = self.variables.contrasts(factor)
        is_plain = contrasts is None or type(contrasts) is TreatmentContrasts
        return not is_plain and getattr(contrasts, "base", UNSET) is UNSET

    def _is_spanned(self, factor: Factor, term: Term, beside: list[Term]) -> bool:
        """Whether the rest of the term is in the model, so that one level is redundant."""
        others = self.controls + beside
        if rest := {self._identity(each) for each in term if each != factor}:
            return any(rest == set(map(self._identity, other)) for other in others)
        earlier = others[: others.index(term)]
        return self.constant or any(all(map(self.variables.is_category, t)) for t in earlier)

    def _identity(self, factor: Factor) -> tuple[str, bool]:
        """The same for `C(g)`, `C(g, Sum)`, and `g` if that holds labels."""
        is_labels = bool(factor.expression.categorised) or self.variables.is_category(factor)
        match factor.expression.tree:
            case ast.Call(ast.Name("C"), [ast.Name(name), *_]) if is_labels:
                return factor.expression.columns.get(name, factor.label), True
        return factor.label, is_labels

    def _is_treatment(self, factor: Factor, term: Term, exogenous: set[str]) -> bool:
        """Whether the factor has two levels and acts like a 0/1 treatment."""
        unexplained = [each for each in term if not each.sources <= exogenous]
        categories = [each for each in term if self.variables.is_category(each)]
        two_level = [x for x in unexplained if x in categories and len(self._used(x).names) == 2]
        if factor not in two_level:
            return False
        # With every level of every factor, the columns would add up to the constant.
        adds_up = self.constant and len(categories) == len(term)
        return unexplained == [factor] or (adds_up and factor == two_level[0])


def named_covariates(texts: Sequence[str], data: Any) -> list[Columns]:
    """The columns of each name or term, for every row. A category has a dummy for each level."""
    variables = Variables(data)
    sums = [expand(parse_sum(_read(text, variables)), variables) for text in texts]
    return [variables.matrix([term]) for terms in sums for term in terms if term]


def resolve_variable(given: Any, variables: Variables, is_time: bool = False) -> Any:
    """The column or the expression that `given` names, or else `given` itself."""
    if _is_listed(given, variables):
        return [resolve_variable(each, variables, is_time) for each in given]
    if not isinstance(given, str):
        return given
    factor = variables.factor(_read(given, variables))
    if is_time and _lists_variables(factor.expression.tree):
        raise ValueError(
            f"time is one variable, and {given!r} lists several. Name the period alone, without "
            "the unit, or count periods as in '12 * year + month'. For arithmetic, write I(...)."
        )
    value = variables.value(factor)
    if not isinstance(value, pd.Series) or not factor.sources:
        raise ValueError(f"{given!r} must give one value for each row, from the data's columns.")
    return value


def _lists_variables(tree: ast.expr) -> bool:
    """Whether variables are joined as clusters would be, with no number to scale them."""

    def unscaled(node: ast.expr) -> int:
        match node:
            case ast.BinOp(left, ast.Sub(), _):
                return unscaled(left)
            case ast.BinOp(left, ast.Add(), right):
                return unscaled(left) + unscaled(right)
            case ast.BinOp(left, _, right):
                return 2 if unscaled(left) and unscaled(right) else 0
        return isinstance(node, ast.Name | ast.Attribute)

    return unscaled(tree) > 1


def _resolve_cluster(given: Any, variables: Variables) -> tuple[Any, list[Term]]:
    """The labels of each way of clustering (`a + b` is two, `a^b` one), and the terms named."""
    if _is_listed(given, variables):
        found = [_resolve_cluster(each, variables) for each in given]
        return [labels for labels, _ in found], [term for _, terms in found for term in terms]
    if not isinstance(given, str):
        return given, []
    if not (terms := expand(parse_sum(_read(given, variables)), variables, labels=True)):
        raise UnknownColumn.of(given, variables.names)
    ways = {label(term): variables.cells(term).array for term in terms}
    return pd.DataFrame(ways, variables.data.index), terms


def _is_listed(given: Any, variables: Variables) -> bool:
    """Whether `given` lists variables, and is not itself a value for each row."""
    return isinstance(given, list | tuple) and len(given) != variables.n


def _read(text: str, variables: Variables) -> Tokens:
    """A column's exact name wins over any other reading. R's leading ~ is allowed."""
    if text in variables.names:
        return (Token("quoted", f"`{text}`", ""),)
    with contextlib.suppress(ValueError):
        tokens = tokenize(text.strip().removeprefix("~"))
        # Words side by side are a mistyped name, not an expression.
        if len(tokens) == 1 or any(token.kind not in ("name", "number") for token in tokens):
            return tokens
    raise UnknownColumn.of(text, variables.names)
