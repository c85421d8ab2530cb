"""R's files, with each column of a data frame meaning what it means in R and haven.

Code and environments are walked over, and only data is kept. (The rdata package stops at raw
vectors and large workspaces, and misreads falling sequences and numbers turned into text.)
"""

import codecs
import contextlib
import io
import itertools
import re
import struct
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ivtools.errors import warn
from ivtools.files.formats import R_SIGNATURE, parsing
from ivtools.files.options import Decoder, Options, tidy
from ivtools.files.typed import distinct_names, settle

_ODD_SHAPES = (AttributeError, LookupError, RecursionError, TypeError, ValueError)
_SECONDS = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_800, "year": 31_557_600}
MISSING_INTEGER = -(2**31)


class Kind(IntEnum):
    """R's own type numbers, for the types that can hold data."""

    OTHER = 0
    PAIRS = 2
    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    COMPLEX = 15
    TEXT = 16
    LIST = 19
    RAW = 24


_SYMBOL, _ENVIRONMENT, _STRING, _EXPRESSION, _BYTECODE = 1, 4, 9, 20, 21
_POINTER, _WEAK_REFERENCE, _S4, _COMPACT, _REFERENCE = 22, 23, 25, 238, 255
_LINKED = {Kind.PAIRS, 3, 5, 6, 17}  # also functions, promises, calls and dots
_BUILT_IN, _PACKAGES = {7, 8}, {247, 248, 249}
_PART_COUNTS = {_ENVIRONMENT: 4, _POINTER: 2, _WEAK_REFERENCE: 0, _S4: 0}
_CONSTANTS = {241, 242, 250, 251, 252, 253, 254}  # NULL, the global environment and the like
_CELLS, _CELLS_WITH_ATTRIBUTES, _REPEATED_CELL, _FIRST_CELL = {2, 6}, {239, 240}, 243, 244
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_NUMBERS = {Kind.LOGICAL: "i4", Kind.INTEGER: "i4", Kind.DOUBLE: "f8"}


@dataclass
class RObject:
    kind: Kind = Kind.OTHER
    values: Any = ()
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> list:
        return list(self.attributes[name].values) if name in self.attributes else []

    def inherits(self, name: str) -> bool:
        return name in self.attribute("class")

    def named(self) -> list[tuple[str, Any]]:
        """The elements with their names, which may repeat or be empty."""
        names = self.attribute("names") or [""] * len(self.values)
        return [(name or "", value) for name, value in zip(names, self.values, strict=True)]


@dataclass
class _Part:
    name: str
    within: str | None  # the matrix column that this is part of
    content: RObject


def read(path: Path, options: Options) -> pd.DataFrame:
    with parsing("R"):
        content = unserialize(path.read_bytes(), options.encoding)
    tables = dict(_tables(content, "" if _is_container(content) else path.stem))
    names = list(tables)
    if options.sheet is None:  # a fitted model's own copy of the data is no rival, nor is a matrix
        frames = [name for name in names if tables[name].inherits("data.frame")]
        names = [name for name in frames if "$" not in name] or frames or names
    table = tables[options.choose_sheet("data frame", names)]

    parts = []
    for place, (given, column) in enumerate(_parts(table), 1):
        whole = tidy(given) or f"column_{place}"
        parts += [_Part(x, None if x == whole else whole, y) for x, y in _flatten(whole, column)]
    _rename_repeats(parts, options)
    values, labels = dict.fromkeys(part.name for part in parts), {}
    for part in parts:
        if options.wants(part.name, part.within):
            # A class may give its attributes any shape. Such a column is reported, and left out.
            with contextlib.suppress(*_ODD_SHAPES):
                values[part.name], labels[part.name] = _column(part.content, _height(table))
    return settle(values.items(), labels, _naming_parts(parts, options))


def _naming_parts(parts: list[_Part], options: Options) -> Options:
    """The options, with the name of a matrix column standing for its parts."""
    columns = []
    for name in options.columns or ():
        inside = [part.name for part in parts if part.within == name]
        if options.for_formula and inside and name not in options.optional:  # as m is, in m.low
            raise ValueError(f"{name!r} holds several columns. Name each: {' + '.join(inside)}")
        columns += inside if inside and not options.for_formula else [name]
    return replace(options, columns=columns) if columns else options


def as_frame(table: RObject) -> pd.DataFrame:
    """A data frame of plain columns as R has it, in NumPy's types where it has no gaps."""
    frame = pd.DataFrame({name: _values(column) for name, column in table.named()})
    plain = {"Int32": "int64", "boolean": "bool", "object": "string"}
    whole = frame.dropna(axis="columns").dtypes.astype(str)
    return frame.astype({name: plain[kind] for name, kind in whole.items() if kind in plain})


def _is_container(item: RObject) -> bool:
    return item.kind in (Kind.LIST, Kind.PAIRS) and not item.inherits("data.frame")


def _tables(item: Any, name: str) -> Iterator[tuple[str, RObject]]:
    """Data frames, and matrices with column names, under the names that R reaches them by."""
    if not isinstance(item, RObject) or name.count("$") > 5:  # trees nest without end
        return
    if _is_container(item):
        for place, (key, inner) in enumerate(item.named(), 1):
            yield from _tables(inner, f"{name}${key or place}".removeprefix("$"))
    elif item.inherits("data.frame") or _column_names(item):
        yield name, item


def _column_names(matrix: RObject) -> list[str]:
    names = matrix.attribute("dimnames")
    return list(names[1].values) if len(names) == 2 else []


def _height(table: RObject) -> int:
    if not table.inherits("data.frame"):
        return table.attribute("dim")[0]
    rows = table.attributes.get("row.names", RObject()).values
    is_count = len(rows) == 2 and rows[0] == MISSING_INTEGER  # R's short form of 1, ..., n
    return abs(rows[1]) if is_count else len(rows)


def _parts(table: RObject) -> list[tuple[str, Any]]:
    if table.inherits("data.frame"):
        return table.named()
    height, *rest = table.attribute("dim")
    names = _column_names(table) or [""] * int(np.prod(rest))
    shared = {key: value for key, value in table.attributes.items() if key != "dim"}
    return [
        (name or "", RObject(table.kind, table.values[k * height : (k + 1) * height], shared))
        for k, name in enumerate(names)
    ]


def _flatten(name: str, column: Any) -> Iterator[tuple[str, RObject]]:
    """A matrix or data frame in one column becomes several, named as write.csv names them."""
    is_matrix = column.kind != Kind.OTHER and column.attribute("dim")
    if not (is_matrix or column.inherits("data.frame")):
        yield name, column
        return
    parts = _parts(column)
    for place, (key, part) in enumerate(parts, 1):
        yield from _flatten(name if len(parts) == 1 else f"{name}.{tidy(key) or place}", part)


def _rename_repeats(parts: list[_Part], options: Options) -> None:
    """A repeated name means its first column in R. The others are numbered, as by make.unique."""
    taken, seen = {part.name for part in parts}, set()
    # A column's own name comes before one made for part of a matrix.
    for part in sorted(parts, key=lambda each: each.within is not None):
        if (name := part.name) in seen:
            part.name = next(new for k in itertools.count(1) if (new := f"{name}.{k}") not in taken)
            taken.add(part.name)
            if options.wants(name):
                warn(
                    f"Two columns are called {name!r}. As in R, the name means the first. "
                    f"The other was renamed {part.name!r}."
                )
        seen.add(name)


def _column(column: RObject, height: int) -> tuple[pd.Series | None, dict[Any, str]]:
    """The values, or None if there is not one for each row, and the value labels."""
    values = _values(column)
    if values is None or len(values) != height:
        return None, {}
    if codes := column.attribute("na_values"):
        values = values.mask(values.isin(codes))
    if ends := column.attribute("na_range"):
        values = values.mask(values.between(*ends).fillna(False).astype(bool))
    # The first is haven's, and the second the foreign package's.
    labels = column.attributes.get("labels") or column.attributes.get("value.labels")
    if labels is None or column.inherits("factor") or labels.kind == Kind.LIST:
        return values, {}
    return values, {code: label for label, code in labels.named() if label and pd.notna(code)}


def _values(column: RObject) -> pd.Series | None:
    values = column.values
    if column.inherits("POSIXlt"):
        return _seconds(column)
    if column.kind == Kind.LIST:
        return _list_values(column)
    if column.inherits("factor"):
        # addNA makes a group of the missing values, which R's models keep.
        levels = ["<NA>" if each is None else each for each in column.attribute("levels")]
        names = distinct_names(levels, range(1, len(levels) + 1))
        codes = np.where((values < 1) | (values > len(names)), 0, values) - 1
        return pd.Series(pd.Categorical.from_codes(codes, names, column.inherits("ordered")))
    if column.inherits("integer64"):  # bit64, and so data.table, keeps these in a double's bits
        integers = values.view("int64")
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo("int64").min))
    if column.inherits("Period"):  # lubridate keeps all but the seconds in attributes
        values = values + sum(size * column.attributes[u].values for u, size in _SECONDS.items())
    if column.kind == Kind.LOGICAL:
        return pd.Series(pd.arrays.BooleanArray(values != 0, values == MISSING_INTEGER))
    if column.kind == Kind.INTEGER:
        return pd.Series(pd.arrays.IntegerArray(values, values == MISSING_INTEGER))
    if column.kind == Kind.DOUBLE:  # R's NA is a signalling NaN, on which NumPy would warn
        return pd.Series(np.where(np.isnan(values), np.nan, values))
    if column.kind == Kind.TEXT:
        return pd.Series(values, dtype=object)
    return pd.Series(values) if column.kind in (Kind.COMPLEX, Kind.RAW) else None


def _list_values(column: RObject) -> pd.Series | None:
    """An ordinary column if each row holds one value, and otherwise Python lists."""
    if column.inherits("vctrs_rcrd"):  # a list of fields, not of rows
        return None
    rows = [_as_list(each) for each in column.values]
    if all(len(row) <= 1 for row in rows):
        single = [row[0] if row and row[0] is not pd.NA else None for row in rows]
        if not any(isinstance(each, list) for each in single):
            return pd.Series(single)
    return pd.Series(rows, dtype=object)


def _as_list(item: Any) -> list:
    if not isinstance(item, RObject):
        return [item]
    if item.kind == Kind.LIST:
        return [_as_list(each) for each in item.values]
    if item.kind in (Kind.DOUBLE, Kind.TEXT) and "class" not in item.attributes:
        return np.asarray(item.values, dtype=object).tolist()  # far quicker than a Series
    values = _values(item)
    return [] if values is None else values.tolist()


def _seconds(time: RObject) -> pd.Series:
    """A POSIXlt time, which is a list of clock readings, as seconds since 1970."""
    fields = dict(time.named())
    count = max(len(each.values) for each in fields.values())

    def reading(name: str) -> pd.Series:
        values = np.resize(fields[name].values if name in fields else np.nan, count)
        return pd.Series(values, dtype=float).replace(MISSING_INTEGER, np.nan)

    months = 12 * (reading("year") - 70) + reading("mon")
    first_days = months.fillna(0).to_numpy("int64").astype("datetime64[M]").astype("datetime64[D]")
    days = (first_days.astype("int64") + reading("mday") - 1).where(months.notna())
    clock = 86_400 * days + 3600 * reading("hour") + 60 * reading("min") + reading("sec")
    offset = reading("gmtoff")
    with contextlib.suppress(LookupError, ValueError):  # an unnamed zone is the author's own
        local = pd.DatetimeIndex(pd.to_datetime(clock, unit="s"))
        summer = (reading("isdst") > 0).to_numpy()
        zoned = local.tz_localize(time.attribute("tzone")[0] or "UTC", summer, "shift_forward")
        offset = offset.fillna(pd.Series((local - zoned.tz_convert(None)).total_seconds()))
    return clock - offset.fillna(0)


def unserialize(content: bytes, encoding: str | None) -> RObject:
    """The object in an .rds file, or the named pairs in a workspace."""
    reader, limit = _Reader(content, encoding), sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 50_000))  # a formula nests as deep as it has terms
    try:
        found = reader.item()
    finally:
        sys.setrecursionlimit(limit)
    reader.decode.warn_of_guesses()
    return found


class _Reader:
    def __init__(self, content: bytes, encoding: str | None) -> None:
        start = re.match(R_SIGNATURE, content)
        if start is None:
            raise ValueError("it does not start as R's files do")
        self.order = ">" if start[2] else "<" if start[3] else None  # None: saved as ASCII
        self.unpack = struct.Struct(f"{self.order or '>'}i").unpack
        self.stream = io.BytesIO(content)
        self.stream.seek(start.end())
        self.references: list[Any] = []
        version, _, _ = self.numbers("i4", 3)
        native = self.raw_string(self.integer()).decode() if version == 3 else "utf-8"
        try:
            encoding = codecs.lookup(encoding or native).name
        except LookupError:
            encoding = None
        # R's C locale passes any bytes through.
        self.decode = Decoder(None if encoding == "ascii" else encoding)

    def take(self, count: int) -> bytes:
        content = self.stream.read(count)
        if len(content) != count:
            raise ValueError("it ends too early")
        return content

    def word(self) -> bytes:
        return self.stream.readline().rstrip(b"\r\n")

    def integer(self) -> int:
        return self.unpack(self.take(4))[0] if self.order else int(self.word())

    def length(self) -> int:
        count = self.integer()
        return count if count != -1 else (self.integer() << 32) + self.integer() % 2**32

    def numbers(self, dtype: str, count: int) -> np.ndarray:
        if self.order:
            content = self.take(count * np.dtype(dtype).itemsize)
            return np.frombuffer(content, self.order + dtype).astype(dtype)
        gap = str(MISSING_INTEGER) if dtype == "i4" else "nan"
        words = (self.word().decode().replace("NA", gap) for _ in range(count))
        return np.array([float.fromhex(w) if "x" in w else float(w) for w in words]).astype(dtype)

    def raw_string(self, count: int) -> bytes:
        if self.order:
            return self.take(count)
        return self.word().replace(rb"\?", b"?").decode("unicode_escape").encode("latin-1")

    def item(self, flags: int | None = None) -> Any:
        flags = self.integer() if flags is None else flags
        code = flags & 255
        if code == _STRING:
            marked = "cp1252" if flags & _LATIN_1 else "utf-8" if flags & _UTF_8 else None
            count = self.integer()
            return None if count == -1 else self.decode(self.raw_string(count), marked)
        if code in _CONSTANTS:
            return RObject()
        if code == _REFERENCE:
            return self.references[(flags >> 8 or self.integer()) - 1]
        if code == _SYMBOL:
            self.references.append(self.item())
            return self.references[-1]
        if code in _LINKED:
            pairs = self.pairs(flags)
            return pairs if code == Kind.PAIRS else RObject()
        if code == _COMPACT:
            form, state, attributes = self.item(), self.item(), self.item()
            found = _expand(form.values[0], state)
            return RObject(found.kind, found.values, dict(attributes.named()))
        found = self.vector(code)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = dict(self.item().named())
        return found

    def pairs(self, flags: int) -> RObject:
        names, values = [], []
        while flags & 255 in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            names.append(self.item() if flags & _HAS_TAG else "")
            values.append(self.item())
            flags = self.integer()
        self.item(flags)
        return RObject(Kind.PAIRS, values, {"names": RObject(Kind.TEXT, names)})

    def vector(self, code: int) -> RObject:
        if code in _NUMBERS:
            return RObject(Kind(code), self.numbers(_NUMBERS[Kind(code)], self.length()))
        if code == Kind.COMPLEX:
            return RObject(Kind.COMPLEX, self.numbers("f8", 2 * self.length()).view(complex))
        if code in (Kind.TEXT, Kind.LIST):
            return RObject(Kind(code), [self.item() for _ in range(self.length())])
        if code == Kind.RAW:
            count = self.length()
            raw = self.take(count) if self.order else [int(self.word(), 16) for _ in range(count)]
            return RObject(Kind.RAW, np.frombuffer(bytes(raw), "u1"))
        self.skip(code)
        return RObject()

    def skip(self, code: int) -> None:
        """Walk over an object that is not data. Later ones may refer to it by its number."""
        if code in {_ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_PACKAGES}:
            self.references.append(RObject())
        if code in {_ENVIRONMENT, _BYTECODE, *_PACKAGES}:
            self.integer()
        if code in _BUILT_IN:
            self.raw_string(self.integer())
        elif code == _BYTECODE:
            self.skip_compiled(code)
        elif code in {_EXPRESSION, *_PACKAGES, *_PART_COUNTS}:
            for _ in range(_PART_COUNTS[code] if code in _PART_COUNTS else self.length()):
                self.item()
        else:
            raise ValueError(f"R has no type {code}")

    def skip_compiled(self, code: int) -> None:
        if code == _FIRST_CELL:
            _, code = self.integer(), self.integer()
        if code == _REPEATED_CELL:
            self.integer()
            return
        if code in _CELLS_WITH_ATTRIBUTES:
            self.item()
        self.item()  # the instructions, a cell's tag or a plain constant
        is_cell = code in _CELLS | _CELLS_WITH_ATTRIBUTES
        for _ in range(self.integer() if code == _BYTECODE else 2 if is_cell else 0):
            self.skip_compiled(self.integer())


def _expand(form: str, state: RObject) -> RObject:
    """A vector that R saved in short form (ALTREP), such as 1:1000."""
    if form in ("compact_intseq", "compact_realseq"):
        count, start, step = state.values
        values = start + step * np.arange(count)
        kind = Kind.INTEGER if form == "compact_intseq" else Kind.DOUBLE
        return RObject(kind, values.astype(_NUMBERS[kind]))
    if form == "deferred_string":
        return RObject(Kind.TEXT, _as_character(state.values[0]))
    return state.values[0] if form.startswith("wrap_") else RObject()


def _as_character(numbers: RObject) -> list[str | None]:
    if numbers.kind == Kind.INTEGER:
        return [None if each == MISSING_INTEGER else str(each) for each in numbers.values.tolist()]

    def spell(number: float) -> str:
        rounded = float(f"{number:.15g}")
        fixed = np.format_float_positional(number if number.is_integer() else rounded, trim="-")
        scientific = np.format_float_scientific(rounded, trim="-")
        return min(fixed, scientific, key=len).replace("inf", "Inf")

    return [None if np.isnan(each) else spell(each) for each in numbers.values.tolist()]
