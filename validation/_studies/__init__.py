"""Studies made of many designs or many runs."""

from ._compare import DEFAULT_NMSE, ModelTable, compare
from ._fit import NoiseFit, fit_noise
from ._frontier import Crossing, Frontier, TiaSweep, frontier, tia_sweep
from ._frontier_points import MOST_POINTS, FrontierPoint
from ._paper import Finding, Reproduction, reproduce_paper
from ._scheme_comparison import compare_schemes

__all__ = [
    "DEFAULT_NMSE", "MOST_POINTS", "Crossing", "Finding", "Frontier", "FrontierPoint", "ModelTable",
    "NoiseFit", "Reproduction", "TiaSweep", "compare", "compare_schemes", "fit_noise", "frontier",
    "reproduce_paper", "tia_sweep",
]  # fmt: skip
