"""Draws devices into memory, for work that needs a whole array at once."""

import numpy as np

from ..._base import Array
from ..._model import Hardware
from .._vectors import LANES, State, at, kernel, start
from ._program import CHUNK, Floats, Program, aligned, build_program, conductance_unit, run_steps


class Devices:
    """An even number of devices with the given `targets`, in siemens, sampled LANES chips at once.

    Samples have the shape of `targets` and a last axis of LANES. They are deviations from the
    targets, in float32 and in units of `unit` siemens.
    """

    def __init__(self, hardware: Hardware, targets: Array) -> None:
        self.unit = conductance_unit(hardware)
        self._program = build_program(hardware, targets)
        self._shape = (*targets.shape, LANES)
        self.reads_vary = self._program.reading > self._program.programming

    def program(self, state: State) -> tuple[Floats, Floats]:
        """Newly programmed chips, and what `read` needs to remember of them."""
        cells = np.empty(self._shape, np.float32)
        kept = np.empty_like(cells) if self.reads_vary else cells
        self._run(0, self._program.programming, state, cells, kept)
        return cells, kept

    def read(self, state: State, cells: Floats, kept: Floats) -> Floats:
        """The programmed chips as one more input sees them."""
        if self.reads_vary:
            cells = cells.copy()
            self._run(self._program.programming, self._program.reading, state, cells, kept)
        return cells

    def _run(self, first: int, last: int, state: State, cells: Floats, kept: Floats) -> None:
        buffers = cells.ravel(), aligned(CHUNK * LANES), kept.ravel()
        _run_over_all(self._program, first, last, state, buffers)


@kernel
def _run_over_all(
    program: Program, first: int, last: int, state: State, arrays: tuple[Floats, Floats, Floats]
) -> None:
    cells, scratch, kept = arrays
    devices = cells.size // LANES
    for device in range(0, devices, CHUNK):
        buffers = at(start(cells), device * LANES), start(scratch), at(start(kept), device * LANES)
        run_steps(program, first, last, start(state), buffers, device, min(CHUNK, devices - device))
