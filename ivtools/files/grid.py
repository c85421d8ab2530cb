"""Find the table among the rows of a text file or worksheet, and give each column a type."""

import functools
import itertools
import re
import statistics
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from ivtools.algebra.limits import require_memory
from ivtools.files.cells import Column, decimal_mark, is_in, is_number, warn_of_doubtful_labels
from ivtools.files.options import Options, tidy

SAMPLE = 100  # rows from which the layout is judged
_SUMMARY = r"(?i)(grand )?(totals?|sum|mean|average|summe|gesamt|totale):?"


class Rows(NamedTuple):
    """The cells of a file as text, with a null where a row is shorter than the longest."""

    table: pyarrow.Table
    widths: np.ndarray
    numbers: np.ndarray  # as an editor shows them

    @classmethod
    def of(cls, table: pyarrow.Table, others: dict[int, list[str]]) -> "Rows":
        """The rows of a table, with `others` put among them at their places."""
        count = len(table) + len(others)
        widths = np.full(count, table.num_columns)
        if others:
            widths[list(others)] = list(map(len, others.values()))
            what = f"A table whose row {widths.argmax() + 1} has {widths.max():,} fields"
            require_memory(2 * count * widths.max(), what, "Correct that row")
            columns = enumerate(itertools.zip_longest(*others.values()))
            extra = pyarrow.table({str(k): pyarrow.array(x, "large_string") for k, x in columns})
            table = pyarrow.concat_tables([extra, table], promote_options="default")
            places = np.append(list(others), np.delete(np.arange(count), list(others)))
            if max(others) >= len(others):  # titles are in their places already
                table = table.take(places.argsort())
        return cls(table, widths, 1 + np.arange(count))

    def take(self, chosen: np.ndarray | slice) -> "Rows":
        table = self.table[chosen] if isinstance(chosen, slice) else self.table.take(chosen)
        return Rows(table, self.widths[chosen], self.numbers[chosen])

    def listed(self, chosen: slice) -> list[list[str]]:
        rows = zip(self.table[chosen].to_pylist(), self.widths[chosen], strict=True)
        return [[cell or "" for cell in row.values()][:width] for row, width in rows]

    def column(self, place: int) -> pyarrow.Array:
        text = self.table[place].combine_chunks()
        return text.fill_null("") if text.null_count else text

    def filled_from(self, start: int) -> np.ndarray:
        """Whether each row has something at this place or after it."""
        filled = np.zeros(len(self.widths), dtype=bool)
        for place, column in enumerate(self.table.columns[start:], start):
            if (unknown := ~filled & (self.widths > place)).any():
                text = column if unknown.all() else column.filter(unknown)
                lengths = compute.binary_length(compute.utf8_trim_whitespace(text))
                filled[unknown] = lengths.to_numpy() > 0
        return filled


def to_frame(rows: Rows, options: Options, *, point_is_usual: bool) -> pd.DataFrame:
    """The wanted columns, without titles, empty rows or the footer, and indexed by row number."""
    kept = np.flatnonzero(rows.filled_from(0) & (rows.numbers >= (options.header or 1)))
    if not kept.size:
        raise ValueError("There are no rows of data.")
    is_unbroken = kept[-1] - kept[0] < len(kept)  # a slice needs no copy
    rows = rows.take(slice(kept[0], kept[-1] + 1) if is_unbroken else kept)
    top = 0 if options.header else _find_header(rows)
    (heading,) = rows.listed(slice(top, top + 1))
    names = [tidy(name) or f"column_{place}" for place, name in enumerate(heading, 1)]
    wanted = options.select(names)
    body = rows.take(slice(top + 1, -options.footer if options.footer else None))
    _check_widths(body, heading, rows.numbers[top])
    if options.footer is None:
        _refuse_totals(body)
    wanted = [k for k in wanted if heading[k].strip() or not is_in(body.column(k), [""]).all()]
    return _typed(body, names, wanted, options, point_is_usual)


def _typed(
    body: Rows, names: list[str], wanted: list[int], options: Options, point_is_usual: bool
) -> pd.DataFrame:
    index = pd.Index(body.numbers)

    @functools.cache
    def examine(place: int) -> Column:
        return Column(names[place], body.column(place), index, options)

    def gaps() -> Iterator[str]:
        """The words that mark missing numbers, in any column, read or not."""
        for column in map(examine, range(len(names))):
            yield from column.gaps if column.is_numeric else ()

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
            warn_of_doubtful_labels(column, gaps())
        result[column.name] = options.without_missing_codes(values)
    # pandas warns when a column is added to a frame held in over a hundred pieces.
    return pd.DataFrame(result, index=index, copy=len(result) > 50)


def _extent(row: list[str]) -> int:
    return max((place for place, cell in enumerate(row, 1) if cell.strip()), default=0)


def _find_header(every: Rows) -> int:
    """The first row about as full as the data. Titles are shorter, and are not numbers."""
    rows = every.listed(slice(SAMPLE))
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
