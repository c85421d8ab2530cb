"""Excel and OpenDocument workbooks."""

import re
from pathlib import Path

import pandas as pd

from ivtools.files import cells, grid
from ivtools.files.formats import parsing
from ivtools.files.options import Options


def read(path: Path, options: Options) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    with parsing("Excel"), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    names = list(sheets)
    if options.sheet is None:  # a sheet of notes is no rival to one of numbers
        starts = {
            name: sheets[name].to_python(nrows=grid.SAMPLE) for name in names if sheets[name].height
        }
        names = [
            name
            for name, rows in starts.items()
            if sum(any(cells.is_number(str(value)) for value in row) for row in rows) > 1
        ] or list(starts)
    sheet = sheets[options.choose_sheet("sheet", names)]
    values = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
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

    rows = ((number, [spell(value) for value in row]) for number, row in enumerate(values, 1))
    return grid.convert(grid.tabulate(rows, options), options, point_is_usual=False)
