"""The result of a test."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from ivtools.results.display import Shown, percent
from ivtools.results.style import label


@dataclass(frozen=True, repr=False)
class TestResult(Shown):
    """A test rejects when its statistic exceeds its critical value."""

    __test__: ClassVar[bool] = False  # keeps pytest from collecting it

    method: str
    null: str
    statistic: float
    critical_value: float
    pvalue: float
    level: float
    details: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("statistic", "critical_value", "pvalue"):
            value = float(getattr(self, name))
            if value != value:
                raise ValueError(f"The {name} of {self.method!r} is undefined for H0: {self.null}.")
            object.__setattr__(self, name, value)

    @property
    def reject(self) -> bool:
        return self.statistic > self.critical_value

    def _parts(self) -> list[str | pd.DataFrame]:
        row = {"statistic": self.statistic, "critical value": self.critical_value}
        verdict = "Rejected" if self.reject else "Not rejected"
        return [
            f"{label(self.method)} test of H0: {self.null}",
            pd.DataFrame(row | {"p-value": self.pvalue}, index=[""]),
            f"{verdict} at the {percent(1 - self.level)} level.",
        ]
