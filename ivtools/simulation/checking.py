"""Try the methods on a simulation calibrated to a model, and say how they fare."""

import os
import warnings
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivtools import methods
from ivtools._types import Array
from ivtools.algebra.progress import working
from ivtools.core.jackknife import jackknife_moments
from ivtools.errors import IVWarning, check_whole
from ivtools.inference.strength import robust_figure
from ivtools.model import Model
from ivtools.reporting.answer import recommend
from ivtools.results import style
from ivtools.results.display import Figures, for_json, listed, number, percent
from ivtools.results.tables import Exported, Table
from ivtools.simulation.calibration import Calibrated, Draw, calibrated
from ivtools.simulation.runner import run
from ivtools.simulation.summaries import summarize
from ivtools.simulation.thinning import quickened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPERS = ["jackknife_ar", "jackknife_lm", "clc", "mclr"]
STEPS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 12, 20, 50])  # in standard errors
LIMITS = [
    "The papers' tests have their default options, and assume one effect for all.",
    "Power is rough: it depends on the instruments' strength, which the data only estimate.",
    "The simulation cannot see dependence that the model was not told of, an invalid instrument, "
    "or what skewed errors and a discrete outcome or treatment do: its errors are symmetric.",
]


@dataclass(frozen=True, repr=False, eq=False)
class Check(Exported):
    """How the methods fare on samples like a model's data. Print it, plot it or export it.

    The true value in those samples is its ``beta``.

    Attributes
    ----------
    size, size_se : Series
        How often each test rejects the true value, and the Monte Carlo error. "2sls" is its t-test.
    bias, bias_se : Series
        Each estimator's median bias, and the Monte Carlo error.
    power : Series
        How often the recommended test rejects no effect, by the true effect.
    strength : Series
        The `actual` F̃ and the `simulated` mean; with one instrument, the first-stage F.
    level : float
        The confidence level.
    replications : int
        The number of samples.
    notes : list of str
        Cautions.

    Examples
    --------
    >>> from ivtools import simulation
    >>> model = simulation.designs.Judges()(simulation.generator(seed=0, replication=0))
    >>> list(simulation.check(model, replications=20).size.index)
    ['recommended', '2sls', 'jackknife_ar', 'jackknife_lm', 'clc', 'mclr']
    """

    beta: float
    level: float
    replications: int
    notes: list[str]
    size: pd.Series
    size_se: pd.Series
    bias: pd.Series
    bias_se: pd.Series
    power: pd.Series
    strength: pd.Series

    @property
    def detectable_effect(self) -> float:
        """The smallest effect found with 80% power whatever its sign, or infinity if none is."""
        effects = self.power.index.to_numpy()
        effects = effects[effects >= 0]
        power = np.minimum(self.power.loc[effects].to_numpy(), self.power.loc[-effects].to_numpy())
        if power.max() < 0.8:
            return np.inf
        around = slice(max((first := int(np.argmax(power >= 0.8))) - 1, 0), first + 1)
        return float(np.interp(0.8, power[around], effects[around]))

    @property
    def verdict(self) -> str:
        """The findings in words."""
        nominal, own = 1 - self.level, self.size["recommended"]
        failing = self.size.index[self.size > too_often(self.level, self.replications)]
        finding = "holds its level on data like these"
        if "recommended" in failing:
            finding = "rejects too often on data like these, so its set is too short"
        elif own > 1.5 * nominal or too_often(self.level, self.replications) > 2 * nominal:
            finding = "needs more replications to be judged"
        others = [_label(name) for name in failing if name != "recommended"]
        power = f"an effect of about ±{number(self.detectable_effect, 2)} with 80% power"
        if np.isinf(self.detectable_effect):
            power = "no effect of both signs with 80% power: the instruments are too weak"
        return (
            f"The recommended test {finding}: it rejects {own:.1%} of true values at the "
            f"{percent(nominal)} level. It finds {power}."
        ) + (f" These reject too often here: {listed(others)}." if others else "")

    def _exported(self, full: bool) -> Table:
        tests = [
            [_label(name), *(Figures(f"{100 * v:.1f}") for v in (rate, self.size_se[name]))]
            for name, rate in self.size.items()
        ]
        estimators = [
            [f"Median bias of {style.label(name)}", number(bias, 2), number(self.bias_se[name], 2)]
            for name, bias in self.bias.items()
        ]
        actual, simulated = (number(each, 3) for each in self.strength)
        title = f"{self.replications:,} samples like the data, with β = {number(self.beta, 3)}"
        strength = f"{self.strength.name} is {actual} in the data, and {simulated} in the samples."
        header = ["True values rejected, %", "Simulated", "Monte Carlo error"]
        return Table(header, [tests, estimators], "lrr", title, strength, self.notes, self.verdict)

    __repr__, _repr_html_ = Table.__repr__, Table._repr_html_

    def to_dict(self) -> dict[str, Any]:
        """Give every figure as plain values, for JSON.

        Returns
        -------
        dict

        Examples
        --------
        >>> from ivtools import simulation
        >>> model = simulation.designs.Judges()(simulation.generator(seed=0, replication=0))
        >>> simulation.check(model, replications=20).to_dict()["replications"]
        20
        """
        found = {k: v.to_dict() if isinstance(v, pd.Series) else v for k, v in vars(self).items()}
        found["power"] = self.power.reset_index().to_dict("records")
        return for_json(found | {k: getattr(self, k) for k in ("detectable_effect", "verdict")})

    def plot(self) -> "Figure":
        """Draw each test's size, with two Monte Carlo errors, and the recommended test's power.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from ivtools import simulation
        >>> model = simulation.designs.Judges()(simulation.generator(seed=0, replication=0))
        >>> simulation.check(model, replications=20).plot().savefig("check.pdf")
        """
        from ivtools.results.plots import closed, plt  # Matplotlib is slow to import

        figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
        names, own = self.size.index[::-1], "0.2"
        colors = [style.color(name, own) for name in names]
        rates, errors = 100 * self.size[names], 200 * self.size_se[names]
        bars = left.barh([*map(_label, names)], rates, 0.6, xerr=errors, color=colors)
        left.bar_label(bars, fmt="%.1f", padding=3)
        left.axvline(100 * (1 - self.level), color="0.3", linestyle=":")
        left.set(xlabel="True values rejected, %", xlim=(0, 1.2 * max(*(rates + errors), 5)))
        right.plot(100 * self.power, color=own)
        right.axhline(80, color="0.3", linestyle=":")
        reach = min(2 * self.detectable_effect, self.power.index[-3])
        right.set(xlabel="True effect", ylabel="Power, %", xlim=(-reach, reach), ylim=(0, 102))
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
        return closed(figure)


def check(
    model: Model,
    *,
    replications: int = 1000,
    seed: int = 0,
    strength: float = 1.0,
    level: float = 0.95,
    n_jobs: int = 1,
    store: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Check:
    """Measure the tests' size, the estimators' bias and the power on samples like a model's data.

    The papers' tests have their defaults. For other methods, give `calibrated(model)` to `run`.

    Parameters
    ----------
    model, strength
        As for `calibrated`.
    replications, seed, level, n_jobs, store, progress
        As for `run`. With 1,000 replications a rate of 5% has an error of 0.7 points.

    Returns
    -------
    Check
        With `size`, `bias`, `power`, `detectable_effect`, `verdict` and `plot()`.

    Examples
    --------
    >>> from ivtools import simulation
    >>> model = simulation.designs.Judges()(simulation.generator(seed=0, replication=0))
    >>> size = simulation.check(model, replications=50).size
    >>> bool(size["jackknife_ar"] > 0.3 > size["recommended"])
    True
    """
    check_whole("replications", replications, least=2)
    with working("check"), warnings.catch_warnings(action="ignore", category=IVWarning):
        design = calibrated(model, strength=strength)
        chosen = recommend(data := model._regression, level)
        quick = quickened(design, bool(chosen.many_controls))
        measure = partial(_strength, many_controls=chosen.many_controls)
        actual, effects = measure(model), _effects(design)
    papers = [name for name in PAPERS if not methods.obstacle(data, methods.TESTS[name])]
    estimators: dict[str, Any] = {name: (name, {}) for name in ("ols", "2sls", "liml")}
    estimators[chosen.estimator] = chosen.estimator, chosen.estimator_options
    power = partial(_rejections, values=design.beta - effects, level=level)
    settings: Any = {"seed": seed, "level": level, "n_jobs": n_jobs, "store": store}
    settings |= {"replications": replications, "progress": progress, "beta0": design.beta}
    tests, further = ["recommended", *papers], {"strength": measure, "power": power}
    rows = run(quick, tests=tests, estimators=estimators, diagnostics=further, **settings)
    found = summarize(rows, design.beta, level=level).set_index("method")
    failures = rows.dropna(subset="error").groupby("method")["error"]
    if found.loc["recommended", "failed"] > replications / 2:
        raise ValueError(f"The recommended test fails here. {failures.first()['recommended']}")
    notes = [f"The report marks no set. {chosen.withheld}"] if chosen.withheld else []
    notes += [f"{name} failed in {len(each):,} samples. {each.iloc[0]}" for name, each in failures]
    notes += [f"The instruments' strength was multiplied by {strength:g}."] if strength != 1 else []
    if not design.concentration:
        notes.append("There is no first stage, so the true β and the biases are arbitrary.")
    size = found.loc[["recommended", "2sls", *papers]].filter(regex="^rejection").dropna()
    size["rejection_se"] = size["rejection_se"].clip(lower=1 / replications)  # 0% is not sure
    bias = found.loc[list(estimators)].filter(like="median_bias")
    curve = found["mean"].filter(like="power[").set_axis(pd.Index(effects, name="effect"))
    name = "F̃" if data.design.instruments.rank > 1 else "The first-stage F"
    both = pd.Series({"actual": actual, "simulated": found.loc["strength", "mean"]}, name=name)
    figures: Any = [*dict(size).values(), *dict(bias).values(), curve.rename("power"), both]
    return Check(design.beta, level, replications, notes + LIMITS, *figures)


def too_often(level: float, replications: Any) -> Any:
    """The size that is both half as large again as the nominal one, and beyond chance."""
    return 1 - level + np.maximum((1 - level) / 2, 2 * np.sqrt(level * (1 - level) / replications))


def _label(name: str) -> str:
    return {"recommended": "Recommended test", "2sls": "2SLS t-test"}.get(name, style.label(name))


def _effects(design: Calibrated) -> Array:
    """Values of β − β₀, in steps of a rough standard error, or at most of the errors' size."""
    sample = design(np.random.default_rng(0))._regression
    errors = sample.partialled @ np.array([[1], [-design.beta]])
    spread: Any = np.linalg.norm(sample.dependence.pairs.totals(sample.projected[:, 1:] * errors))
    largest = np.linalg.norm(errors) / np.linalg.norm(sample.partialled[:, 1])
    return spread / max(design.concentration, spread / largest) * np.r_[-STEPS[::-1], 0, STEPS]


def _strength(model: Model, many_controls: Any) -> float:
    if model._regression.design.instruments.rank == 1:
        return float(robust_figure(model._regression, "robust_f"))
    return jackknife_moments(model._regression, None, many_controls, False).f_tilde()


def _rejections(draw: Draw, values: Array, level: float) -> dict[int, bool]:
    """The recommended test, built once for all the values."""
    name, options = draw._test(None, level, {})
    test, found = methods.procedure(draw._regression, name, level, options), {}
    for place, value in enumerate(values):
        excess = np.divide(*test.decide(np.array([value]))[:2]) - 1
        is_clear = abs(excess) > draw.tolerance
        found[place] = excess > 0 if is_clear else draw.test(None, value, level=level).reject
    return found
