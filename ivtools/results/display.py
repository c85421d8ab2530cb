"""How numbers are written, and text that stays text in LaTeX, Markdown, HTML and JSON."""

import codecs
import html
import itertools
import locale
import math
import re
import statistics
import sys
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ivtools._types import Bounds


class Figures(str):
    """Numbers, brackets and set symbols of our own making, which LaTeX sets as mathematics."""


_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # or \\ would take them for options
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}", "–": "--", "—": "---", "†": r"\dag{}", "‡": r"\ddag{}",
}  # fmt: skip
_MATH = {
    "∞": r"\infty", "∪": r"\cup", "±": r"\pm", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "−": "-",
    "≈": r"\approx", "×": r"\times", "·": r"\cdot", "√": r"\surd", "′": "'", "∆": r"\Delta",
    **{chr(0x2080 + digit): f"{{}}_{digit}" for digit in range(10)},
    **{raised: f"{{}}^{digit}" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
    **{
        letter: "\\" + unicodedata.name(letter).split()[-1].title().replace("Lamda", "Lambda")
        for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"
    },
}  # fmt: skip
_ACCENTS = {"\u0303": "tilde", "\u0302": "hat", "\u0304": "bar"}
_ASCII = {
    "∞": "inf", "∪": "U", "±": "+/-", "–": "-", "−": "-", "—": "--", "•": "*", "·": "*", "×": "x",
    "≤": "<=", "≥": ">=", "\u0303": "~", "\u0302": "^", "†": "+", "‡": "++", "≠": "!=", "≈": "~=",
    "√": "sqrt", "′": "'", "’": "'", "“": '"', "”": '"', "…": "...", "→": "->", "²": "^2",
    **{chr(0x2080 + digit): str(digit) for digit in range(10)},
    **{letter: name[1:] for letter, name in _MATH.items() if "GREEK" in unicodedata.name(letter)},
}  # fmt: skip


def one_line(text: str) -> str:
    """Without line breaks, which would end a row, or codes that would steer a terminal."""
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", unicodedata.normalize("NFC", text)).strip()


def as_latex(text: str) -> str:
    if isinstance(text, Figures):
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", re.sub(r",(?=\d)", "{,}", text))
        text = re.sub(r"\*+$", r"{}^{\g<0>}", text)
        text = re.sub("[≤≥]", lambda sign: f"{{{_MATH[sign[0]]}}}", text)
        return "$" + text.replace("∞", r"\infty").replace("∪", r"{}\cup") + "$"

    def spell(found: re.Match[str]) -> str:
        character, accent = found.groups()
        if accent and (character.isalpha() or character in _MATH):
            return rf"$\{_ACCENTS[accent]}{{{_MATH.get(character, character)}}}$"
        if character in _MATH:
            return f"${_MATH[character]}$"
        return _LATEX.get(character, character)

    # An empty group keeps TeX from joining "--" into a dash.
    pieces = re.split(r"(?<=-)(?=-)", one_line(text))
    return "{}".join(re.sub("(.)([\u0302-\u0304])?", spell, piece) for piece in pieces)


def as_markdown(text: str) -> str:
    if isinstance(text, Figures):
        return text.replace("*", r"\*")
    text = re.sub(r"([\\`*_\[\]|$~^#@])", r"\\\1", html.escape(one_line(text), quote=False))
    return re.sub(r"^(\d*)([-+]|[.)](?= |$))", r"\1\\\2", text)  # or it would start a list


def as_html(text: str) -> str:
    return html.escape(one_line(text))


def output_encoding() -> str:
    """An encoding whose characters both the console and a file from `open` can take.

    Every result's `repr` keeps to it, so that `print` never fails on a Windows code page.
    """
    console = getattr(sys.stdout, "encoding", None) or "utf-8"
    names = {codecs.lookup(name).name for name in (console, locale.getpreferredencoding(False))}
    narrow = [name for name in names if not name.startswith("utf")] or ["utf-8"]
    return narrow[0] if len(narrow) == 1 else "ascii"


def encodable(text: str, encoding: str) -> str:
    """The text with a plain spelling of each character that `encoding` lacks."""

    def spell(found: re.Match[str]) -> str:
        if found[0].encode(encoding, "ignore").decode(encoding):
            return found[0]
        return _ASCII.get(found[0]) or found[0].encode("ascii", "backslashreplace").decode()

    return re.sub(r"[^\x00-\x7f]", spell, text)


def width(text: str) -> int:
    """Places on a console: none for a combining accent, two for an East Asian character."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


MISSING = "–"


def number(value: Any, digits: int = 4) -> str:
    """A value for people: significant digits, thousands separators and a plain infinity."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return Figures(f"{value:,}")
    if not isinstance(value, float):
        return value if isinstance(value, Figures) else str(value)
    if math.isinf(value):
        return Figures("∞" if value > 0 else "-∞")
    if value == 0:
        return Figures("0")
    scientific = f"{value:.{digits - 1}e}"
    if not 1e-6 <= abs(value) < 1e12:
        return Figures(scientific)
    return Figures(f"{value:,.{max(digits - 1 - _exponent(float(scientific)), 0)}f}")


def fixed(value: float, decimals: int) -> str:
    """A value to so many decimals, unless that would take a row of zeros."""
    if not math.isfinite(value) or abs(value) >= 1e12:
        return number(value)
    if decimals > 10 and value:
        return number(value, min(max(decimals + 1 + _exponent(value), 2), 17))
    return Figures(f"{value:.{min(decimals, 10)}f}")


def as_pvalue(value: float) -> str:
    return Figures("<0.001") if value < 0.001 else fixed(value, 3)


def group_names(labels: pd.Index) -> list[str]:
    return [f"{labels.name} = {f'{k:.12g}' if isinstance(k, float) else k}" for k in labels]


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def digits_for(values: Iterable[float], digits: int = 4) -> int:
    """At least `digits` significant digits, and enough to show each gap between the values."""
    pairs = itertools.pairwise(sorted(filter(math.isfinite, values)))
    needs = [
        _exponent(max(-a, b)) - _exponent(b - a) + 2
        for a, b in pairs
        if not math.isclose(a, b, rel_tol=1e-14)
    ]
    return max([digits, *needs])


def decimals_for(values: Iterable[float], spreads: Iterable[float]) -> int:
    """Decimals that give a typical value three digits, and the smallest spread two."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    needs = [1 - _exponent(spread) for spread in spreads if 0 < spread < math.inf]
    return max([0, *needs, *([2 - _exponent(statistics.median_low(sizes))] if sizes else [])])


def union(
    intervals: list[Bounds],
    *,
    digits: int = 4,
    decimals: int | None = None,
    cut_off: tuple[bool, bool] = (False, False),
) -> str:
    """A set such as "(-∞, 0.1200] ∪ [3.400, ∞)". Ends that differ never look the same.

    An outer end that is `cut_off` may lie further out, and is written as in "[0.1200, ≥3.400)".
    """
    ends = [float(end) for piece in intervals for end in piece]
    if not ends or any(map(math.isnan, ends)):
        return MISSING if ends else "empty"
    if decimals is None:
        texts = [number(end, digits_for(ends, digits)).replace(",", "") for end in ends]
    else:
        gaps = [b - a for a, b in itertools.pairwise(ends) if 0 < b - a < math.inf]
        texts = [fixed(end, max([decimals, *(-_exponent(gap) for gap in gaps)])) for end in ends]
    for place, sign, cut in zip((0, -1), "≤≥", cut_off, strict=True):
        if cut and math.isfinite(ends[place]):
            texts[place] = sign + texts[place]
    closed = [not set(text) & set("∞≤≥") for text in texts]
    pieces = [
        f"{'[' if closed[k] else '('}{texts[k]}, {texts[k + 1]}{']' if closed[k + 1] else ')'}"
        for k in range(0, len(texts), 2)
    ]
    return Figures(" ∪ ".join(pieces))


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def for_json(value: Any) -> Any:
    """Plain Python values. JSON has no NaN or infinity: they become None and "±Infinity"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): for_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value
