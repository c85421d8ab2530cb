"""Signs, from the design alone, that a jackknife test will not hold its size."""

import numpy as np

from ivtools.algebra.clusters import ClusterForms
from ivtools.regression import Regression

NOTICEABLE_BIAS = 0.15  # standard units: it takes a one-sided 5% test to 6.7%
FEW_CLUSTERS = 20
DOMINANT_SHARE = 0.2


def partialling_bias(regression: Regression) -> float:
    """The mean of the jackknife AR statistic under the null that partialling leaves.

    For independent rows of equal variance it is Σ P_ii (H_W)_ii / √(2 Σ_{i≠j} P_ij²).
    """
    design = regression.design
    if regression.sample.cluster is not None:
        return design.once("cluster bias", lambda: _cluster_bias(regression))
    P = design.instruments
    spread = np.sqrt(2 * max(P.rank - P.diagonal @ P.diagonal, 1e-12))
    return float(P.diagonal @ design.controls.diagonal / spread)


def _cluster_bias(regression: Regression, draws: int = 6) -> float:
    """The same with clusters, for errors independent or common within them, whichever is worse.

    It is the average, over seeded errors, of what partialling changes in the quadratic form.
    """
    design, cluster = regression.design, regression.sample.cluster
    assert cluster is not None
    random, P, biases = np.random.default_rng(0), design.instruments, []
    for groups in (np.arange(regression.n), cluster):
        shifts, variances = [], []
        for draw in range(draws):
            errors = random.choice([-1.0, 1.0], groups.max() + 1)[groups]
            both = np.column_stack([errors, design.controls.residuals(errors)])
            forms = ClusterForms(P, cluster, both)
            within = forms.within().sum(axis=0)
            shifts.append(within[0, 0] - within[1, 1])
            if draw == 0:
                variances.append(2 * forms.pair_sums()[0, 0, 0, 0])
        biases.append(abs(np.mean(shifts)) / np.sqrt(max(variances[0], 1e-9 * regression.n)))
    return float(max(biases))


def cluster_cautions(regression: Regression) -> list[str]:
    """Too few clusters, or one that dominates."""
    cluster = regression.sample.cluster
    if cluster is None:
        return []
    sizes = np.bincount(cluster)
    if len(sizes) < FEW_CLUSTERS:
        return [f"There are only {len(sizes)} clusters: cluster-robust inference needs many."]
    if sizes.max() > DOMINANT_SHARE * len(cluster):
        share = sizes.max() / len(cluster)
        return [f"One cluster dominates, with {share:.0%} of the rows: p-values may be wrong."]
    return []


def bias_cautions(regression: Regression, many_controls: bool) -> list[str]:
    clustered = regression.sample.cluster is not None
    if many_controls and not clustered:
        return []
    bias = partialling_bias(regression)
    if bias <= NOTICEABLE_BIAS:
        return []
    remedy = "Pass many_controls=True."
    if clustered:
        remedy = "The fixed effects or controls cross clusters: choose clusters that contain them."
    return [
        f"Partialling out {regression.design.controls.rank:,} controls biases the jackknife "
        f"statistics by about {bias:.2g} standard units, so true values are rejected too often. "
        + remedy
    ]
