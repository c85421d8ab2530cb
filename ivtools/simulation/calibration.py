"""A design whose samples resemble one model's data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ivtools._types import Array, Codes
from ivtools.core.dependence import Clusters, Dependence
from ivtools.core.jackknife import jackknife_matrix, leave_out
from ivtools.core.method import Options
from ivtools.core.regression import Regression
from ivtools.core.validity import many_controls_form
from ivtools.model import Model
from ivtools.reporting.answer import recommend
from ivtools.simulation.designs.parts import check_range


@dataclass(repr=False, eq=False)
class Draw(Model):
    """A sample that keeps the data's recommended test, though its treatment is no longer binary."""

    _regression: Regression
    _calibrated_to: Regression
    whole: Any = None  # if this sample's sums are thinned: the same with whole ones
    tolerance: float = 0.0  # how close a call the thinned sums cannot be trusted with
    _of = Model._of  # what is derived from a draw is a model like any other

    def test(self, *arguments: Any, **options: Any) -> Any:
        result = super().test(*arguments, **options)
        is_close = abs(result.statistic - result.critical_value) < self.tolerance * result.statistic
        return self.whole.test(*arguments, **options) if is_close else result

    def _test(self, method: str | None, level: float, options: Options) -> tuple[str, Options]:
        if method is not None:
            return method, options
        chosen = recommend(self._calibrated_to, level)
        return chosen.test, chosen.options | options


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What `calibrated` returns. A store knows the data by these fields."""

    model: Model
    beta: float
    concentration: float  # π′Aπ, for the first stage π
    means: Array = field(repr=False)  # of y and x, unweighted like the errors
    errors: Array = field(repr=False)
    groups: Codes = field(repr=False)

    def __call__(self, rng: np.random.Generator) -> Draw:
        data, multipliers = self.model._regression, rng.standard_normal(self.groups.max() + 1)
        drawn = self.means + multipliers[self.groups, None] * self.errors
        sample = replace(data.sample, y=drawn[:, 0], x=drawn[:, 1:])
        return Draw(Regression(sample, data.design), data)


def calibrated(model: Model, *, strength: float = 1.0) -> Calibrated:
    """Make a design whose samples resemble a model's data.

    The instruments, controls, fixed effects, weights and clusters stay. The fitted first stage and
    reduced form hold noise, so they are shrunk until their jackknife sums are the data's. What is
    left is enlarged for the controls (CR2), and each sample multiplies it by one standard normal
    for each row or cluster. So the samples have the data's strength, endogeneity,
    heteroskedasticity and differences in effects, but no skewness.

    Parameters
    ----------
    model : Model
        With one endogenous regressor, and independent rows or one-way clusters.
    strength : float
        Multiplies the concentration parameter, and so about multiplies F̃.

    Returns
    -------
    callable
        A design for `run`, with the true value in `beta`. Its recommended test is the model's.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> round(ivtools.simulation.calibrated(model).beta, 2)
    0.26
    """
    if not isinstance(model, Model):
        raise ValueError(f"model is an ivtools.Model; got a {type(model).__name__}.")
    check_range("strength", strength, 0)
    regression = model._regression
    if reason := _obstacle(regression):
        raise ValueError(f"No simulation can be calibrated to this model. {reason}")
    design, dependence = regression.design, regression.dependence
    signal, slope, concentration = _signal(regression)
    signal = signal @ np.linalg.inv(regression.standardiser)
    errors = dependence.cells.cr2_residuals(design.controls, regression.partialled - signal)
    means = regression.data - regression.partialled + strength**0.5 * signal
    (centre,), (scale,) = regression.scaling
    means, errors = (each / design.root_weights[:, None] for each in (means, errors))
    beta = float(centre + scale * slope)
    return Calibrated(model, beta, strength * concentration, means, errors, dependence.groups)


def _obstacle(regression: Regression) -> str | None:
    regression.check_identified()
    if type(regression.dependence) not in (Dependence, Clusters):
        return (
            "Its samples give each row or cluster an independent sign and size, which would undo "
            f"the model's {regression.dependence.feature}."
        )
    if regression.n_endogenous > 1:
        return "With several regressors, a weak combination of them leaves no true value to test."
    if regression.design.residual_df <= 0:
        return "Its instruments and controls fit every row, and leave no errors to draw from."
    held = "Its samples hold the instruments fixed, which would hide this fault:"
    return next((f"{held} {words}" for words, voids in regression.sample.mistakes if voids), None)


def _signal(regression: Regression) -> tuple[Array, float, float]:
    """The shrunk fit F of `Regression.standardised`, its slope F_y′AF_x/F_x′AF_x, and π′Aπ."""
    form = many_controls_form(regression.design)
    sums = regression.standardised.T @ leave_out(regression, form, False)
    fitted = regression.projected @ regression.standardiser
    noisy = fitted.T @ (jackknife_matrix(regression.design, form) @ fitted)
    values, vectors = np.linalg.eigh(noisy)
    if values[0] > 1e-9 * values[1]:
        root, inverse = vectors * values**0.5, vectors / values**0.5
        shares, axes = np.linalg.eigh(inverse.T @ sums @ inverse)
        shrink = inverse @ (axes * shares.clip(0) ** 0.5) @ axes.T @ root.T
    else:  # one instrument, and so one direction
        shrink = np.eye(2) * np.sqrt(max(sums[1, 1], 0) / abs(noisy[1, 1]))
    kept = shrink.T @ noisy @ shrink
    # Without a first stage every value is true, and 2SLS stands in.
    y, x = kept[1] if kept[1, 1] > 0 else fitted[:, 1] @ fitted
    return fitted @ shrink, y / x, max(kept[1, 1], 0) / regression.standardiser[1, 1] ** 2
