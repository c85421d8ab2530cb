"""Designs with what the papers leave out: clusters, weights, few instruments or extreme rows."""

import math
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from ivtools._types import Array, Codes
from ivtools.errors import check_whole
from ivtools.model import Model
from ivtools.simulation.designs.parts import (
    blocks,
    correlated_normals,
    design,
    fixed_generator,
    template,
)


@design(endogeneity=(-1, 1), dependence=(0, 1), strength=0.0)
class Common:
    """One design for comparing all the methods, with optional fixed effects and clusters.

    y = βx + controls + e and x = π′z + controls + v. The controls are one normal variable and the
    fixed effects. They and z stay the same in every sample.

    Parameters
    ----------
    n, k : int
        The number of rows, and of instruments.
    instruments : {"continuous", "dummy"}
        Normal variables, or the dummies of k + 1 judges. With clusters, half of the variance of the
        first is common to a cluster, or half of a cluster's rows go to its own judge.
    strength : float
        μ²/√(2k), with μ² the sum of squares of π′z net of the controls. It is about the mean of F̃
        when rows are independent.
    endogeneity : float
        The correlation of e and v, given z.
    heteroskedastic : bool
        Whether the variance of e is proportional to 0.5 + (π′z)², with π′z in standard units.
    cell : int
        Rows to a fixed effect; 0 for none.
    cluster : int
        The mean number of rows in a cluster; 0 for independent rows.
    unequal : bool
        Whether clusters have from a third to three times that many rows.
    crossed : bool
        Whether cells cut across clusters, or lie within them.
    dependence : float
        The share of the variance of e and v that is common to a cluster.
    declared : bool
        Whether the model is told of the clusters.
    """

    n: int = 600
    k: int = 40
    instruments: Literal["continuous", "dummy"] = "continuous"
    strength: float = 3.0
    endogeneity: float = 0.6
    heteroskedastic: bool = True
    cell: int = 0
    cluster: int = 0
    unequal: bool = False
    crossed: bool = False
    dependence: float = 0.5
    declared: bool = True
    beta: float = 0.0

    def __call__(self, random: np.random.Generator) -> Model:
        model, signal, controls, spread, cluster = self._fixed
        v, other = _normal(random, self.n, 2, cluster, self.dependence).T
        e = spread * (self.endogeneity * v + np.sqrt(1 - self.endogeneity**2) * other)
        x = signal + controls + v
        return model.with_outcomes(self.beta * x + controls + e, x)

    @cached_property
    def _fixed(self) -> tuple[Model, Array, Array, Array, Codes | None]:
        random, n = np.random.default_rng(0), self.n
        cluster, cells = self._groups(random)
        if self.instruments == "continuous":
            z = _normal(random, n, self.k, cluster, 0.5)
        else:
            judge = random.permutation(n) % (self.k + 1)
            if cluster is not None:
                judge = np.where(random.random(n) < 0.5, cluster % (self.k + 1), judge)
            z = np.eye(self.k + 1)[judge]
        w = random.normal(size=n)
        controls = w if cells is None else w + random.normal(size=cells.max() + 1)[cells]
        told = cluster if self.declared else None
        y, x = random.normal(size=(2, n))  # each draw replaces these
        model = Model(y, x, z, controls=w, fixed_effects=cells, cluster=told)

        index = z @ random.normal(size=z.shape[1])
        net = np.linalg.norm(model._regression.design.controls.residuals(index))
        signal = index * np.sqrt(self.strength * np.sqrt(2 * self.k)) / net
        variance = 0.5 + self.heteroskedastic * ((index - index.mean()) / index.std()) ** 2
        return model, signal, controls, np.sqrt(variance / variance.mean()), cluster

    def _groups(self, random: np.random.Generator) -> tuple[Codes | None, Codes | None]:
        """Each row's cluster and cell."""
        rows = np.arange(self.n)
        cells = blocks(rows, self.cell)
        if not self.cluster:
            return None, cells
        count = self.n // self.cluster
        sizes = np.resize([1 / 3, 1 / 3, 1 / 3, 1, 3] if self.unequal else [1.0], count)
        first_in_cell = rows if cells is None or self.crossed else cells * self.cell
        cluster = np.searchsorted(np.cumsum(sizes) * self.n / sizes.sum(), first_in_cell + 0.5)
        if cells is not None and self.crossed:
            cells = random.permutation(cells)
        return _numbered(cluster), cells


def _normal(
    random: np.random.Generator, n: int, width: int, cluster: Codes | None, share: float
) -> Array:
    """Standard normal columns, with this share of the variance common to each cluster."""
    own = random.normal(size=(n, width))
    if cluster is None:
        return own
    common = random.normal(size=(cluster.max() + 1, width))[cluster]
    return np.sqrt(1 - share) * own + np.sqrt(share) * common


@design(k=1, states=2, years=2, first_stage=0.0, persistence=(-1, 1), endogeneity=(-1, 1))
class StatePanel:
    """States over years, with state and year effects and clusters by state.

    y = βx + year + e and x = π Σ z + sin(year) + v. The instruments and both errors are
    autoregressive within a state, with unit variance. The instruments stay fixed.

    Parameters
    ----------
    k : int
        The number of instruments.
    first_stage : float
        π, the coefficient of each instrument.
    states, years : int
        The size of the panel.
    persistence : float
        The correlation of one year with the next.
    endogeneity : float
        The correlation of e and v.
    weighted : bool
        Whether the states have log-normal population weights, with σ = 1.
    """

    k: int = 10
    first_stage: float = 0.08
    states: int = 50
    years: int = 20
    persistence: float = 0.8
    endogeneity: float = 0.8
    weighted: bool = False
    beta: float = 1.0

    def __call__(self, rng: np.random.Generator) -> Model:
        model, mean_x, year = self._fixed
        e, v = self._persistent(correlated_normals(rng, len(year), self.endogeneity).T).T
        x = mean_x + v
        return model.with_outcomes(self.beta * x + year + e, x)

    def _persistent(self, shocks: Array) -> Array:
        """Stationary AR(1) columns, from independent ones in order of state and then year."""
        series = shocks.reshape(self.states, self.years, -1).copy()
        for year in range(1, self.years):
            series[:, year] *= np.sqrt(1 - self.persistence**2)
            series[:, year] += self.persistence * series[:, year - 1]
        return series.reshape(shocks.shape)

    @cached_property
    def _fixed(self) -> tuple[Model, Array, Codes]:
        random = fixed_generator(2)
        state, year = np.indices((self.states, self.years)).reshape(2, -1)
        z = self._persistent(random.standard_normal((len(state), self.k)))
        weights = random.lognormal(size=self.states)[state] if self.weighted else None
        model = template(z, fixed_effects=[state, year], cluster=state, weights=weights)
        return model, self.first_stage * z.sum(axis=1) + np.sin(year), year


@design(cell=1, judges_per_court=2, month_share=(0, 0.6), leniency_sd=0.0)
class CourtCases:
    """Judges in six courts, with defendants who return and court-by-date effects.

    y = βx + cell effect + e and x = the judge's leniency + cell effect + v. The errors have unit
    variance and correlation 0.8, and 40% of their variance belongs to the defendant. A defendant
    has one, two or three cases, with chances 0.6, 0.3 and 0.1, in one court on dates drawn at
    random. So the defendants cross the cells. Only the errors change between samples.

    Parameters
    ----------
    cluster : {"defendant", "judge_month", "two_way", "judge", "court", None}
        The clusters that the model is told of. "two_way" is defendants and judge-months.
    cell : int
        The mean number of cases in a court on one date.
    fixed_effects : bool
        Whether the cells have effects, in the data and in the model.
    month_share : float
        The share of the errors' variance that is common to a judge in one of four months.
    same_judge : bool
        Whether all of a defendant's cases go to one judge.
    n, judges_per_court : int
        The number of cases, and of judges in each court.
    leniency_sd : float
        The standard deviation of the judges' leniency.
    """

    cluster: Literal["defendant", "judge_month", "two_way", "judge", "court", None] = "defendant"
    cell: int = 6
    fixed_effects: bool = True
    month_share: float = 0.0
    same_judge: bool = False
    n: int = 1200
    judges_per_court: int = 20
    leniency_sd: float = 0.3
    beta: float = 1.0

    def __post_init__(self) -> None:
        check_whole("n", self.n, least=6 * self.cell)

    def __call__(self, rng: np.random.Generator) -> Model:
        model, defendant, judge_month, leniency, cell_effect = self._fixed
        of_defendant, of_month, of_case = (correlated_normals(rng, self.n, 0.8) for _ in range(3))
        e, v = (
            np.sqrt(0.4) * of_defendant[:, defendant]
            + np.sqrt(self.month_share) * of_month[:, judge_month]
            + np.sqrt(0.6 - self.month_share) * of_case
        )
        x = leniency + cell_effect + v
        return model.with_outcomes(self.beta * x + cell_effect + e, x)

    @cached_property
    def _fixed(self) -> tuple[Model, Codes, Codes, Array, Array]:
        random, n, courts = fixed_generator(3), self.n, 6
        cases_each = 1 + random.choice(3, n, p=[0.6, 0.3, 0.1])
        defendant = np.repeat(np.arange(n), cases_each)[:n]
        court = random.integers(courts, size=n)[defendant]
        seat = random.integers(self.judges_per_court, size=n)
        judge = court * self.judges_per_court + (seat[defendant] if self.same_judge else seat)
        dates = n // (courts * self.cell)
        date = random.integers(dates, size=n)
        cell = _numbered(court * dates + date)
        judge_month = _numbered(4 * judge + 4 * date // dates)
        leniency = random.normal(0, self.leniency_sd, courts * self.judges_per_court)[judge]
        cell_effect = random.standard_normal(n)[cell] if self.fixed_effects else np.zeros(n)
        clusters = {
            "defendant": defendant,
            "judge_month": judge_month,
            "two_way": np.column_stack([defendant, judge_month]),
            "judge": judge,
            "court": court,
            None: None,
        }
        cells = cell if self.fixed_effects else None
        model = template(pd.Categorical(judge), fixed_effects=cells, cluster=clusters[self.cluster])
        return model, defendant, judge_month, leniency, cell_effect


@design(sector_share=(0, 1), first_stage=0.0, zones=2, states=2, sectors=2)
class ShiftShare:
    """Local labour markets exposed to sector shocks, with population weights and state clusters.

    y = βx + e and x = πb + v, where b adds up the sectors' shocks by a zone's employment shares and
    has a mean square of one. The errors have correlation 0.6, and a quarter of their local
    variance is common to a state. Shares, states and weights stay fixed. The shocks, and so b,
    are new in every sample.

    Parameters
    ----------
    instruments : {"shift_share", "shares"}
        b alone, or the shares of all sectors but the first.
    sector_share : float
        The share of the errors' variance that comes from unobserved sector shocks. These tie
        together zones in different states, which clustering by state does not allow for.
    zones, states, sectors : int
        Their numbers.
    first_stage : float
        π.
    """

    instruments: Literal["shift_share", "shares"] = "shift_share"
    sector_share: float = 0.0
    zones: int = 700
    states: int = 50
    sectors: int = 40
    first_stage: float = 0.4
    beta: float = 1.0

    def __call__(self, rng: np.random.Generator) -> Model:
        shares, state, weights = self._map
        exposure = shares * np.sqrt(self.zones) / np.linalg.norm(shares)
        shift_share = exposure @ rng.standard_normal(self.sectors)
        of_state, of_zone, of_sector = (
            correlated_normals(rng, count, 0.6) for count in (self.states, self.zones, self.sectors)
        )
        local = np.sqrt(0.25) * of_state[:, state] + np.sqrt(0.75) * of_zone
        sectoral = of_sector @ exposure.T
        e, v = np.sqrt(1 - self.sector_share) * local + np.sqrt(self.sector_share) * sectoral
        x = self.first_stage * shift_share + v
        if self.instruments == "shares":
            return self._on_shares.with_outcomes(self.beta * x + e, x)
        return Model(self.beta * x + e, x, shift_share, weights=weights, cluster=state)

    @cached_property
    def _map(self) -> tuple[Array, Codes, Array]:
        """Each zone's employment shares, state and population."""
        random = fixed_generator(5)
        state_sizes = random.dirichlet([3.0] * self.states)
        state = _numbered(random.choice(self.states, self.zones, p=state_sizes))
        shares = random.dirichlet([0.2] * self.sectors, self.zones)
        return shares, state, random.lognormal(0, 1.2, self.zones)

    @cached_property
    def _on_shares(self) -> Model:
        shares, state, weights = self._map
        return template(shares[:, 1:], weights=weights, cluster=state)


def _numbered(labels: Codes) -> Codes:
    return np.unique(labels, return_inverse=True)[1]


@design(k=1, mean_f=1.0, endogeneity=(-1, 1))
class FewInstruments:
    """One instrument or a handful, three controls and normal errors.

    y = βx + w₂ + e and x = π Σ z + w₁ + v. The instruments and the controls w stay fixed.

    Parameters
    ----------
    k, n : int
        The number of instruments, and of rows.
    mean_f : float
        About the mean of the first-stage F: π² = (`mean_f` − 1)/n. At 1, z is irrelevant.
    endogeneity : float
        The correlation of e and v.
    binary : bool
        Whether each instrument takes two values, the higher in 30% of rows, or is normal.
    """

    k: int = 1
    n: int = 500
    mean_f: float = 8.0
    endogeneity: float = 0.9
    binary: bool = False
    beta: float = 1.0

    def __post_init__(self) -> None:
        check_whole("n", self.n, least=self.k + 5)

    def __call__(self, rng: np.random.Generator) -> Model:
        model, mean_x, control_in_y = self._fixed
        e, v = correlated_normals(rng, self.n, self.endogeneity)
        x = mean_x + v
        return model.with_outcomes(self.beta * x + control_in_y + e, x)

    @cached_property
    def _fixed(self) -> tuple[Model, Array, Array]:
        random, shape = fixed_generator(4), (self.n, self.k)
        if self.binary:
            z = (random.random(shape) < 0.3) / np.sqrt(0.3 * 0.7)
        else:
            z = random.standard_normal(shape)
        controls = random.standard_normal((self.n, 3))
        mean_x = np.sqrt((self.mean_f - 1) / self.n) * z.sum(axis=1) + controls[:, 0]
        return template(z, controls=controls), mean_x, controls[:, 1]


@design(weight_spread=0.0, leverage_spread=0.0, n=3, cell=0, mean_f=1.0)
class Irregular:
    """Many weak instruments, with skewed weights, heavy tails or rows of high leverage.

    y = βx + e and x = π′z + v. The errors have unit variance, and come from normals with
    correlation 0.8. The instruments, weights and cells stay fixed.

    Parameters
    ----------
    weight_spread : float
        σ of log-normal weights; 0 for no weights. The errors' variance does not depend on them.
    errors : {"normal", "t3", "lognormal"}
        The errors' distribution. "t3" is Student's with three degrees of freedom.
    leverage_spread : float
        σ of a log-normal factor that multiplies all the continuous instruments of a row.
    heteroskedastic : bool
        Whether that factor multiplies the errors too.
    instruments : {"continuous", "dummy"}
        Normal variables, or the dummies of k groups drawn at random.
    n, k : int
        The number of rows, and of instruments.
    cell : int
        Rows to a fixed effect; 0 for none.
    mean_f : float
        About the mean of the first-stage F, without weights or cells.
    """

    weight_spread: float = 0.0
    errors: Literal["normal", "t3", "lognormal"] = "normal"
    leverage_spread: float = 0.0
    heteroskedastic: bool = False
    instruments: Literal["continuous", "dummy"] = "continuous"
    n: int = 600
    k: int = 40
    cell: int = 0
    mean_f: float = 2.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        check_whole("k", self.k, least=2 if self.instruments == "dummy" else 1)

    def __call__(self, rng: np.random.Generator) -> Model:
        model, mean_x, error_sd = self._fixed
        errors = correlated_normals(rng, self.n, 0.8)
        if self.errors == "t3":
            errors /= np.sqrt(rng.chisquare(3, self.n))
        elif self.errors == "lognormal":
            errors = (np.exp(errors) - np.sqrt(math.e)) / np.sqrt(math.e * (math.e - 1))
        e, v = error_sd * errors
        x = mean_x + v
        return model.with_outcomes(self.beta * x + e, x)

    @cached_property
    def _fixed(self) -> tuple[Model, Array, Array | float]:
        random, n = fixed_generator(6), self.n
        factor = random.lognormal(0, self.leverage_spread, n)
        continuous = factor[:, None] * random.standard_normal((n, self.k))
        group = random.integers(self.k, size=n)
        weights = random.lognormal(0, self.weight_spread, n)
        if self.instruments == "dummy":
            z, index = pd.Categorical(group), random.standard_normal(self.k)[group]
        else:
            z, index = continuous, continuous.sum(axis=1)
        cells = blocks(np.arange(n), self.cell)
        model = template(z, weights=weights if self.weight_spread else None, fixed_effects=cells)
        mean_x = index * np.sqrt((self.mean_f - 1) * self.k / n / index.var())
        error_sd = factor * np.sqrt(n) / np.linalg.norm(factor) if self.heteroskedastic else 1.0
        return model, mean_x, error_sd
