"""Column blocks for a long batch with ideal wires, with their tiles and converters.

This is the float64 set-up of `_long_batch_kernel`: the noise-free outputs and power, the packed
voltages, and the ADCs' steps.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from ..._model import (
    COLUMN_BLOCK_ENTRIES,
    MappedStage,
    Quantiser,
    Readout,
    by_term,
    effects_of,
    equivalent_volts,
)
from .._column_block import ColumnSample, Cut, Deviations, Drive, excess_square
from .._gains import GainStreams
from .._vectors import LANES, State
from ._devices import NO_DEVIATIONS, Floats, as_floats, build_program, conductance_unit
from ._long_batch_kernel import (
    COLUMNS,
    NO_ADC,
    STAGE_ADC,
    TILE_ADC,
    LongBatchJob,
    Part,
    choose_product,
    job_memory,
    packed,
    sample_rows,
)
from ._statistics import OutputSums

_LEAST_ROWS = 48
"""From this many rows on, it beats the short batch's kernel. With ADCs, from a third as many."""

_MOST_BITS, _MOST_TILE_BITS = 24, 16
"""The finest ADCs that float32 can serve, on a stage and on a tile. It must count a stage's levels
exactly, and round a tile's whole current by only a small part of a step."""

_PRODUCTS_A_DRAW = 16
_LEAST_LATER_COLUMNS = 32
"""Each column block of a later stage reads all its inputs, which costs too much for fewer."""

_SET_UP_COLUMNS = 256
_NO_SUMS = OutputSums.of(np.empty((0, 0)), np.empty(0), np.empty(0), 0)


def is_long_batch(drive: Drive, readout: Readout) -> bool:
    """Whether `long_batch_cut` can sample a stage with ideal wires, and is the faster way."""
    least = _LEAST_ROWS // 3 if readout.adc or readout.tile_adcs else _LEAST_ROWS
    if drive.hardware.read_noise or not readout.merges:
        return False
    if len(drive.voltages) < least and readout.single_read:
        return False
    if drive.index and (drive.hardware.nonlinearity or not readout.single_read):
        return False
    if readout.tile_adcs:
        return readout.tile_adcs[0].bits <= _MOST_TILE_BITS and effects_of(drive.hardware).random
    return readout.adc is None or readout.adc.bits <= _MOST_BITS


def long_batch_cut(drive: Drive, readout: Readout) -> Cut:
    """A stage's column blocks. Each is a multiple of the product's COLUMNS wide."""
    mapped, rows, stage = drive.stage, len(drive.voltages), _Stage(drive, readout)
    products = sum(
        part.lines * (4 * rows if drive.index else rows + part.triangle_rows / 2)
        for part in stage.parts
    )
    column = mapped.devices / max(1, len(mapped.built)) + products / _PRODUCTS_A_DRAW + rows
    width = COLUMNS * max(1, int(4 * COLUMN_BLOCK_ENTRIES / column / COLUMNS))
    width = max(width, _LEAST_LATER_COLUMNS) if drive.index else width
    builders = [
        partial(LongBatchColumns, stage, columns) for columns in mapped.column_blocks(width)
    ]
    return Cut(builders, column * len(mapped.built))


class _TileRowDrive(NamedTuple):
    """What drives a row of tiles."""

    x: Array
    square: Array
    """Each word line's watts per siemens, summed over the rows: for linear devices, Σx²."""
    reduced: Array
    """Rows that cause the same power: for one read, fewer with the same xᵀ·x if that pays."""
    triangular: bool

    @classmethod
    def of(cls, x: Array, triangular: bool, *, reduce: bool = True) -> "_TileRowDrive":
        rows, lines = x.shape
        square = np.einsum("rj,rj->j", x, x)
        if triangular:
            return cls(x, square, x[:lines], True)
        if not reduce or 8 * rows < lines:
            return cls(x, square, x, False)
        if rows > lines:
            # Several times faster than QR. Lines without a voltage, which are common, stay zero.
            with suppress(np.linalg.LinAlgError):
                gram = x.T @ x
                gram[np.diag_indices(lines)] += square == 0
                return cls(x, square, np.linalg.cholesky(gram).T * (square > 0), True)
        return cls(x, square, np.asarray(np.linalg.qr(x, mode="r")), True)

    def power(self, mapped: MappedStage, pair: Array) -> tuple[Array, Array]:
        """Each column's noise-free watts, and the currents of the reduced rows."""
        currents = self.reduced @ pair
        tia = mapped.hardware.r_tia * np.einsum("srk,srk->k", currents, currents)
        watts = by_term(memristor=(self.square @ pair).sum(axis=0), tia=tia)
        return mapped.replicas * watts, currents


def _loads(drive: Drive, readout: Readout) -> dict[int, _TileRowDrive]:
    """For each row of tiles, by its first line, a drive with the power of all a product's reads."""
    found: dict[int, _TileRowDrive] = {}
    squares = np.zeros(drive.stage.lines)
    for volts, _, duration in readout.loads(drive.voltages):
        driven = equivalent_volts(drive.hardware, volts)
        squares += duration * np.einsum("rj,rj->j", volts, driven)
        for span in drive.stage.tile_lines:
            rows = duration**0.5 * driven[:, span]
            if span.start in found:
                rows = np.vstack([found[span.start].reduced, rows])
            found[span.start] = _TileRowDrive.of(rows, False)._replace(square=squares[span])
    return found


class _Stage:
    """What a stage's column blocks share, and all their set-up that takes a matrix product."""

    def __init__(self, drive: Drive, readout: Readout) -> None:
        self.drive, self.readout, mapped = drive, readout, drive.stage
        self._copies = Counter(tile_row.stage for tile_row in mapped.tile_rows)
        lines = sum(own.lines for own in self._copies)
        later = drive.voltages if drive.index else np.empty((0, 0))
        self.voltages, self.square = as_floats(later / drive.unit), np.empty(lines, np.float32)
        self.gradient = np.zeros((mapped.width, lines, 2), np.float32)
        self.currents = np.zeros((mapped.width, len(self._copies), len(later), 2), np.float32)
        self.power, self.driven_power = (by_term(tia=np.zeros(mapped.width)) for _ in range(2))
        self._weights = np.zeros((mapped.lines, mapped.width))
        driven = equivalent_volts(drive.hardware, readout.merged(drive.voltages))
        parts, self.x = self._lay_out(driven)
        self.stages = list(parts)
        """The tile rows that have targets of their own."""
        self.parts = [parts[s.stage] for s in mapped.tile_rows for _ in range(s.stage.replicas)]
        self.outputs = self._weights.T @ drive.voltages.T
        """Columns × rows, without the DAC and the nonlinearity, and then with them."""
        self.driven = self.outputs if driven is drive.voltages else self._weights.T @ driven.T

    def _lay_out(self, driven: Array) -> tuple[dict[MappedStage, Part], Floats]:
        """Each tile row's part, and the packed voltages that those point into."""
        drive, rows = self.drive, len(driven)
        by_line: defaultdict[int, dict[MappedStage, None]] = defaultdict(dict)
        for tile_row in drive.stage.tile_rows:
            by_line[tile_row.lines.start][tile_row.stage] = None
        parts: dict[MappedStage, Part] = {}
        voltages: list[Floats] = []
        place = end = 0
        loads = None if self.readout.single_read else _loads(drive, self.readout)
        for span in drive.stage.tile_lines:
            line, triangular = span.start, drive.triangular and span.start == 0
            reduce = drive.powered and not drive.index
            ideal = fed = _TileRowDrive.of(drive.voltages[:, span], triangular, reduce=reduce)
            if loads is not None:
                fed = loads[line]._replace(x=driven[:, span])
            elif driven is not drive.voltages:
                fed = _TileRowDrive.of(driven[:, span], triangular)
            if loads is None and drive.hardware.nonlinearity:
                excess = excess_square(drive.hardware, fed.x).sum(axis=0)
                fed = fed._replace(square=fed.square + excess)
            x = end
            for some in (
                [fed.x] if np.may_share_memory(fed.reduced, fed.x) else [fed.x, fed.reduced]
            ):
                voltages.append(packed(some, drive.unit))
                triangle, end = end, end + len(voltages[-1])
            skips = -line if drive.triangular else -rows, 0 if fed.triangular else -len(fed.reduced)
            for own in by_line[line]:
                where = x, skips[0], triangle, skips[1], len(fed.reduced) if drive.powered else 0
                parts[own] = Part(len(parts), place, line, own.lines, *where)
                self._add(own, parts[own], ideal, fed)
                place += own.lines
        return parts, np.concatenate(voltages)

    def _add(self, own: MappedStage, part: Part, ideal: _TileRowDrive, fed: _TileRowDrive) -> None:
        """Take in the noise-free devices of a tile row, and of its copies."""
        drive, copies = self.drive, self._copies[own]
        weights = self._weights[part.line : part.line + part.lines]
        places = slice(part.place, part.place + part.lines)
        self.square[places] = fed.square / drive.unit**2
        for columns in own.column_blocks(_SET_UP_COLUMNS):
            pair = own.targets(columns)
            weights[:, columns] += (pair[0] - pair[1]) * (copies / own.kappa[columns])
            watts, currents = fed.power(own, pair)
            self.driven_power[:, columns] += copies * watts
            self.power[:, columns] += copies * (
                watts if ideal is fed else ideal.power(own, pair)[0]
            )
            currents /= drive.unit * conductance_unit(drive.hardware)
            if drive.index:
                sides = currents[0] - currents[1], currents[0] + currents[1]
                self.currents[columns, part.tile_row] = np.transpose(sides)
            elif drive.powered:
                self.gradient[columns, places] = (fed.reduced.T @ currents).T * (2 / drive.unit)


class LongBatchColumns:
    """A `ColumnBlock` that the kernel samples in one call, and that can sum its own errors."""

    def __init__(self, stage: _Stage, columns: NDArray[np.intp]) -> None:
        drive, hardware = stage.drive, stage.drive.hardware
        own = slice(columns[0], columns[-1] + 1) if np.ptp(columns) < len(columns) else columns
        self.columns, self.outputs = columns, stage.outputs[own].T
        self.power, self._mapped = stage.power[:, own].sum(axis=1), drive.stage
        self._extra_power = (stage.driven_power[:, own].sum(axis=1) - self.power)[:, None]
        amperes = drive.unit * conductance_unit(hardware)
        self._watts = np.array([[drive.unit * amperes], [hardware.r_tia * amperes**2]])
        adc, tiles = stage.readout.adc, stage.readout.tile_adcs
        pairs = np.concatenate([mapped.targets(columns) for mapped in stage.stages], axis=1)
        self._program = build_program(hardware, pairs.T, with_targets=bool(tiles or drive.index))
        origin, lowest, highest = span = _span(tiles[0] if tiles else adc)
        # With ADCs on the tiles, the kernel adds up whole outputs.
        centre = drive.stage.gain * stage.driven[own] if not tiles else 0.0
        levels = np.empty((0, 0, 2), np.float32)
        if adc is not None:
            step = _step(adc, columns)[:, None]
            exact = centre * _inverse(step) + origin
            nearest = np.clip(np.rint(exact), lowest, highest)
            levels = np.stack([nearest, exact - nearest], axis=-1, dtype=np.float32)
            centre = (nearest - origin) * step
        scales = _scales(drive, stage.readout, columns, amperes)
        self._job = LongBatchJob(
            shared_product=choose_product(shared=True).address,
            own_product=choose_product(shared=False).address if drive.index else 0,
            parts=np.array(stage.parts, np.intp),
            x=stage.x,
            square=stage.square,
            gradient=stage.gradient[own],
            voltages=stage.voltages,
            currents=stage.currents[own],
            adc=TILE_ADC if tiles else NO_ADC if adc is None else STAGE_ADC,
            span=tuple(map(np.float32, span)),
            power_apart=bool(tiles) or not stage.readout.single_read,
            scales=as_floats(scales),
            spreads=as_floats(np.linalg.norm(scales[:, 0] * scales[:, 1], axis=0)),
            noisy=hardware.tia_noise > 0,
            steps=scales[0, 2].copy() if adc is not None else np.ones(len(columns)),
            offsets=np.ascontiguousarray((centre - self.outputs.T) / drive.output_unit),
            levels=levels,
        )

    def sample(
        self, state: State, incoming: Deviations | None, trials: int, check: Callable[[], None],
        gains: GainStreams,
    ) -> ColumnSample:  # fmt: skip
        groups = -(-trials // LANES)
        out = np.empty((groups, *self.outputs.shape, LANES), np.float32)
        return ColumnSample(out, self._run(state, incoming, groups, out, _NO_SUMS, gains))

    def reduce(
        self, state: State, incoming: Deviations | None, sums: OutputSums, gains: GainStreams
    ) -> Array:
        """The power of `sample`. Its deviations go into `sums`, and are never all in memory."""
        return self._run(state, incoming, len(sums.counted) // LANES, NO_DEVIATIONS, sums, gains)

    def _run(
        self, state: State, incoming: Deviations | None, groups: int, out: Floats, sums: OutputSums,
        gains: GainStreams,
    ) -> Array:  # fmt: skip
        power, memory = np.zeros((2, groups * LANES)), job_memory(self._job)
        delta = NO_DEVIATIONS if incoming is None else as_floats(incoming)
        drawn = gains.draw_stage(self._mapped, self.columns, groups)
        sample_rows(self._job, self._program, state, delta, drawn, memory, out, sums, power)
        memristor, tia = power * self._watts
        return np.asarray(by_term(memristor=memristor, tia=tia) + self._extra_power)


def _scales(drive: Drive, readout: Readout, columns: NDArray[np.intp], amperes: float) -> Array:
    """The table `LongBatchJob.scales`."""
    hardware, unit, table = drive.hardware, drive.output_unit, []
    noise = readout.noise_gain * hardware.tia_noise
    spread = np.full(len(columns), 2**0.5 * noise / hardware.r_tia / amperes)
    step = np.full(len(columns), unit) if readout.adc is None else _step(readout.adc, columns)
    for number, (_, _, mapped) in enumerate(drive.stage.tile_rows):
        if readout.tile_adcs:
            step = _step(readout.tile_adcs[number], columns)
        gain = mapped.gain * amperes / mapped.replicas / mapped.kappa[columns] * _inverse(step)
        table += [(gain, spread, step / unit)] * mapped.replicas
    return np.array(table)


def _span(adc: Quantiser | None) -> tuple[float, float, float]:
    """`LongBatchJob.span`. A sign alone has two levels, with 0 V half way between them."""
    if adc is None or not adc.steps:
        return 0.5, 0, 1
    return 0, -adc.steps if adc.signed else 0, adc.steps


def _step(adc: Quantiser, columns: NDArray[np.intp]) -> Array:
    return np.full(len(columns), adc.of_columns(columns).full_scale / (adc.steps or 0.5))


def _inverse(step: Array) -> Array:
    """A converter that never saw a signal has no range, and gives 0."""
    return 1 / np.where(step > 0, step, np.inf)
