"""Compute replications in chunks: in this process, on joblib's workers or on a Dask cluster.

Whatever goes wrong in a replication is written into its rows.
"""

import hashlib
import multiprocessing
import os
import pickle
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache, partial
from itertools import product
from typing import Any, TypeAlias

import cloudpickle
import joblib
import numpy as np
import pandas as pd
from joblib.parallel import LokyBackend, get_active_backend
from scipy.special import chdtrc, chdtri
from threadpoolctl import threadpool_limits

from ivtools.core.regression import Projections, Regression
from ivtools.model import Model
from ivtools.simulation.job import Call, Design, Job

Row = dict[str, Any]

_COLUMNS = {
    "statistic": "float64",
    "critical_value": "float64",
    "pvalue": "float64",
    "reject": "boolean",
    "estimate": "float64",
    "std_error": "float64",
    "length": "float64",
    "error": "string",
    "warning": "string",
}
# Warning filters and BLAS limits belong to the process, so its threads take turns.
_ONE_AT_A_TIME = threading.RLock()
Timed: TypeAlias = tuple[pd.DataFrame, float]  # a chunk, and its seconds per replication
Batches: TypeAlias = Iterator[list[int]]

# Long enough to hide the cost of a file and a message; a killed worker loses no more than this.
_CHUNK_SECONDS = 1.0


class Reuse:
    """Returns the model, on the last model's projections if only y and x have changed."""

    def __init__(self) -> None:
        self._design: Projections | None = None
        self._digest = b""

    def __call__(self, model: Any) -> Any:
        if type(model) is not Model or model._regression.design is self._design:
            return model
        # A digest and not the arrays: the caller may refill those in place.
        fixed = {name: each for name, each in vars(model._sample).items() if name not in ("y", "x")}
        digest = hashlib.sha256(pickle.dumps(fixed, protocol=5)).digest()
        if digest == self._digest:
            return Model._of(Regression(model._sample, self._design))
        self._design, self._digest = model._regression.design, digest
        return model


def generator(seed: int, replication: int) -> np.random.Generator:
    """The random stream of one replication, to draw its sample again.

    Parameters
    ----------
    seed : int
        The seed that was given to `run`.
    replication : int
        The number in the column `replication`, from 0.

    Returns
    -------
    numpy.random.Generator
        A new generator, at the start of that stream.

    Examples
    --------
    >>> from ivtools import simulation
    >>> design = simulation.designs.StaigerStock(k=5)
    >>> design(simulation.generator(seed=1, replication=17))
    <Model of y on x: 100 rows, 5 instrument columns>
    """
    stream = np.random.SeedSequence(seed, spawn_key=(replication,))
    return np.random.Generator(np.random.PCG64(stream))


def compute(job: Job, replications: Iterable[int]) -> pd.DataFrame:
    """The rows of these replications, on one BLAS thread so that every worker rounds alike."""
    designs = job.design if isinstance(job.design, dict) else {"": job.design}
    rows: list[Row] = []
    reuse = Reuse()
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for number, (label, design) in product(replications, designs.items()):
            draw = partial(_draw, design, generator(job.seed, number), reuse)
            rows += _replicate(job, draw, {"replication": number, "design": label}, caught)
    columns = {"replication": "int64", "design": "string", "method": "string", "kind": "string"}
    if designs is not job.design:
        del columns["design"]
    columns |= dict.fromkeys(job.beta0_columns, "float64") | _COLUMNS
    columns |= {f"details.{key}": "float64" for key in job.details}
    return pd.DataFrame(
        {
            name: pd.array([row.get(name) for row in rows], dtype=dtype)
            for name, dtype in columns.items()
        }
    )


def _replicate(job: Job, draw: Callable[[], Row], labels: Row, caught: list[Any]) -> Iterator[Row]:
    def attempt(step: Callable[[], Row], earlier: Row) -> Row:
        """Add the step's results, error and warnings to those of the earlier steps."""
        if "error" in earlier:
            return earlier
        try:
            row = earlier | step()
        except Exception as error:
            row = earlier | {"error": f"{type(error).__name__}: {error}"}
        if caught:
            messages = [earlier.get("warning"), *(str(each.message) for each in caught)]
            row["warning"] = "\n".join(dict.fromkeys(filter(None, messages)))
            caught.clear()
        return row

    drawn = attempt(draw, labels)
    model = drawn.pop("model", None)
    hypotheses = [dict(zip(job.beta0_columns, row, strict=True)) for row in job.beta0.tolist()]

    for label, call in job.tests.items():
        base = drawn | {"method": label, "kind": "test"}
        if label in job.sets:
            base = attempt(partial(_invert, model, call, job.level), base)
        for hypothesis in hypotheses:
            yield attempt(partial(_test, model, call, hypothesis, job), base | hypothesis)
    for label, call in job.estimators.items():
        base = drawn | {"method": label, "kind": "estimator"}
        fitted = attempt(partial(_fit, model, call), base)
        for hypothesis in hypotheses:
            yield attempt(partial(_wald, fitted, hypothesis, job.level), fitted | hypothesis)
    for label, call in job.diagnostics.items():
        base = drawn | {"method": label, "kind": "diagnostic"}
        measured = attempt(partial(_diagnose, model, label, call), base)
        for name, value in measured.pop("values", {label: np.nan}).items():
            failure = {"error": "The diagnostic is NaN."} if np.isnan(value) else {}
            yield failure | measured | {"method": name, "estimate": value}


def _draw(design: Design, rng: np.random.Generator, reuse: Reuse) -> Row:
    model = design(rng)
    if not hasattr(model, "test"):
        raise TypeError(f"The design must return a Model, not a {type(model).__name__}.")
    return {"model": reuse(model)}


def _test(model: Any, call: Call, hypothesis: Row, job: Job) -> Row:
    beta0 = list(hypothesis.values()) if len(hypothesis) > 1 else hypothesis["beta0"]
    if isinstance(call.method, str):
        result = model.test(_name(call), beta0, **{"level": job.level, **call.options})
    else:
        result = call.method(model, beta0, **call.options)
    if not isinstance(result.reject, bool | np.bool_):
        raise TypeError(f"A test's `reject` is True or False, not {result.reject!r}.")
    row: Row = {"reject": bool(result.reject)}
    for name in ("statistic", "critical_value", "pvalue"):
        row[name] = _number(getattr(result, name, None))
    details = getattr(result, "details", {})
    return row | {f"details.{key}": _number(details.get(key)) for key in job.details}


def _name(call: Call) -> Any:
    return None if call.method == "recommended" else call.method


def _number(value: Any) -> float:
    return np.nan if value is None else float(value)


def _invert(model: Any, call: Call, level: float) -> Row:
    found = model.confidence_set(_name(call), **{"level": level, **call.options})
    # A set that reaches the edge of the range searched may go on for ever.
    return {"length": np.inf if found.touches_bounds else found.length}


def _fit(model: Any, call: Call) -> Row:
    if isinstance(call.method, str):
        result = model.fit(call.method, **call.options)
    else:
        result = call.method(model, **call.options)
    return {
        "estimate": float(next(iter(result.params))),
        "std_error": float(next(iter(result.std_errors))),
    }


def _wald(fitted: Row, hypothesis: Row, level: float) -> Row:
    """The t-test and the interval of the first endogenous regressor."""
    estimate, std_error = fitted["estimate"], fitted["std_error"]
    if not (np.isfinite(estimate) and 0 < std_error < np.inf):
        return {"error": "No t-test: the estimate or its standard error is missing."}
    statistic = ((estimate - hypothesis["beta0"]) / std_error) ** 2
    critical_value = chdtri(1, 1 - level)
    return {
        "statistic": statistic,
        "critical_value": critical_value,
        "pvalue": chdtrc(1, statistic),
        "reject": bool(statistic > critical_value),
        "length": 2 * np.sqrt(critical_value) * std_error,
    }


def _diagnose(model: Any, label: str, call: Call) -> Row:
    if isinstance(call.method, str):
        value = getattr(model.diagnostics(**call.options), call.method)
    else:
        value = call.method(model, **call.options)
    if isinstance(value, Mapping | pd.Series):
        return {"values": {f"{label}[{key}]": _number(each) for key, each in value.items()}}
    return {"values": {label: _number(value)}}


def work_through(job: Job, missing: list[int], n_jobs: int) -> Iterator[pd.DataFrame]:
    """Chunks as they finish. Each is sized from the speed of the last, starting from one."""
    if not missing:
        return
    backend = get_active_backend()[0]
    workers = backend.effective_n_jobs(n_jobs)
    waiting, size = deque(missing), 1

    def batches() -> Batches:
        while waiting:
            fair_share = len(waiting) if workers == 1 else -(-len(waiting) // (2 * workers))
            yield [waiting.popleft() for _ in range(min(size, fair_share))]

    if type(backend).__name__ == "DaskDistributedBackend":
        finished = _on_cluster(backend, _pack(job), batches())
    else:
        finished = _on_this_machine(backend, job if workers == 1 else _pack(job), batches(), n_jobs)
    for chunk, seconds_each in finished:
        size = max(1, min(int(_CHUNK_SECONDS / seconds_each), 4 * size))
        yield chunk


def _on_cluster(backend: Any, sent: bytes, batches: Batches) -> Iterator[Timed]:
    """Not through joblib, which counts the workers once and uses none if it finds one."""
    from distributed import as_completed

    client, options = backend.client, {"pure": False} | backend.submit_kwargs
    running = as_completed(loop=client.loop)
    for numbers in batches:
        running.add(client.submit(_timed_chunk, sent, numbers, **options))
        if running.count() > 2 * sum(client.nthreads().values()):
            yield next(running).result()
    for future in running:
        yield future.result()


def _on_this_machine(
    backend: Any, sent: Job | bytes, batches: Batches, n_jobs: int
) -> Iterator[Timed]:
    options = {}
    if isinstance(backend, LokyBackend):
        own = backend.backend_kwargs
        arguments = os.getpid(), own.get("initializer"), own.get("initargs", ())
        options = {"initializer": _start_worker, "initargs": arguments}
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1, **options)
    return parallel(joblib.delayed(_timed_chunk)(sent, numbers) for numbers in batches)


def _start_worker(parent: int, initializer: Callable[..., Any] | None, arguments: Any) -> None:
    """Watch the parent, and then run the initializer that the caller gave joblib, if any."""
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    if initializer is not None:
        initializer(*arguments)


def _end_with(parent: int) -> None:
    """A killed parent cannot stop its workers, which would hold their memory for ever."""
    if os.name == "nt" and (process := multiprocessing.parent_process()):
        process.join()  # On Windows an orphan keeps its parent's number.
    else:
        while os.getppid() == parent:
            time.sleep(0.25)
    os._exit(1)


def _pack(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        raise ValueError(
            f"The design or a method cannot be sent to other processes ({error}). "
            "Create that object inside the function, or use n_jobs=1."
        ) from error


# A worker keeps its copy of the design, and with it the factorisation of fixed instruments.
_unpack = lru_cache(maxsize=1)(pickle.loads)


def _timed_chunk(sent: Job | bytes, numbers: list[int]) -> Timed:
    job = _unpack(sent) if isinstance(sent, bytes) else sent
    start = time.perf_counter()
    chunk = compute(job, numbers)
    return chunk, (time.perf_counter() - start) / len(numbers)
