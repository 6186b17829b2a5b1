"""Noise models, for the fields of `Hardware`.

The effects act in this order: conductance levels, programming noise, clipping, stuck devices,
drift, read noise, noise at the TIA's output.
"""

from ._effects import Drift, PcmReadNoise, ReadNoise, Stuck
from ._laws import Custom, Gaussian, Laplace, LogNormal, StudentT, Uniform
from ._noise_file import load, save
from ._presets import PRESETS, preset
from ._spreads import Polynomial, Proportional, Table

__all__ = [
    "PRESETS",
    "Custom",
    "Drift",
    "Gaussian",
    "Laplace",
    "LogNormal",
    "PcmReadNoise",
    "Polynomial",
    "Proportional",
    "ReadNoise",
    "Stuck",
    "StudentT",
    "Table",
    "Uniform",
    "load",
    "preset",
    "save",
]
