"""Draws devices under any noise model, and reads them through ideal wires."""

from ._devices import Devices
from ._direct import cost_per_device, direct_builder, direct_cut
from ._program import CHUNK, Floats, aligned

__all__ = [
    "CHUNK", "Devices", "Floats", "aligned", "cost_per_device", "direct_builder", "direct_cut",
]  # fmt: skip
