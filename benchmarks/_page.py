"""The stored results, and the tables and the figure that docs/performance.md makes of them."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import CASES, Case

STORED = Path(__file__).with_name("results.json")
PAGE = Path(__file__).resolve().parent.parent / "docs" / "performance.md"
HEADER = "| Case | Work | Time | Peak memory | Targets |\n|---|---|--:|--:|---|"
PANELS = {
    "The same calculation on the census": {
        "census_2sls": "2SLS,\nbeside pyfixest",
        "census_liml": "LIML,\nbeside linearmodels",
        "census_ar": "Anderson–Rubin set,\nbeside ivmodels",
    },
    "A million court records: the report\nbeside one 2SLS in pyfixest": {
        "courts_report": "One fixed effect",
        "crossed_report": "Three fixed effects",
        "defendants_report": "Defendant clusters",
    },
}

Results = dict[str, dict]


def stored() -> Results:
    return json.loads(STORED.read_text())


def store(new: Results) -> None:
    results = stored() | new
    lines = [f'  "{name}": {json.dumps(results[name])}' for name in CASES if name in results]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.1 else f"{seconds:.3g} s"


def targets(case: Case, own: dict, other: dict | None) -> list[str]:
    """Each target with its verdict."""
    checks = []
    if case.seconds:
        checks.append((duration(case.seconds), own["seconds"] <= case.seconds))
    if case.gigabytes:
        checks.append((f"{case.gigabytes:g} GB", own["gigabytes"] <= case.gigabytes))
    if other and case.ratio:
        ratio = own["seconds"] / other["seconds"]
        words = f"{ratio:.3g} times the time of `{case.versus}` (at most {case.ratio:.3g})"
        if case.ratio <= 1:
            words = (
                f"{1 / ratio:.3g} times as fast as `{case.versus}` (at least {1 / case.ratio:g})"
            )
        checks.append((words, ratio <= case.ratio))
    if other and case.memory_ratio:
        ratio = own["gigabytes"] / other["gigabytes"]
        words = f"{ratio:.2g} times its memory (at most {case.memory_ratio:g})"
        checks.append((words, ratio <= case.memory_ratio))
    if case.agrees:
        words = f"same answer as `{case.versus}` to {case.agrees:g}"
        checks.append((words, own["agreed"]))
    if case.moves:
        words = f"moves an end by {own['moved']:.3%} of its set's length (at most {case.moves:.0%})"
        checks.append((words, own["agreed"]))
    return [words if met else f"**missed:** {words}" for words, met in checks]


def row(name: str, results: Results) -> str:
    case, own = CASES[name], results[name]
    figures = f"{duration(own['seconds'])} | {own['gigabytes']:.2f} GB"
    verdicts = "; ".join(targets(case, own, results.get(case.versus)))
    return f"| `{name}` | {case.title} | {figures} | {verdicts} |"


def text(results: Results) -> str:
    """The page keeps its prose. What stands between two `<!-- file -->` lines is replaced."""
    page = PAGE.read_text(encoding="utf-8")
    for file in {case.file for case in CASES.values()}:
        rows = [row(name, results) for name in results if CASES[name].file == file]
        before, _, after = page.split(mark := f"<!-- {file} -->\n")
        page = before + "\n".join([mark, HEADER, *rows, "", mark]) + after
    return page


def figure(results: Results) -> Figure:
    drawn = Figure(figsize=(9.5, 3.3), layout="constrained")
    for ax, (title, names) in zip(drawn.subplots(1, 2), PANELS.items(), strict=True):
        for who, shift, color in [("ivtools", -0.19, "#0072B2"), ("Other package", 0.19, "#BBB")]:
            shown = [results[name if shift < 0 else CASES[name].versus] for name in names]
            places = [k + shift for k in range(len(names))]
            bars = ax.barh(
                places, [each["seconds"] for each in shown], 0.36, color=color, label=who
            )
            words = [f"{each['seconds']:.1f} s, {each['gigabytes']:.1f} GB" for each in shown]
            ax.bar_label(bars, words, padding=3, fontsize=9)
        ax.set_yticks(range(len(names)), names.values())
        ax.set_title(title, fontsize=11)
        ax.set(xlabel="Seconds", xlim=(0, 1.42 * ax.get_xlim()[1]), ylim=(len(names) - 0.5, -0.5))
        ax.spines[["top", "right"]].set_visible(False)
    drawn.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return drawn


def write() -> None:
    results = stored()
    PAGE.write_text(text(results), encoding="utf-8")
    figure(results).savefig(PAGE.parent / "figures" / "performance.png", dpi=100)
