"""Which format a file is in, and how to take it out of its compression or archive.

The first bytes decide where they can, since files get renamed.
"""

import bz2
import contextlib
import gzip
import lzma
import re
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow

from ivtools.errors import IVWarning
from ivtools.files.options import Options

READABLE = "CSV, Stata, R, Excel, Parquet, Feather, SPSS or SAS"
R_SIGNATURE = rb"(RD[XAB][23]\r?\n)?(?:(X)\n(?=\0\0\0)|(B)\n(?=[\2\3]\0)|A\r?\n(?=[23]\r?\n))"

# For each format: a pattern for its first bytes, and the endings of its names.
_READ = {
    "gzip": (rb"\x1f\x8b", ""),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", ""),
    "xz": (rb"\xfd7zXZ\0|\x5d\0\0", ""),
    "zstd": (rb"\x28\xb5\x2f\xfd", ""),
    "lz4": (rb"\x04\x22\x4d\x18", ""),
    "zip": (rb"PK\x03\x04|PK\x05\x06", ""),
    "tar": (rb".{257}ustar(\x0000|  \0)", ""),
    "Stata": (rb"<stata_dta>|[\x66-\x73][\1\2]\x01", ".dta"),
    "Parquet": (rb"PAR1\x15", ".parquet .pq"),
    "Feather": (rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff", ".feather .arrow .arrows .ipc"),
    "R": (R_SIGNATURE, ".rds .rda .rdata"),
    "Excel": (rb"\xd0\xcf\x11\xe0", ""),
    "SPSS": (rb"\$FL[23]", ".sav .zsav"),
    "SPSS portable": (rb".{0,250}ASCII SPSS PORT FILE", ".por"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60", ".sas7bdat"),
    "SAS transport": (rb"HEADER RECORD\*{7}LIB", ".xpt"),
}
_NOT_READ = {
    "pickle": (rb"\x80[\2-\5]", ".pkl .pickle .joblib"),
    "JSON": (rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:', ".json .jsonl .ndjson .geojson"),
    "MATLAB": (rb"MATLAB \d\.\d MAT", ".mat"),
    "HDF5": (rb"\x89HDF", ".h5 .hdf .hdf5"),
    "NumPy": (rb"\x93NUMPY", ".npy .npz"),
    "database": (rb"SQLite format 3|.{8}DUCK@", ".sqlite .duckdb .mdb .accdb .dbf"),
    "7-Zip": (rb"7z\xbc\xaf", ".7z"),
    "RAR": (rb"Rar!\x1a", ".rar"),
    "Unix compress": (rb"\x1f\x9d", ""),
    "Weka": (rb"(?i)@relation\s", ".arff"),
    "PDF": (rb"%PDF-", ".pdf"),
    "Avro": (rb"Obj\x01", ".avro"),
    "ORC": (rb"ORC[\0-\x08\x11]", ".orc"),
    "SAS catalog": (rb"\0{12}\xc2\xea\x81\x63", ".sas7bcat"),
    "SAS CPORT": (rb"\*\*COMPRESSED\*\*", ""),
    "word processor": (rb"\{\\rtf", ".doc .docx .odt"),
}
_OTHER_ENDINGS = ".fst .qs .qs2 .wf1 .wf2 .gdt .gdtb .jld2 .nc .shp .numbers .yaml .yml .br .png"
_STREAMS: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda path: pyarrow.input_stream(str(path), compression="zstd"),
    "lz4": lambda path: pyarrow.input_stream(str(path), compression="lz4"),
}
ARCHIVES = {*_STREAMS, "zip", "tar"}
_ENDING = r"(?i)\.(gz|gzip|bz2|xz|lzma|zst|zstd|lz4)$"
_SYSTEM_FILE = r"(.*/)?(__MACOSX/.*|\.[^/]*)"
_DOCUMENT = r"(?i)(.*/)?(read_?me|licen[cs]e|codebook)[^/]*|.*\.(pdf|md|docx?|html|do|log|r|py)"
_ZIP_METHODS = {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA}


def identify(path: Path) -> str:
    """A key of `_READ`, or "text". Any other format is an error."""
    with path.open("rb") as file:
        start = file.read(512)
    ending, formats = path.suffix.lower(), _READ | _NOT_READ
    by_start = [name for name, (form, _) in formats.items() if re.match(form, start, re.DOTALL)]
    by_name = [name for name, (_, endings) in formats.items() if ending in endings.split()]
    by_name += [ending] if ending in _OTHER_ENDINGS.split() else []
    if by_start in (["zip"], ["Excel"]) and by_name and by_name[0] not in _READ:
        by_start = []  # many formats use these two containers
    kind = [*by_start, *by_name, "text"][0]
    if kind != "text" and kind not in _READ:
        raise unsupported(f"{kind} files are not read")
    if kind == "zip":
        with parsing("zip or Excel"), zipfile.ZipFile(path) as archive:
            if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
                return "Excel"
    return kind


def unsupported(reason: str) -> ValueError:
    return ValueError(f"The format is unsupported: {reason}. Save the data as {READABLE}.")


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one clear error."""
    try:
        yield
    except (MemoryError, ImportError, IVWarning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:  # the disk's fault, not the file's
            raise
        raise ValueError(f"The file is damaged, or is not in {kind} format ({error}).") from error


def unpack(path: Path, kind: str, folder: Path, options: Options) -> Path:
    """Write the content into `folder`, under a name with the content's own ending."""

    def copy(open_source: Callable[[], Any], name: str) -> Path:
        if kind not in _STREAMS:  # an archive's names are not trusted as paths
            name = "data" + re.sub(r"[^\w.]", "", "".join(PurePosixPath(name).suffixes[-2:]))[-20:]
        with parsing(kind), open_source() as source, (folder / name).open("wb") as file:
            shutil.copyfileobj(source, file, 2**20)
        return folder / name

    if kind in _STREAMS:
        name = re.sub(_ENDING, "", path.name).strip(".") or "data"
        return copy(lambda: _STREAMS[kind](path), name)
    if kind == "tar":
        with parsing(kind), tarfile.open(path) as tar:
            names = [member.name for member in tar if member.isfile()]
        name = _choose(names, options)
        with tarfile.open(path) as tar:
            return copy(lambda: tar.extractfile(name), name)
    with zipfile.ZipFile(path) as archive:
        name = _choose([each for each in archive.namelist() if not each.endswith("/")], options)
        member = archive.getinfo(name)
        if member.flag_bits & 1 or member.compress_type not in _ZIP_METHODS:
            raise unsupported("the archive has a password or a rare compression, so unzip it first")
        return copy(lambda: archive.open(name), name)


def _choose(names: list[str], options: Options) -> str:
    """The data file. If sheet= does not name it, sheet= is left for the sheets inside it."""
    names = [name for name in names if not re.fullmatch(_SYSTEM_FILE, name)]
    data = [name for name in names if not re.fullmatch(_DOCUMENT, name)] or names
    if len(data) == 1 and options.sheet not in names:
        return data[0]
    chosen = options.choose_sheet("archived file", data if options.sheet is None else names)
    options.sheet = None
    return chosen
