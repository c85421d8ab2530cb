"""Size and power with the China shock's shares, weights and controls, and shocks that are drawn.

As in the placebo of Adão, Kolesár and Morales (2019), z = Wg is new in every sample. The treatment
is πz + v and has no effect. The errors are the real outcome and treatment, or else are drawn, with
half of their variance from sector shocks.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ivtools import IVWarning, Model, datasets
from ivtools.algebra.rows import indicator
from replication.words import markdown

ENDOGENEITY, DISTANCE = 0.6, 0.5


class Design(NamedTuple):
    real_errors: bool = False
    first_stage: float = 1.0  # π. Net of the controls, z and both errors have a variance of one.
    shocks: str = "normal"  # or "real", the data's with random signs; or "clustered"
    digits: int = 4  # of the industries
    zone_effects: bool = False
    sector_cluster: bool = False


DESIGNS = {
    "Real outcome": Design(real_errors=True),
    "Real outcome, real shocks with random signs": Design(real_errors=True, shocks="real"),
    "Sector shocks in the error": Design(),
    "The same, weak instrument": Design(first_stage=0.1),
    "Shocks correlated within sector clusters": Design(shocks="clustered", sector_cluster=True),
    "Two-digit sectors": Design(digits=2),
    "Zone effects, sector clusters": Design(zone_effects=True, sector_cluster=True),
    "Zone effects, no sector clusters": Design(zone_effects=True),
}


def simulate(design: Design, replications: int, random: np.random.Generator) -> dict[str, float]:
    data, shares, sic = datasets.china_shock()
    industry = sic.to_numpy() // 10 ** (4 - design.digits)
    sector = pd.factorize(2 * industry + sic.index.str.endswith("2000"))[0]
    W, groups = sparse.csr_array(shares) @ indicator(sector), pd.factorize(sic // 10)[0]
    real = np.linalg.lstsq(shares, data.IV)[0]
    effects = data.czone if design.zone_effects else data.division
    controls = data.filter(regex="^t2$" if design.zone_effects else "^t2$|^l_").astype(float)
    common = {"controls": controls, "fixed_effects": effects, "weights": data.weights}
    sectors = {"shares": W, "sector_cluster": groups if design.sector_cluster else None}

    def exposures(count: int, kind: str) -> np.ndarray:
        shocks = random.normal(size=(W.shape[1], count))
        if kind == "real":
            shocks = np.sign(shocks) * (real - real.mean())[:, None]
        elif kind == "clustered":
            shocks += random.normal(size=shocks.shape)[groups]
        return standardised(W @ shocks)

    def standardised(columns: np.ndarray) -> np.ndarray:
        """On average over the columns, so that the shocks stay independent."""
        left = shared.controls.residuals(columns * shared.root_weights[:, None])
        return columns / np.sqrt(np.mean(left**2))

    first = Model(data.d_sh_empl, data.shock, W @ np.arange(W.shape[1]), **common, **sectors)
    shared = first._regression.design
    zs, kind = exposures(replications, design.shocks), design.shocks.replace("real", "normal")
    es, rest = (
        (exposures(replications, kind) + standardised(random.normal(size=zs.shape))) / 2**0.5
        for _ in range(2)
    )
    vs = ENDOGENEITY * es + np.sqrt(1 - ENDOGENEITY**2) * rest
    if design.real_errors:
        es, vs = (
            standardised(data[[name] * replications].to_numpy()) for name in ("d_sh_empl", "shock")
        )
    draws = []
    for z, e, v in zip(zs.T, es.T, vs.T, strict=True):
        sample = e, design.first_stage * z + v, z
        model = Model(*sample, **common, **sectors)
        model._regression.design.dependence = shared.dependence  # the shares are factored once
        by_state = Model(*sample, **common, cluster=data.statefip)
        draws.append(
            {
                "state_clusters": by_state.test().reject,
                "akm": model.test("wald", estimator="2sls").reject,
                "akm0": model.test().reject,
                "power": np.mean([model.test(beta0=b).reject for b in (-DISTANCE, DISTANCE)]),
            }
        )
    return pd.DataFrame(draws).mean().to_dict() | {"withheld": int(first.report().withheld)}


def run(replications: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    with warnings.catch_warnings(action="ignore", category=IVWarning):  # `withheld` records them
        rows = [
            {"design": name, "replications": replications}
            | simulate(design, replications, np.random.default_rng(seed))
            for seed, (name, design) in enumerate(DESIGNS.items())
        ]
    designs = {name: f"{each}, seed {seed}" for seed, (name, each) in enumerate(DESIGNS.items())}
    return pd.DataFrame(rows), {
        "endogeneity": ENDOGENEITY,
        "distance": DISTANCE,
        "designs": designs,
    }


def blocks(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    titles = {"state_clusters": "State clusters", "akm": "AKM", "akm0": "AKM0"}
    titles["power"] = "AKM0's power"
    rows = [
        {"Design": row["design"]}
        | {f"{title}, %": f"{100 * row[name]:.1f}" for name, title in titles.items()}
        | {"Marked": "no" if row["withheld"] else "yes"}
        for row in results["shift_share"].to_dict("records")
    ]
    return {"shares": markdown(rows)}
