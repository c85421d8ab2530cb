"""Runs a plan. A method that fails or warns becomes a note, and the rest go on."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ivtools.core.regression import Regression
from ivtools.errors import IVWarning, check_level
from ivtools.estimators.table import estimate
from ivtools.estimators.trimming import kept_variation
from ivtools.inference import table
from ivtools.inference.overidentification import from_moments, overidentification
from ivtools.inference.procedure import Procedure, inverted
from ivtools.inference.strength import diagnose
from ivtools.inference.two_step import cutoff
from ivtools.reporting import advice
from ivtools.reporting.plan import Plan, method_of, plan
from ivtools.results.diagnostics import FEW_INSTRUMENTS, UNASKED, Diagnostics
from ivtools.results.hypothesis import TestResult
from ivtools.results.report import Report
from ivtools.results.style import label

MOST = 0.5  # of x's variation: an estimator that drops more is not shown


class _Remarks(dict[str, list[str]]):
    """Each warning or failure, with the rows that gave it."""

    def add(self, row: str, message: str) -> None:
        self.setdefault(message.removeprefix(f"{row!r} "), []).append(advice.named([row]))

    @contextmanager
    def noting(self, row: str, survive: bool = True) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", IVWarning)
            try:
                yield
            except Exception as error:
                if not survive:
                    raise
                self.add(row, f"not computed. {error}")
        for message in dict.fromkeys(str(each.message) for each in caught):
            self.add(row, message)

    def beyond(self, verdict: str) -> list[str]:
        """The notes, without those that end in what the verdict has said."""
        new = {text: rows for text, rows in self.items() if text.split(". ")[-1] not in verdict}
        return [f"{', '.join(rows)}: {text}" for text, rows in new.items()]


def build_report(regression: Regression, level: float) -> Report:
    check_level(level)
    regression.check_identified()
    chosen, remarks = plan(regression), _Remarks()
    with remarks.noting("Diagnostics", survive=False):
        facts = diagnose(regression, None, chosen.many_controls, False)
        strength = advice.on_strength(facts, level)

    fits, sets, regions = {}, {}, {}
    curves: dict[str, Callable[[float], float]] = {}
    for row, options in chosen.estimators.items():
        with remarks.noting(row):
            if row == "ujive" and (kept := kept_variation(regression)) < MOST:
                remarks.add(row, advice.on_trimming(kept))
            else:
                fits[row] = estimate(regression, row, options)
    for row, options in chosen.tests.items():
        with remarks.noting(row):
            if regression.n_endogenous > 1 and "parameter" not in options:
                regions[row] = table.confidence_set(regression, row, level, options)
                continue
            procedure = table.procedure(regression, method_of(row), level, options)
            sets[row] = inverted(procedure, row.partition(":")[0], level, procedure.bounds)
            curves[row] = partial(_pvalue, procedure)
    agreement = None
    with remarks.noting("Over-identification"):
        if sets or regions or not chosen.tests:
            agreement = _overidentification(regression, chosen, facts, level)

    best = chosen.recommended
    options = dict(chosen.tests.get(best, {}))
    withheld = chosen.withheld
    if best not in sets | regions and not withheld:
        withheld = f"The design calls for the {label(best)} set, which could not be computed."
    verdict = advice.verdict(best, options, chosen.reason, withheld)
    notes = [
        verdict,
        *advice.on_shapes(sets, best),
        *strength,
        *advice.on_agreement(agreement, sets, facts),
        *(advice.on_clusters(regression) if facts.f_tilde is not None else []),
        *advice.on_sample(facts, regression.design.full.faint),
        *remarks.beyond(verdict),
    ]
    return Report(
        outcome=regression.sample.y_name,
        regressors=regression.sample.x_names,
        level=level,
        diagnostics=facts,
        fits=fits,
        sets=sets,
        regions=regions,
        recommended=best,
        options=options,
        notes=notes,
        pvalue_functions=curves,
        withheld=bool(withheld),
        overidentification=agreement,
    )


def _overidentification(
    regression: Regression, chosen: Plan, facts: Diagnostics, level: float
) -> TestResult | None:
    """Hansen's J, or if instruments are many or weak the test that the jackknife rows give free."""
    if facts.n_instruments == facts.n_endogenous or facts.first_stage_f is None:
        return None
    weak = facts.f_tilde is not None and facts.f_tilde <= cutoff(level)
    if facts.n_instruments < FEW_INSTRUMENTS and not weak:
        return overidentification(regression, "hansen", level)
    if facts.f_tilde is None:
        if regression.dependence.correlated and facts.n_instruments > UNASKED:
            return None  # Hansen's J would be slow
        return overidentification(regression, None, level)
    return from_moments(regression, chosen.many_controls, level)


def _pvalue(procedure: Procedure, beta0: float) -> float:
    return procedure.decide(np.array([beta0])).pvalue
