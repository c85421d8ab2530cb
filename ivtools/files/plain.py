"""The quick way through a column of plain numbers, which leaves anything doubtful to `cells`."""

from dataclasses import dataclass

import numpy as np
import pyarrow
from pyarrow import compute

from ivtools.files.cells import content, is_in
from ivtools.files.options import exceeds_floats

_USUAL_GAPS = ["", ".", "NA", "NaN", "nan", "#N/A", "N/A", "NULL"]
_NUMERALS = b"0123456789.,+-eE"
_TO_WHOLE, _TO_FLOAT = map(compute.CastOptions, (pyarrow.int64(), pyarrow.float64()))
_GLANCE = 1000  # rows
_ZERO, _POINT = b"0."


@dataclass
class PlainNumbers:
    values: np.ndarray
    mark: str  # the decimal mark, or "" if there is none


def plain_numbers(text: pyarrow.Array) -> PlainNumbers | None:
    """The numbers, unless a cell is anything else or two spellings would become one number."""
    start = text[:50]
    if _strays(start) and _strays(start.filter(~is_in(start, _USUAL_GAPS))):
        return None
    if len(text) < 10 * _GLANCE or len(text[:_GLANCE].unique()) > 0.6 * _GLANCE:
        return _parsed(text)
    encoded = text.dictionary_encode()  # the values repeat, so each is parsed once
    found = _parsed(encoded.dictionary)
    if found is None:
        return None
    return PlainNumbers(found.values.take(encoded.indices.to_numpy()), found.mark)


def _parsed(text: pyarrow.Array) -> PlainNumbers | None:
    codes, offsets = content(text)
    letters = codes.tobytes()
    lengths = offsets[1:] - offsets[:-1]
    if not lengths.all() or letters.translate(None, _NUMERALS):
        return _with_gaps(text)
    if b"," in letters and b"." in letters:
        return None
    mark = "," if b"," in letters else "." if b"." in letters else ""
    is_whole = not (mark or b"e" in letters or b"E" in letters)
    if not (mark or is_whole or b"+" in letters or b"-" in letters):
        return None  # such as 1E5 and 10E4, which may be codes
    try:
        digits = compute.replace_substring(text, ",", ".") if mark == "," else text
        values = compute.cast(digits, options=_TO_WHOLE if is_whole else _TO_FLOAT)
        values = values.to_numpy(zero_copy_only=False, writable=True)
    except pyarrow.ArrowInvalid:
        return _with_gaps(text) if mark == "." else None  # Stata writes a gap as a point
    if exceeds_floats(values) and not (is_whole and lengths.max() <= 18):
        return None
    return None if _respelt(codes, offsets, values, is_whole) else PlainNumbers(values, mark)


def _strays(text: pyarrow.Array) -> bytes:
    return content(text)[0].tobytes().translate(None, _NUMERALS)


def _with_gaps(text: pyarrow.Array) -> PlainNumbers | None:
    gaps = is_in(text, _USUAL_GAPS)
    if gaps.all() or not gaps.any():
        return None
    found = _parsed(text.filter(~gaps))
    if found is None or exceeds_floats(found.values):
        return None
    values = np.full(len(text), np.nan)
    values[~gaps] = found.values
    return PlainNumbers(values, found.mark)


def _respelt(codes: np.ndarray, offsets: np.ndarray, values: np.ndarray, is_whole: bool) -> bool:
    """Whether a leading or trailing zero gives a number two spellings, as in 1.1 and 1.10."""
    lengths = offsets[1:] - offsets[:-1]
    padded = (codes[offsets[:-1]] == _ZERO) & (values >= 1)
    if not is_whole:
        places = offsets[1] - codes[: offsets[1]].tobytes().rfind(b".")
        is_fixed = lengths.min() >= places and (codes[offsets[1:] - places] == _POINT).all()
        if not is_fixed:  # with a fixed number of decimals, a closing zero tells nothing apart
            padded |= codes[offsets[1:] - 1] == _ZERO
    if not padded.any():
        return False
    # Zeros change the length, so it is enough to compare that.
    known = pyarrow.array(values[padded]).unique()
    groups = compute.index_in(pyarrow.array(values), known).fill_null(-1).to_numpy()
    one_length = np.zeros(len(known) + 1, dtype=lengths.dtype)
    one_length[groups] = lengths
    return bool(((one_length[groups] != lengths) & (groups >= 0)).any())
