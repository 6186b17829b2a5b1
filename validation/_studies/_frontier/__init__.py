"""Optima over a range of NMSE limits, or of TIA feedback resistances."""

from ._curves import Frontier, frontier, sign_changes
from ._points import MOST_POINTS
from ._tia_sweep import TiaSweep, tia_sweep

__all__ = ["MOST_POINTS", "Frontier", "TiaSweep", "frontier", "sign_changes", "tia_sweep"]
