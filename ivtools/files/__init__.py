"""A user's file as a data frame: the right values, or a message that says what to settle."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from ivtools.files import delimited, formats, r_data, typed, workbooks
from ivtools.files.options import Names, Options

_READERS: dict[str, Callable[[Path, Options], pd.DataFrame]] = {
    "text": delimited.read,
    "Excel": workbooks.read,
    "R": r_data.read,
    "Stata": typed.read_stata,
    "Parquet": typed.read_parquet,
    "Feather": typed.read_feather,
    **{kind: partial(typed.read_with_readstat, kind=kind) for kind in typed.READSTAT},
}
_MOST_LAYERS = 4  # a gzipped file in a .tar.gz has three


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Names | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    footer: int | None = None,
    missing: Names = (),
    numeric: Names = (),
    categorical: Names = (),
) -> pd.DataFrame:
    r"""Read a data file into a data frame.

    Reads delimited text (CSV, TSV), Stata, R (.rds, .rda), Excel, OpenDocument, Parquet and
    Feather files, and SPSS and SAS files if pyreadstat is installed. Any of them may be
    compressed (gzip, bzip2, xz, zstd, lz4) or in a zip or tar archive. The format and the layout
    are detected. Where the file can be read in two ways, a warning or an error names the
    argument that settles it.

    Parameters
    ----------
    path : str or path-like
        The file.
    columns : str or list of str, optional
        Read only these columns, in this order. Faults in the others then do not matter.
    sheet : str, optional
        The worksheet, the data frame in an R workspace, or the file in an archive.
        Needed only if there are several.
    encoding : str, optional
        The code page of text that is not Unicode, such as ``"cp1250"``.
    sep : str, optional
        The character between the fields of a text file.
    decimal : {".", ","}, optional
        The decimal mark, which decides whether ``1.234`` is about one or about a thousand.
    header : int, optional
        The row of the column names, counted from 1 as an editor shows it.
    footer : int, optional
        How many rows at the end, not counting empty ones, are notes or totals.
    missing : str, number or list of them, optional
        Further spellings of a missing value, in every column: a word such as ``"refused"``,
        a code such as ``-99``, or a value label.
    numeric : str or list of str, optional
        Columns that are quantities, although they are stored as text or as labelled values.
    categorical : str or list of str, optional
        Columns that hold labels or codes. Each spelling is then a category of its own.

    Returns
    -------
    pandas.DataFrame
        One row for each row of data, indexed from 0. Rows with missing values are kept.

    Raises
    ------
    ValueError
        If the file cannot be opened, is damaged, is in an unsupported format, or has a cell
        that cannot be read safely. The message gives the cause, and the row if there is one.

    Warns
    -----
    IVWarning
        If a column was read in one of two plausible ways, such as labelled values as categories.

    Examples
    --------
    A spreadsheet's export, with a title, semicolons, decimal commas and a word among numbers:

    >>> import pathlib, tempfile
    >>> import ivtools
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "wages.csv")
    >>> _ = path.write_text("Wages in 1980\n\nstate;wage;years\nOH;1.234,5;12\nTX;980,25;refused")
    >>> ivtools.read_table(path, missing="refused")
      state     wage  years
    0    OH  1234.50   12.0
    1    TX   980.25    NaN
    >>> folder.cleanup()
    """
    layout = sheet, encoding, sep, decimal, header, footer
    options = Options(columns, *layout, missing, numeric, categorical, for_formula=False)
    return read_with(path, options).reset_index(drop=True)


def read_with(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    """The table, indexed by the file's own row numbers."""
    path = Path(path).expanduser()
    try:
        frame = _read(path, options)
        if frame.empty:
            raise ValueError("There are no rows of data.")
    except OSError as error:
        raise ValueError(f"Cannot open {path}: {error.strerror or error}.") from None
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error.__cause__
    return frame


def _read(path: Path, options: Options, layers: int = 0) -> pd.DataFrame:
    if (kind := formats.identify(path)) not in formats.ARCHIVES:
        return _READERS[kind](path, options)
    if layers == _MOST_LAYERS:
        raise formats.unsupported("the archives are nested too deeply")
    with tempfile.TemporaryDirectory() as folder:
        return _read(formats.unpack(path, kind, Path(folder), options), options, layers + 1)
