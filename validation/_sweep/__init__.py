"""Grids of designs, simulated into a store that survives a crash."""

from ._axes import POINT_KEYS, Value, as_axis, check_key, describe, label_of
from ._grid import Source
from ._grid_point import Arrays
from ._start import sweep
from ._study import Study
from ._sweep_plot import choose_axis, plotted
from ._sweep_table import Sweep

__all__ = [
    "POINT_KEYS", "Arrays", "Source", "Study", "Sweep", "Value", "as_axis", "check_key",
    "choose_axis", "describe", "label_of", "plotted", "sweep",
]  # fmt: skip
