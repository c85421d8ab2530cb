"""Run a design's replications, less those that a store already holds."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from ivtools.errors import check_flag, check_whole, warn
from ivtools.simulation.chunks import work_through
from ivtools.simulation.job import CallSpecs, Design, make_job
from ivtools.simulation.store import combine, resume, save


def run(
    design: Design | Mapping[Any, Design],
    *,
    tests: CallSpecs = (),
    estimators: CallSpecs = (),
    beta0: Any,
    replications: int,
    seed: int,
    n_jobs: int = 1,
    store: str | os.PathLike[str] | None = None,
    level: float = 0.95,
    sets: bool | str | Iterable[str] = False,
    diagnostics: CallSpecs = (),
    details: str | Iterable[str] = (),
    progress: bool = True,
) -> pd.DataFrame:
    """Draw many samples from a design, and apply tests and estimators to each.

    Replication r draws from its own stream, `generator(seed, r)`, so the numbers do not depend on
    the workers or on interruptions. One sample serves every method and every β₀.

    Parameters
    ----------
    design : callable or mapping
        A function from a NumPy `Generator` to a `Model`, such as an instance from `designs`. A
        mapping from labels to designs runs each on the same random numbers. Consecutive samples
        that differ only in y and x share one factorisation.
    tests, estimators : str, tuple, callable, or a list or mapping of them
        Names, `(name, options)` pairs or functions. A mapping gives them labels. The test
        "recommended" is the report's choice. A test function takes `(model, beta0)` and returns
        anything with `reject`; an estimator function takes the model, and returns anything with
        `params` and `std_errors`.
    beta0 : float or list
        The values to test. With several endogenous regressors, a list of vectors.
    replications : int
        The number of samples.
    seed : int
        Fixes all the samples.
    n_jobs : int
        Worker processes, or -1 for every core. Inside `joblib.parallel_config(backend="dask")` the
        cluster does the work.
    store : path, optional
        A folder that keeps finished replications. The same call resumes it, and more
        `replications` extend it. A store made with other settings is refused.
    level : float
        The confidence level: 0.95 gives 5% tests.
    sets : bool, str or list of str
        The labels of tests whose confidence sets to find as well, or True for all.
    diagnostics : str, callable, or a list or mapping of them
        Fields of `Model.diagnostics()`, or functions from the model to a number or a mapping of
        numbers.
    details : str or list of str
        Keys of the tests' `details` to keep, as numeric columns `details.<key>`.
    progress : bool
        Whether a bar appears after two seconds.

    Returns
    -------
    DataFrame
        A row for each `replication`, `method` and `beta0`, and `design` if there are several. Tests
        fill `statistic`, `critical_value`, `pvalue` and `reject`, and their sets fill `length`.
        Estimators fill those from their t-test, and also `estimate` and `std_error`. Diagnostics
        fill `estimate`. A step that fails leaves its message in `error` and nothing in `reject`,
        and one warning counts such steps. The methods' own warnings go to `warning`.

    See Also
    --------
    summarize : Size, power, bias and length from these rows.

    Examples
    --------
    >>> from ivtools import simulation
    >>> design = simulation.designs.StaigerStock(k=5)
    >>> rows = simulation.run(design, tests="ar", beta0=[0, 2], replications=2, seed=1)
    >>> rows[["replication", "method", "beta0", "reject"]]
       replication method  beta0  reject
    0            0     ar    0.0   False
    1            0     ar    2.0    True
    2            1     ar    0.0   False
    3            1     ar    2.0    True
    """
    methods = {"tests": tests, "estimators": estimators, "diagnostics": diagnostics}
    job = make_job(design, beta0, level, seed, sets=sets, details=details, **methods)
    check_whole("replications", replications, least=1)
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int) or n_jobs == 0:
        raise ValueError(f"n_jobs is a number of workers, or -1 for every core; got {n_jobs!r}.")
    folder = None if store is None else Path(store).expanduser()
    with resume(folder, job) as chunks:
        done = {number for chunk in chunks for number in chunk["replication"].tolist()}
        missing = [number for number in range(replications) if number not in done]

        with progress_bar(progress, total=replications, initial=replications - len(missing)) as bar:
            for chunk in work_through(job, missing, n_jobs):
                if folder is not None:
                    save(folder, chunk)
                chunks.append(chunk)
                bar.update(chunk["replication"].nunique())

    results = combine(chunks)
    results = results[results["replication"] < replications]
    failed = results[results["error"].notna()]
    if len(failed):
        warn(
            f"In {failed['replication'].nunique():,} of {replications:,} replications a step "
            f"failed; see the column `error`. The first, for {failed['method'].iloc[0]} in "
            f"replication {failed['replication'].iloc[0]}: {failed['error'].iloc[0]}"
        )
    return results


def progress_bar(progress: bool, **options: Any) -> tqdm:
    check_flag("progress", progress)
    hidden = {} if progress else {"disable": True}  # Left unset, TQDM_DISABLE decides.
    return tqdm(delay=2, leave=False, **options, **hidden)
