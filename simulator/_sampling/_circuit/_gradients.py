"""The kernel that solves arrays with resistive wires, by conjugate gradients.

With x the word lines' sources, the drops u obey (Z⁻¹ + G)·u = G·x. Preconditioned by Z, that needs
no factorisation and no division by a resistance or a conductance, so any of them may be 0. The
matrix is positive definite whenever the circuit is stable, negative conductances or not.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from .._kernel import Floats
from .._vectors import LANES, Pointer, at, fma, inline, kernel, start
from ._sweeps import (
    CONDUCTANCE,
    FIELDS,
    FINISH,
    PARTS,
    START,
    STEP,
    WIDTH,
    Mesh,
    doubles,
    gather,
    get,
    put,
    spread,
)

RUNNING, SOLVED, UNSTABLE, STALLED = range(4)

_MARGIN = 0.1
"""The residual bounds the error of all wire currents together. This leaves room for each output."""
_ROUNDING = 2.0**-53

_SWEPT, _ERROR, _FIRST_ERROR, _LENGTH, _MEMORY, _HEAT, _CROSS, _DIRECTION = range(
    0, 8 * WIDTH, WIDTH
)
"""Where each chip's scalars are. `_HEAT`, `_CROSS` and `_DIRECTION` are the products u·u, u·p and
p·p under Z⁻¹, for the direction p; Steihaug's recurrences give them without a sweep."""
_SCALARS = 8


class Job(NamedTuple):
    """Differential pairs to solve for some rows of voltages, in any consistent units."""

    targets: Array
    """(+, −) × lines × columns."""
    cells: Floats
    """Deviations from the targets, in units of `scale`: groups × the targets' shape × LANES."""
    scale: float
    x: Array
    """Groups × rows × lines × LANES."""
    r_word: float
    r_bit: float
    r_driver: float
    tolerance: float
    most_steps: int
    currents: Array
    """Receives the TIAs' currents: groups × rows × (+, −) × columns × LANES."""
    heat: Array
    """Gains the heat of all rows: (memristor, wire) × groups × LANES."""


def memory_size(lines: int, columns: int) -> int:
    """The float64 of working memory, all 0 at first, that `advance` needs."""
    return (_SCALARS + lines + 2 * columns + FIELDS * lines * columns) * WIDTH


@kernel
def advance(job: Job, memory: Array, cursor: NDArray[np.intp], steps: int) -> int:
    """Take at most `steps` steps. `cursor` holds the solve and the step that come next."""
    groups, rows, lines, _ = job.x.shape
    columns, scalars = job.targets.shape[2], start(memory)
    words = at(scalars, _SCALARS * WIDTH)
    bits = at(words, lines * WIDTH)
    drops, devices = at(bits, columns * WIDTH), at(bits, 2 * columns * WIDTH)
    grid = Mesh(lines, columns, job.r_word, job.r_bit, job.r_driver, devices, words, bits, drops)
    for _ in range(steps):
        solve, step = cursor[0], cursor[1]
        if solve == groups * 2 * PARTS * rows:
            return SOLVED
        row, part, array = solve % rows, solve // rows % PARTS, solve // (rows * PARTS)
        group, side = array // 2, array % 2
        x = at(start(job.x), (group * rows + row) * lines * LANES + part * WIDTH)
        if step == 0 and row == 0:
            _load(job, grid, array, part)
        status = _step(grid, scalars, x, job.tolerance, step == 0)
        if status == SOLVED:
            first = ((group * rows + row) * 2 + side) * columns * LANES + part * WIDTH
            heat = at(start(job.heat), group * LANES + part * WIDTH)
            _finish(grid, x, at(start(job.currents), first), heat, at(heat, groups * LANES))
            cursor[0], cursor[1] = solve + 1, 0
        elif status != RUNNING:
            return status
        elif step == job.most_steps:
            return STALLED
        else:
            cursor[1] = step + 1
    return RUNNING


@inline
def _load(job: Job, grid: Mesh, array: int, part: int) -> None:
    size = grid.lines * grid.columns
    cells = at(start(job.cells), array * size * LANES + part * WIDTH)
    targets = at(start(job.targets), array % 2 * size)
    for first in range(0, size, grid.columns):
        for k in range(grid.columns):
            g = fma(get(cells, (first + k) * PARTS), job.scale, targets[first + k])
            put(grid.devices, (first + grid.columns - 1 - k) * FIELDS + CONDUCTANCE, g)


@inline
def _step(grid: Mesh, scalars: Pointer, x: Pointer, tolerance: float, first: bool) -> int:
    """Move along the last direction, and find the next unless every chip is solved."""
    swept = at(scalars, _SWEPT)
    if first:
        for index in range(_SCALARS):
            put(scalars, index, 0.0)
        put(swept, 0, gather(grid, START, x, doubles(0.0)))
        put(at(scalars, _FIRST_ERROR), 0, get(swept, 0))
    else:
        put(swept, 0, gather(grid, STEP, x, get(at(scalars, _LENGTH), 0)))
    goal, unsolved, blurred = (_MARGIN * tolerance) ** 2, False, False
    for lane in range(WIDTH):
        chip = at(scalars, lane)
        _turn(chip, goal)
        unsolved |= chip[_ERROR] != 0
        # The currents are what is left of the ideal ones, and carry the rounding of those.
        blurred |= chip[_HEAT] * tolerance**2 < chip[_FIRST_ERROR] * _ROUNDING**2
    if not unsolved:
        return STALLED if blurred else SOLVED
    put(swept, 0, spread(grid, STEP, x, get(at(scalars, _MEMORY), 0)))
    for lane in range(WIDTH):
        chip = at(scalars, lane)
        if chip[_ERROR] != 0 and not chip[_SWEPT] > 0:
            return UNSTABLE
        length = chip[_LENGTH] = chip[_ERROR] / chip[_SWEPT] if chip[_ERROR] != 0 else 0.0
        chip[_HEAT] += length * (2 * chip[_CROSS] + length * chip[_DIRECTION])
    return RUNNING


@inline
def _turn(chip: Pointer, goal: float) -> None:
    """Take in a new residual. A solved chip's counts as 0, and it waits for the others unmoved."""
    error = 0.0 if chip[_SWEPT] <= goal * chip[_HEAT] else chip[_SWEPT]
    memory = error / chip[_ERROR] if chip[_ERROR] != 0 else 0.0
    chip[_CROSS] = memory * (chip[_CROSS] + chip[_LENGTH] * chip[_DIRECTION])
    chip[_DIRECTION] = error + memory * memory * chip[_DIRECTION]
    chip[_ERROR], chip[_MEMORY] = error, memory


@inline
def _finish(grid: Mesh, x: Pointer, currents: Pointer, memristor: Pointer, wire: Pointer) -> None:
    zero = doubles(0.0)
    put(wire, 0, get(wire, 0) + gather(grid, FINISH, x, zero))
    for k in range(grid.columns):
        put(currents, k * PARTS, get(grid.bit_currents, grid.columns - 1 - k))
    put(memristor, 0, get(memristor, 0) + spread(grid, FINISH, x, zero))
