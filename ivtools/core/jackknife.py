"""The quadratic forms a′Ab of the jackknife tests, and the estimates of their variances.

As published, A is P with zeros on its diagonal (Mikusheva and Sun 2022) or within clusters
(Ligtenberg 2023). With `many_controls` it annihilates the controls too: see `JackknifeMatrix`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from ivtools._types import Array
from ivtools.algebra.covariances import products
from ivtools.algebra.cross_fit import cross_fit_sums, inverse_annihilator
from ivtools.algebra.jackknife import JackknifeMatrix, Sums
from ivtools.algebra.jackknife_factored import CR2Jackknife, best_back_end
from ivtools.core.dependence import Dependence
from ivtools.core.method import ManyControls
from ivtools.core.regression import Projections, Regression, shared
from ivtools.core.validity import NothingToCompare, check_spread_over_clusters
from ivtools.errors import check_choice

Variance = Literal["cross_fit", "standard"]


class Gamma(NamedTuple):
    """Covariances of (Q_ee, Q_xe, Q_xx), in Lim, Wang and Zhang's letters."""

    phi: float
    phi12: float
    phi13: float
    psi: float
    tau: float
    upsilon: float


def in_t(tensor: Array, slots: str) -> Array:
    """The coefficients, in t, of a multilinear form with e or x in each slot."""
    return _expansion(slots) @ tensor.ravel()


@cache
def _expansion(slots: str) -> Array:
    size = 2 ** len(slots)
    coefficients = np.zeros((5, *[2] * len(slots), size))
    coefficients[0] = np.eye(size).reshape(coefficients.shape[1:])
    for slot in slots:
        u, x = coefficients[:, 0], coefficients[:, 1]
        coefficients = x if slot == "x" else np.concatenate([u[:1], u[1:] - x[:-1]])
    return coefficients


@dataclass(frozen=True)
class Variances:
    """One family of variance estimates. With σ_i(a, b) its proxy for Cov(a_i, b_i):"""

    name: str
    pairs: Array  # [a, b, c, d]: Σ_{i≠j} A_ij² σ_i(a, b) σ_j(c, d)
    crossed: Array  # the same, as it enters Ψ: it differs only for clusters
    linear: Array  # [a, b, c, d]: Σ_i (Aa)_i (Ab)_i σ_i(c, d)
    relative_error: Callable[[float], float]  # that approximations leave in Φ, at t

    @classmethod
    def of(cls, name: str, sums: Sums, linear: Array) -> "Variances":
        crossed, error = sums.values.transpose(0, 1, 3, 2), partial(_error_at, sums)
        return cls(name, sums.values, crossed, linear, error)

    @cached_property
    def polynomials(self) -> Array:
        """A row of coefficients for each entry of `Gamma`."""
        pairs, linear = self.pairs, (self.linear[1, 1] + self.linear[1, 1].T) / 2
        return np.array([
            2 * in_t(pairs, "eeee"),
            2 * in_t(pairs, "exee"),
            2 * in_t(pairs, "exex"),
            in_t(linear, "ee") + in_t(self.crossed, "exex"),
            in_t(pairs, "xxex") + in_t(linear, "ex"),
            2 * in_t(pairs, "xxxx"),
        ])  # fmt: skip

    def at(self, t: float) -> Gamma:
        return Gamma(*(self.polynomials @ t ** np.arange(5)).tolist())

    def score_variance(self, t: float, v: Array) -> float:
        """Ψ, with the combination v of u and x in the place of x."""
        e = np.array([1, -t])
        return float(self.linear @ e @ e @ v @ v + self.crossed @ v @ e @ v @ e)


def _error_at(sums: Sums, t: float) -> float:
    return sums.relative_error(np.array([1, -t]))


class Moments:
    """The forms, with their variances and the plainer ones that stand in where those fail."""

    def __init__(
        self,
        scaling: tuple[Array, Array],
        forms: Array,
        builders: Sequence[Callable[[], Variances]],
    ) -> None:
        (self.centre,), (self.scale,) = scaling
        self.polynomials = np.array([in_t(forms, slots) for slots in ("ee", "xe", "xx")])
        self.variances = builders[0]()
        self._builders, self._built = builders, [self.variances]

    def to_t(self, beta0: float) -> float:
        return float((beta0 - self.centre) / self.scale)

    def to_beta(self, t: Array) -> Array:
        return self.centre + self.scale * t

    def forms(self, t: float) -> list[float]:
        """Q_ee, Q_xe and Q_xx."""
        return (self.polynomials @ t ** np.arange(5)).tolist()

    def families(self) -> Iterator[Variances]:
        """The chosen variances; then the standard ones; then those with Ψ a sum of squares."""
        for position, build in enumerate(self._builders):
            if position == len(self._built):
                self._built.append(build())
            yield self._built[position]

    def positive(self, t: float, *needed: str) -> tuple[Gamma, Variances]:
        """The first family in which the named variances are positive at t."""
        for family in self.families():
            gamma = family.at(t)
            if all(getattr(gamma, name) > 0 for name in needed):
                return gamma, family
        raise ValueError(
            f"The jackknife variance is zero at beta0 = {self.to_beta(np.array(t)):g}: no two rows "
            "that the instruments link both have an error there."
        )

    def f_tilde(self) -> float:
        """Q_xx/√Υ, Mikusheva and Sun's (2022) measure of strength (their equation 5)."""
        return self.forms(0.0)[2] / self.positive(0.0, "upsilon")[0].upsilon ** 0.5


def check_variance(variance: Variance | None) -> None:
    if variance in ("heterogeneous", "leave_three_out"):
        raise ValueError(f"Only 'jackknife_lm' has variance={variance!r}.")
    if variance is not None:
        check_choice("variance", variance, get_args(Variance))


def jackknife_moments(
    regression: Regression, variance: Variance | None, many_controls: ManyControls, exact: bool
) -> Moments:
    """The moments that the options and the model's dependence call for."""
    check_variance(variance)
    dependence = regression.dependence
    as_published = not (many_controls or dependence.correlated)
    if variance == "cross_fit" and not as_published:
        reason = dependence.feature or "many_controls=True"
        raise ValueError(f"There is no cross-fit variance with {reason}. Leave `variance` out.")
    return _moments(regression, as_published and variance != "standard", many_controls, exact)


def jackknife_matrix(
    design: Projections, many_controls: ManyControls, exact: bool = False
) -> JackknifeMatrix:
    """The design's matrix A, made once for each choice of options."""
    if design.sample.time is not None:
        raise ValueError("No jackknife allows for serially correlated errors.")
    if many_controls == "cr2" and exact:
        raise ValueError("many_controls='cr2' is a shortcut. With exact=True, pass True.")
    return _matrix(design, many_controls, exact)


@shared
def _matrix(design: Projections, many_controls: ManyControls, exact: bool) -> JackknifeMatrix:
    P, pairs = design.instruments, design.dependence.pairs
    if many_controls == "cr2":
        return CR2Jackknife(P, pairs, design.controls)
    return best_back_end(P, pairs, design.controls if many_controls else None, exact)


@shared
def leave_out(regression: Regression, many_controls: ManyControls, exact: bool) -> Array:
    """A times `Regression.standardised`. Its second column is the leave-out first stage."""
    check_spread_over_clusters(regression.design)
    image = jackknife_matrix(regression.design, many_controls, exact) @ regression.standardised
    if not np.sum(image**2) > 1e-10 * np.sum((regression.projected @ regression.standardiser) ** 2):
        raise NothingToCompare(
            f"The instruments do not link any two {regression.dependence.unit}s, so a jackknife "
            "test has nothing to compare. Each instrument (each judge, say) must appear in several."
        )
    return image


@shared
def _moments(
    regression: Regression, cross_fit: bool, many_controls: ManyControls, exact: bool
) -> Moments:
    forms = regression.standardised.T @ leave_out(regression, many_controls, exact)
    families = [_plain, _sum_of_squares]
    if cross_fit or (many_controls and many_controls != "cr2"):
        families.insert(0, _cross_fit if cross_fit else _unbiased)
    builders = [partial(each, regression, many_controls, exact) for each in families]
    return Moments(regression.scaling, forms, builders)


def _linear(dependence: Dependence, image: Array, data: Array) -> Array:
    scores = products(image, data)
    return (scores.T @ dependence.times(scores)).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3)


def _cross_fit(
    regression: Regression,
    many_controls: ManyControls,
    exact: bool,
    pair_sums: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Variances:
    """`pair_sums` may stand in for `cross_fit_sums`."""
    P, image = regression.design.instruments, leave_out(regression, many_controls, exact)
    proxies = products(regression.standardised, regression.residuals @ regression.standardiser)
    sums, error = pair_sums(proxies) if pair_sums else cross_fit_sums(P, proxies, exact)
    linear = (products(image, image).T * inverse_annihilator(P)) @ proxies
    pairs, linear = sums.reshape(2, 2, 2, 2), linear.reshape(2, 2, 2, 2)
    return Variances("cross_fit", pairs, pairs, linear, partial(_cross_fit_error, pairs, error))


def _cross_fit_error(pairs: Array, bounds: Array, t: float) -> float:
    e = np.array([1, -t])
    return (
        float((np.abs(np.kron(e, e)) @ bounds) ** 2 / abs(pairs @ e @ e @ e @ e))
        if bounds.any()
        else 0.0
    )


def _unbiased(regression: Regression, many_controls: ManyControls, exact: bool) -> Variances:
    """With the covariances that would give the observed products of residuals, on average."""
    image = leave_out(regression, many_controls, exact)
    A = jackknife_matrix(regression.design, many_controls, exact)
    sums = A.unbiased_sums(regression.standardised, image)
    return Variances.of(f"{regression.dependence.prefix}many_controls", *sums)


def _plain_data(regression: Regression, many_controls: ManyControls) -> Array:
    data, H = regression.standardised, regression.design.controls
    if many_controls == "cr2":
        return regression.dependence.pairs.parts[0][1].cr2_residuals(H, data)
    return data * inverse_annihilator(H)[:, None] ** 0.5 if many_controls else data


@shared
def _plain(regression: Regression, many_controls: ManyControls, exact: bool) -> Variances:
    """With products of residuals for the covariances."""
    data, dependence = _plain_data(regression, many_controls), regression.dependence
    sums = jackknife_matrix(regression.design, many_controls, exact).pair_sums(data)
    linear = _linear(dependence, leave_out(regression, many_controls, exact), data)
    name = f"{dependence.prefix}cr2" if many_controls == "cr2" else dependence.prefix.rstrip("_")
    return Variances.of(name or "standard", sums, linear)


def _sum_of_squares(regression: Regression, many_controls: ManyControls, exact: bool) -> Variances:
    """The last resort, in which Ψ cannot be negative."""
    plain, data = _plain(regression, many_controls, exact), _plain_data(regression, many_controls)
    linear = _linear(
        regression.dependence.bounding, leave_out(regression, many_controls, exact), data
    )
    return replace(plain, name="sum-of-squares", crossed=0 * plain.crossed, linear=linear)


@shared
def residual_errors(regression: Regression) -> Array:
    """The residuals of `Regression.standardised`, each of about the size of its error."""
    return regression.dependence.cells.stand_in_errors(
        regression.design.full, regression.standardised
    )


def plug_in_scores(errors: Array, image: Array) -> Array:
    """Each row's score a(Ax) + b(Ae), as the constant and the slope of a line in t."""
    constant = errors[:, 0] * image[:, 1] + errors[:, 1] * image[:, 0]
    return np.column_stack([constant, -2 * errors[:, 1] * image[:, 1]])


def squared(products: Array) -> Array:
    """The polynomial Σ (s₀ + t s₁)², given the sums of products of s₀ and s₁."""
    return np.array([products[0, 0], products[0, 1] + products[1, 0], products[1, 1], 0, 0])


def counted_twice(pairs: Array) -> Array:
    """The polynomial that the squared scores hold twice, and the variance only once."""
    return in_t(pairs, "eexx") + in_t(pairs, "exxe")


@shared
def plug_in(
    regression: Regression, many_controls: ManyControls, exact: bool
) -> tuple[Array, Array, float]:
    """The variance V of Q_xe that allows effects to differ between rows. This form is ours.

    Write x = π + η and e = r + ν, where π and r are the fitted means. With one effect for all, r is
    zero at the true β. Otherwise only π′Ar is, and row i's score is ν_i (Aπ)_i + η_i (Ar)_i. The
    usual variance leaves out the second term. With a and b the `residual_errors` of e and x,

        V = Σ_i [a_i (Ax)_i + b_i (Ae)_i]² − Σ_{i≠j} A_ij² (a_i² b_j² + a_i b_i a_j b_j).

    With clusters, the scores are summed within each before they are squared. It returns V as a
    polynomial in t; its first sum, which stands in where V is not positive; and the relative error
    of its second.
    """
    errors, dependence = residual_errors(regression), regression.dependence
    each = plug_in_scores(errors, leave_out(regression, many_controls, exact))
    sums = jackknife_matrix(regression.design, many_controls, exact).pair_sums(errors)
    variance = squared(each.T @ dependence.times(each)) - counted_twice(sums.values)
    relative = max(map(sums.relative_error, np.eye(2)))
    return variance, squared(each.T @ dependence.bounding.times(each)), relative


def small_cells(design: Projections) -> float:
    """The share of V's second sum to give back where cells hold a few rows each.

    The residuals of a cell's rows then mirror each other, and that sum overstates. The share is
    calibrated by simulation: a half with cells of four rows, and an eighth with six.
    """
    return min(1, 2 * design.instruments.rank * design.controls.rank / design.residual_df**2)


def under_the_null(regression: Regression, many_controls: ManyControls, exact: bool) -> list[Array]:
    """V and its first sum, without the term 2 Cov(e, x) Q_xe, whose mean the null makes zero.

    With few instruments that term moves V with the score, and the test rejects on one side.
    """
    whole, squares, _ = plug_in(regression, many_controls, exact)
    first_stage = leave_out(regression, many_controls, exact)[:, 1]
    each = residual_errors(regression) * first_stage[:, None]
    covariance = each.T @ regression.dependence.times(each[:, 1]) / (first_stage @ first_stage)
    q_xe = first_stage @ regression.standardised
    term = np.r_[2 * np.convolve(covariance * [1, -1], q_xe * [1, -1]), 0, 0]
    return [whole + small_cells(regression.design) * (squares - whole) - term, squares - term]
