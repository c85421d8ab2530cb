"""2SLS on the instruments that the lasso selects, and the first-stage F along the lasso's path."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivtools._types import Array, Codes
from ivtools.algebra.basis import Splits
from ivtools.algebra.lasso import Lasso, least_squares_fit
from ivtools.algebra.limits import require_memory
from ivtools.algebra.progress import progress
from ivtools.core.dependence import Folds, assign_folds
from ivtools.core.regression import Regression, standard_instruments
from ivtools.errors import check_whole
from ivtools.estimators.sandwich import StandardError, choose_se, fit_instrument
from ivtools.results.estimate import Estimate

LONGEST_PATH = 100  # instruments


def post_lasso(
    regression: Regression,
    *,
    n_selected: int | None = None,
    folds: Folds = 10,
    se: StandardError | None = None,
    seed: int = 0,
) -> Estimate:
    """2SLS on the instruments that the lasso selects, for a few strong ones among many.

    An instrument is kept if the lasso selects it for any regressor. The standard errors ignore the
    selection, and mislead if the instruments are weak.

    Parameters
    ----------
    n_selected : int, optional
        Choose each regressor's penalty to let in so many instruments, and not by cross-validation.
    se : {"robust", "homoskedastic", "cluster"}
        By default the model's clusters, or else "robust".

    Returns
    -------
    Estimate
        `details["selected"]` names the instruments.

    References
    ----------
    Belloni, Chen, Chernozhukov and Hansen (2012); Gilchrist and Sands (2016) for `n_selected`.

    Examples
    --------
    >>> import ivtools
    >>> cases = ivtools.datasets.simulated_judges()
    >>> model = ivtools.Model.from_formula("guilty ~ 1 | court | detained ~ judge", cases)
    >>> len(model.fit("post_lasso", n_selected=10).details["selected"])
    10
    """
    variance = choose_se(regression, se, "robust", "homoskedastic", "cluster")
    x = regression.partialled[:, 1:]
    if n_selected is None:
        assigned = assign_folds(regression.dependence.groups, folds, seed)
        chosen = [_lasso(regression, each, assigned).cross_validated().selected for each in x.T]
    else:
        check_whole("n_selected", n_selected, 1)
        chosen = [_first(regression, each, n_selected) for each in x.T]
    selected = np.unique(np.hstack(chosen))
    if len(selected) < regression.n_endogenous:
        raise ValueError(
            f"The lasso selected {len(selected)} instruments for {regression.n_endogenous} "
            "endogenous regressors: they predict too little. Use a test that is robust to weak "
            "instruments, such as 'jackknife_k', or pass n_selected=."
        )
    basis = standard_instruments(regression.design)[0]
    fitted = basis.rows.expand(
        least_squares_fit(_columns(regression, selected), basis.rows.compress(x))
    )
    note = (
        f"The lasso selected {len(selected):,} of {basis.width:,} instruments. The standard errors "
        "ignore this choice, and mislead if the instruments are weak."
    )
    details = {"selected": _names(regression, selected)}
    return fit_instrument("post_lasso", regression, fitted, variance, notes=[note], details=details)


def lasso_path(regression: Regression) -> pd.DataFrame:
    """A row for each regressor and each number of instruments, where the path first reaches it.

    `first_stage_f` assumes homoskedasticity. `robust_f` is the sandwich Wald statistic over the
    number selected, by cluster if there are clusters, times the residual degrees of freedom over n.
    Selection inflates both (Navjeevan 2023, section 6): neither shows that instruments are strong.
    """
    regression.check_identified()
    room = regression.n - regression.design.controls.rank - 1
    longest = min(LONGEST_PATH, room, regression.dependence.count - 1)
    rows = []
    for name, x in zip(regression.sample.x_names, regression.partialled.T[1:], strict=True):
        for penalty, selected in progress(list(_path(regression, x, longest)), "Lasso path"):
            statistics = _f_statistics(regression, x, selected)
            rows.append((name, len(selected), penalty, *statistics, _names(regression, selected)))
    columns = ["regressor", "n_selected", "penalty", "first_stage_f", "robust_f", "selected"]
    return pd.DataFrame(rows, columns=columns)


def _lasso(regression: Regression, x: Array, folds: Codes | None) -> Lasso:
    basis = standard_instruments(regression.design)[0]
    return Lasso(x, np.ones(len(x)), Splits(basis, folds), np.empty((len(x), 0)))


def _path(regression: Regression, x: Array, longest: int) -> Iterator[tuple[float, Codes]]:
    """The first selection of each size, with the least penalty that gives it."""
    size = 0
    for (penalty,), (coefficients,) in _lasso(regression, x, None).knots(1e-7):
        selected = np.flatnonzero(coefficients)
        if len(selected) > longest:
            return
        if len(selected) > size:
            size = len(selected)
            yield float(penalty), selected


def _first(regression: Regression, x: Array, count: int) -> Codes:
    sizes = {len(selected): selected for _, selected in _path(regression, x, count)}
    if count not in sizes:
        raise ValueError(
            f"No penalty selects {count} instruments; the nearest is {max(sizes, default=0)}."
        )
    return sizes[count]


def _columns(regression: Regression, selected: Codes) -> Array:
    basis = standard_instruments(regression.design)[0]
    purpose = f"A first stage on {len(selected):,} selected instruments"
    require_memory(4 * basis.rows.size * len(selected), purpose, "Pass a smaller n_selected")
    return basis.columns(selected)


def _names(regression: Regression, selected: Codes) -> list[str]:
    return [
        regression.sample.z.names[k] for k in standard_instruments(regression.design)[1][selected]
    ]


def _f_statistics(regression: Regression, x: Array, selected: Codes) -> tuple[float, float]:
    rows, k = regression.design.rows, len(selected)
    z = _columns(regression, selected)
    moments = z.T @ rows.compress(x)
    slopes = np.linalg.solve(z.T @ z, moments)
    v = x - rows.expand(z @ slopes)
    covariance = regression.dependence.gram(rows, v, v)(z, z)
    df = regression.n - regression.design.controls.rank - k
    wald = moments @ np.linalg.lstsq(covariance, moments)[0]
    return float(moments @ slopes / k / (v @ v / df)), float(wald / k * df / regression.n)
