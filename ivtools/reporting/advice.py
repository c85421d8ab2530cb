"""The report's plain sentences."""

from itertools import combinations

from ivtools.core.method import Options
from ivtools.core.regression import Regression
from ivtools.core.validity import kept_identification
from ivtools.inference.two_step import cutoff
from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.diagnostics import FEW_INSTRUMENTS, STATISTICS, Diagnostics
from ivtools.results.display import number
from ivtools.results.hypothesis import TestResult
from ivtools.results.style import label

STRONG = 23.1  # an effective F above which 2SLS's bias is under 10% of its worst (at the 5% level)


def verdict(best: str, options: Options, reason: str, withheld: str | None) -> str:
    if withheld:
        return f"No set is sure to hold its level. {withheld}"
    return f"Report the {'robust ' if options.get('robust') else ''}{label(best)} set. {reason}"


def on_strength(facts: Diagnostics, level: float) -> list[str]:
    """One piece of advice, by the same rule as the two-step row."""
    if facts.first_stage_f is None:
        return ["2SLS would equal OLS here, and there is no first-stage F."]
    sentences = []
    if facts.suited_f != "f_tilde":
        sentences.append(_on_f(facts))
    if facts.f_tilde is not None:
        least = cutoff(level)
        finding = f"is below {least:.2f}: the instruments may be weak, so trust no Wald interval"
        if facts.f_tilde > least:
            finding = f"exceeds {least:.2f}: the instruments are strong enough for JIVE's interval"
        form = str(facts.f_tilde_form).replace("_", "-")
        sentences.append(f"F̃ = {number(facts.f_tilde, 3)} ({form} form) {finding}.")
    elif facts.n_endogenous > 1:
        sentences.append(
            "The Wald intervals need the regressors to be identified jointly, which this measures "
            "and a large F for each does not."
        )
    if facts.n_instruments >= FEW_INSTRUMENTS:
        sentences.append(
            f"With {facts.n_instruments:,} instruments 2SLS can lean toward OLS, and the rule of "
            "10 does not apply to the first-stage F "
            f"(homoskedastic: {number(facts.first_stage_f, 3)})."
        )
    return [" ".join(["Strength:", *sentences])] if sentences else []


def _on_f(facts: Diagnostics) -> str:
    """The effective or Kleibergen–Paap F. It gives the advice only where there is no F̃."""
    name, (value, remark) = STATISTICS[facts.suited_f], facts._explained(facts.suited_f)
    if value is None:
        return f"{name} {remark}"
    finding = ""
    if facts.n_endogenous == 1 and facts.f_tilde is None:
        finding = f" is below {STRONG}: the instruments may be weak, so trust no Wald interval"
        if value > STRONG:
            finding = f" exceeds {STRONG}: the bias of 2SLS is small"
    return f"{name} = {number(value, 3)}, {facts.errors}{',' if finding else ''}{finding}."


def on_shapes(sets: dict[str, ConfidenceSet], best: str) -> list[str]:
    """What an unbounded, cut off or broken set means."""
    own = [row for row in sets if row.partition(":")[0] == best]  # one for each regressor
    unbounded = [row for row, each in sets.items() if not each.is_bounded]
    cut_off = [row for row, each in sets.items() if each.touches_bounds]
    sentences = []
    if set(own) & set(unbounded):
        sentences.append(
            "The instruments are too weak to rule out very large effects. That is the honest "
            "answer; a short interval from another method does not overrule it."
        )
    elif unbounded:
        sentences.append(f"Too little power to rule out very large effects: {named(unbounded)}.")
    if any(len(sets[row].intervals) > 1 for row in own):
        sentences.append("Report every piece of the set, since the coverage is the union's.")
    if cut_off:
        sentences.append(
            f"Cut off by the range searched ({named(cut_off)}): an end marked ≤ or ≥ may lie "
            "further out."
        )
    return [" ".join(sentences)] if sentences else []


def on_agreement(
    test: TestResult | None, sets: dict[str, ConfidenceSet], facts: Diagnostics
) -> list[str]:
    """The over-identification test, and other signs that no one effect fits all instruments."""
    sentences = []
    if test:
        pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
        finding = "disagree" if test.reject else "do not clearly disagree"
        name = test.method.replace(" over-identification", "")
        sentences.append(f"Over-identification ({name}): {pvalue}, so the instruments {finding}.")
        if test.reject and facts.f_tilde is None:
            sentences.append("Weak instruments alone can also make this test reject.")
    empty = [row for row, each in sets.items() if each.is_empty]
    apart = [pair for pair in combinations(sets, 2) if _disjoint(*(sets[row] for row in pair))]
    if empty:
        sentences.append(f"An empty set ({named(empty)}) is no sign of precision.")
    if apart:
        sentences.append(f"Two sets do not overlap ({named(list(apart[0]))}).")
    if empty or apart or (test and test.reject):
        sentences.append(
            "It seems that no single value fits all the instruments. Either some are invalid, and "
            "no row can be trusted; or effects differ between people, and only a set that allows "
            "for that holds."
        )
    return [" ".join(sentences)] if sentences else []


def on_clusters(regression: Regression) -> list[str]:
    if not regression.dependence.clusterings:
        return []
    kept = kept_identification(regression)
    if kept > 0.5:
        return []
    return [
        f"These clusters discard about {min(1 - kept, 0.99):.0%} of the identification. A "
        "jackknife compares only rows of different clusters, and each instrument lies mostly "
        "within one. If instruments are assigned to smaller units at random, cluster on those."
    ]


def on_trimming(kept: float) -> str:
    return (
        f"not shown. It must drop the rows of leverage one, and {1 - kept:.0%} of the regressor's "
        "variation goes with them."
    )


def on_sample(facts: Diagnostics, faint: int) -> list[str]:
    sentences = []
    if facts.n_dropped:
        sentences.append(f"Rows dropped for a missing value or zero weight: {facts.n_dropped:,}.")
    if facts.n_collinear_instruments or facts.n_collinear_controls:
        sentences.append(
            "Collinear columns dropped, base categories included: "
            f"{facts.n_collinear_instruments:,} of the instruments and "
            f"{facts.n_collinear_controls:,} of the controls."
        )
    if faint:
        sentences.append(
            f"Of those, {faint:,} were almost, but not exactly, collinear. That is usually "
            "rounding in the data. For powers of a year or the like, centre it or use poly()."
        )
    return [" ".join(sentences)] if sentences else []


def named(rows: list[str]) -> str:
    parts = (row.partition(":") for row in rows)
    return ", ".join(f"{label(method)} for {x}" if x else label(method) for method, _, x in parts)


def _disjoint(first: ConfidenceSet, second: ConfidenceSet) -> bool:
    if first.name != second.name or any(
        each.is_empty or each.may_go_on for each in (first, second)
    ):
        return False
    return all(b < c or d < a for a, b in first.intervals for c, d in second.intervals)
