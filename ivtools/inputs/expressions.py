"""One factor of a formula, read as a Python expression over the data's columns, and its value."""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ivtools.errors import suggest
from ivtools.inputs.operations import (
    ASKS_FOR_GAPS,
    CONSTANTS,
    FUNCTIONS,
    MODULES,
    Operations,
    as_float,
    tidy,
)
from ivtools.inputs.syntax import Token, Tokens, spell, split, tokenize, with_neighbours

STATA_PREFIX = re.compile(r"(c|i|ibn|ib(?P<base>\d+))\.(?P<name>.+)")
_R_LOGIC = {"&": "and", "|": "or", "!": "not"}
_LAGS = ("l", "L", "d", "D", "f", "F", "diff", "lead")
_LAG_ADVICE = (
    "In rows sorted by time, a lag is w.groupby(unit).shift(1), a lead is "
    "w.groupby(unit).shift(-1), and a change is w.groupby(unit).diff()."
)
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}
_ARITHMETIC |= {ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.Pow: "pow"}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.And: "and_", ast.Or: "or_"}
_COMPARISONS = {ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt"}
_COMPARISONS |= {ast.GtE: "ge", ast.In: "in", ast.NotIn: "not in"}
_COMPARING = {"==", "!=", "<", "<=", ">", ">=", "in", "%in%"}
_IN_MODULE = re.compile(rf"({'|'.join(MODULES)})(\.\w+)+")
_RANGE = re.compile(r"(\w+\s*=|.*%in%)?\s*(-?\d+)\s*:\s*(-?\d+)")
_RESERVED = {*FUNCTIONS, *MODULES, *CONSTANTS, "T", "F", *keyword.kwlist, *dir(builtins)}


class UnknownColumn(ValueError):
    """The data lacks `name`. Whoever knows more of the data's columns can suggest another."""

    name: str

    @classmethod
    def of(cls, name: str, known: Collection[str]) -> "UnknownColumn":
        error = cls(f"The data has no column {name!r}. {suggest(name, known)}")
        error.name = name
        return error


@dataclass(frozen=True)
class Expression:
    """A tree in which placeholders stand for the columns, whose names may be anything."""

    tree: ast.expr
    columns: dict[str, str]  # the column of each placeholder
    spellings: dict[str, str]  # how each placeholder was typed
    caret: bool  # whether a power was typed as ^
    rival: ast.expr | None  # Python's reading, where R's differs

    def unparse(self, tree: ast.expr) -> str:
        return re.sub(r"\w+", lambda word: self.spellings.get(word[0], word[0]), ast.unparse(tree))

    @property
    def text(self) -> str:
        return self.unparse(self.tree)

    @property
    def column(self) -> str | None:
        """The column's name, if the expression is no more than a column."""
        return self.columns.get(self.tree.id) if isinstance(self.tree, ast.Name) else None

    @property
    def categorised(self) -> str | None:
        """The column's name, if the expression is `C(column)`."""
        match self.tree:
            case ast.Call(ast.Name("C"), [ast.Name(name)], []):
                through_q = self.spellings.get(name, "").startswith("Q(")
                return None if through_q else self.columns.get(name)
        return None


def read_expression(tokens: Tokens, known: Collection[str]) -> Expression:
    """Parse a factor whose names may be among the `known` columns."""
    text = spell(tokens)
    if len(tokens) == 1 and tokens[0].kind == "{":
        tokens = tokens[0].inside
    reader = _Reader(known)
    words = list(reader.words(tokens))
    try:
        caret = "^" in words and not _only_exclusive_or(words)
        words = ["**" if caret and word == "^" else word for word in words]
        rival = None
        if "!" in words or _has_bare_comparison(tokens):
            rival = None if "!" in words else _parse(words)
            # Python's chain, `a > (0 & b) > 0`, is never what was meant.
            if rival and any(len(getattr(node, "ops", ())) > 1 for node in ast.walk(rival)):
                rival = None
            words = [_R_LOGIC.get(word, word) for word in words]
        tree = _parse(words)
    except SyntaxError as error:
        if len(tokens) == 1 and tokens[0].kind == "name":
            raise UnknownColumn.of(text, known) from None
        raise ValueError(f"Cannot read {text!r} in the formula: {error.msg}.") from None
    reader.check_names(tree, text)
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name("factor" | "as_factor" | "i") as name, [_], []):
                name.id = "C"
    return Expression(tree, reader.columns, reader.spellings, caret, rival)


def possible_columns(tokens: Tokens) -> Iterator[tuple[str, bool]]:
    """Each name that the factor could take from the data, and whether it surely does."""
    binds = any(token.text in ("lambda", "for") for token in tokens)
    for before, token, after in with_neighbours(tokens):
        for name, sure in possible_columns(token.inside):
            yield name, sure and not binds
        if token.kind == "quoted":
            yield token.name, True
        elif token.kind == "name":
            plain = token.text.isidentifier() and not (binds or token.text in _RESERVED)
            yield from ((name, plain) for name in _readings(before, token, after))
            if stata := STATA_PREFIX.fullmatch(token.text):
                yield stata["name"], False


def _readings(before: Token, token: Token, after: Token) -> list[str]:
    """The columns that a name could begin with, longest first: `a.b.mean` gives a.b, then a."""
    follows_value = before.kind != "operator" and not keyword.iskeyword(before.text)
    if after.text == "=" or (follows_value and token.text.startswith(".")):
        return []
    if keyword.iskeyword(token.text) and (follows_value or after.kind != "operator"):
        return []
    parts = token.text.split(".")
    longest = len(parts) - (after.kind == "(")
    shortest = 2 if parts[0] in MODULES and len(parts) > 1 else 1
    return [".".join(parts[:k]) for k in range(longest, shortest - 1, -1)]


class _Reader:
    """Turns tokens into Python's words, and remembers the names that it met."""

    def __init__(self, known: Collection[str]) -> None:
        self.known = known
        self.columns: dict[str, str] = {}
        self.spellings: dict[str, str] = {}
        self.others: list[tuple[str, bool]] = []  # with whether each is called

    def words(self, tokens: Tokens) -> Iterator[str]:
        for before, token, after in with_neighbours(tokens):
            if token.kind in "([{":
                inside = _with_ranges(token.inside) if token.kind == "(" else token.inside
                yield from (token.kind, *self.words(inside), token.text[-1])
            elif token.kind == "quoted":
                typed = token.text if token.text[0] == "`" else f"Q({token.name!r})"
                yield self._placeholder(token.name, typed)
            elif token.kind == "name":
                yield self._name(before, token, after)
            elif token.text.startswith("#"):  # Python would drop the rest as a comment
                yield "?"
            else:
                yield {"%in%": "in"}.get(token.text, token.text)

    def _placeholder(self, name: str, typed: str) -> str:
        if name not in self.known:
            raise UnknownColumn.of(name, self.known)
        taken = {spelling: key for key, spelling in self.spellings.items()}
        key = taken.get(typed, f"_column{len(self.columns)}_")
        self.columns[key], self.spellings[key] = name, typed
        return key

    def _name(self, before: Token, token: Token, after: Token) -> str:
        text, called = token.text, after.kind == "("
        if called and "." in text and (function := text.replace(".", "_")) in FUNCTIONS:
            self.spellings[function] = text
            return function
        for name in _readings(before, token, after):
            rest = text[len(name) :]
            if name in self.known and (not rest or hasattr(pd.Series, rest.split(".")[1])):
                return self._placeholder(name, name) + rest
        if (stata := STATA_PREFIX.fullmatch(text)) and not called and stata["name"] in self.known:
            column = self._placeholder(stata["name"], stata["name"])
            if stata["base"]:
                return f"C({column}, Treatment({int(stata['base'])}))"
            return column if text.startswith("c") else f"C({column})"
        if after.text != "=" and not keyword.iskeyword(text):
            if before.text == "=" and text in ("T", "F"):
                return str(text == "T")
            if before.kind == "operator" or not text.startswith("."):
                self.others.append((text, called))
        return text

    def check_names(self, tree: ast.expr, text: str) -> None:
        """Refuse a name that is no column, function or variable of a lambda or comprehension."""
        bound, passed = set(), set()
        for node in ast.walk(tree):
            match node:
                case ast.arg(name) | ast.Name(name, ast.Store()):
                    bound.add(name)
                case ast.Call(function, arguments, keywords):  # as in astype(int)
                    options = arguments[isinstance(function, ast.Name) :]
                    passed |= {ast.unparse(each) for each in options + [k.value for k in keywords]}
        for name, called in self.others:
            head, dot, rest = name.partition(".")
            if head in bound or name in CONSTANTS or (dot and head in MODULES):
                continue
            if (called or name in passed) and (name in FUNCTIONS or hasattr(builtins, head)):
                continue
            if called and not dot:
                raise ValueError(f"Cannot evaluate {text!r}: {_no_function(name)}")
            if head in _LAGS and rest in self.known:
                raise ValueError(f"The data has no column {name!r}. {_LAG_ADVICE}")
            stata = STATA_PREFIX.fullmatch(name)
            meant = name.rpartition(".")[0] if called else stata["name"] if stata else name
            raise UnknownColumn.of(meant, self.known)


def _with_ranges(arguments: Tokens) -> Tokens:
    """R's `1:3` as Python's range, where it is a whole argument or follows %in%."""
    pieces = split(arguments, (",",))
    for k, piece in enumerate(pieces):
        if found := _RANGE.fullmatch(spell(piece)):
            first, last = int(found[2]), int(found[3])
            end = f"{last + 1}" if first <= last else f"{last - 1}, -1"
            pieces[k] = tokenize(f"{found[1] or ''} range({first}, {end})")
    return tuple(token for piece in pieces for token in (*piece, *tokenize(",")))[:-1]


def _no_function(name: str) -> str:
    if name in _LAGS:
        return f"there is no function {name}(). {_LAG_ADVICE}"
    if isinstance(getattr(np, name, None), np.ufunc):
        return f"for {name}, write np.{name}."
    return (
        f"there is no function {name}(). A formula can call NumPy as np, pandas as pd, and "
        "the methods of a column. For anything else, add a column to the data."
    )


def _parse(words: list[str]) -> ast.expr:
    return ast.parse(" ".join(words), mode="eval").body


def _only_exclusive_or(words: list[str]) -> bool:
    """Whether every ^ joins two conditions. Anywhere else it is R's and Stata's power."""

    def is_condition(node: ast.expr) -> bool:
        match node:
            case ast.UnaryOp(ast.Invert()) | ast.Compare():
                return True
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
                return is_condition(left) and is_condition(right)
        return False

    nodes = [] if "!" in words else ast.walk(_parse(words))
    carets = [x for x in nodes if isinstance(x, ast.BinOp) and isinstance(x.op, ast.BitXor)]
    return bool(carets) and all(map(is_condition, carets))


def _has_bare_comparison(tokens: Tokens) -> bool:
    """Whether a comparison stands beside & or |, as in `a > 0 & b`: Python takes `0 & b` first."""
    pieces = [{token.text for token in piece} for piece in split(tokens, (",",))]
    here = any(words & {"&", "|"} and words & _COMPARING for words in pieces)
    return here or any(_has_bare_comparison(token.inside) for token in tokens)


def evaluate(expression: Expression, columns: dict[str, Any], index: pd.Index, used: Any) -> Any:
    """The value on all the rows, `used` or not. `columns` has a series for each placeholder."""
    # Three-valued logic is pandas' own for nullable types, and `isna(a) | (a > 0)` needs it.
    three_valued = bool(names_in(expression.tree) & ASKS_FOR_GAPS) or any(
        getattr(column.dtype, "na_value", None) is pd.NA and column.hasnans
        for column in columns.values()
    )
    scope = {**FUNCTIONS, **MODULES, **CONSTANTS, "i": partial(FUNCTIONS["i"], used)}
    scope |= {key: tidy(column) for key, column in columns.items()}
    scope["_do_"] = Operations(index, three_valued, expression.caret)

    def run(tree: ast.expr) -> Any:
        guarded = ast.Expression(_Guard(set(columns)).visit(copy.deepcopy(tree)))
        with np.errstate(all="ignore"):
            return eval(compile(ast.fix_missing_locations(guarded), "<formula>", "eval"), scope)

    value = run(expression.tree)
    if expression.rival is not None:
        try:
            rival = run(expression.rival)
        except TypeError:  # Python's reading means nothing here
            return value
        if not np.array_equal(as_float(rival), as_float(value), equal_nan=True):
            meant = expression.unparse(_Parenthesise().visit(copy.deepcopy(expression.tree)))
            raise TypeError(f"Python takes & and | before it compares. Write {meant}")
    return value


def names_in(*trees: ast.AST) -> set[str]:
    """Those of every variable, function, method and attribute."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    return {getattr(node, "attr", getattr(node, "id", "")) for node in nodes}


def is_grouped(node: ast.expr) -> bool:
    """Whether the node is a call of `.groupby`."""
    return isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "groupby"


class _Parenthesise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, symbol, b), map(self.visit, node.values))


class _Guard(ast.NodeTransformer):
    """Rewrites a tree in terms of `Operations`. Code that runs value by value stays as it is."""

    def __init__(self, placeholders: set[str]) -> None:
        self.placeholders = placeholders

    def visit(self, node: ast.AST) -> Any:
        visit = self.visit
        match node:
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                return _do("logic", _LOGIC[type(op)], True, visit(left), visit(right))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _do("arithmetic", _ARITHMETIC[type(op)], visit(left), visit(right))
            case ast.BoolOp(op, conditions):
                return reduce(
                    partial(_do, "logic", _LOGIC[type(op)], False), map(visit, conditions)
                )
            case ast.UnaryOp(ast.UAdd(), operand):
                return visit(operand)
            case ast.UnaryOp(op, operand):
                return _do("negate" if isinstance(op, ast.USub) else "invert", visit(operand))
            case ast.IfExp(test, body, orelse) if names_in(test) & self.placeholders:
                return _do("where", visit(test), visit(body), visit(orelse))
            case ast.Compare(left, ops, others):
                if any(type(op) not in _COMPARISONS for op in ops):
                    raise TypeError("'is' does not compare rows. For missing values, call .isna()")
                pairs = zip(ops, pairwise(map(visit, [left, *others])), strict=True)
                links = [_do("compare", _COMPARISONS[type(op)], *sides) for op, sides in pairs]
                return reduce(partial(_do, "logic", "and_", False), links)
            case ast.Attribute():
                return self._through_accessor(node, node) or self.generic_visit(node)
            case ast.ListComp():
                names = names_in(node)
                sources = () if names & ASKS_FOR_GAPS else names & self.placeholders
                return _do("listed", node, *(ast.Name(name, ast.Load()) for name in sources))
            case ast.Call():
                return self._call(node)
        return self.generic_visit(node)

    def _call(self, node: ast.Call) -> ast.AST:
        function = node.func
        name = getattr(function, "attr", getattr(function, "id", ""))
        asks = bool(names_in(*node.args, *node.keywords) & ASKS_FOR_GAPS)
        by_value = name in ("map", "apply") and not is_grouped(getattr(function, "value", node))
        if not by_value:
            node.args = list(map(self.visit, node.args))
            node.keywords = list(map(self.visit, node.keywords))
        if not isinstance(function, ast.Attribute) or _IN_MODULE.fullmatch(ast.unparse(function)):
            return _do("call", self.visit(function), name, *node.args, keywords=node.keywords)
        fills_gaps = any(option.arg in ("na", "na_rep") for option in node.keywords)
        if not fills_gaps and (accessed := self._through_accessor(function, node)):
            return accessed
        owner = self.visit(function.value)
        return _do("method", owner, name, asks, *node.args, keywords=node.keywords)

    def _through_accessor(self, attribute: ast.Attribute, whole: ast.expr) -> ast.Call | None:
        """`owner.str.upper()` as `through(owner, lambda rows: rows.str.upper())`."""
        match attribute.value:
            case ast.Attribute(owner, "str" | "dt" | "cat") if attribute.attr != "categories":
                attribute.value.value = ast.Name("_rows_", ast.Load())
                parameters = ast.arguments([], [ast.arg("_rows_")], None, [], [], None, [])
                return _do("through", self.visit(owner), ast.Lambda(parameters, whole))
        return None


def _do(operation: str, *arguments: Any, keywords: list[ast.keyword] | None = None) -> ast.Call:
    function = ast.Attribute(ast.Name("_do_", ast.Load()), operation, ast.Load())
    nodes = [each if isinstance(each, ast.expr) else ast.Constant(each) for each in arguments]
    return ast.Call(function, nodes, keywords or [])
