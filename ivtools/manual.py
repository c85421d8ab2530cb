"""Help on the estimators and tests, made from their tables and their own docstrings."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import TypeVar

from ivtools.core.method import described_options
from ivtools.errors import check_choice
from ivtools.methods import ESTIMATORS, TESTS, Method
from ivtools.results.display import encodable, output_encoding

F = TypeVar("F", bound=Callable)

WIDTH = 96
NOTATION = (
    "W holds the controls and fixed effects, of rank p, and M_W annihilates it. H projects on W "
    "and the instruments, and M = I − H. P = M_W − M projects on the instruments net of W, and has "
    "rank K."
)
_ABILITIES = {
    "clusters": "clusters",
    "two_way": "two-way clusters",
    "serial": "serial correlation",
    "shares": "shift-share designs",
    "several": "several endogenous regressors",
    "wide": "more instruments than rows",
}


def describe(method: str) -> None:
    """Print an estimator's or a test's page of the reference.

    Parameters
    ----------
    method : str
        A name that `Model.fit` or `Model.test` takes.

    Examples
    --------
    >>> import ivtools
    >>> ivtools.describe("fuller")
    model.fit("fuller", constant=1.0, se=None)
    <BLANKLINE>
    Fuller's adjustment of LIML, ...
    """
    check_choice("method", method, ESTIMATORS | TESTS)
    row = (ESTIMATORS | TESTS)[method]
    lines = [textwrap.fill(call, WIDTH, subsequent_indent="    ") for call in calls(method)]
    notes = [textwrap.fill(note, WIDTH) for note in (f"Handles {abilities(row)}.", NOTATION)]
    blocks = map("\n".join, (lines, [inspect.getdoc(row.build) or ""], ["Notes\n-----", *notes]))
    print(encodable("\n\n".join(blocks), output_encoding()))


def calls(name: str) -> list[str]:
    """The ways to call a method, with every option at its default."""
    options = "".join(f", {each}" for each in _options((ESTIMATORS | TESTS)[name], {}))
    if name in ESTIMATORS:
        return [f'model.fit("{name}"{options})']
    return [
        f'model.test("{name}", beta0, level=0.95{options})',
        f'model.confidence_set("{name}", level=0.95{options})',
    ]


def abilities(method: Method) -> str:
    able = [words for field, words in _ABILITIES.items() if getattr(method, field)]
    return ", ".join(["weights", *able])


def lists_methods(table: dict[str, Method]) -> Callable[[F], F]:
    """Put the table's methods and their options in place of `{methods}` in a docstring."""

    def fill(function: F) -> F:
        if doc := inspect.getdoc(function):  # `python -OO` strips docstrings
            listed = [line for name, row in table.items() for line in _entry(name, row)]
            function.__doc__ = doc.replace("{methods}", "\n".join(listed))
        return function

    return fill


def _entry(name: str, method: Method) -> Iterator[str]:
    doc = inspect.getdoc(method.build) or ""
    options = ", ".join(_options(method, described_options(doc)))
    yield f'"{name}"'
    for text in (doc.partition("\n")[0], f"Options: {options or 'none'}."):
        yield textwrap.fill(text, WIDTH, initial_indent="    ", subsequent_indent="    ")


def _options(method: Method, described: dict[str, str]) -> Iterator[str]:
    """Each option with its choices, if it is `described` with some, or else with its default."""
    for name, option in inspect.signature(method.build).parameters.items():
        if option.kind is option.VAR_KEYWORD:
            yield f"**{name}"
        elif option.kind is option.KEYWORD_ONLY:
            choices = re.match(r"\w+ : (\{.*\})", described.get(name, ""))
            yield f"{name}=" + (choices[1] if choices else repr(option.default).replace("'", '"'))
