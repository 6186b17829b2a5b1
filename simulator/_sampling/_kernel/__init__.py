"""Draws devices under any noise model, and has the fused kernels for ideal wires."""

from ._devices import (
    CHUNK,
    PLANE,
    Devices,
    Floats,
    Program,
    aligned,
    apply_gains,
    build_program,
    conductance_unit,
    run_steps,
)
from ._long_batch import LongBatchColumns, is_long_batch, long_batch_cut
from ._one_chip import RUN, DevicePairs, DrawnPairs
from ._one_chip_reads import Periphery, Windows, read_rows
from ._short_batch import cost_per_device, short_batch_builder, short_batch_cut
from ._statistics import OutputSums, central_moments, reduce_outputs

__all__ = [
    "CHUNK", "PLANE", "RUN", "DevicePairs", "Devices", "DrawnPairs", "Floats", "LongBatchColumns",
    "OutputSums", "Periphery", "Program", "Windows", "aligned", "apply_gains", "build_program",
    "central_moments", "conductance_unit", "cost_per_device", "is_long_batch", "long_batch_cut",
    "read_rows", "reduce_outputs", "run_steps", "short_batch_builder", "short_batch_cut",
]  # fmt: skip
