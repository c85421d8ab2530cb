"""The front door."""

from typing import Any, Literal

import pandas as pd

from ivtools import methods
from ivtools.algebra.progress import shows_progress
from ivtools.core.jackknife import Variance
from ivtools.core.method import ManyControls, Options
from ivtools.core.mistakes import warn_of_mistakes
from ivtools.core.regression import Regression
from ivtools.core.validity import design_cautions
from ivtools.errors import warn
from ivtools.estimators import stages
from ivtools.estimators.post_lasso import lasso_path
from ivtools.estimators.sandwich import StandardError
from ivtools.inference import leniency
from ivtools.inference.overidentification import overidentification
from ivtools.inference.procedure import result_at
from ivtools.inference.strength import diagnose
from ivtools.inputs.columns import as_pandas
from ivtools.inputs.covariates import named_variable
from ivtools.inputs.sample import Sample, build_sample
from ivtools.manual import lists_methods
from ivtools.methods import EstimatorName, TestName
from ivtools.reporting import subsamples
from ivtools.reporting.answer import recommended_estimate, with_warning
from ivtools.reporting.build import build_report
from ivtools.results.confidence_set import ConfidenceRegion, ConfidenceSet
from ivtools.results.diagnostics import Diagnostics
from ivtools.results.display import encodable, output_encoding
from ivtools.results.docstrings import documented
from ivtools.results.estimate import Estimate, Stage
from ivtools.results.hypothesis import TestResult
from ivtools.results.leniency import (
    Balance,
    Compliers,
    LeaveOneOut,
    Leniency,
    Monotonicity,
    Subgroups,
)
from ivtools.results.report import Report


@shows_progress
@documented
class Model:
    """The linear model y = xβ + controls + error, with instruments z for x.

    Start with `report()`, which gives the estimate and the set to quote. `from_formula` makes a
    model from a data frame.

    Parameters
    ----------
    y : array_like
        The outcome. Each variable may be an array, a pandas or Polars object or a SciPy sparse
        matrix.
    x : array_like
        The endogenous regressors, a column for each.
    z : array_like
        The instruments. Text and categorical columns become dummies.
    controls : array_like, optional
        The exogenous regressors, coded as `z` is.
    fixed_effects : array_like, optional
        Labels: one variable, or a list or table of them.
    weights : array_like, optional
        Analytic weights, not frequencies: each row is multiplied by the root of its weight.
    cluster : array_like, optional
        Labels within which errors may be correlated. Two columns give two-way clusters.
    time : array_like, optional
        Each row's period, for serially correlated errors. With `lags` alone, the rows are in order.
    lags : int, optional
        The number of periods over which errors may be correlated.
    shares : array_like, optional
        A shift-share instrument's shares, a column for each sector, if its shocks are random.
    sector_cluster : array_like, optional
        A label for each column of `shares`, within which shocks may be correlated.
    intercept : bool
        Whether to add a constant to the controls.

    Notes
    -----
    Rows with a missing value or zero weight are dropped, with a warning. A float matrix of over
    five million numbers is used in place: leave it unchanged meanwhile.

    Examples
    --------
    >>> ivtools.Model(cases.guilty, cases.detained, cases.judge, fixed_effects=cases.court)
    <Model of guilty on detained: 4,000 rows, 40 instrument columns>
    """

    _data: Any = None  # the formula's data, in which covariates are looked up

    def __init__(
        self,
        y: Any,
        x: Any,
        z: Any,
        *,
        controls: Any = None,
        fixed_effects: Any = None,
        weights: Any = None,
        cluster: Any = None,
        time: Any = None,
        lags: int | None = None,
        shares: Any = None,
        sector_cluster: Any = None,
        intercept: bool = True,
    ) -> None:
        extras = {"fixed_effects": fixed_effects, "weights": weights, "cluster": cluster}
        extras |= {"controls": controls, "time": time, "lags": lags}
        extras |= {"shares": shares, "sector_cluster": sector_cluster}
        sample = build_sample(intercept, y=y, x=x, z=z, **extras)
        self._regression = Regression(sample)
        warn_of_mistakes(self._regression, None, "", time is None and bool(lags))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        time: Any = None,
        lags: int | None = None,
        shares: Any = None,
        sector_cluster: Any = None,
    ) -> "Model":
        """Make a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            `y ~ w | fe | x ~ z`, where the fixed effects are optional, or `y ~ w + [x ~ z]`. Write
            `C(g)` for dummies of a number, and `a:b` for an interaction. A formula is code: take it
            only from someone you trust.
        data : DataFrame
            A pandas or Polars data frame. The model keeps it, to look up covariates.
        weights : str or array_like, optional
            Analytic weights, not frequencies: each row is multiplied by the root of its weight.
        cluster : str, list of str or array_like, optional
            The groups within which errors may be correlated. `["a", "b"]` or `"a + b"` is two-way,
            and `"a^b"` is one cluster to each pair.
        time : str or array_like, optional
            Each row's period, for serially correlated errors. With `lags` alone, the rows are in
            order.
        lags : int, optional
            The number of periods over which errors may be correlated.
        shares : list of str or array_like, optional
            For a shift-share instrument with random shocks, the columns of the sectors' shares.
        sector_cluster : array_like, optional
            A label for each column of `shares`, within which shocks may be correlated.

        Returns
        -------
        Model

        Examples
        --------
        >>> ivtools.Model.from_formula("guilty ~ felony | court | detained ~ judge", cases)
        <Model of guilty on detained: 4,000 rows, 40 instrument columns>
        """
        from ivtools.inputs.formula import sample_from_formula  # formulaic is slow to import

        data = as_pandas(data)
        rest = {"lags": lags, "shares": shares, "sector_cluster": sector_cluster}
        sample = sample_from_formula(formula, data, weights, cluster, time, **rest)
        regression = Regression(sample)
        warn_of_mistakes(regression, data, formula, time is None and bool(lags))
        # The copy shares the columns, but keeps its rows if the user sorts or drops in place.
        return cls._of(regression, data.copy(deep=False))

    @classmethod
    def _of(cls, regression: Regression, data: Any = None) -> "Model":
        model = cls.__new__(cls)
        model._regression, model._data = regression, data
        return model

    @property
    def _sample(self) -> Sample:
        return self._regression.sample

    def with_outcomes(self, y: Any, x: Any = None) -> "Model":
        """Make the same model for another outcome, without factoring the instruments again.

        Parameters
        ----------
        y, x : str or array_like
            A column or an expression of the formula's data, or a value for every row that the
            model was given. Without `x`, the endogenous regressors stay.

        Returns
        -------
        Model
            On this model's rows, less those that lack the new values. A warning counts them.

        Examples
        --------
        >>> model.with_outcomes("priors")
        <Model of priors on detained: 4,000 rows, 40 instrument columns>
        """
        sample = self._sample.with_outcomes(*(named_variable(v, self._data) for v in (y, x)))
        design = self._regression.design if sample.n == self._sample.n else None
        return self._of(Regression(sample, design), self._data)

    @lists_methods(methods.ESTIMATORS)
    def fit(self, method: EstimatorName | None = None, **options: Any) -> Estimate:
        """Estimate β.

        Parameters
        ----------
        method : str, optional
            One of the estimators below. By default, the one that the report recommends.
        **options
            That estimator's options.

        Returns
        -------
        Estimate
            With `params`, `std_errors` and `tidy()`. Its intervals need instruments that are strong
            enough; where that is in doubt, use `confidence_set`.

        Notes
        -----
        `ivtools.describe(name)` explains a method and its options. Every method handles weights;
        one that cannot handle the model's clusters, lags or regressors refuses, and names those
        that can.

        {methods}

        Examples
        --------
        >>> model.fit("liml", se="robust").conf_int().round(2)
                  lower  upper
        detained   0.16   0.35
        """
        if method is not None:
            estimate = methods.estimate(self._regression, method, options)
        elif options:
            raise ValueError(
                f"Options need a method, as in fit('2sls', {next(iter(options))}=...)."
            )
        else:
            with_warning(self._regression, 0.95)
            estimate = recommended_estimate(self._regression, 0.95)
        for caution in design_cautions(self._regression):
            warn(caution)
        return estimate

    @lists_methods(methods.TESTS)
    def test(
        self, method: TestName | None = None, beta0: Any = 0, *, level: float = 0.95, **options: Any
    ) -> TestResult:
        """Test that β equals a given value.

        Parameters
        ----------
        method : str, optional
            One of the tests below. By default, the one that the report recommends.
        beta0 : float, list or mapping
            The value. For several regressors, a list in their order or a mapping from their names.
            With the option `parameter`, the value of that coefficient alone. By default, no effect.
        level : float
            One minus the significance level.
        **options
            That test's options.

        Returns
        -------
        TestResult
            With `statistic`, `critical_value`, `pvalue`, `reject` and `details`.

        Notes
        -----
        `ivtools.describe(name)` explains a method and its options. Every method handles weights;
        one that cannot handle the model's clusters, lags or regressors refuses, and names those
        that can.

        {methods}

        Examples
        --------
        >>> model.test("jackknife_lm", 0, many_controls=True).reject
        True
        """
        name, options = self._test(method, level, options)
        if method is None:
            options.pop("grid", None)
        procedure = methods.procedure(self._regression, name, level, options)
        if isinstance(beta0, int | float) and beta0 == 0:
            beta0 = [0] * len(procedure.tested)
        return result_at(procedure, name, level, beta0)

    @lists_methods(methods.TESTS)
    def confidence_set(
        self, method: TestName | None = None, *, level: float = 0.95, **options: Any
    ) -> ConfidenceSet | ConfidenceRegion:
        """Find the values of β that a test does not reject.

        Parameters
        ----------
        method : str, optional
            One of the tests below. By default, the one that the report recommends.
        **options
            That test's options. Any test also takes `bounds=(low, high)`, to search only there.
            With two regressors `bounds` has a pair for each, and `grid` is the number of points a
            side (41).

        Returns
        -------
        ConfidenceSet or ConfidenceRegion
            A set for one coefficient: it may be empty, unbounded or in several pieces. A region for
            two. With `parameter="name"`, "ar" and "clr" give the set of one among several.

        Notes
        -----
        `ivtools.describe(name)` explains a method and its options. Every method handles weights;
        one that cannot handle the model's clusters, lags or regressors refuses, and names those
        that can.

        {methods}

        Examples
        --------
        >>> model.confidence_set("jackknife_lm", level=0.9).to_text(decimals=2)
        '[0.17, 0.34]'
        """
        name, options = self._test(method, level, options)
        return methods.confidence_set(self._regression, name, level, options)

    def _test(self, method: str | None, level: float, options: Options) -> tuple[str, Options]:
        if method is not None:
            return method, options
        chosen = with_warning(self._regression, level)
        return chosen.test, chosen.options | options

    def diagnostics(
        self,
        *,
        variance: Variance | None = None,
        many_controls: ManyControls = False,
        exact: bool = False,
    ) -> Diagnostics:
        """Measure the design's size, ranks and leverage, and the strength of its instruments.

        Parameters
        ----------
        variance : {"cross_fit", "standard"}, optional
            The variance in F̃. By default "cross_fit", except with clusters or `many_controls`.
        many_controls : bool or "cr2"
            Correct F̃ for what partialling out many controls or fixed effects does to the data.
        exact : bool
            Compute F̃'s sums in full. By default a large design gets a much quicker approximation.

        Returns
        -------
        Diagnostics
            Print it for each figure with its meaning.

        References
        ----------
        Mikusheva and Sun (2022), equation 5, for F̃.

        Examples
        --------
        >>> facts = model.diagnostics()
        >>> facts.n_instruments, round(facts.f_tilde)
        (35, 51)
        """
        return diagnose(self._regression, variance, many_controls, exact)

    def first_stage(self, name: str | None = None, *, se: StandardError | None = None) -> Stage:
        """Regress an endogenous regressor on the instruments and controls.

        Parameters
        ----------
        name : str, optional
            The regressor. It may be left out if the model has only one.
        se : {"robust", "homoskedastic", "cluster", "serial", "akm"}, optional
            The standard errors and F statistics. By default they allow for the model's clusters,
            lags or shares, or else heteroskedasticity. Standard errors have no small-sample factor.

        Returns
        -------
        Stage
            The instruments' `params` and `std_errors`, with `f`, `conditional_f` and `partial_r2`.
            Collinear instruments, such as a category's first level, are left out.

        Examples
        --------
        >>> model = ivtools.Model.from_formula("lwage ~ black | education ~ C(qob)", men)
        >>> model.first_stage().tidy().shape
        (3, 6)
        """
        return stages.first_stage(self._regression, name, se)

    def reduced_form(self, *, se: StandardError | None = None) -> Stage:
        """Regress the outcome on the instruments and controls.

        Parameters
        ----------
        se : {"robust", "homoskedastic", "cluster", "serial", "akm"}, optional
            As for `first_stage`.

        Returns
        -------
        Stage
            The instruments' `params` and `std_errors`, with their joint `f` and `wald`.

        Examples
        --------
        With one instrument, 2SLS is the reduced form over the first stage.

        >>> model = ivtools.Model(men.lwage, men.education, men.qob == "Q1")
        >>> ratio = model.reduced_form().params / model.first_stage().params
        >>> abs(ratio.item() - model.fit("2sls").params.item()) < 1e-10
        True
        """
        return stages.stage(self._regression, 0, se)

    def overidentification(
        self, method: Literal["jackknife", "hansen", "sargan"] | None = None, *, level: float = 0.95
    ) -> TestResult:
        """Test that all the instruments agree on one β.

        A rejection means that some instruments are invalid, or that the effect differs across the
        people whom they move.

        Parameters
        ----------
        method : {"jackknife", "hansen", "sargan"}, optional
            "jackknife" allows many instruments and heteroskedasticity, and with one regressor
            clusters too. "hansen" is the J of two-step GMM: it needs few instruments, and allows
            for the model's clusters or lags. "sargan" needs few instruments and independent,
            homoskedastic errors. The default, which the report uses too, is "jackknife" where it
            applies. Otherwise it is "hansen", corrected for many controls or persistent series.
        level : float
            One minus the significance level.

        Returns
        -------
        TestResult
            Its statistic is χ², or for persistent series F, on the number of spare instruments.

        References
        ----------
        Sargan (1958); Hansen (1982); Chao, Hausman, Newey, Swanson and Woutersen (2014).

        Examples
        --------
        >>> model = ivtools.Model.from_formula("lwage ~ black | education ~ C(qob)", men)
        >>> model.overidentification("hansen").details["df"]
        2
        """
        return overidentification(self._regression, method, level)

    def lasso_path(self) -> pd.DataFrame:
        """Show the first-stage F of the instruments that the lasso selects, as its penalty falls.

        The lasso picks the instruments that happen to fit best, so a large F on a few of them is no
        evidence of strength.

        Returns
        -------
        DataFrame
            A row for each `regressor` and `n_selected` up to 100, with the `penalty`, the
            homoskedastic `first_stage_f`, the `robust_f` and the names `selected`.

        References
        ----------
        Navjeevan (2023), section 6.

        Examples
        --------
        >>> model.lasso_path().n_selected.head(3).tolist()
        [1, 2, 3]
        """
        return lasso_path(self._regression)

    def report(self, *, level: float = 0.95) -> Report:
        """Give the estimate, confidence set and p-value to quote, with what they assume.

        The choice never depends on which set is the shortest.

        Returns
        -------
        Report
            Print it for the answer. `to_text()`, `to_latex()` and the other exports show every
            method that suits the model, and `plot()` draws them.

        Examples
        --------
        >>> report = model.report()
        >>> report.confidence_set.to_text(decimals=2)
        '[0.16, 0.35]'
        """
        return build_report(self._regression, level)

    def balance(self, covariates: Any, *, level: float = 0.95) -> Balance:
        """Check that the instruments do not predict what was fixed before assignment.

        Each covariate takes the outcome's place in UJIVE, and its estimate should be zero. With
        clusters, a jackknife that leaves out each row's cluster replaces UJIVE.

        Parameters
        ----------
        covariates : str, list of str, DataFrame, Series or array
            For a model from a formula, names of its data's columns or terms such as
            `"age + log(income)"`. For any model, the columns themselves, with every row that the
            model was given. A category gets a row for each level. A covariate with gaps is checked
            on the rows that have it, and one that is a control is left out.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        Balance
            The table in `estimates`, a `pvalue` for all the covariates together, and `plot()`.

        References
        ----------
        Goldsmith-Pinkham, Hull and Kolesár (2025).

        Examples
        --------
        >>> model.balance(["priors", "felony"]).reject
        False
        """
        return leniency.balance(self._regression, covariates, self._data, level)

    def compliers(
        self, covariates: Any, *, among: leniency.Among = "all", level: float = 0.95
    ) -> Compliers:
        """Describe the compliers: the cases whose 0/1 treatment D depends on who decides.

        The compliers' mean of a covariate c is UJIVE's estimate for c(2D − 1) on 2D − 1.

        Parameters
        ----------
        covariates : str, list of str, DataFrame, Series or array
            As for `balance`. They may be among the controls.
        among : {"all", "treated", "untreated"}
            "treated" takes cD on D, and "untreated" c(1 − D) on 1 − D. All three estimate the
            same mean if assignment is random.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        Compliers
            The table in `estimates`, and `plot()`.

        References
        ----------
        Goldsmith-Pinkham, Hull and Kolesár (2025).

        Examples
        --------
        >>> model.compliers("felony").estimates[["mean", "estimate"]].round(1)
                mean  estimate
        felony   0.3       0.2
        """
        return leniency.compliers(self._regression, covariates, self._data, among, level)

    def monotonicity(self, bins: Any = 10, *, level: float = 0.95) -> Monotonicity:
        """Check that the compliers' outcomes have shares from zero to one, as they must.

        For a 0/1 treatment D, the share of treated compliers whose outcome lies in a range B is
        UJIVE's estimate for 1(y in B)D on D; for the untreated, 1 − D replaces D. A share outside
        [0, 1] is evidence against average monotonicity, exclusion or random assignment.

        Parameters
        ----------
        bins : int or list of float
            A number of quantile ranges, or the cut points between ranges closed on the right.
            Given a number, a value with at least one range's share of the rows stands alone, and
            so does every value of an outcome that has no more values than that number.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        Monotonicity
            The table in `estimates`, a `pvalue` for all the shares together, and `plot()`.

        References
        ----------
        Goldsmith-Pinkham, Hull and Kolesár (2025).

        Examples
        --------
        >>> model.monotonicity().reject
        False
        """
        return leniency.monotonicity(self._regression, bins, level)

    def leniency(self, *, level: float = 0.95) -> Leniency:
        """Measure each case's leniency, without the case itself or its cluster.

        Parameters
        ----------
        level : float
            The confidence level of the figure's band.

        Returns
        -------
        Leniency
            The measure in `values`. `plot()` draws its histogram, with the treatment's curve.

        Examples
        --------
        >>> figure = ivtools.Model(cases.guilty, cases.detained, cases.judge).leniency().plot()
        """
        return leniency.leniency(self._regression, level)

    def by(self, groups: Any, *, level: float = 0.95) -> Subgroups:
        """Give the recommended answer, and the first stage, within each group.

        Parameters
        ----------
        groups : str or array_like
            A column or an expression of the formula's data, such as `"age > 30"`, or a label for
            every row. It must have been fixed before the treatment.
        level : float
            The confidence level, and one minus the size of `difference()`.

        Returns
        -------
        Subgroups
            With `estimates`, `first_stages`, `difference()` and `plot()`.

        Examples
        --------
        >>> model = ivtools.Model(cases.guilty, cases.detained, cases.judge)
        >>> model.by(cases.felony).difference().reject
        False
        """
        return subsamples.by(self._regression, groups, self._data, level)

    def leave_one_out(self) -> LeaveOneOut:
        """Compute the recommended estimate without each judge's cases in turn.

        Returns
        -------
        LeaveOneOut
            With `estimates` and `plot()`. In a large design, all but the most extreme estimates
            come from an approximate update, whose error is in `notes`.

        Examples
        --------
        >>> cases = ivtools.datasets.simulated_judges(1_000)
        >>> figure = ivtools.Model(cases.guilty, cases.detained, cases.judge).leave_one_out().plot()
        """
        return subsamples.leave_one_out(self._regression, self._data)

    def __repr__(self) -> str:
        sample = self._sample
        text = (
            f"<Model of {sample.y_name} on {', '.join(sample.x_names)}: {sample.n:,} rows, "
            f"{len(sample.z.names):,} instrument columns>"
        )
        return encodable(text, output_encoding())
