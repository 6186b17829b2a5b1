"""The fused kernel for a short batch or read noise: each device is drawn and read at once.

It samples one pair of arrays with ideal wires, under any noise model. `ShortBatchColumns` prepares
a column block, `sample_columns` draws its devices a chunk at a time, and a reader sums currents.

All sampled numbers are deviations from the noise-free chip, in units that make them of order one.
A word line's voltage is x + δ, where δ is an earlier stage's error, and a device holds g + d. So
its current deviates by x·d + δ·(g + d).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..._base import Array
from ..._model import COLUMN_BLOCK_ENTRIES, by_term
from .._column_block import ColumnSample, Cut, Deviations, Drive, excess_square, noise_free
from .._gains import Gains, GainStreams
from .._vectors import (
    FLOATS,
    LANES,
    Lanes,
    Pointer,
    Routine,
    State,
    accumulate,
    at,
    call_routine,
    floats,
    fma,
    inline,
    kernel,
    load,
    routine,
    start,
    store,
    to_double,
)
from .._vectors import Pointer as P
from ._devices import (
    CHUNK,
    NO_DEVIATIONS,
    PLANE,
    Floats,
    Program,
    aligned,
    apply_gains,
    as_floats,
    build_program,
    conductance_unit,
    run_steps,
)


def cost_per_device(drive: Drive) -> float:
    """The work of one device on one chip, in units of one random draw. It only sizes the tasks."""
    rows = len(drive.voltages)
    return 1 + (rows if drive.hardware.read_noise is not None else rows / 16)


def short_batch_cut(drive: Drive) -> Cut:
    """The column column_blocks of a stage that has neither tiles nor converters."""
    stage, build, cost = drive.stage, short_batch_builder(drive), cost_per_device(drive)
    column_blocks = stage.column_blocks(
        COLUMN_BLOCK_ENTRIES // (stage.lines * stage.replicas * int(cost))
    )
    return Cut([partial(build, columns) for columns in column_blocks], stage.devices * cost)


def short_batch_builder(drive: Drive) -> Callable[[NDArray[np.intp]], "ShortBatchColumns"]:
    """What builds the `ShortBatchColumns` of any columns. They share the packed voltages."""
    square = np.einsum("rj,rj->j", drive.voltages, drive.voltages)
    return partial(
        ShortBatchColumns, drive, x=as_floats(drive.voltages / drive.unit), square=square
    )


class ShortBatchColumns:
    """A `ColumnBlock` that the kernel samples in one call."""

    def __init__(self, drive: Drive, columns: NDArray[np.intp], x: Floats, square: Array) -> None:
        stage, hardware = drive.stage, drive.hardware
        pair, kappa = stage.targets(columns), stage.kappa[columns]
        conductance = stage.replicas * (pair @ np.ones(len(columns))).sum(axis=0)
        memristor = float(square @ conductance)
        currents, self.outputs, self.power = noise_free(drive, columns, pair, memristor)
        self.columns, self._drive, self._conductance = columns, drive, conductance
        siemens = conductance_unit(hardware)
        amperes = drive.unit * siemens
        self._watts = np.array([[drive.unit * amperes], [hardware.r_tia * amperes**2]])
        ((_, self._duration),) = drive.reads
        self._watts *= self._duration
        self._program = build_program(
            hardware,
            pair.T,
            with_targets=drive.index > 0,
            tia_sigma=hardware.tia_noise / hardware.r_tia / amperes,
        )
        one_row = len(x) == 1 or hardware.read_noise is not None
        self._job = ShortBatchJob(
            reader=choose_reader(first_stage=drive.index == 0, one_row=one_row).address,
            replicas=stage.replicas,
            x=x,
            triangular=drive.triangular,
            currents=as_floats(currents.T / amperes),
            gain=as_floats(stage.gain * amperes / drive.output_unit / stage.replicas / kappa),
            offset=as_floats((stage.gain - 1) / drive.output_unit * self.outputs),
            conductance=as_floats(conductance / siemens),
        )

    def sample(
        self, state: State, incoming: Deviations | None, trials: int, check: Callable[[], None],
        gains: GainStreams,
    ) -> ColumnSample:  # fmt: skip
        groups = -(-trials // LANES)
        out = np.empty((groups, *self.outputs.shape, LANES), np.float32)
        power = np.zeros((2, groups * LANES))
        delta = NO_DEVIATIONS if incoming is None else as_floats(incoming)
        excess, in_targets = self._excess(incoming, groups)
        chips = ChipInputs(delta, gains.draw(self._drive.stage, self.columns, groups), excess)
        sample_columns(self._job, self._program, state, chips, workspace(self._job), out, power)
        memristor, tia = np.multiply(power, self._watts, out=power)
        return ColumnSample(out, by_term(memristor=memristor + in_targets, tia=tia))

    def _excess(self, incoming: Deviations | None, groups: int) -> tuple[Floats, Array | float]:
        """`ChipInputs.excess`, and the watts that it adds on each chip in noise-free devices."""
        drive = self._drive
        if drive.hardware.nonlinearity is None:
            return NO_DEVIATIONS, 0.0
        volts = (drive.voltages / drive.unit)[None, :, :, None]
        volts = volts if incoming is None else volts + incoming
        excess = excess_square(drive.hardware, volts, drive.unit)
        if drive.hardware.read_noise is None:
            excess = excess.sum(axis=1, keepdims=True)
        watts = self._conductance @ excess.sum(axis=1) * (drive.unit**2 * self._duration)
        in_lanes = np.broadcast_to(excess, (*excess.shape[:3], LANES))
        by_chip = np.broadcast_to(watts, (groups, LANES)).ravel()
        return np.array(in_lanes, np.float32, order="C"), by_chip


_LINES = CHUNK // 2


class ShortBatchJob(NamedTuple):
    """The kernel's arguments for some columns. Devices are listed by column, word line, array."""

    reader: int
    """The address of a routine from `choose_reader`."""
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


class ChipInputs(NamedTuple):
    """The kernel's arguments that differ from chip to chip. Those that do not apply are empty."""

    delta: Floats
    """The error on the word lines: groups × rows × word lines × LANES."""
    gains: Gains
    excess: Floats
    """The `excess_square` of nonlinear devices, in the shape of `delta`. A first stage has one
    group for all, and where reads are alike the rows are summed into one."""


def workspace(job: ShortBatchJob) -> Floats:
    """Working memory for one call of the kernel."""
    rows, lines = job.x.shape
    return aligned(4 * PLANE + (1 + lines + 2 * (max(rows, _LINES) + SPARE_ROWS)) * LANES)


@kernel
def sample_columns(
    job: ShortBatchJob, program: Program, state: State, chips: ChipInputs, memory: Floats,
    out: Floats, power: Array,
) -> None:  # fmt: skip
    """Sample LANES chips for each group.

    Args:
        memory: From `workspace`.
        out: Receives the outputs' deviations: groups × rows × columns × LANES.
        power: Receives the deviations of (memristor, TIA) power: 2 × groups × LANES.
    """
    groups, rows, width, _ = out.shape
    lines, (delta, gains, excess) = job.x.shape[1], chips
    work, random = start(memory), start(state)
    cell_power = at(work, 4 * PLANE)
    square = at(cell_power, LANES)
    sums = at(square, lines * LANES)
    # Short columns share a chunk, so that they share the cost of starting each loop.
    together = max(1, _LINES // max(lines, rows))
    for group in range(groups):
        errors = at(start(delta), group * rows * lines * LANES if delta.size else 0)
        outputs = at(start(out), group * rows * width * LANES)
        for index in range(rows * width):
            store(outputs, index, start(job.offset)[index])
        memristor = tia = to_double(floats(0))
        if delta.size or group == 0:
            memristor = _square_voltages(job, errors, delta.size > 0, square)
        place = group * excess.shape[1] * lines * LANES if len(excess) > 1 else 0
        own_excess = at(start(excess), place)
        for replica in range(job.replicas):
            for first in range(0, width, together):
                count = min(together, width - first)
                store(cell_power, 0, 0.0)
                column = (group * job.replicas + replica) * width + first
                own_gains = at(start(gains), 2 * column * LANES if gains.size else 0)
                buffers = work, sums, cell_power, square, errors, own_gains, own_excess
                _sum_currents(job, program, random, first, count, chips, buffers)
                memristor = memristor + to_double(load(cell_power, 0))
                currents = at(start(job.currents), 2 * first * rows)
                tia = tia + _tia_power(currents, sums, 2 * count * rows)
                if len(program.steps) > program.reading:
                    _add_tia_noise(program, random, sums, work, 2 * count * rows)
                for r in range(rows):
                    for k in range(count):
                        pair = 2 * (k * rows + r)
                        difference = load(sums, pair) - load(sums, pair + 1)
                        gain = start(job.gain)[first + k]
                        accumulate(outputs, r * width + first + k, difference * gain)
        store(start(power), group, memristor)
        store(start(power), groups + group, tia)


@inline
def _square_voltages(job: ShortBatchJob, errors: Pointer, noisy: bool, square: Pointer) -> Lanes:
    """Fill `square`, and return the power that the voltages' errors add in noise-free devices."""
    rows, lines = job.x.shape
    power = to_double(floats(0))
    for j in range(lines):
        total = excess = floats(0)
        for r in range(rows):
            x = start(job.x)[r * lines + j]
            error = load(errors, r * lines + j) if noisy else floats(0)
            total = fma(error + x, error + x, total)
            excess = fma(error, error + (x + x), excess)
        store(square, j, total)
        power = power + to_double(excess * start(job.conductance)[j])
    return power


@inline
def _sum_currents(
    job: ShortBatchJob, program: Program, random: Pointer, first: int, count: int,
    chips: ChipInputs, buffers: tuple[Pointer, ...],
) -> None:  # fmt: skip
    """Program one replica of `count` columns, and sum their currents for every row of inputs.

    Either the columns fit one chunk together, or there is one column of several chunks.
    """
    scratch, sums, cell_power, square, errors, gains, excess = buffers
    cells, kept, read = at(scratch, PLANE), at(scratch, 2 * PLANE), at(scratch, 3 * PLANE)
    rows, lines = job.x.shape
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
                column = at(read if fresh_reads else cells, 2 * k * height * LANES)
                if chips.gains.size:
                    own = at(gains, 2 * k * LANES)
                    apply_gains(program, own, column, device + 2 * k * height, height)
                if chips.excess.size:
                    _add_power(column, at(excess, (r * lines + line) * LANES), cell_power, height)
                call_routine(
                    job.reader,
                    column,
                    at(start(program.targets), device + 2 * k * height),
                    at(start(job.x), r * lines + line),
                    at(errors, (r * lines + line) * LANES),
                    at(square, line * LANES),
                    at(sums, 2 * (k * rows + r) * LANES),
                    cell_power,
                    height,
                    rows,
                    lines,
                    -line if job.triangular else -rows,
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


SPARE_ROWS = 5

reader = routine(types.void(*[FLOATS] * 7, *[types.intp] * 4))
"""Declares a routine that sums one column's currents over a run of word lines.

Every reader has the same arguments:

- `cells`, `targets`: d and g, with each + device followed by its − device.
- `x`, `delta`: from the run's first word line on, with `stride` word lines to a row of inputs.
- `square`: (x + δ)² summed over the rows, for readers of several rows.
- `sums`: receives the + and − current of each row. It has spare rows at its end.
- `power`: receives Σ (x + δ)²·d.
- `lines`, `rows`: how many word lines and rows there are.
- `skip`: row r is zero on the run's first r + skip lines, as in a triangular batch.
"""


def choose_reader(*, first_stage: bool, one_row: bool) -> Routine:
    """The fastest reader that serves. In the first stage δ is zero."""
    if first_stage:
        return _first_stage_row if one_row else _first_stage_rows
    return _later_stage_row if one_row else _later_stage_rows


@inline
def _add_power(cells: P, square: P, power: P, lines: int) -> None:
    total = floats(0)
    for j in range(lines):
        total = fma(load(square, j), load(cells, 2 * j) + load(cells, 2 * j + 1), total)
    accumulate(power, 0, total)


@reader
def _first_stage_row(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, power: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    plus = minus = total = floats(0)
    for j in range(lines):
        up, down = load(cells, 2 * j), load(cells, 2 * j + 1)
        plus, minus = fma(up, x[j], plus), fma(down, x[j], minus)
        total = fma(up + down, x[j] * x[j], total)
    accumulate(sums, 0, plus)
    accumulate(sums, 1, minus)
    accumulate(power, 0, total)


@reader
def _later_stage_row(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, power: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    plus = minus = total = floats(0)
    for j in range(lines):
        error = load(delta, j)
        volts = error + x[j]
        up, down = volts * load(cells, 2 * j), volts * load(cells, 2 * j + 1)
        plus = plus + fma(error, targets[2 * j], up)
        minus = minus + fma(error, targets[2 * j + 1], down)
        total = fma(up + down, volts, total)
    accumulate(sums, 0, plus)
    accumulate(sums, 1, minus)
    accumulate(power, 0, total)


@reader
def _first_stage_rows(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, power: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    """Six rows at a time, the most whose sums fit the registers of AVX2."""
    _add_power(cells, square, power, lines)
    for r in range(0, min(rows, lines - skip), 6):
        x0, x1, x2 = (
            _row(x, r, rows, stride),
            _row(x, r + 1, rows, stride),
            _row(x, r + 2, rows, stride),
        )
        x3, x4, x5 = (
            _row(x, r + 3, rows, stride),
            _row(x, r + 4, rows, stride),
            _row(x, r + 5, rows, stride),
        )
        for side in range(2):
            s0 = s1 = s2 = s3 = s4 = s5 = floats(0)
            for j in range(max(0, r + skip), lines):
                d = load(cells, 2 * j + side)
                s0, s1, s2 = fma(d, x0[j], s0), fma(d, x1[j], s1), fma(d, x2[j], s2)
                s3, s4, s5 = fma(d, x3[j], s3), fma(d, x4[j], s4), fma(d, x5[j], s5)
            _add_three(sums, 2 * r + side, s0, s1, s2)
            _add_three(sums, 2 * r + 6 + side, s3, s4, s5)


@reader
def _later_stage_rows(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, power: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    _add_power(cells, square, power, lines)
    for r in range(0, rows, 3):
        o0, o1, o2 = r * stride, min(r + 1, rows - 1) * stride, min(r + 2, rows - 1) * stride
        for side in range(2):
            s0 = s1 = s2 = floats(0)
            for j in range(lines):
                d = load(cells, 2 * j + side)
                g = d + targets[2 * j + side]
                s0 = s0 + fma(load(delta, o0 + j), g, d * x[o0 + j])
                s1 = s1 + fma(load(delta, o1 + j), g, d * x[o1 + j])
                s2 = s2 + fma(load(delta, o2 + j), g, d * x[o2 + j])
            _add_three(sums, 2 * r + side, s0, s1, s2)


@inline
def _row(x: P, r: int, rows: int, stride: int) -> P:
    """Row r. Past the end it is the last row again, whose sums land in the spare rows."""
    return at(x, min(r, rows - 1) * stride)


@inline
def _add_three(sums: P, index: int, a: Lanes, b: Lanes, c: Lanes) -> None:
    accumulate(sums, index, a)
    accumulate(sums, index + 2, b)
    accumulate(sums, index + 4, c)
