"""The kernel for a long batch: draw some columns of a stage, then stream the rows past them.

The outputs need only the difference of the two arrays. The TIAs' power is half the sum of the
squares of the currents' difference and of their sum. That is quadratic, so in a first stage the sum
meets only the triangle of the batch. In a later stage each chip has voltages of its own, and both
meet every row. Tiles, converters and the sums of the errors all act on a few rows at a time, while
those are in the first-level cache.

A word line's voltage is x + δ and a device holds g + d, so a current deviates by x·d + δ·(g + d).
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
"""The most rows at a time. Their COLUMNS vectors fit a plane."""

_CACHED_VECTORS = 1 << 13
"""Those that half of a second-level cache holds."""

_PLANE, _LINES, _LINE = CHUNK * LANES, CHUNK // 2, COLUMNS * LANES


class Part(NamedTuple):
    """One replica of a row of tiles. Its TIAs are its own."""

    tile_row: int
    """Its number among the parts that have targets of their own, which replicas share."""
    place: int
    """Where its word lines start among theirs."""
    line: int
    """Where they start in the stage."""
    lines: int
    x: int
    """Where its voltages start in `Swath.x`, and their `skip` as the product takes it."""
    skip: int
    triangle: int
    """The same for the rows that give a first stage's power, and how many those are."""
    triangle_skip: int
    triangle_rows: int


class Swath(NamedTuple):
    """Some columns of a stage. Their devices are listed by column, word line and array."""

    shared_product: int
    own_product: int
    """The addresses of the routines from `choose_product`. A first stage has 0 for this one."""
    parts: NDArray[np.intp]
    """A row for each `Part`."""
    x: Floats
    square: Floats
    """Each word line's squared voltage, summed over the rows."""
    pull: Floats
    """In a first stage, each device's derivative of the noise-free chip's squared currents."""
    voltages: Floats
    """In a later stage, x as rows × word lines."""
    currents: Floats
    """In a later stage, the noise-free ones: columns × tile_rows × rows × (difference, sum)."""
    adc: int
    """Where the ADCs are. Outputs count in their steps until they are converted."""
    span: tuple[np.float32, ...]
    """In those steps, where 0 V lies, and the lowest and the highest level."""
    scales: Floats
    """Each part's gain, the noise of its TIAs and its ADC's step: parts × 3 × columns."""
    spreads: Floats
    """The noise of all of a column's TIAs together."""
    noisy: bool
    steps: Array
    offsets: Array
    """An output deviates by its sum times its column's step, plus its offset: columns × rows."""
    levels: Floats
    """For an ADC on the stage, the level nearest to the noise-free output and the distance from it:
    columns × rows × 2. Levels count from that one, so that float32 holds any range."""


def swath_memory(swath: Swath) -> tuple[Floats, Floats]:
    """Working memory for one call of the kernel: a few planes, and room for the drawn devices."""
    lines = swath.parts[:, Part._fields.index("lines")]
    held = 4 * -(-len(swath.offsets) // COLUMNS) if swath.own_product else 1
    planes = aligned(5 * _PLANE + swath.voltages.shape[1] * LANES)
    return planes, aligned(int(held * lines.sum() + lines.max()) * _LINE)


@kernel
def sample_rows(
    swath: Swath, program: Program, state: State, delta: Floats, memory: tuple[Floats, Floats],
    out: Floats, sums: OutputSums, power: Array,
) -> None:  # fmt: skip
    """Sample LANES chips for each group.

    Args:
        delta: The error on the word lines: groups × rows × word lines × LANES, or empty.
        memory: From `swath_memory`.
        out: Receives the outputs' deviations: groups × rows × columns × LANES. If it is empty,
            `sums` takes them in instead.
        power: Receives the deviations of (memristor, TIA) power: 2 × groups × LANES.
    """
    (width, rows), groups = swath.offsets.shape, power.shape[1] // LANES
    work, random, lines = start(memory[0]), start(state), swath.voltages.shape[1]
    together, most = COLUMNS, _RUN
    if swath.own_product:
        # δ is LANES times as large as x, so all the columns read some of it while it is cached.
        together, most = width, min(_RUN, ROWS * max(2, _CACHED_VECTORS // (ROWS * lines)))
    for group in range(groups):
        memristor = tia = to_double(floats(0))
        for left in range(0, width, together):
            columns, cells = range(left, min(left + together, width), COLUMNS), start(memory[1])
            for j in range(lines):
                store(at(work, 5 * _PLANE), j, 0.0)
            for column in columns:
                for number in range(len(swath.parts)):
                    part = _part(swath, number)
                    heat, squares = _draw(swath, program, part, column, random, work, cells)
                    memristor, tia = memristor + heat, tia + squares
                    cells = _after(swath, part, cells)
            for first in range(0, rows, most):
                run, cells = min(most, rows - first), start(memory[1])
                errors = at(start(delta), (group * rows + first) * lines * LANES)
                memristor = memristor + _heat_of_errors(swath, first, run, errors, work)
                for column in columns:
                    squares, cells = _read(swath, column, first, run, random, errors, work, cells)
                    tia = tia + squares
                    _deliver(swath, group, column, first, run, at(work, 4 * _PLANE), out, sums)
        for column in range(0 if out.size else width):
            close_column(sums, column, group)
        store(start(power), group, memristor)
        store(start(power), groups + group, tia)


@inline
def _part(swath: Swath, number: int) -> Part:
    p = at(start(swath.parts), number * swath.parts.shape[1])
    return Part(p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8])


@inline
def _count(swath: Swath, column: int) -> int:
    """How many of the COLUMNS columns from this one on there are."""
    return min(COLUMNS, len(swath.offsets) - column)


@inline
def _after(swath: Swath, part: Part, cells: Pointer) -> Pointer:
    """Past a part's cells: the differences of d and, in a later stage, its sums, then those of
    g + d. A first stage's sums are used at once, and the next part overwrites them."""
    return at(cells, (4 if swath.own_product else 1) * part.lines * _LINE)


@inline
def _draw(
    swath: Swath, program: Program, part: Part, column: int, random: Pointer, work: Pointer,
    differences: Pointer,
) -> tuple[Lanes, Lanes]:  # fmt: skip
    """Program a part of COLUMNS columns. Returns its heat, and the TIAs' that `_read` leaves."""
    cells, totals = at(work, _PLANE), at(differences, part.lines * _LINE)
    buffers, count = (cells, work, at(work, 2 * _PLANE)), _count(swath, column)
    memristor = tia = to_double(floats(0))
    for k in range(count):
        for line in range(0, part.lines, _LINES):
            height = min(_LINES, part.lines - line)
            device = 2 * ((column + k) * len(swath.square) + part.place + line)
            run_steps(program, 0, program.programming, random, buffers, device, 2 * height)
            square, pull = at(start(swath.square), part.place + line), at(start(swath.pull), device)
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
    if swath.own_product:
        whole = at(totals, part.lines * _LINE)
        _add_targets(swath, program, part, column, -1, differences, whole)
        whole = at(whole, part.lines * _LINE)
        _add_targets(swath, program, part, column, 1, totals, whole)
        for index in range(part.lines * COLUMNS):
            accumulate(at(work, 5 * _PLANE), part.line + index // COLUMNS, load(whole, index))
        return memristor, tia
    tia = tia + _reduced_power(swath, part, totals, work)
    if swath.adc == TILE_ADC:
        # These ADCs need whole currents, whose squares float32 would round too coarsely.
        tia = tia + _reduced_power(swath, part, differences, work)
        _add_targets(swath, program, part, column, -1, differences, differences)
    return memristor, tia


@inline
def _add_targets(
    swath: Swath, program: Program, part: Part, column: int, sign: int, cells: Pointer, out: Pointer
) -> None:
    """From the sums or the differences of d to those of g + d."""
    for k in range(_count(swath, column)):
        g = at(start(program.targets), 2 * ((column + k) * len(swath.square) + part.place))
        for j in range(part.lines):
            index = j * COLUMNS + k
            store(out, index, load(cells, index) + (g[2 * j] + sign * g[2 * j + 1]))


@inline
def _heat_of_errors(swath: Swath, first: int, run: int, errors: Pointer, work: Pointer) -> Lanes:
    """Σ δ·(2x + δ)·(g + d) over some rows, from each word line's summed conductance."""
    lines, loads, power = swath.voltages.shape[1], at(work, 5 * _PLANE), to_double(floats(0))
    for line in range(0, lines, _LINES):
        for r in range(run):
            x, heat = at(start(swath.voltages), (first + r) * lines), floats(0)
            for j in range(line, min(line + _LINES, lines)):
                error = load(errors, r * lines + j)
                heat = fma(error * (error + (x[j] + x[j])), load(loads, j), heat)
            power = power + to_double(heat)
    return power


@inline
def _reduced_power(swath: Swath, part: Part, cells: Pointer, currents: Pointer) -> Lanes:
    power = to_double(floats(0))
    for first in range(0, part.triangle_rows, _RUN):
        run, skip = min(_RUN, part.triangle_rows - first), part.triangle_skip + first
        x = at(start(swath.x), part.triangle + first * part.lines)
        call_routine(swath.shared_product, x, cells, currents, run, part.lines, skip, 0)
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
    swath: Swath, column: int, first: int, run: int, random: Pointer, errors: Pointer,
    work: Pointer, cells: Pointer,
) -> tuple[Lanes, Pointer]:  # fmt: skip
    """Add up the parts' outputs for `run` rows. Returns the TIAs' power, and the next cells."""
    currents, outputs = at(work, _PLANE), at(work, 4 * _PLANE)
    width, count, power = len(swath.offsets), _count(swath, column), to_double(floats(0))
    for some in range(0, len(swath.parts), _LINES):
        # Many parts are added in runs, as many word lines are, to keep the rounding small.
        total = at(work, 3 * _PLANE) if some else outputs
        for index in range(run * COLUMNS):
            store(total, index, 0.0)
        for number in range(some, min(some + _LINES, len(swath.parts))):
            part = _part(swath, number)
            scales = at(start(swath.scales), 3 * number * width + column)
            if part.skip + first < part.lines:
                power = power + _currents(swath, part, column, first, run, errors, work, cells)
                if swath.adc == TILE_ADC:
                    _add_converted(swath, scales, count, run, random, work, total)
                else:
                    _add_scaled(scales, count, run, currents, total)
            cells = _after(swath, part, cells)
        for index in range(run * COLUMNS if some else 0):
            accumulate(outputs, index, load(total, index))
    if swath.noisy and swath.adc != TILE_ADC:
        _add_noise(at(start(swath.spreads), column), count, run, random, work, outputs)
    return power, cells


@inline
def _currents(
    swath: Swath, part: Part, column: int, first: int, run: int, errors: Pointer, work: Pointer,
    cells: Pointer,
) -> Lanes:  # fmt: skip
    """Put a part's differences of currents in the second plane, and return the TIAs' power."""
    x, currents = at(start(swath.x), part.x + first * part.lines), at(work, _PLANE)
    lines, power = part.lines, to_double(floats(0))
    for side in range(1 if swath.own_product else 0, -1, -1):
        d = at(cells, side * lines * _LINE)
        call_routine(swath.shared_product, x, d, currents, run, lines, part.skip + first, 0)
        if swath.own_product:
            delta, whole = at(errors, part.line * LANES), at(d, 2 * lines * _LINE)
            stride = swath.voltages.shape[1]
            call_routine(swath.own_product, delta, whole, work, run, lines, -run, stride)
            power = power + _join_currents(swath, part, column, first, run, side, work)
        elif swath.adc != TILE_ADC:
            power = _half_squares(currents, run)
    return power


@inline
def _add_converted(
    swath: Swath, scales: Pointer, count: int, run: int, random: Pointer, work: Pointer,
    sums: Pointer,
) -> None:  # fmt: skip
    """Add what a part's own ADCs make of the whole currents in the second plane."""
    width, currents = len(swath.offsets), at(work, _PLANE)
    if swath.noisy:
        _add_noise(at(scales, width), count, run, random, work, currents)
    origin, lowest, highest = swath.span
    for k in range(count):
        gain, step = scales[k], scales[2 * width + k]
        for index in range(k, run * COLUMNS, COLUMNS):
            level = nearest(fma(load(currents, index), gain, origin))
            accumulate(sums, index, (at_most(at_least(level, lowest), highest) - origin) * step)


@inline
def _join_currents(
    swath: Swath, part: Part, column: int, first: int, run: int, side: int, work: Pointer
) -> Lanes:
    """Add δ·(g + d), in the first plane, to x·d in the second. Returns ½ Σ (I + ΔI)² − I²."""
    (_, tile_rows, rows, _), currents = swath.currents.shape, at(work, _PLANE)
    power = to_double(floats(0))
    for k in range(_count(swath, column)):
        place = ((column + k) * tile_rows + part.tile_row) * rows + first
        nominal, squares = at(start(swath.currents), 2 * place + side), floats(0)
        for r in range(run):
            index = r * COLUMNS + k
            change = load(currents, index) + load(work, index)
            squares = fma(change, fma(change, 0.5, nominal[2 * r]), squares)
            store(currents, index, change + nominal[2 * r] if swath.adc == TILE_ADC else change)
        power = power + to_double(squares)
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
def _deliver(
    swath: Swath, group: int, column: int, first: int, run: int, outputs: Pointer, out: Floats,
    sums: OutputSums,
) -> None:  # fmt: skip
    """Turn the parts' sums into deviations from the noise-free chip, and hand them on."""
    (width, rows), (_, lowest, highest) = swath.offsets.shape, swath.span
    for k in range(column, column + _count(swath, column)):
        own, step = at(outputs, (k - column) * LANES), start(swath.steps)[k]
        offsets = at(start(swath.offsets), k * rows)
        for r in range(run if swath.adc == STAGE_ADC else 0):
            levels = at(start(swath.levels), 2 * (k * rows + first + r))
            level, base = nearest(load(own, r * COLUMNS) + levels[1]), levels[0]
            store(own, r * COLUMNS, at_most(at_least(level, lowest - base), highest - base))
        if out.size:
            for r in range(first, first + run):
                deviation = fma(load(own, (r - first) * COLUMNS), step, offsets[r])
                store(start(out), (group * rows + r) * width + k, deviation)
        else:
            add_rows(sums, k, range(first, first + run), own, COLUMNS, step, offsets)
