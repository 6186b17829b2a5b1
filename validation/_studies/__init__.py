"""Studies made of many designs or many runs."""

from ._contest import contest
from ._fit import fit_noise

__all__ = ["contest", "fit_noise"]
