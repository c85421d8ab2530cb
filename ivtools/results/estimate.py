"""A point estimate with its covariance matrix; a first stage or a reduced form."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from ivtools._types import Array, Codes
from ivtools.algebra.rows import combine_codes
from ivtools.errors import check_choice, check_flag, check_level, warn
from ivtools.inputs.sample import Sample
from ivtools.results.display import number
from ivtools.results.hypothesis import TestResult
from ivtools.results.style import label
from ivtools.results.tables import Shown

Alternative = Literal["two_sided", "greater", "less"]
NULL_RELATIONS = {"two_sided": "=", "greater": "≤", "less": "≥"}
_WITHOUT_FACTOR = ("many-instrument", "heterogeneous", "shift-share")  # kinds of standard error


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Shown):
    """The coefficients of the endogenous regressors, with asymptotically normal inference.

    Attributes
    ----------
    method, outcome : str
        The estimator, and the name of y.
    params : Series
        The estimates, by regressor.
    cov : DataFrame
        Their covariance matrix, of the kind that `se_type` names.
    n : int
        The number of rows used.
    notes : list of str
        Dropped rows, and cautions.
    details : dict
        What else the estimator found. `ivtools.describe(method)` names the main keys.

    Examples
    --------
    >>> fit = model.fit("ujive")
    >>> round(fit.params.item(), 2), fit.se_type
    (0.26, 'heterogeneous-effects')
    """

    method: str
    params: pd.Series
    cov: pd.DataFrame
    se_type: str
    n: int
    outcome: str
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    _instrument: Callable[[], pd.DataFrame] | None = None
    fixed_effects: tuple[str, ...] = ()
    _controls: Callable[[], tuple[pd.Series, pd.Series]] | None = None  # with their variances
    _stage: Callable[[int], Any] | None = None  # the model's regression of a column of [y, x]
    _sample: Sample | None = None
    _factor: float = 1.0  # on the variances, with the degrees of freedom of t that go with it
    _df: int | None = None

    @classmethod
    def of(
        cls,
        method: str,
        sample: Sample,
        beta: Array,
        cov: Array,
        se_type: str,
        instrument: Array | None = None,
        **extras: Any,
    ) -> "Estimate":
        """The estimate on `sample`, with a warning for each variance that is not positive.

        `instrument` is the constructed one, on the weighted rows.

        :meta private:
        """
        names = pd.Index(sample.x_names)
        for name in names[~(np.diagonal(cov) > 0)]:
            warn(
                f"The {se_type} variance estimate of {method!r} for {name!r} is negative or zero, "
                "so it has no standard error. This is a sign of weak instruments: use a robust "
                "test."
            )
        if instrument is not None:
            extras["_instrument"] = partial(
                _on_labels, instrument, sample.weights, sample.positions, sample.labels, names
            )
        extras |= {"fixed_effects": sample.fixed_effect_names, "_sample": sample}
        params, table = pd.Series(beta, names, name="estimate"), pd.DataFrame(cov, names, names)
        return cls(method, params, table, se_type, sample.n, sample.y_name, **extras)

    @cached_property
    def constructed_instrument(self) -> pd.DataFrame:
        """Each row's instrument for each regressor, on the data's index; NaN in dropped rows.

        In a judge design it is the leniency measure. With weights w, β̂ = (x̂′wx)⁻¹x̂′wy.
        """
        if self._instrument is None:
            raise ValueError(f"{self.method!r} constructs no instrument.")
        return self._instrument()

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, with NaN where the variance estimate is not positive."""
        return _std_errors(np.diagonal(self.cov), self.params.index)

    @property
    def control_params(self) -> pd.Series:
        """The controls' coefficients, for the k-class estimators. They are computed on first use.

        The intercept is named "Intercept". Fixed effects, which absorb it, have no entries, and
        nor have collinear columns, such as a category's first level.

        Examples
        --------
        >>> fit = ivtools.Model.from_formula("lwage ~ black | education ~ qob", men).fit("2sls")
        >>> list(fit.control_params.index)
        ['Intercept', 'black']
        """
        return self._control_figures[0].rename("estimate")

    @property
    def control_std_errors(self) -> pd.Series:
        """The standard errors of `control_params`, of the same kind as `std_errors`.

        They allow for the error in the endogenous regressors' coefficients, and so are no more
        to be trusted than `std_errors` when instruments are weak.
        """
        variances = self._control_figures[1] * self._factor
        return _std_errors(variances.to_numpy(), variances.index)

    @cached_property
    def _control_figures(self) -> tuple[pd.Series, pd.Series]:
        if self._controls is None:
            raise ValueError(
                f"{self.method!r} gives no coefficients for the controls. The estimators that do: "
                "ols, 2sls, liml, fuller, mbtsls."
            )
        return self._controls()

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient's being zero."""
        return self._pvalues(self.params / self.std_errors).rename("pvalue")

    def _pvalues(self, t: Any) -> Any:
        return 2 * (special.stdtr(self._df, -abs(t)) if self._df else special.ndtr(-abs(t)))

    def small_sample(self, *, count_nested: bool = False) -> "Estimate":
        """Apply the small-sample factor of fixest and Stata, to match their numbers.

        With k coefficients, the variances are multiplied by n/(n − k), or with G clusters by
        G/(G − 1) · (n − 1)/(n − k). Intervals and p-values use t, with n − k or G − 1 degrees of
        freedom. `wald_test` keeps its large-sample critical values.

        Parameters
        ----------
        count_nested : bool
            Count fixed effects that lie within the clusters, as Stata's `ivregress, small` does
            with their dummies. fixest and reghdfe do not.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> fit = ivtools.Model(cases.guilty, cases.detained, cases.judge).fit("2sls")
        >>> fit.small_sample().std_errors.item() > fit.std_errors.item()
        True
        """
        check_flag("count_nested", count_nested)
        if self._df:
            raise ValueError("This estimate has the small-sample factor already.")
        if not (self._sample and self._controls) or self.se_type.startswith(_WITHOUT_FACTOR):
            raise ValueError(
                "The small-sample factor is for ols, 2sls, liml, fuller and mbtsls, with robust, "
                "homoskedastic, clustered or serial standard errors."
            )
        n, effects = self.n, self._sample.fixed_effects
        clusters = self._sample.clusters if "cluster" in self.se_type else []
        k = len(self.params) + len(self.control_params) + bool(effects)
        for codes in effects:
            if count_nested or all(combine_codes(codes, c).max() > codes.max() for c in clusters):
                k += int(codes.max())
        if k >= n:
            raise ValueError(
                f"There is no small-sample factor for {k:,} coefficients in {n:,} rows."
            )
        df = min((int(codes.max()) for codes in clusters), default=n - k)
        factor = ((df + 1) / df * (n - 1) if clusters else n) / (n - k)
        return replace(
            self,
            cov=self.cov * factor,
            se_type=f"{self.se_type}, with the small-sample factor",
            notes=[note for note in self.notes if "degrees of freedom" not in note],
            _factor=factor,
            _df=df,
        )

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Compute Wald intervals, which are not robust to weak instruments.

        Returns
        -------
        DataFrame
            `lower` and `upper` for each regressor.

        Examples
        --------
        >>> model.fit("ujive").conf_int(0.9).round(2)
                  lower  upper
        detained   0.17   0.34
        """
        check_level(level)
        quantile = partial(special.stdtrit, self._df) if self._df else special.ndtri
        reach = quantile((1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Collect the estimates and their inference in a table.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

        Returns
        -------
        DataFrame
            A row for each regressor.

        Examples
        --------
        >>> list(model.fit("ujive").tidy().columns)
        ['estimate', 'std_error', 't', 'pvalue', 'lower', 'upper']
        """
        t = (self.params / self.std_errors).rename("t")
        columns = [self.params, self.std_errors, t, self.pvalues, self.conf_int(level)]
        return pd.concat(columns, axis=1)

    def wald_test(
        self,
        restrictions: Any,
        values: Any = 0.0,
        level: float = 0.95,
        *,
        alternative: Alternative = "two_sided",
    ) -> TestResult:
        """Test the linear restrictions Rβ = r. The test is not robust to weak instruments.

        Parameters
        ----------
        restrictions : array_like
            R, with a row for each restriction and a column for each endogenous regressor.
        values : array_like
            r: one number, or one for each restriction.
        level : float
            One minus the significance level.
        alternative : {"two_sided", "greater", "less"}
            "greater" tests Rβ ≤ r against Rβ > r, and "less" the reverse. These need a single
            restriction.

        Returns
        -------
        TestResult
            The statistic is χ² for a two-sided test. For a one-sided test it is t, or −t for
            "less", so that a large value always rejects. With one restriction, `details["t"]` is
            the signed t statistic.

        References
        ----------
        Chao, Swanson and Woutersen (2021), Theorems 5 and 6.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> z, v, e = rng.standard_normal((3, 500))
        >>> fit = ivtools.Model(z + v + e, z + v, z).fit("2sls")
        >>> [fit.wald_test([1], 0, alternative=side).reject for side in ("greater", "less")]
        [True, False]
        """
        check_level(level)
        check_choice("alternative", alternative, NULL_RELATIONS)
        names = list(self.params.index)
        R = np.atleast_2d(np.asarray(restrictions, dtype=float))
        if R.shape[1:] != (len(names),) or np.size(values) not in (1, len(R)):
            raise ValueError(
                f"restrictions needs a column for each of {names}, and values one entry per row."
            )
        if not np.isfinite(R).all() or np.linalg.matrix_rank(R) < len(R):
            raise ValueError("The restrictions must be finite and linearly independent.")
        if alternative != "two_sided" and len(R) > 1:
            raise ValueError(f"A one-sided test takes one restriction; got {len(R)}.")
        r = np.broadcast_to(np.asarray(values, dtype=float).ravel(), len(R))
        gap, variance = R @ self.params.to_numpy() - r, R @ self.cov.to_numpy() @ R.T
        try:
            t = np.linalg.solve(np.linalg.cholesky(variance), gap)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"The {self.se_type} variance estimate of {self.method!r} is not positive, so "
                "there is no Wald test. Use a test that is robust to weak instruments."
            ) from None
        null = ", ".join(
            " + ".join(n if c == 1 else f"{c:g}·{n}" for c, n in zip(row, names, strict=True) if c)
            + f" {NULL_RELATIONS[alternative]} {value:g}"
            for row, value in zip(R, r, strict=True)
        )
        details: dict[str, Any] = {"estimator": self.method, "df": len(R)}
        if len(R) == 1:
            details["t"] = float(t[0])
        if alternative != "two_sided":
            signed = t[0] if alternative == "greater" else -t[0]
            critical, pvalue = special.ndtri(level), special.ndtr(-signed)
            return TestResult("wald", null, signed, critical, pvalue, level, details)
        critical, pvalue = special.chdtri(len(R), 1 - level), special.chdtrc(len(R), t @ t)
        return TestResult("wald", null, float(t @ t), critical, pvalue, level, details)

    def _parts(self) -> list[str | pd.DataFrame]:
        form = " (partialled form)" if self.details.get("partial_out") else ""
        return [
            f"{label(self.method)}{form} estimate for {self.outcome}, n = {self.n:,}",
            self.tidy(),
            f"Standard errors: {self.se_type}. The interval is at 95%.",
            *self.notes,
        ]

    # These let `maketables.ETable` take an estimate, without either package importing the other.
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "pvalue": "p"}
        fits = [self]
        if self._controls:
            cov = pd.DataFrame(np.diag(self.control_std_errors**2))
            fits.append(replace(self, params=self.control_params, cov=cov))
        rows = pd.concat([fit.tidy(0.95) for fit in fits])
        return rows.rename(columns=names | {"lower": "ci95l", "upper": "ci95u"})

    @property
    def __maketables_depvar__(self) -> str:
        return self.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """Spelt as pyfixest does, so that the two packages' models share a row."""
        return "+".join(self.fixed_effects).replace(":", "^") or None

    def __maketables_stat__(self, key: str) -> Any:
        known = {"n": self.n, "se_type": self.se_type, "estimator": label(self.method)}
        return known.get(key.lower())

    # maketables takes labels from its first model alone, so a key must be fit to print.
    __maketables_default_stat_keys__ = ["Estimator", "se_type", "N"]
    __maketables_stat_labels__ = {"estimator": "Estimator"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Stage(Estimate):
    """The instruments' coefficients in a first stage or a reduced form.

    It is an `Estimate`, with `params`, `std_errors`, `tidy()` and the rest, and can stand in a
    `table`. A statistic that cannot be computed is None, and `notes` says why.

    Attributes
    ----------
    partial_r2 : float
        The share of the variation left by the controls that the instruments explain.
    wald : float or None
        Wald's χ² for the hypothesis that all the instruments' coefficients are zero. In a reduced
        form this is the Wald form of the Anderson–Rubin test of β = 0.
    f : float or None
        The same as an F statistic, with ivreg2's degrees-of-freedom factor.
    conditional_f : float or None
        For a first stage, the F of Sanderson and Windmeijer (2016). With one regressor it is `f`.

    Examples
    --------
    >>> stage = ivtools.Model.from_formula("lwage ~ 1 | education ~ C(qob)", men).first_stage()
    >>> list(stage.params.index)
    ['qob[Q2]', 'qob[Q3]', 'qob[Q4]']
    >>> stage.f < stage.wald
    True
    """

    partial_r2: float
    wald: float | None
    f: float | None
    conditional_f: float | None

    def _statistics(self) -> dict[str, float | None]:
        figures = {"F of the instruments": self.f}
        if self.method == "first_stage":
            if self.conditional_f != self.f:
                figures["Sanderson–Windmeijer F"] = self.conditional_f
            figures["Partial R²"] = self.partial_r2
        return figures

    def _parts(self) -> list[str | pd.DataFrame]:
        known = [f"{name}: {number(value)}." for name, value in self._statistics().items()]
        _, table, errors, *notes = super()._parts()
        title = f"{label(self.method)} of {self.outcome}, n = {self.n:,}"
        return [title, table, errors, " ".join(known), *notes]


def _std_errors(variances: Array, names: pd.Index) -> pd.Series:
    return pd.Series(np.sqrt(np.where(variances > 0, variances, np.nan)), names, name="std_error")


def _on_labels(
    instrument: Array, weights: Array | None, positions: Codes, labels: pd.Index, names: pd.Index
) -> pd.DataFrame:
    values = np.full((len(labels), len(names)), np.nan)
    root = 1 if weights is None else np.sqrt(weights / weights.mean())[:, None]
    values[positions] = instrument / root
    return pd.DataFrame(values, labels, names)
