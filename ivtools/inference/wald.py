"""The Wald test on any estimator. It is not robust to weak instruments."""

from typing import Any

import numpy as np

from ivtools._types import Array
from ivtools.core.regression import Regression
from ivtools.errors import check_choice
from ivtools.estimators.table import estimate
from ivtools.inference.procedure import Decision, Procedure
from ivtools.results.estimate import NULL_RELATIONS, Alternative


class Wald(Procedure):
    """The Wald test on any estimator, which needs strong instruments.

    It compares (β̂ − β₀)′V̂⁻¹(β̂ − β₀) with χ², with a degree of freedom for each regressor.

    Parameters
    ----------
    estimator : str
        Any method of `Model.fit`.
    alternative : {"two_sided", "greater", "less"}
        "greater" tests β ≤ β₀ and "less" tests β ≥ β₀, by a t-test. Their sets are half-lines.
    **options
        The estimator's options, such as `se`.

    Returns
    -------
    TestResult or ConfidenceSet
        `details` names the estimator and its standard error.

    References
    ----------
    Chao, Swanson and Woutersen (2021), Theorems 5 and 6, for the one-sided tests.

    Examples
    --------
    >>> model.confidence_set("wald", estimator="ujive").to_text(decimals=2)
    '[0.16, 0.36]'
    """

    def __init__(
        self,
        regression: Regression,
        level: float,
        *,
        estimator: str = "jive",
        alternative: Alternative = "two_sided",
        **options: Any,
    ) -> None:
        super().__init__(regression, level)
        check_choice("alternative", alternative, NULL_RELATIONS)
        if alternative != "two_sided" and regression.n_endogenous > 1:
            raise ValueError(
                "A one-sided test needs one endogenous regressor. For one of several, use "
                "fit(...).wald_test([1, 0], value, alternative=...)."
            )
        self.alternative, self.relation = alternative, NULL_RELATIONS[alternative]
        self.estimate = estimate(regression, estimator, options)
        self.details = {"estimator": estimator, "se_type": self.estimate.se_type}

    def decide(self, beta0: Array) -> Decision:
        each = np.eye(len(beta0))
        result = self.estimate.wald_test(each, beta0, self.level, alternative=self.alternative)
        return Decision(result.statistic, result.critical_value, result.pvalue, result.details)

    def margin(self, beta0: float) -> float:
        if self.alternative != "two_sided":
            return super().margin(beta0)
        low, high = self._interval
        return max(low - beta0, beta0 - high) / (high - low)

    def landmarks(self) -> Array:
        self.decide(np.zeros(1))  # refuses a variance that is not positive
        self._interval = self.estimate.conf_int(self.level).to_numpy()[0]
        return self._interval
