"""Errors that are correlated between rows with similar shares (Adão, Kolesár and Morales 2019).

For z = Wg the score z̃′e is Σ g_s (W′e)_s. Its variance comes from those terms, with the regression
of z̃ on W in place of the shocks g. So only the instruments' scores have a variance: there is no Ω.
"""

from functools import partial
from operator import matmul
from typing import Any, NoReturn

import numpy as np
from scipy import linalg, sparse

from ivtools._types import Array, Matrix
from ivtools.algebra.factored import Gram, as_dense, cross, scale_rows
from ivtools.algebra.limits import require_memory
from ivtools.algebra.operators import Projection, SymmetricOperator
from ivtools.algebra.rows import UniqueRows, column_norms, indicator
from ivtools.core.dependence import Dependence
from ivtools.inputs.sample import Sample

FEW_SHOCKS = 20  # effective ones, the same as the fewest clusters
UNEXPLAINED = 0.01  # of an instrument's variance: more is not rounding
LEAST_KEPT = 0.8  # of the score's variance: with less, a 5% test rejects 8% of the time


class SectorShocks(Dependence):
    se, se_type, unit = "akm", "shift-share (AKM)", "shock"
    feature, capability = "sector shocks", "shares"
    assumes = "random shocks, independent across sectors or their clusters"

    def __init__(self, sample: Sample, roots: Array, controls: Projection) -> None:
        super().__init__(sample.n)
        assert sample.shares is not None and sample.sector_clusters is not None
        held = np.flatnonzero(column_norms(sample.shares))
        W, given, S = sample.shares[:, held], sample.sector_clusters[held], len(held)
        if not 1 < S < self.n:
            problem = "several sectors" if S < 2 else f"fewer sectors than the {self.n:,} rows"
            raise ValueError(f"Recovering the shocks needs {problem}; there are shares in {S:,}.")
        require_memory(8 * S**2, f"A model with {S:,} sectors", "Join some sectors")
        self.shares = W = scale_rows(W, roots)
        gram, lengths = as_dense(W.T @ W), column_norms(W)[:, None]
        values, vectors = np.linalg.eigh(gram / lengths / lengths.T)
        null = values < 1e-11  # above single-precision rounding
        self.root = vectors[:, ~null] / np.sqrt(values[~null]) / lengths  # of an inverse of W′W
        # Collinear sectors join one cluster, whose total is then the same for every solution ĝ.
        linked = (abs(vectors[:, null] @ vectors[:, null].T) > 1e-6) | (given == given[:, None])
        self.count, labels = sparse.csgraph.connected_components(sparse.csr_array(linked))
        self.members = indicator(labels)
        if self.count < 2:
            cause = "their shares are collinear" if np.ptp(given) else "they share a sector_cluster"
            raise ValueError(f"All {S:,} sectors count as one shock, since {cause}.")
        self._describe(roots, controls, joined=self.count < len(set(given)))

        add_up = partial(matmul, controls.rows.compress(W).T)
        net = gram - controls.matrix.mapped(S, add_up, add_up) @ np.eye(S)  # W′M_W W
        self._check_spanned(sample, sample.z.toarray() * roots[:, None], controls, net)
        shrinkage = self.root @ (self.root.T @ net)  # ĝ is this times g
        kept = np.sum(net * (shrinkage @ shrinkage.T) * (labels == labels[:, None])) / net.trace()
        if kept < LEAST_KEPT:
            self.doubts += (
                f"The controls absorb part of the shocks, so variances are {1 - kept:.0%} too low. "
                "In a panel, take differences, or put a sector's periods in one sector_cluster.",
            )

    def _check_spanned(self, sample: Sample, z: Array, controls: Projection, net: Array) -> None:
        partialled, df = controls.residuals(z), self.n - controls.rank
        scaled = partialled / np.maximum(column_norms(partialled), 1e-300)
        totals, gram = self.root.T @ (self.shares.T @ scaled), self.root.T @ net @ self.root
        fit, _, rank, _ = linalg.lstsq(gram, totals, 1e-9, lapack_driver="gelsy")
        left = (1 - np.sum(totals * fit, axis=0)) * df / max(df - rank, 1)  # 1 − adjusted R²
        left *= column_norms(partialled) > 1e-10 * column_norms(z)
        if left.max() > UNEXPLAINED:
            self.doubts = (
                f"The shares and controls do not span {sample.z.names[left.argmax()]!r}: they miss "
                f"{min(left.max(), 1):.0%} of its variance. Pass the shares it was built from.",
            )

    def _describe(self, roots: Array, controls: Projection, joined: bool) -> None:
        """The figures of Borusyak, Hull and Jaravel (2022). A sector's weight is its mean share."""
        weights, total = roots @ abs(self.shares), self.shares.sum(axis=1)
        text = "Shocks:"
        for unit, each in {"sectors": weights, "clusters": weights @ self.members}.items():
            effective = round(each.sum() ** 2 / (each @ each), 1)
            if unit == "sectors" or self.count < len(weights):
                text += f" {len(each):,} {unit}, effectively {effective};"
                text += f" the largest has {each.max() / each.sum():.1%} of the weight."
        self.findings = (text + " Sectors with collinear shares are clustered together." * joined,)
        if effective < FEW_SHOCKS:
            self.doubts += (
                f"There are too few shocks: effectively {effective}, and {FEW_SHOCKS} are needed. "
                "If the shares are exogenous, make them the instruments instead.",
            )
        left = min(map(linalg.norm, (total - roots, controls.residuals(total))))
        if left > 0.01 * linalg.norm(total):
            self.findings += (
                "The shares do not sum to one, and their sum is not a control. Add it, in a panel "
                "for each period: otherwise it is in the instrument, however random the shocks.",
            )

    def gram(self, rows: UniqueRows, first: Array, second: Array) -> Gram:
        def terms(z: Matrix, errors: Array) -> Array:
            shocks = self.root @ (self.root.T @ as_dense(self.shares.T @ rows.expand(z)))
            return self.members.T @ (shocks * (errors @ self.shares)[:, None])

        return lambda U, V: terms(U, first).T @ terms(V, second)

    def linked_sum(self, operator: SymmetricOperator, vector: Array) -> float:
        gram, terms = self.gram(operator.rows, vector, vector), operator.matrix.terms
        return sum(scale * cross(left, right, gram).trace() for left, right, scale in terms)

    def wald_factor(self, residual_df: int) -> float:
        return 1.0

    def times(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError("This needs independent rows or clusters; the model has sector shocks.")

    covariance = multipliers = times
