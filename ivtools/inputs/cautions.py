"""Warnings about formulas that can be computed, and are seldom what was meant."""

import ast
import contextlib
import copy
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ivtools.errors import warn
from ivtools.inputs.expressions import is_grouped, names_in
from ivtools.inputs.variables import Factor, Term, Variables, label

_STEPS = {"shift", "diff", "pct_change", "cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill"}
_WINDOWS = {"rolling", "expanding", "ewm"}
_TIME = re.compile(
    r"(^|[\W_])(t|yr|qtr|(year|quarter|month|week|day|date|time|period|wave|round)s?)($|[\W_\d])",
    re.IGNORECASE,
)
_ROWS_INSPECTED = 5000
_REMEDIES = {
    "control": "List it with the endogenous regressors, with an instrument of its own.",
    "instrument": "Leave it out.",
}


def sources(*terms: Term) -> set[str]:
    return {name for term in terms for factor in term for name in factor.sources}


def warn_of_endogenous_terms(
    variables: Variables, x: list[Term], controls: list[Term], z: list[Term]
) -> None:
    """Warn of each control or instrument that is computed from an endogenous regressor."""
    # In `x:w` or `I(x / w)`, a w that is also exogenous elsewhere is not what is endogenous.
    alone = sources(*(term for term in controls + z if len(sources(term)) == 1))
    shared = sources(*z)
    cores = {}
    for regressor in x:
        own = _unlagged_sources(regressor)
        cores[regressor] = own - alone - shared or own - alone or own
    # Group means and changes of the regressor are common instruments.
    same_row = [term for term in z if not any(map(_uses_other_rows, term))]
    for role, terms in (("control", controls), ("instrument", same_row)):
        for term in terms:
            for regressor, core in cores.items():
                built = set(regressor) <= set(term) or (core and core <= _unlagged_sources(term))
                if built and not _is_rescaled(variables, term, regressor):
                    warn(
                        f"The {role} {label(term)!r} is built from the endogenous regressor "
                        f"{label(regressor)!r}, but is treated as exogenous, which can bias the "
                        f"estimate. {_REMEDIES[role]}"
                    )
                    break


def _unlagged_sources(term: Term) -> set[str]:
    """The columns that enter other than through their past, which is commonly exogenous."""

    def unlagged(node: ast.AST, columns: dict[str, str]) -> Iterator[str]:
        match node:
            case ast.Name(name) if name in columns:
                yield columns[name]
            case ast.Call(ast.Name("lag"), [_, *steps]) | ast.Call(
                ast.Attribute(_, "shift"), steps
            ):
                steps = steps + [option.value for option in node.keywords]
                if all(isinstance(step, ast.Constant) and step.value for step in steps):
                    return
        for child in ast.iter_child_nodes(node):
            yield from unlagged(child, columns)

    return {name for f in term for name in unlagged(f.expression.tree, f.expression.columns)}


def _uses_other_rows(factor: Factor) -> bool:
    return bool(names_in(factor.expression.tree) & {"lag", "groupby", *_STEPS, *_WINDOWS})


def _is_rescaled(variables: Variables, term: Term, regressor: Term) -> bool:
    """Whether the term is the regressor in other units, which fitting refuses in its own words."""
    values = [variables.value(each[0]) for each in (term, regressor) if len(each) == 1]
    if len(values) < 2 or not all(getattr(each, "dtype", None) == np.float64 for each in values):
        return False
    with np.errstate(all="ignore"):
        return bool(abs(pd.Series(values[0]).corr(values[1])) > 1 - 1e-14)


def warn_of_lags_across_units(
    variables: Variables, terms: list[Term], groups: list[str], time: Any
) -> None:
    """Warn where a lag reads the row above and the data looks like a panel.

    `groups` are the columns that the model uses as fixed effects, clusters or categories.
    """
    for factor in dict.fromkeys(factor for term in terms for factor in term):
        if not _uses_other_rows(factor):
            continue
        within = _WithinUnits()
        tree = within.visit(copy.deepcopy(factor.expression.tree))
        if not within.changed or (unit := panel_unit(variables, groups, time)) is None:
            continue
        spelled = factor.expression.unparse(tree)
        spelled = spelled.replace("_unit_", unit if unit.isidentifier() else f"`{unit}`")
        is_call = isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
        warn(
            f"{factor.typed!r} follows the order of the rows, so it runs across the units of a "
            f"panel. If the units are the values of {unit!r}, sort the rows by time and "
            f"write {spelled if is_call else f'I({spelled})'}."
        )


class _WithinUnits(ast.NodeTransformer):
    """Rewrites each lag, change or window that is not by group so that it stays within a unit."""

    changed = False

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return node  # it is given one group at a time

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("lag"), [values, *steps], options):
                steps = steps + [option.value for option in options]
                return self._grouped(values, f"shift({', '.join(map(ast.unparse, steps)) or 1})")
            case ast.Call(ast.Attribute(ast.Name("np"), "roll"), [values, steps]):
                return self._grouped(values, f"shift({ast.unparse(steps)})")
            case ast.Call(ast.Attribute(ast.Name("np" | "pd"))):
                return node
            case ast.Call(ast.Attribute(values, name) as step) if name in _STEPS:
                if not is_grouped(values):
                    step.value = ast.Name("rows")
                    return self._grouped(values, ast.unparse(node).removeprefix("rows."))
            case ast.Call(ast.Attribute(ast.Call(ast.Attribute(values, name) as window))):
                if name in _WINDOWS and not is_grouped(values):
                    window.value = ast.Name("rows")
                    return self._grouped(values, f"transform(lambda rows: {ast.unparse(node)})")
        return node

    def _grouped(self, values: ast.expr, call: str) -> ast.expr:
        self.changed = True
        return ast.parse(f"({ast.unparse(values)}).groupby(_unit_).{call}", mode="eval").body


def panel_unit(variables: Variables, groups: list[str], time: Any) -> str | None:
    """The column that most likely names a panel's units, or None for a single series."""
    data = variables.data
    distinct = data.columns[~data.columns.duplicated(keep=False)]
    levels = [name for name in data.index.names if name is not None]
    head = {
        name: variables.column(name).iloc[:_ROWS_INSPECTED]
        for name in [*distinct, *levels]
        if isinstance(name, str)
    }
    clocks = [data.index] if isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex) else []
    clocks += [variables.column(name) for name in head if _is_time(head[name])]
    if time is not None and np.ndim(time) == 1:
        clocks.append(time)
    if any(clock.is_monotonic_increasing and clock.is_unique for clock in map(pd.Index, clocks)):
        return None
    codes = {}  # in order, for the columns whose values repeat, as units and periods do
    for name, column in head.items():
        with contextlib.suppress(TypeError):  # lists, or labels without an order
            coded, distinct = pd.factorize(column, sort=True)
            if 1 < len(distinct) <= len(column) / 2 + 1:
                codes[name] = coded
    steps = {name: np.diff(each) for name, each in codes.items()}
    blocks = [name for name in codes if np.count_nonzero(steps[name]) == np.ptp(codes[name])]
    pairs = [(a, b) for a in blocks for b in codes if np.all(steps[b][steps[a] == 0] > 0)]
    declared = [name for name in dict.fromkeys([*groups, *levels]) if name in head]
    # The rows are sorted by unit and then time, or by time and then unit.
    if units := [name for pair in pairs for name in pair if not _is_time(head[name])]:
        return min(units, key=lambda name: (name not in declared, -codes[name].max()))
    named = [name for name in declared if not _is_time(head[name])]
    return max(named, key=lambda name: head[name].nunique(), default=None)


def _is_time(column: pd.Series) -> bool:
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    return dated or bool(_TIME.search(str(column.name)))
