"""Run the cases one at a time, and print their table. Exits with 1 if two answers disagree."""

import argparse
import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import Case, load_cases, measure
from ivtools.errors import suggest

PAGE = Path(__file__).resolve().parent.parent / "docs" / "performance.md"
START, END = "<!-- results -->\n", "<!-- end of results -->"


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.1 else f"{seconds:.3g} s"


def targets(case: Case, own: dict, other: dict | None) -> tuple[list[str], bool]:
    """Each target with its verdict, and whether the answers agree."""
    checks, agreed = [], True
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
    if other and case.agrees:
        ours, theirs = np.ravel(own["answer"]), np.ravel(other["answer"])
        agreed = ours.shape == theirs.shape and np.allclose(ours, theirs, case.agrees, 0)
        checks.append((f"same answer as `{case.versus}` to {case.agrees:g}", agreed))
    return [words if met else f"**missed:** {words}" for words, met in checks], agreed


def main() -> int:
    cases = load_cases()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(cases)} (default: all)")
    parser.add_argument("--write", action="store_true", help=f"put the table into docs/{PAGE.name}")
    args = parser.parse_args()
    for name in set(args.names) - set(cases):
        parser.error(f"unknown case {name!r}. {suggest(name, cases)}")

    lines = ["| Case | Work | Time | Peak memory | Targets |", "|---|---|--:|--:|---|"]
    print(*lines, sep="\n")
    results: dict[str, dict] = {}
    all_agree = True
    for wanted in args.names or cases:
        for name in (cases[wanted].versus, wanted):
            if name is None or name in results:
                continue
            case, own = cases[name], measure(name)
            verdicts, agreed = targets(case, own, results.get(case.versus))
            results[name], all_agree = own, all_agree and agreed
            figures = f"{duration(own['seconds'])} | {own['gigabytes']:.2f} GB"
            lines.append(f"| `{name}` | {case.title} | {figures} | {'; '.join(verdicts)} |")
            print(lines[-1], flush=True)
    if args.write:
        text = PAGE.read_text()
        start, end = text.index(START) + len(START), text.index(END)
        earlier = text[start:end].splitlines() if args.names else []
        rows = {line.split("|")[1]: line for line in earlier + lines}
        PAGE.write_text(text[:start] + "\n".join(rows.values()) + "\n" + text[end:])
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
