"""What the docstrings of the model, its methods and its results share, filled in at import."""

import inspect
import re
from typing import Any, TypeVar

T = TypeVar("T")

# An example that uses one of these names without making it begins with that name's line.
_SETUP = {
    "ivtools": "import ivtools",
    "cases": "cases = ivtools.datasets.simulated_judges()",
    "men": "men = ivtools.datasets.simulated_census(5_000)",
    "model": 'model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)',
    "formula": 'formula = "guilty ~ felony | court | '
    'detained + detained:felony ~ judge + judge:felony"',
    "region": 'region = ivtools.Model.from_formula(formula, cases).confidence_set("ar", grid=11)',
    "table": 'table = ivtools.Table(["", "(1)"], [[["β", "0.2"]]], "lc", title="Detention")',
}
# For a function that takes one of these and does not describe it.
_PARAMETERS = """\
level : float
    The confidence level.
full : bool
    False shortens a report to what `print` shows.
"""


def documented(thing: T) -> T:
    """Complete the docstring of a function, or those of a class and its own members."""
    for member in [thing, *vars(thing).values()]:
        member = member.__func__ if isinstance(member, classmethod) else member
        doc = inspect.cleandoc(member.__doc__ or "")  # `python -OO` strips docstrings
        if "\nExamples\n" in doc:
            member.__doc__ = _completed(doc, member)
    return thing


def _completed(doc: str, member: Any) -> str:
    summary, own = split_docstring(doc)
    sections = {"Parameters": ""} | own
    if inspect.isfunction(member):
        entries = re.finditer(r"(?m)^\**(\w+).*\n(?: .*\n)+", _PARAMETERS + sections["Parameters"])
        known = {entry[1]: entry[0] for entry in entries}
        names = inspect.signature(member).parameters
        sections["Parameters"] = "".join(known.get(name, "") for name in names)
    return join_docstring(summary, sections)


def split_docstring(doc: str) -> tuple[str, dict[str, str]]:
    """The text before the first heading, and each section by its heading."""
    summary, *parts = re.split(r"(?m)^(\w+)\n-{3,}\n", doc)
    return summary, dict(zip(parts[::2], parts[1::2], strict=True))


def join_docstring(summary: str, sections: dict[str, str]) -> str:
    """The docstring with these sections, whose example begins with the set-up that it needs."""
    words, prompt, code = sections["Examples"].partition(">>> ")
    for name, line in reversed(_SETUP.items()):
        first = re.search(rf'(import )?(?<![."\w]){name}\b( = )?', code)
        if first and first[0] == name:
            code = f"{line}\n{prompt}{code}"
    sections = sections | {"Examples": words + prompt + code}
    texts = [f"{key}\n{'-' * len(key)}\n{text.rstrip()}" for key, text in sections.items() if text]
    return summary + "\n\n".join(texts)
