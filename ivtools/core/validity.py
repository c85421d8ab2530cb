"""Signs, from the design alone, that a jackknife test will not hold its size."""

import numpy as np

from ivtools._types import Codes
from ivtools.algebra.rows import indicator
from ivtools.core.projections import Projections, lost_variance, shared
from ivtools.core.regression import Regression

NOTICEABLE_BIAS = 0.15  # standard units: it takes a one-sided 5% test to 6.7%
NOTICEABLE_LEVERAGE = 0.075  # of the controls: so large a share of each variance is lost
FEW_CLUSTERS = 20
DOMINANT_SHARE = 0.2
CONCENTRATED = 0.1  # `uneven_leverage` at which a few rows decide the cross-fit variance


class NothingToCompare(ValueError):
    """The design leaves a jackknife no pair of rows, or of clusters."""


def partialling_bias(regression: Regression) -> float:
    """The mean of the jackknife AR statistic under the null that partialling leaves.

    For independent rows of equal variance it is Σ P_ii (H_W)_ii / √(2 Σ_{i≠j} P_ij²).
    """
    design = regression.design
    if design.dependence.clusterings:
        return _cluster_bias(design)
    P = design.instruments
    spread = np.sqrt(2 * max(P.rank - float(P.diagonal @ P.diagonal), 1e-12))
    return float(P.diagonal @ design.controls.diagonal / spread)


@shared
def _cluster_bias(design: Projections) -> float:
    """The same with clusters, for errors independent or common within them, whichever is worse.

    It averages, over seeded errors, what partialling changes in the quadratic form, until the
    average is precise or plainly on one side of `NOTICEABLE_BIAS`.
    """
    A, n = design.unlinked, design.rows.n
    random, biases = np.random.default_rng(0), []
    for groups in (np.arange(n), *design.dependence.clusterings):
        shifts: list[float] = []
        spread = 0.0
        while len(shifts) < 200:
            errors = random.choice([-1.0, 1.0], (8, groups.max() + 1)).T.take(groups, axis=0)
            spread = spread or np.sqrt(max(2 * A.pair_sums(errors[:, :1])[0].item(), 1e-9 * n))
            # Partialling leaves e′Pe as it is, so only the part on the links changes.
            both = errors, errors - design.controls @ errors
            before, after = (np.einsum("ik,ik->k", each, A.removed(each)) for each in both)
            shifts.extend((before - after) / spread)
            bias, error = abs(np.mean(shifts)), np.std(shifts) / np.sqrt(len(shifts))
            if 4 * error < max(0.06, abs(bias - NOTICEABLE_BIAS)):
                break
        biases.append(bias)
    return float(max(biases))


def partialling_matters(regression: Regression) -> bool:
    """Whether partialling moves the statistic's mean or, with few instruments, its variance."""
    design = regression.design
    if partialling_bias(regression) > NOTICEABLE_BIAS:
        return True
    if design.dependence.clusterings:
        return lost_variance(design) > NOTICEABLE_LEVERAGE
    P = design.instruments
    return bool(P.diagonal @ design.controls.diagonal > NOTICEABLE_LEVERAGE * P.rank)


def design_cautions(regression: Regression) -> list[str]:
    """What every method should say about this design."""
    cautions = cluster_cautions(regression)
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
    shocks = np.random.default_rng(0).standard_normal(cluster.max() + 1)[cluster]
    shocks *= design.root_weights
    left, explained = design.full.residuals(shocks), design.instruments @ shocks
    not_absorbed = explained @ explained > 1e-12 * (shocks @ shocks)
    reproduced = left @ left < 1e-12 * (explained @ explained)
    return bool(design.residual_df > 0 and not_absorbed and reproduced)


@shared
def kept_identification(design: Projections) -> float:
    """The share of a first stage that a jackknife keeps by clusters, of what it keeps by rows.

    The first stages are seeded mixes of the instruments.
    """
    P = design.instruments
    mixes = P @ np.random.default_rng(0).standard_normal((P.rows.n, 3))
    by_rows = np.sum((1 - P.diagonal) @ mixes**2)
    return float(np.sum(mixes * (design.unlinked @ mixes)) / by_rows) if by_rows > 0 else 0.0


def uneven_leverage(design: Projections) -> float:
    """The mean of P_ii weighted by itself, less its plain mean: zero if all rows count alike."""
    P = design.instruments
    return float(P.diagonal @ P.diagonal / P.rank - P.rank / P.rows.n)


def leverage_matters(design: Projections) -> bool:
    return uneven_leverage(design) > CONCENTRATED


def bias_cautions(
    regression: Regression, many_controls: bool, remedy: str = "Pass many_controls=True."
) -> list[str]:
    if many_controls:
        return []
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
