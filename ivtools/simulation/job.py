"""What to compute in each replication: the caller's arguments, checked and labelled."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ivtools.errors import check_choice, check_level, check_whole
from ivtools.methods import ESTIMATORS, TESTS

Design: TypeAlias = Callable[[np.random.Generator], Any]
CallSpec: TypeAlias = str | tuple[str, Mapping[str, Any]] | Callable[..., Any]
CallSpecs: TypeAlias = CallSpec | Iterable[CallSpec] | Mapping[str, CallSpec]


@dataclass(frozen=True)
class Call:
    """A method of the library with its options, or a function of the caller's."""

    method: str | Callable[..., Any]
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    design: Design | dict[str, Design]
    tests: dict[str, Call]
    estimators: dict[str, Call]
    diagnostics: dict[str, Call]
    sets: list[str]
    details: list[str]
    beta0: np.ndarray  # a row per hypothesis, a column per endogenous regressor
    level: float
    seed: int

    @property
    def beta0_columns(self) -> list[str]:
        return ["beta0", *(f"beta0_{j + 1}" for j in range(1, self.beta0.shape[1]))]


def make_job(design: Any, beta0: Any, level: float, seed: int, **asked: Any) -> Job:
    """`asked` holds any of the tests, estimators, diagnostics, sets and details of `run`."""
    several = design.items() if isinstance(design, Mapping) else ()
    designs = {str(key): _checked_design(each) for key, each in several} or _checked_design(design)
    check_level(level)
    check_whole("seed", seed, least=0)
    kinds = "test", "estimator", "diagnostic"
    tests, fits, others = (_labelled(kind, asked.get(f"{kind}s", ())) for kind in kinds)
    labels = [*tests, *fits, *others]
    if not labels:
        raise ValueError("Nothing to simulate: name some tests, estimators or diagnostics.")
    _check_distinct(labels)
    sets, details = _inverted(asked.get("sets", ()), tests), listed(asked.get("details", ()))
    return Job(designs, tests, fits, others, sets, details, _hypotheses(beta0), level, int(seed))


def _checked_design(design: Any) -> Design:
    if isinstance(design, type):
        raise ValueError(f"design is a class: pass an instance, such as {design.__name__}().")
    if hasattr(design, "confidence_set"):
        raise ValueError("design is a Model: pass calibrated(model), or call check(model).")
    if not callable(design):
        raise ValueError(
            "design is a function from a NumPy Generator to a Model, or a mapping from labels to "
            f"such functions; got a {type(design).__name__}."
        )
    return design


def listed(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_distinct(labels: list[str]) -> None:
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(
                f"Two methods are labelled {label!r}. Pass a mapping from labels to methods."
            )


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[1], Mapping)


def _labelled(kind: str, methods: Any) -> dict[str, Call]:
    if isinstance(methods, Mapping):
        return {str(label): _call(kind, method) for label, method in methods.items()}
    if isinstance(methods, str) or _is_pair(methods) or not isinstance(methods, Iterable):
        methods = [methods]
    calls = [_call(kind, method) for method in methods]
    labels = [_label(call) for call in calls]
    _check_distinct(labels)
    return dict(zip(labels, calls, strict=True))


def _call(kind: str, method: Any) -> Call:
    name, options = method if _is_pair(method) else (method, {})
    if isinstance(name, str) and kind != "diagnostic":
        check_choice(kind, name, [*TESTS, "recommended"] if kind == "test" else ESTIMATORS)
    elif not (isinstance(name, str) or callable(name)):
        raise ValueError(
            f"Give each {kind} as a name, a (name, options) pair or a function; got {method!r}."
        )
    return Call(name, dict(options))


def _label(call: Call) -> str:
    method = call.method
    name = method if isinstance(method, str) else getattr(method, "__name__", "function")
    options = ", ".join(f"{key}={value}" for key, value in call.options.items())
    return f"{name}({options})" if options else name


def _inverted(sets: bool | str | Iterable[str], tests: dict[str, Call]) -> list[str]:
    labels = (list(tests) if sets else []) if isinstance(sets, bool) else listed(sets)
    for label in labels:
        check_choice("test label in sets:", label, tests)
        if callable(tests[label].method):
            raise ValueError(f"sets: {label!r} is a function, and only a named test has a set.")
    return labels


def _hypotheses(beta0: Any) -> np.ndarray:
    try:
        values = np.array(beta0, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 2 or not values.size or not np.isfinite(values).all():
        raise ValueError(
            "beta0 is a finite number, a list of them, or a list of vectors for a model with "
            f"several endogenous regressors; got {beta0!r}."
        )
    values = values if values.ndim == 2 else values.reshape(-1, 1)
    if len(np.unique(values, axis=0)) < len(values):
        raise ValueError(
            "beta0 lists a hypothesis twice. For one hypothesis on two regressors, "
            "pass a list that holds one vector: [(0, 0)]."
        )
    return values
