"""The checks of a leniency design (Goldsmith-Pinkham, Hull and Kolesár 2025)."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from ivtools._types import Array, Mask
from ivtools.algebra.rows import column_norms
from ivtools.core.jackknife import jackknife_moments
from ivtools.core.projections import EXACT
from ivtools.core.regression import Regression
from ivtools.core.validity import design_cautions
from ivtools.errors import check_choice, check_level, warn
from ivtools.estimators.constructed import constructed_fits
from ivtools.estimators.trimming import trimmed
from ivtools.inference.two_step import cutoff
from ivtools.inputs.covariates import binned, covariates_of
from ivtools.results.leniency import Balance, Compliers, Monotonicity

Among = Literal["all", "treated", "untreated"]

NOTICEABLE_NOISE = 1.5  # times the standard error that the centred covariate has


def balance(regression: Regression, covariates: Any, data: Any, level: float) -> Balance:
    """Each covariate c on the treatment D."""
    checker = _Checker("balance", regression, level)
    table = checker.covariates(covariates, data)
    checker.refuse_controls(table)
    rows, means = checker.rows(checker.treatment, table), checker.means(table)
    if not regression.dependence.correlated:
        centred = checker.rows(checker.treatment, table - means)
        noisy = table.columns[rows.std_error > NOTICEABLE_NOISE * centred.std_error]
        if len(noisy):
            checker.caution(
                f"UJIVE depends on the level of its outcome, and the level of {_listed(noisy)} "
                "adds noise that can hide an imbalance. Subtract the mean, as center(...) does."
            )
    rows.insert(0, "mean", means)
    rows["pvalue"] = 2 * _tail(abs(rows.estimate), rows.std_error)
    return Balance(rows, **checker.facts)


def compliers(
    regression: Regression, covariates: Any, data: Any, among: Among, level: float
) -> Compliers:
    """c·T on T, where T is D for the treated, D − 1 for the untreated, and their sum for all."""
    check_choice("among", among, get_args(Among))
    checker = _Checker("compliers", regression, level, binary=True)
    table = checker.covariates(covariates, data)
    rows = checker.complier_means(table, among)
    rows.insert(0, "mean", checker.means(table))
    return Compliers(rows, among=among, **checker.facts)


def monotonicity(regression: Regression, bins: Any, level: float) -> Monotonicity:
    """The complier means of indicators of the outcome, which must lie from zero to one."""
    checker = _Checker("monotonicity", regression, level, binary=True)
    indicators = binned(checker.regression.sample.y, bins)
    groups: list[Among] = ["treated", "untreated"]
    rows = pd.concat(
        {among: checker.complier_means(indicators, among) for among in groups},
        names=["among", "outcome"],
    )
    outside = np.maximum(-rows.estimate, rows.estimate - 1)
    rows["pvalue"] = _tail(outside, rows.std_error)
    return Monotonicity(rows, outcome=regression.sample.y_name, **checker.facts)


class _Checker:
    """The rows that a check uses, and what must be said about them."""

    def __init__(self, name: str, whole: Regression, level: float, binary: bool = False) -> None:
        check_level(level)
        _check_model(name, whole, binary)
        self.level, self.regression, self.notes = level, whole, list[str]()
        if whole.dependence.correlated:
            whole.check_identified()
        else:
            self.regression, self.notes, _ = trimmed(whole, name)
        self.treatment = self.regression.sample.x[:, 0]
        for caution in design_cautions(self.regression):
            self.caution(caution)
        strength = jackknife_moments(self.regression, None, True, False).f_tilde()
        if strength < (least := cutoff(level)):
            self.caution(
                f"The instruments may be weak: the many-controls F̃ is {strength:.3g}, below "
                f"{least:.2f}. These intervals and p-values may mislead."
            )

    def caution(self, text: str) -> None:
        self.notes.append(text)
        warn(text)

    @property
    def facts(self) -> dict[str, Any]:
        sample, dependence = self.regression.sample, self.regression.dependence
        method = "UJIVE, with standard errors"
        if dependence.correlated:
            method = f"Leave-cluster-out jackknife, with {dependence.se_type} standard errors"
        return {
            "treatment": sample.x_names[0],
            "n": sample.n,
            "level": self.level,
            "method": f"{method} that allow effects to differ.",
            "notes": self.notes,
        }

    def covariates(self, given: Any, data: Any) -> pd.DataFrame:
        """Without the columns that are zero throughout, such as a category of dropped rows."""
        table = covariates_of(self.regression.sample, given, data)
        present: Mask = table.any().to_numpy()
        if not present.any():
            raise ValueError(f"Every row used has a zero for {_listed(table.columns)}.")
        if not present.all():
            self.notes.append(f"Left out, as always zero: {_listed(table.columns[~present])}.")
        return table.loc[:, present]

    def refuse_controls(self, table: pd.DataFrame) -> None:
        design = self.regression.design
        weighted = table.to_numpy() * design.root_weights[:, None]
        left = column_norms(design.controls.residuals(weighted))
        if (explained := left <= 1e3 * EXACT * column_norms(weighted)).any():
            raise ValueError(
                f"The controls and fixed effects explain {_listed(table.columns[explained])} "
                "exactly, so there is no balance to check. Check it in a model that has only the "
                "controls within which cases are assigned at random."
            )

    def means(self, table: pd.DataFrame) -> Array:
        means = np.average(table, axis=0, weights=self.regression.sample.weights)
        is_rounding = np.abs(means) < 1e-12 * np.abs(table.to_numpy(float)).max(axis=0)
        return np.where(is_rounding, 0.0, means)  # a centred covariate

    def complier_means(self, table: pd.DataFrame, among: Among) -> pd.DataFrame:
        D = self.treatment
        treatment = {"all": 2 * D - 1, "treated": D, "untreated": D - 1}[among]
        return self.rows(treatment, table.mul(treatment, axis=0))

    def rows(self, treatment: Array, outcomes: pd.DataFrame) -> pd.DataFrame:
        estimate, std_error = constructed_fits(self.regression, treatment, outcomes.to_numpy())
        reach = special.ndtri((1 + self.level) / 2) * std_error
        columns = {"estimate": estimate, "std_error": std_error}
        columns |= {"lower": estimate - reach, "upper": estimate + reach}
        return pd.DataFrame(columns, outcomes.columns)


def _check_model(name: str, regression: Regression, binary: bool) -> None:
    sample, dependence = regression.sample, regression.dependence
    if regression.n_endogenous > 1:
        raise ValueError(f"{name}() needs one treatment; the model has {_listed(sample.x_names)}.")
    if dependence.correlated and not dependence.clusterings:
        raise ValueError(f"{name}() cannot handle a model with {dependence.feature}.")
    if binary and len(others := np.setdiff1d(sample.x, [0, 1])):
        raise ValueError(
            f"{name}() needs a treatment coded 0 or 1, and {sample.x_names[0]!r} takes the value "
            f"{others[-1]:g}. balance() takes any treatment."
        )


def _tail(distance: pd.Series, std_error: pd.Series) -> Array:
    """The normal tail beyond each distance. With no error, it is zero or one."""
    certain = np.where(distance > 1e-9, np.inf, -np.inf)
    z = np.divide(
        distance.to_numpy(), std_error.to_numpy(), out=certain, where=std_error.values > 0
    )
    return special.ndtr(-z)


def _listed(names: Any) -> str:
    shown = ", ".join(repr(name) for name in names[:5])
    return shown if len(names) <= 5 else f"{shown} and {len(names) - 5:,} more"
