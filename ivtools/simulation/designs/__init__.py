"""Ready-made designs: the papers' own, and others that look like applied work.

A design holds its parameters and the true `beta`. Given a NumPy generator, it draws a `Model`.
"""

from ivtools.simulation.designs.applied import (
    Common,
    CourtCases,
    FewInstruments,
    Irregular,
    ShiftShare,
    StatePanel,
)
from ivtools.simulation.designs.judges import Examiners, Judges, RareTreatment, TwoTreatments
from ivtools.simulation.designs.papers import (
    CalibratedCensus,
    Groups,
    LimitExperiment,
    Panel,
    Polynomial,
    StaigerStock,
    WeakSelection,
)

__all__ = [
    "CalibratedCensus", "Common", "CourtCases", "Examiners", "FewInstruments", "Groups",
    "Irregular", "Judges", "LimitExperiment", "Panel", "Polynomial", "RareTreatment", "ShiftShare",
    "StaigerStock", "StatePanel", "TwoTreatments", "WeakSelection",
]  # fmt: skip
