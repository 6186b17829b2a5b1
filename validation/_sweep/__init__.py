"""Grids of designs, simulated into a store that survives a crash."""

from ._result import Sweep
from ._study import Study
from ._sweep import sweep

__all__ = ["Study", "Sweep", "sweep"]
