"""One sampled chip as a SPICE netlist."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ._atomic import atomic_write
from ._checks import Array, as_inputs, check_seed, integer
from ._design import Design, as_design, peak_voltages, warn_of_overdrive
from ._errors import InputError
from ._power import Power

MAX_NETLIST_DEVICES = 1 << 21


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """One chip's `outputs`, in volts, and its `power`, in watts, for one input vector."""

    outputs: Array
    power: Power[float]


def save_netlist(
    design: Design, inputs: Any, path: str | os.PathLike[str], *, seed: int = 0, row: int = 0
) -> OperatingPoint:
    """Program one chip, write it as a netlist, and return xbarmc's own solution of it.

    `ngspice -b PATH` prints the same outputs and power terms. With wires and a single input
    vector, the chip is the first one that `simulate` draws from the same seed.

    Args:
        inputs: One vector in volts, or a batch. All of a batch calibrates the converters.
        row: The vector of a batch that drives the chip, from 0.
    """
    point, lines = sample_netlist(design, inputs, seed=seed, row=row)
    with atomic_write(path) as file:
        file.writelines(line.encode() for line in lines)
    return point


def sample_netlist(
    design: Design, inputs: Any, *, seed: int, row: int
) -> tuple[OperatingPoint, Iterator[str]]:
    """The solution and the lines, with their endings, that `save_netlist` saves."""
    batch = as_inputs(inputs, as_design(design).matrix.shape)
    row, seed = integer("row", row, at_least=0, at_most=len(batch) - 1), check_seed(seed)
    if design.devices > MAX_NETLIST_DEVICES:
        raise InputError(
            f"the design has {design.devices:,} memristors, and a netlist holds at most "
            f"{MAX_NETLIST_DEVICES:,}; use a part of the matrix"
        )
    warn_of_overdrive(design.hardware, peak_voltages(design, batch))
    from ._sampling._circuit._chip import Chip
    from ._sampling._circuit._spice import netlist

    chip = Chip(design, batch, row, seed)
    return OperatingPoint(chip.outputs, chip.power), (f"{line}\n" for line in netlist(chip, seed))
