"""Draws and checks that several designs share."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeVar, dataclass_transform, get_args, get_origin

import numpy as np

from ivtools._types import Codes
from ivtools.errors import check_choice, check_flag, check_whole
from ivtools.model import Model

T = TypeVar("T")
_BETA = "\nbeta : float\n    The true effect.\n"
_EXAMPLE = """
Examples
--------
>>> from ivtools.simulation import designs, generator
>>> designs.{}()(generator(seed=0, replication=0))
<Model of y on x...>
"""


def template(z: Any, regressors: int = 1, **options: Any) -> Model:
    """A model that lends all but its y and x, which each draw replaces by `with_outcomes`."""
    y, *x = np.random.default_rng(0).standard_normal((1 + regressors, z.shape[0]))
    return Model(y, np.column_stack(x), z, **options)


def fixed_generator(family: int) -> np.random.Generator:
    """The stream for what a design holds fixed. It is the same whatever the seed of the run."""
    return np.random.default_rng([2024, family])


def blocks(numbers: Codes, size: int) -> Codes | None:
    """Labels that put `size` consecutive numbers together, or None if `size` is 0."""
    return numbers // size if size else None


def correlated_normals(rng: np.random.Generator, n: int, rho: float) -> np.ndarray:
    """Two rows of n standard normals, with correlation rho."""
    first, other = rng.standard_normal((2, n))
    return np.array([first, rho * first + np.sqrt(1 - rho**2) * other])


def check_range(name: str, value: float, low: float, high: float = np.inf) -> None:
    if not (isinstance(value, Real) and np.isfinite(value) and low <= value <= high):
        span = f"from {low:g} to {high:g}" if high < np.inf else f"of at least {low:g}"
        raise ValueError(f"{name} is a number {span}; got {value!r}.")


@dataclass_transform()
def design(**limits: Any) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass that checks its parameters, before its own `__post_init__`.

    A limit is a list of choices, a range (low, high), a function that checks, or a least value:
    if that is an int, so must the parameter be. Flags and `Literal` words need no entry. The
    docstring gains what most designs share, unless it has its own: `beta`, and an example.
    """

    def checking(cls: Any) -> type[T]:
        further = getattr(cls, "__post_init__", lambda _: None)

        def check(self: Any) -> None:
            for name, kind in cls.__annotations__.items():
                _check_parameter(name, getattr(self, name), kind, limits.get(name))
            further(self)

        cls.__post_init__, doc = check, inspect.cleandoc(cls.__doc__ or "") + "\n"
        if "beta" in cls.__annotations__ and "\nbeta :" not in doc:
            doc = re.sub(r"\n(?=\nReferences|\Z)", _BETA, doc, count=1)
        cls.__doc__ = doc if ">>>" in doc else doc + _EXAMPLE.format(cls.__name__)
        return dataclass(frozen=True)(cls)

    return checking


def _check_parameter(name: str, value: Any, kind: Any, limit: Any) -> None:
    if kind is bool:
        check_flag(name, value)
    elif get_origin(kind) is Literal or isinstance(limit, list):
        check_choice(name, value, limit or get_args(kind))
    elif isinstance(limit, int):
        check_whole(name, value, limit)
    elif callable(limit):
        limit(value)
    elif limit is not None:
        check_range(name, value, *np.atleast_1d(limit))
