"""The compiled Monte Carlo. Importing it imports numba."""

from ._combinations import combining_pays
from ._panel import Map
from ._plan import SAMPLER_VERSION, Plan

__all__ = ["SAMPLER_VERSION", "Map", "Plan", "combining_pays"]
