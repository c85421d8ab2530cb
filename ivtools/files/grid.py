"""Find the table among the rows of a text file or worksheet, and give each column a type."""

import functools
import re
import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from ivtools.algebra.limits import require_memory
from ivtools.files.cells import Column, decimal_mark, is_number, warn_of_doubtful_labels
from ivtools.files.options import Options, tidy

SAMPLE = 100  # rows from which the layout is judged
_SUMMARY = r"(?i)(grand )?(totals?|sum|mean|average|summe|gesamt|totale):?"


class Rows(NamedTuple):
    """The cells of a file as text, with empty ones where a row is shorter than the longest."""

    columns: list[pyarrow.Array]
    widths: np.ndarray
    numbers: np.ndarray  # as an editor shows them

    @classmethod
    def of(cls, columns: list[Any], others: dict[int, list[str]]) -> "Rows":
        """The rows of `columns`, with `others` put among them at their places."""
        even, places = max(map(len, columns), default=0), list(others)
        widths = np.full(even + len(others), len(columns))
        widths[places] = list(map(len, others.values()))
        if others:
            what = f"A table whose row {widths.argmax() + 1} has {widths.max():,} fields"
            require_memory(2 * len(widths) * widths.max(), what, "Correct that row")
            columns += [pyarrow.nulls(even, "large_string")] * (widths.max() - len(columns))
        in_order = places == list(range(len(places)))  # as titles are
        order = None if in_order else np.r_[places, np.delete(range(len(widths)), places)].argsort()
        # One at a time and in place, so that each column's memory serves the next.
        for k, column in enumerate(columns):
            extra = [row[k] if k < len(row) else "" for row in others.values()]
            chunks = pyarrow.array(extra, column.type), *getattr(column, "chunks", [column])
            column = pyarrow.concat_arrays(chunks)
            column = column.fill_null("") if column.null_count else column
            columns[k] = column if in_order else column.take(order)
        return cls(columns, widths, 1 + np.arange(len(widths)))

    def take(self, places: np.ndarray) -> "Rows":
        is_unbroken = places.size and places[-1] - places[0] < len(places)  # a slice needs no copy
        chosen = slice(places[0], places[-1] + 1) if is_unbroken else places
        columns = [each[chosen] if is_unbroken else each.take(places) for each in self.columns]
        return Rows(columns, self.widths[chosen], self.numbers[chosen])

    def listed(self, chosen: slice) -> list[list[str]]:
        rows = zip(*(column[chosen].to_pylist() for column in self.columns), strict=True)
        return [list(row[:width]) for row, width in zip(rows, self.widths[chosen], strict=True)]

    def filled_from(self, start: int) -> np.ndarray:
        """Whether each row has something at this place or after it."""
        empty = np.ones(len(self.widths), dtype=bool)
        for column in self.columns[start:]:
            if not empty.any():
                break
            text = column if empty.all() else column.filter(empty)
            empty[empty] = compute.binary_length(compute.utf8_trim_whitespace(text)).to_numpy() == 0
        return ~empty


def to_frame(rows: Rows, options: Options, *, point_is_usual: bool) -> pd.DataFrame:
    """The wanted columns, without titles, empty rows or the footer, and indexed by row number."""
    kept = np.flatnonzero(rows.filled_from(0) & (rows.numbers >= (options.header or 1)))
    if not kept.size:
        raise ValueError("There are no rows of data.")
    start = rows.take(kept[:SAMPLE])
    top = 0 if options.header else _find_header(start)
    (heading,) = start.listed(slice(top, top + 1))
    names = [tidy(name) or f"column_{place}" for place, name in enumerate(heading, 1)]
    wanted = options.select(names)
    body = rows.take(kept[top + 1 : -options.footer if options.footer else None])
    _check_widths(body, heading, start.numbers[top])
    if options.footer is None:
        _refuse_totals(body)
    # A separator at the end of each row makes a column with no name and no text.
    wanted = [k for k in wanted if heading[k].strip() or compute.max(body.columns[k]).as_py()]
    return _typed(body, names, wanted, options, point_is_usual)


def _typed(
    body: Rows, names: list[str], wanted: list[int], options: Options, point_is_usual: bool
) -> pd.DataFrame:
    index = pd.Index(body.numbers)

    @functools.cache
    def examine(place: int) -> Column:
        return Column(names[place], body.columns[place], index, options)

    with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:  # Arrow lets other threads run
        columns = list(pool.map(examine, wanted))
    numeric = [column for column in columns if column.is_numeric]
    mark = options.decimal or decimal_mark(numeric, point_is_usual)
    result = {}
    for column in columns:
        if column.is_numeric:
            values = column.numbers(mark)
        elif column.name in options.categorical:
            values = column.labels().astype("category")
        elif (values := column.truth_values()) is None:
            values = column.labels()
            every = map(examine, range(len(names)))  # read or not, and only if need be
            warn_of_doubtful_labels(column, (x for c in every if c.is_numeric for x in c.gaps))
        result[column.name] = options.without_missing_codes(values)
    # pandas warns when a column is added to a frame held in over a hundred pieces.
    return pd.DataFrame(result, index=index, copy=len(result) > 50)


def _extent(row: list[str]) -> int:
    return max((place for place, cell in enumerate(row, 1) if cell.strip()), default=0)


def _find_header(every: Rows) -> int:
    """The first row about as full as the data. Titles are shorter, and are not numbers."""
    rows = every.listed(slice(None))
    filled = [len(row) - list(map(str.strip, row)).count("") for row in rows]
    usual = statistics.median_high(filled[len(filled) // 2 :])
    position = next(place for place, count in enumerate(filled) if count > usual / 2)
    for place in range(position + 1, len(rows)):
        if filled[place] > usual / 2:
            longer = _extent(rows[place]) > _extent(rows[position])
            is_title = longer or rows[position][0].startswith("#")
            if any(map(is_number, rows[place])) or not is_title:
                break
            position = place
    if 2 * sum(map(is_number, rows[position])) >= filled[position]:
        number = every.numbers[position]
        raise ValueError(
            f"Row {number} should hold the column names, but has numbers: {rows[position][:5]}. "
            f"Add a row of names, or say which row has them, such as header={number}."
        )
    return position


def _check_widths(body: Rows, heading: list[str], header: int) -> None:
    named = _extent(heading)
    if (misfits := np.flatnonzero((body.widths < named) | body.filled_from(len(heading)))).size:
        (row,) = body.listed(slice(misfits[0], misfits[0] + 1))
        raise ValueError(
            f"Row {body.numbers[misfits[0]]} has {len(row)} field(s), but the header in row "
            f"{header} names {named}: {row[:8]}. Correct the row, or set header= if the names are "
            "elsewhere, footer= if it is a closing note, or sep=."
        )


def _refuse_totals(body: Rows) -> None:
    last = body.listed(slice(-5, None))
    for place, row in enumerate(last, -len(last)):
        label = next(filter(None, map(str.strip, row)), "")
        if re.fullmatch(_SUMMARY, label):
            raise ValueError(
                f"Row {body.numbers[place]} starts with {label!r}, and looks like a summary of the "
                f"others. Leave it out with footer={-place}, or keep it with footer=0."
            )
