"""Signs, from the design and never the outcome, that a jackknife test will not hold its size."""

import numpy as np

from ivtools._types import Array, Codes
from ivtools.algebra import limits
from ivtools.algebra.operators import SymmetricOperator
from ivtools.algebra.rows import indicator, probe_generator
from ivtools.core.method import ManyControls
from ivtools.core.regression import Projections, Regression, shared

NOTICEABLE_BIAS = 0.15  # standard units: it takes a one-sided 5% test to 6.7%
NOTICEABLE_LEVERAGE = 0.075  # of the controls: so large a share of each variance is lost
CLOSE_CALL = 0.9  # of those two: under clusters, where they are rough, the safer form starts here
SMALL_CELLS = 0.15  # the leverage of the controls in cells of about seven rows
FEW_CLUSTERS = 20
DOMINANT_SHARE = 0.2
CONCENTRATED = 0.1  # `uneven_leverage` at which a few rows decide the cross-fit variance
NOTICEABLE_SKEW = 0.3  # of the score: a 5% test then rejects 7% of true values


class NothingToCompare(ValueError):
    """The design leaves a jackknife no pair of rows, or of clusters."""


def partialling_bias(regression: Regression) -> float:
    """The mean of the jackknife AR statistic under the null that partialling leaves.

    For independent rows of equal variance it is Σ P_ii (H_W)_ii / √(2 Σ_{i≠j} P_ij²).
    """
    design = regression.design
    if design.dependence.clusterings:
        return _cluster_bias(regression)
    P = design.instruments
    spread = np.sqrt(2 * max(P.rank - float(P.diagonal @ P.diagonal), 1e-12))
    return float(P.diagonal @ design.controls.diagonal / spread)


@shared
def _cluster_bias(regression: Regression) -> float:
    """The same with clusters, for errors independent or common within them, whichever is worse.

    With B the entries of P within clusters and Σ the errors' covariance, the mean is about
    tr(B H_W Σ), and the variance about 2 tr(PΣ)²/K less what lies within clusters.
    """
    design, pairs = regression.design, regression.dependence.pairs
    P, H, common = design.instruments, design.controls, design.root_weights[:, None]
    shares = [abs(lost_variance(regression))]
    for sign, part in pairs.parts:
        if sign > 0 and (not pairs.two_way or part.count > limits.PAIRS_PER_ROW * pairs.n):
            fitted = part.within(P, common)
            # Shocks that the controls all but absorb are lost among the other errors.
            whole = max(float(np.vdot(common, fitted)), 0.05 * P.rank)
            shares.append(abs(float(np.vdot(fitted, part.within(H, common)))) / whole)
    between = max(1 - _within_share(regression, P), 1e-9)
    return float(max(shares) * np.sqrt(P.rank / 2 / between))


@shared
def _within_share(regression: Regression, operator: SymmetricOperator) -> float:
    """The mean of π′Bπ/π′π over first stages π, where B is the operator within clusters.

    Where the pairs of rows are too many to list, the fitted first stage stands for them all.
    """
    P, pairs = regression.design.instruments, regression.dependence.pairs
    if P.rank > 1 and pairs.are_few:
        return float(pairs.entries(P) @ pairs.entries(operator) / P.rank)
    fitted = regression.projected[:, 1:]
    fitted = fitted / np.maximum(np.linalg.norm(fitted, axis=0), 1e-300)
    return float(np.vdot(fitted, pairs.within(operator, fitted)) / fitted.shape[1])


def lost_variance(regression: Regression) -> float:
    """The share of a score's variance that residuals on the controls fail to show.

    It is for independent errors of equal variance. Fixed effects within clusters leave it at zero.
    """
    return _within_share(regression, regression.design.controls)


def kept_identification(regression: Regression) -> float:
    """The share of a first stage that a jackknife keeps by clusters, of what it keeps by rows."""
    P = regression.design.instruments
    by_rows = 1 - P.diagonal @ P.diagonal / P.rank
    return float((1 - _within_share(regression, P)) / by_rows) if by_rows > 0 else 0.0


def partialling_matters(regression: Regression) -> bool:
    """Whether partialling moves the statistic's mean or, with few instruments, its variance."""
    margin = CLOSE_CALL if regression.dependence.clusterings else 1
    return (
        partialling_bias(regression) > margin * NOTICEABLE_BIAS
        or lost_variance(regression) > margin * NOTICEABLE_LEVERAGE
    )


def many_controls_form(design: Projections) -> ManyControls:
    """The many-controls form to use: the exact one, unless large clusters would make it slow.

    The quick one is less accurate with very small cells, so there it waits for larger clusters.
    """
    pairs = design.dependence.pairs
    if pairs.are_few or pairs.n <= limits.DENSE_IF_ENTANGLED:
        return True
    P = design.instruments
    small_cells = P.diagonal @ design.controls.diagonal > SMALL_CELLS * P.rank
    return True if small_cells and pairs.count <= limits.ROTATED_PAIRS else "cr2"


def suited_form(regression: Regression) -> ManyControls:
    """The form that the jackknife statistics need: False if the published one is sound."""
    needed = partialling_matters(regression) or leverage_matters(regression.design)
    return needed and many_controls_form(regression.design)


def controls_shrink_scores(regression: Regression) -> bool:
    """Whether residuals on the controls understate the variance of a few instruments' scores."""
    if regression.sample.shares is not None:
        return False  # the sectors' totals of these very residuals make up the score
    serial = regression.sample.time is not None
    lost = regression.design.controls.rank / regression.n if serial else lost_variance(regression)
    return lost > NOTICEABLE_LEVERAGE


def design_cautions(regression: Regression) -> list[str]:
    """What every method should say about this design."""
    cautions = [*cluster_cautions(regression), *regression.dependence.doubts]
    if faint := regression.design.controls.faint:
        cautions.append(
            f"{faint} control(s) were dropped as almost, but not exactly, collinear. If they are "
            "powers of a large number such as a year, centre it first or use poly()."
        )
    return cautions


def cluster_cautions(regression: Regression) -> list[str]:
    """Too few clusters, or one that dominates."""
    for cluster in sorted(regression.dependence.clusterings, key=np.max):
        sizes = np.bincount(cluster)
        if len(sizes) < FEW_CLUSTERS:
            return [f"There are only {len(sizes)} clusters: cluster-robust inference needs many."]
        if (share := sizes.max() / len(cluster)) > DOMINANT_SHARE:
            return [f"One cluster dominates, with {share:.0%} of the rows: p-values may be wrong."]
    return []


@shared
def check_spread_over_clusters(design: Projections) -> None:
    """Refuse instruments that lie within the clusters, as when each judge is a cluster."""
    for cluster in design.dependence.clusterings:
        if _each_in_one(design, cluster) or _tell_apart(design, cluster):
            raise NothingToCompare(
                "The instruments lie within the clusters, as when each judge is a cluster. A "
                "judge's leniency then cannot be told from a shock common to that judge's cases, "
                "and no test is valid. Cluster on the unit that is assigned to a judge, such as "
                "the defendant or the shift; if single cases are assigned at random, do not "
                "cluster. Each instrument must appear in several clusters."
            )


def _each_in_one(design: Projections, cluster: Codes) -> bool:
    members = indicator(cluster).T
    for part in design.sample.z.parts:
        for columns in (part[:, :1], part):  # the first column settles most designs
            if np.max(((members @ abs(columns)) > 0).sum(axis=0)) > 1:
                return False
    return True


def _tell_apart(design: Projections, cluster: Codes) -> bool:
    """Whether the instruments reproduce any shock to the clusters that the controls leave."""
    shocks = probe_generator().standard_normal(cluster.max() + 1)[cluster]
    shocks *= design.root_weights
    left, explained = design.full.residuals(shocks), design.instruments @ shocks
    not_absorbed = explained @ explained > 1e-12 * (shocks @ shocks)
    reproduced = left @ left < 1e-12 * (explained @ explained)
    return bool(design.residual_df > 0 and not_absorbed and reproduced)


def uneven_leverage(design: Projections) -> float:
    """The mean of P_ii weighted by itself, less its plain mean: zero if all rows count alike."""
    P = design.instruments
    return float(P.diagonal @ P.diagonal / P.rank - P.rank / P.rows.n)


def leverage_matters(design: Projections) -> bool:
    return uneven_leverage(design) > CONCENTRATED


def bias_cautions(
    regression: Regression, many_controls: ManyControls, remedy: str = "Pass many_controls={!r}."
) -> list[str]:
    if many_controls:
        return []
    remedy = remedy.format(many_controls_form(regression.design))
    if partialling_matters(regression):
        crossing = " that cross clusters" if regression.dependence.correlated else ""
        return [
            f"Partialling out {regression.design.controls.rank:,} controls{crossing} biases the "
            f"jackknife statistics by about {partialling_bias(regression):.2g} standard units, so "
            f"true values are rejected too often. {remedy}"
        ]
    if leverage_matters(regression.design):
        return [
            "A few rows hold much of the instruments' leverage, as with skewed weights, so true "
            f"values may be rejected too often. {remedy}"
        ]
    return []


class Skew:
    """The skewness of Σ h_i e_i, for an instrument h and e = `Regression.standardised` times b.

    It is found by rows and by clusters, and the larger counts.
    """

    def __init__(self, regression: Regression, instrument: Array) -> None:
        # The outcome itself, and its residual at the estimate that this instrument gives.
        u, x = instrument @ regression.standardised
        self._likely = np.array([np.linalg.inv(regression.standardiser)[:, 0], [x, -u]])
        self._moments = []
        self._length = np.linalg.norm(instrument)
        for groups in (np.arange(regression.n), *regression.dependence.clusterings):
            sizes = np.sqrt(np.bincount(groups, instrument**2))
            sizes = np.copysign(sizes, np.bincount(groups, instrument**3))
            used = np.abs(sizes) > 1e-6 * np.abs(sizes).max()
            errors = (indicator(groups, instrument).T @ regression.standardised)[used]
            errors /= sizes[used, None]
            third = np.stack([errors.T * each @ errors for each in errors.T]) * np.sum(sizes**3)
            self._moments.append((third / len(errors), errors.T @ errors / len(errors)))

    def _cumulants(self, b: Array) -> list[tuple[float, float]]:
        return [(k3 @ b @ b @ b, k2 @ b @ b * self._length**2) for k3, k2 in self._moments]

    @property
    def matters(self) -> bool:
        pairs = (pair for b in self._likely for pair in self._cumulants(b))
        return any(abs(third) > NOTICEABLE_SKEW * second**1.5 for third, second in pairs)

    def recentred(self, variance: float, score: float, b: Array) -> float:
        """The variance at a score of zero. With heavy tails the slope holds only so far."""
        third, second = max(self._cumulants(b), key=lambda pair: abs(pair[0] / pair[1]))
        change = -score * third / second
        if change > 0:
            return variance + min(change, 0.75 * second)
        return variance + max(change / 3, -variance / 2)
