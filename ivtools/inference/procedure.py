"""What every test provides, and the one way in which a test becomes a confidence set."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial
from scipy import special

from ivtools._types import Array, Bounds
from ivtools.core.regression import Regression
from ivtools.errors import warn
from ivtools.results.confidence_set import ConfidenceSet
from ivtools.results.hypothesis import TestResult

HOMOSKEDASTIC = ("ar", "kleibergen", "clr", "mklm", "mclr", "mclr_pretest")  # unless made robust
CLASSICAL = "independent, homoskedastic errors"
PERSISTENT = "errors whose serial correlation dies out"


class Decision(NamedTuple):
    """A test at one β₀. It rejects when the statistic exceeds the critical value."""

    statistic: float
    critical_value: float
    pvalue: float
    details: dict[str, Any]


def chi_squared(statistic: float, df: int, level: float, details: dict[str, Any]) -> Decision:
    critical = special.chdtri(df, 1 - level)
    return Decision(statistic, critical, special.chdtrc(df, statistic), details)


class Procedure(ABC):
    """A test bound to its data. A subclass takes its options as keyword-only arguments."""

    bounds: Bounds | None = None  # set by a test that can only be inverted on a limited range
    relation = "="  # of β to β₀ under the null
    precision = 1e-11  # of a set's ends, in `Regression.scaling`

    def __init__(self, regression: Regression, level: float) -> None:
        self.regression, self.level = regression, level
        self.tested = list(range(regression.n_endogenous))  # the regressors under the null
        self.details: dict[str, Any] = {}  # what holds for every β₀
        self.cautions: set[str] = set()  # become warnings once the test or set is complete
        self._margins: dict[float, float] = {}

    @property
    def names(self) -> list[str]:
        return [self.regression.sample.x_names[k] for k in self.tested]

    @property
    def scaling(self) -> tuple[float, float]:
        """`Regression.scaling` for the one coefficient that is tested."""
        (centre,), (scale,) = (each[self.tested] for each in self.regression.scaling)
        return centre, scale

    def assumes(self, method: str) -> str:
        """What the test assumes beyond valid instruments, in words."""
        regression, variance = self.regression, self.details.get("variance", "homoskedastic")
        if "se_type" in self.details:
            return f"strong instruments, and has {self.details['se_type']} standard errors"
        errors = regression.dependence.assumes
        if method in HOMOSKEDASTIC and variance == "homoskedastic":
            errors = CLASSICAL
        elif variance == "serial" and self.details.get("small_sample"):
            errors = PERSISTENT
        alone = regression.design.instruments.rank == regression.n_endogenous
        differ = alone or variance in ("heterogeneous", "leave_three_out")
        return f"{errors}, and {'lets effects differ' if differ else 'one effect for all'}"

    @abstractmethod
    def decide(self, beta0: Array) -> Decision:
        """The test of β = beta0, a vector with an entry for each regressor tested."""

    @abstractmethod
    def landmarks(self) -> Array:
        """Values of β₀ at or near every change of the decision: roots, or a grid to scan.

        The inversion looks at these, midway between them and beyond both ends.
        """

    def margin(self, beta0: float) -> float:
        """Positive where the test rejects."""
        statistic, critical_value, *_ = self.decide(np.array([beta0]))
        return statistic - critical_value

    def known_margin(self, beta0: float) -> float:
        """`margin`, computed once for each value."""
        if beta0 not in self._margins:
            self._margins[beta0] = self.margin(beta0)
        if np.isnan(self._margins[beta0]):
            raise ValueError(f"The test statistic is undefined at beta0 = {beta0:g}.")
        return self._margins[beta0]

    def accepted(self, bounds: Bounds) -> list[Bounds]:
        """The intervals within `bounds` where the test does not reject."""
        from scipy.optimize import brentq  # slow to import

        centre, scale = self.scaling
        low, high = bounds
        marks = np.r_[self.landmarks(), centre, bounds]
        marks = np.unique(marks[np.isfinite(marks) & (marks >= low) & (marks <= high)])
        marks = marks if len(marks) else np.array([centre])
        reach = scale + np.abs(marks - centre).max()
        probes = np.r_[marks, (marks[1:] + marks[:-1]) / 2, marks[0] - reach, marks[-1] + reach]
        probes = np.unique(probes.clip(low, high))

        def squashed(beta0: float) -> float:
            """Finite for the root finder, and below zero at a tie, which does not reject."""
            margin = self.known_margin(beta0)
            return -1e-300 if margin == 0 else np.arctan(margin)

        inside = np.array([squashed(probe) < 0 for probe in probes])
        ends = [
            brentq(squashed, *probes[k : k + 2], xtol=self.precision * scale, maxiter=500)
            for k in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        if inside[0]:
            ends.insert(0, low)
        if inside[-1]:
            ends.append(high)
        return [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True) if a < b]


def roots(*polynomials: Array) -> Array:
    """The real parts of all roots of polynomials, each given from its constant upward.

    A complex pair marks a near-tangency, which is worth a look. A leading coefficient that is
    only rounding would give a spurious root, so the variable should be of order one.
    """
    trimmed = [polynomial.polytrim(each, 1e-13 * np.abs(each).max()) for each in polynomials]
    return np.hstack([[], *(polynomial.polyroots(each).real for each in trimmed)])


def result_at(procedure: Procedure, method: str, level: float, beta0: Any) -> TestResult:
    names = procedure.names
    values = _null_values(beta0, names)
    statistic, critical_value, pvalue, details = procedure.decide(values)
    give_cautions(procedure)
    pairs = zip(names, values, strict=True)
    null = ", ".join(f"{name} {procedure.relation} {value:g}" for name, value in pairs)
    details = procedure.details | details
    return TestResult(
        method, null, statistic, critical_value, pvalue, level, details, procedure.assumes(method)
    )


def inverted(
    procedure: Procedure, method: str, level: float, asked: Bounds | None
) -> ConfidenceSet:
    bounds = asked or procedure.bounds
    intervals = procedure.accepted(bounds or (-np.inf, np.inf))
    name = procedure.names[0]
    found = ConfidenceSet(
        intervals, method, level, name, bounds, dict(procedure.details), procedure.assumes(method)
    )
    if found.touches_bounds and bounds and not asked:
        procedure.cautions.add(
            f"The {method} set touches the bounds [{bounds[0]:.4g}, {bounds[1]:.4g}] that were "
            "derived from the data, and may go on beyond them. confidence_set() takes bounds=."
        )
    give_cautions(procedure)
    return found


def give_cautions(procedure: Procedure) -> None:
    for caution in sorted(procedure.cautions):
        warn(caution)


def _null_values(beta0: Any, names: list[str]) -> Array:
    by_name = isinstance(beta0, Mapping | pd.Series)
    try:
        values = [beta0[name] for name in names] if by_name else beta0
        values = np.asarray(values, dtype=float).reshape(len(names))
        if np.isfinite(values).all() and (not by_name or len(beta0) == len(names)):
            return values
    except (KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"beta0 must hold one finite number for each of {names}; got {beta0!r}.")
