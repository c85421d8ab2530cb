"""The tables of docs/replication.md."""

from pathlib import Path

import pandas as pd

from ivtools.results import style
from ivtools.simulation import STUDIES, compare
from replication.causes import CAUSES, PAPERS

PUBLISHED = Path(__file__).resolve().parent.parent / "data" / "published"

# The paper's largest gains in power of CLC (krs) over each test, from its section 5.2.
LIM_GAINS = {
    "jackknife_lm": [None, 0.086, 0.056, 0.233, 0.195, 0.185],
    "jackknife_ar": [None, 0.432, 0.5, 0.415, 0.553, 0.5585],
}


def blocks(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    cells = pd.concat([judged(name, results[name]) for name in PAPERS], ignore_index=True)
    return {
        "agreement": agreement(cells),
        "known": known(cells),
        "others": others(cells),
        "critical values": critical_values(results["ayyar_critical_values"]),
        "rescaled": rescaled(results["mikusheva_sun_rescaled"]),
        "gains": gains(results["lim_calibrated"]),
        "counts": counts({name: results[name] for name in STUDIES}),
    }


def markdown(rows: list[dict]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def judged(name: str, ours: pd.DataFrame) -> pd.DataFrame:
    """A study's cells, each with the first cause that covers it."""
    cells = compare(ours, PUBLISHED / f"{name}.csv")
    hidden = ["table", "method", "measure", "note", "instruments"]
    design = [key for key in cells.loc[:, :"method"] if key not in hidden]
    cells["design"] = [
        ", ".join(f"{key.removeprefix('printed_')} {value}" for key, value in row.items())
        for row in cells[design].to_dict("records")
    ]
    cells["cause"] = pd.NA
    for cause in reversed(CAUSES):
        if cause.study == name:
            cells.loc[cells.eval(cause.cells), "cause"] = cause.text
    return cells.assign(table=[PAPERS[name].format(table) for table in cells["table"]])


def share(cells: pd.DataFrame) -> str:
    agree = cells["agrees"]
    return f"{agree.sum():,} of {len(agree):,} ({agree.mean():.0%})" if len(agree) else "none"


def span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (values.min(), values.max())))


def agreement(cells: pd.DataFrame) -> str:
    return markdown(
        [
            {
                "Table": table,
                "Our replications": " to ".join(
                    f"{count:,}" for count in sorted(set(rows["replications"].agg(["min", "max"])))
                ),
                "All cells": share(rows),
                "Cells with no listed difference": share(rows[rows["cause"].isna()]),
            }
            for table, rows in [*cells.groupby("table", sort=False), ("**All**", cells)]
        ]
    )


def known(cells: pd.DataFrame) -> str:
    parts = []
    for cause, covered in cells.groupby("cause", sort=False):
        columns = covered.groupby(["table", "method", "measure"], sort=False)
        rows = [
            {
                "Table": table,
                "Column": f"`{method}` {measure.replace('_', ' ')}",
                "Outside": f"{(~rows['agrees']).sum()} of {len(rows)}",
                "Published": span(rows["published"]),
                "Ours": span(rows["ours"]),
            }
            for (table, method, measure), rows in columns
        ]
        parts += [cause, markdown(rows)]
    return "\n\n".join(parts)


def others(cells: pd.DataFrame) -> str:
    rows = [
        {
            "Table": cell.table,
            "Design": cell.design,
            "Method": f"`{cell.method}`",
            "Published": f"{cell.published:g}",
            "Ours": f"{cell.ours:.3g}",
            "z": f"{cell.z:.1f}",
        }
        for cell in cells[cells["cause"].isna() & ~cells["agrees"]].itertuples()
    ]
    return markdown(rows) if rows else "None."


def critical_values(ours: pd.DataFrame) -> str:
    keys = ["n", "k", "tau", "method"]
    published = pd.read_csv(PUBLISHED / "ayyar_critical_values.csv")
    cells = published.merge(ours.rename(columns={"value": "ours"}), on=keys)
    gap = (cells["ours"] / cells["value"] - 1).abs()
    rows = [
        {"Test": f"`{c.method}`", "k": c.k, "τ": c.tau, "Printed": c.value, "Ours": f"{c.ours:.2f}"}
        for c in cells[gap > 0.01].itertuples()
    ]
    return (
        f"{(gap <= 0.01).sum()} of the {len(gap)} entries agree within "
        f"{gap[gap <= 0.01].max():.2%}. The others:\n\n{markdown(rows)}"
    )


def rescaled(ours: pd.DataFrame) -> str:
    cells = compare(ours, PUBLISHED / "mikusheva_sun_tables.csv")
    cells = cells[cells["measure"].isin(["mean", "rejection", "unbounded"])]
    return markdown(
        [
            {"Published / ours": f"`{method}` {measure}"}
            | {
                f"n = {c.n:,}": f"{c.published:g} / {c.ours:.3g}{'' if c.agrees else ' †'}"
                for c in rows.itertuples()
            }
            for (method, measure), rows in cells.groupby(["method", "measure"], sort=False)
        ]
    )


def gains(curves: pd.DataFrame) -> str:
    rows = []
    for position, ((dgp, n), curve) in enumerate(curves.groupby(["dgp", "n"])):
        power = curve.pivot(index="delta", columns="method", values="rejection")
        row = {"DGP": dgp, "n": f"{n:,}"}
        for test, published in LIM_GAINS.items():
            theirs = "–" if published[position] is None else f"{published[position]:.2f}"
            ours = (power["clc_krs"] - power[test]).max()
            row[f"Over {style.label(test)}: published / ours"] = f"{theirs} / {ours:.2f}"
        rows.append(row)
    return markdown(rows)


def counts(results: dict[str, pd.DataFrame]) -> str:
    return markdown(
        [
            {
                "Study": f"`{name}`",
                "Designs": len(rows[list(STUDIES[name].grid)].drop_duplicates()),
                "Replications stored": f"{rows['replications'].max():,}",
                "Default": f"{STUDIES[name].replications:,}",
                "Failed results": f"{rows['failed'].sum():,} of {rows['replications'].sum():,}",
            }
            for name, rows in results.items()
        ]
    )
