"""Estimation and robust inference with many, possibly weak, instruments.

Make a `Model`, usually with `Model.from_formula`, and print its `report()`. `describe` explains an
estimator or a test, `table` sets models side by side, and `read_table` reads a data file.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ivtools.errors import IVWarning
from ivtools.inference.jackknife_ar import worst_case_rejection
from ivtools.manual import describe
from ivtools.model import Model
from ivtools.results.confidence_set import ConfidenceRegion, ConfidenceSet
from ivtools.results.diagnostics import Diagnostics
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
from ivtools.results.side_by_side import table
from ivtools.results.tables import Table

if TYPE_CHECKING:
    from ivtools import datasets, simulation
    from ivtools.files import read_table

__version__ = "0.1.0"
__all__ = [
    "Balance",
    "Compliers",
    "ConfidenceRegion",
    "ConfidenceSet",
    "Diagnostics",
    "Estimate",
    "IVWarning",
    "LeaveOneOut",
    "Leniency",
    "Model",
    "Monotonicity",
    "Report",
    "Stage",
    "Subgroups",
    "Table",
    "TestResult",
    "datasets",
    "describe",
    "read_table",
    "simulation",
    "table",
    "worst_case_rejection",
]
_MODULES = ("course", "datasets", "methods", "simulation")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES, "__version__"})


def __getattr__(name: str) -> Any:
    """Load the parts that most programs never touch on first use."""
    if name in _MODULES:
        return import_module(f"ivtools.{name}")
    if name == "read_table":
        return import_module("ivtools.files").read_table
    raise AttributeError(f"module 'ivtools' has no attribute {name!r}")
