"""The facts of a design that decide which methods to trust."""

from collections.abc import Callable
from dataclasses import InitVar, asdict, dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ivtools.errors import Undefined
from ivtools.results.tables import Shown

FEW_INSTRUMENTS = 10  # below this, the effective F and robust AR serve; from here on, F̃
UNASKED = 500  # instruments: with more, a printout or an export leaves out the costly figures

_MEANINGS = {
    "n": "rows used",
    "n_dropped": "rows with a missing value or zero weight",
    "n_endogenous": "endogenous regressors",
    "n_instruments": "rank of the instruments, net of the controls",
    "n_controls": "rank of the controls, with the intercept and fixed effects",
    "n_collinear_instruments": "columns beyond that rank, base categories included",
    "n_collinear_controls": "the same for the controls",
    "n_clusters": "clusters",
    "partial_r2": "share of x, net of the controls, that the instruments explain",
    "first_stage_f": "first-stage F, for homoskedastic errors",
    "cragg_donald_f": "the same for all the regressors together",
    "robust_f": "Kleibergen–Paap F",
    "effective_f": "Montiel Olea and Pflueger's effective F",
    "conditional_f": "Sanderson–Windmeijer F, given the other regressors",
    "rank_lm": "Kleibergen–Paap LM test of under-identification",
    "rank_pvalue": "its p-value",
    "f_tilde": "Mikusheva and Sun's F̃",
    "f_tilde_form": "the jackknife behind that F̃",
    "f_tilde_biased": "whether F̃ needs many_controls=True here, as in the report",
    "max_leverage": "largest leverage of a row on the instruments",
    "max_total_leverage": "the same on the instruments and controls together",
    "partialling_bias": "bias of the published jackknife AR statistic, in standard units",
}
# The statistics that a table can show, with their titles.
STATISTICS = {
    "effective_f": "Effective F",
    "robust_f": "Kleibergen–Paap F",
    "conditional_f": "Sanderson–Windmeijer F",
    "rank_lm": "Kleibergen–Paap LM",
    "rank_pvalue": "Kleibergen–Paap LM, p-value",
    "f_tilde": "F̃",
    "first_stage_f": "Homoskedastic F",
    "cragg_donald_f": "Cragg–Donald F",
    "partial_r2": "Partial R²",
}
_COSTLY = ("robust_f", "effective_f", "conditional_f", "rank_lm", "rank_pvalue")


def _on_demand(name: str) -> Any:
    return property(lambda self: self._figure(name), doc=f"{_MEANINGS[name]}, or None.")


@dataclass(frozen=True, repr=False)
class Diagnostics(Shown):
    """A design's size, ranks, leverage and strength.

    A figure is None where it is undefined, and the printout says why. The last five below are
    computed on first use. With over 500 instruments, the printout and `to_dict` leave them out
    until then.

    Attributes
    ----------
    n, n_dropped, n_endogenous, n_clusters : int
        The rows used and dropped, the endogenous regressors, and the clusters (the fewer, if
        two-way).
    n_instruments, n_controls : int
        Ranks. `n_collinear_instruments` and `n_collinear_controls` count the further columns.
    errors : str
        The errors that the robust figures allow for, such as "clustered".
    partial_r2, first_stage_f : float
        The first stage's partial R² and homoskedastic F. With several regressors, the smallest.
    cragg_donald_f : float
        The homoskedastic F of the combination of regressors that is explained least.
    f_tilde : float
        The measure of strength for many instruments. `f_tilde_form` names its jackknife, and
        `f_tilde_biased` says whether the design needs `many_controls=True`.
    max_leverage, max_total_leverage : float
        A row's largest leverage on the instruments, and on instruments and controls together.
    partialling_bias : float
        What partialling out the controls adds to the jackknife AR statistic.
    robust_f : float
        The Kleibergen–Paap Wald F, as ivreg2 has it.
    effective_f : float
        The effective F, as ivDiag has it, for one regressor.
    conditional_f : pandas.Series
        The Sanderson–Windmeijer F of each regressor.
    rank_lm, rank_pvalue : float
        The Kleibergen–Paap LM test of the null that the model is not identified.

    References
    ----------
    Cragg and Donald (1993); Kleibergen and Paap (2006); Montiel Olea and Pflueger (2013);
    Sanderson and Windmeijer (2016); Mikusheva and Sun (2022).

    Examples
    --------
    >>> facts = ivtools.Model.from_formula("lwage ~ 1 | education ~ C(qob)", men).diagnostics()
    >>> facts.n_instruments, facts.errors
    (3, 'heteroskedasticity-robust')
    >>> facts.suited_f
    'effective_f'
    """

    n: int
    n_dropped: int
    n_endogenous: int
    n_instruments: int
    n_controls: int
    n_collinear_instruments: int
    n_collinear_controls: int
    n_clusters: int | None
    first_stage_f: float | None
    f_tilde: float | None
    max_leverage: float
    partialling_bias: float
    max_total_leverage: float | None = None
    f_tilde_form: str | None = None
    f_tilde_biased: bool = False
    partial_r2: float | None = None
    cragg_donald_f: float | None = None
    errors: str = "heteroskedasticity-robust"
    _compute: InitVar[Callable[[str], Any] | None] = None  # no field, so `asdict` stays plain

    robust_f = _on_demand("robust_f")
    effective_f = _on_demand("effective_f")
    conditional_f = _on_demand("conditional_f")
    rank_lm = _on_demand("rank_lm")
    rank_pvalue = _on_demand("rank_pvalue")

    def __post_init__(self, _compute: Callable[[str], Any] | None) -> None:
        vars(self)["_compute"] = _compute

    @property
    def suited_f(self) -> str:
        """The name of the measure of strength that suits the model.

        For several regressors it is "robust_f". For one it is "effective_f", or from 10
        instruments "f_tilde", if the model has a sound one.
        """
        if self.n_endogenous > 1:
            return "robust_f"
        sound = self.f_tilde is not None and not self.f_tilde_biased
        return "f_tilde" if sound and self.n_instruments >= FEW_INSTRUMENTS else "effective_f"

    def to_dict(self) -> dict[str, Any]:
        """Collect every figure by name.

        Returns
        -------
        dict
            Plain Python values, with None for a figure that is undefined.

        Examples
        --------
        >>> model.diagnostics().to_dict()["n_controls"]
        5
        """
        figures = asdict(self) | {name: self._unless_costly(name) for name in _COSTLY}
        if figures["conditional_f"] is not None:
            figures["conditional_f"] = figures["conditional_f"].to_dict()
        return figures

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name) if name in _COSTLY else asdict(self)[name]

    @cached_property
    def _found(self) -> dict[str, tuple[Any, str]]:
        """Each costly figure that was asked for, or None with the reason."""
        return {}

    def _figure(self, name: str) -> Any:
        compute = vars(self).get("_compute")
        if name not in self._found:
            try:
                self._found[name] = (compute(name) if compute else None), ""
            except Undefined as error:
                self._found[name] = None, str(error)
        return self._found[name][0]

    def _unless_costly(self, name: str) -> Any:
        return self._figure(name) if name in self._found or self.n_instruments <= UNASKED else None

    def _reason(self, name: str) -> str:
        """Why a costly figure is missing, if it is."""
        unasked = f"With {self.n_instruments:,} instruments this is slow: ask for it by name."
        return self._found.get(name, (None, unasked))[1]

    @property
    def _form(self) -> str:
        return f"{self.f_tilde_form} form".replace("_", "-")

    def _explained(self, name: str, asked: bool = False) -> tuple[Any, str]:
        """A statistic for a table, and what it allows for or why it is missing."""
        slow = name in _COSTLY and name != "effective_f" and not asked
        value = self._unless_costly(name) if slow else self[name]
        if value is None:
            return None, f"not computed. {self._reason(name) if name in _COSTLY else ''}".strip()
        if name == "f_tilde" and self.f_tilde_biased:
            remedy = "pass many_controls=True to diagnostics()"
            return value, f"its {self._form} is biased here; {remedy}."
        if name == "f_tilde":
            return value, f"Mikusheva and Sun's measure, in its {self._form}; {self.errors}."
        if name in _COSTLY:
            return value, f"{self.errors}."
        return value, "" if name == "partial_r2" else "for independent, homoskedastic errors."

    def _parts(self) -> list[str | pd.DataFrame]:
        figures = self.to_dict()
        rows: dict[str, tuple[Any, str]] = {}
        for name, meaning in _MEANINGS.items():
            if isinstance(figures[name], dict):
                rows |= {f"{name}[{x}]": (value, meaning) for x, value in figures[name].items()}
            else:
                rows[name] = figures[name], meaning
        if self.f_tilde is not None:
            rows["f_tilde"] = self.f_tilde, f"{_MEANINGS['f_tilde']}, in its {self._form}"
        missing: dict[str, list[str]] = {}
        for name in _COSTLY:
            if reason := self._reason(name):
                missing.setdefault(reason, []).append(name)
        return [
            "Diagnostics",
            pd.DataFrame(rows, ["value", "meaning"], dtype=object).T,
            f"The figures from robust_f to rank_pvalue are {self.errors}.",
            *(f"No {', '.join(names)}. {reason}" for reason, names in missing.items()),
        ]
