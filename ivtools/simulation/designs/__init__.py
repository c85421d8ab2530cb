"""The papers' designs. Each holds its parameters and the true `beta`, and draws a `Model`."""

from ivtools.simulation.designs.ayyar_matsushita_otsu import StaigerStock
from ivtools.simulation.designs.chao_swanson_woutersen import Panel
from ivtools.simulation.designs.common import Common
from ivtools.simulation.designs.lim_wang_zhang import LimitExperiment
from ivtools.simulation.designs.mikusheva_sun import CalibratedCensus, Groups
from ivtools.simulation.designs.navjeevan import Polynomial, WeakSelection

__all__ = [
    "CalibratedCensus",
    "Common",
    "Groups",
    "LimitExperiment",
    "Panel",
    "Polynomial",
    "StaigerStock",
    "WeakSelection",
]
