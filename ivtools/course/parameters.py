"""Checks a notebook's parameters, which papermill passes on without a look."""

import ast
import contextlib
import json
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ivtools.course.showing import use_style
from ivtools.errors import suggest

_BARE_WORD = r"""'[^']*'|"[^"]*"|[^\s,\[\]][^,\[\]]*"""
_WORDS: dict[str, bool | None] = {"null": None, "~": None}
_WORDS |= {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Rule(NamedTuple):
    """What a parameter may be: in words, and as a test of a value."""

    wanted: str
    holds: Callable[[Any], bool]


flag = Rule("true or false", lambda value: isinstance(value, bool))
text = Rule("text", lambda value: isinstance(value, str))


def real(low: float = -math.inf, high: float = math.inf) -> Rule:
    """The rule for a parameter that is a finite number in a range.

    Parameters
    ----------
    low, high : float
        The least and the greatest value allowed.

    Returns
    -------
    Rule
        For `start`.

    Examples
    --------
    >>> from ivtools import course
    >>> course.real(0, 1).wanted
    'a number from 0 up to 1'
    """
    ends = [f"{word} {x:g}" for word, x in (("from", low), ("up to", high)) if math.isfinite(x)]
    return Rule(
        " ".join(["a number", *ends]),
        lambda value: type(value) in (int, float) and math.isfinite(value) and low <= value <= high,
    )


def whole(low: float = 0, high: float = math.inf) -> Rule:
    """The rule for a parameter that is a whole number in a range.

    Parameters
    ----------
    low, high : float
        The least and the greatest value allowed.

    Returns
    -------
    Rule
        For `start`.

    Examples
    --------
    >>> from ivtools import course
    >>> course.whole(2).holds(2.5)
    False
    """
    wanted, holds = real(low, high)
    return Rule(wanted.replace("a ", "a whole ", 1), lambda v: type(v) is int and holds(v))


def one_of(*choices: Any) -> Rule:
    """The rule for a parameter that has a few possible values.

    Parameters
    ----------
    *choices
        The values. Types count, so 1 is not True.

    Returns
    -------
    Rule
        For `start`.

    Examples
    --------
    >>> from ivtools import course
    >>> course.one_of(30, 180).wanted
    'one of 30, 180'
    """
    typed = [(type(each), each) for each in choices]
    return Rule(f"one of {', '.join(map(repr, choices))}", lambda x: (type(x), x) in typed)


def list_of(rule: Any, length: int | None = None) -> Rule:
    """The rule for a parameter that is a list.

    Parameters
    ----------
    rule : Rule, or a short form of `start`
        What each item may be.
    length : int, optional
        How many items there must be. By default, one or more.

    Returns
    -------
    Rule
        For `start`.

    Examples
    --------
    >>> from ivtools import course
    >>> course.list_of((1, 100)).holds([5, 50])
    True
    """
    rule = _rule(rule)

    def holds(value: Any) -> bool:
        fits = isinstance(value, list | tuple) and len(value) == (length or max(len(value), 1))
        return fits and all(map(rule.holds, value))

    return Rule(f"a list of {length or 'one or more'} items, each {rule.wanted}", holds)


def optional(rule: Any) -> Rule:
    """The rule for a parameter that may also be None.

    Parameters
    ----------
    rule : Rule, or a short form of `start`
        What any other value may be.

    Returns
    -------
    Rule
        For `start`.

    Examples
    --------
    >>> from ivtools import course
    >>> course.optional(str).wanted
    'text, or None'
    """
    rule = _rule(rule)
    return Rule(f"{rule.wanted}, or None", lambda value: value is None or rule.holds(value))


def start(namespace: dict[str, Any], /, **rules: Any) -> None:
    """Set a notebook up: check its parameters, and set the style of its figures.

    Text that stands for a valid value ("true", "[1, 2]", "1e-3") is replaced by that value.

    Parameters
    ----------
    namespace : dict
        The notebook's `globals()`.
    **rules
        What each parameter may be. `(2, 50)` is a whole number in that range, and `(-1.0, 1.0)`
        any number in it; None leaves an end open. `int` is a whole number from 0, `float` any
        number, `bool` true or false, and `str` text. A list gives the choices. `whole`, `real`,
        `one_of`, `list_of` and `optional` make the same rules and others.

    Raises
    ------
    ValueError
        If a value breaks its rule, or papermill passed a parameter that has no rule.

    Examples
    --------
    >>> from ivtools import course
    >>> parameters = {"n": "800", "rho": 0.5}
    >>> course.start(parameters, n=(50, None), rho=(-0.99, 0.99))
    >>> parameters
    {'n': 800, 'rho': 0.5}
    """
    # The kernel's history holds the cell that papermill added.
    cells = [cell for cell in namespace.get("In", []) if cell.startswith("# Parameters\n")]
    for node in ast.walk(ast.parse("\n".join(cells))):
        match node:
            case ast.Name(name, ast.Store()) if name not in rules:
                raise ValueError(f"This notebook has no parameter {name!r}. {suggest(name, rules)}")
    for name, short in rules.items():
        rule, given = _rule(short), namespace[name]
        readings = [given, _read(given)]
        if given in ("None", "null"):
            readings.insert(0, None)  # before text, which would accept the word
        readings = list(filter(rule.holds, readings))
        if not readings:
            raise ValueError(f"The parameter {name} must be {rule.wanted}; got {given!r}.")
        namespace[name] = readings[0]
    use_style()


def _rule(short: Any) -> Rule:
    """The rule that one of `start`'s short forms stands for."""
    if isinstance(short, Rule):
        return short
    if isinstance(short, list):
        return one_of(*short)
    if isinstance(short, tuple):
        low, high = short
        kind = real if isinstance(low, float) or isinstance(high, float) else whole
        return kind(-math.inf if low is None else low, math.inf if high is None else high)
    by_type = {bool: flag, str: text, int: whole(), float: real()}
    if short not in by_type:
        raise TypeError(f"{short!r} is not a rule: see help(course.start).")
    return by_type[short]


def _read(value: Any) -> Any:
    """What text stands for in JSON or Python, or as typed in a shell, such as `[ar, clr]`."""
    if isinstance(value, str):
        for parse in (json.loads, ast.literal_eval, _with_bare_words):
            with contextlib.suppress(ValueError, SyntaxError, TypeError):
                parsed = parse(value)
                return _read(parsed) if isinstance(parsed, list | tuple) else parsed
    return [_read(each) for each in value] if isinstance(value, list | tuple) else value


def _with_bare_words(text: str) -> Any:
    def spelt(found: re.Match[str]) -> str:
        word = found[0].strip()
        is_literal = re.fullmatch(r"['\"].*|[-+]?\.?\d[\d.e+-]*", word)
        return word if is_literal else repr(_WORDS.get(word.lower(), word))

    is_list = text.startswith("[")
    return ast.literal_eval(re.sub(_BARE_WORD if is_list else "(?s).+", spelt, text))
