"""The size and power of `many_controls="cr2"`, on large clusters that cross the fixed effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ivtools.simulation.designs.parts import correlated_normals, fixed_generator, template

LAYOUTS = {
    "districts": "40 districts that cross judges and dates",
    "terms": "Each judge's cases in each of two terms",
    "weeks": "40 weeks that each hold half of some dates",
    "two-way": "40 districts, and defendants",
}


@dataclass(frozen=True)
class Districts:
    """Eighty weak judges, and a fixed effect for each date of eight cases.

    A tenth of the errors' variance is common to a cluster, and a tenth to a judge within it.
    """

    layout: str
    n: int = 1600
    beta = 0.0

    @cached_property
    def _fixed(self):
        random, date = fixed_generator(21), np.arange(self.n) // 8
        judge, district, defendant = (random.integers(k, size=self.n) for k in (80, 40, self.n))
        clusters = {
            "districts": [district],
            "terms": [2 * judge + date % 2],
            "weeks": [(date + random.integers(2, size=self.n)) % 40],
            "two-way": [district, defendant],
        }[self.layout]
        z = sparse.csr_array(np.eye(80)[judge])
        shared = [np.arange(self.n), clusters[0], 80 * clusters[0] + judge]
        leniency = 0.3 * random.standard_normal(80)[judge]
        return template(z, fixed_effects=date, cluster=clusters), shared, leniency

    def __call__(self, rng):
        model, shared, leniency = self._fixed
        e, v = sum(
            share**0.5 * correlated_normals(rng, codes.max() + 1, 0.6)[:, codes]
            for share, codes in zip((0.8, 0.1, 0.1), shared, strict=True)
        )
        return model.with_outcomes(e, leniency + v)


def large_cluster_sizes() -> Iterator[tuple]:
    quick = {"many_controls": "cr2"}
    tests = {name: (name, quick) for name in ("jackknife_lm", "jackknife_ar")}
    tests["published"] = "jackknife_ar"
    for layout, label in LAYOUTS.items():
        yield label, Districts(layout), tests, 500, [0.0, -0.3]
