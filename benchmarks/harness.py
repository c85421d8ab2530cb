"""Declares benchmark cases, and runs each in a process of its own.

A case is a function that prepares its input, untimed, and returns the work to time:

    @case("Examiners: UJIVE", seconds=2, gigabytes=1.5)
    def examiners_ujive():
        data = ivtools.datasets.patent_examiners()
        return lambda: ivtools.Model.from_formula(FORMULA, data).fit("ujive").params.tolist()

The work runs once, so first-call costs count. It returns numbers, for comparison with a peer's.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

MEMORY_CAP = 16 * 2**30


@dataclass(frozen=True)
class Case:
    prepare: Callable[[], Callable[[], Any]]
    title: str
    seconds: float | None = None  # the target, in seconds
    gigabytes: float | None = None  # the target for the whole process's peak memory
    versus: str | None = None  # the name of another case
    ratio: float | None = None  # the target, as the largest multiple of that case's time
    memory_ratio: float | None = None  # the same for its memory
    agrees: float | None = None  # the relative tolerance within which the two answers must agree
    moves: float | None = None  # the same for the ends of intervals, as a share of their length
    repeat: int = 1  # above one, the time is the median of so many calls after the first

    @property
    def file(self) -> str:
        return self.prepare.__module__.removeprefix("benchmarks.")


CASES: dict[str, Case] = {}


def case(title: str, **settings: Any) -> Callable:
    def register(prepare: Callable) -> Callable:
        CASES[prepare.__name__] = Case(prepare, title, **settings)
        return prepare

    return register


def load_cases() -> dict[str, Case]:
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py")):
        import_module(f"benchmarks.{path.stem}")
    return CASES


def measure(name: str) -> dict[str, Any]:
    """Seconds, peak memory and the answer of one case. A short one is the median of three runs."""
    runs = [_in_fresh_process(name)]
    if runs[0]["seconds"] < 6:
        runs += [_in_fresh_process(name) for _ in range(2)]
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def compare(case: Case, ours: Any, theirs: Any) -> dict[str, Any]:
    """Whether two answers agree; for intervals, also how far an end has moved."""
    if np.size(ours) != np.size(theirs):
        return {"agreed": False, "moved": np.inf}
    if case.moves:
        moved = float(np.max(np.abs(np.subtract(ours, theirs)) / np.diff(theirs)))
        return {"agreed": moved <= case.moves, "moved": moved}
    return {"agreed": bool(np.allclose(np.ravel(ours), np.ravel(theirs), case.agrees, 0))}


def _in_fresh_process(name: str) -> dict[str, Any]:
    module = CASES[name].prepare.__module__
    code = f"import {module}, benchmarks.harness as h; h.measure_here({name!r})"
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as in an installed package
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=cached)
    if done.returncode:
        raise RuntimeError(f"{name} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def measure_here(name: str) -> None:
    import resource  # Windows lacks it, and the tests import this file

    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    chosen = CASES[name]
    work, times = chosen.prepare(), []
    for _ in range(chosen.repeat + (chosen.repeat > 1)):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    seconds = float(f"{median(times[-chosen.repeat :]):.3g}")
    result = {"seconds": seconds, "gigabytes": round(peak / 1e9, 2), "answer": answer}
    print(json.dumps(result, default=lambda value: value.tolist()))
