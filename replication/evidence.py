"""The manual's tables of our own studies."""

import re
from typing import Any

import pandas as pd

from ivtools.results.style import label
from ivtools.simulation.designs import Common
from replication.tables import markdown

COMPARED = [
    "wald_2sls", "wald_jive", "ar", "clr", "mclr", "jackknife_ar", "jackknife_lm", "clc",
    "jackknife_k", "sup_score", "thresholding", "recommended",
]  # fmt: skip

CHANGES = {
    "strength=0.0": "Irrelevant instruments",
    "strength=3.0": "The base design",
    "strength=10.0": "Strong instruments",
    "k=3": "3 instruments",
    "k=100": "100 instruments",
    "k=250": "250 instruments",
    "heteroskedastic=False": "Homoskedastic",
    "instruments=dummy": "Dummy instruments",
    "cell=4": "Fixed effects of 4 rows",
    "cluster=4": "Clusters of 4 rows",
    "endogeneity=0.95,strength=0.0": "Irrelevant instruments, endogeneity 0.95",
}
WORDS = {
    "recommended": "Recommended",
    "published": "Published",
    "two_step_nominal": "Two-step, nominal form",
    "f_tilde": "F̃ calls useless instruments relevant",
    "heterogeneous": "LM, heterogeneous variance",
    "leave_three_out": "LM, leave-three-out variance",
    "many_controls": "LM, many controls",
}
SUFFIXES = {"_many": "many controls", "_cluster": "clustered", "_small_sample": "small sample"}
# What varies within one row of the table of sizes.
WITHIN_ROW = r"( a little)?, \d+ cases each.*| with a mean F.*"


def in_words(method: str) -> str:
    for suffix, words in SUFFIXES.items():
        if method.endswith(suffix):
            return f"{label(method.removesuffix(suffix))}, {words}"
    return WORDS.get(method) or label(method)


def of_repairs(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    rows = [
        {
            "Design": design,
            "Test": "LM, as published" if method == "published" else in_words(method),
            "Size, %": percent(part.query("delta == 0")["rejection"].mean()),
            "Power, %": percent(part.query("delta != 0")["rejection"].mean()),
        }
        for (design, method), part in results["repair_prices"].groupby(
            ["design", "method"], sort=False
        )
    ]
    return {
        "sizes": sizes_by_design(results["user_sizes"]),
        "clusters": sizes_by_design(results["cluster_sizes"]),
        "prices": markdown(rows),
        "awkward": size_and_power(results["awkward_sizes"], "delta != 0", "Published"),
        "agreement": size_and_power(
            results["agreement_sizes"], "design.str.endswith('invalid')", "Hansen's J"
        ),
    }


def size_and_power(results: pd.DataFrame, false_null: str, usual: str) -> str:
    """Each cell is a size, with the power after it."""
    names = {"usual": usual, "heterogeneous": "Heterogeneous", "recommended": "Recommended"}
    results = results.assign(
        false=results.eval(false_null), design=results["design"].str.removesuffix(", invalid")
    )
    size, power = (
        part.pivot_table("rejection", "design", "method", sort=False)
        for _, part in results.groupby("false")
    )
    shown = power.map(lambda share: f" ({100 * share:.0f})", na_action="ignore")
    cells = size.map(percent) + shown.reindex_like(size).fillna("")
    return table(cells[[key for key in names if key in cells]].rename(columns=names), "Design")


def sizes_by_design(results: pd.DataFrame) -> str:
    rows = []
    names = results["design"].map(lambda label: re.sub(WITHIN_ROW, "", label))
    for name, part in results.groupby(names, sort=False):
        row = {"Design": name}
        for method in ("published", "recommended"):
            if method in set(results["method"]):
                rates = part.loc[part["method"] == method, "rejection"]
                row[f"{WORDS[method]}, %"] = "refused" if rates.isna().all() else span(rates)
        rows.append(row | {"Marked": "no" if part["withheld"].max() > 0.5 else "yes"})
    return markdown(rows)


def of_variants(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    sizes, limits = results["common_variants"], results["common_limits"]
    sizes = sizes.assign(structure=[structure(row) for row in sizes.itertuples()])
    limits = limits.assign(structure=[structure(row) for row in limits.itertuples()])
    spans = sizes.pivot_table("rejection", "method", "structure", span, sort=False)
    missed = limits.pivot_table("rejection", "structure", "method", span, sort=False)
    missed["Warns"] = (
        limits.groupby("structure")["warned"].min().gt(0).map({True: "yes", False: "no"})
    )
    power = results["common_prices"].pivot_table("rejection", ["instruments", "method"], "delta")
    power.index = [f"{in_words(method)}; {kind} instruments" for kind, method in power.index]
    large = results["large_cluster_sizes"].pivot_table(
        "rejection", ["delta", "design"], "method", sort=False
    )
    large = large.loc[0].map(percent) + " (" + large.loc[-0.3].map(percent) + ")"
    return {
        "large": table(large.rename(columns=in_words), "Rejection rate, %"),
        "sizes": table(spans.rename(in_words), "Size, %"),
        "limits": table(missed.rename(columns=label), "Size, %"),
        "power": table(power.map(percent), "Rejection rate, %, at β − β₀ of"),
    }


def of_comparison(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    rows = results["common_comparison"].query("method in @COMPARED")
    changed = rows["design"].str.replace(r"n=200,(k=30,)?", "", regex=True)
    rows = rows.assign(design=changed.map(CHANGES))
    size, power = (
        part.pivot_table("rejection", "design", "method", sort=False)[COMPARED]
        for part in (rows.query("delta == 0"), rows.query("delta != 0"))
    )
    invalid = size > 0.08
    size = size.map(percent).mask(invalid, "**" + size.map(percent) + "**")
    power = power.map("{:.0%}".format).replace("nan%", "–").mask(invalid.loc[power.index], "×")
    size, power = (each.rename(columns=in_words) for each in (size, power))
    return {"size": table(size, "Size, %"), "power": table(power, "Mean power")}


def of_estimators(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    rows = results["standard_errors"].replace({"design": {"heterogeneous": "effects_differ"}})
    is_default = rows["se"].fillna("default").eq("default") | rows["method"].eq("2sls")
    names = rows["method"].replace({"sargan": "Sargan", "jackknife": "Jackknife"}).map(label)
    rows = rows.assign(
        method=names.where(is_default, names + ", " + rows["se"] + " standard error"),
        design=rows["design"].str.replace("_", " ").str.capitalize(),
    )
    coverage, rejection = (
        rows[rows["measure"] == measure].pivot_table("share", "method", "design", sort=False)
        for measure in ("coverage", "rejection")
    )
    return {
        "coverage": table(coverage.map(percent), "Coverage, %"),
        "overidentification": table(rejection.map(percent), "Rejections, %"),
    }


def structure(row: Any) -> str:
    parts = []
    if row.cluster:
        parts.append(f"{Common.n // row.cluster} {'unequal' if row.unequal else 'equal'} clusters")
    if row.cell:
        parts.append(f"{'crossed ' * getattr(row, 'crossed', False)}cells of {row.cell}")
    return ", ".join(parts)


def percent(share: float) -> str:
    return "–" if pd.isna(share) else f"{100 * share:.1f}"


def span(shares: pd.Series) -> str:
    return "–".join(dict.fromkeys(map(percent, (shares.min(), shares.max()))))


def table(frame: pd.DataFrame, corner: str) -> str:
    return markdown(frame.fillna("–").rename_axis(corner).reset_index().to_dict("records"))
