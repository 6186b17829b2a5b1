"""Optima over a range of NMSE limits, or of TIA feedback resistances."""

from ._curves import Frontier, frontier
from ._sweep import TiaSweep, tia_sweep

__all__ = ["Frontier", "TiaSweep", "frontier", "tia_sweep"]
