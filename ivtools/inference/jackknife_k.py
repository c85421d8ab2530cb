"""The jackknife K test of Navjeevan (2023), which allows more instruments than rows."""

from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polymul, polysub
from scipy import sparse, special

from ivtools._types import Array, Matrix
from ivtools.algebra.basis import Basis, Splits
from ivtools.algebra.lasso import Lasso, least_squares_fit
from ivtools.algebra.progress import progress
from ivtools.algebra.rows import UniqueRows
from ivtools.core.dependence import Folds, assign_folds
from ivtools.core.regression import Regression, raw_instruments
from ivtools.errors import check_choice, check_whole
from ivtools.inference.hat_matrices import GivenHat, named_hat
from ivtools.inference.procedure import Decision, chi_squared, roots
from ivtools.inference.regularised import ScannedTest, latest
from ivtools.inputs.columns import as_columns, as_pandas

Rho = Literal["lasso", "post_lasso", "constant"]


class FirstStage(NamedTuple):
    """At one β₀, with a column for each regressor."""

    r: Array  # x − ρ(z)e, net of the controls
    own: Array  # the part of Hr that comes from the row's own cluster
    fitted: Array  # the rest of Hr
    selected: list[int]  # how many basis terms entered ρ


class JackknifeK(ScannedTest):
    """The jackknife K test, for any number of weak instruments, even more than there are rows.

    It compares g′(Σ e_i² Π̂_i Π̂_i′)⁻¹g with χ², where e = y − xβ₀ and g = Π̂′e. The first stage is
    Π̂ = M_W H M_W r, where H is a hat matrix without its diagonal and r = x − ρ(z)e, with ρ(z) the
    slope of x on e.

    With clusters (our version) H loses its blocks within clusters, the scores e_i Π̂_i are summed
    by cluster, and x is also purged of the errors of the other rows in its cluster.

    Returns
    -------
    TestResult or ConfidenceSet
        The set often has a piece far from any estimate, where r has no first stage.

    References
    ----------
    Navjeevan (2023), equations 2.2 to 2.5 and appendix E.

    Examples
    --------
    >>> model.test("jackknife_k", 0.2, rho="constant").reject
    False
    """

    repairs_crossed = True

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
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
        check_choice("rho", rho, get_args(Rho))
        if rho == "constant" and (basis is not None or not constant):
            raise ValueError('rho="constant" has no other basis: drop basis= and constant=.')
        self.rho, self.constant = rho, constant
        self.folds = assign_folds(self.groups, folds, seed)
        self._given_basis = None if basis is None else _given_basis(regression, basis)
        hat = "ridge" if hat is None else hat
        name: Any = hat if isinstance(hat, str) else None
        if components is not None:
            check_whole("components", components, 1)
            if name != "principal_components":
                raise ValueError('components= goes with hat="principal_components".')
        if name is not None:
            self.hat, facts = named_hat(regression.design, name, standardize, components)
        else:
            self.hat, facts = GivenHat(_given_hat(regression, hat), self.groups), {}
        if not self.hat.row_squares.any():
            unit = "cluster" if self.grouped else "row"
            raise ValueError(
                f"The hat matrix links no {unit} with another, so there is no leave-out first "
                f"stage: each {unit} has instruments of its own."
            )
        # Results with the user's own matrices are not shared: an array can change in place.
        settings = rho, constant, folds, name, components, standardize, seed
        self.key = settings if name and basis is None else None
        self.details = facts | {
            "rho": rho,
            "row_balance": _balance(self.hat.row_squares),
            "column_to_row": float(self.hat.column_squares.max() / self.hat.row_squares.max()),
        }
        self._signed_roots: dict[float, float] = {}

    @cached_property
    def _splits(self) -> Splits:
        basis = self._given_basis or raw_instruments(self.regression.design)
        if not self.constant or sparse.issparse(basis.matrix):
            return Splits(basis, self.folds)
        # Beside a free constant, centring changes nothing but the rounding.
        ones = np.sqrt(basis.rows.counts / basis.rows.n)
        centred = basis.matrix - np.outer(ones, ones @ basis.matrix)
        varies = np.linalg.norm(centred, axis=0) > 1e-11 * np.linalg.norm(basis.matrix, axis=0)
        return Splits(Basis(basis.rows, centred * varies), self.folds)

    @cached_property
    def _neighbours(self) -> list[Array]:
        """The mean of [y, x] over the rest of each row's cluster, and their sum weighted by H."""
        if not self.grouped:
            return []
        data = self.regression.partialled
        others = np.maximum(np.bincount(self.groups) - 1, 1)[self.groups, None]
        weighted = self.hat.within(data) - self.hat.diagonal[:, None] * data
        means = (self._by_group(data)[self.groups] - data) / others
        length = np.linalg.norm(data * self.hat.diagonal[:, None], axis=0)
        return [means, weighted * (np.linalg.norm(weighted, axis=0) > 1e-9 * length)]

    def _by_group(self, columns: Array) -> Array:
        if not self.grouped:
            return columns
        return np.column_stack([np.bincount(self.groups, column) for column in columns.T])

    def first_stage(self, beta0: Array) -> FirstStage:
        if self.key is None:
            return self._first_stage(beta0)
        return latest(self.regression, ("r", self.key), beta0, lambda: self._first_stage(beta0))

    def _first_stage(self, beta0: Array) -> FirstStage:
        e, x = self.errors(beta0), self.regression.partialled[:, 1:]
        free = np.column_stack([e, *(each @ np.r_[1, -beta0] for each in self._neighbours)])
        free = free[:, 0 if self.constant else 1 :]
        lengths = np.linalg.norm(free, axis=0)
        free = free[:, lengths > 0] / lengths[lengths > 0]
        r, selected = x - least_squares_fit(free, x), [0] * x.shape[1]
        for k in range(x.shape[1]) if self.rho != "constant" else ():
            lasso = Lasso(r[:, k].copy(), e, self._splits, free)
            fitted, chosen = lasso.cross_validated()
            r[:, k] -= fitted if self.rho == "lasso" else lasso.refitted(chosen)
            selected[k] = len(chosen)
        r = self.regression.design.controls.residuals(r)
        own = self.hat.within(r)
        return FirstStage(r, own, self.hat.whole(r) - own, selected)

    def _standardised_score(self, beta0: Array, stage: FirstStage) -> Array:
        """A vector whose squared length is JK: zero where the variance is singular, as in (2.5)."""
        e, instrument = self.errors(beta0), self.regression.design.controls.residuals(stage.fitted)
        scores = self._by_group(instrument * (self.for_variance @ np.r_[1, -beta0])[:, None])
        lengths = np.linalg.norm(scores, axis=0)
        if lengths.all():
            values, vectors = np.linalg.eigh((scores / lengths).T @ (scores / lengths))
            if values[0] > 1e-14:
                return (vectors / np.sqrt(values)) @ vectors.T @ (e @ instrument / lengths)
        self.cautions.add("The jackknife K variance is singular at some values: none is rejected.")
        return np.zeros(len(beta0))

    def decide(self, beta0: Array) -> Decision:
        stage = self.first_stage(beta0)
        score = self._standardised_score(beta0, stage)
        balance = min((_balance(each**2) for each in stage.fitted.T), key=lambda each: each[0.5])
        details = {"n_selected": stage.selected, "first_stage_balance": balance}
        return chi_squared(float(score @ score), len(beta0), self.level, details)

    def _signed(self, beta0: float) -> float:
        if beta0 not in self._signed_roots:
            values = np.array([beta0])
            score = self._standardised_score(values, self.first_stage(values))
            self._signed_roots[beta0] = float(score[0])
        return self._signed_roots[beta0]

    def margin(self, beta0: float) -> float:
        return abs(self._signed(float(beta0))) - special.chdtri(1, 1 - self.level) ** 0.5

    def _constant_slope_roots(self) -> tuple[Array, Array]:
        """For a constant ρ: where the score is zero, and where JK meets its critical value.

        With u and v the OLS residual and x at length one, e ∝ u − tv and r ∝ v + tu. The score is
        quadratic in t, and its variance is a quartic.
        """
        (centre,), (scale,) = self.regression.scaling
        mixer = np.array([[1, 0], [-centre, 1]])
        mixer /= np.linalg.norm(self.regression.partialled @ mixer, axis=0)
        both = self.regression.partialled @ mixer
        Hu, Hv = self.regression.design.controls.residuals(self.hat @ both).T

        def terms(u: Array, v: Array) -> Array:
            return np.column_stack([u * Hv, u * Hu - v * Hv, -v * Hu])

        score = terms(*both.T).sum(axis=0)
        scores = self._by_group(terms(*(self.for_variance @ mixer).T))
        variance = np.bincount(np.add.outer(range(3), range(3)).flat, (scores.T @ scores).flat)
        boundary = polysub(polymul(score, score), special.chdtri(1, 1 - self.level) * variance)
        return centre + scale * roots(score), centre + scale * roots(boundary)

    def landmarks(self) -> Array:
        zeros, ends = self._constant_slope_roots()
        if self.rho == "constant" and not self.grouped:
            return np.r_[zeros, ends]
        angles = self.grid(zeros, ends)
        betas = progress(self.beta(angles).tolist(), "Scanning")
        signs = np.sign([self._signed(beta) for beta in betas])
        # Where the score changes sign the set has a piece, however narrow.
        inside = [
            self._between(*angles[k : k + 2]) for k in np.flatnonzero(signs[1:] != signs[:-1])
        ]
        return self.scan(np.unique(np.r_[angles, inside]))

    def _between(self, low: float, high: float) -> float:
        """An accepted angle between two with scores of opposite signs, unless the score jumps."""
        for _ in range(30):
            start, stop = self.beta(np.array([low, high])).tolist()
            if min(self.margin(start), self.margin(stop)) <= 0:
                return low if self.margin(start) <= 0 else high
            middle = (low + high) / 2
            same = self._signed(float(self.beta(np.array(middle)))) * self._signed(start) > 0
            low, high = (middle, high) if same else (low, middle)
        return low


def _balance(values: Array) -> dict[float, float]:
    """The quartiles as shares of the maximum (Remark 3.1). They should not be near zero."""
    ordered = np.sort(values)
    quartiles = np.interp([0.25, 0.5, 0.75], np.linspace(0, 1, len(values)), ordered)
    return dict(zip((0.25, 0.5, 0.75), (quartiles / (ordered[-1] or 1)).tolist(), strict=True))


def _used_rows(regression: Regression, name: str, matrix: Matrix) -> Matrix:
    """The rows that the model uses, of a matrix with a row for each row given or each row used."""
    sample = regression.sample
    if matrix.shape[0] not in (sample.n, len(sample.labels)):
        raise ValueError(f"{name} has {matrix.shape[0]:,} rows; the model has {sample.n:,}.")
    return matrix if matrix.shape[0] == sample.n else matrix[sample.positions]


def _finite(name: str, matrix: Matrix) -> Matrix:
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise ValueError(f"{name} has missing or infinite values.")
    return matrix


def _given_basis(regression: Regression, basis: Any) -> Basis:
    index = basis.index if isinstance(basis, pd.Series | pd.DataFrame) else None
    sample = regression.sample
    if index is not None and len(index) == len(sample.labels) and not index.equals(sample.labels):
        raise ValueError("The index of basis differs from the model's. Align it, or pass an array.")
    parts = as_columns(as_pandas(basis), "basis").parts
    if not parts:
        raise ValueError('basis has no columns. For a constant alone pass rho="constant".')
    parts = [_finite("basis", _used_rows(regression, "basis", part)) for part in parts]
    return Basis.of(UniqueRows(regression.n), parts, np.ones(regression.n))


def _given_hat(regression: Regression, hat: Any) -> Matrix:
    if np.ndim(hat) != 2 or np.shape(hat)[0] != np.shape(hat)[1]:
        raise ValueError(f"hat must be a square matrix; its shape is {np.shape(hat)}.")
    matrix = sparse.csr_array(hat, dtype=float) if sparse.issparse(hat) else np.asarray(hat, float)
    return _finite("hat", _used_rows(regression, "hat", _used_rows(regression, "hat", matrix).T).T)
