"""The leniency measure, and the checks on it (Goldsmith-Pinkham, Hull and Kolesár 2025).

The measure is Gx. For independent rows G is UJIVE's matrix; with clusters it is the many-controls
matrix, which is zero within them. Each row of a check is y′Gx / x′Gx for a constructed y and x.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from ivtools._types import Array
from ivtools.algebra.rows import column_norms
from ivtools.core.jackknife import jackknife_matrix, jackknife_moments, leave_out
from ivtools.core.regression import EXACT, Regression
from ivtools.core.validity import design_cautions, many_controls_form
from ivtools.errors import IVWarning, check_choice, check_level, warn
from ivtools.estimators.leave_out import ujive_weights
from ivtools.estimators.sandwich import solve
from ivtools.estimators.trimming import trimmed
from ivtools.inference.jackknife_ar import cutoff
from ivtools.inputs.covariates import binned, covariates_of
from ivtools.inputs.judges import require_judges
from ivtools.results.display import percent
from ivtools.results.leniency import Balance, Compliers, Leniency, Monotonicity

Among = Literal["all", "treated", "untreated"]

NOTICEABLE_NOISE = 1.5  # times the standard error that the centred covariate has
SMALL_CELLS = 0.05  # leverage of the controls, at which residuals are visibly smaller than errors
SAFELY_INSIDE = 2.5  # standard errors: a share so far from both limits is not counted as tested


def leniency(regression: Regression, level: float) -> Leniency:
    if regression.sample.z.sparse is None:  # judges may be interacted with covariates
        require_judges(regression.sample, "leniency")
    stage = LeaveOutStage("leniency", regression, level)
    kept, sample = stage.regression, stage.regression.sample
    values = np.full(len(sample.labels), np.nan)
    values[sample.positions] = stage.measure / kept.design.root_weights
    estimate, scores, divisor = slope(kept, stage.measure, kept.partialled[:, 1:])
    std_error = kept.dependence.covariance(scores).item() ** 0.5 / divisor
    return Leniency(
        values=pd.Series(values, sample.labels, name="leniency"),
        first_stage=pd.Series({"estimate": estimate, "std_error": std_error}),
        curve=_local_linear(kept, values[sample.positions], level),
        **facts(kept, stage.notes, level),
    )


def balance(regression: Regression, covariates: Any, data: Any, level: float) -> Balance:
    """Each covariate c on the treatment D."""
    checker = _Checker("balance", regression, level)
    table = checker.without_controls(checker.covariates(covariates, data))
    rows = checker.where_known(table, _Checker.balance_rows)
    pvalue = checker.joint_pvalue(table[rows.index].fillna(rows["mean"]).to_numpy())
    return Balance(estimates=rows, pvalue=pvalue, **checker.facts)


def compliers(
    regression: Regression, covariates: Any, data: Any, among: Among, level: float
) -> Compliers:
    """c·T on T, where T is D for the treated, D − 1 for the untreated, and their sum for all."""
    check_choice("among", among, get_args(Among))
    checker = _Checker("compliers", regression, level, binary=True)
    table = checker.covariates(covariates, data)
    rows = checker.where_known(table, lambda part, known: part.complier_rows(known, among))
    outside = np.maximum(table.min() - rows.estimate, rows.estimate - table.max())[rows.index]
    clearly = _tail(outside, rows.std_error) < (1 - level) / 2
    for names, cause, say in [
        (rows.index[clearly], "Monotonicity or random assignment fails", checker.caution),
        (rows.index[~clearly & (outside > 1e-9)], "Noise can explain it", checker.notes.append),
    ]:
        if len(names):
            say(f"The compliers' mean of {_listed(names)} is impossible: out of range. {cause}.")
    return Compliers(estimates=rows, among=among, **checker.facts)


def monotonicity(regression: Regression, bins: Any, level: float) -> Monotonicity:
    """The complier means of indicators of the outcome, which must lie from zero to one."""
    checker = _Checker("monotonicity", regression, level, binary=True)
    indicators = binned(checker.regression.sample.y, bins)
    groups: list[Among] = ["treated", "untreated"]
    rows = pd.concat(
        {among: checker.complier_rows(indicators, among).iloc[:, 1:5] for among in groups},
        names=["among", "outcome"],
    )
    rows["pvalue"] = _tail(np.maximum(-rows.estimate, rows.estimate - 1), rows.std_error)
    tested = max(np.sum(rows.pvalue < special.ndtr(SAFELY_INSIDE)), 1)
    pvalue = float(min(rows.pvalue.min() * tested, 1))
    return Monotonicity(estimates=rows, pvalue=pvalue, **checker.facts)


def slope(regression: Regression, measure: Array, x: Array) -> tuple[float, Array, float]:
    """Of x, net of the controls, on a measure: the estimate, its scores and their divisor."""
    H_W, cells = regression.design.controls, regression.dependence.cells
    net = H_W.residuals(measure[:, None])
    if (variation := float(np.sum(net**2))) <= 1e-12 * (measure @ measure):
        return np.nan, np.ones(net.shape), np.nan
    estimate = float(np.sum(net * x)) / variation
    return estimate, net * cells.cr2_residuals(H_W, x - estimate * net), variation


def _local_linear(regression: Regression, values: Array, level: float) -> pd.DataFrame:
    """The treatment net of the controls, plus its mean, by a normal kernel in leniency."""
    root, dependence = regression.design.root_weights, regression.dependence
    x = regression.partialled[:, 1] / root
    mean = np.average(regression.sample.x[:, 0], weights=root**2)
    grid, rows = np.linspace(np.quantile(values, 0.01), np.quantile(values, 0.99), 41), []
    for point in grid:
        distance = (values - point) / (0.15 * np.ptp(grid) or 1.0)
        basis = np.column_stack([np.ones(len(x)), distance])
        weighted = basis.T * (root**2 * np.exp(-(distance**2) / 2))
        weights = np.linalg.pinv(weighted @ basis) @ weighted
        line = weights @ x
        scores = (weights[0] * (x - basis @ line))[:, None]
        error = np.sum(scores * dependence.bounding.times(scores)) ** 0.5
        rows.append(mean + line[0] + np.array([0, -1, 1]) * special.ndtri((1 + level) / 2) * error)
    return pd.DataFrame(rows, pd.Index(grid, name="leniency"), ["estimate", "lower", "upper"])


def check_model(name: str, regression: Regression) -> None:
    sample, dependence = regression.sample, regression.dependence
    if regression.n_endogenous > 1:
        raise ValueError(f"{name}() needs one treatment; the model has {_listed(sample.x_names)}.")
    if dependence.correlated and not dependence.clusterings:
        raise ValueError(f"{name}() cannot handle a model with {dependence.feature}.")


def facts(regression: Regression, notes: list[str], level: float = 0.95) -> dict[str, Any]:
    """The fields that all these results have."""
    names = {"treatment": regression.sample.x_names[0], "outcome": regression.sample.y_name}
    return names | {"n": regression.n, "level": level, "notes": notes}


class LeaveOutStage:
    """The matrix G, on the rows that it can use."""

    def __init__(self, name: str, whole: Regression, level: float) -> None:
        check_level(level)
        check_model(name, whole)
        self.name, self.level, self.regression, self.notes = name, level, whole, list[str]()
        self.form = many_controls_form(whole.design)
        if whole.dependence.correlated:
            whole.check_identified()
            leave_out(whole, self.form, False)  # refuses instruments that link no two clusters
        else:
            self.regression, self.notes, _ = trimmed(whole, name)

    def times(self, columns: Array, transposed: bool = False) -> Array:
        design = self.regression.design
        if design.dependence.correlated:
            return jackknife_matrix(design, self.form) @ columns
        M_W, M = design.controls.residuals, design.full.residuals
        own = ujive_weights(design)[:, None]
        return M_W(columns) - (M(own * columns) if transposed else own * M(columns))

    @cached_property
    def measure(self) -> Array:
        """Gx, on the weighted rows."""
        return self.times(self.regression.partialled[:, 1:])[:, 0]


class _Checker(LeaveOutStage):
    """Estimates for constructed outcomes, and what must be said about them."""

    def __init__(self, name: str, whole: Regression, level: float, binary: bool = False) -> None:
        check_model(name, whole)
        if binary and len(others := np.setdiff1d(whole.sample.x, [0, 1])):
            raise ValueError(
                f"{name}() needs a treatment coded 0 or 1, and {whole.sample.x_names[0]!r} takes "
                f"the value {others[-1]:g}. balance() takes any treatment."
            )
        super().__init__(name, whole, level)
        self.treatment = self.regression.sample.x[:, 0]
        for caution in design_cautions(self.regression):
            self.caution(caution)
        strength = jackknife_moments(self.regression, None, self.form, False).f_tilde()
        if strength < (least := cutoff(level)):
            self.caution(
                f"The instruments may be weak: the many-controls F̃ is {strength:.3g}, below "
                f"{least:.2f}. The intervals and p-values of single rows may mislead."
            )

    def caution(self, text: str) -> None:
        self.notes.append(text)
        warn(text)

    @property
    def facts(self) -> dict[str, Any]:
        dependence, method = self.regression.dependence, "UJIVE, with standard errors"
        if dependence.correlated:
            method = f"Leave-cluster-out jackknife, with {dependence.se_type} standard errors"
        method += f" that allow effects to differ. Intervals are {percent(self.level)}."
        return facts(self.regression, self.notes, self.level) | {"method": method}

    def covariates(self, given: Any, data: Any) -> pd.DataFrame:
        """Without the columns that are zero throughout, such as a category of dropped rows."""
        table = covariates_of(self.regression.sample, given, data)
        present = table.any().to_numpy()
        if not present.any():
            raise ValueError(f"Every row used has a gap or a zero for {_listed(table.columns)}.")
        if not present.all():
            self.notes.append(f"Left out, as zero or missing: {_listed(table.columns[~present])}.")
        return table.loc[:, present]

    def without_controls(self, table: pd.DataFrame) -> pd.DataFrame:
        design = self.regression.design
        weighted = table.fillna(table.mean()).to_numpy() * design.root_weights[:, None]
        left = column_norms(design.controls.residuals(weighted))
        if (explained := left <= 1e3 * EXACT * column_norms(weighted)).any():
            text = (
                f"The controls and fixed effects explain {_listed(table.columns[explained])} "
                "exactly, so there is no balance to check. Check it in a model that has only the "
                "controls within which cases are assigned at random."
            )
            if explained.all():
                raise ValueError(text)
            self.caution(text)
        return table.loc[:, ~explained]

    def where_known(self, table: pd.DataFrame, rows_of: Callable) -> pd.DataFrame:
        """Each covariate's row of results, from the cases that have it."""
        alike: dict[bytes, list[str]] = {}
        for name, column in table.items():
            alike.setdefault(column.isna().to_numpy().tobytes(), []).append(name)
        found = []
        for names in alike.values():
            if (known := table[names[0]].notna().to_numpy()).all():
                found.append(rows_of(self, table[names]))
                continue
            gaps = f"Missing in {np.sum(~known):,} of {len(known):,} rows: {_listed(names)}."
            try:
                with warnings.catch_warnings(action="ignore", category=IVWarning):
                    part = _Checker(self.name, self.regression.take(known), self.level)
                    cases = table.loc[part.regression.sample.positions, names]
                    found.append(rows_of(part, cases))
                outcome = f"Checked on {len(cases):,} of the others."
            except ValueError as error:
                outcome = f"The others allow no check. {error}"
            self.caution(f"{gaps} {outcome}")
        if not found:
            raise ValueError(self.notes[-1])
        rows = pd.concat(found)
        return rows.loc[table.columns.intersection(rows.index)]

    def balance_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        rows = self._rows(self.treatment, table)[0]
        rows.insert(0, "mean", self._means(table))
        if not self.regression.dependence.correlated:
            centred = self._rows(self.treatment, table - rows["mean"])[0]
            noisy = table.columns[rows.std_error > NOTICEABLE_NOISE * centred.std_error]
            if len(noisy):
                self.caution(
                    f"UJIVE depends on the level of its outcome, and the level of {_listed(noisy)} "
                    "adds noise to its row. Subtract the mean, as center(...) does."
                )
        return rows.assign(pvalue=np.minimum(2 * _tail(abs(rows.estimate), rows.std_error), 1))

    def complier_rows(self, table: pd.DataFrame, among: Among) -> pd.DataFrame:
        D, weights = self.treatment, self.regression.design.root_weights[:, None] ** 2
        treatment = {"all": 2 * D - 1, "treated": D, "untreated": D - 1}[among]
        rows, influence = self._rows(treatment, table.mul(treatment, axis=0))
        rows.insert(0, "mean", self._means(table))
        influence -= weights / weights.sum() * (table - rows["mean"]).to_numpy()
        rows["difference"] = rows.estimate - rows["mean"]
        errors = self._spreads(influence)
        return rows.assign(pvalue=np.minimum(2 * _tail(abs(rows.difference), errors), 1))

    def joint_pvalue(self, covariates: Array) -> float:
        """The score test that c′Ax is zero for every covariate c, with A the many-controls matrix.

        Under the null, the scores (Ax)_i c_i give all of the variance but Σ A_ij² x_i c_i x_j c_j,
        which their products with (Ac)_i x_i estimate. That term lies along one combination of the
        covariates: the one that is correlated with x.
        """
        regression, design = self.regression, self.regression.design
        data = np.column_stack([self.treatment, covariates]) * design.root_weights[:, None]
        data = design.controls.residuals(data)
        image = jackknife_matrix(design, self.form) @ data
        noise, errors = np.hsplit(design.dependence.cells.cr2_residuals(design.controls, data), [1])
        scores, lengths = image[:, :1] * errors, column_norms(data[:, 1:])
        values, vectors = np.linalg.eigh(design.dependence.covariance(scores / lengths))
        kept = values > 1e-9 * values[-1]
        whiten = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
        crossed = (scores @ whiten).T @ design.dependence.times(noise * image[:, 1:] @ whiten)
        extra, directions = np.linalg.eigh((crossed + crossed.T) / 2)
        z = image[:, 0] @ data[:, 1:] @ whiten @ directions
        z[-1] /= np.sqrt(1 + max(extra[-1], 0))
        if len(z) > design.dependence.count / 3:
            self.caution("The joint test has little power with so many covariates. Read the rows.")
        # A first stage that fits worse than noise does on average would understate the variance.
        shortfall = max(1, 1 - image[:, 0] @ data[:, 0] / np.sum(regression.projected[:, 1] ** 2))
        return float(special.chdtrc(len(z), z @ z / shortfall))

    def _means(self, table: pd.DataFrame) -> Array:
        means = np.average(table, axis=0, weights=self.regression.sample.weights)
        is_rounding = np.abs(means) < 1e-12 * np.abs(table.to_numpy(float)).max(axis=0)
        return np.where(is_rounding, 0.0, means)  # a centred covariate

    def _rows(self, treatment: Array, outcomes: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """The estimates, and each case's influence on them.

        Constructed outcomes have effects that differ, so row i's score is (Gx)_i e_i + η_i (G′e)_i,
        where e = y − xβ̂ and η is the first stage's error.
        """
        design, dependence = self.regression.design, self.regression.dependence
        data = np.column_stack([treatment, outcomes]) * design.root_weights[:, None]
        x, y = np.hsplit(design.controls.residuals(data) if dependence.correlated else data, [1])
        instrument = self.times(x)
        bread = solve(instrument, np.column_stack([x, x]))[1].item()
        estimate = bread * instrument[:, 0] @ y
        e = y - x * estimate
        e[:, column_norms(e) <= 1e3 * EXACT * column_norms(y)] = 0  # y is a multiple of x
        reverse = self.times(e, transposed=True)
        if dependence.correlated:
            both = dependence.cells.stand_in_errors(design.full, np.c_[x, e])
            scores = instrument * both[:, 1:] + both[:, :1] * reverse
        else:
            scores = instrument * design.controls.residuals(e) + design.full.residuals(x) * reverse
            scores *= self._small_cell_factor(x, e, instrument, reverse, scores)
        std_error = self._spreads(scores * bread)
        reach = special.ndtri((1 + self.level) / 2) * std_error
        columns = {"estimate": estimate, "std_error": std_error}
        columns |= {"lower": estimate - reach, "upper": estimate + reach}
        return pd.DataFrame(columns, outcomes.columns), scores * bread

    def _small_cell_factor(
        self, x: Array, e: Array, instrument: Array, reverse: Array, scores: Array
    ) -> Array | float:
        """What lifts UJIVE's standard error to the unbiased one, where small cells put it below."""
        H_W, cells = self.regression.design.controls, self.regression.dependence.cells
        if np.average(H_W.diagonal, weights=instrument[:, 0] ** 2) < SMALL_CELLS:
            return 1.0
        noise, errors = np.hsplit(cells.cr2_residuals(H_W, H_W.residuals(np.c_[x, e])), [1])
        own = instrument * errors
        unbiased = np.sum(own**2, axis=0) + np.maximum(np.sum(own * noise * reverse, axis=0), 0)
        return np.sqrt(np.maximum(unbiased / np.maximum(np.sum(scores**2, axis=0), 1e-300), 1))

    def _spreads(self, scores: Array) -> Array:
        covariance = self.regression.dependence.covariance
        return np.sqrt([covariance(s[:, None]).item() if s.any() else 0.0 for s in scores.T])


def _tail(distance: Any, std_error: Any) -> Array:
    """The normal tail beyond each distance. With no error, it is zero or one."""
    distance, std_error = np.asarray(distance), np.asarray(std_error)
    certain = np.where(distance > 1e-9, np.inf, -np.inf)
    return special.ndtr(-np.divide(distance, std_error, out=certain, where=std_error > 0))


def _listed(names: Any) -> str:
    shown = ", ".join(repr(name) for name in names[:5])
    return shown if len(names) <= 5 else f"{shown} and {len(names) - 5:,} more"
