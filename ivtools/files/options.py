"""The choices that settle what a file leaves open."""

import codecs
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivtools.errors import check_choice, warn

Names = str | Iterable[str]


def tidy(name: object) -> str:
    """A column name as its owner would type it: no padding, line breaks or split accents."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


def exceeds_floats(numbers: pd.Series | np.ndarray) -> bool:
    """Whether some are so large that, as floats, neighbouring whole numbers would be equal."""
    return bool(((numbers >= 2**53) | (numbers <= -(2**53))).any())


def without(values: pd.Series, codes: Collection) -> pd.Series:
    """Make the `codes` missing, and keep long identifiers exact."""
    if not len(codes) or not (found := values.isin(codes)).any():
        return values
    is_long = values.dtype.kind in "iu" and exceeds_floats(values)
    return (values.convert_dtypes() if is_long else values).mask(found)


@dataclass
class Decoder:
    """Reads the strings of a binary file, and remembers the first whose encoding it guessed."""

    encoding: str | None
    guessed: str = ""

    def __call__(self, content: bytes, marked: str | None = None) -> str:
        try:
            return content.decode(marked or self.encoding or "utf-8")
        except UnicodeDecodeError:
            text = content.decode("cp1252", errors="replace")
            self.guessed = self.guessed or text[:40]
            return text

    def warn_of_guesses(self) -> None:
        if self.guessed:
            warn(
                f"Some text does not record its encoding, and was read as {self.guessed!r}. "
                "Confirm this with encoding='cp1252', or name another code page."
            )


def _listed(names: Any) -> list[str]:
    return list(map(tidy, names if pd.api.types.is_list_like(names) else [names]))


@dataclass
class Options:
    """The arguments of `read_table`, which describes them."""

    columns: Names | None
    sheet: str | None
    encoding: str | None
    sep: str | None
    decimal: str | None
    header: int | None
    footer: int | None
    missing: Names
    numeric: Names
    categorical: Names
    optional: Collection[str] = ()  # those of `columns` that the file need not have
    for_formula: bool = True  # each of `columns` must then be a single column

    def __post_init__(self) -> None:
        self.columns = None if self.columns is None else _listed(self.columns)
        self.missing, self.numeric = _listed(self.missing), _listed(self.numeric)
        self.categorical = _listed(self.categorical)
        self.sep = "\t" if self.sep == r"\t" else self.sep
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            message = f"Unknown encoding {self.encoding!r}. Examples: utf-8, cp1252."
            raise ValueError(message) from None
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, ".,")
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise ValueError(f"sep= is the one character between fields; got {self.sep!r}.")
        if self.header is not None and not (isinstance(self.header, int) and self.header >= 1):
            raise ValueError(f"header= is a row number, counted from 1; got {self.header!r}.")
        if self.footer is not None and not (isinstance(self.footer, int) and self.footer >= 0):
            raise ValueError(f"footer= is a number of rows; got {self.footer!r}.")
        if both := set(self.numeric) & set(self.categorical):
            raise ValueError(f"{min(both)!r} is in both numeric= and categorical=.")

    def without_missing_codes(self, values: pd.Series) -> pd.Series:
        """Blank the numbers in `missing` by value, so that -99 covers -99.0."""
        if not self.missing or values.dtype.kind not in "iuf":
            return values
        codes = pd.to_numeric(pd.Series([*self.missing]), errors="coerce").dropna()
        # Stata's floats are single precision, in which 99.9 is another number.
        return without(values, codes.astype("float32") if values.dtype == "float32" else codes)

    def wants(self, *names: str | None) -> bool:
        return self.columns is None or not set(names).isdisjoint(self.columns)

    def select(self, names: Sequence[str]) -> list[int]:
        """The positions of the wanted columns among a file's tidy `names`."""
        asked = [name for name in self.columns or () if name in names or name not in self.optional]
        for name in [*asked, *self.numeric, *self.categorical]:
            check_choice("column", name, names)
        wanted = names if self.columns is None else dict.fromkeys(asked)
        uses, places = Counter(names), {name: place for place, name in enumerate(names)}
        if twice := [name for name in wanted if uses[name] > 1]:
            raise ValueError(
                f"Two columns are called {twice[0]!r}. Rename one, or leave both out of columns=."
            )
        return [places[name] for name in wanted]

    def choose_sheet(self, kind: str, names: Sequence[str]) -> str:
        if not names:
            raise ValueError(f"There is no {kind} with data in it.")
        if self.sheet is None and len(names) > 1:
            raise ValueError(f"There are several {kind}s: {list(names)}. Choose one with sheet=.")
        chosen = names[0] if self.sheet is None else self.sheet
        check_choice(kind, chosen, names)
        return chosen
