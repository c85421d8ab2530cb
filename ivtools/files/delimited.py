"""Delimited text: from bytes to rows of cells."""

import codecs
import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ivtools.errors import warn
from ivtools.files import grid, regular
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
_QUOTED = r'"[^"]*"'


def read(path: Path, options: Options) -> pd.DataFrame:
    text = _decode(path.read_bytes(), options.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if re.search("\r[^\n]", text[:1_000_000]):  # Arrow takes Windows' line ends as they are
        text = _with_plain_line_ends(text)
    sep = options.sep
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):  # Excel's hint
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    head = _first_lines(text, (options.header or 1) + 10 * grid.SAMPLE)[(options.header or 1) - 1 :]
    head = [line.rstrip("\r") for line in head]
    head = [line for line in head if line.strip() and not line.startswith("#")][: grid.SAMPLE]
    sep = sep or _separator(head)
    if by_r := _written_by_r(head):
        names, first = list(csv.reader(head, delimiter=sep))[:2]
        if len(first) == len(names) + 1 and head[1].startswith('"'):
            text = f'""{sep}{text}'  # write.table gives the row names no heading
    table = _at_once(text, sep, by_r, options) or grid.tabulate(_rows(text, sep, by_r), options)
    return grid.convert(table, options, point_is_usual=sep in ", ")


def _with_plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _first_lines(text: str, count: int) -> list[str]:
    lines: list[str] = []
    start = 0
    while len(lines) < count and start < len(text):  # str.split would copy all the rest
        end = text.find("\n", start) % (len(text) + 1)
        lines.append(text[start:end])
        start = end + 1
    return lines


def _at_once(text: str, sep: str, by_r: bool, options: Options) -> grid.TextTable | None:
    """The table that reading row by row would give, or None if the text is not regular."""
    is_aligned = sep == " " and any(padding in text for padding in ("  ", "\n ", " \n", " \r"))
    if is_aligned or not sep.isascii():
        return None
    count = (options.header or 1) + 2 * grid.SAMPLE
    lines = _first_lines(text, count)
    try:
        rows = grid.filled_rows(_rows("\n".join(lines), sep, by_r), options)
        sample = list(itertools.islice(rows, grid.SAMPLE))
        (_, heading), (start, _), *_ = grid.from_header(sample, options)
    except ValueError:
        return None
    is_short = len(sample) < grid.SAMPLE and len(lines) == count
    if is_short or any("\r" in line[:-1] for line in lines):
        return None
    above = sum(len(line.encode()) + 1 for line in lines[: start - 1])
    if found := regular.split(text.encode(), above, sep, len(heading), bare_na_is_missing=by_r):
        columns, numbers = found
        end = max(len(numbers) - (options.footer or 0), 0)
        return grid.assemble(heading, [c[:end] for c in columns], start + numbers[:end], options)
    return None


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

    @functools.cache
    def agreement(sep: str) -> int:
        if not any(sep in line for line in lines):
            return 0
        try:
            rows = csv.reader((line.strip(" ") for line in lines), **_dialect(sep))
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    if agreement(best) > len(lines) / 4:
        return best
    return " " if agreement(" ") > len(lines) / 2 else ","


def _dialect(sep: str) -> dict:
    return {"delimiter": sep, "skipinitialspace": True}


def _written_by_r(lines: list[str]) -> bool:
    """Whether every word is in quotes, as R writes them. A bare NA is then a missing value."""
    if len(lines) < 2 or not lines[0].startswith('"') or '"' not in lines[1]:
        return False
    bare = re.sub(_QUOTED, "", "\n".join(lines))
    return set(re.findall(r"[^\W\d]+", bare)) <= {"NA", "NaN", "Inf", "TRUE", "FALSE", "e"}


def _rows(text: str, sep: str, by_r: bool) -> Iterator[grid.Row]:
    text = _with_plain_line_ends(text)
    if by_r:
        text = re.sub(rf"({_QUOTED})|\bNA\b", lambda found: found[1] or '""', text)
    if sep == " ":
        text = re.sub(r"(?m) +$", "", text)
    # Padding after a closing quote is harmless, but the strict parser would refuse it.
    elif '" ' in text:
        text = re.sub(rf"({_QUOTED})(?: +(?=[{re.escape(sep)}\n]))?", r"\1", text)
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # a quarter of StringIO's memory
    reader, number = csv.reader(lines, strict=True, **_dialect(sep)), 1
    try:
        for row in reader:
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Row {number} has a quotation mark that does not close its field ({error}). "
            f"Correct it, or set sep= if fields are not separated by {sep!r}."
        ) from None
