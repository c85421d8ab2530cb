"""Excel and OpenDocument workbooks."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd
import pyarrow

from ivtools.files import cells, grid
from ivtools.files.formats import parsing
from ivtools.files.options import Options

Range = tuple[tuple[int, int], tuple[int, int]]  # the first and the last cell, as (row, column)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_SHEET_RECORD, _MERGE_RECORD = 156, 176


def read(path: Path, options: Options) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with parsing("Excel"), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    names = list(sheets)
    if options.sheet is None:  # a sheet of notes is no rival to one of numbers
        filled = [name for name in names if sheets[name].height]
        names = [name for name in filled if _has_numbers(sheets[name])] or filled
    sheet = sheets[options.choose_sheet("sheet", names)]
    values = sheet.to_python(skip_empty_area=False)
    if (merged := sheet.merged_cell_ranges) is None:  # calamine knows those of .xlsx and .xls
        with parsing("Excel"), zipfile.ZipFile(path) as archive:
            find = _merged_in_ods if "content.xml" in archive.namelist() else _merged_in_xlsb
            merged = list(find(archive, sheet.name))
    for (top, left), (bottom, right) in merged:
        if left == right and top < len(values) and left < len(values[top]):
            for row in values[top : bottom + 1]:  # a label merged downwards belongs to each row
                row[left] = values[top][left]

    def spell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        if value.is_integer():
            return str(int(value))
        # A fourth decimal keeps a true 1.234 from ever being taken for 1234.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", options.decimal or ".")

    columns = [pyarrow.array(map(spell, x), "large_string") for x in zip(*values, strict=True)]
    return grid.to_frame(grid.Rows.of(columns, {}), options, point_is_usual=False)


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.to_python(nrows=grid.SAMPLE)
    return sum(any(cells.is_number(str(value)) for value in row) for row in rows) > 1


def _merged_in_ods(archive: zipfile.ZipFile, sheet: str) -> Iterator[Range]:
    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    content = archive.read("content.xml")
    if b"number-rows-spanned" not in content:
        return
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    table, top = next(each for each in tables if each.get(f"{_TABLE}name") == sheet), 0
    for row in table.iter(f"{_TABLE}table-row"):
        left = 0
        for cell in row:
            height, width = count(cell, "rows-spanned"), count(cell, "columns-spanned")
            if height > 1:
                yield (top, left), (top + height - 1, left + width - 1)
            left += count(cell, "columns-repeated")
        top += count(row, "rows-repeated")


def _merged_in_xlsb(archive: zipfile.ZipFile, sheet: str) -> Iterator[Range]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
    parts = {link.get("Id"): link.get("Target", "").removeprefix("/xl/") for link in links}
    for record in _records(archive.read("xl/workbook.bin"), _SHEET_RECORD):
        # Two numbers come first, and then the link and the name, each after its length.
        end = 12 + 2 * int.from_bytes(record[8:12], "little")
        if record[end + 4 :].decode("utf-16-le") == sheet:
            content = archive.read("xl/" + parts[record[12:end].decode("utf-16-le")])
            for merge in _records(content, _MERGE_RECORD):
                top, bottom, left, right = struct.unpack("<4I", merge)
                yield (top, left), (bottom, right)


def _records(content: bytes, wanted: int) -> Iterator[bytes]:
    """The records of one type. Each opens with its type and its size, in seven bits to a byte."""
    stream = io.BytesIO(content)

    def number() -> int:
        (byte,) = stream.read(1)
        return byte if byte < 128 else byte - 128 + 128 * number()

    while stream.tell() < len(content):
        kind, record = number(), stream.read(number())
        if kind == wanted:
            yield record
