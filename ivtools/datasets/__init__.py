"""The papers' data sets, downloaded on first use and cached, and two simulated ones."""

from ivtools.datasets.papers import (
    angrist_krueger,
    bail_judges,
    china_shock,
    gilchrist_sands,
    gilchrist_sands_first_stage,
    gilchrist_sands_instruments,
    patent_examiners,
)
from ivtools.datasets.simulated import simulated_census, simulated_judges
from ivtools.datasets.store import DataUnavailable, cache_folder

__all__ = [
    "DataUnavailable",
    "angrist_krueger",
    "bail_judges",
    "cache_folder",
    "china_shock",
    "gilchrist_sands",
    "gilchrist_sands_first_stage",
    "gilchrist_sands_instruments",
    "patent_examiners",
    "simulated_census",
    "simulated_judges",
]
