"""Wires, tiles and converters. Only a run that has one of them imports this."""

from ._solver import Solver
from ._tile import Drawn, WiredTile
from ._tiled_stage import MAX_WIRED_DEVICES, Circuit

__all__ = ["MAX_WIRED_DEVICES", "Circuit", "Drawn", "Solver", "WiredTile"]
