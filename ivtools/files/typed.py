"""Files that record each column's type: Stata, Arrow, SPSS and SAS, and the rules for all."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow

from ivtools.errors import warn
from ivtools.files import cells
from ivtools.files.formats import parsing
from ivtools.files.options import Decoder, Options, exceeds_floats, tidy, without
from ivtools.inputs.columns import as_pandas

READSTAT = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
Labels = dict[Any, str]


def read_stata(path: Path, options: Options) -> pd.DataFrame:
    # Dates stay Stata's numbers: converting them would make a timestamp of a %ty year.
    with (
        parsing("Stata"),
        pd.read_stata(path, iterator=True, convert_categoricals=False, convert_dates=False) as file,
    ):
        frame, label_sets = file.read(), file.value_labels()
        # pandas has no public way to say which set of labels a variable uses.
        used = zip(frame.columns, file._lbllist, strict=True)
    labels = {name: label_sets[key] for name, key in used if key in label_sets}
    with path.open("rb") as start:
        is_unicode = re.search(rb"<release>1(1[89]|[2-9])", start.read(64))
    if not is_unicode:  # Stata 13 and older record no code page, and pandas takes it for Latin-1
        decode = Decoder(options.encoding)

        def recode(text: str) -> str:
            return text if text.isascii() else decode(text.encode("latin-1"))

        frame = frame.rename(columns=recode)
        labels = {recode(name): each for name, each in labels.items()}
        for name in [name for name in frame if options.wants(tidy(name))]:
            labels[name] = {code: recode(x) for code, x in labels.get(name, {}).items()}
            if frame[name].dtype.kind == "O":
                frame[name] = frame[name].map({x: recode(x) for x in frame[name].unique()})
        decode.warn_of_guesses()
    return settle(frame.items(), labels, options)


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    with parsing("Parquet"), ParquetFile(path) as file:
        table = file.read(_wanted(file.schema_arrow.names, options), use_pandas_metadata=True)
    return _from_arrow(table, options)


def read_feather(path: Path, options: Options) -> pd.DataFrame:
    from pyarrow import feather, ipc

    with parsing("Feather"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that version 1 of the format is old
        is_stream = file.read(4) == b"\xff" * 4
        file.seek(0)
        table = ipc.open_stream(file).read_all() if is_stream else feather.read_table(file)
    wanted = _wanted(table.column_names, options) or table.column_names
    places = [place for place, name in enumerate(table.column_names) if name in wanted]
    return _from_arrow(table.select(places), options)


def read_with_readstat(path: Path, options: Options, kind: str) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        raise ValueError(
            f"Reading {kind} files needs the pyreadstat package, which is in ivtools' spss extra. "
            "Install it with: pip install pyreadstat"
        ) from None
    read = getattr(pyreadstat, READSTAT[kind])
    settings = {"encoding": options.encoding} if options.encoding and "portable" not in kind else {}
    with parsing(kind):  # declared missing codes arrive as NaN
        try:
            frame, about = read(str(path), disable_datetime_conversion=True, **settings)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if not (isinstance(error, UnicodeDecodeError) or "encoding" in str(error)):
                raise
            frame = None
    if frame is None:
        raise ValueError(
            "The file's text is not in the encoding that was assumed. Name the right one, such "
            "as encoding='cp1252'."
        )
    return settle(frame.items(), about.variable_value_labels, options)


def _wanted(names: list[str], options: Options) -> list[str] | None:
    """The columns to load. None means all, which lets a misspelt name get a suggestion."""
    asked = {*(options.columns or ()), *options.numeric, *options.categorical}
    if options.columns is None or not asked - set(options.optional) <= set(map(tidy, names)):
        return None
    return [name for name in names if tidy(name) in asked]


def _from_arrow(table: pyarrow.Table, options: Options) -> pd.DataFrame:
    frame = as_pandas(table, date_as_object=True)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = as_pandas(frame.reset_index(named), date_as_object=True) if named else frame
    # Parquet keeps only categories of text, but pandas notes the others.
    for noted in (table.schema.pandas_metadata or {}).get("columns", []):
        name = noted["name"]
        if noted["pandas_type"] == "categorical" and list(frame).count(name) == 1:
            frame[name] = pd.Categorical(frame[name], ordered=noted["metadata"]["ordered"])
    return settle(frame.items(), {}, options)


def settle(
    columns: Iterable[tuple[Any, pd.Series | None]], labels: dict[str, Labels], options: Options
) -> pd.DataFrame:
    """Keep the recorded types, and warn where they would make dummies of a quantity."""
    variables = [(tidy(name), values, labels.get(name, {})) for name, values in columns]
    result, doubtful = {}, []
    for place in options.select([name for name, *_ in variables]):
        name, values, own_labels = variables[place]
        if values is None:
            problem = f"Column {name!r} does not hold one plain value for each row"
            if options.columns is not None:
                raise ValueError(f"{problem}. Leave it out of columns=.")
            warn(f"{problem}, and was left out.")
            continue
        values = values.rename(name).set_axis(pd.RangeIndex(1, len(values) + 1))
        result[name], in_doubt = _typed(values, own_labels, options)
        if in_doubt and name not in options.categorical:
            doubtful.append(name)
    if doubtful:
        warn(
            f"The columns {doubtful} have a label for every value, or hold numbers as text. They "
            "were read as categories, and enter a formula as dummies. Confirm with categorical=, "
            "or name those that are quantities, such as years of schooling, in numeric=."
        )
    return pd.DataFrame(result)


def distinct_names(names: list[str], codes: Iterable[Any]) -> list[str]:
    """Two codes with one label are still two groups."""
    uses = Counter(names)
    pairs = zip(names, codes, strict=True)
    return [f"{name} ({_spell(code)})" if uses[name] > 1 else name for name, code in pairs]


def _spell(code: Any) -> str:
    return str(code).removesuffix(".0")


def _typed(values: pd.Series, labels: Labels, options: Options) -> tuple[pd.Series, bool]:
    """The column, and whether it became categories although it may be a quantity."""
    if refusals := [code for code, label in labels.items() if tidy(label) in options.missing]:
        values = without(values, refusals)
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        return _from_text(values, options)
    if kind == "categorical":
        return _from_factor(values, options)
    if kind == "decimal":
        numbers = values.astype(float)
        if exceeds_floats(numbers) and all(each == int(each) for each in values.dropna()):
            return values.map(str, na_action="ignore").astype("category"), False
        values = numbers
    if kind == "boolean" and values.hasnans:
        values = values.astype("boolean")
    return _from_codes(options.without_missing_codes(values), labels, options)


def _column(values: pd.Series, options: Options) -> cells.Column:
    text = pyarrow.array(values.astype("string").to_numpy(object, na_value=""), "large_string")
    return cells.Column(str(values.name), text, values.index, options)


def _from_text(values: pd.Series, options: Options) -> tuple[pd.Series, bool]:
    column = _column(values, options)
    if column.name in options.numeric:
        mark = options.decimal or cells.decimal_mark([column], point_is_usual=True)
        return options.without_missing_codes(column.numbers(mark)), False
    in_doubt = bool(column.is_numeric and column.present.any())
    if in_doubt or column.name in options.categorical:
        return column.labels().astype("category"), in_doubt
    cells.warn_of_doubtful_labels(column, [])
    return column.labels(), False


def _from_factor(values: pd.Series, options: Options) -> tuple[pd.Series, bool]:
    if values.name in options.numeric:
        return _from_text(values, options)
    levels = values.cat.categories
    values = values.cat.remove_categories([x for x in levels if tidy(x) in options.missing])
    if values.name in options.categorical:
        return values, False
    # R makes a factor of a column of measurements when one cell holds a word.
    if len(levels) > 20 and levels.astype(str).str.fullmatch(r"-?\d*[.,]\d+").mean() > 0.5:
        return values, True
    column = _column(values, options)
    column.text = column.as_written  # a factor's levels are not tidied, so padding splits them
    cells.warn_of_doubtful_labels(column, [])
    return values, False


def _from_codes(values: pd.Series, labels: Labels, options: Options) -> tuple[pd.Series, bool]:
    """A variable is a category if each of its values has a label, and it is not 0/1."""
    asked = values.name in options.categorical
    if not labels:
        return (values.astype("category") if asked else values), False
    codes = sorted(values.dropna().unique())
    if values.name in options.numeric:
        # After Stata's `encode`, the labels are the quantity and the codes only count them.
        spelt = pd.to_numeric(values.map(labels), errors="coerce")
        return (spelt if spelt.count() == values.count() else values), False
    if not asked and (set(codes) <= {0, 1} or not set(codes) <= set(labels)):
        return values, False
    names = distinct_names([tidy(labels.get(code, _spell(code))) for code in codes], codes)
    return values.astype(pd.CategoricalDtype(codes)).cat.rename_categories(names), True
