"""Leniency designs: each case goes to a judge, and the judges' dummies are the instruments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from ivtools._types import Array, Codes, Mask
from ivtools.errors import check_whole
from ivtools.model import Model
from ivtools.simulation.designs.parts import blocks, design, fixed_generator, template


def _check_courts(size: int) -> None:
    if size != 0:
        check_whole("court_size", size, least=2, or_else=", or 0 for no courts")


@dataclass(frozen=True)
class _Bench:
    """What stays fixed, with an entry for each case."""

    judge: Codes
    cell: Codes | None
    leniency: Array
    skill: Array

    def chance(self, risky: Mask | bool) -> Array:
        """The probability of treatment. A skilled judge treats the risky more often."""
        return np.clip(self.leniency + np.where(risky, self.skill, -self.skill), 0, 1)

    def estimand(self, mean_outcome: Array) -> float:
        """The slope of E[y] on E[x] within cells."""
        mean_x = pd.Series(self.chance(True) + self.chance(False)) / 2
        mean = mean_x.mean() if self.cell is None else mean_x.groupby(self.cell).transform("mean")
        net = mean_x - mean
        return float(net @ mean_outcome / (net @ mean_x))

    @cached_property
    def model(self) -> Model:
        return template(pd.Categorical(self.judge), fixed_effects=self.cell)


@design(judges=2, cases=2, court_size=_check_courts, leniency_sd=(1e-6, 0.5), skill_sd=(0, 0.5))
class Judges:
    """A binary treatment and a binary outcome, with effects that may differ between people.

    A case is treated if a uniform draw u is below its judge's leniency. The judges stay the same
    in every sample, and they affect the outcome only through the treatment.

    Parameters
    ----------
    effects : {"skill", "constant", "declining", "by_court"}
        "constant": treatment raises the chance of the outcome by 0.2. "declining": the effect
        falls from 0.8 at u = 0 to −0.8 at u = 1. "by_court": it is −0.4 and 0.4 in alternate
        courts. "skill": half of the defendants are risky, the outcome is misconduct by a risky
        one who is not detained, and judges differ in how well they tell. Only this last one
        breaks monotonicity.
    judges, cases : int
        The number of judges, and of cases for each.
    court_size : int
        Judges to a court, each court with a fixed effect. With 0 there are no fixed effects, and
        "by_court" alternates between groups of four judges.
    leniency_sd : float
        The standard deviation of leniency, which is uniform around 0.5.
    skill_sd : float
        The standard deviation of skill, which is uniform around 0.03. Skill is added to the chance
        of treatment for the risky, and subtracted for the others. Used by "skill" alone.

    Examples
    --------
    >>> from ivtools.simulation import designs, generator
    >>> design = designs.Judges("constant", judges=48, cases=50)
    >>> round(design.beta, 6)
    0.2
    >>> design(generator(seed=0, replication=0))
    <Model of y on x: 2,400 rows, 48 instrument columns>
    """

    effects: Literal["skill", "constant", "declining", "by_court"] = "skill"
    judges: int = 100
    cases: int = 20
    court_size: int = 0
    leniency_sd: float = 0.1
    skill_sd: float = 0.15

    def __call__(self, rng: np.random.Generator) -> Model:
        resistance, luck = rng.random((2, self.judges * self.cases))
        risky = luck < 0.5
        treated = resistance < self._bench.chance(risky)
        if self.effects == "skill":
            outcome = risky & ~treated
        elif self.effects == "declining":
            untreated_chance = 0.1 + 0.8 * resistance
            outcome = luck < np.where(treated, 1 - untreated_chance, untreated_chance)
        else:
            outcome = luck < 0.25 + resistance / 2 + self._effect * (treated - 0.5)
        return self._bench.model.with_outcomes(1.0 * outcome, 1.0 * treated)

    @property
    def beta(self) -> float:
        """What UJIVE estimates: the slope of mean outcomes on treatment rates, within cells."""
        rate = self._bench.chance(True)
        if self.effects == "skill":
            mean_outcome = (1 - rate) / 2
        elif self.effects == "declining":
            mean_outcome = 0.5 + 0.8 * rate * (1 - rate)
        else:
            mean_outcome = 0.5 + self._effect * (rate - 0.5)
        return self._bench.estimand(mean_outcome)

    @property
    def _effect(self) -> Array | float:
        if self.effects == "constant":
            return 0.2
        court = self._bench.judge // (self.court_size or 4)
        return np.where(court % 2 == 1, 0.4, -0.4)

    @cached_property
    def _bench(self) -> _Bench:
        judge = np.arange(self.judges * self.cases) // self.cases
        leniency, skill = np.sqrt(3) * fixed_generator(0).uniform(-1, 1, (2, self.judges))[:, judge]
        skill = 0.03 + self.skill_sd * skill if self.effects == "skill" else np.zeros(len(judge))
        court = blocks(judge, self.court_size)
        return _Bench(judge, court, 0.5 + self.leniency_sd * leniency, skill)


@design(units=1, leniency_sd=(1e-6, 0.5), skill=(0, 0.5))
class Examiners:
    """Patent examiners who differ in skill, with unequal caseloads and unit-by-year effects.

    The treatment and the outcome are those of `Judges` with `effects="skill"`. Each unit has eight
    examiners, and each examiner 6 to 30 cases spread over five years.

    Parameters
    ----------
    units : int
        The number of art units.
    leniency_sd : float
        The standard deviation of leniency, which is uniform around 0.5.
    skill : float
        The spread of skill, which is uniform around zero with standard deviation 0.9 × `skill`.

    Examples
    --------
    >>> from ivtools.simulation import designs, generator
    >>> round(designs.Examiners(skill=0).beta, 6)
    -0.5
    """

    units: int = 15
    leniency_sd: float = 0.15
    skill: float = 0.15

    def __call__(self, rng: np.random.Generator) -> Model:
        luck, resistance = rng.random((2, len(self._bench.judge)))
        risky = luck < 0.5
        treated = resistance < self._bench.chance(risky)
        return self._bench.model.with_outcomes(1.0 * (risky & ~treated), 1.0 * treated)

    @property
    def beta(self) -> float:
        """What UJIVE estimates: the slope of mean outcomes on treatment rates, within cells."""
        return self._bench.estimand((1 - self._bench.chance(True)) / 2)

    @cached_property
    def _bench(self) -> _Bench:
        random, examiners = fixed_generator(1), 8 * self.units
        caseloads = (5 + random.geometric(0.15, examiners)).clip(max=30)
        examiner = np.repeat(np.arange(examiners), caseloads)
        unit, year = examiner // 8, random.integers(5, size=len(examiner))
        leniency, skill = np.sqrt(3) * random.uniform(-1, 1, (2, examiners))[:, examiner]
        leniency, skill = 0.5 + self.leniency_sd * leniency, 0.9 * self.skill * skill
        return _Bench(examiner, 5 * unit + year, leniency, skill)


@design(rate=(1e-6, 0.5), judges=2, cases=2, court_size=_check_courts)
class RareTreatment:
    """Judges who seldom treat, so that most of them treat nobody in a sample.

    A case is treated if a uniform draw u is below its judge's rate. The outcome is
    y = βx + 1(u < 2 × `rate`) + noise with standard deviation 0.1, so x is highly endogenous.

    Parameters
    ----------
    rate : float
        The mean rate of treatment. The judges' rates are uniform from zero to twice this.
    judges, cases : int
        The number of judges, and of cases for each.
    court_size : int
        Judges to a court, each court with a fixed effect; 0 for none.
    beta : float
        The effect, the same for everyone.
    """

    rate: float = 0.03
    judges: int = 100
    cases: int = 10
    court_size: int = 0
    beta: float = 0.2

    def __call__(self, rng: np.random.Generator) -> Model:
        model, rates = self._fixed
        resistance = rng.random(len(rates))
        x = (resistance < rates).astype(float)
        error = (resistance < 2 * self.rate) + rng.normal(0, 0.1, len(rates))
        return model.with_outcomes(self.beta * x + error, x)

    @cached_property
    def _fixed(self) -> tuple[Model, Array]:
        judge = np.arange(self.judges * self.cases) // self.cases
        rates = fixed_generator(7).uniform(0, 2 * self.rate, self.judges)[judge]
        return template(pd.Categorical(judge), fixed_effects=blocks(judge, self.court_size)), rates


@design(judges=2, cases=2, leniency_sd=0.0, cell=0, cluster=0)
class TwoTreatments:
    """Judges who each set two continuous treatments.

    y = x′β + e, and each treatment is its judge's mean + 0.7e + normal noise with standard
    deviation 0.5. The errors are standard normal and independent.

    Parameters
    ----------
    judges, cases : int
        The number of judges, and of cases for each.
    leniency_sd : float
        The standard deviation of the judges' means. With 0 the instruments are irrelevant.
    varying_endogeneity : bool
        Whether a treatment's slope on e is 0 or 1.4, at random by judge, in place of 0.7.
    cell : int
        Cases to a fixed effect, drawn across judges; 0 for none.
    cluster : int
        Cases to a declared cluster, drawn across judges and cells; 0 for none.
    beta : pair of float
        The two effects.
    """

    judges: int = 60
    cases: int = 10
    leniency_sd: float = 0.15
    varying_endogeneity: bool = False
    cell: int = 0
    cluster: int = 0
    beta: tuple[float, float] = (1.0, -1.0)

    def __post_init__(self) -> None:
        if np.shape(self.beta) != (2,):
            raise ValueError(f"beta is a pair, one effect for each treatment; got {self.beta!r}.")

    def __call__(self, rng: np.random.Generator) -> Model:
        model, means, slopes = self._fixed
        error = rng.standard_normal(len(means))
        x = means + slopes * error[:, None] + rng.normal(0, 0.5, means.shape)
        return model.with_outcomes(x @ self.beta + error, x)

    @cached_property
    def _fixed(self) -> tuple[Model, Array, Array]:
        random, n = fixed_generator(8), self.judges * self.cases
        judge = np.arange(n) // self.cases
        means = self.leniency_sd * random.standard_normal((self.judges, 2))
        slopes = np.full(means.shape, 0.7)
        if self.varying_endogeneity:
            slopes = random.choice([0, 1.4], means.shape)
        cells, clusters = (blocks(random.permutation(n), k) for k in (self.cell, self.cluster))
        model = template(pd.Categorical(judge), 2, fixed_effects=cells, cluster=clusters)
        return model, means[judge], slopes[judge]
