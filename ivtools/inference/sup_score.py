"""The sup-score test, and Navjeevan's (2023) thresholding test, which falls back on it."""

from typing import Any, get_args

import numpy as np

from ivtools._types import Array, Matrix
from ivtools.algebra.basis import Basis
from ivtools.algebra.factored import weighted_gram
from ivtools.algebra.limits import require_memory
from ivtools.algebra.rows import indicator
from ivtools.core.dependence import (
    FIRST_STAGE,
    SCORES,
    Folds,
    Multipliers,
    quantile_rank,
)
from ivtools.core.regression import Regression, shared, standard_instruments
from ivtools.errors import check_choice
from ivtools.inference.jackknife_k import FirstStage, JackknifeK, Rho
from ivtools.inference.procedure import Decision
from ivtools.inference.regularised import ScannedTest, latest

MANY_ROWS = 100_000  # from here on, a multiplier for each row is slow


class SupScore(ScannedTest):
    """The sup-score test, for a few relevant instruments among any number.

    It compares S = max_l |z_l′e|/‖z_l‖ with its multiplier bootstrap, where z and e = y − xβ₀ are
    net of the controls. S depends on how the instruments are coded. With clusters (our version) a
    draw multiplies each cluster's leverage-corrected residuals by a random sign, as normals are
    then conservative.

    Returns
    -------
    TestResult or ConfidenceSet
        The test names the instrument that gives S in `details["instrument"]`.

    References
    ----------
    Belloni, Chen, Chernozhukov and Hansen (2012), as in Navjeevan (2023), equation 4.2.

    Examples
    --------
    >>> model.test("sup_score", 0.2, draws=200).reject
    False
    """

    points = 100

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        draws: int = 1000,
        multipliers: Multipliers | None = None,
        many_controls: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(regression, level, many_controls)
        self._rank = quantile_rank(draws, level)
        self.corrected = many_controls or self.grouped
        if multipliers is None:
            multipliers = "sign" if self.grouped else "normal"
        check_choice("multipliers", multipliers, get_args(Multipliers))
        basis, self._places = standard_instruments(regression.design)
        self._scores = basis.against(basis.rows.compress(regression.partialled))
        self._draws = _bootstrap(regression, draws, multipliers, seed, self.corrected)
        self.details = {"draws": draws, "multipliers": multipliers}

    def decide(self, beta0: Array) -> Decision:
        weights = np.r_[1, -beta0]
        scores = np.abs(self._scores @ weights)
        draws = np.tensordot(weights, self._draws, 1)
        # A draw of equal signs repeats the statistic, and rounding must not break that tie.
        maxima = np.abs(draws, out=draws).max(axis=0) * (1 + 1e-10)
        critical = np.partition(maxima, self._rank)[self._rank]
        pvalue = (1 + np.count_nonzero(maxima >= scores.max())) / (1 + len(maxima))
        name = self.regression.sample.z.names[self._places[scores.argmax()]]
        return Decision(scores.max(), critical, pvalue, {"instrument": name})

    def margin(self, beta0: float) -> float:
        statistic, critical, *_ = self.decide(np.array([beta0]))
        return (statistic - critical) / (critical or 1)

    def landmarks(self) -> Array:
        """A scan that is finer around the β₀ of least S, where a narrow set must lie."""
        (a, b), (low, high) = self._scores.T, self.angle(np.array([-np.inf, np.inf]))
        for _ in range(50):  # S is convex: bisect on the sign of its slope
            middle = (low + high) / 2
            scores = a - b * self.beta(middle)
            k = np.abs(scores).argmax()
            low, high = (middle, high) if scores[k] * b[k] > 0 else (low, middle)
        near = low + np.outer([-1, 1], 0.1 * 0.6 ** np.arange(12)).ravel()
        return self.scan(self.grid(self.beta(np.r_[low, near])), depth=8)


@shared
def _bootstrap(
    regression: Regression, draws: int, kind: Multipliers, seed: int, corrected: bool
) -> Array:
    """The scores of y and of each x, by variable, instrument and draw."""
    basis, dependence = standard_instruments(regression.design)[0], regression.dependence
    data = (regression.cr2_residuals if corrected else regression.partialled).T
    require_memory(
        (2 * len(data) + 1) * basis.width * draws, "The sup-score bootstrap", "Use fewer draws"
    )
    spreads = [basis.rows.compress(indicator(dependence.groups, column)) for column in data]
    numbers, scores = basis.rows.size * basis.width, len(data) * basis.width
    direct_is_quicker = numbers <= 50_000_000 and numbers * scores < 100 * regression.n * draws
    normal = kind == "normal" and not dependence.correlated
    if normal and regression.n > MANY_ROWS and direct_is_quicker:
        return _normal_scores(basis, spreads, draws, seed)
    batches = []
    for normals in dependence.multipliers(draws, seed, SCORES):
        factors = np.sign(normals) if kind == "sign" else normals
        batches.append(np.array([basis.against(spread @ factors) for spread in spreads]))
    return np.concatenate(batches, axis=2)


def _normal_scores(basis: Basis, spreads: list[Matrix], draws: int, seed: int) -> Array:
    """Draws with the same law, from the scores' covariance: given the data they are normal."""
    z = basis.columns(np.arange(basis.width))
    lengths = np.array([np.linalg.norm(spread.data) for spread in spreads])
    spreads = [spread / length for spread, length in zip(spreads, lengths, strict=True)]
    blocks = [[weighted_gram(z, z, (a * b).sum(axis=1)) for b in spreads] for a in spreads]
    values, vectors = np.linalg.eigh(np.block(blocks))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    normals = np.random.default_rng([seed, SCORES]).standard_normal((len(root), draws))
    return (root @ normals).reshape(len(spreads), -1, draws) * lengths[:, None, None]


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
