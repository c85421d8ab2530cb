"""Get a public file, check it against its SHA-256, and cache the frame parsed from it."""

import contextlib
import hashlib
import inspect
import io
import os
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import platformdirs
import requests

HOST = "https://raw.githubusercontent.com"
PATIENCE = 6.0  # seconds of silence from the server before a download is given up
PAUSES = (0.2, 0.6, 1.8)  # seconds before each further attempt
_BUSY = {408, 429, *range(500, 600)}


class DataUnavailable(OSError):
    """A data file could not be had. The message gives its address and where to put it.

    Examples
    --------
    >>> from ivtools import datasets
    >>> try:
    ...     men = datasets.angrist_krueger()
    ... except datasets.DataUnavailable:
    ...     men = datasets.simulated_census()
    >>> "education" in men
    True
    """


class Source(NamedTuple):
    """A public file, pinned to a commit: `path` is owner/repository/commit/folder/name."""

    path: str
    sha256: str

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def url(self) -> str:
        return f"{HOST}/{self.path}"


def cache_folder() -> Path:
    """The folder that keeps downloads, and the tables read from them.

    Returns
    -------
    pathlib.Path
        The folder named by the environment variable IVTOOLS_CACHE, or else the user's cache folder.
        It need not exist yet.

    Examples
    --------
    >>> from ivtools import datasets
    >>> downloaded = list(datasets.cache_folder().glob("*.rda"))
    """
    chosen = os.environ.get("IVTOOLS_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("ivtools")


def load(name: str, parse: Callable[..., pd.DataFrame], *sources: Source) -> pd.DataFrame:
    """The frame that `parse` makes of the sources' bytes, parsed once and then cached.

    A cached frame's file name holds two digests. The first is of the sources and the parser's
    code, so a change to either retires it. The second is of the file itself, so damage shows.
    """
    own_copies = [_own_copy(source) for source in sources]
    recipe = repr(sources).encode() + Path(inspect.getfile(parse)).read_bytes()
    folder, stem = cache_folder(), f"{name}-{_digest(recipe)[:12]}"
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{stem}-*.parquet"):
            content = path.read_bytes()
            if path.stem.endswith(_digest(content)[:16]):
                return pd.read_parquet(io.BytesIO(content))

    raw = [copy or _download(source) for copy, source in zip(own_copies, sources, strict=True)]
    content = parse(*raw).to_parquet(index=False)
    with contextlib.suppress(OSError):
        for outdated in folder.glob(f"{name}-*.parquet"):
            outdated.unlink()
    _keep(folder / f"{stem}-{_digest(content)[:16]}.parquet", content)
    # Through Parquet even now, so that the first call gives the same dtypes as later ones.
    return pd.read_parquet(io.BytesIO(content))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _keep(path: Path, content: bytes) -> None:
    """Write a cache file whole or not at all. Without a usable cache, loading is only slower."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            draft.write_bytes(content)
            draft.replace(path)


def _own_copy(source: Source) -> bytes | None:
    """The user's copy in IVTOOLS_DATA, if there is one. A wrong one is an error, never replaced."""
    folder = os.environ.get("IVTOOLS_DATA")
    if not folder or not (path := Path(folder, source.name).expanduser()).is_file():
        return None
    content = path.read_bytes()
    if _digest(content) != source.sha256:
        raise DataUnavailable(
            f"{path} is damaged or is another file: its SHA-256 is not {source.sha256}. "
            f"Remove it, or replace it with {source.url}"
        )
    return content


def _download(source: Source) -> bytes:
    """The cached download if it is intact, and otherwise a new one."""
    cached = cache_folder() / source.name
    with contextlib.suppress(OSError):
        cached.parent.mkdir(parents=True, exist_ok=True)  # a failure tells the user to put it here
        if _digest(content := cached.read_bytes()) == source.sha256:
            return content
    try:
        content = _with_retries(source)
    except OSError as error:
        folder = os.environ.get("IVTOOLS_DATA")
        place = folder or f"{cached.parent}, or in a folder named by the variable IVTOOLS_DATA"
        reason = str(error).partition(" for url")[0]
        reason = type(error).__name__ if len(reason) > 80 else reason
        raise DataUnavailable(
            f"Could not download {source.name} ({reason}). "
            f"Get it from {source.url} and put it in {place}."
        ) from error
    _keep(cached, content)
    return content


def _with_retries(source: Source, pauses: tuple[float, ...] = PAUSES) -> bytes:
    """Try again after a fault that may pass: a busy server, a broken line, a cut-off file."""
    try:
        if _digest(content := _request(source.url)) != source.sha256:
            raise OSError("the file that arrived has the wrong SHA-256")
        return content
    except OSError as error:
        response = getattr(error, "response", None)
        is_refusal = response is not None and response.status_code not in _BUSY
        # Silence usually means no network, and it has cost PATIENCE already.
        if is_refusal or isinstance(error, TimeoutError | requests.Timeout) or not pauses:
            raise
        asked = getattr(response, "headers", {}).get("Retry-After", "")
    time.sleep(min(int(asked), PATIENCE) if asked.isdecimal() else pauses[0])
    return _with_retries(source, pauses[1:])


def _request(url: str) -> bytes:
    """Connect in a thread: a socket's timeout covers neither DNS nor trying a host's addresses."""
    answer: Future[requests.Response] = Future()

    def connect() -> None:
        try:
            answer.set_result(requests.get(url, timeout=PATIENCE, stream=True))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    if not wait([answer], PATIENCE).done:
        raise TimeoutError(f"no answer in {PATIENCE:g} seconds")
    with answer.result() as response:
        response.raise_for_status()
        return response.content
