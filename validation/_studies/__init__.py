"""Studies made of many designs or many runs."""

from ._compare import DEFAULT_NMSE, compare
from ._contest import contest
from ._curves import Crossing, Frontier, frontier
from ._findings import Finding
from ._fit import NoiseFit, fit_noise
from ._model_table import ModelTable
from ._points import MOST_POINTS, FrontierPoint
from ._reproduce import Reproduction, reproduce_paper
from ._tia_sweep import TiaSweep, tia_sweep

__all__ = [
    "DEFAULT_NMSE", "MOST_POINTS", "Crossing", "Finding", "Frontier", "FrontierPoint", "ModelTable",
    "NoiseFit", "Reproduction", "TiaSweep", "compare", "contest", "fit_noise", "frontier",
    "reproduce_paper", "tia_sweep",
]  # fmt: skip
