"""The parts of a formula in fixest's or linearmodels' dialect."""

import re
from typing import NamedTuple

_FORMS = "Write 'y ~ w | fe | x ~ z' (the middle part is optional) or 'y ~ w + [x ~ z]'."
_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


class Parts(NamedTuple):
    y: str
    controls: str
    fixed_effects: str
    x: str
    z: str


def split_formula(formula: str) -> Parts:
    if not isinstance(formula, str):
        raise ValueError(f"The formula must be a string. {_FORMS}")
    outline = _outline(formula)
    if bracket := re.search(r"\[[^\[\]~]*~[^\[\]~]*\]", outline):
        start, stop = bracket.span()
        before, after = formula[:start].rstrip(), formula[stop:].strip()
        if before[-1:] not in ("+", "~") or after[:1] not in ("", "+", "-", "|"):
            raise ValueError(f"The part in square brackets must be a term of its own. {_FORMS}")
        rest = f"{before[:-1]} {after}" if before[-1] == "+" else f"{before} 1 {after}"
        formula = f"{rest} | {formula[start + 1 : stop - 1]}"
        outline = _outline(formula)
    marks = list(re.finditer(r"[~|]", outline))
    edges = [-1, *(mark.start() for mark in marks), len(formula)]
    pieces = [formula[a + 1 : b].strip() for a, b in zip(edges[:-1], edges[1:], strict=True)]
    shape = "".join(mark.group() for mark in marks)
    if shape not in ("~|~", "~||~") or not all(pieces):
        raise ValueError(f"Cannot read {formula!r} as a model with instruments. {_FORMS}")
    if shape == "~|~":
        pieces.insert(2, "0")
    if re.search(r"\w\[", _outline(pieces[2])):
        raise ValueError("Write a varying slope fe[x] among the controls, as C(fe):x.")
    pieces[2] = "".join(
        ":" if outlined == "^" else character
        for character, outlined in zip(pieces[2], _outline(pieces[2]), strict=True)
    )
    _refuse_arithmetic(parts := Parts(*pieces))
    return parts


def _refuse_arithmetic(parts: Parts) -> None:
    """In a formula `a^2` is `a`, and `a - b` is `a`. Nobody who writes them means that."""
    for part in parts:
        for power in re.finditer(r"([\w.]+)\s*(?:\*\*|\^)\s*(\w+)", _outline(part)):
            base = part[power.start(1) : power.end(1)]
            if not (base.startswith("(") and "+" in base):
                raise ValueError(f"For a power in a formula, write I({base}**{power[2]}).")
    for part in (parts.y, parts.x):
        if re.search(r"-(?!\s*1\b)", _outline(part)):
            raise ValueError(f"For a difference in a formula, write I({part}).")


def _outline(formula: str) -> str:
    """The formula with everything in quotes, parentheses and braces blanked out."""
    outline, depth = [], 0
    for character in _QUOTED.sub(lambda match: "_" * len(match.group()), formula):
        depth += character in "({"
        outline.append("_" if depth else character)
        depth -= character in ")}"
    if depth:
        raise ValueError(f"The formula {formula!r} has unbalanced brackets.")
    return "".join(outline)


def names_in(expression: str) -> list[str]:
    """The names that a Python expression of a formula could take from the data."""
    pattern = (
        r"`([^`]*)`|\bQ\(\s*(?:'([^']*)'|\"([^\"]*)\")\s*\)|'[^']*'|\"[^\"]*\""
        r"|(?<![\w.])([^\W\d]\w*)(?!\w|\s*\(|\s*=[^=])"
    )
    return [name for groups in re.findall(pattern, expression) for name in groups if name]
