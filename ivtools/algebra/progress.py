"""Long calls: their work in blocks and threads, and one passing line that says how far it is.

A thread draws the line, so its clock runs through steps that are a single call into LAPACK. It
shows in a terminal or a notebook, unless TQDM_DISABLE is set.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, wraps
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
DELAY, REFRESH = 3.0, 0.5  # seconds
CHUNK = 2**18  # numbers in a temporary block: small enough to stay in the processor's cache


class _Running(threading.local):
    def __init__(self) -> None:
        self.tasks: list[str] = []  # outermost first


_running = _Running()


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a log."""
    if os.environ.get("TQDM_DISABLE") or sys.stderr is None:
        return False
    return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()


@contextmanager
def working(task: str) -> Iterator[None]:
    """Name the work inside. Nested tasks share the line."""
    tasks, finished, display = _running.tasks, threading.Event(), None
    depth = len(tasks)
    if depth == 0 and is_watched():
        display = threading.Thread(target=_show, args=(tasks, finished), daemon=True)
        display.start()
    try:
        tasks.append(task)
        yield
    finally:
        del tasks[depth:]
        finished.set()
        if display:
            display.join()


def shows_progress(cls: type[T]) -> type[T]:
    """Make each public method of the class a task of its own name."""
    for name, member in list(vars(cls).items()):
        if isinstance(member, classmethod) and not name.startswith("_"):
            setattr(cls, name, classmethod(as_task(member.__func__)))
        elif isinstance(member, FunctionType) and not name.startswith("_"):
            setattr(cls, name, as_task(member))
    return cls


def as_task(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def task(*arguments: P.args, **options: P.kwargs) -> T:
        with working(function.__name__):
            return function(*arguments, **options)

    return task


def progress(steps: Sequence[T], task: str, open_ended: bool = False) -> Iterable[T]:
    """The steps, counted on the line of the running call. `open_ended` hides their number."""
    if task and len(steps) > 1 and _running.tasks:
        return _counted(steps, task, "" if open_ended else f"/{len(steps):,}")
    return steps


def _counted(steps: Sequence[T], task: str, total: str) -> Iterator[T]:
    tasks = _running.tasks
    depth = len(tasks)
    try:
        for done, step in enumerate(steps):
            tasks[depth:] = [f"{task} {done + 1:,}{total}"]
            yield step
    finally:
        del tasks[depth:]


def _show(tasks: list[str], finished: threading.Event) -> None:
    start = time.monotonic()
    if finished.wait(DELAY):
        return
    from tqdm import tqdm

    with tqdm(bar_format="{desc}", leave=False, disable=False) as line:
        while not finished.is_set():
            elapsed = tqdm.format_interval(time.monotonic() - start)
            line.set_description_str(f"[{elapsed}] {': '.join(tasks)}")
            finished.wait(REFRESH)


def chunks(length: int, width: int) -> list[slice]:
    """Slices that cut `length` rows of `width` numbers into cache-sized blocks."""
    step = max(CHUNK // max(width, 1), 1024)
    return [slice(start, start + step) for start in range(0, length, step)]


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def each(work: Callable[[Any], T], parts: Sequence, task: str = "", least: int = 8) -> list[T]:
    """The work on every part, in order: in threads if there are `least` parts or more.

    BLAS spreads a small product badly, and NumPy's other operations not at all, so here each
    thread takes whole parts. A limit on BLAS threads limits these too.
    """
    pools = _blas().info() if len(parts) >= least else []
    threads = min((pool["num_threads"] for pool in pools), default=1)
    if threads == 1:
        return [work(part) for part in progress(parts, task)]
    with _blas().limit(limits=1):
        pool = ThreadPoolExecutor(threads)
        try:
            futures = [pool.submit(work, part) for part in parts]
            return [future.result() for future in progress(futures, task)]
        finally:  # an interrupt waits only for the parts that have begun
            pool.shutdown(cancel_futures=True)
