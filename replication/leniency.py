"""Size and power, at 5%, of a leniency design's checks and of the test that subgroups agree."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import ivtools
from replication.evidence import percent
from replication.tables import markdown

N = 1_200
SORTING, DEFIERS, GAP = 0.4, 0.08, 1.0  # the faults against which power is measured


@dataclass
class Court:
    """A case is treated if its resistance is below its judge's rate."""

    judges: int = 40
    spread: float = 0.35  # the rates run from one half less this to one half plus this
    cell: int = N
    cluster: int = 1  # cases that share a judge and half of each shock, but not a group
    groups: int = 2
    first_group: float = 1.0  # how much of the judges' differences reaches the first group

    def __post_init__(self) -> None:
        random = np.random.default_rng(0)
        self.unit = np.arange(N) // self.cluster
        judge = random.permutation(N // self.cluster)[self.unit] % self.judges
        self.group = random.integers(self.groups, size=N)
        self.leniency = np.linspace(-self.spread, self.spread, self.judges)[judge]
        self.model = ivtools.Model(
            *random.normal(size=(2, N)),
            pd.Categorical(judge),
            fixed_effects=random.permutation(N) // self.cell,
            cluster=self.unit if self.cluster > 1 else None,
        )

    def rejects(self, test: str, faulty: bool, random: np.random.Generator) -> bool:
        shared, own = random.normal(size=(2, 4, N))
        resistance, noise, trait, kind = (shared[:, self.unit] + own) / np.sqrt(2)
        leniency = self.leniency * np.where(self.group == 0, self.first_group, 1)
        # These cases have outcomes of their own. The judges ignore them, which puts their shares on
        # the null's boundary, or else treat them the other way round.
        apart = (special.ndtr(kind) < DEFIERS) & (test == "monotonicity")
        x = special.ndtr(resistance) < 0.5 + leniency * np.where(apart, -1.0 * faulty, 1)
        error = 0.6 * resistance + 0.8 * noise
        y = (0.3 + GAP * (faulty and test == "difference") * (self.group == 0)) * x + error
        if test == "monotonicity":
            y = np.where(apart, 3, np.clip(np.round(y), -2, 2))
        model = self.model.with_outcomes(y, x)
        if test == "balance":
            return model.balance(np.c_[error + SORTING * faulty * leniency, trait > 1]).reject
        return (
            model.by(self.group).difference() if test == "difference" else model.monotonicity()
        ).reject


DESIGNS: dict[str, dict[str, Any]] = {
    "100 judges": {"judges": 100},
    "8 judges, cells of 4": {"judges": 8, "cell": 4},
    "8 judges, cells of 2": {"judges": 8, "cell": 2},
    "Clusters of 6 that span the groups": {"judges": 10, "cluster": 6},
    "Clusters of 2 that cross cells of 6, four groups": {"cluster": 2, "cell": 6, "groups": 4},
    "Weak judges": {"spread": 0.1},
    "Judges who ignore one group": {"judges": 8, "first_group": 0.0},
}
TESTS = ["balance", "monotonicity", "difference"]


def run(replications: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    rows = []
    for name, settings in DESIGNS.items():
        court = Court(**settings)
        for test, faulty in [(test, faulty) for test in TESTS for faulty in (False, True)]:
            count = replications // 4 + 1 if faulty else replications
            with warnings.catch_warnings(action="ignore", category=ivtools.IVWarning):
                found = [
                    court.rejects(test, faulty, np.random.default_rng([1, k])) for k in range(count)
                ]
            rows.append([name, test, faulty, count, np.mean(found)])
    table = pd.DataFrame(rows, columns=["design", "test", "faulty", "replications", "rejection"])
    return table, {"n": N, "sorting": SORTING, "defiers": DEFIERS, "gap": GAP}


def blocks(results: dict[str, pd.DataFrame]) -> dict[str, str]:
    rates = results["leniency"].set_index(["design", "test", "faulty"]).rejection.to_dict()
    rows = [
        {"Size, % (power)": name}
        | {
            test.title(): f"{percent(rates[name, test, False])} ({rates[name, test, True]:.0%})"
            for test in TESTS
        }
        for name in DESIGNS
    ]
    return {"rates": markdown(rows)}
