"""Grids of designs, simulated into a store that survives a crash."""

from ._grid import POINT_KEYS, Arrays, Source, Value, as_axis, check_key, describe, label_of
from ._results import Sweep, choose_axis, plotted
from ._study import Study, sweep

__all__ = [
    "POINT_KEYS", "Arrays", "Source", "Study", "Sweep", "Value", "as_axis", "check_key",
    "choose_axis", "describe", "label_of", "plotted", "sweep",
]  # fmt: skip
