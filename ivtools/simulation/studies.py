"""The papers' tables and figures: their designs and methods, their reruns, and the comparison.

The papers draw power by moving β with β₀ fixed. Moving β₀ gives the same errors y − xβ₀, and lets
one sample serve a whole curve.
"""

import itertools
import os
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from ivtools.errors import IVWarning, check_choice, check_whole, warn
from ivtools.model import Model
from ivtools.results.hypothesis import TestResult
from ivtools.simulation import designs
from ivtools.simulation.runner import progress_bar, run
from ivtools.simulation.summaries import MEASURES, summarize


def _at(deltas: Any, design: Any) -> np.ndarray:
    return np.array(deltas, dtype=float)


def _grid(*deltas: float) -> Callable[[Any], np.ndarray]:
    """Zero, and these distances on both sides of it."""
    return partial(_at, np.unique([0.0, *deltas, *np.negative(deltas)]))


@dataclass(frozen=True)
class Study:
    """One of the papers' tables or figures: a value of `STUDIES`, which `replicate` runs.

    Attributes
    ----------
    title : str
        The paper, and the place in it.
    design : type
        A class of `designs`.
    grid : dict
        The values of each parameter. Every combination is run.
    methods : dict
        The arguments of `run` that say what to compute.
    deltas : callable
        From a design to the values of β − β₀.
    curve : str or None
        The measure that the paper plots, if this is a power figure.
    shared : tuple of str
        Parameters that leave the instruments' draws as they are.
    draws : int or None
        The number of replications, where the usual one is not wanted.
    replications : int
        The full size of the study.

    Examples
    --------
    >>> from ivtools.simulation import STUDIES
    >>> STUDIES["ayyar_power"].grid
    {'delta2': [10, 15, 30, 60]}
    """

    title: str
    design: Any
    grid: dict[str, list[Any]]
    methods: dict[str, Any]
    deltas: Callable[[Any], np.ndarray] = _grid()
    curve: str | None = None
    shared: tuple[str, ...] = ()
    draws: int | None = None

    @property
    def replications(self) -> int:
        """The default: 2,000 for a table and 500 for a power figure, unless `draws` is set."""
        return self.draws or (500 if self.curve else 2000)


def _over_strength(deltas: tuple[float, ...], design: designs.LimitExperiment) -> np.ndarray:
    return _grid(*deltas)(design) / design.concentration


def _two_sided_jackknife_ar(model: Model, beta0: float) -> TestResult:
    result = model.test("jackknife_ar", beta0)
    size = abs(result.statistic)
    critical = special.ndtri(0.975)
    return replace(result, statistic=size, critical_value=critical, pvalue=2 * special.ndtr(-size))


def _census_clc(model: Model, beta0: float, reach: float = 0.5, **tuning: Any) -> TestResult:
    """The paper tests 0.1 and lets β range from −`reach` to `reach`, so the bounds move with β₀."""
    return model.test("clc", beta0, bounds=(beta0 - 0.1 - reach, beta0 - 0.1 + reach), **tuning)


def _mclr_pretest_at_five(model: Model, beta0: float) -> TestResult:
    """Our guess at Ayyar et al.'s Table 3: MCLR and LIML's t-test at 5%, not the text's 2%."""
    result = model.test("mclr_pretest", beta0)
    if result.details["branch"] == "mclr":
        return model.test("mclr", beta0)
    if result.details["branch"] == "liml_wald":
        return model.test("wald", beta0, estimator="liml", se="many_instruments")
    return result


def _passes_pretest(model: Model) -> bool:
    return model.test("two_step", 0.0, form="nominal").details["branch"] == "wald"


def _selected_f(model: Model) -> dict[int, float]:
    path = model.lasso_path()
    return path[path["n_selected"] <= 40].set_index("n_selected")["first_stage_f"].to_dict()


def _relevant_f(model: Model) -> float | None:
    sample = model._sample
    return Model(sample.y, sample.x, sample.z.dense[:, :10]).diagnostics().first_stage_f


def _census_tables(words: str, grid: dict[str, Any], draws: int | None = None) -> Study:
    title = f"Mikusheva and Sun, Tables 2 to 4{words}"
    return Study(title, designs.CalibratedCensus, grid, _CENSUS_METHODS, draws=draws)


def _named(*names: str) -> dict[str, Any]:
    return {name: name for name in names}


_STANDARD = {"variance": "standard"}
_AR = _named("jackknife_ar")
_JACKKNIFE = _named("jackknife_ar", "jackknife_lm", "orthogonal_lm")
_POLYNOMIAL: dict[str, Any] = {"heteroskedasticity": [0.2, 0.5], "endogeneity": [0.3, 0.6]}
_SIZES_GRID: dict[str, Any] = {"strength": ["weak", "strong"], "n": [200, 500]}
_POWER_GRID: dict[str, Any] = {"strength": ["intermediate"], "n": [500]}
_LASSO = _named("jackknife_k", "sup_score", "jackknife_ar") | {
    "jackknife_lm": ("jackknife_lm", _STANDARD),
    "thresholding_75": ("thresholding", {"quantile": 0.75}),
}
_OTHERS = {"thresholding_30": ("thresholding", {"quantile": 0.3}), "ar": ("ar", {"robust": True})}
_MEN: dict[str, Any] = {"n": [4923, 3209, 1599]}
_CENSUS_METHODS = {
    "tests": {"jackknife_ar": "jackknife_ar", "two_step": ("two_step", {"form": "nominal"})},
    "estimators": ["ols", "2sls", "liml", "jive"],
    "sets": ["jackknife_ar"],
    "diagnostics": _named("first_stage_f", "f_tilde", "n_instruments")
    | {"pretest": _passes_pretest},
}
_LIMIT_GRID: dict[str, Any] = {"rho": [0.2, 0.4, 0.7, 0.9], "concentration": [3, 6]}
_CALIBRATED_GRID = {"dgp": [1, 2], "n": [1648, 3296, 4943]}
_AYYAR_GRID: dict[str, Any] = {"rho": [0.2, 0.6], "delta2": [30, 10, 2], "k": [5, 10, 30]}
_TUNINGS = {
    f"clc(p1={p1}, p2={p2})": {"p1": p1, "p2": p2}
    for p1 in (0.01, 0.001, 0.1)
    for p2 in (1.1, 1.5, 2)
}
_REACHES = {f"clc(reach={reach})": {"reach": reach} for reach in (0.25, 1)}
_ONE_SIDED = {
    f"{name}_{side}": ("wald", {"estimator": name, "alternative": side})
    for name in ("felim", "feful")
    for side in ("greater", "less")
}
_AYYAR_DELTAS = _grid(0.25, 0.5, 0.75, 1, 1.5, 2, 3)

STUDIES = {
    "mikusheva_sun_variances": Study(
        "Mikusheva and Sun, section 3.1: power with the cross-fit and the standard variance",
        designs.Groups,
        {"first_stage": ["sparse", "dense"]},
        {"tests": _AR | {"jackknife_ar_standard": ("jackknife_ar", _STANDARD)}},
        _grid(0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3),
        "rejection",
    ),
    "mikusheva_sun_tables": _census_tables("", _MEN),
    "mikusheva_sun_rescaled": _census_tables(
        ", with the first stage scaled to their mean F̃", {"signal": [0.77]} | _MEN
    ),
    "mikusheva_sun_subsamples": _census_tables(
        ", on twenty other subsamples of the census", _MEN | {"sample": list(range(1, 21))}, 100
    ),
    "lim_limit": Study(
        "Lim, Wang and Zhang, Figures 1 to 4: the limit experiment",
        designs.LimitExperiment,
        _LIMIT_GRID,
        {"tests": _JACKKNIFE | {f"clc_{s}": ("clc", {"strength": s}) for s in ("krs", "pp")}},
        partial(_over_strength, (0.5, 1, 1.5, 2, 3, 4, 6)),
        "rejection",
    ),
    "lim_calibrated": Study(
        "Lim, Wang and Zhang, Figures 5 to 8: designs calibrated to the census",
        designs.CalibratedCensus,
        _CALIBRATED_GRID,
        {
            "tests": _JACKKNIFE
            | {"jackknife_lm_standard": ("jackknife_lm", _STANDARD), "two_step": "two_step"}
            | {f"clc_{s}": (_census_clc, {"strength": s}) for s in ("krs", "pp")},
            "details": ["a1", "a2"],
        },
        partial(_at, np.array([-60, -40, -28, -20, -14, -10, -6, -3, 0, 3, 6, 10, 20, 40]) / 100),
        "rejection",
    ),
    "lim_limit_tuning": Study(
        "Lim, Wang and Zhang, Figures 9 to 40: the limit experiment with other tuning constants",
        designs.LimitExperiment,
        _LIMIT_GRID,
        {"tests": {label: ("clc", tuning) for label, tuning in _TUNINGS.items()}},
        partial(_over_strength, (1, 2, 4)),
        "rejection",
        draws=15,
    ),
    "lim_limit_strong": Study(
        "Lim, Wang and Zhang, Figures 41 to 44: the limit experiment with stronger instruments",
        designs.LimitExperiment,
        _LIMIT_GRID | {"concentration": [9, 12]},
        {"tests": _JACKKNIFE | {"clc_krs": "clc"}},
        partial(_over_strength, (1, 2, 3, 4, 6)),
        "rejection",
        draws=100,
    ),
    "lim_calibrated_tuning": Study(
        "Lim, Wang and Zhang, Figures 45 to 64: other tuning constants and ranges of β",
        designs.CalibratedCensus,
        _CALIBRATED_GRID,
        {"tests": {label: (_census_clc, o) for label, o in (_TUNINGS | _REACHES).items()}},
        partial(_at, [-0.3, -0.1, -0.05, 0, 0.05]),
        "rejection",
        draws=50,
    ),
    "navjeevan_tables": Study(
        "Navjeevan, Tables 7.1, 7.2, I.1 and I.2",
        designs.Polynomial,
        _SIZES_GRID | {"instruments": [10, 20, 30], **_POLYNOMIAL},
        {"tests": _LASSO | _OTHERS},
        shared=("strength", *_POLYNOMIAL),
    ),
    "navjeevan_literal_tables": Study(
        "Navjeevan, Tables 7.1, 7.2, I.1 and I.2, with 65 and 75 instruments as described",
        designs.Polynomial,
        _SIZES_GRID | {"instruments": [65, 75], **_POLYNOMIAL},
        {"tests": _LASSO | _OTHERS},
        shared=("strength", *_POLYNOMIAL),
        draws=100,
    ),
    "navjeevan_power": Study(
        "Navjeevan, Figures 7.1 and 7.2",
        designs.Polynomial,
        _POWER_GRID | {"instruments": [10, 20], **_POLYNOMIAL},
        {"tests": _LASSO},
        _grid(0.5, 1, 2, 4),
        "adjusted_rejection",
        shared=tuple(_POLYNOMIAL),
    ),
    "navjeevan_literal_power": Study(
        "Navjeevan, Figures 7.1 and 7.2, with 65 and 75 instruments as described",
        designs.Polynomial,
        _POWER_GRID | {"instruments": [65, 75], **_POLYNOMIAL, "heteroskedasticity": [0.2]},
        {"tests": _LASSO},
        _grid(1, 2, 4),
        "adjusted_rejection",
        shared=tuple(_POLYNOMIAL),
        draws=50,
    ),
    "navjeevan_lasso_f": Study(
        "Navjeevan, Figure 6.1: the first-stage F by the number of instruments selected",
        designs.WeakSelection,
        {"n": [500, 1000]},
        {"diagnostics": {"relevant_f": _relevant_f, "selected_f": _selected_f}},
    ),
    "chao_tables": Study(
        "Chao, Swanson and Woutersen, Tables 1 to 6",
        designs.Panel,
        {"dgp": [1, 2], "mu2": [24, 32, 40, 48], "r2": [0.0, 0.1, 0.2]},
        {"estimators": ["2sls", "ijive1", "jive", "ujive2013", "fejiv", "felim", "feful"]},
        shared=("dgp", "mu2", "r2"),
    ),
    "chao_one_sided": Study(
        "Chao, Swanson and Woutersen, Theorems 5 and 6: the size of one-sided t-tests",
        designs.Panel,
        {"r2": [0.2], "mu2": [24, 96]},
        {"tests": _ONE_SIDED, "estimators": ["felim", "feful"]},
        shared=("dgp", "mu2", "r2"),
        draws=1000,
    ),
    "ayyar_tables": Study(
        "Ayyar, Matsushita and Otsu, Tables 2 and 3",
        designs.StaigerStock,
        _AYYAR_GRID,
        {
            "tests": _named("clr", "ar", "mklm", "mclr", "mclr_pretest", "two_step", "jackknife_ar")
            | {"jackknife_ar_two_sided": _two_sided_jackknife_ar},
            "estimators": ["hlim"],
        },
        shared=("rho", "delta2"),
    ),
    "ayyar_five_percent": Study(
        "Ayyar, Matsushita and Otsu, Table 3, with the homoskedastic tests at 5% (our guess)",
        designs.StaigerStock,
        _AYYAR_GRID,
        {"tests": {"mclr_pretest": _mclr_pretest_at_five}},
        shared=("rho", "delta2"),
    ),
    "ayyar_power": Study(
        "Ayyar, Matsushita and Otsu, Figure 2",
        designs.StaigerStock,
        {"delta2": [10, 15, 30, 60]},
        {"tests": ["mclr", "ar", "jackknife_ar", "mklm"]},
        _AYYAR_DELTAS,
        "adjusted_rejection",
    ),
    "ayyar_one_step": Study(
        "Ayyar, Matsushita and Otsu, Figure 3: the one-step pre-test",
        designs.StaigerStock,
        {"heteroskedastic": [0.5], "delta2": [10, 15, 30, 60]},
        {"tests": {"mclr_pretest": ("mclr_pretest", {"form": "one_step"})} | _AR},
        _AYYAR_DELTAS,
        "adjusted_rejection",
    ),
    "ayyar_two_step": Study(
        "Ayyar, Matsushita and Otsu, Figure 4: the two pre-tests",
        designs.StaigerStock,
        {"delta2": [30], "spread": [15]},
        {"tests": ["mclr_pretest", "two_step"]},
        _AYYAR_DELTAS,
        "rejection",
    ),
}

_METHODS = {"tests", "estimators", "diagnostics"}
_RUN_OPTIONS = _METHODS | {"sets", "details", "beta0", "level"}


def replicate(
    name: str,
    replications: int | None = None,
    *,
    seed: int = 0,
    n_jobs: int = 1,
    store: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **changes: Any,
) -> pd.DataFrame:
    """Rerun one of the papers' tables or figures, whole or in part, as published or changed.

    A design's seed follows from `seed` and its parameters, so a small run repeats the first
    replications of the full one. Designs that differ only in the study's `shared` parameters use
    the same random numbers.

    Parameters
    ----------
    name : str
        A key of `STUDIES`.
    replications : int, optional
        For each design. The default is 2,000 for a table and 500 for power curves.
    seed, n_jobs, store, progress
        As for `run`. The store gets a subfolder for each design.
    **changes
        A parameter of the design, with a value or a list of values: this selects part of the
        study, or goes beyond it. `tests`, `estimators` and `diagnostics` replace the study's
        methods. `beta0`, `sets`, `details` and `level` go to `run`.

    Returns
    -------
    DataFrame
        The rows of `summarize` for each design, with its parameters and `delta`, which is β − β₀.

    Examples
    --------
    >>> from ivtools import simulation
    >>> table = simulation.replicate("ayyar_tables", 5, rho=0.2, delta2=30, k=[5, 10], tests="ar")
    >>> table[["k", "method", "replications"]]
        k method  replications
    0   5     ar             5
    1  10     ar             5
    """
    check_choice("study", name, STUDIES)
    check_whole("seed", seed, least=0)
    study = STUDIES[name]
    parameters = [field.name for field in fields(study.design)]
    for key in changes:
        check_choice(f"parameter of {name}:", key, [*parameters, *sorted(_RUN_OPTIONS)])
    grid = study.grid | {key: changes.pop(key) for key in parameters if key in changes}
    axes = [
        list(values) if np.iterable(values) and not isinstance(values, str) else [values]
        for values in grid.values()
    ]
    cases = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    if not cases:
        raise ValueError("A parameter was given an empty list of values.")
    chosen = [study.design(**case) for case in cases]
    # Designs that draw the same instruments run together, and factor them once.
    families: dict[str, dict[str, Any]] = {}
    for design in chosen:
        families.setdefault(_label(design, study.shared), {})[_label(design)] = design

    summaries: dict[str, pd.DataFrame] = {}
    errors = []
    for label, family in progress_bar(progress, iterable=families.items(), desc=name):
        first = next(iter(family.values()))
        options = {} if _METHODS & set(changes) else dict(study.methods)
        options |= {"beta0": first.beta - study.deltas(first)} | changes
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "In .* replications a step failed", IVWarning)
            results = run(
                family if study.shared else first,
                replications=study.replications if replications is None else replications,
                seed=(seed << 32) + zlib.crc32(label.encode()),
                n_jobs=n_jobs,
                store=None if store is None else Path(store) / label,
                progress=progress,
                **options,
            )
        summary = summarize(results, first.beta, level=options.get("level", 0.95))
        if "beta0" in summary:
            after = summary.columns.get_loc("beta0") + 1
            summary.insert(after, "delta", (first.beta - summary["beta0"]).round(12))
        summaries |= (
            dict(list(summary.groupby(summary.pop("design")))) if study.shared else {label: summary}
        )
        errors += results["error"].dropna().tolist()
    if errors:
        warn(f"{len(errors):,} result(s) failed; see the column `failed`. The first: {errors[0]}")
    parts = zip(cases, (summaries[_label(design)] for design in chosen), strict=True)
    tables = [pd.DataFrame(case, part.index).join(part) for case, part in parts]
    return pd.concat(tables, ignore_index=True)


def _label(design: Any, without: tuple[str, ...] = ()) -> str:
    """The parameters that differ from their defaults. A later new parameter changes no seed."""
    parts = [type(design).__name__]
    for field in fields(design):
        value = getattr(design, field.name)
        if value != field.default and field.name not in without:
            parts.append(f"{field.name}={float(value) if isinstance(value, Real) else value}")
    return ",".join(parts)


Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_SHARES = ["rejection", "coverage", "unbounded"]


def compare(ours: Table, published: Table, *, subsamples: Table | None = None) -> pd.DataFrame:
    """Set a study's results beside the published ones, and say whether they agree.

    A difference is judged against our Monte Carlo error, the paper's, and the paper's rounding. The
    papers print no standard errors. For a share, both errors come from the pooled share. Otherwise
    the paper's is ours, scaled to its number of replications.

    Parameters
    ----------
    ours : DataFrame or path
        From `replicate`, or a CSV file of `data/replicated`.
    published : DataFrame or path
        A table laid out like the CSV files of `data/published`.
    subsamples : DataFrame or path, optional
        For a design built on a subsample of real data: the same study on several subsamples, told
        apart by the column `sample`. The paper's subsample is not ours, so twice the variance
        between subsamples is added. It is counted only in cells where the subsamples differ by
        more than Monte Carlo error at the 1% level, so that noise cannot widen a tolerance.

    Returns
    -------
    DataFrame
        A row for each published cell that `ours` covers, with `published`, `ours` and our `se`.
        `z` is the difference over its standard error. `agrees` says that `z` is within ±3, which is
        a difference within `tolerance`.

    Examples
    --------
    >>> import pandas as pd
    >>> from ivtools import simulation
    >>> ours = simulation.replicate("ayyar_tables", 20, rho=0.2, delta2=30, k=5, tests="ar")
    >>> cell = dict(method="ar", measure="rejection", value=0.05, decimals=2, replications=1000)
    >>> simulation.compare(ours, pd.DataFrame([cell]))[["method", "published", "agrees"]]
      method  published  agrees
    0     ar       0.05    True
    """
    ours, published = _frame(ours), _frame(published)
    if not {"measure", "value", "decimals", "replications"} <= set(published):
        raise ValueError("`published` must be a table of simulated cells from data/published.")
    if not {"method", "replications", "failed"} <= set(ours):
        raise ValueError("`ours` must come from `replicate`, or from data/replicated.")
    keys = [name for name in published if name in ours and name != "replications"]
    if ours.duplicated(keys).any():
        raise ValueError(
            f"Several of our rows share one {', '.join(keys)}: select one value of each other "
            "parameter, and of β₀."
        )
    names = {"value": "published", "replications": "published_replications"}
    cells = published.rename(columns=names).merge(_by_measure(ours, keys), on=[*keys, "measure"])

    mine, theirs = cells["replications"] - cells["failed"], cells["published_replications"]
    pooled = (mine * cells["ours"] + theirs * cells["published"]) / (mine + theirs)
    one_draw = (pooled * (1 - pooled)).where(
        cells["measure"].isin(_SHARES), mine * cells["se"] ** 2
    )
    variance = one_draw * (1 / mine + 1 / theirs) + 10.0 ** (-2 * cells["decimals"]) / 12
    if subsamples is not None:
        variance += 2 * _between_subsamples(_frame(subsamples), cells[[*keys, "measure"]])
    cells["z"] = (cells["ours"] - cells["published"]) / np.sqrt(variance)
    cells["tolerance"] = 3 * np.sqrt(variance)
    cells["agrees"] = cells["z"].abs() <= 3
    last = ["published", "ours", "se", "z", "tolerance", "agrees", "replications", "failed"]
    labels = [name for name in published if name not in (*names, "decimals")]
    return cells[labels + last]


def _frame(table: Table) -> pd.DataFrame:
    return table if isinstance(table, pd.DataFrame) else pd.read_csv(table)


def _by_measure(results: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """A row per measure, with its value in `ours` and its standard error in `se`."""
    return pd.concat(
        results[[*keys, "replications", "failed"]].assign(
            measure=name, ours=results[name], se=results[f"{name}_se"]
        )
        for name in MEASURES
        if name in results
    ).dropna(subset="ours")


def _between_subsamples(runs: pd.DataFrame, cells: pd.DataFrame) -> np.ndarray:
    """Each cell's variance over subsamples, less the part that is Monte Carlo error."""
    keys = list(cells.columns.drop("measure"))
    needed = [*keys, "sample"]
    if not {*needed, "replications", "failed"} <= set(runs) or runs.duplicated(needed).any():
        raise ValueError(
            f"`subsamples` must come from `replicate`, with one row for each {', '.join(needed)}."
        )
    long = _by_measure(runs, keys)
    groups = long.assign(noise=long["se"] ** 2).groupby(list(cells))
    found = groups.agg(total=("ours", "var"), noise=("noise", "mean"), count=("ours", "size"))
    found = cells.merge(found.reset_index(), how="left")
    if not (found["count"] > 1).all():
        raise ValueError("`subsamples` needs at least two subsamples for each cell compared.")
    df = found["count"] - 1
    differ = df * found["total"] > special.chdtri(df, 0.01) * found["noise"]
    return np.where(differ, found["total"] - found["noise"], 0.0)
