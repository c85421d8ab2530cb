"""The sup-score test of Belloni, Chen, Chernozhukov and Hansen, as Navjeevan (2023) states it."""

from typing import get_args

import numpy as np

from ivtools._types import Array, Matrix
from ivtools.algebra.basis import Basis
from ivtools.algebra.factored import weighted_gram
from ivtools.algebra.limits import require_memory
from ivtools.algebra.rows import indicator
from ivtools.core.method import with_shared_options
from ivtools.core.projections import shared, standard_instruments
from ivtools.core.regression import Regression
from ivtools.core.resampling import (
    SCORES,
    Multipliers,
    quantile_rank,
)
from ivtools.errors import check_choice
from ivtools.inference.procedure import Decision
from ivtools.inference.regularised import ScannedTest

MANY_ROWS = 100_000  # from here on, a multiplier for each row is slow


@with_shared_options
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
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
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
