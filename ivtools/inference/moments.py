"""The covariances that `clc_decision` takes."""

from ivtools.core.jackknife import Gamma

__all__ = ["Gamma"]
