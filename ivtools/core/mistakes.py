"""Data that are not what they are taken for: a leave-out mean, judges' codes, a panel."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivtools._types import Array, Codes
from ivtools.algebra.rows import combine_codes, probe_generator
from ivtools.core.regression import Regression
from ivtools.errors import warn
from ivtools.inputs.judges import interaction_cautions
from ivtools.inputs.sample import Sample

MOST_INSTRUMENTS = 5  # among more numeric ones, no single column is looked at
SCREENED = 20_000  # rows on which groupings are shortlisted. The verdict uses every row.
_LABEL = re.compile(r"(judge|examiner|magistrate|officer|doctor)_?(id|no|num)?|.+_(id|code)", re.I)


def warn_of_mistakes(regression: Regression, data: Any, formula: str, lags_alone: bool) -> None:
    """Warn, and keep the findings on the sample for the report."""
    try:
        found = [*_in_instruments(regression, data, formula)]
    except ValueError:  # the model cannot be fitted, and says why when it is used
        return
    found += [(message, False) for message in interaction_cautions(regression.sample)]
    if lags_alone and _is_panel(regression, data):
        message = (
            "lags= without time= takes the rows as one series, and they look like a panel. Give "
            "each row's period in time=, or drop the lags and cluster on the unit."
        )
        found.append((message, False))
    regression.sample = replace(regression.sample, mistakes=tuple(found))
    for message, _ in found:
        warn(message)


def _is_panel(regression: Regression, data: Any) -> bool:
    if data is None:
        return bool(regression.sample.fixed_effects)
    from ivtools.inputs.cautions import Variables, panel_unit  # formulaic is slow to import

    return panel_unit(Variables(data), list(regression.sample.fixed_effect_names), None) is not None


def numeric_instruments(sample: Sample) -> list[tuple[str, Array]]:
    """Those that take three values or more, if they are few enough to be looked at one by one."""
    columns = zip(sample.z.names, sample.z.dense.T, strict=False)
    few = sample.z.dense.shape[1] <= MOST_INSTRUMENTS
    return [(name, z) for name, z in columns if few and np.any((z > z.min()) & (z < z.max()))]


def _in_instruments(regression: Regression, data: Any, formula: str) -> Iterator[tuple[str, bool]]:
    for name, z in numeric_instruments(regression.sample):
        if not np.array_equal(z, np.rint(z)):
            if groups := _averaged_over(regression, z, _groupings(regression.sample, data)):
                message = (
                    f"{name!r} is a leave-out mean of the treatment by {' and '.join(groups)}, and "
                    "tests that take it as given reject too often. Make those groups the "
                    f"instruments, and not the clusters: {_remedy(formula, name, groups)}."
                )
                yield message, True
        elif _LABEL.fullmatch(name) or (not name.startswith("C(") and _are_codes(regression, z)):
            message = (
                f"{name!r} is fitted as a line, but its values look like labels, such as judges' "
                f"codes. For a dummy for each, {_remedy(formula, name, (name,))}."
            )
            yield message, False


def _remedy(formula: str, name: str, groups: tuple[str, ...]) -> str:
    if not formula:
        return "pass the labels as z, as text or categories"
    quoted = (g if g.removesuffix(".dt.year").isidentifier() else f"`{g}`" for g in groups)
    dummies, term = ":".join(f"C({each})" for each in quoted), re.escape(name)
    parts = re.fullmatch(rf"(?s)(.*~[^~]*?[\s+]*)(?<![\w(])`?{term}`?(?![\w)])([^~]*)", formula)
    return f'write "{dummies.join(parts.groups())}"' if parts else f"write {dummies} in its place"


def _net_treatments(regression: Regression) -> Array:
    return regression.partialled[:, 1:] / regression.design.root_weights[:, None]


def _are_codes(regression: Regression, values: Array) -> bool:
    """Whether the treatment differs between the values, and a smooth curve explains little."""
    if len(regression.sample.z.names) > 2:
        return False
    levels, weights = pd.factorize(values, sort=True)[0], regression.design.root_weights**2
    count, x = int(levels.max()) + 1, _net_treatments(regression)[:, 0]
    cells = combine_codes(levels, regression.dependence.groups)
    robust = np.bincount(levels, weights * x * np.bincount(cells, weights * x)[cells])
    errors = np.sqrt(np.maximum(robust, np.bincount(levels, weights**2) * x.var()))
    scores = np.bincount(levels, weights * x) / errors
    curve = np.vander(np.linspace(-1, 1, count), 3 if count > 4 else 2)
    curve *= (np.bincount(levels, weights) / errors)[:, None]
    rough = np.sum((scores - curve @ np.linalg.lstsq(curve, scores)[0]) ** 2)
    smooth, df = scores @ scores - rough, count - curve.shape[1]
    return bool(rough > special.chdtri(df, 1e-4) and smooth < rough * min(1.5, 14 / df))


def _groupings(sample: Sample, data: Any) -> dict[str, pd.Series]:
    """The columns, on the sample's rows. Those most like labels come first, and so win ties."""
    if data is None:
        own = {"cluster": sample.clusters[:1], "fixed effect": sample.fixed_effects[:1]}
        return {name: pd.Series(codes[0]) for name, codes in own.items() if codes}
    data = data.iloc[sample.positions] if sample.n_dropped else data
    levels = {name: data.index.get_level_values(name) for name in data.index.names if name}
    columns = {str(name): pd.Series(each) for name, each in [*data.items(), *levels.items()]}
    columns |= {f"{k}.dt.year": v.dt.year for k, v in columns.items() if v.dtype.kind == "M"}
    order = sorted(columns, key=lambda k: (not _LABEL.match(k), columns[k].dtype.kind == "f"))
    return {name: columns[name] for name in order}


def _codes(column: pd.Series) -> Codes:
    try:
        return pd.factorize(column, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):  # lists and the like label nothing
        return np.zeros(len(column), dtype=np.intp)


def _averaged_over(
    regression: Regression, z: Array, columns: dict[str, pd.Series]
) -> tuple[str, ...]:
    """The columns within whose cells z is a leave-out mean of a regressor, if there are any."""
    rows = probe_generator().choice(len(z), min(len(z), SCREENED), replace=False)
    codes = {name: _codes(column.iloc[rows]) for name, column in columns.items()}
    codes = {name: each for name, each in codes.items() if 0 < each.max() < len(rows) - 20}
    cells: dict[tuple[str, ...], Codes] = {}
    left: dict[tuple[str, ...], float] = {(): 1.2}
    stems: list[tuple[str, ...]] = [()]
    for _ in range(3):  # by judge; by judge and year; by judge, year and offence
        crossed = [(*stem, name) for stem in stems for name in codes if name not in stem]
        new = {names: reduce(combine_codes, (codes[c] for c in names)) for names in crossed}
        left |= {names: _share_within(each, z[rows]) for names, each in new.items()}
        closer = [names for names in new if 1e-14 < left[names] < 0.9 * left[names[:-1]]]
        cells |= {names: new[names] for names in closer if left[names] < 0.6}
        stems = sorted(closer, key=left.__getitem__)[:3]
    if not cells:
        return ()
    treatments = [*regression.sample.x.T, *_net_treatments(regression).T]
    shortlist = []
    for x in treatments:
        order = np.argsort(x[rows])
        pairs = z[rows[order]], x[rows[order]]
        evidence = {names: abs(_direction(each[order], *pairs)) for names, each in cells.items()}
        # Any part of a judge's cases shows the pattern too, so fewer cells are preferred.
        best = max(cells, key=lambda names: evidence[names] - 0.08 * np.log(cells[names].max()))
        shortlist += [(evidence[best], best, x)] if evidence[best] > 0.2 else []
    for _, names, x in sorted(shortlist, key=lambda each: -each[0]):
        if _is_leave_out(reduce(combine_codes, (_codes(columns[c]) for c in names)), z, x):
            return names
    return ()


def _share_within(cells: Codes, z: Array) -> float:
    """The share of z's variance that is left within cells, raised where few rows show it."""
    df = len(z) - cells.max() - 1
    left = z - (np.bincount(cells, z) / np.bincount(cells))[cells]
    return float(left @ left / df / z.var() * (1 + 4 / df**0.5)) if df >= 20 else np.inf


def _direction(cells: Codes, z: Array, x: Array) -> float:
    """The mean sign of Δz between rows of a cell as x rises, less three standard errors.

    x is in order. Each cell's least treated row is paired with its most treated, and so on.
    """
    order, sizes = np.argsort(cells, kind="stable"), np.bincount(cells)
    mirror = order[np.repeat(2 * np.cumsum(sizes) - sizes - 1, sizes) - np.arange(len(x))]
    signs = np.sign(z[mirror] - z[order])[x[mirror] > x[order]]
    total = signs.sum()
    return float(np.sign(total) * max(abs(total) - 3 * len(signs) ** 0.5, 0) / max(len(signs), 1))


def _is_leave_out(cells: Codes, z: Array, x: Array) -> bool:
    """Whether z moves with x between cells, and against it within them, by about 1/size as much."""
    sizes = np.bincount(cells)
    z_means, x_means = ((np.bincount(cells, v - v.mean()) / sizes)[cells] for v in (z, x))
    between, shares = z_means @ x_means, 1 / sizes[cells]
    allowed = 15 * (shares @ shares) / shares.sum() * between**2
    if np.var(z - z_means) * len(z) * (x_means @ x_means) >= allowed:
        return False
    order = np.argsort(x)
    return bool(_direction(cells[order], z[order], x[order]) * np.sign(between) < -0.4)
