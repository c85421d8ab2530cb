"""What the jackknife K, sup-score and thresholding tests share: controls, and a scan."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from ivtools._types import Array, Bounds, Codes
from ivtools.algebra.basis import Basis
from ivtools.algebra.clusters import ClusterForms
from ivtools.algebra.hat import ClusterBlocks
from ivtools.inference.procedure import Procedure
from ivtools.inference.resampling import independent_units, progress
from ivtools.regression import Regression

T = TypeVar("T")

NOTICEABLE_LOSS = 0.1  # of a score's variance: it takes a two-sided 5% test to 6.3%
FAR = 1e6  # in the regression's own units: here each statistic is at its limit


def raw_instruments(regression: Regression) -> Basis:
    design = regression.design
    return Basis.of(design.rows, regression.sample.z.parts, design.root_weights)


def standard_instruments(regression: Regression) -> tuple[Basis, Codes]:
    """The instruments net of the controls and of length one, and their places among the names."""
    design = regression.design
    return design.once(
        "standard instruments", lambda: raw_instruments(regression).standardised(design.controls)
    )


def lost_variance(regression: Regression) -> float:
    """The share of a score's variance that residuals on the controls fail to show.

    For independent errors of equal variance and a score π′e it is Σ_g π_g′(H_W)_gg π_g / π′π,
    which fixed effects nested in clusters leave at zero. π is a seeded mix of the instruments.
    """
    design, cluster = regression.design, regression.sample.cluster
    if design.controls.rank == 0:
        return 0.0
    basis = standard_instruments(regression)[0]
    mixes = design.rows.up(basis.times(np.random.default_rng(0).standard_normal((basis.width, 3))))
    if cluster is None:
        return float((design.controls.diagonal @ mixes**2).sum() / np.sum(mixes**2))
    within = ClusterForms(design.controls, cluster, mixes).within().sum(axis=0)
    return float(np.trace(within) / np.sum(mixes**2))


def latest(regression: Regression, key: Hashable, beta0: Array, compute: Callable[[], T]) -> T:
    """Keeps a result for the last β₀ only, so that several tests of one value share it."""
    kept: list = regression.once(key, lambda: [None, None])
    if kept[0] != beta0.tobytes():
        kept[:] = beta0.tobytes(), compute()
    return kept[1]


class ScannedTest(Procedure):
    """A test whose set is found on a grid of angles, with β = centre + scale·tan(angle)."""

    points = 40
    precision = 1e-7  # an end is often a jump, where each digit costs three more fits

    def __init__(self, regression: Regression, level: float, many_controls: bool) -> None:
        super().__init__(regression, level)
        design, self.units = regression.design, independent_units(regression)
        self.grouped = bool(self.units.max() + 1 < regression.n)
        self.corrected = many_controls
        lost = design.once("lost variance", lambda: lost_variance(regression))
        if lost > NOTICEABLE_LOSS and (self.grouped or not many_controls):
            remedy = "Pass many_controls=True."
            if self.grouped:
                remedy = "They cross clusters: choose clusters that contain them, or use fewer."
            self.cautions.add(
                f"Partialling out {design.controls.rank:,} controls hides about {lost:.0%} of the "
                f"variance of the scores, so true values may be rejected too often. {remedy}"
            )
        self._range: Bounds = (-np.inf, np.inf)

    @property
    def for_variance(self) -> Array:
        """[y, x] net of the controls, and if `corrected` times (I − (H_W)_gg)^(−1/2).

        That undoes what partialling takes from independent errors of equal variance (HC2, CR2).
        """
        regression = self.regression
        return (
            regression.once("enlarged", self._enlarged) if self.corrected else regression.partialled
        )

    def _enlarged(self) -> Array:
        design, data = self.regression.design, self.regression.partialled
        if not self.grouped or design.controls.rank == 0:
            return data / np.sqrt(np.maximum(1 - design.controls.diagonal, 1e-8))[:, None]
        blocks = design.once("control blocks", lambda: ClusterBlocks(design.controls, self.units))
        term, total, lengths = data, data.copy(), np.linalg.norm(data, axis=0)
        for k in range(1, 50):  # the binomial series; slow only where controls cross clusters
            term = (blocks @ term) * (1 - 0.5 / k)
            total += term
            if (np.linalg.norm(term, axis=0) < 1e-9 * lengths).all():
                break
        return total

    def errors(self, beta0: Array) -> Array:
        """y − xβ₀, net of the controls."""
        return self.regression.partialled @ np.r_[1, -beta0]

    def accepted(self, bounds: Bounds) -> list[Bounds]:
        self._range = bounds
        return super().accepted(bounds)

    def angle(self, beta: Array) -> Array:
        (centre,), (scale,) = self.regression.units
        return np.arctan(np.clip((beta - centre) / scale, -FAR, FAR))

    def beta(self, angle: Array) -> Array:
        (centre,), (scale,) = self.regression.units
        return centre + scale * np.tan(angle)

    def grid(self, *extra: Array) -> Array:
        """Equally spaced angles over the range sought, with the extra values of β inside it."""
        low, high = self.angle(np.array(self._range))
        angles = np.r_[np.linspace(low, high, self.points), self.angle(np.hstack([[], *extra]))]
        return np.unique(angles[(angles >= low) & (angles <= high)])

    @abstractmethod
    def margin(self, beta0: float) -> float:
        """Positive where the test rejects, and free of the units of y and x."""

    def scan(self, angles: Array, depth: int = 4) -> Array:
        """The values of β on either side of each change of decision.

        Where the margin turns towards zero without reaching it, a narrow piece or gap may lie
        between the points, so the scan looks closer.
        """
        betas = self.beta(angles)
        margins = np.array([self.margin(beta) for beta in progress(betas.tolist(), "Scanning")])
        for _ in range(depth):
            size, inside = np.abs(margins), margins <= 0
            near, far = np.minimum(size[:-2], size[2:]), np.maximum(size[:-2], size[2:])
            same = (inside[:-2] == inside[1:-1]) & (inside[1:-1] == inside[2:])
            turns = np.flatnonzero(same & (size[1:-1] <= near) & (2 * size[1:-1] < far))
            new = (
                angles[np.union1d(turns, turns + 1)] + angles[np.union1d(turns + 1, turns + 2)]
            ) / 2
            found = [self.margin(beta) for beta in self.beta(new).tolist()]
            angles, order = np.unique(np.r_[angles, new], return_index=True)
            margins = np.r_[margins, found][order]
        changes = np.flatnonzero((margins[1:] > 0) != (margins[:-1] > 0))
        return self.beta(angles[np.r_[0, changes, changes + 1, -1]])
