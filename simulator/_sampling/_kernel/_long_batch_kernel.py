"""The fused kernel for a long batch: it draws a few columns, then streams the rows past them.

The blocked matrix product comes first here, and then `sample_rows`, which calls it. `_long_batch`
prepares their arguments.

A word line's voltage is x + δ, where δ is an earlier stage's error, and a device holds g + d. So
its current deviates by x·d + δ·(g + d).

The outputs need only the difference of the two arrays' currents. The TIAs' power is half the sum of
the squares of their difference and of their sum. That is quadratic in the voltages, so in a first
stage the sum is found only for the triangle R of the batch's QR factorisation. In a later stage
each chip has voltages of its own, and both are found for every row. Tiles, converters and the sums
of the errors all act on a few rows at a time, while those are in the first-level cache.
"""

from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..._base import Array
from .._gains import Gains
from .._vectors import (
    FLOATS,
    LANES,
    Lanes,
    Pointer,
    Routine,
    State,
    accumulate,
    at,
    at_least,
    at_most,
    call_routine,
    draw_normals,
    floats,
    fma,
    has_wide_registers,
    inline,
    kernel,
    load,
    nearest,
    routine,
    start,
    store,
    to_double,
)
from .._vectors import Pointer as P
from ._devices import CHUNK, PLANE, Floats, Program, aligned, apply_gains, run_steps
from ._statistics import OutputSums, add_rows, close_column

ROWS, COLUMNS = 6, 4
"""The rows and the columns that are multiplied at once."""

_TERMS = 128
"""The longest running sum. The rounding of equal terms grows with their number."""

Four = tuple[Lanes, Lanes, Lanes, Lanes]

_product = routine(types.void(FLOATS, FLOATS, FLOATS, *[types.intp] * 4))
"""Declares a routine that multiplies a batch by a few columns of sampled devices, in float32.

Every routine has the same arguments:

- `x`: voltages that all chips share, from `packed`, or else each chip's own, as vectors with
  `stride` word lines to a row.
- `cells`: lines × COLUMNS vectors.
- `out`: receives rows × COLUMNS vectors, and spare ones up to a multiple of ROWS rows.
- `rows`, `lines`: how many there are.
- `skip`: row r is zero on its first r + skip lines, as in a triangular batch.

Those for wide and for narrow registers differ in how many sums they hold, and give the same bits.
"""


def packed(voltages: Array, unit: float) -> Floats:
    """Voltages in the order in which a product reads them: ROWS rows at a time, line by line."""
    rows, lines = voltages.shape
    out = np.zeros((-(-rows // ROWS), lines, ROWS), np.float32)
    for r in range(ROWS):
        some = voltages[r::ROWS]
        np.divide(some, unit, out=out[: len(some), :, r], casting="same_kind")
    return out.ravel()


def choose_product(*, shared: bool) -> Routine:
    """The fastest routine for this processor, for voltages that chips share or do not."""
    if has_wide_registers():
        return _shared_wide if shared else _own_wide
    return _shared_narrow if shared else _own_narrow


@_product
def _shared_wide(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _four_columns(x, cells, out, rows, lines, skip, stride, True)


@_product
def _own_wide(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _four_columns(x, cells, out, rows, lines, skip, stride, False)


@_product
def _shared_narrow(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _one_column(x, cells, out, rows, lines, skip, stride, True)


@_product
def _own_narrow(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _one_column(x, cells, out, rows, lines, skip, stride, False)


@inline
def _four_columns(
    x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int, shared: bool
) -> None:
    """The product for wide registers, which hold the sums of ROWS rows of all COLUMNS."""
    for r in range(0, rows, ROWS):
        for first in _clear(out, r, lines, skip):
            s0 = s1 = s2 = s3 = s4 = s5 = (floats(0), floats(0), floats(0), floats(0))
            for j in range(first, min(first + _TERMS, lines)):
                v, g = _volts(x, r, j, rows, lines, stride, shared), at(cells, COLUMNS * LANES * j)
                d = load(g, 0), load(g, 1), load(g, 2), load(g, 3)
                s0, s1, s2 = _fma_four(d, v[0], s0), _fma_four(d, v[1], s1), _fma_four(d, v[2], s2)
                s3, s4, s5 = _fma_four(d, v[3], s3), _fma_four(d, v[4], s4), _fma_four(d, v[5], s5)
            _add_two_rows(out, r, s0, s1)
            _add_two_rows(out, r + 2, s2, s3)
            _add_two_rows(out, r + 4, s4, s5)


@inline
def _one_column(
    x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int, shared: bool
) -> None:
    """The product for narrow registers, which hold the sums of ROWS rows of one column."""
    for r in range(0, rows, ROWS):
        for first in _clear(out, r, lines, skip):
            for k in range(COLUMNS):
                s0 = s1 = s2 = s3 = s4 = s5 = floats(0)
                for j in range(first, min(first + _TERMS, lines)):
                    v = _volts(x, r, j, rows, lines, stride, shared)
                    d = load(cells, COLUMNS * j + k)
                    s0, s1, s2 = fma(d, v[0], s0), fma(d, v[1], s1), fma(d, v[2], s2)
                    s3, s4, s5 = fma(d, v[3], s3), fma(d, v[4], s4), fma(d, v[5], s5)
                sums = s0, s1, s2, s3, s4, s5
                for i in range(ROWS):
                    accumulate(out, (r + i) * COLUMNS + k, sums[i])


@inline
def _clear(out: P, r: int, lines: int, skip: int) -> range:
    """Zero the sums of ROWS rows from r on, and return the first line of each running sum."""
    for index in range(r * COLUMNS, (r + ROWS) * COLUMNS):
        store(out, index, 0.0)
    return range(max(0, r + skip), lines, _TERMS)


@inline
def _volts(
    x: P, r: int, j: int, rows: int, lines: int, stride: int, shared: bool
) -> tuple[Lanes, ...]:
    """Word line j in ROWS rows from r on."""
    if shared:
        v = at(x, r * lines + ROWS * j)
        return floats(v[0]), floats(v[1]), floats(v[2]), floats(v[3]), floats(v[4]), floats(v[5])
    v, last = at(x, (r * stride + j) * LANES), rows - r - 1
    return (
        load(v, 0), load(v, min(1, last) * stride), load(v, min(2, last) * stride),
        load(v, min(3, last) * stride), load(v, min(4, last) * stride),
        load(v, min(5, last) * stride),
    )  # fmt: skip


@inline
def _fma_four(d: Four, volts: Lanes, s: Four) -> Four:
    return (
        fma(d[0], volts, s[0]), fma(d[1], volts, s[1]),
        fma(d[2], volts, s[2]), fma(d[3], volts, s[3]),
    )  # fmt: skip


@inline
def _add_two_rows(out: P, r: int, first: Four, second: Four) -> None:
    for k in range(COLUMNS):
        accumulate(out, r * COLUMNS + k, first[k])
        accumulate(out, (r + 1) * COLUMNS + k, second[k])


NO_ADC, STAGE_ADC, TILE_ADC = range(3)

_RUN = 8 * ROWS
"""The most rows at a time. Their COLUMNS vectors fit a plane."""

_CACHED_VECTORS = 1 << 13
"""Those that half of a second-level cache holds."""

_LINES, _LINE = CHUNK // 2, COLUMNS * LANES


class Part(NamedTuple):
    """One replica of a row of tiles. Its TIAs are its own."""

    tile_row: int
    """The number of its tile row. Replicas have the same targets, and so share this."""
    place: int
    """Where its word lines start among those of all such tile rows."""
    line: int
    """Where they start among the stage's inputs."""
    lines: int
    x: int
    """Where its voltages start in `LongBatchJob.x`, and their `skip` as the product takes it."""
    skip: int
    triangle: int
    """The same for the rows that give a first stage's power, and how many those are."""
    triangle_skip: int
    triangle_rows: int


class LongBatchJob(NamedTuple):
    """The kernel's arguments for some columns. Devices are listed by column, word line, array."""

    shared_product: int
    own_product: int
    """The addresses of the routines from `choose_product`. A first stage has 0 for this one."""
    parts: NDArray[np.intp]
    """A row for each `Part`."""
    x: Floats
    """The voltages of all the tile rows, from `packed`."""
    square: Floats
    """Each word line's squared voltage, summed over the rows."""
    gradient: Floats
    """In a first stage, each device's derivative of the noise-free chip's squared currents."""
    voltages: Floats
    """In a later stage, x as rows × word lines."""
    currents: Floats
    """In a later stage, the noise-free ones: columns × tile rows × rows × (difference, sum)."""
    adc: int
    """Where the ADCs are. Outputs count in their steps until they are converted."""
    span: tuple[np.float32, ...]
    """In those steps, where 0 V lies, and the lowest and the highest level."""
    power_apart: bool
    """Whether a first stage finds the differences' share of the power from the triangle too.

    An encoding's outputs come from other rows than its power. ADCs on tiles need whole currents,
    whose squares float32 would round too coarsely.
    """
    scales: Floats
    """Each part's gain, the noise of its TIAs and its ADC's step: parts × 3 × columns."""
    spreads: Floats
    """The noise of all of a column's TIAs together."""
    noisy: bool
    """Whether the TIAs have any noise."""
    steps: Array
    offsets: Array
    """An output deviates by its sum times its column's step, plus its offset: columns × rows."""
    levels: Floats
    """For an ADC on the stage, the level nearest to the noise-free output and the distance from it:
    columns × rows × 2. Levels count from that one, so that float32 holds any range."""


def job_memory(job: LongBatchJob) -> tuple[Floats, Floats]:
    """Working memory for one call of the kernel: a few planes, and room for the drawn devices."""
    lines = job.parts[:, Part._fields.index("lines")]
    held = 4 * -(-len(job.offsets) // COLUMNS) if job.own_product else 1
    planes = aligned(5 * PLANE + job.voltages.shape[1] * LANES)
    return planes, aligned(int(held * lines.sum() + lines.max()) * _LINE)


@kernel
def sample_rows(
    job: LongBatchJob, program: Program, state: State, delta: Floats, gains: Gains,
    memory: tuple[Floats, Floats], out: Floats, sums: OutputSums, power: Array,
) -> None:  # fmt: skip
    """Sample LANES chips for each group.

    Args:
        delta: The error on the word lines: groups × rows × word lines × LANES, or empty.
        gains: Those that devices share, with a replica for each `Part`.
        memory: From `job_memory`.
        out: Receives the outputs' deviations: groups × rows × columns × LANES. If it is empty,
            `sums` takes them in instead.
        power: Receives the deviations of (memristor, TIA) power: 2 × groups × LANES.
    """
    (width, rows), groups = job.offsets.shape, power.shape[1] // LANES
    work, random, lines = start(memory[0]), start(state), job.voltages.shape[1]
    together, most = COLUMNS, _RUN
    if job.own_product:
        # δ is LANES times as large as x, so all the columns read some of it while it is cached.
        together, most = width, min(_RUN, ROWS * max(2, _CACHED_VECTORS // (ROWS * lines)))
    for group in range(groups):
        memristor = tia = to_double(floats(0))
        for left in range(0, width, together):
            columns, cells = range(left, min(left + together, width), COLUMNS), start(memory[1])
            for j in range(lines):
                store(at(work, 5 * PLANE), j, 0.0)
            for column in columns:
                for number in range(len(job.parts)):
                    part = _part(job, number)
                    place = (group * len(job.parts) + number) * width + column
                    own = gains.size > 0, at(start(gains), 2 * place * LANES if gains.size else 0)
                    cell_power, squares = _draw(
                        job, program, part, column, random, own, work, cells
                    )
                    memristor, tia = memristor + cell_power, tia + squares
                    cells = _after(job, part, cells)
            for first in range(0, rows, most):
                run, cells = min(most, rows - first), start(memory[1])
                errors = at(start(delta), (group * rows + first) * lines * LANES)
                memristor = memristor + _power_of_errors(job, first, run, errors, work)
                for column in columns:
                    squares, cells = _read(job, column, first, run, random, errors, work, cells)
                    tia = tia + squares
                    _deliver(job, group, column, first, run, at(work, 4 * PLANE), out, sums)
        for column in range(0 if out.size else width):
            close_column(sums, column, group)
        store(start(power), group, memristor)
        store(start(power), groups + group, tia)


@inline
def _part(job: LongBatchJob, number: int) -> Part:
    p = at(start(job.parts), number * job.parts.shape[1])
    return Part(p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7], p[8])


@inline
def _count(job: LongBatchJob, column: int) -> int:
    """How many of the COLUMNS columns from this one on there are."""
    return min(COLUMNS, len(job.offsets) - column)


@inline
def _after(job: LongBatchJob, part: Part, cells: Pointer) -> Pointer:
    """Where the next part's cells start.

    A part holds the differences of its two arrays' d. In a later stage their sums follow, and then
    the same two for g + d. A first stage uses its sums at once, so the next part overwrites them.
    """
    return at(cells, (4 if job.own_product else 1) * part.lines * _LINE)


@inline
def _draw(
    job: LongBatchJob, program: Program, part: Part, column: int, random: Pointer,
    gains: tuple[bool, Pointer], work: Pointer, differences: Pointer,
) -> tuple[Lanes, Lanes]:  # fmt: skip
    """Program COLUMNS columns of a part. `gains` says whether those have any, and where.

    Returns the devices' power, and the share of the TIAs' that `_read` does not find.
    """
    cells, totals = at(work, PLANE), at(differences, part.lines * _LINE)
    buffers, count = (cells, work, at(work, 2 * PLANE)), _count(job, column)
    memristor = tia = to_double(floats(0))
    for k in range(count):
        for line in range(0, part.lines, _LINES):
            height = min(_LINES, part.lines - line)
            device = 2 * ((column + k) * len(job.square) + part.place + line)
            run_steps(program, 0, program.programming, random, buffers, device, 2 * height)
            if gains[0]:
                apply_gains(program, at(gains[1], 2 * k * LANES), cells, device, height)
            square, gradient = (
                at(start(job.square), part.place + line),
                at(start(job.gradient), device),
            )
            cell_power = plus = minus = floats(0)
            for j in range(height):
                up, down = load(cells, 2 * j), load(cells, 2 * j + 1)
                store(differences, (line + j) * COLUMNS + k, up - down)
                store(totals, (line + j) * COLUMNS + k, up + down)
                cell_power = fma(up + down, square[j], cell_power)
                plus, minus = fma(up, gradient[2 * j], plus), fma(down, gradient[2 * j + 1], minus)
            memristor, tia = memristor + to_double(cell_power), tia + to_double(plus + minus)
    _clear_spare_columns(part, count, differences, totals)
    if job.own_product:
        whole = at(totals, part.lines * _LINE)
        _add_targets(job, program, part, column, -1, differences, whole)
        whole = at(whole, part.lines * _LINE)
        _add_targets(job, program, part, column, 1, totals, whole)
        for index in range(part.lines * COLUMNS):
            accumulate(at(work, 5 * PLANE), part.line + index // COLUMNS, load(whole, index))
        return memristor, tia
    tia = tia + _reduced_power(job, part, totals, work)
    if job.power_apart:
        tia = tia + _reduced_power(job, part, differences, work)
    if job.adc == TILE_ADC:
        _add_targets(job, program, part, column, -1, differences, differences)
    return memristor, tia


@inline
def _clear_spare_columns(part: Part, count: int, differences: Pointer, totals: Pointer) -> None:
    """Zero those of the COLUMNS that lie beyond the first `count`."""
    for k in range(count, COLUMNS):
        for j in range(part.lines):
            store(differences, j * COLUMNS + k, 0.0)
            store(totals, j * COLUMNS + k, 0.0)


@inline
def _add_targets(
    job: LongBatchJob,
    program: Program,
    part: Part,
    column: int,
    sign: int,
    cells: Pointer,
    out: Pointer,
) -> None:
    """From the sums or the differences of d to those of g + d."""
    for k in range(_count(job, column)):
        g = at(start(program.targets), 2 * ((column + k) * len(job.square) + part.place))
        for j in range(part.lines):
            index = j * COLUMNS + k
            store(out, index, load(cells, index) + (g[2 * j] + sign * g[2 * j + 1]))


@inline
def _power_of_errors(
    job: LongBatchJob, first: int, run: int, errors: Pointer, work: Pointer
) -> Lanes:
    """Σ δ·(2x + δ)·(g + d) over some rows, from each word line's summed conductance."""
    lines, loads, power = job.voltages.shape[1], at(work, 5 * PLANE), to_double(floats(0))
    for line in range(0, lines, _LINES):
        for r in range(run):
            x, cell_power = at(start(job.voltages), (first + r) * lines), floats(0)
            for j in range(line, min(line + _LINES, lines)):
                error = load(errors, r * lines + j)
                cell_power = fma(error * (error + (x[j] + x[j])), load(loads, j), cell_power)
            power = power + to_double(cell_power)
    return power


@inline
def _reduced_power(job: LongBatchJob, part: Part, cells: Pointer, currents: Pointer) -> Lanes:
    """Half the squares of the currents that `cells` carry under the batch's QR triangle."""
    power = to_double(floats(0))
    for first in range(0, part.triangle_rows, _RUN):
        run, skip = min(_RUN, part.triangle_rows - first), part.triangle_skip + first
        x = at(start(job.x), part.triangle + first * part.lines)
        call_routine(job.shared_product, x, cells, currents, run, part.lines, skip, 0)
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
    job: LongBatchJob, column: int, first: int, run: int, random: Pointer, errors: Pointer,
    work: Pointer, cells: Pointer,
) -> tuple[Lanes, Pointer]:  # fmt: skip
    """Add up the parts' outputs for `run` rows. Returns the TIAs' power, and the next cells."""
    currents, outputs = at(work, PLANE), at(work, 4 * PLANE)
    width, count, power = len(job.offsets), _count(job, column), to_double(floats(0))
    for some in range(0, len(job.parts), _LINES):
        # Many parts are added in runs, as many word lines are, to keep the rounding small.
        total = at(work, 3 * PLANE) if some else outputs
        for index in range(run * COLUMNS):
            store(total, index, 0.0)
        for number in range(some, min(some + _LINES, len(job.parts))):
            part = _part(job, number)
            scales = at(start(job.scales), 3 * number * width + column)
            if part.skip + first < part.lines:
                power = power + _currents(job, part, column, first, run, errors, work, cells)
                if job.adc == TILE_ADC:
                    _add_converted(job, scales, count, run, random, work, total)
                else:
                    _add_scaled(scales, count, run, currents, total)
            cells = _after(job, part, cells)
        for index in range(run * COLUMNS if some else 0):
            accumulate(outputs, index, load(total, index))
    if job.noisy and job.adc != TILE_ADC:
        _add_noise(at(start(job.spreads), column), count, run, random, work, outputs)
    return power, cells


@inline
def _currents(
    job: LongBatchJob, part: Part, column: int, first: int, run: int, errors: Pointer,
    work: Pointer, cells: Pointer,
) -> Lanes:  # fmt: skip
    """Put a part's differences of currents in the second plane, and return the TIAs' power."""
    x, currents = at(start(job.x), part.x + first * part.lines), at(work, PLANE)
    lines, power = part.lines, to_double(floats(0))
    for side in range(1 if job.own_product else 0, -1, -1):
        d = at(cells, side * lines * _LINE)
        call_routine(job.shared_product, x, d, currents, run, lines, part.skip + first, 0)
        if job.own_product:
            delta, whole = at(errors, part.line * LANES), at(d, 2 * lines * _LINE)
            stride = job.voltages.shape[1]
            call_routine(job.own_product, delta, whole, work, run, lines, -run, stride)
            power = power + _join_currents(job, part, column, first, run, side, work)
        elif not job.power_apart:
            power = _half_squares(currents, run)
    return power


@inline
def _add_converted(
    job: LongBatchJob, scales: Pointer, count: int, run: int, random: Pointer, work: Pointer,
    sums: Pointer,
) -> None:  # fmt: skip
    """Add what a part's own ADCs make of the whole currents in the second plane."""
    width, currents = len(job.offsets), at(work, PLANE)
    if job.noisy:
        _add_noise(at(scales, width), count, run, random, work, currents)
    origin, lowest, highest = job.span
    for k in range(count):
        gain, step = scales[k], scales[2 * width + k]
        for index in range(k, run * COLUMNS, COLUMNS):
            level = nearest(fma(load(currents, index), gain, origin))
            accumulate(sums, index, (at_most(at_least(level, lowest), highest) - origin) * step)


@inline
def _join_currents(
    job: LongBatchJob, part: Part, column: int, first: int, run: int, side: int, work: Pointer
) -> Lanes:
    """Add δ·(g + d), in the first plane, to x·d in the second. Returns ½ Σ (I + ΔI)² − I²."""
    (_, tile_rows, rows, _), currents = job.currents.shape, at(work, PLANE)
    power = to_double(floats(0))
    for k in range(_count(job, column)):
        place = ((column + k) * tile_rows + part.tile_row) * rows + first
        nominal, squares = at(start(job.currents), 2 * place + side), floats(0)
        for r in range(run):
            index = r * COLUMNS + k
            change = load(currents, index) + load(work, index)
            squares = fma(change, fma(change, 0.5, nominal[2 * r]), squares)
            store(currents, index, change + nominal[2 * r] if job.adc == TILE_ADC else change)
        power = power + to_double(squares)
    return power


@inline
def _add_scaled(factors: Pointer, count: int, run: int, terms: Pointer, sums: Pointer) -> None:
    """Add `terms` to `sums`, with a factor for each of `count` columns."""
    for k in range(count):
        factor = factors[k]
        for r in range(run):
            index = r * COLUMNS + k
            store(sums, index, fma(load(terms, index), factor, load(sums, index)))


@inline
def _add_noise(
    spreads: Pointer, count: int, run: int, random: Pointer, scratch: Pointer, sums: Pointer
) -> None:
    """Add TIA noise. The normal noises of all the TIAs behind one sum add up to one normal."""
    draw_normals(random, scratch, run * COLUMNS)
    _add_scaled(spreads, count, run, scratch, sums)


@inline
def _deliver(
    job: LongBatchJob, group: int, column: int, first: int, run: int, outputs: Pointer, out: Floats,
    sums: OutputSums,
) -> None:  # fmt: skip
    """Turn the parts' sums into deviations from the noise-free chip, and hand them on."""
    (width, rows), (_, lowest, highest) = job.offsets.shape, job.span
    for k in range(column, column + _count(job, column)):
        own, step = at(outputs, (k - column) * LANES), start(job.steps)[k]
        offsets = at(start(job.offsets), k * rows)
        for r in range(run if job.adc == STAGE_ADC else 0):
            levels = at(start(job.levels), 2 * (k * rows + first + r))
            level, base = nearest(load(own, r * COLUMNS) + levels[1]), levels[0]
            store(own, r * COLUMNS, at_most(at_least(level, lowest - base), highest - base))
        if out.size:
            for r in range(first, first + run):
                deviation = fma(load(own, (r - first) * COLUMNS), step, offsets[r])
                store(start(out), (group * rows + r) * width + k, deviation)
        else:
            add_rows(sums, k, range(first, first + run), own, COLUMNS, step, offsets)
