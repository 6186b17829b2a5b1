"""The compiled Monte Carlo. Importing it imports numba.

`Plan` samples many chips on known inputs, and `StageSampler` in `_circuit` programs chips to keep.
"""

from ._column_block import Map
from ._plan import SAMPLER_VERSION, Plan
from ._projections import projecting_pays

__all__ = ["SAMPLER_VERSION", "Map", "Plan", "projecting_pays"]
