"""The quick way to split regular text into cells: Arrow's parser, where it is sure to agree."""

import numpy as np
import pyarrow
from pyarrow import compute, csv

from ivtools.files.cells import in_one_piece, is_in

_QUOTE, _RETURN, _NEWLINE = b'"\r\n'


def split(
    content: bytes, start: int, sep: str, width: int, *, bare_na_is_missing: bool
) -> tuple[list[pyarrow.Array], np.ndarray] | None:
    """The columns from byte `start` on, and the line on which each row begins, counted from 0.

    None unless every row has `width` fields and every quotation mark is in its place.
    """
    body = memoryview(content)[start:]
    codes = np.frombuffer(body, "uint8")

    def places(byte: int) -> np.ndarray:
        return np.flatnonzero(codes == byte) if content.find(byte, start) >= 0 else np.arange(0)

    quotes = places(_QUOTE)
    has_bare_return = (codes.take(places(_RETURN) + 1, mode="clip") != _NEWLINE).any()
    if has_bare_return or not _enclose_fields(quotes, codes, ord(sep)):
        return None
    line_ends = places(_NEWLINE) if len(quotes) else quotes
    ends_a_row = np.searchsorted(quotes, line_ends) % 2 == 0
    spans_lines = not ends_a_row.all()
    names = [str(place) for place in range(width)]
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(body),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(
                delimiter=sep, newlines_in_values=spans_lines, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pyarrow.large_string()),
                null_values=["NA"],
                strings_can_be_null=bare_na_is_missing,
                quoted_strings_can_be_null=False,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    columns, count = table.columns, len(table)
    del table  # so that each column's memory is free for the next
    for place, column in enumerate(columns):
        columns[place] = in_one_piece(column.fill_null("") if column.null_count else column)
    lines = np.arange(count)
    if spans_lines:
        lines = np.append(0, np.flatnonzero(ends_a_row) + 1)[:count]
    if (empty := _empty_rows(columns)).any():
        return [column.filter(~empty) for column in columns], lines[~empty]
    return columns, lines


def _enclose_fields(quotes: np.ndarray, codes: np.ndarray, sep: int) -> bool:
    """Arrow accepts a stray quotation mark, and may then swallow the rows that follow."""
    # At either end of the text, clipping makes a mark its own neighbour, which is allowed.
    neighbours = codes.take(np.append(quotes[::2] - 1, quotes[1::2] + 1), mode="clip")
    strays = neighbours.tobytes().translate(None, bytes([sep, _QUOTE, _RETURN, _NEWLINE]))
    return len(quotes) % 2 == 0 and not strays


def _empty_rows(columns: list[pyarrow.Array]) -> np.ndarray:
    empty = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        text = column if empty.all() else column.filter(empty)
        empty[empty] = is_in(compute.utf8_trim_whitespace(text), [""])
        if not empty.any():
            break
    return empty
