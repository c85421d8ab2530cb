"""Delimited text: from bytes to rows of cells."""

import codecs
import csv
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import csv as arrow_csv

from ivtools.errors import warn
from ivtools.files import grid
from ivtools.files.formats import READABLE, unsupported
from ivtools.files.options import Options

# UTF-32's marks come first because one of them starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = r"[\0-\x08\x0e-\x19\ufffe\uffff]"
_PLAIN_SEP = "\x1f"
_QUOTE, _NEWLINE = b'"\n'


def read(path: Path, options: Options) -> pd.DataFrame:
    text = _decode(path.read_bytes(), options.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text and re.search("\r(?!\n)", text):  # Arrow takes Windows' line ends as they are
        text = re.sub("\r\n?", "\n", text)
    sep = options.sep
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):  # Excel's hint
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    first = (options.header or 1) - 1
    lines = itertools.islice(re.finditer("(?m)^[^\r\n]*", text), first, first + 10 * grid.SAMPLE)
    head = [line[0] for line in lines]
    head = [line for line in head if line.strip() and not line.startswith("#")][: grid.SAMPLE]
    sep = sep or _separator(head)
    if by_r := _written_by_r(head):
        names, cells = list(csv.reader(head, delimiter=sep))[:2]
        if len(cells) == len(names) + 1 and head[1].startswith('"'):
            text = f'""{sep}{text}'  # write.table gives the row names no heading
    rows = _split(text, sep, _widths(head, sep), by_r)
    return grid.to_frame(rows, options, point_is_usual=sep in ", ")


def _decode(content: bytes, encoding: str | None) -> str:
    marked = [name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > min(len(content), 2000) / 8:  # every other byte of a digit is zero
        marked.append("utf-16-be" if even > odd else "utf-16-le")
    known = encoding or (marked[0] if marked else None)
    start = content[:2000].decode(known or "latin-1", errors="replace")
    if len(re.findall(_CONTROL, start)) > len(start) / 50 + 1:
        raise unsupported("the file is not text, nor in a binary format that is read")
    try:
        text = content.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        row = len(content[: error.start + 1].splitlines())
        text = content.decode("cp1252", errors="replace")
        partly_utf8 = re.search(r"[\xc0-\xff]", content.decode(errors="ignore"))
        if known or partly_utf8 or "\ufffd" in text:
            raise ValueError(
                f"Row {row} is not {known or 'UTF-8'} text. Correct it, or name the file's "
                "encoding, such as encoding='cp1250' or encoding='shift_jis'."
            ) from None
        if "\0" not in text:
            warn(
                f"The file is not UTF-8, and was read as Western European Windows text: row {row} "
                f"has {text[max(error.start - 12, 0) : error.start + 12]!r}. Confirm this with "
                "encoding='cp1252', or name another code page."
            )
    if re.match(r"\ufeff?\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise unsupported("the file holds HTML or XML, and is not a CSV file or a workbook")
    if "\0" in text:
        raise ValueError(f"The file holds zero bytes: it is damaged, or is not a {READABLE} file.")
    return text


def _separator(lines: list[str]) -> str:
    """The character that splits most lines equally. Commas lose ties: they may be decimal."""

    def agreement(sep: str) -> int:
        widths = _widths(lines, sep) if any(sep in line for line in lines) else []
        return max(Counter(width for width in widths if width > 1).values(), default=0)

    best = max("\t;|,", key=agreement)
    if agreement(best) > len(lines) / 4:
        return best
    return " " if agreement(" ") > len(lines) / 2 else ","


def _widths(lines: list[str], sep: str) -> list[int]:
    rows = csv.reader((line.strip(" ") for line in lines), delimiter=sep, skipinitialspace=True)
    try:
        return list(map(len, rows))
    except csv.Error:
        return []


def _written_by_r(lines: list[str]) -> bool:
    """Whether every word is in quotes, as R writes them. A bare NA is then a missing value."""
    if len(lines) < 2 or not lines[0].startswith('"') or '"' not in lines[1]:
        return False
    bare = re.sub('"[^"]*"', "", "\n".join(lines))
    return set(re.findall(r"[^\W\d]+", bare)) <= {"NA", "NaN", "Inf", "TRUE", "FALSE", "e"}


def _split(text: str, sep: str, widths: list[int], bare_na_is_missing: bool) -> grid.Rows:
    """The cells of every row, given the widths of the first few."""
    content = (text if text.endswith("\n") else text + "\n").encode()
    codes = np.frombuffer(content, "uint8")
    quotes = np.flatnonzero(codes == _QUOTE) if '"' in text else np.arange(0)
    # Arrow accepts a stray quotation mark, and may then swallow the rows that follow.
    neighbours = codes[np.append(quotes[::2] - 1, quotes[1::2] + 1)].tobytes()
    has_strays = len(quotes) % 2 or neighbours.translate(None, f'{sep}"\r\n'.encode())
    is_aligned = sep == " " and re.search(r"(?m)  |^ | \r?$", text)
    if has_strays or is_aligned or not sep.isascii():
        return _split(_made_regular(text, sep), _PLAIN_SEP, widths, bare_na_is_missing)
    line_ends = np.flatnonzero(codes == _NEWLINE) if quotes.size else quotes
    ends_a_row = np.searchsorted(quotes, line_ends) % 2 == 0
    width = statistics.mode(widths or [1])
    block = 2**20 + 200 * width  # small enough for the cache, and longer than a row
    names, uneven = list(map(str, range(width))), {}

    def set_aside(row: Any) -> str:
        bare = re.sub(r'("[^"]*")|\bNA\b', r"\1", row.text) if bare_na_is_missing else row.text
        uneven[row.number - 1] = next(csv.reader([bare], delimiter=sep))
        return "skip"

    def parse(handler: Callable[[Any], str] | None) -> pyarrow.Table:
        return arrow_csv.read_csv(
            pyarrow.py_buffer(content),
            arrow_csv.ReadOptions(use_threads=not handler, column_names=names, block_size=block),
            arrow_csv.ParseOptions(
                delimiter=sep,
                newlines_in_values=not ends_a_row.all(),
                ignore_empty_lines=False,
                invalid_row_handler=handler,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pyarrow.large_string()),
                null_values=["NA"],
                strings_can_be_null=bare_na_is_missing,
                quoted_strings_can_be_null=False,
            ),
        )

    try:
        columns = parse(set_aside if len(set(widths)) > 1 else None).columns
    except pyarrow.ArrowInvalid:  # only a single thread knows the number of a row
        columns = parse(set_aside).columns
    rows = grid.Rows.of(columns, uneven)
    numbers = np.append(1, np.flatnonzero(ends_a_row) + 2)[:-1]
    return rows._replace(numbers=numbers) if quotes.size else rows


def _made_regular(text: str, sep: str) -> str:
    """The text with a separator of one byte, no padding, and a cell such as 5" in quotes."""

    def plain(found: re.Match[str]) -> str:
        quoted, bare, end = found.groups("")
        if bare.startswith('"'):
            row = 1 + text.count("\n", 0, found.start())
            raise ValueError(
                f"Row {row} has a quotation mark that does not close its field. "
                f"Correct it, or set sep= if fields are not separated by {sep!r}."
            )
        if '"' in bare or _PLAIN_SEP in bare:
            bare = '"' + bare.replace('"', '""') + '"'
        return quoted + bare + (_PLAIN_SEP if end == sep else end)

    text, mark = text.replace("\r\n", "\n"), re.escape(sep)
    cell = rf' *+(?:("(?:[^"]|"")*+")|([^{mark}\n]*))(?: *(?=\n|\Z)| *?)({mark}|\n|\Z)'
    return re.sub(cell, plain, text)
