"""Find the table among the rows of a text file or worksheet, and give each column a type."""

import functools
import itertools
import re
import statistics
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from ivtools.files import cells
from ivtools.files.cells import (
    Column,
    decimal_mark,
    in_one_piece,
    is_in,
    matches,
    settles_mark,
    warn_of_doubtful_labels,
)
from ivtools.files.options import Options, tidy
from ivtools.files.plain import PlainNumbers, plain_numbers

Row = tuple[int, list[str]]  # the number that an editor shows, and the cells
SAMPLE = 100  # rows from which the layout is judged
_SUMMARY = r"(?i)(grand )?(totals?|sum|mean|average|summe|gesamt|totale):?"


@dataclass
class TextTable:
    """Every column as text, without titles, empty rows or the footer."""

    names: list[str]
    columns: list[pyarrow.Array]
    rows: pd.Index  # their numbers in the file
    wanted: list[int]  # the positions of the columns to return


def tabulate(rows: Iterable[Row], options: Options) -> TextTable:
    rows = filled_rows(rows, options)
    (number, heading), *first = from_header(list(itertools.islice(rows, SAMPLE)), options)
    options.select(_names(heading))  # a misspelt name need not wait for the whole file
    body = _checked(itertools.chain(first, rows), number, heading, options.footer)
    numbers: list[int] = []
    blocks: list[list[pyarrow.Array]] = [[] for _ in heading]
    # In blocks, because Python's strings take several times the memory of Arrow's.
    while block := list(itertools.islice(body, 2000)):
        numbers += [number for number, _ in block]
        fields = zip(*(row for _, row in block), strict=False)  # some have empty cells to spare
        for column, text in zip(blocks, fields, strict=False):
            column.append(pyarrow.array(text, pyarrow.large_string()))
    columns = [pyarrow.chunked_array(column, pyarrow.large_string()) for column in blocks]
    return assemble(heading, list(map(in_one_piece, columns)), np.array(numbers), options)


def filled_rows(rows: Iterable[Row], options: Options) -> Iterator[Row]:
    return (row for row in rows if row[0] >= (options.header or 1) and "".join(row[1]).strip())


def from_header(sample: list[Row], options: Options) -> list[Row]:
    if not sample:
        raise ValueError("There are no rows of data.")
    return sample if options.header else sample[_find_header(sample) :]


def assemble(
    heading: list[str], columns: list[pyarrow.Array], numbers: np.ndarray, options: Options
) -> TextTable:
    names = _names(heading)
    wanted = options.select(names)
    if not len(numbers):
        raise ValueError("There are no rows of data.")
    if options.footer is None:
        _refuse_totals(columns, numbers)
    wanted = [
        place
        for place in wanted
        if heading[place].strip() or compute.any(compute.not_equal(columns[place], "")).as_py()
    ]
    return TextTable(names, columns, pd.Index(numbers), wanted)


def _names(heading: list[str]) -> list[str]:
    return [tidy(name) or f"column_{place}" for place, name in enumerate(heading, 1)]


def _extent(row: list[str]) -> int:
    return max((place for place, cell in enumerate(row, 1) if cell.strip()), default=0)


def _count_numbers(row: list[str]) -> int:
    return sum(map(cells.is_number, row))


def _find_header(sample: list[Row]) -> int:
    """The first row about as full as the data. Titles are shorter, and are not numbers."""
    rows = [row for _, row in sample]
    filled = [len(row) - list(map(str.strip, row)).count("") for row in rows]
    usual = statistics.median_high(filled[len(filled) // 2 :])
    position = next(place for place, count in enumerate(filled) if count > usual / 2)
    for place in range(position + 1, len(rows)):
        if filled[place] > usual / 2:
            longer = _extent(rows[place]) > _extent(rows[position])
            if _count_numbers(rows[place]) or not (longer or rows[position][0].startswith("#")):
                break
            position = place
    if 2 * _count_numbers(rows[position]) >= filled[position]:
        number = sample[position][0]
        raise ValueError(
            f"Row {number} should hold the column names, but has numbers: {rows[position][:5]}. "
            f"Add a row of names, or say which row has them, such as header={number}."
        )
    return position


def _checked(
    rows: Iterable[Row], header: int, heading: list[str], footer: int | None
) -> Iterator[Row]:
    """The rows above the footer, each of which must fit the header."""
    waiting: deque[Row] = deque()
    named, width = _extent(heading), len(heading)
    for following in rows:
        waiting.append(following)
        if len(waiting) <= (footer or 0):
            continue
        number, row = waiting.popleft()
        if len(row) < named or (len(row) > width and _extent(row) > width):
            raise ValueError(
                f"Row {number} has {len(row)} field(s), but the header in row {header} names "
                f"{named}: {row[:8]}. Correct the row, or set header= if the names are "
                "elsewhere, footer= if it is a closing note, or sep=."
            )
        yield number, row if len(row) >= width else row + [""] * (width - len(row))


def _refuse_totals(columns: list[pyarrow.Array], numbers: np.ndarray) -> None:
    for place in range(max(len(numbers) - 5, 0), len(numbers)):
        label = next(filter(None, (column[place].as_py().strip() for column in columns)), "")
        if re.fullmatch(_SUMMARY, label):
            raise ValueError(
                f"Row {numbers[place]} starts with {label!r}, and looks like a summary of the "
                f"others. Leave it out with footer={len(numbers) - place}, or keep it with "
                "footer=0."
            )


def convert(table: TextTable, options: Options, *, point_is_usual: bool) -> pd.DataFrame:
    """The wanted columns, indexed by row number."""

    @functools.cache
    def examine(place: int) -> Column:
        return Column(table.names[place], table.columns[place], table.rows, options)

    def gaps(labels: Column) -> Iterator[str]:
        """Those of the labels that mark missing numbers, in any column, read or not."""
        for place, text in enumerate(table.columns):
            if is_in(compute.utf8_trim_whitespace(text), labels.gaps).any():
                column = examine(place)
                yield from column.gaps if column.is_numeric else ()

    def first_look(place: int) -> PlainNumbers | Column:
        is_labels = table.names[place] in options.categorical
        return (None if is_labels else plain_numbers(table.columns[place])) or examine(place)

    with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:  # Arrow lets other threads run
        looks = dict(zip(table.wanted, pool.map(first_look, table.wanted), strict=True))
    plain = {place: found for place, found in looks.items() if isinstance(found, PlainNumbers)}
    others = [found for found in looks.values() if isinstance(found, Column)]
    mark = _evident_mark(table, plain, others, options.decimal, point_is_usual)
    if mark is None:
        plain = {}
        numeric = [column for column in map(examine, table.wanted) if column.is_numeric]
        mark = options.decimal or decimal_mark(numeric, point_is_usual)

    result = {}
    values: np.ndarray | pd.Series | None
    for place in table.wanted:
        name = table.names[place]
        if place in plain:
            values = plain[place].values
        elif (column := examine(place)).is_numeric:
            values = column.numbers(mark)
        elif name in options.categorical:
            values = column.labels().astype("category")
        elif (values := column.truth_values()) is None:
            values = column.labels()
            warn_of_doubtful_labels(column, gaps(column))
        if options.missing:
            values = options.without_missing_codes(pd.Series(values, index=table.rows))
        result[name] = values
    # pandas warns when a column is added to a frame held in over a hundred pieces.
    return pd.DataFrame(result, index=table.rows, copy=len(result) > 50)


def _evident_mark(
    table: TextTable,
    plain: dict[int, PlainNumbers],
    others: list[Column],
    given: str | None,
    point_is_usual: bool,
) -> str | None:
    """The decimal mark, if it is the only one among the numbers and cannot set off thousands."""
    marks = {found.mark for found in plain.values()} - {""}
    for column in others:
        if column.is_numeric:
            numbers = column.digits.filter(column.present)
            marks |= {mark for mark in ".," if matches(numbers, f".*[{mark}].*").any()}
    if given or not marks:
        return (given or ".") if marks <= {given} else None
    if len(marks) > 1:
        return None
    (mark,) = marks
    starts = (table.columns[place][:SAMPLE] for place in plain)
    is_settled = (point_is_usual and mark == ".") or any(settles_mark(s, mark) for s in starts)
    return mark if is_settled else None
