"""Runs a plan: the answer at once, and the other rows when they are asked for.

A method that fails or warns becomes a note, and the rest go on.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ivtools.algebra.progress import working
from ivtools.core.regression import Later, Regression, shared
from ivtools.errors import IVWarning
from ivtools.estimators.table import estimate
from ivtools.estimators.trimming import kept_variation
from ivtools.inference import table
from ivtools.inference.procedure import Procedure, inverted
from ivtools.inference.region import joint_region
from ivtools.inference.strength import diagnose
from ivtools.reporting import advice
from ivtools.reporting.answer import DISAGREE, agreement, recommend, recommended_estimate
from ivtools.reporting.plan import GRID, plan
from ivtools.results.confidence_set import ConfidenceRegion
from ivtools.results.report import OnDemand, Report, Summary
from ivtools.results.style import label

MOST = 0.5  # of x's variation: an estimator that drops more is not shown
_LATER = "diagnostics", "fits", "sets", "regions", "notes", "pvalue_functions", "overidentification"


class _Tried(NamedTuple):
    value: Any  # None if it failed
    messages: list[str]


def _tried(compute: Callable, *arguments: Any) -> _Tried:
    value, failure = None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IVWarning)
        try:
            value = compute(*arguments)
        except Exception as error:
            failure = [f"not computed. {error}"]
    return _Tried(value, [*failure, *dict.fromkeys(str(each.message) for each in caught)])


def build_report(regression: Regression, level: float) -> Report:
    chosen, sample, design = recommend(regression, level), regression.sample, regression.design
    tests, withheld = plan(regression, False).tests, chosen.withheld
    # A region that takes the shortcut is slow, and disowned.
    rows = [row for row in tests if row.partition(":")[0] == chosen.test]
    tried = [
        _row(regression, row, level, *tests[row].items()) for row in rows if "rho" not in tests[row]
    ]
    messages = [text for each in tried for text in each.messages]
    failed = not rows or not all(each.value for each in tried)
    if failed and not withheld:
        withheld = f"The design calls for the {label(chosen.test)} set, which was {messages[0]}"
    elif not withheld and any(each.value[0].is_empty for each in tried):
        withheld = f"The {label(chosen.test)} set is empty. {DISAGREE}"

    fit = found = pvalue = None
    shown, notes = [], [message for message, voids in sample.mistakes if not voids]
    if not withheld:
        fit, why = _tried(recommended_estimate, regression, level)
        notes += [] if fit else [f"Estimate: {why[0]}"]
        shown = [(each.value[0], each.value[1](0.0)) for each in tried]
        found, pvalue = shown[0]
        if isinstance(found, ConfidenceRegion):
            shown = [(found.projection(name), pvalue) for name in found.names]
        sets, disagree = {f"{chosen.test}:{each.name}": each for each, _ in shown}, False
        if (test := agreement(regression, level)) and (disagree := test.reject):
            notes += advice.on_disagreement(test)
        notes += advice.on_shapes(sets, chosen.test)
        if table.EFFECTS_DIFFER in tests and not disagree:
            forms = ("jackknife_lm", table.EFFECTS_DIFFER)
            both = [_row(regression, row, level, *tests[row].items()).value for row in forms]
            notes += advice.on_one_effect(both[0][0], both[1][0], chosen.test) if all(both) else []
        notes += advice.on_clusters(regression) if chosen.estimator == "jive" else []
        notes += [text for text in dict.fromkeys(messages) if not advice.is_routine(text)]
    compared = (_tried(estimate, regression, name, {}).value for name in ("ols", "2sls"))
    sizes = {"Rows": sample.n, "instruments": design.instruments.rank}
    sizes |= {"controls": design.controls.rank, "clusters": sample.n_clusters or 0}
    strength = []
    if not any(voids for _, voids in sample.mistakes):  # a leave-out mean looks strong
        finding = _tried(advice.on_strength, regression, chosen.many_controls, level)
        if finding.value or not withheld:
            strength = [f"Strength: {finding.value or finding.messages[0]}"]
    summary = Summary(
        sizes=", ".join(f"{key}: {n:,}" for key, n in sizes.items() if n or key != "clusters"),
        answers=shown,
        compared=[each for each in compared if each],
        verdict=advice.verdict(found, withheld),
        strength=[*strength, *regression.dependence.findings],
        notes=notes,
        methods=advice.for_the_paper(regression, chosen, fit) if fit else "",
        failed=failed,
    )
    later: Any = OnDemand(Later(_whole, regression, level), summary)
    return Report(
        outcome=sample.y_name,
        regressors=sample.x_names,
        level=level,
        recommended=chosen.test,
        options=dict(chosen.options),
        withheld=bool(withheld),
        estimate=fit,
        confidence_set=found,
        pvalue=pvalue,
        _summary=summary,
        **dict.fromkeys(_LATER, later),
    )


@shared
def _row(regression: Regression, row: str, level: float, *options: tuple[str, Any]) -> _Tried:
    """A test's set or region, with its p-value as a function."""

    def compute(method: str, options: dict[str, Any]) -> tuple[Any, Callable[[float], float]]:
        grid = options.pop("grid", GRID)
        procedure = table.procedure(regression, method, level, options)
        if len(procedure.tested) > 1:
            return joint_region(procedure, method, level, None, grid), partial(_pvalue, procedure)
        return inverted(procedure, method, level, procedure.bounds), partial(_pvalue, procedure)

    return _tried(compute, row.partition(":")[0], dict(options))


def _pvalue(procedure: Procedure, beta0: float) -> float:
    return float(procedure.decide(np.full(len(procedure.tested), beta0)).pvalue)


@working("report")
def _whole(regression: Regression, level: float, summary: Summary) -> dict[str, Any]:
    chosen, best = plan(regression), recommend(regression, level).test
    with warnings.catch_warnings(action="ignore", category=IVWarning):  # the rows repeat them
        facts = diagnose(regression, None, chosen.many_controls, False)
    fits = {}
    for row, options in chosen.estimators.items():
        if row == "ujive" and (kept := _tried(kept_variation, regression).value or 0) < MOST:
            fits[row] = _Tried(None, [advice.on_trimming(kept)])
        else:
            fits[row] = _tried(estimate, regression, row, options)
    tests = {row: _row(regression, row, level, *each.items()) for row, each in chosen.tests.items()}
    found = {row: each.value[0] for row, each in tests.items() if each.value}
    regions = {row: each for row, each in found.items() if isinstance(each, ConfidenceRegion)}
    sets = {row: each for row, each in found.items() if row not in regions}
    test = agreement(regression, level) if found or not tests else None

    remarks: dict[str, list[str]] = {}
    for row, each in (fits | tests).items():
        for text in each.messages:
            if text.split(". ")[-1] not in summary.verdict:
                remarks.setdefault(text.removeprefix(f"{row!r} "), []).append(row)
    notes = [
        summary.verdict,
        *(message for message, voids in regression.sample.mistakes if not voids),
        *advice.on_shapes(sets, best),
        *summary.strength,
        *advice.on_agreement(test, sets),
        *(advice.on_clusters(regression) if facts.f_tilde is not None else []),
        *advice.on_forms(chosen),
        *advice.on_sample(facts, regression.design.full.faint),
        *(f"{advice.named(rows)}: {text}" for text, rows in remarks.items()),
    ]
    estimates = {row: each.value for row, each in fits.items() if each.value}
    curves = {row: tests[row].value[1] for row in sets}
    return dict(zip(_LATER, (facts, estimates, sets, regions, notes, curves, test), strict=True))
