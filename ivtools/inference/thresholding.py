"""The thresholding test of Navjeevan (2023): jackknife K, or sup-score where that lacks power."""

from typing import Any

import numpy as np

from ivtools._types import Array
from ivtools.core.method import with_shared_options
from ivtools.core.regression import Regression
from ivtools.core.resampling import (
    FIRST_STAGE,
    Folds,
    Multipliers,
    quantile_rank,
)
from ivtools.inference.jackknife_k import FirstStage, JackknifeK, Rho
from ivtools.inference.procedure import Decision
from ivtools.inference.regularised import ScannedTest, latest
from ivtools.inference.sup_score import SupScore


@with_shared_options
class Thresholding(ScannedTest):
    """The jackknife K test where it has power, and the sup-score test where it has not.

    Jackknife K decides if C = min_l max_i |Σ_j h_ij r_lj|/‖h_i‖, the strength of its first stage,
    reaches a quantile of a multiplier bootstrap that mimics a first stage of zero.

    Parameters
    ----------
    quantile : float
        That quantile, between 0 and 1. A higher one sends more values to the sup-score test.

    Returns
    -------
    TestResult or ConfidenceSet
        The test has "branch", "conditioning" (C) and "cutoff" in `details`.

    References
    ----------
    Navjeevan (2023), equations 4.3 to 4.5 and 5.2.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> model.test("thresholding", 0.2, rho="constant", draws=200).details["branch"]
    'jackknife_k'
    """

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        quantile: float = 0.75,
        draws: int = 1000,
        multipliers: Multipliers | None = None,
        rho: Rho = "lasso",
        basis: Any = None,
        constant: bool = True,
        folds: Folds = 10,
        hat: Any = None,
        components: int | None = None,
        standardize: bool = True,
        many_controls: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(regression, level, many_controls)
        if not isinstance(quantile, float | np.floating) or not 0 < quantile < 1:
            raise ValueError(f"quantile must lie between 0 and 1, such as 0.75; got {quantile!r}.")
        self._rank, self._draws, self._seed = quantile_rank(draws, quantile), draws, seed
        shared: dict[str, Any] = {"many_controls": many_controls, "seed": seed}
        slope: dict[str, Any] = {"rho": rho, "basis": basis, "constant": constant, "folds": folds}
        first_stage = {"hat": hat, "components": components, "standardize": standardize}
        self.k = JackknifeK(regression, level, **first_stage, **slope, **shared)
        self.sup = SupScore(regression, level, draws=draws, multipliers=multipliers, **shared)
        self.k.cautions = self.cautions
        self.details = self.k.details | self.sup.details | {"quantile": quantile}
        squares = self.k.hat.row_squares[:, None]
        self._scale = (squares > 0) / np.sqrt(np.where(squares > 0, squares, 1))

    def _bootstrap(self, stage: FirstStage) -> Array:
        k, batches = self.k, []
        for normals in self.regression.dependence.multipliers(self._draws, self._seed, FIRST_STAGE):
            normals, maxima = normals[k.groups] if k.grouped else normals, []
            for r, own in zip(stage.r.T, stage.own.T, strict=True):
                scratch = normals * r[:, None]
                fits = k.hat.whole(scratch)
                fits -= np.multiply(normals, own[:, None], out=scratch)
                fits *= self._scale
                maxima.append(np.abs(fits, out=fits).max(axis=0))
            batches.append(np.min(maxima, axis=0))
        return np.sort(np.concatenate(batches))

    def _branch(self, beta0: Array) -> tuple[ScannedTest, dict[str, Any]]:
        stage = self.k.first_stage(beta0)
        conditioning = float(np.abs(stage.fitted * self._scale).max(axis=0).min())
        if self.k.key is None:
            draws = self._bootstrap(stage)
        else:
            key = "conditioning draws", self.k.key, self._draws
            draws = latest(self.regression, key, beta0, lambda: self._bootstrap(stage))
        cutoff = float(draws[self._rank])
        test, name = (self.k, "jackknife_k") if conditioning >= cutoff else (self.sup, "sup_score")
        return test, {"branch": name, "conditioning": conditioning, "cutoff": cutoff}

    def decide(self, beta0: Array) -> Decision:
        test, details = self._branch(beta0)
        decision = test.decide(beta0)
        return decision._replace(details=decision.details | details)

    def margin(self, beta0: float) -> float:
        """The branch, which takes a bootstrap, matters only where the two tests disagree."""
        margins = self.k.margin(beta0), self.sup.margin(beta0)
        if (margins[0] > 0) == (margins[1] > 0):
            return min(margins, key=abs)
        chosen, _ = self._branch(np.array([beta0]))
        return margins[0] if chosen is self.k else margins[1]

    def landmarks(self) -> Array:
        """The ends of both tests' sets, and a scan of each stretch on which they disagree."""
        sets = [test.accepted(self._range) for test in (self.k, self.sup)]
        ends = np.unique(self.angle(np.r_[self._range, np.ravel(sets[0]), np.ravel(sets[1])]))
        angles = [ends[[0, -1]]]
        for low, high in zip(ends[:-1], ends[1:], strict=True):
            middle = self.beta((low + high) / 2)
            inside = [any(a <= middle <= b for a, b in each) for each in sets]
            count = 3 if inside[0] == inside[1] else 12 + int(30 * (high - low))
            angles.append(low + (high - low) * np.linspace(1e-6, 1 - 1e-6, count))
        return self.scan(np.unique(np.hstack(angles)), depth=0)
