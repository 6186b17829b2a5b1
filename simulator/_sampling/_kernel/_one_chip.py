"""Draws the arrays of a single chip: the lanes of a vector take LANES different devices.

The steps are those of `_steps`, compiled a second time so that their targets and tables hold a
vector wherever they otherwise hold a number. Of each pair of devices, one is active and holds the
weight. The other is idle, at the one target that all idle devices have, so it needs no table.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from ..._base import Array
from ..._model import Hardware
from .._vectors import (
    FLOATS,
    LANES,
    WORDS,
    Pointer,
    Routine,
    State,
    Vector,
    absolute,
    at,
    call_routine,
    if_less,
    inline,
    kernel,
    load,
    start,
    store,
)
from . import _steps as steps
from ._devices import (
    CHUNK,
    PLANE,
    Devices,
    Floats,
    Program,
    aligned,
    conductance_unit,
    programming_steps,
)

RUN = 2 * LANES
"""Devices are drawn in whole runs of this many, since normals come in pairs of vectors."""

_VECTORS = types.CPointer(Vector(types.float32))
_SIGNATURE = types.void(WORDS, FLOATS, FLOATS, FLOATS, _VECTORS, _VECTORS, types.intp)

_LANE_WISE = {
    *steps.DRAWS.values(), steps.exact, steps.exponentiate, steps.scale, steps.shift, steps.floor,
    steps.ceiling, steps.stick, steps.drift, steps.keep_constant, steps.keep_pcm, steps.keep_hermes,
}  # fmt: skip
"""The steps that only do arithmetic with their tables. With any other, one lane of all is used."""


class DrawnPairs(NamedTuple):
    """One chip's pairs of devices, in the order of their targets.

    Attributes:
        difference, total: G⁺ − G⁻ and G⁺ + G⁻.
        kept: What read noise needs to remember of the + and of the − devices, or two empty rows.
    """

    difference: Floats
    total: Floats
    kept: tuple[Floats, Floats]


class DevicePairs:
    """Pairs of devices with the `targets` (+, −) × pairs, in siemens, for one chip at a time.

    Attributes:
        size: The pairs, filled up to whole runs.
        tables: How many floats it holds for each pair, besides its target.
    """

    def __init__(self, hardware: Hardware, targets: Array) -> None:
        unit, count = conductance_unit(hardware), targets.shape[1]
        targets = np.pad(targets, [(0, 0), (0, -count % RUN)], "edge") if count % RUN else targets
        active, idle = np.maximum(*targets), np.minimum(*targets)
        assert idle.min() == idle.max()
        self.size, self._idle = len(active), np.float32(idle[0] / unit)
        self._excess = ((targets[0] - targets[1]) / unit).astype(np.float32)
        own = programming_steps(hardware, active)
        self.tables = sum(len(step.each) for step in own)
        self._devices: Devices | None = None
        if all(step.routine in _LANE_WISE for step in own):
            self._programs = _program(own), _program(programming_steps(hardware, idle[:PLANE]))
        else:
            self._devices, self.tables = Devices(hardware, targets), 2 * self.tables

    def draw(self, state: State, out: DrawnPairs) -> None:
        """Program them anew. Each array of `out` has `size` floats, in `conductance_unit`."""
        if self._devices is None:
            _draw_pairs(*self._programs, self._excess, self._idle, state, aligned(7 * PLANE), out)
            return
        cells, kept = (array[..., 0] for array in self._devices.program(state))
        out.difference[:] = self._excess + (cells[0] - cells[1])
        out.total[:] = np.abs(self._excess) + 2 * self._idle + (cells[0] + cells[1])
        for side, values in zip(out.kept, kept, strict=True):
            side[:] = values[: len(side)]


def _program(own: list[Any]) -> Program:
    """A `Program` of lane-wise steps. Its targets are left for the kernel to fill in."""
    tables = [
        np.stack([column.reshape(-1, LANES) for column in step.each], 1, dtype=np.float32).ravel()
        if step.each
        else np.repeat(np.array(step.shared, np.float32), LANES)
        for step in own
    ]
    starts = np.cumsum([0, *map(len, tables)])
    rows = [(_lane_wise(s.routine).address, starts[i], len(s.each)) for i, s in enumerate(own)]
    joined = np.concatenate(tables, out=aligned(starts[-1]))
    return Program(np.array(rows, np.intp), len(own), len(own), joined, np.empty(0, np.float32))


@cache
def _lane_wise(step: Routine) -> Routine:
    """The step for targets and tables of vectors, which must start on a cache line."""
    function: Callable[..., None] = step.function

    def interpreted(*arguments: Any) -> None:
        *buffers, targets, table, count = arguments
        function(*buffers, targets.reshape(-1, LANES), table.reshape(-1, LANES), count)

    return Routine(interpreted if numba.config.DISABLE_JIT else function, _SIGNATURE, cache=True)


@kernel
def _draw_pairs(
    active: Program, idle: Program, excess: Floats, lowest: np.float32, state: State,
    memory: Floats, out: DrawnPairs,
) -> None:  # fmt: skip
    """`excess` is each pair's G⁺ − G⁻ without noise, and `lowest` the idle devices' target."""
    scratch, random, vectors = start(memory), start(state), len(excess) // LANES
    high, high_kept, high_targets = _planes(scratch, 1)
    low, low_kept, low_targets = _planes(scratch, 4)
    for i in range(min(CHUNK, vectors)):
        store(low_targets, i, lowest)
    for first in range(0, vectors, CHUNK):
        count, weights = min(CHUNK, vectors - first), at(start(excess), first * LANES)
        for i in range(count):
            store(high_targets, i, absolute(load(weights, i)) + lowest)
        _run(active, random, (high, scratch, high_kept, high_targets), first * LANES, count)
        _run(idle, random, (low, scratch, low_kept, low_targets), 0, count)
        for i in range(count):
            weight, up, down = load(weights, i), load(high, i), load(low, i)
            error = if_less(weight, 0.0, down - up, up - down)
            store(start(out.difference), first + i, weight + error)
            store(start(out.total), first + i, (load(high_targets, i) + lowest) + (up + down))
        for i in range(count if len(out.kept[0]) else 0):
            weight, up, down = load(weights, i), load(high_kept, i), load(low_kept, i)
            store(start(out.kept[0]), first + i, if_less(weight, 0.0, down, up))
            store(start(out.kept[1]), first + i, if_less(weight, 0.0, up, down))


@inline
def _planes(memory: Pointer, first: int) -> tuple[Pointer, Pointer, Pointer]:
    own = at(memory, first * PLANE)
    return own, at(own, PLANE), at(own, 2 * PLANE)


@inline
def _run(
    program: Program, random: Pointer, buffers: tuple[Pointer, ...], device: int, count: int
) -> None:
    """As `run_steps`, on `count` vectors of devices, whose targets are the last of `buffers`."""
    cells, scratch, kept, targets = buffers
    rows = start(program.steps)
    for row in range(0, 3 * program.programming, 3):
        table = at(start(program.tables), rows[row + 1] + device * rows[row + 2])
        call_routine(rows[row], random, cells, scratch, kept, targets, table, count)
