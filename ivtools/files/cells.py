"""One column of text as numbers, truth values or labels, with a warning where it is doubtful."""

import contextlib
import html
import os
import re
import string
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from ivtools.errors import warn
from ivtools.files.options import Options, exceeds_floats

_BLANK = ["", ".", "#N/A"]
# Missing among numbers only: elsewhere NA may be Namibia, and "none" an answer.
_NO_NUMBER = r"(?i)n/?a|-?nan|null|none|<na>|\.[a-z.]|#(div/0!|value!|num!|null!|nv)|\\N"
_USUAL_GAPS = ["NA", "NaN", "nan", "N/A", "NULL"]
_GLANCE = 1000  # rows
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0} ']\d{{3}})+"
_NUMBER = {
    mark: rf"(?i:[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?)"
    rf"|{_GROUPED.format(other)}(?:[{mark}]\d*)?"
    for mark, other in (".,", ",.")
}
_ANY_NUMBER = f"(?:{_NUMBER['.']}|{_NUMBER[',']})"
# Such as 12%, (3.5), <5, 70 kg, USD 9.50 or full-width digits: numbers, but not plain ones.
_DECORATED = (
    rf"[-<>~(*'$€£¥ ]*{_ANY_NUMBER}(?:[-+%)*$€£¥ ]*| [A-Za-z]{{1,5}})"
    r"|(?:\D{1,5}[ $])?-?\d+[.,]\d+\D{0,6}|[-.０-９．]*[０-９]"
)
_SPACES = "[ \t\r\n\u00a0\u202f\u2009]+"
_INVISIBLE = "[\u00ad\u200b\u200e\u200f\u2060\ufeff]"
_CURRENCIES = "$€£¥"
_SECTION_NUMBER = r"\d+(?:\.(?:0|[1-9]\d{0,2}))?"  # 1.10 can be one, but not 1.05 or -1.1
_MARKUP = re.compile(
    r"</?[a-z][\w:-]*(?:\s+[\w:-]+\s*=[^<>]*)?\s*/?>|<!--.*?-->|<!\[cdata\[|\]\]>"  # HTML
    r"|\[/?(?:[biu]|color|url)(?:=[^\]]*)?\]|(?<=\])\([^()\s]*\)"  # forums, Markdown links
    r"|\\[a-z]+(?=\{)|\{(?:bf|it):|\x1b\[[\d;]*m|_x00[0-9a-f]{2}_"  # LaTeX, SMCL, colours, Excel
)
_MAY_HAVE_MARKUP = [*"<&[\\{\x1b", "_x00", "_X00"]
# 1-12 is not 11-2, nor is A+ the same as A-.
_PUNCTUATION = re.compile(r"(\d[\W_]+(?=\d)|[-+]+$|^-|[<>=≤≥])|[\W_]")
_DATES = [
    r"\d{4}-\d\d?-\d\d?",
    r"\d{4}/\d\d?/\d\d?",
    r"\d\d?[-/.]\d\d?[-/.]\d{2,4}",
    r"\d\d?[- ]?[A-Za-z]{3}[- ]?\d{2,4}",
]
_LETTERS = (string.ascii_letters + string.digits).encode()
_ALPHANUMERIC = np.isin(np.arange(256), list(_LETTERS))


def is_number(cell: str) -> bool:
    return re.fullmatch(_DECORATED, cell.strip()) is not None


class Column:
    """A column of text, held as its distinct values so that each is examined once."""

    blank: np.ndarray
    present: np.ndarray
    mark: str | None  # of plain numbers: their decimal mark, or "" if they have none

    def __init__(self, name: str, cells: pyarrow.Array, rows: pd.Index, options: Options) -> None:
        self.name, self.rows, self.options = name, rows, options
        self.text, self.as_written = cells, cells
        seldom_repeat = len(cells[:_GLANCE].unique()) > 0.6 * _GLANCE
        if seldom_repeat and self._parse():
            self.codes = np.arange(len(cells))
        else:
            encoded = cells.dictionary_encode()
            self.codes, self.as_written = encoded.indices.to_numpy(), encoded.dictionary
            self.text = _tidied(self.as_written)
            self._parse()
        if self.mark is None:
            self.present = ~self.blank & ~_matches(self.text, _NO_NUMBER)
            self.digits = _plain(self.text)
            numbers = self.present & _matches(self.digits, _DECORATED)
        else:
            self.digits, numbers = self.text, self.present
        self.gaps: list[str] = self.text.filter(~self.present & ~self.blank).unique().to_pylist()
        words = self.present & ~numbers
        # By rows or by distinct values: wages with "refused" in most rows are still wages.
        mostly = numbers.sum() > words.sum() or not words.any()
        if numbers.any() and not mostly:
            mostly = numbers[self.codes].sum() >= words[self.codes].sum()
        self.is_numeric = name in options.numeric or (mostly and name not in options.categorical)

    def _parse(self) -> bool:
        """Have Arrow parse plain numbers, which spares matching each against the patterns."""
        self.mark = None
        blanks = [*_BLANK, *self.options.missing]
        self.present = ~self.is_in(blanks + _USUAL_GAPS)
        self.blank = ~self.present if self.present.all() else self.is_in(blanks)
        text = _blanked(self.text, ~self.present)
        marks = _content(text.drop_null())[0].translate(None, b"0123456789+-eE")
        if not (marks.strip(b".") and marks.strip(b",")):
            with contextlib.suppress(pyarrow.ArrowInvalid):
                self.values, self.mark = _floats(text), marks[:1].decode()
        return self.mark is not None

    def is_in(self, values: Collection[str]) -> np.ndarray:
        # Long cells, such as most numbers, need not be looked up.
        longest = max(len(each.encode()) for each in values)
        found = compute.binary_length(self.text).to_numpy() <= longest
        short, wanted = self.text.filter(found), pyarrow.array(list(values), self.text.type)
        found[found] = compute.is_in(short, wanted).to_numpy(zero_copy_only=False)
        return found

    def fits(self, mark: str) -> np.ndarray:
        if self.mark in ("", mark):
            return self.present
        return self.present & _matches(self.digits, _NUMBER[mark])

    def first(self, chosen: np.ndarray) -> str:
        place = chosen[self.codes].argmax()
        cell = self.text[self.codes[place]].as_py()
        return f"Column {self.name!r} has {cell!r} in row {self.rows[place]}"

    def numbers(self, mark: str) -> pd.Series:
        """The numbers, or categories if they are codes that would not stay distinct as numbers."""
        if (stray := self.present & ~self.fits(mark)).any():
            other = "," if mark == "." else "."
            remedy = f"missing={self.text.filter(stray)[:3].to_pylist()} if that means no value"
            if self.fits(other)[stray].all():
                remedy = f"decimal={other!r} if that is the decimal mark"
            raise ValueError(
                f"{self.first(stray)}, which is not a plain number ({stray[self.codes].sum():,} of "
                f"{len(self.codes):,} rows are not). Correct the file, or set {remedy}, "
                f"categorical=[{self.name!r}] if the column holds labels, or leave it out of "
                "columns=. If the row is not data, set header= or footer=."
            )
        if self.mark in ("", mark):
            digits = self.digits if self.mark else compute.utf8_ltrim(self.digits, "+")
            values = self.values
        else:
            digits = compute.replace_substring_regex(self.digits, rf"^\+|[^\w+{mark}-]", "")
            values = _floats(_blanked(digits, ~self.present))
        may_be_whole = self.present.all() and self.mark != mark
        if may_be_whole and _matches(digits, r"\d{1,18}|-\d{1,17}").all():
            values = digits.cast("int64").to_numpy()
        elif exceeds_floats(values) and _matches(digits, r"[-+]?\d+(?:[.,]0)?")[self.present].all():
            return self.labels(self.present).astype("category")
        if self.name not in self.options.numeric and self._holds_codes(values, mark):
            return self.labels(self.present).astype("category")
        return self._spread(values)

    def _holds_codes(self, values: np.ndarray, mark: str) -> bool:
        """Warn if zeros give one number two spellings, and say whether to keep them apart."""
        known = np.sort(values[self.present])
        distinct = 1 + np.count_nonzero(known[1:] != known[:-1])
        if distinct >= len(known) or distinct == len(self.text.filter(self.present).unique()):
            return False
        differ = f"They were read as equal. If they differ, set categorical=[{self.name!r}]."
        padded = _matches(self.text, r"0\d+(?:\.\d+)?")
        if (merged := padded & np.isin(values, values[~padded])).any():
            warn(
                f"{self.first(merged)}, and that number without a leading zero elsewhere. {differ}"
            )
        short = _matches(self.text, rf"\d+[{mark}]\d{{1,3}}|\d+[eE]\d+") & self.present & ~padded
        spellings = pd.Series(self.text.filter(short).to_pylist(), index=values[short])
        spellings = spellings.drop_duplicates()
        twins = spellings[spellings.index.duplicated(keep=False)]
        if twins.empty:
            return False
        one, other, *_ = twins.loc[twins.index[0]]
        found = f"{self.first(self.is_in([other]))}, and {one!r} above."
        if not _matches(self.text, _SECTION_NUMBER)[self.present].all():
            warn(f"{found} {differ} If not, confirm with numeric=[{self.name!r}].")
            return False
        warn(
            f"{found} They were kept apart as codes, and enter a formula as dummies. Confirm with "
            f"categorical=[{self.name!r}], or set numeric=[{self.name!r}] if they are equal."
        )
        return True

    def labels(self, keep: np.ndarray | None = None) -> pd.Series:
        text = _blanked(self.text, self.blank if keep is None else ~keep)
        labels = text.take(self.codes).to_pandas().set_axis(self.rows)
        return labels.where(labels.notna(), np.nan) if text.null_count else labels

    def truth_values(self) -> pd.Series | None:
        if not 0 < self.present.sum() < 100:
            return None
        if not _matches(self.text, "(?i:true|false)")[self.present].all():
            return None
        truth = _matches(self.text, "(?i:true)")
        return self._spread(truth if self.present.all() else np.where(self.present, truth, np.nan))

    def _spread(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values.take(self.codes), index=self.rows, copy=False)


def _floats(digits: pyarrow.Array) -> np.ndarray:
    digits = compute.replace_substring(digits, ",", ".") if b"," in _content(digits)[0] else digits
    return digits.cast("float64").to_numpy(zero_copy_only=False)


def _tidied(text: pyarrow.Array) -> pyarrow.Array:
    joined = _content(text)[0].decode()
    if not joined.isascii():
        text = compute.replace_substring_regex(text, _INVISIBLE, "")
        composed = [unicodedata.normalize("NFC", cell) for cell in text.to_pylist()]
        text = pyarrow.array(composed, text.type)
    if not joined.isascii() or any(space in joined for space in ("  ", "\t", "\r", "\n")):
        text = compute.replace_substring_regex(text, _SPACES, " ")
    return compute.utf8_trim_whitespace(text)


def _plain(text: pyarrow.Array) -> pyarrow.Array:
    """Undo typography: the minus sign, Swiss apostrophes, and a currency if there is only one."""
    joined = _content(text)[0].decode()
    for sign, plain in ("\u2212-", "\u2013-", "\u2019'"):
        if sign in joined:
            text = compute.replace_substring(text, sign, plain)
    if sum(sign in joined for sign in _CURRENCIES) == 1:
        text = compute.replace_substring_regex(text, f" ?[{_CURRENCIES}] ?", "")
    return text


def decimal_mark(columns: list[Column], point_is_usual: bool) -> str:
    """The mark that the unambiguous numbers use. 1.234 and 1,234 can be read either way."""
    for mark, other in (".,", ",."):
        if all(column.mark in ("", mark) for column in columns):
            starts = (each.text[:_GLANCE].filter(each.present[:_GLANCE]) for each in columns)
            is_evident = (not _matches(start, _NUMBER[other]).all() for start in starts)
            if (point_is_usual and mark == ".") or any(is_evident):
                return mark
    fits = [(column, column.fits("."), column.fits(",")) for column in columns]
    points = sum((point & ~comma).sum() for _, point, comma in fits)
    commas = sum((comma & ~point).sum() for _, point, comma in fits)
    mark, other = ",." if commas > points else ".,"
    evidence = max(points, commas)
    for column, point, comma in fits:
        either = point & comma & _matches(column.digits, ".*[.,].*")
        grouped = either & _matches(column.digits, f".*[{other}].*")
        # One slip of the finger must not multiply a column by a thousand.
        if grouped.sum() > 5 * evidence or (either.any() and not (evidence or point_is_usual)):
            raise ValueError(
                f"{column.first(grouped if grouped.any() else either)}, where the mark may set "
                "off decimals or thousands. Give the decimal mark: decimal='.' or decimal=','."
            )
    return mark


def warn_of_doubtful_labels(column: Column, gaps: Iterable[str]) -> None:
    """`gaps` are the file's spellings of a missing number, consulted only if a label is one."""
    confirm = f"Confirm with categorical=[{column.name!r}]"
    if column.gaps and (shared := set(column.gaps) & set(gaps)):
        warn(
            f"{column.first(column.is_in(shared))}. It was kept as a category, although it marks "
            f"missing numbers in this file. {confirm}, or set missing={min(shared)!r}."
        )
    labels = column.text.filter(~column.blank)
    dates = labels.filter(_matches(labels, "|".join(_DATES)))
    firsts = sorted(found.argmax() for form in _DATES if (found := _matches(dates, form)).any())
    if firsts[1:]:
        pair = [dates[place].as_py() for place in (firsts[0], firsts[-1])]
        warn(
            f"{column.first(column.is_in(pair[1:]))}, and a date in another form above, "
            f"{pair[0]!r}. One day may be two categories. {confirm}, or correct the file."
        )
    elif pair := _twins(labels):
        warn(
            f"{column.first(column.is_in(pair[1:]))}, and {pair[0]!r} above, which "
            "differs only in capitals, accents, punctuation or markup. They were kept as two "
            f"categories. {confirm}, or correct the file."
        )


def _twins(labels: pyarrow.Array) -> list[str]:
    """The first two labels that are the same but for how they were typed."""
    seen: dict[str, str] = {}
    for label in _possible_twins(labels).to_pylist():
        folded = unicodedata.normalize("NFKD", html.unescape(html.unescape(label))).casefold()
        outline = _PUNCTUATION.sub(r"\1", _MARKUP.sub("", folded).strip()) or label
        if (other := seen.setdefault(outline, label)) != label:
            return [other, label]
    return []


def _possible_twins(labels: pyarrow.Array) -> pyarrow.Array:
    """Spare a long column of identifiers a visit to each in Python."""
    joined, offsets = _content(labels)
    codes, text = np.frombuffer(joined, "uint8"), joined.decode()
    if len(labels) < 2 or not text.isascii() or any(sign in text for sign in _MAY_HAVE_MARKUP):
        return labels
    # Labels such as P-1 and P-2 have one case, and punctuation only in their shared start.
    start = os.path.commonprefix(list(compute.min_max(labels).as_py().values()))
    marks, shared = (len(each.translate(None, _LETTERS)) for each in (joined, start.encode()))
    if marks == shared * len(labels) and (joined.isupper() or joined.islower()):
        return labels[:0]
    kept = _ALPHANUMERIC.take(codes)
    ends = np.concatenate([[0], np.cumsum(kept)])[offsets]
    buffers = pyarrow.py_buffer(ends), pyarrow.py_buffer(codes[kept])
    letters = compute.ascii_lower(pyarrow.LargeStringArray.from_buffers(len(labels), *buffers))
    groups = letters.dictionary_encode().indices.to_numpy()
    return labels.filter(np.bincount(groups)[groups] > 1)


def _content(text: pyarrow.Array) -> tuple[bytes, np.ndarray]:
    """All the cells joined, in which it is quick to look for a sign, and where each starts."""
    _, offsets, codes = text.buffers()
    offsets = np.frombuffer(offsets, "int64", len(text) + 1, 8 * text.offset)
    return bytes(memoryview(codes or b"")[offsets[0] : offsets[-1]]), offsets - offsets[0]


def _matches(text: pyarrow.Array, pattern: str) -> np.ndarray:
    if not len(text):
        return np.zeros(0, dtype=bool)
    return compute.match_substring_regex(text, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def _blanked(text: pyarrow.Array, where: np.ndarray) -> pyarrow.Array:
    return compute.if_else(where, pyarrow.scalar(None, text.type), text) if where.any() else text
