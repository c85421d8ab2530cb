"""Designs on which a test's usual form fails. With other parameters, it holds on each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import signal, special

from ivtools import Model
from ivtools.simulation.designs.parts import correlated_normals, fixed_generator, template


@dataclass(frozen=True)
class Lottery:
    """A share of applicants win one of several offers, which raises take-up from 25% to 70%.

    The outcome is an event of the given rate, or else a lognormal cost. There is no effect.
    """

    winners: float = 0.08
    rate: float | None = 0.015
    offers: int = 1
    n: int = 1500
    beta = 0.0

    @cached_property
    def _fixed(self):
        rows = np.arange(self.n)
        won = rows < self.winners * self.n
        offers = np.eye(self.offers)[rows % self.offers] * won[:, None]
        return template(offers), special.ndtri(np.where(won, 0.3, 0.75))

    def __call__(self, rng):
        model, threshold = self._fixed
        need, luck = correlated_normals(rng, self.n, 0.3)
        y = luck > -special.ndtri(self.rate) if self.rate else np.exp(1.8 * luck - 1.62)
        return model.with_outcomes(1.0 * y, 1.0 * (need > threshold))


@dataclass(frozen=True)
class Quarters:
    """AR(1) instruments and errors. `noise` adds a white error of that size to the outcome."""

    instrument_ar: float = 0.9
    error_ar: float = 0.75
    k: int = 1
    noise: float = 0.0
    periods: int = 160
    lags: int = 4
    beta = 0.5

    def __call__(self, rng):
        def persistent(shocks, root):
            shocks[..., 0] /= np.sqrt(1 - root**2)  # a stationary start
            return signal.lfilter([np.sqrt(1 - root**2)], [1, -root], shocks)

        z = persistent(rng.standard_normal((self.k, self.periods)), self.instrument_ar)
        e, v = persistent(correlated_normals(rng, self.periods, 0.6), self.error_ar)
        x = 0.5 * z.sum(axis=0) / self.k**0.5 + v
        y = self.beta * x + e + self.noise * rng.standard_normal(self.periods)
        return Model(y, x, z.T, time=np.arange(self.periods), lags=self.lags)


@dataclass(frozen=True)
class Groups:
    """Each group moves its own compliers, whose effect is 1 plus `spread` times a fixed draw.

    The groups are judges, or with `offer` cells in which half of the rows get an offer. x is a
    dose. `concentration` is the sum of squares of the first stage, over its error's variance.
    """

    groups: int = 5
    size: int = 200
    offer: bool = False
    spread: float = 1.0
    concentration: float = 15.0
    endogeneity: float = 0.85

    @cached_property
    def _fixed(self):
        random, group = fixed_generator(40), np.repeat(np.arange(self.groups), self.size)
        slope, effect = random.standard_normal((2, self.groups))[:, group]
        if self.offer:
            offered = np.arange(len(group)) % 2
            first = (1 + slope / 2) * (offered - 0.5)
            model = template(np.eye(self.groups)[group] * offered[:, None], fixed_effects=group)
        else:
            first, model = slope - slope.mean(), template(pd.Categorical(group))
        first = first * np.sqrt(self.concentration / (first @ first))
        effect = effect - first**2 @ effect / (first @ first)  # so that the weighted mean is one
        return model, first, 1 + self.spread * effect

    beta = 1.0

    def __call__(self, rng):
        model, first, effect = self._fixed
        e, v = correlated_normals(rng, len(first), self.endogeneity)
        # In cells the effect applies to the whole dose; among judges, to what the judge adds.
        y = effect * first + (effect if self.offer else 1) * v + e
        return model.with_outcomes(y, first + v)


@dataclass(frozen=True)
class LeaveOutMean:
    """Detention raises conviction by 0.25. The instrument is the judge's rate in other cases."""

    per_court: int = 3
    judges: int = 90
    cases: int = 25
    beta = 0.25
    formula = "convicted ~ 1 | court | detained ~ leniency"

    def frame(self, rng):
        judge = np.arange(self.judges * self.cases) % self.judges
        strictness = 0.15 * fixed_generator(41).standard_normal(self.judges)[judge]
        risk, guilt = correlated_normals(rng, len(judge), 0.6)
        cases = pd.DataFrame({"judge": judge, "court": judge // self.per_court})
        cases["detained"] = 1.0 * (risk + strictness > 0)
        cases["convicted"] = 1.0 * (special.ndtr(guilt) > 0.7 - self.beta * cases.detained)
        others = cases.groupby("judge").detained.transform("sum") - cases.detained
        return cases.assign(leniency=others / (self.cases - 1))

    def __call__(self, rng):
        return Model.from_formula(self.formula, self.frame(rng))


@dataclass(frozen=True)
class Dockets:
    """Judges, with cells that cross the clusters. `direct` is the size of their own effects."""

    judges: int = 8
    cell: int = 3
    cluster: int = 1
    direct: float = 0.0
    n: int = 900
    beta = 0.0

    @cached_property
    def _fixed(self):
        random, unit = fixed_generator(42), np.arange(self.n) // self.cluster
        judge, cell = random.permutation(self.n) % self.judges, random.permutation(self.n)
        clusters = unit if self.cluster > 1 else None
        model = template(pd.Categorical(judge), fixed_effects=cell // self.cell, cluster=clusters)
        return model, unit, random.standard_normal((2, self.judges))[:, judge]

    def __call__(self, rng):
        model, unit, (leniency, own) = self._fixed
        e, v = sum(correlated_normals(rng, self.n, 0.5)[:, rows] for rows in (unit, slice(None)))
        return model.with_outcomes(e + self.direct * own, 0.6 * leniency + v)
