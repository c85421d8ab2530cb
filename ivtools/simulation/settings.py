"""A job's settings as plain JSON, so that a store can tell its own experiment from another.

A function has no lasting identity, so it is described by the values that it holds or names. Only
the caller's own code is followed: what a library's object holds is the library's business.
"""

import contextlib
import dataclasses
import inspect
import math
import os
import pickle
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import Path
from types import CellType, CodeType, FunctionType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

Leaves = dict[tuple[str, ...], Any]
_LONGEST = 1000  # numbers that are written out


def describe(value: Any, seen: tuple[int, ...] = ()) -> Any:
    """Numbers and words, in lists and dicts. None stands for what is not compared."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, str | int):
        return None if os.path.isabs(str(value)) else value
    if isinstance(value, Number | Enum | range):
        return str(value)
    if value is None or id(value) in seen or value is os.environ:
        return None
    seen = (*seen, id(value))
    if isinstance(value, np.ndarray | pd.Series | pd.Index) and value.size > _LONGEST:
        array = np.asarray(value).ravel()
        return _sums(array if array.dtype.kind in "biuf" else [])
    if isinstance(value, np.ndarray | pd.Index):
        return describe(value.tolist(), seen)
    found: Any
    if isinstance(value, list | tuple | deque | set | frozenset):
        found = [describe(each, seen) for each in value]
        found = sorted(found, key=str) if isinstance(value, set | frozenset) else found
    else:
        found = {str(name): describe(each, seen) for name, each in _parts(value).items()}
    if len(found) > _LONGEST:
        return _sums([each for each in leaves(found).values() if isinstance(each, int | float)])
    return found


def _sums(numbers: Any) -> dict[str, list[float]]:
    """Weighted sums of the positive and the negative numbers. A hash would magnify rounding."""
    flat = np.nan_to_num(np.asarray(numbers, float), posinf=0, neginf=0)
    weights = 2 + np.sin(np.arange(flat.size))
    return {"sums": [float(weights @ flat.clip(min=0)), float(weights @ flat.clip(max=0))]}


def _parts(value: Any) -> Mapping[Any, Any]:
    """What an object holds, by name."""
    kind = value if isinstance(value, type) else type(value)
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return dict(value.items())
    if isinstance(value, partial):
        return {"function": value.func, "args": value.args, **value.keywords}
    if inspect.ismethod(value):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, FunctionType):
        return _variables(value) if _is_callers(value.__module__) else {}
    if _is_callers(kind.__module__) or kind in (SimpleNamespace, Namespace):
        names = [name for name in dir(value) if name == "__call__" or not name.startswith("__")]
        held = {name: inspect.getattr_static(value, name, None) for name in names}  # runs nothing
        slots = [name for name in names if inspect.ismemberdescriptor(held[name])]
        return held | {name: getattr(value, name, None) for name in slots}
    if dataclasses.is_dataclass(value) and value is not kind:
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    is_distribution = kind.__module__.startswith("scipy.stats") and hasattr(value, "kwds")
    return {"args": value.args, **value.kwds} if is_distribution else {}


def _variables(function: FunctionType) -> dict[str, Any]:
    """A function's defaults, the variables from outside that it uses, and its decimal numbers."""
    code = function.__code__
    # cloudpickle sends a worker the globals that a function uses. Here each is a blank.
    blanks = dict.fromkeys(function.__globals__) | {"__name__": "__main__"}
    stand_in = FunctionType(code, blanks, closure=tuple(CellType() for _ in code.co_freevars))
    used = pickle.loads(cloudpickle.dumps(stand_in)).__globals__
    found = {name: function.__globals__[name] for name in used if not name.startswith("__")}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            found[name] = cell.cell_contents
    found |= {name: each.default for name, each in inspect.signature(function).parameters.items()}
    found = {name: each for name, each in found.items() if not isinstance(each, str | bool)}
    codes = list(_nested(code))
    for name, module in found.items():
        if inspect.ismodule(module) and _is_callers(module.__name__):
            found[name] = {key: vars(module).get(key) for each in codes for key in each.co_names}
    # Which constants are kept depends on the compiler, so each Python has its own entry.
    literals = {x for each in codes for x in each.co_consts if isinstance(x, float)}
    return found | {f"literal numbers ({sys.implementation.cache_tag})": str(sorted(literals))}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _nested(inner)


def _is_callers(module: str | None) -> bool:
    """Whether this is the caller's notebook or file, and not an installed package."""
    name = module or "__main__"
    if name.partition(".")[0] in {"ivtools", *sys.stdlib_module_names}:
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def leaves(described: Any, path: tuple[str, ...] = ()) -> Leaves:
    """Each value under the names that lead to it. A list or a dict itself counts as None."""
    if not isinstance(described, dict | list):
        return {path: described}
    found: Leaves = {path: None}
    for name, each in described.items() if isinstance(described, dict) else enumerate(described):
        found |= leaves(each, (*path, str(name)))
    return found


def differences(stored: Leaves, asked: Leaves, state: Iterable[str] = ()) -> dict[str, str]:
    """Each setting that differs, in words. Whatever lies under a name in `state` is passed over."""
    found, passed_over = {}, tuple(f"{name}." for name in state)
    for path in stored | asked:
        name, old, new = ".".join(path), stored.get(path), asked.get(path)
        # Inside a function or an object, only what both descriptions have can be compared.
        is_argument = path[:1] != ("design",) and len(path) <= 3 + ("options" in path[2:3])
        if is_argument and stored.get(path[:-1], "") is None:
            old, new = stored.get(path, "absent"), asked.get(path, "absent")
            old, new = ("given" if x is None and "absent" in (old, new) else x for x in (old, new))
        is_close = isinstance(old, float) and isinstance(new, float) and math.isclose(old, new)
        is_same = is_close or old == new or None in (old, new)
        if not (is_same or f"{name}.".startswith(passed_over)):
            found[name] = f"{name} was {old} and is now {new}"
    return found


def changed_by_running(before: Leaves, job: Any) -> set[str]:
    """The names of the job's state: the values that differ from before, and the lists that grew."""
    after = leaves(describe(job))
    grown = {".".join(path[:-1]) for path in before.keys() ^ after.keys() if path[-1].isdecimal()}
    return grown | set(differences(before, after))
