"""The kernel for a long batch: draw a few columns of a first stage, then stream the rows past them.

The outputs need only the difference of the two arrays, so only that meets every row. The TIAs'
power is half the sum of the squares of the currents' difference and of their sum. Being quadratic,
the latter comes from the triangle of the batch. Tiles, converters and the sums of the errors all
act on a few rows at a time, while those are in the first-level cache.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from .._vectors import (
    LANES,
    Lanes,
    Pointer,
    State,
    at,
    at_least,
    at_most,
    call_routine,
    draw_normals,
    floats,
    fma,
    inline,
    kernel,
    load,
    nearest,
    start,
    store,
    to_double,
)
from ._column_readers import accumulate
from ._output_sums import OutputSums, add_rows, close_column
from ._product import COLUMNS, ROWS
from ._program import CHUNK, Floats, Program, aligned, run_steps

NO_ADC, STAGE_ADC, TILE_ADC = range(3)

_RUN = 8 * ROWS
"""Rows at a time."""

_PLANE, _LINES, _LINE = CHUNK * LANES, CHUNK // 2, COLUMNS * LANES


class Part(NamedTuple):
    """One replica of a row of tiles. Its TIAs are its own."""

    place: int
    """Where its word lines start among those that have targets, which replicas share."""
    lines: int
    x: int
    """Where its voltages start in `Sweep.x`, and their `skip` as the product takes it."""
    skip: int
    triangle: int
    """The same for the rows that give its power, and how many those are."""
    triangle_skip: int
    triangle_rows: int


class Sweep(NamedTuple):
    """Some columns of a stage. Their devices are listed by column, word line and array."""

    product: int
    """The address of the routine from `choose_product`."""
    parts: NDArray[np.intp]
    """A row for each `Part`."""
    x: Floats
    square: Floats
    """Each word line's squared voltage, summed over the rows."""
    pull: Floats
    """For each device, the derivative of the noise-free chip's summed squared currents."""
    adc: int
    """Where the ADCs are. Outputs count in their steps until they are converted."""
    lowest: np.float32
    highest: np.float32
    scales: Floats
    """For each part and then for the stage, the gain, the TIAs' noise and the ADC's step:
    (parts + 1) × 3 × columns."""
    noisy: bool
    offsets: Floats
    """What each output deviates by at level 0: columns × rows. With an ADC on the stage, levels
    count from the one nearest to the noise-free output, so that float32 holds any range."""
    levels: Floats
    """For such an ADC, that level and the distance from it: columns × rows × 2."""


def sweep_memory(sweep: Sweep) -> Floats:
    """Working memory for one call of the kernel."""
    lines = sweep.parts[:, Part._fields.index("lines")]
    return aligned(5 * _PLANE + int(lines.sum() + lines.max()) * _LINE)


@kernel
def sweep_rows(
    sweep: Sweep, program: Program, state: State, memory: Floats, out: Floats, sums: OutputSums,
    power: Array,
) -> None:  # fmt: skip
    """Sample LANES chips for each group.

    Args:
        memory: From `sweep_memory`.
        out: Receives the outputs' deviations: groups × rows × columns × LANES. If it is empty,
            `sums` takes them in instead.
        power: Receives the deviations of (memristor, TIA) power: 2 × groups × LANES.
    """
    (width, rows), groups = sweep.offsets.shape, power.shape[1] // LANES
    work, random = start(memory), start(state)
    outputs, differences = at(work, 4 * _PLANE), at(work, 5 * _PLANE)
    for group in range(groups):
        memristor = tia = to_double(floats(0))
        for column in range(0, width, COLUMNS):
            count, cells = min(COLUMNS, width - column), differences
            for number in range(len(sweep.parts)):
                part = _part(sweep, number)
                heat, squares = _draw(sweep, program, part, column, count, random, work, cells)
                memristor, tia = memristor + heat, tia + squares
                cells = at(cells, part.lines * _LINE)
            for first in range(0, rows, _RUN):
                run = min(_RUN, rows - first)
                tia = tia + _read(sweep, column, count, first, run, random, work)
                for k in range(count):
                    own = at(outputs, k * LANES)
                    _finish(sweep, column + k, first, run, own)
                    if out.size:
                        for r in range(run):
                            index = (group * rows + first + r) * width + column + k
                            store(start(out), index, load(own, r * COLUMNS))
                    else:
                        add_rows(sums, column + k, first, run, own, COLUMNS)
            for k in range(0 if out.size else count):
                close_column(sums, column + k, group)
        store(start(power), group, memristor)
        store(start(power), groups + group, tia)


@inline
def _part(sweep: Sweep, number: int) -> Part:
    p = at(start(sweep.parts), number * sweep.parts.shape[1])
    return Part(p[0], p[1], p[2], p[3], p[4], p[5], p[6])


@inline
def _draw(
    sweep: Sweep, program: Program, part: Part, column: int, count: int, random: Pointer,
    work: Pointer, differences: Pointer,
) -> tuple[Lanes, Lanes]:  # fmt: skip
    """Program a part of `count` columns. Returns its heat, and the TIAs' that `_read` leaves."""
    cells, totals = at(work, _PLANE), at(differences, part.lines * _LINE)
    buffers = cells, work, at(work, 2 * _PLANE)
    memristor = tia = to_double(floats(0))
    for k in range(count):
        for line in range(0, part.lines, _LINES):
            height = min(_LINES, part.lines - line)
            device = 2 * ((column + k) * len(sweep.square) + part.place + line)
            run_steps(program, 0, program.programming, random, buffers, device, 2 * height)
            square, pull = at(start(sweep.square), part.place + line), at(start(sweep.pull), device)
            heat = plus = minus = floats(0)
            for j in range(height):
                up, down = load(cells, 2 * j), load(cells, 2 * j + 1)
                store(differences, (line + j) * COLUMNS + k, up - down)
                store(totals, (line + j) * COLUMNS + k, up + down)
                heat = fma(up + down, square[j], heat)
                plus, minus = fma(up, pull[2 * j], plus), fma(down, pull[2 * j + 1], minus)
            memristor, tia = memristor + to_double(heat), tia + to_double(plus + minus)
    for k in range(count, COLUMNS):
        for j in range(part.lines):
            store(differences, j * COLUMNS + k, 0.0)
            store(totals, j * COLUMNS + k, 0.0)
    tia = tia + _reduced_power(sweep, part, totals, work)
    if sweep.adc == TILE_ADC:
        # These ADCs need whole currents, whose squares float32 would round too coarsely.
        tia = tia + _reduced_power(sweep, part, differences, work)
        for k in range(count):
            g = at(start(program.targets), 2 * ((column + k) * len(sweep.square) + part.place))
            for j in range(part.lines):
                accumulate(differences, j * COLUMNS + k, floats(g[2 * j] - g[2 * j + 1]))
    return memristor, tia


@inline
def _reduced_power(sweep: Sweep, part: Part, cells: Pointer, currents: Pointer) -> Lanes:
    power = to_double(floats(0))
    for first in range(0, part.triangle_rows, _RUN):
        run, skip = min(_RUN, part.triangle_rows - first), part.triangle_skip + first
        x = at(start(sweep.x), part.triangle + first * part.lines)
        call_routine(sweep.product, x, cells, currents, run, part.lines, skip)
        power = power + _half_squares(currents, run)
    return power


@inline
def _half_squares(currents: Pointer, rows: int) -> Lanes:
    s0 = s1 = s2 = s3 = floats(0)
    for r in range(rows):
        row = at(currents, r * _LINE)
        a, b, c, d = load(row, 0), load(row, 1), load(row, 2), load(row, 3)
        s0, s1, s2, s3 = fma(a, a, s0), fma(b, b, s1), fma(c, c, s2), fma(d, d, s3)
    return to_double(s0 + s1 + s2 + s3) * 0.5


@inline
def _read(
    sweep: Sweep, column: int, count: int, first: int, run: int, random: Pointer, work: Pointer
) -> Lanes:
    """Add up the parts' outputs for `run` rows, and return the TIAs' power of the differences."""
    currents, outputs, cells = at(work, _PLANE), at(work, 4 * _PLANE), at(work, 5 * _PLANE)
    width, power = len(sweep.offsets), to_double(floats(0))
    for index in range(run * COLUMNS):
        store(outputs, index, 0.0)
    for number in range(len(sweep.parts)):
        part, scales = _part(sweep, number), at(start(sweep.scales), 3 * number * width + column)
        if part.skip + first < part.lines:
            x = at(start(sweep.x), part.x + first * part.lines)
            call_routine(sweep.product, x, cells, currents, run, part.lines, part.skip + first)
            if sweep.adc == TILE_ADC:
                if sweep.noisy:
                    _add_noise(at(scales, width), count, run, random, work, currents)
                for k in range(count):
                    gain, step = scales[k], scales[2 * width + k]
                    for r in range(run):
                        level = nearest(load(currents, r * COLUMNS + k) * gain)
                        level = at_most(at_least(level, sweep.lowest), sweep.highest)
                        accumulate(outputs, r * COLUMNS + k, level * step)
            else:
                power = power + _half_squares(currents, run)
                _add_scaled(scales, count, run, currents, outputs)
        cells = at(cells, part.lines * _LINE)
    if sweep.noisy and sweep.adc != TILE_ADC:
        spreads = at(start(sweep.scales), (3 * len(sweep.parts) + 1) * width + column)
        _add_noise(spreads, count, run, random, work, outputs)
    return power


@inline
def _add_scaled(factors: Pointer, count: int, run: int, terms: Pointer, sums: Pointer) -> None:
    for k in range(count):
        factor = factors[k]
        for r in range(run):
            index = r * COLUMNS + k
            store(sums, index, fma(load(terms, index), factor, load(sums, index)))


@inline
def _add_noise(
    spreads: Pointer, count: int, run: int, random: Pointer, scratch: Pointer, sums: Pointer
) -> None:
    """The normal noises of all the TIAs behind one sum are one normal."""
    draw_normals(random, scratch, run * COLUMNS)
    _add_scaled(spreads, count, run, scratch, sums)


@inline
def _finish(sweep: Sweep, column: int, first: int, run: int, outputs: Pointer) -> None:
    """Turn one column's sums into its deviations from the noise-free chip."""
    width, rows = sweep.offsets.shape
    offsets = at(start(sweep.offsets), column * rows + first)
    if sweep.adc == STAGE_ADC:
        levels = at(start(sweep.levels), 2 * (column * rows + first))
        step = start(sweep.scales)[(3 * len(sweep.parts) + 2) * width + column]
        for r in range(run):
            level, base = nearest(load(outputs, r * COLUMNS) + levels[2 * r + 1]), levels[2 * r]
            level = at_most(at_least(level, sweep.lowest - base), sweep.highest - base)
            store(outputs, r * COLUMNS, fma(level, step, offsets[r]))
    else:
        for r in range(run):
            accumulate(outputs, r * COLUMNS, floats(offsets[r]))
