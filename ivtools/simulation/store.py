"""A folder of finished replications: `settings.json` and one Parquet file per chunk.

Stores outlive releases. A change to this layout needs a new VERSION and a reader for the old ones.
Version 2 adds `contents` beside the settings, and a checksum to each chunk's name. Version 3 has
the two in one, and lists as `state` those that a run has changed.
"""

import contextlib
import hashlib
import json
import os
import re
import secrets
import uuid
from collections.abc import Iterator
from importlib.metadata import version
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from ivtools.errors import warn
from ivtools.simulation.chunks import compute
from ivtools.simulation.job import Job
from ivtools.simulation.settings import changed_by_running, describe, differences, leaves

FORMAT, VERSION = "ivtools simulation store", 3
_REDRAWN = 20  # stored replications that are computed again before a run resumes


def load(store: str | os.PathLike[str]) -> pd.DataFrame:
    """Read the finished replications of a stored run, even while it is going on.

    A damaged chunk is left out, with a warning that names it.

    Parameters
    ----------
    store : path
        The folder that was given to `run`. The design is not needed.

    Returns
    -------
    DataFrame
        The rows as `run` returns them, in order of replication.

    Examples
    --------
    >>> from ivtools import simulation
    >>> design = simulation.designs.StaigerStock(k=5)
    >>> rows = simulation.run(design, tests="ar", beta0=0, replications=3, seed=1, store="size")
    >>> simulation.load("size").equals(rows)
    True
    """
    folder = Path(store).expanduser()
    _read_header(folder)
    chunks = _read_chunks(folder)
    if not chunks:
        raise ValueError(f"The store {folder} holds no finished replication yet.")
    return combine(chunks)


def combine(chunks: list[pd.DataFrame]) -> pd.DataFrame:
    """Chunks in order of replication. Two runs at once may both have stored one: it counts once."""
    rows = pd.concat(chunks, ignore_index=True)
    source = pd.Series(np.repeat(range(len(chunks)), [len(chunk) for chunk in chunks]))
    rows = rows[source == source.groupby(rows["replication"]).transform("first")]
    return rows.sort_values("replication", kind="stable", ignore_index=True)


@contextlib.contextmanager
def resume(folder: Path | None, job: Job) -> Iterator[list[pd.DataFrame]]:
    """Open or create the store for the length of a run, and give the chunks that it holds."""
    if folder is None:
        yield []
        return
    if folder.is_file():
        raise ValueError(f"store names a folder, and {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    settings = describe(job)
    if all(path.name.startswith(".") for path in folder.iterdir()):
        release = {"format": FORMAT, "version": VERSION, "ivtools": version("ivtools")}
        _write_header(folder, release | {"settings": settings})
    header, asked = _read_header(folder), leaves(settings)
    stored = leaves(header.get("contents", {})) | leaves(header["settings"])
    state = set(header.get("state", []))

    if differences(stored, asked, state):
        # A counter or a buffer differs too. One new sample shows which those are.
        compute(job, [secrets.randbits(62)])
        state |= changed_by_running(asked, job)
    if found := differences(stored, asked, state):
        raise _refusal(folder, "; ".join(islice(found.values(), 3)))
    chunks = _read_chunks(folder)
    if chunks:
        _check_repeats(folder, job, combine(chunks))
    try:
        yield chunks
    finally:
        state |= changed_by_running(asked, job)
        if state != set(header.get("state", [])) and header["version"] == VERSION:
            _write_header(folder, header | {"state": sorted(state)})


def _write_header(folder: Path, header: dict[str, Any]) -> None:
    write_atomically(folder / "settings.json", json.dumps(header, indent=1).encode() + b"\n")


def _refusal(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"The store {folder} was made with other settings: {reason}. Go back to those, or choose "
        "another folder. `ivtools.simulation.load` still reads this one."
    )


def save(folder: Path, chunk: pd.DataFrame) -> None:
    first, last = chunk["replication"].iloc[[0, -1]]
    content = chunk.to_parquet(index=False)
    write_atomically(folder / f"chunk-{first:08}-{last:08}-{_checksum(content)}.parquet", content)


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def write_atomically(path: Path, content: bytes) -> None:
    """Whenever the process is killed, the file is whole or absent."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read_header(folder: Path) -> dict[str, Any]:
    try:
        header = json.loads((folder / "settings.json").read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(
            f"{folder} is not a simulation store: it has no readable settings.json. "
            "A new store needs a new or empty folder."
        )
    if header["version"] > VERSION:
        raise ValueError(
            f"The store {folder} has format {header['version']}, written by ivtools "
            f"{header.get('ivtools')}. This release reads up to format {VERSION}: upgrade ivtools."
        )
    return header


def _read_chunks(folder: Path) -> list[pd.DataFrame]:
    chunks = []
    for path in sorted(folder.glob("chunk-*.parquet")):
        try:
            content = path.read_bytes()
            expected = re.search(r"-([0-9a-f]{16})\b", path.name)  # Version 1 has none.
            if expected and expected[1] != _checksum(content):
                raise OSError("it is damaged: its checksum is not the one in its name")
            chunks.append(pd.read_parquet(pyarrow.BufferReader(content)))
        except (pyarrow.ArrowException, OSError) as error:
            warn(f"Skipped {path}, which cannot be read ({error}). Delete it; `run` refills it.")
    return chunks


def _check_repeats(folder: Path, job: Job, stored: pd.DataFrame) -> None:
    """Compute some stored replications again. Those with the fewest failures say the most."""
    failures = stored["error"].notna().groupby(stored["replication"]).sum()
    candidates = failures.index[failures == failures.min()]
    numbers = candidates[np.linspace(0, len(candidates) - 1, _REDRAWN, dtype=int)].unique().tolist()
    old = stored[stored["replication"].isin(numbers)]
    new = compute(job, numbers)
    columns = ["statistic", "critical_value", "pvalue", "reject", "estimate", "std_error", "length"]
    labels = ["replication", "design", "method"]
    before, now = (
        rows.set_index(list(rows.columns.intersection(labels)))[columns].astype(float).sort_index()
        for rows in (old, new)
    )
    # The tolerance allows for another machine's rounding.
    if not (
        before.index.equals(now.index) and np.allclose(before, now, 1e-6, 1e-9, equal_nan=True)
    ):
        raise _refusal(
            folder,
            "a replication no longer gives the stored numbers. The design, its data or a method "
            "has changed, or the design draws from something other than its generator",
        )
