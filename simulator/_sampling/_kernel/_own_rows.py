"""The kernel for a few rows of voltages that differ from chip to chip, even without noise."""

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from ..._model import MappedStage
from .._vectors import (
    LANES,
    Pointer,
    State,
    at,
    floats,
    fma,
    inline,
    kernel,
    load,
    start,
    store,
    to_double,
)
from ._column_readers import accumulate
from ._program import CHUNK, Floats, Program, aligned, build_program, conductance_unit, run_steps

_LINES = 32
"""Word lines at a time: few enough that their voltages stay in the first-level cache."""

_PLANE = CHUNK * LANES


class OwnRows:
    """Some columns of one pair of arrays, with ideal wires. Siemens count in `unit`."""

    def __init__(self, stage: MappedStage, columns: NDArray[np.intp]) -> None:
        pair, self.unit = stage.targets(columns), conductance_unit(stage.hardware)
        self.loads: Array = pair.sum(axis=(0, 2)) / self.unit
        """The targets on each word line, summed."""
        runs = [pair[:, line : line + _LINES].T.ravel() for line in range(0, stage.lines, _LINES)]
        self._program = build_program(stage.hardware, np.concatenate(runs))
        pair /= self.unit
        self._targets = pair.astype(np.float32).transpose(0, 2, 1)

    def currents(self, volts: Floats) -> Floats:
        """What the targets give: groups × (+, −) × columns × rows × LANES.

        `volts` is groups × word lines × rows × LANES.
        """
        groups, lines, rows, _ = volts.shape
        flat = self._targets @ volts.reshape(groups, 1, lines, -1)
        return flat.reshape(groups, 2, -1, rows, LANES)

    def sample(self, state: State, volts: Floats, square: Floats) -> tuple[Floats, Array]:
        """Program new chips. Returns what their errors d add to `currents`, and Σ square·d.

        The rows must be a multiple of three. `square` is groups × word lines × LANES.
        """
        groups, _, rows, _ = volts.shape
        shape = groups, 2, self._targets.shape[1], rows, LANES
        currents, heat = aligned(int(np.prod(shape))).reshape(shape), np.empty((groups, LANES))
        drive = np.ascontiguousarray(volts), np.ascontiguousarray(square)
        _sample(self._program, state, drive, aligned(3 * _PLANE), currents, heat)
        return currents, heat


@kernel
def _sample(
    program: Program, state: State, drive: tuple[Floats, Floats], memory: Floats, currents: Floats,
    heat: Array,
) -> None:  # fmt: skip
    """The devices are listed by run of word lines, column, word line and array."""
    (groups, lines, rows, _), width = drive[0].shape, currents.shape[2]
    cells = start(memory)
    buffers = cells, at(cells, _PLANE), at(cells, 2 * _PLANE)
    for group in range(groups):
        total = to_double(floats(0))
        for line in range(0, lines, _LINES):
            height, place = min(_LINES, lines - line), (group * lines + line) * LANES
            volts, square = at(start(drive[0]), place * rows), at(start(drive[1]), place)
            for k in range(width):
                device = 2 * (line * width + k * height)
                run_steps(
                    program, 0, program.programming, start(state), buffers, device, 2 * height
                )
                part = floats(0)
                for j in range(height):
                    part = fma(load(cells, 2 * j) + load(cells, 2 * j + 1), load(square, j), part)
                total = total + to_double(part)
                plus = at(start(currents), (2 * group * width + k) * rows * LANES)
                _read(cells, volts, height, rows, plus, at(plus, width * rows * LANES))
        store(start(heat), group, total)


@inline
def _read(
    cells: Pointer, volts: Pointer, lines: int, rows: int, up: Pointer, down: Pointer
) -> None:
    for r in range(0, rows, 3):
        p0 = p1 = p2 = m0 = m1 = m2 = floats(0)
        for j in range(lines):
            plus, minus, x = load(cells, 2 * j), load(cells, 2 * j + 1), j * rows + r
            a, b, c = load(volts, x), load(volts, x + 1), load(volts, x + 2)
            p0, p1, p2 = fma(plus, a, p0), fma(plus, b, p1), fma(plus, c, p2)
            m0, m1, m2 = fma(minus, a, m0), fma(minus, b, m1), fma(minus, c, m2)
        accumulate(up, r, p0)
        accumulate(up, r + 1, p1)
        accumulate(up, r + 2, p2)
        accumulate(down, r, m0)
        accumulate(down, r + 1, m1)
        accumulate(down, r + 2, m2)
