"""What the jackknife tests share: their options, and the rule for a variance that fails.

A cross-fit variance can be negative. At such a β₀ the test uses the standard variance, which is
also valid under the null, and warns.
"""

from abc import abstractmethod

import numpy as np

from ivtools._types import Array, Bounds
from ivtools.algebra.rows import indicator
from ivtools.core.dependence import SIGNS, quantile_rank
from ivtools.core.jackknife import (
    Gamma,
    Variance,
    Variances,
    jackknife_matrix,
    jackknife_moments,
    leave_out,
)
from ivtools.core.method import ManyControls
from ivtools.core.regression import Regression, shared
from ivtools.core.validity import bias_cautions
from ivtools.inference.procedure import Decision, Procedure, roots

NOTICEABLE_ERROR = 0.04  # of a variance: it moves an end of a set by 1% of its length
DRAWS = 1999
FEWEST, MOST = 50, 200  # signs in a draw. Beyond that, units are merged at random and share one.


class JackknifeTest(Procedure):
    needs: tuple[str, ...]  # the entries of `Gamma` that must be positive
    signs: "SignDraws | None" = None  # for critical values, in place of the limit
    further_error = 0.0  # the relative error of any approximate sums beyond the moments'

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        variance: Variance | None = None,
        many_controls: ManyControls = False,
        exact: bool = False,
    ) -> None:
        super().__init__(regression, level)
        self.many_controls = many_controls
        self.moments = jackknife_moments(regression, variance, many_controls, exact)
        self.cautions.update(bias_cautions(regression, many_controls))
        self.details = {"variance": self.moments.variances.name}

    def draw_signs(self, seed: int) -> None:
        self.signs = sign_draws(self.regression, self.many_controls, seed)
        self.details["small_sample"] = True

    def gamma(self, t: float) -> tuple[Gamma, dict]:
        """The variances at t, and the details that say which they are."""
        gamma, family = self.moments.positive(t, *self.needs)
        if family is not self.moments.variances:
            self.cautions.add(
                f"The {self.moments.variances.name} variance estimate is negative at some values "
                f"tested; the {family.name} variance stands in for it there."
            )
        return gamma, {"variance": family.name, "error_bound": self.error_at(t, family)}

    def error_at(self, t: float, family: Variances) -> float:
        error = max(family.relative_error(t), self.further_error)
        if error > NOTICEABLE_ERROR:
            self.cautions.add(
                f"The variance is approximate, with an error of over {NOTICEABLE_ERROR:.0%}: see "
                "details['error_bound']. exact=True is slower, and has none."
            )
        return error

    def accepted(self, bounds: Bounds) -> list[Bounds]:
        """A set's error is the largest at any of its ends."""
        intervals, moments = super().accepted(bounds), self.moments
        ends = [moments.to_t(end) for end in np.ravel(intervals) if np.isfinite(end)]
        self.details["error_bound"] = max(self.error_at(t, moments.variances) for t in ends or [0])
        return intervals

    @abstractmethod
    def boundaries(self, family: Variances) -> list[Array]:
        """Polynomials in t whose roots include every change of decision under these variances."""

    def landmarks(self) -> Array:
        marks = []
        for family in self.moments.families():
            needed = [family.polynomials[Gamma._fields.index(name)] for name in self.needs]
            turns = roots(*needed)
            marks += [turns, roots(*self.boundaries(family))]
            reach = 2 * np.abs(turns).max(initial=1)
            turns = np.sort(np.r_[turns, -reach, reach])
            probes = np.r_[turns, (turns[1:] + turns[:-1]) / 2]
            if all((np.polyval(each[::-1], probes) > 0).all() for each in needed):
                break  # never negative, so the next family is never used
        return self.moments.to_beta(np.hstack(marks))


class SignDraws:
    """Draws of e′Ae and of v′Ae for a fixed v, in the columns of `Regression.standardised`.

    Q_ee is a centred χ² with about K degrees of freedom, which is skewed unless K is large. Giving
    each row's or cluster's error a random sign draws from that shape. The draws are polynomials in
    t, so one set serves every β₀.
    """

    def __init__(self, regression: Regression, many_controls: ManyControls, seed: int) -> None:
        random, dependence = np.random.default_rng([seed, SIGNS]), regression.dependence
        count = min(dependence.count, int(np.clip(1e7 / regression.n, FEWEST, MOST)))
        merged = (random.permutation(dependence.count) % count)[dependence.groups]
        data = regression.standardised
        forms = jackknife_matrix(regression.design, many_controls).forms(merged, data)
        forms[:, :, range(count), range(count)] = 0
        signs = random.choice([-1.0, 1.0], (DRAWS, count))
        self._quadratic = np.sum(signs @ forms * signs, axis=-1)
        image = leave_out(regression, many_controls, False)
        totals = [indicator(merged, column).T @ image for column in data.T]
        self._linear = np.stack([(signs @ each).T for each in totals], axis=1)

    def ar(self, t: float) -> Array:
        e = np.array([1, -t])
        return _unit_variance(e @ (e @ self._quadratic))

    def lm(self, t: float, fixed: Array) -> Array:
        return _unit_variance(fixed @ (np.array([1, -t]) @ self._linear))


@shared
def sign_draws(regression: Regression, many_controls: ManyControls, seed: int) -> SignDraws:
    return SignDraws(regression, many_controls, seed)


def _unit_variance(draws: Array) -> Array:
    """Only the shape is taken from the draws: the test has a better estimate of the variance."""
    return draws / (np.sqrt(np.mean(draws**2)) or 1)


def critical_value(draws: Array, level: float) -> float:
    rank = quantile_rank(len(draws), level)
    return float(np.partition(draws, rank)[rank])


def against_draws(statistic: float, draws: Array, level: float, details: dict) -> Decision:
    pvalue = (1 + np.count_nonzero(draws >= statistic)) / (1 + len(draws))
    return Decision(statistic, critical_value(draws, level), pvalue, details)
