"""Which rows' errors may be correlated: none, those of a cluster, or neighbours in time.

Each kind is a symmetric n × n matrix Ω, with ones where rows are linked (for time, Bartlett's
weights). A row is linked to itself. Ω is never formed: it is a short sum of products S′S, in which
S adds up the rows of each cluster or window.
"""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property, lru_cache
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ivtools._types import Array, Codes, Matrix
from ivtools.algebra.factored import Gram, diagonal_gram, scale_rows
from ivtools.algebra.operators import SymmetricOperator
from ivtools.algebra.pairs import WithinClusterPairs
from ivtools.algebra.progress import progress
from ivtools.algebra.rows import UniqueRows, column_norms, indicator
from ivtools.errors import check_whole, warn
from ivtools.inputs.sample import Sample

Folds = int | Literal["loo"]
Multipliers = Literal["normal", "sign"]

BATCH = 5_000_000  # numbers in the largest array made from one batch of draws
FOLDS, SCORES, FIRST_STAGE, SIGNS = 1, 2, 3, 4  # independent streams of one seed


def assign_folds(groups: Codes, folds: Folds, seed: int) -> Codes:
    """Each row's fold. Clusters stay whole, and "loo" leaves out one row or cluster at a time."""
    if isinstance(folds, str) and folds == "loo":
        return groups
    check_whole("folds", folds, 2, ', or "loo"')
    return (np.random.default_rng([seed, FOLDS]).permutation(groups.max() + 1) % int(folds))[groups]


def normal_draws(groups: Codes, draws: int, seed: int, stream: int) -> Iterator[Array]:
    """Standard normals, a row for each group and a column for each draw, in batches of columns."""
    count, step = int(groups.max()) + 1, max(BATCH // len(groups), 1)
    if step >= draws:
        yield _one_batch(count, draws, seed, stream)
        return
    random = np.random.default_rng([seed, stream])
    for start in progress(range(0, draws, step), "Bootstrap"):
        yield random.standard_normal((min(step, draws - start), count)).T


@lru_cache(maxsize=4)
def _one_batch(count: int, draws: int, seed: int, stream: int) -> Array:
    normals = np.random.default_rng([seed, stream]).standard_normal((draws, count)).T.copy()
    normals.flags.writeable = False
    return normals


def quantile_rank(draws: int, share: float) -> int:
    """The place, from zero, of the order statistic that a further draw exceeds with chance at most
    1 − share."""
    check_whole("draws", draws, 1)
    rank = math.ceil((draws + 1) * share - 1e-9)
    if rank > draws:
        least = math.ceil(share / (1 - share) - 1e-9)
        raise ValueError(f"The {share:g} quantile needs draws={least} or more; got {draws}.")
    return max(rank, 1) - 1


class Dependence:
    """Independent rows, and what every kind offers."""

    se = "robust"  # the standard error that allows for it
    se_type = "heteroskedasticity-robust"
    feature = ""  # in words, what a method must be able to honour
    capability = ""  # the field of `Method` that says so
    assumes = "independent, possibly heteroskedastic errors"
    unit = "row"
    prefix = ""  # of the names of its jackknife variances
    findings: tuple[str, ...] = ()  # sentences for the report
    doubts: tuple[str, ...] = ()  # why no set can be trusted

    def __init__(self, n: int, *clusterings: Codes) -> None:
        self.n, self.clusterings = n, clusterings

    @staticmethod
    def of(sample: Sample) -> "Dependence":
        if sample.time is not None:
            return Serial(sample.time, sample.lags)
        kinds = {0: Dependence, 1: Clusters, 2: TwoWay}
        return kinds[len(sample.clusters)](sample.n, *sample.clusters)

    @property
    def correlated(self) -> bool:
        return bool(self.feature)

    @cached_property
    def groups(self) -> Codes:
        """The rows that share a fold and a bootstrap multiplier, numbered as they appear."""
        if not self.clusterings:
            return np.arange(self.n)
        return pd.factorize(min(self.clusterings, key=np.max))[0]

    @cached_property
    def count(self) -> int:
        """The number of independent units: rows, clusters (the fewer, if two-way) or periods."""
        return int(self.groups.max()) + 1

    @property
    def effective_count(self) -> float:
        """The most that a score statistic can be, if its variance comes from the same scores."""
        return self.count

    @cached_property
    def pairs(self) -> WithinClusterPairs:
        """The pairs of rows that share a cluster, or a period."""
        return WithinClusterPairs(*(self.clusterings or [self.groups]))

    @property
    def cells(self) -> WithinClusterPairs:
        """The pairs of rows that share all their clusters."""
        return self.pairs.parts[-1][1]

    @cached_property
    def sums(self) -> list[tuple[float, Matrix]]:
        """The weights w and matrices S of Ω = Σ w S′S."""
        return [(sign, part.members.T) for sign, part in self.pairs.parts]

    @property
    def bounding(self) -> Self:
        """The same without the negative terms of Ω, so that no variance is negative."""
        return self

    def fall_back(self) -> Self:
        """`bounding`, with a warning that it stands in for a variance that is not positive."""
        warn(
            f"The {self.se_type} variance estimate is not positive, as happens with few "
            "clusters. The sum of the two one-way variances, which errs on the large side, stands "
            "in for it."
        )
        return self.bounding

    def wald_factor(self, residual_df: int) -> float:
        """What ivreg2 multiplies χ²/K by, to make an F statistic."""
        return residual_df / self.n

    def times(self, columns: Array) -> Array:
        """Ω times the columns."""
        return columns

    def covariance(self, scores: Array) -> Array:
        """The variance of the sum of these scores, with no degrees-of-freedom factor."""
        return scores.T @ scores

    def gram(self, rows: UniqueRows, first: Array, second: Array) -> Gram:
        """(U, V) -> U′ diag(first) Ω diag(second) V, for matrices stored on the distinct rows."""
        return diagonal_gram(rows.means(first * second))

    def linked_sum(self, operator: SymmetricOperator, vector: Array) -> float:
        """Σ Ω_ij A_ij v_i v_j: for a projection QQ′, the trace of the variance of Q′v."""
        return float(operator.diagonal @ vector**2)

    def multipliers(self, draws: int, seed: int, stream: int) -> Iterator[Array]:
        """Standard normals with a row for each of `groups`, in batches of columns."""
        return normal_draws(self.groups, draws, seed, stream)


class Homoskedastic(Dependence):
    """Independent rows of equal variance, for standard errors that are asked to assume that."""

    def gram(self, rows: UniqueRows, first: Array, second: Array) -> Gram:
        return diagonal_gram(np.full(rows.size, np.mean(first * second)))


class _Correlated(Dependence):
    def times(self, columns: Array) -> Array:
        return np.asarray(sum(weight * (S.T @ (S @ columns)) for weight, S in self.sums))

    def covariance(self, scores: Array) -> Array:
        totals = [(weight, S @ scores) for weight, S in self.sums]
        largest = np.max([column_norms(each) for _, each in totals], axis=0)
        if np.any(largest < 1e-9 * column_norms(scores)):
            raise ValueError(
                f"There is no {self.se_type} standard error: the scores sum to zero in every "
                f"{self.unit}, as when the instruments vary in one {self.unit} only."
            )
        return np.asarray(sum(weight * each.T @ each for weight, each in totals))

    def gram(self, rows: UniqueRows, first: Array, second: Array) -> Gram:
        sides = [
            (weight, *(rows.compress(scale_rows(S.T, each)).T for each in (first, second)))
            for weight, S in self.sums
        ]
        return lambda U, V: sum(weight * (a @ U).T @ (b @ V) for weight, a, b in sides)

    def linked_sum(self, operator: SymmetricOperator, vector: Array) -> float:
        total = 0.0
        for weight, S in self.sums:
            add_up = operator.rows.compress(scale_rows(S.T, vector)).T.tocsr().__matmul__
            total += weight * operator.matrix.mapped(S.shape[0], add_up, add_up).diagonal().sum()
        return total


class Clusters(_Correlated):
    se, se_type, unit = "cluster", "clustered", "cluster"
    feature, capability, prefix = "clusters", "clusters", "cluster_"
    assumes = "errors that are correlated only within clusters"

    def wald_factor(self, residual_df: int) -> float:
        return residual_df / (self.n - 1) * (self.count - 1) / self.count


class TwoWay(Clusters):
    """Rows are linked if they share either cluster (Cameron, Gelbach and Miller 2011)."""

    se_type, feature, capability = "two-way clustered", "two-way clusters", "two_way"

    @property
    def bounding(self) -> Self:
        if len(self.sums) == len(self.clusterings):
            return self
        bounding = copy(self)
        bounding.sums = self.sums[:-1]
        return bounding

    def covariance(self, scores: Array) -> Array:
        covariance, bound = super().covariance(scores), Clusters.covariance(self.bounding, scores)
        scale = np.sqrt(np.outer(bound.diagonal(), bound.diagonal()))
        if np.linalg.eigvalsh(covariance / scale)[0] > -1e-10:
            return covariance
        return self.fall_back().covariance(scores)


class Serial(_Correlated):
    """Bartlett's weights over `lags` periods (Newey and West 1987).

    The rows of one period are added up first, as in Driscoll and Kraay (1998).
    """

    se, feature, capability, unit = "serial", "serially correlated errors", "serial", "period"

    def __init__(self, time: Codes, lags: int) -> None:
        super().__init__(len(time))
        self.groups, self.lags = time, lags
        self.assumes = f"errors that are correlated only up to lag {lags}"
        self.se_type = f"Newey–West ({lags} lag{'' if lags == 1 else 's'})"

    @property
    def effective_count(self) -> float:
        return (self.count + self.lags) / (self.lags + 1)

    @cached_property
    def sums(self) -> list[tuple[float, Matrix]]:
        """Two periods d apart share lags + 1 − d of the windows of lags + 1 periods."""
        shape, offsets = (self.count + self.lags, self.count), -np.arange(self.lags + 1)
        windows = sparse.diags_array(np.ones(self.lags + 1), offsets=offsets, shape=shape)
        return [(1 / (self.lags + 1), windows @ indicator(self.groups).T)]
