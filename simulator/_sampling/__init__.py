"""The compiled Monte Carlo. Importing it imports numba."""

from ._column_block import Map
from ._plan import SAMPLER_VERSION, Plan
from ._projections import projecting_pays
from ._recorded_chip import RecordedChip, RecordedTile

__all__ = ["SAMPLER_VERSION", "Map", "Plan", "RecordedChip", "RecordedTile", "projecting_pays"]
