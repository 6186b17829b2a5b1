"""Wires, tiles and converters. Only a run that has one of them imports this."""

from ._chip import Chip, Tile
from ._wiring import Circuit

__all__ = ["Chip", "Circuit", "Tile"]
