"""The kernel: draw every device of some columns of one stage, and read them through their TIAs.

It runs any stage of any chain under any noise model. All its numbers are deviations from the
noise-free chip, in units that make them of order one.
"""

from typing import NamedTuple

from .._checks import Array
from ._compile import inline, kernel
from ._generator import State
from ._program import CHUNK, Floats, Program, aligned, run_steps
from ._readers import SPARE_ROWS, accumulate
from ._simd import Lanes, Pointer, at, call_routine, floats, fma, load, start, store, to_double
from ._vectors import LANES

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
    """What each output deviates by even if no current does: columns × rows."""
    conductance: Floats
    """The targets on each word line, summed over these columns and all replicas."""


def workspace(columns: Columns) -> Floats:
    """Working memory for one call of the kernel."""
    rows, lines = columns.x.shape
    return aligned(4 * _PLANE + (2 * (rows + SPARE_ROWS) + 1 + lines) * LANES)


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
    sums = at(work, 4 * _PLANE)
    heat = at(sums, 2 * (rows + SPARE_ROWS) * LANES)
    square = at(heat, LANES)
    for group in range(groups):
        errors = at(start(delta), group * rows * lines * LANES if delta.size else 0)
        memristor = tia = to_double(floats(0))
        if delta.size or group == 0:
            memristor = _square_voltages(columns, errors, delta.size > 0, square)
        for column in range(width):
            outputs = at(start(out), (group * rows * width + column) * LANES)
            for r in range(rows):
                store(outputs, r * width, start(columns.offset)[column * rows + r])
            for _ in range(columns.replicas):
                _sum_currents(columns, program, random, column, errors, (work, sums, heat, square))
                memristor = memristor + to_double(load(heat, 0))
                tia = tia + _tia_power(at(start(columns.currents), 2 * column * rows), sums, rows)
                for first in range(
                    0, 2 * rows if len(program.steps) > program.reading else 0, CHUNK
                ):
                    buffers, count = (
                        (at(sums, first * LANES), work, work),
                        min(CHUNK, 2 * rows - first),
                    )
                    run_steps(
                        program, program.reading, len(program.steps), random, buffers, 0, count
                    )
                for r in range(rows):
                    difference = load(sums, 2 * r) - load(sums, 2 * r + 1)
                    accumulate(outputs, r * width, difference * start(columns.gain)[column])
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
    columns: Columns, program: Program, random: Pointer, column: int, errors: Pointer,
    buffers: tuple[Pointer, ...],
) -> None:  # fmt: skip
    """Program one replica of one column, and sum its currents for every row of inputs."""
    cells, sums, heat, square = buffers
    scratch, kept, read = at(cells, _PLANE), at(cells, 2 * _PLANE), at(cells, 3 * _PLANE)
    rows, lines = columns.x.shape
    fresh_reads = program.reading > program.programming
    for index in range(2 * rows):
        store(sums, index, 0.0)
    store(heat, 0, 0.0)
    for line in range(0, lines, _LINES):
        count, device = min(_LINES, lines - line), 2 * (column * lines + line)
        run_steps(
            program, 0, program.programming, random, (cells, scratch, kept), device, 2 * count
        )
        for r in range(rows if fresh_reads else 1):
            if fresh_reads:
                for index in range(2 * count):
                    store(read, index, load(cells, index))
                first, last = program.programming, program.reading
                run_steps(program, first, last, random, (read, scratch, kept), device, 2 * count)
            call_routine(
                columns.reader,
                read if fresh_reads else cells,
                at(start(program.targets), device),
                at(start(columns.x), r * lines + line),
                at(errors, (r * lines + line) * LANES),
                at(square, line * LANES),
                at(sums, 2 * r * LANES),
                heat,
                count,
                rows,
                lines,
                -line if columns.triangular else -rows,
            )


@inline
def _tia_power(currents: Pointer, sums: Pointer, rows: int) -> Lanes:
    """Σ (I + ΔI)² − I² over both TIAs and all rows."""
    power = to_double(floats(0))
    for first in range(0, 2 * rows, CHUNK):
        part = floats(0)
        for index in range(first, min(first + CHUNK, 2 * rows)):
            change = load(sums, index)
            part = fma(change, change + (currents[index] + currents[index]), part)
        power = power + to_double(part)
    return power
