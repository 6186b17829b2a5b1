"""Wires, tiles and converters. Only a run that has one of them imports this."""

from ._chip import Chip, Tile
from ._solver import Solver
from ._wiring import MAX_WIRED_DEVICES, Circuit

__all__ = ["MAX_WIRED_DEVICES", "Chip", "Circuit", "Solver", "Tile"]
