"""The facts of a design that decide which methods to trust."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from ivtools.results.display import Shown


@dataclass(frozen=True, repr=False)
class Diagnostics(Shown):
    """A figure is None where it is undefined. With several regressors, F is the smallest."""

    n: int
    n_dropped: int  # rows with a missing value or zero weight
    n_endogenous: int
    n_instruments: int  # the rank, net of the controls
    n_controls: int  # the rank, with the intercept and fixed effects
    n_collinear_instruments: int  # columns beyond the rank; a category counts all its dummies
    n_collinear_controls: int
    n_clusters: int | None
    first_stage_f: float | None  # homoskedastic
    f_tilde: float | None  # Mikusheva and Sun's; above 4.14 JIVE's Wald test is usable
    max_leverage: float  # the largest P_ii
    partialling_bias: float  # of the published jackknife AR statistic, in standard units

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __getitem__(self, name: str) -> Any:
        return self.to_dict()[name]

    def _parts(self) -> list[str | pd.DataFrame]:
        return ["Diagnostics", pd.Series(self.to_dict(), dtype=object).to_frame("value")]
