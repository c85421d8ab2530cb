"""The report's plain sentences."""

from itertools import combinations

from ivtools.core.jackknife import jackknife_moments
from ivtools.core.method import ManyControls, obstacle
from ivtools.core.regression import Regression
from ivtools.core.validity import kept_identification
from ivtools.inference.jackknife_ar import cutoff
from ivtools.inference.strength import robust_figure
from ivtools.inference.table import EFFECTS_DIFFER, TESTS
from ivtools.reporting.answer import Recommendation
from ivtools.reporting.plan import Plan
from ivtools.results.confidence_set import ConfidenceRegion, ConfidenceSet
from ivtools.results.diagnostics import FEW_INSTRUMENTS, UNASKED, Diagnostics
from ivtools.results.display import listed, number
from ivtools.results.estimate import Estimate
from ivtools.results.hypothesis import TestResult
from ivtools.results.style import label

STRONG = 23.1  # an effective F above which 2SLS's bias is under 10% of its worst (at the 5% level)
MUCH_LONGER = 1.25
_SOURCES = {
    "jive": "Mikusheva and Sun 2022",
    "ujive": "Kolesár 2013",
    "cjive": "Frandsen, Leslie and McIntyre 2025",
    "post_lasso": "Belloni, Chen, Chernozhukov and Hansen 2012",
    "ar": "Anderson and Rubin 1949",
    "jackknife_lm": "Matsushita and Otsu 2024",
    "jackknife_k": "Navjeevan 2023",
}


def verdict(found: ConfidenceSet | ConfidenceRegion | None, withheld: str | None) -> str:
    if found is None:
        return f"No set is sure to hold its level. {withheld}"
    return f"Report the {label(found.method)} set. It assumes {found.assumes}."


def for_the_paper(regression: Regression, chosen: Recommendation, fit: Estimate) -> str:
    """A sentence for a methods section. It says which parts are this library's own."""
    test, options, dependence = chosen.test, chosen.options, regression.dependence
    test = "jackknife_lm" if test == EFFECTS_DIFFER else test
    source, serial = _SOURCES[test], regression.sample.time is not None
    source += "; Lazarus, Lewis, Stock and Watson 2018" * serial
    source += "; as AKM0 in Adão, Kolesár and Morales 2019" * (dependence.se == "akm")
    source += "; Guggenberger et al. 2012" * ("parameter" in options)
    allowed = ["weak instruments" if test == "ar" else "many weak instruments"]
    allowed += [dependence.feature or "heteroskedasticity"] * ("parameter" not in options)
    ours = {"variance": "effects that differ", "many_controls": "many controls"}
    ours["small_sample"] = "persistence" if serial else "small samples"
    own = [words for option, words in ours.items() if option in options]
    cited = f" ({_SOURCES[fit.method]})" if fit.method in _SOURCES else ""
    return (
        f"For your paper: We report the {label(fit.method)} estimate{cited} and invert the "
        f"{label(test)} test ({source}), which is robust to {listed(allowed)}"
        f"{f', with the corrections in ivtools for {listed(own)}' if own else ''}."
    )


def on_strength(regression: Regression, form: ManyControls, level: float) -> str:
    """One measure, by the rule of `Diagnostics.suited_f`, and one finding."""
    K = regression.design.instruments.rank
    if regression.design.residual_df <= 0:
        return "there is no first-stage F, and 2SLS would equal OLS."
    if regression.n_endogenous > 1 and K > UNASKED:
        return "the joint F is slow to find here: ask for it by name, as diagnostics().robust_f."
    if regression.n_endogenous > 1:
        joint = number(robust_figure(regression, "robust_f"), 3)
        return f"Kleibergen–Paap F = {joint}, for the regressors jointly. It has no cut-off."
    if K < FEW_INSTRUMENTS or obstacle(regression, TESTS["jackknife_lm"]):
        value, least = robust_figure(regression, "effective_f"), STRONG
        name, kind, estimator = "Effective F", regression.dependence.se, "2SLS"
    else:
        moments = jackknife_moments(regression, None, form, False)
        value, least, name, estimator = moments.f_tilde(), cutoff(level), "F̃", "JIVE"
        kind = f"{moments.variances.name.replace('_', '-')} form"
    finding = f"exceeds {round(least, 2)}: strong enough for {estimator}"
    if value <= least:
        finding = f"is below {round(least, 2)}: weak, so trust no Wald interval"
    return f"{name} = {number(value, 3)} ({kind}) {finding}."


def on_disagreement(test: TestResult) -> list[str]:
    return [
        f"The instruments disagree (over-identification, {_p(test.pvalue)}). Either effects differ "
        "between people, which this set allows for, or some instruments are invalid, which no set "
        "does."
    ]


def on_one_effect(one: ConfidenceSet, differ: ConfidenceSet, best: str) -> list[str]:
    """Where that assumption changes the set greatly, the set that is not shown."""
    if differ.length <= MUCH_LONGER * one.length and (0 in one) == (0 in differ):
        return []
    if best == EFFECTS_DIFFER:
        return [f"Assuming one effect for all would shorten the set to {one.to_text(3)}."]
    return [f"One effect for all matters here: if effects differ, the set is {differ.to_text(3)}."]


def on_forms(chosen: Plan) -> list[str]:
    """The rows whose figures are not those of the method's defaults."""
    rows: dict[str, list[str]] = {}
    for row, options in (chosen.estimators | chosen.tests).items():
        for key in options:
            if key not in ("grid", "parameter", "robust", "variance"):  # the table shows those
                rows.setdefault(f"{key}={options[key]!r}", []).append(row)
    forms = "; ".join(f"{option} in {named(each)}" for option, each in rows.items())
    return [f"Forms other than the default: {forms}."] if rows else []


def is_routine(message: str) -> bool:
    """Whether a warning only says how a figure was found, or what `on_shapes` says."""
    return "stands in" in message or "derived from the data" in message


def on_shapes(sets: dict[str, ConfidenceSet], best: str) -> list[str]:
    """What an unbounded, cut off or broken set means."""
    own = [row for row in sets if row.partition(":")[0] == best]  # one for each regressor
    unbounded = [row for row, each in sets.items() if not each.is_bounded]
    cut_off = [row for row, each in sets.items() if each.may_go_on]
    sentences = []
    if set(own) & set(unbounded):
        sentences.append(
            "The instruments are too weak to rule out very large effects, whatever shorter "
            "intervals say."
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


def on_agreement(test: TestResult | None, sets: dict[str, ConfidenceSet]) -> list[str]:
    """The over-identification test, and other signs that no one effect fits all instruments."""
    sentences = []
    if test:
        finding = "disagree" if test.reject else "do not clearly disagree"
        name = test.method.replace(" over-identification", "")
        sentences.append(
            f"Over-identification ({name}): {_p(test.pvalue)}, so the instruments {finding}."
        )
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


def _p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


def _disjoint(first: ConfidenceSet, second: ConfidenceSet) -> bool:
    if first.name != second.name or any(
        each.is_empty or each.may_go_on for each in (first, second)
    ):
        return False
    return all(b < c or d < a for a, b in first.intervals for c, d in second.intervals)
