"""What the tests for homoskedastic errors share: Y′PY and Y′MY, diagonalised together."""

from typing import NamedTuple

import numpy as np

from ivtools._types import Array
from ivtools.core.regression import Regression, shared
from ivtools.errors import check_choice
from ivtools.inference.procedure import Procedure, roots

CROWDED = 0.2  # instruments per residual degree of freedom: a 5% test then has a size near 7%


class Canonical(NamedTuple):
    """Coordinates for Y = [y, x] in which Ω̂ = Y′MY/m is the identity and Y′PY is diagonal."""

    eigenvalues: Array  # of Ω̂⁻¹Y′PY, smallest first
    coordinates: Array  # takes b = (1, −β₀) to them

    def direction(self, beta0: Array) -> Array:
        """The unit vector that stands for y − xβ₀."""
        direction = self.coordinates[:, 0] - self.coordinates[:, 1:] @ beta0
        direction /= np.abs(direction).max()
        return direction / np.sqrt(direction @ direction)

    def likelihood_ratio(self, beta0: Array) -> tuple[float, float]:
        """LR and τ = T̂′T̂, for one endogenous regressor. Their sum is the larger eigenvalue."""
        (low, high), (near, far) = self.eigenvalues, self.direction(beta0) ** 2
        return float((high - low) * far), float(high * near + low * far)

    def where(self, ratios: Array) -> Array:
        """Each β₀ at which LR takes one of these values, its least (at LIML) or its greatest."""
        low, high = self.eigenvalues
        with np.errstate(divide="ignore", invalid="ignore"):  # the inversion skips what is lost
            far = np.r_[0, 1, np.clip(ratios / (high - low), 0, 1)]
            directions = np.sqrt([1 - far, far])
            both = np.hstack([directions, directions * [[1], [-1]]])
            b = np.linalg.solve(self.coordinates, both)
            return -b[1] / b[0]


@shared
def canonical(regression: Regression) -> Canonical:
    # Triangular factors keep the digits that Y′MY loses when y is nearly a multiple of x.
    m, lengths = regression.design.residual_df, np.linalg.norm(regression.partialled, axis=0)
    root = np.linalg.qr(regression.residuals, "r") / lengths
    if m < len(lengths) or np.abs(root.diagonal()).min() < 1e-11:
        raise ValueError(
            "The residuals of y and x on the instruments and controls are collinear (residual "
            f"degrees of freedom: {m:,}), so their covariance has no inverse. Use 'ar' or "
            "'jackknife_k'."
        )
    explained = np.linalg.qr(regression.projected, "r") / lengths
    _, singular, rotation = np.linalg.svd(explained @ np.linalg.inv(root))
    singular[regression.design.instruments.rank :] = 0
    return Canonical(m * singular[::-1] ** 2, rotation[::-1] @ root * lengths)


def null_vector(regression: Regression, beta0: Array) -> Array:
    """y − xβ₀ in the columns of `Regression.standardised`, at length one."""
    centre, scale = regression.scaling
    vector = np.concatenate([[1], (centre - beta0) / scale])
    vector /= np.abs(vector).max()
    return vector / np.sqrt(vector @ vector)


def from_t(regression: Regression, t: Array) -> Array:
    (centre,), (scale,) = regression.scaling
    return centre + scale * t


def is_subvector(regression: Regression, parameter: str | None, robust: bool) -> bool:
    """Whether the option `parameter` leaves other coefficients free."""
    if parameter is None:
        return False
    check_choice("endogenous regressor", parameter, regression.sample.x_names)
    if robust and regression.n_endogenous > 1:
        obstacle = regression.dependence.feature or "robust=True"
        raise ValueError(
            f"parameter= assumes independent, homoskedastic errors, and cannot allow for "
            f"{obstacle}. Leave it out, and test all the coefficients together with 'ar' or "
            "'kleibergen'."
        )
    return regression.n_endogenous > 1


def crowding(regression: Regression) -> str | None:
    """A caution if the instruments are too many for χ² critical values."""
    K, m = regression.design.instruments.rank, regression.design.residual_df
    if CROWDED * m >= K:
        return None
    return (
        f"With {K:,} instruments and {m:,} residual degrees of freedom, the tests of one "
        "coefficient reject too often. Use fewer instruments, or test all the coefficients "
        "together with 'jackknife_k'."
    )


class Subvector(Procedure):
    """A test on μ(β₀), the least of m·e′Pe/e′Me over the other regressors' coefficients."""

    def __init__(self, regression: Regression, level: float, parameter: str) -> None:
        super().__init__(regression, level)
        self.tested = [regression.sample.x_names.index(parameter)]
        self.m = regression.design.residual_df
        self.df = regression.design.instruments.rank - regression.n_endogenous + 1
        self.explained, self.unexplained = regression.triangles
        self._own = np.array([0, 1 + self.tested[0]])
        self._free = np.delete(np.arange(1 + regression.n_endogenous), self._own)
        self.details = {"variance": "homoskedastic", "df": self.df}
        self.cautions.update(filter(None, [crowding(regression)]))

    def ratios(self, combinations: Array) -> Array:
        """The stationary values of m·e′Pe/e′Me over these combinations of [y, x], least first.

        They are scaled by e′e, since e′Me is zero for some combination when one regressor is an
        instrument less another.
        """
        both = np.vstack([self.explained, self.unexplained]) @ combinations
        explained, unexplained = np.split(np.linalg.qr(both)[0], [len(self.explained)])
        directions = np.linalg.svd(explained)[2][::-1].T
        top, bottom = (np.sum((a @ directions) ** 2, axis=0) for a in (explained, unexplained))
        return self.m * top / np.maximum(bottom, 1e-30)

    def least_ratio(self, beta0: Array) -> float:
        centre, scale = self.scaling
        each = np.eye(self.explained.shape[1])
        null = each[:, self._own] @ [scale, centre - beta0[0]]
        return float(self.ratios(np.c_[null / np.abs(null).max(), each[:, self._free]])[0])

    def where(self, ratio: float) -> Array:
        """The β₀ at which μ can equal `ratio`: roots of a determinant, which is quadratic."""
        form = self.m * self.explained.T @ self.explained
        form -= ratio * self.unexplained.T @ self.unexplained
        own, free = self._own, self._free
        cross = form[np.ix_(free, own)]
        form = form[np.ix_(own, own)] - cross.T @ np.linalg.solve(form[np.ix_(free, free)], cross)
        centre, scale = self.scaling
        return centre + scale * roots(np.array([form[0, 0], -2 * form[0, 1], form[1, 1]]))


def around(regression: Regression, *estimates: float) -> Array:
    """A grid over all values of β₀, and finer ones close to these values of t."""
    steps, angles = np.geomspace(1e-4, 1, 20), np.linspace(-1.5707, 1.5707, 200)
    near = np.add.outer(estimates, np.r_[-steps, 0, steps])
    return from_t(regression, np.r_[np.tan(angles), near.ravel()])
