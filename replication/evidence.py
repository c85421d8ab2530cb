"""The manual's tables of our own studies."""

from typing import Any

import pandas as pd

from ivtools.results.style import label
from ivtools.simulation.designs import Common
from replication.tables import markdown

COMPARED = [
    "wald_2sls", "wald_jive", "ar", "clr", "mclr", "jackknife_ar", "jackknife_lm", "clc",
    "jackknife_k", "sup_score", "thresholding", "recommended",
]  # fmt: skip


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
    power.index = [f"{kind}, `{method}`" for kind, method in power.index]
    return {
        "sizes": table(spans.rename("`{}`".format), "Size, %"),
        "limits": table(missed, "Size, %"),
        "power": table(power.map(percent), "Rejection rate, %, at β − β₀ of"),
    }


def of_comparison(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    rows = results["common_comparison"].query("method in @COMPARED")
    rows = rows.assign(design=rows["design"].str.replace(r"n=200,(k=30,)?", "", regex=True))
    size, power = (
        part.pivot_table("rejection", "design", "method", sort=False)[COMPARED]
        for part in (rows.query("delta == 0"), rows.query("delta != 0"))
    )
    invalid = size > 0.08
    size = size.map(percent).mask(invalid, "**" + size.map(percent) + "**")
    power = power.map("{:.0%}".format).replace("nan%", "–").mask(invalid.loc[power.index], "×")
    size, power = (each.set_axis(each.index.str.replace(",", ", ")) for each in (size, power))
    size, power = (each.rename(columns=label) for each in (size, power))
    return {"size": table(size, "Size, %"), "power": table(power, "Mean power")}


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
