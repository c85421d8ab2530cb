"""The result of a test."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from ivtools.results.display import percent
from ivtools.results.style import label
from ivtools.results.tables import Shown

ALL_VALID = "every instrument is uncorrelated with the error"  # the null of over-identification


def assumption(assumes: str) -> list[str]:
    return [f"It assumes {assumes}."] if assumes else []


@dataclass(frozen=True, repr=False)
class TestResult(Shown):
    """The result of a test, which rejects when its statistic exceeds its critical value.

    Attributes
    ----------
    method, null : str
        The test's name, and the hypothesis in words.
    statistic, critical_value, pvalue : float
        None of them is ever NaN.
    level : float
        One minus the significance level.
    details : dict
        What else the test found. `ivtools.describe(method)` names the main keys.
    assumes : str
        What the test assumes, beyond valid instruments.

    Examples
    --------
    >>> result = model.test("ar", 0.2)
    >>> result.null, result.reject
    ('detained = 0.2', False)
    """

    __test__: ClassVar[bool] = False  # keeps pytest from collecting it

    method: str
    null: str
    statistic: float
    critical_value: float
    pvalue: float
    level: float
    details: dict[str, Any] = field(default_factory=dict)
    assumes: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        for name in ("statistic", "critical_value", "pvalue"):
            value = float(getattr(self, name))
            if value != value:
                raise ValueError(f"The {name} of {self.method!r} is undefined for H0: {self.null}.")
            object.__setattr__(self, name, value)

    @property
    def reject(self) -> bool:
        """Whether the statistic exceeds the critical value."""
        return self.statistic > self.critical_value

    def _parts(self) -> list[str | pd.DataFrame]:
        row = {"statistic": self.statistic, "critical value": self.critical_value}
        verdict = "Rejected" if self.reject else "Not rejected"
        return [
            f"{label(self.method)} test of H0: {self.null}",
            pd.DataFrame(row | {"p-value": self.pvalue}, index=[""]),
            f"{verdict} at the {percent(1 - self.level)} level.",
            *assumption(self.assumes),
        ]
