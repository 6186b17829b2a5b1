"""The kernel: draw every device of some columns of one stage, and read them through their TIAs.

It runs any stage of any chain under any noise model. All its numbers are deviations from the
noise-free chip, in units that make them of order one.
"""

from typing import NamedTuple

from ..._base import Array
from .._vectors import (
    LANES,
    Lanes,
    Pointer,
    State,
    at,
    call_routine,
    floats,
    fma,
    inline,
    kernel,
    load,
    start,
    store,
    to_double,
)
from ._column_readers import SPARE_ROWS, accumulate
from ._program import CHUNK, Floats, Program, aligned, run_steps

_LINES = CHUNK // 2
_PLANE = CHUNK * LANES


class Columns(NamedTuple):
    """Some columns of a stage. Their devices are listed by column, word line and array."""

    reader: int
    """The address of a routine from `_readers`."""
    replicas: int
    x: Floats
    """The noise-free voltages: rows × word lines."""
    triangular: bool
    currents: Floats
    """The noise-free currents: columns × rows × (+, −)."""
    gain: Floats
    """From one replica's difference of currents to its share of each column's output."""
    offset: Floats
    """What each output deviates by even if no current does: rows × columns."""
    conductance: Floats
    """The targets on each word line, summed over these columns and all replicas."""


def workspace(columns: Columns) -> Floats:
    """Working memory for one call of the kernel."""
    rows, lines = columns.x.shape
    return aligned(4 * _PLANE + (1 + lines + 2 * (max(rows, _LINES) + SPARE_ROWS)) * LANES)


@kernel
def sample_columns(
    columns: Columns, program: Program, state: State, delta: Floats, memory: Floats,
    out: Floats, power: Array,
) -> None:  # fmt: skip
    """Sample LANES chips for each group.

    Args:
        delta: The error on the word lines: groups × rows × word lines × LANES, or empty.
        memory: From `workspace`.
        out: Receives the outputs' deviations: groups × rows × columns × LANES.
        power: Receives the deviations of (memristor, TIA) power: 2 × groups × LANES.
    """
    groups, rows, width, _ = out.shape
    lines = columns.x.shape[1]
    work, random = start(memory), start(state)
    heat = at(work, 4 * _PLANE)
    square = at(heat, LANES)
    sums = at(square, lines * LANES)
    # Short columns share a chunk, so that they share the cost of starting each loop.
    together = max(1, _LINES // max(lines, rows))
    for group in range(groups):
        errors = at(start(delta), group * rows * lines * LANES if delta.size else 0)
        outputs = at(start(out), group * rows * width * LANES)
        for index in range(rows * width):
            store(outputs, index, start(columns.offset)[index])
        memristor = tia = to_double(floats(0))
        if delta.size or group == 0:
            memristor = _square_voltages(columns, errors, delta.size > 0, square)
        for _ in range(columns.replicas):
            for first in range(0, width, together):
                count = min(together, width - first)
                store(heat, 0, 0.0)
                buffers = work, sums, heat, square
                _sum_currents(columns, program, random, first, count, errors, buffers)
                memristor = memristor + to_double(load(heat, 0))
                currents = at(start(columns.currents), 2 * first * rows)
                tia = tia + _tia_power(currents, sums, 2 * count * rows)
                if len(program.steps) > program.reading:
                    _add_tia_noise(program, random, sums, work, 2 * count * rows)
                for r in range(rows):
                    for k in range(count):
                        pair = 2 * (k * rows + r)
                        difference = load(sums, pair) - load(sums, pair + 1)
                        gain = start(columns.gain)[first + k]
                        accumulate(outputs, r * width + first + k, difference * gain)
        store(start(power), group, memristor)
        store(start(power), groups + group, tia)


@inline
def _square_voltages(columns: Columns, errors: Pointer, noisy: bool, square: Pointer) -> Lanes:
    """Fill `square`, and return the power that the voltages' errors add in noise-free devices."""
    rows, lines = columns.x.shape
    power = to_double(floats(0))
    for j in range(lines):
        total = excess = floats(0)
        for r in range(rows):
            x = start(columns.x)[r * lines + j]
            error = load(errors, r * lines + j) if noisy else floats(0)
            total = fma(error + x, error + x, total)
            excess = fma(error, error + (x + x), excess)
        store(square, j, total)
        power = power + to_double(excess * start(columns.conductance)[j])
    return power


@inline
def _sum_currents(
    columns: Columns, program: Program, random: Pointer, first: int, count: int, errors: Pointer,
    buffers: tuple[Pointer, ...],
) -> None:  # fmt: skip
    """Program one replica of `count` columns, and sum their currents for every row of inputs.

    Either the columns fit one chunk together, or there is one column of several chunks.
    """
    scratch, sums, heat, square = buffers
    cells, kept, read = at(scratch, _PLANE), at(scratch, 2 * _PLANE), at(scratch, 3 * _PLANE)
    rows, lines = columns.x.shape
    fresh_reads = program.reading > program.programming
    for line in range(0, lines, _LINES):
        height, device = min(_LINES, lines - line), 2 * (first * lines + line)
        devices = 2 * height * count
        run_steps(program, 0, program.programming, random, (cells, scratch, kept), device, devices)
        for r in range(rows if fresh_reads else 1):
            if fresh_reads:
                for index in range(devices):
                    store(read, index, load(cells, index))
                begin, end = program.programming, program.reading
                run_steps(program, begin, end, random, (read, scratch, kept), device, devices)
            for k in range(count):
                # Cleared this late because the column before spills its spare rows here.
                for index in range(2 * rows if line == 0 and r == 0 else 0):
                    store(sums, 2 * k * rows + index, 0.0)
                call_routine(
                    columns.reader,
                    at(read if fresh_reads else cells, 2 * k * height * LANES),
                    at(start(program.targets), device + 2 * k * height),
                    at(start(columns.x), r * lines + line),
                    at(errors, (r * lines + line) * LANES),
                    at(square, line * LANES),
                    at(sums, 2 * (k * rows + r) * LANES),
                    heat,
                    height,
                    rows,
                    lines,
                    -line if columns.triangular else -rows,
                )


@inline
def _tia_power(currents: Pointer, sums: Pointer, count: int) -> Lanes:
    """Σ (I + ΔI)² − I² over `count` currents."""
    power = to_double(floats(0))
    for first in range(0, count, CHUNK):
        plus = minus = floats(0)
        for index in range(first, min(first + CHUNK, count), 2):
            up, down = load(sums, index), load(sums, index + 1)
            plus = fma(up, fma(floats(currents[index]), 2.0, up), plus)
            minus = fma(down, fma(floats(currents[index + 1]), 2.0, down), minus)
        power = power + to_double(plus + minus)
    return power


@inline
def _add_tia_noise(
    program: Program, random: Pointer, sums: Pointer, scratch: Pointer, count: int
) -> None:
    for first in range(0, count, CHUNK):
        buffers, part = (at(sums, first * LANES), scratch, scratch), min(CHUNK, count - first)
        run_steps(program, program.reading, len(program.steps), random, buffers, 0, part)
