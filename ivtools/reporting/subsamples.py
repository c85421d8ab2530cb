"""The recommended answer on parts of the sample: within each group, and without each judge."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ivtools._types import Array, Codes, Mask
from ivtools.algebra.pairs import WithinClusterPairs
from ivtools.core.jackknife import jackknife_matrix, leave_out, plug_in_scores, residual_errors
from ivtools.core.method import ManyControls
from ivtools.core.regression import Regression
from ivtools.errors import check_level, warn
from ivtools.inference.leniency import LeaveOutStage, check_model, facts, slope
from ivtools.inference.procedure import Procedure, inverted
from ivtools.inference.table import procedure
from ivtools.inputs.covariates import groups_of
from ivtools.inputs.judges import judges_of, require_judges
from ivtools.reporting.answer import recommend, recommended_estimate, with_warning
from ivtools.reporting.build import _tried
from ivtools.results.display import group_names, number
from ivtools.results.hypothesis import TestResult
from ivtools.results.leniency import LeaveOneOut, Subgroups

MOST_GROUPS, FEWEST_ROWS = 100, 30
REFITTED_ROWS = 1_000_000  # judges times rows: up to here, every judge's estimate is refitted
EXTREMES = 5  # judges at each end whose updated estimate a refit replaces


def by(whole: Regression, groups: Any, data: Any, level: float) -> Subgroups:
    check_level(level)
    check_model("by", whole)
    codes, labels = groups_of(whole.sample, groups, data)
    if len(labels) > MOST_GROUPS:
        raise ValueError(
            f"{labels.name!r} has {len(labels):,} values, too many for by(). Merge them into a few "
            "groups, as in by('age > 30')."
        )
    own, names = codes[whole.sample.positions], group_names(labels)
    estimates = pd.DataFrame(np.nan, labels, ["estimate", "lower", "upper"])
    estimates["n"] = np.bincount(own + 1, minlength=len(labels) + 1)[1:]
    tests, sets, remarks = {}, {}, dict[str, list[str]]()
    for k, group in enumerate(labels):
        answer, messages = _tried(_group_answer, whole, own == k, level)
        for message in messages:
            remarks.setdefault(message, []).append(names[k])
        if answer:
            tests[k], sets[group], estimate = answer
            ends = np.ravel(sets[group].intervals or np.nan)
            estimates.iloc[k, :3] = [estimate, ends[0], ends[-1]]
    notes = [f"{', '.join(where[:10])}: {text}" for text, where in remarks.items()]
    if len(tests) < 2:
        raise ValueError(" ".join(["by() needs two or more groups with an answer.", *notes[:5]]))
    if unknown := np.sum(own < 0):
        notes.append(f"{unknown:,} rows have no value of {labels.name!r}, and are in no group.")

    slopes = pd.DataFrame(np.nan, labels, ["estimate", "std_error", "outside", "outside_std_error"])
    stage, messages = _tried(LeaveOutStage, "by", whole, level)
    for k in tests if stage else ():
        inside = codes[stage.regression.sample.positions] == k
        slopes.iloc[k] = _tried(_first_stages, stage, inside).value or np.nan
    notes += _on_first_stages(slopes.set_axis(names), level)
    for note in notes:
        warn(note)
    pooled = recommended_estimate(whole, level)
    value = pooled.params.item()
    gap = max(estimates.estimate.min() - value, value - estimates.estimate.max())
    if gap > pooled.std_errors.item() / 2:
        notes.append(
            f"The pooled estimate, {number(value, 3)}, lies outside the groups', so it is no "
            "average of theirs. It also applies one group's first stage to another's outcomes, "
            "which needs instruments that move every group the same way."
        )
    notes += [f"First stages: {message}" for message in messages]
    return Subgroups(
        estimates=estimates,
        sets=sets,
        first_stages=slopes,
        pooled=value,
        _difference=_difference(whole, own, tests, level),
        **facts(whole, notes, level),
    )


def _group_answer(whole: Regression, members: Mask, level: float) -> tuple[Procedure, Any, float]:
    """The group's test, set and estimate."""
    if members.sum() < FEWEST_ROWS:
        raise ValueError(f"It has {members.sum() or 'no'} rows: merge it with another group.")
    part = whole.take(members)
    if (judges := judges_of(part.sample)) and len(judges.labels) == 1:
        raise ValueError(f"It has a single {judges.labels.name}, and so nothing to compare.")
    if part.design.residual_df <= 0:
        raise ValueError("It has no more rows than instruments and controls.")
    chosen = with_warning(part, level)
    test = procedure(part, chosen.test, level, chosen.options)
    found = inverted(test, chosen.test, level, None)
    return test, found, recommended_estimate(part, level).params.item()


def _first_stages(stage: LeaveOutStage, inside: Mask) -> list[float]:
    """The group's slope on the whole sample's leniency, and on that of the other cases.

    The second's standard error counts the noise in its measure, which may come from few cases.
    """
    whole, measure = stage.regression, stage.measure[inside]
    part, x = whole.take(inside), np.zeros((whole.n, 2))
    x[inside, 0] = part.design.controls.residuals(whole.data[inside, 1])
    x[~inside, 1] = whole.take(~inside).design.controls.residuals(whole.data[~inside, 1])
    share = np.average(~inside, weights=whole.design.instruments.diagonal)
    estimate, own, divisor = slope(part, measure, x[inside, :1])
    found = [estimate, part.dependence.covariance(own).item() ** 0.5 / divisor]
    outside = stage.times(x[:, 1:])[inside, 0] / share
    if not outside @ outside > 1e-3 * (measure @ measure):  # no judge in common
        return [*found, np.nan, np.nan]
    both = x[:, 1:] * stage.times(x[:, :1], transposed=True) / share
    estimate, both[inside], divisor = slope(part, outside, x[inside, :1])
    return [*found, estimate, whole.dependence.covariance(both).item() ** 0.5 / divisor]


def _on_first_stages(slopes: pd.DataFrame, level: float) -> list[str]:
    t = slopes.to_numpy()[:, ::2] / slopes.to_numpy()[:, 1::2]
    negative = (t < special.ndtri((1 - level) / t.size)).any(axis=1)
    texts = {
        "The first stage is negative for {}, which is evidence against monotonicity.": negative,
        "The first stage is not clearly positive for {}: the pooled estimate says little about "
        "those cases, and monotonicity may fail there.": ~negative
        & (t[:, 0] < special.ndtri(level)),
    }
    return [text.format(", ".join(slopes.index[rows])) for text, rows in texts.items() if any(rows)]


def _difference(
    whole: Regression, groups: Codes, tests: dict[int, Procedure], level: float
) -> TestResult:
    """The least value over β of z′R⁻¹z.

    z holds the signed roots of the groups' own tests of β, and R is the correlation of their
    scores, which is not zero where clusters span the groups.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    count = len(tests)
    lines, forms = np.zeros((whole.n, count, 2)), np.empty((count, 2))
    for place, (k, test) in enumerate(tests.items()):
        part = test.regression
        if part.design.instruments.rank == 1:  # the Anderson–Rubin test's score
            image = part.projected @ part.standardiser
            each = part.standardised * image[:, 1:] * [1, -1]
        else:
            image = leave_out(part, recommend(part, level).many_controls, False)
            each = plug_in_scores(residual_errors(part), image)
        lines[groups == k, place], forms[place] = each, image[:, 1] @ part.standardised * [1, -1]
    products = whole.dependence.covariance(lines.reshape(whole.n, -1)).reshape(count, 2, count, 2)
    centres, scales = np.hstack([test.regression.scaling for test in tests.values()])

    def value_at(angle: Any) -> Any:
        return centres.mean() + scales.mean() * np.tan(angle)

    def statistic(angle: float) -> float:
        beta = value_at(angle)
        t = np.column_stack([np.ones(count), (beta - centres) / scales])
        pvalues = [test.decide(np.array([beta])).pvalue for test in tests.values()]
        z = special.ndtri(np.maximum(pvalues, 1e-300) / 2) * np.sign(np.sum(forms * t, axis=1))
        covariance = np.einsum("ga,gahb,hb->gh", t, products, t)
        z *= np.sqrt(covariance.diagonal())
        return float(z @ np.linalg.lstsq(covariance, z)[0])

    # Between the groups' estimates lies the minimum if instruments are strong, however narrow.
    roots = (centres - scales * forms[:, 0] / forms[:, 1] - centres.mean()) / scales.mean()
    near = np.linspace(np.arctan(roots.min()), np.arctan(roots.max()), 20)
    angles = np.unique(np.r_[np.linspace(-1.5707, 1.5707, 61), np.arctan(roots), near])
    best = int(np.argmin([statistic(angle) for angle in angles]))
    bounds = angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)]
    found = minimize_scalar(statistic, bounds=bounds, options={"xatol": 1e-9})
    df, null = count - 1, "the effect is the same in every group"
    critical, pvalue = special.chdtri(df, 1 - level), special.chdtrc(df, found.fun)
    details = {"df": df, "common_value": float(value_at(found.x))}
    return TestResult("difference", null, found.fun, critical, pvalue, level, details)


def leave_one_out(whole: Regression, data: Any) -> LeaveOneOut:
    check_model("leave_one_out", whole)
    codes, labels = require_judges(whole.sample, "leave_one_out")
    if whole.design.instruments.rank < 2:
        raise ValueError("leave_one_out() needs three or more judges who can be compared.")
    if data is not None and labels.name in data:  # the user's own values, not their spelling
        cases = whole.sample.positions[np.unique(codes, return_index=True)[1]]
        labels = pd.Index(data[labels.name].iloc[cases].tolist(), name=labels.name)
    form, notes = recommend(whole, 0.95).many_controls, []
    pooled = _jive(whole, form)
    estimates, refitted = np.full(len(labels), np.nan), np.ones(len(labels), dtype=bool)
    if len(labels) > 2 * EXTREMES and len(labels) * max(whole.n, 5_000) > REFITTED_ROWS:
        estimates = _updated(whole, codes, form)
        refitted[np.argsort(estimates)[EXTREMES:-EXTREMES]] = False
    updates = estimates.copy()
    for k in np.flatnonzero(refitted):
        try:
            estimates[k] = _jive(whole.take(codes != k), form)
        except ValueError as error:
            estimates[k] = np.nan
            notes.append(f"No estimate without {labels[k]}. {error}")
    if not refitted.all():
        notes.append(
            f"The {2 * EXTREMES} most extreme are refits. The others are updates, which were off "
            f"by at most {number(np.nanmax(abs(updates - estimates)), 2)} for those."
        )
    found = pd.Series(estimates, labels, name="estimate")
    return LeaveOneOut(estimates=found, pooled=pooled, **facts(whole, notes))


def _jive(regression: Regression, many_controls: ManyControls) -> float:
    """The recommended estimate of a judge design, without the cost of its standard error."""
    regression.check_identified()
    y, x = leave_out(regression, many_controls, False)[:, 1] @ regression.partialled
    return y / x


def _updated(whole: Regression, judges: Codes, many_controls: ManyControls) -> Array:
    """y′Ax / x′Ax without each judge's rows S, from one pass.

    A is M_W − M less the jackknife's correction. Without S, a′Mb falls by (Ma)_S′ M_SS⁺ (Mb)_S,
    and likewise for M_W: that part is exact. The correction loses S's own share, which ignores
    the small change in the other rows' leverages.
    """
    data, design, cases = whole.partialled, whole.design, WithinClusterPairs(judges)
    image = jackknife_matrix(design, many_controls) @ data
    full = cases.cr2_residuals(design.full, whole.residuals)
    net = cases.cr2_residuals(design.controls, data)
    change = full * full[:, 1:] - net * net[:, 1:] + (whole.projected - image) * data[:, 1:]
    y, x = (image[:, k] @ data[:, 1] + np.bincount(judges, change[:, k]) for k in (0, 1))
    return y / x
