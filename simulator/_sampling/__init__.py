"""The compiled Monte Carlo. Importing it imports numba."""

from ._plan import SAMPLER_VERSION, Map, Plan

__all__ = ["SAMPLER_VERSION", "Map", "Plan"]
