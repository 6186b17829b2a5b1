"""Draws devices under any noise model, and reads them through ideal wires."""

from ._batched import BatchPanel, batched_cut, is_batched
from ._devices import Devices
from ._direct import cost_per_device, direct_builder, direct_cut
from ._output_sums import OutputSums, reduce_outputs
from ._own_rows import OwnRows
from ._program import CHUNK, Floats, aligned

__all__ = [
    "CHUNK", "BatchPanel", "Devices", "Floats", "OutputSums", "OwnRows", "aligned", "batched_cut",
    "cost_per_device", "direct_builder", "direct_cut", "is_batched", "reduce_outputs",
]  # fmt: skip
