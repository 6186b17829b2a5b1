"""One sampled chip as a SPICE netlist."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._base import (
    Array,
    InputError,
    Result,
    Spelling,
    atomic_write,
    check_seed,
    integer,
    quantity,
    table,
)
from .._model import POWER_PARTS, Design, Power, Problem

MAX_NETLIST_DEVICES = 1 << 21
_OUTPUTS_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class OperatingPoint(Result):
    """One chip's `outputs`, in volts, and its `power`, in watts, for one input vector."""

    outputs: Array
    power: Power[float]

    def _lines(self) -> list[str]:
        """The solution, under the names that the netlist prints."""
        shown = enumerate(self.outputs[:_OUTPUTS_SHOWN].tolist())
        rows = [(f"v(out{k})", quantity(volts, "V", 7)) for k, volts in shown]
        if (more := len(self.outputs) - _OUTPUTS_SHOWN) > 0:
            rows.append((f"({more:,} more in {'--json' if Spelling.flags else 'outputs'})", ""))
        rows += [(f"power_{t}", quantity(getattr(self.power, t), "W", 7)) for t in POWER_PARTS]
        return [table(("", "xbarmc"), rows)]

    def _summary(self) -> str:
        return f"{len(self.outputs):,} outputs, {quantity(self.power.total, 'W')}"


def save_netlist(
    design: Design, inputs: Any, path: str | os.PathLike[str], *, seed: int = 0, row: int = 0
) -> OperatingPoint:
    """Program one chip, write it as a netlist, and return xbarmc's own solution of it.

    `ngspice -b PATH` prints the same outputs and power terms. With wires or drivers and a single
    input vector, the chip is the first one that `simulate` draws from the same seed.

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
    problem = Problem.of(design, inputs)
    row, seed = integer("row", row, at_least=0, at_most=len(problem.batch) - 1), check_seed(seed)
    if design.devices > MAX_NETLIST_DEVICES:
        raise InputError(
            f"the design has {design.devices:,} memristors, and a netlist holds at most "
            f"{MAX_NETLIST_DEVICES:,}; use a part of the matrix"
        )
    problem.warn()
    from .._sampling._circuit import Chip
    from ._spice import netlist

    chip = Chip(problem, row, seed)
    return OperatingPoint(chip.outputs, chip.power), (f"{line}\n" for line in netlist(chip, seed))
