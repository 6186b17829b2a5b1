"""Grids of designs, simulated into a store that survives a crash."""

from ._grid import POINT_KEYS, Arrays, Source, Value, as_axis, check_key, describe, label_of
from ._networks import NETWORK_POINT_KEYS, WORKLOAD_KEYS, Subject
from ._results import Sweep, choose_axis, plotted
from ._study import Study, sweep

__all__ = [
    "NETWORK_POINT_KEYS", "POINT_KEYS", "WORKLOAD_KEYS", "Arrays", "Source", "Study", "Subject",
    "Sweep", "Value", "as_axis", "check_key", "choose_axis", "describe", "label_of", "plotted",
    "sweep",
]  # fmt: skip
