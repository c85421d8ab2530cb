"""Monte Carlo studies: the papers' designs or your own, on one core or a cluster."""

from ivtools.simulation import designs
from ivtools.simulation.calibration import calibrated
from ivtools.simulation.checking import Check, check
from ivtools.simulation.chunks import generator
from ivtools.simulation.runner import run
from ivtools.simulation.store import load
from ivtools.simulation.studies import STUDIES, compare, replicate
from ivtools.simulation.summaries import plot_power, summarize

__all__ = [
    "STUDIES", "Check", "calibrated", "check", "compare", "designs", "generator", "load",
    "plot_power", "replicate", "run", "summarize",
]  # fmt: skip
