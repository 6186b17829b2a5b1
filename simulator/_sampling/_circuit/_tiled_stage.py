"""The general way to sample a stage: with any tiles, wires, converters and reads.

A product is a list of reads. A tile gets the rows of all the reads one after another, so every
read finds the same programmed devices, with read noise and TIA noise of its own. The outputs are
summed with the reads' weights and over the tile rows, and pass the ADCs where the `Readout` says.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import Array, single_threaded_blas
from ..._model import (
    COLUMN_BLOCK_ENTRIES,
    Quantiser,
    Readout,
    by_term,
    equivalent_volts,
    is_resistive,
)
from .._column_block import ColumnBlock, ColumnSample, Cut, Deviations, Drive, noise_free
from .._gains import GainStreams
from .._kernel import cost_per_device, short_batch_builder
from .._vectors import LANES, State, seed_state
from ._tile import GeneralTile, RecordedTile, check_wired_size, general_cost

_DRAWS_A_SUM, _DRAWS_A_CONVERSION = 3, 8

_LEAST_LINES = 64
"""Lower tiles do not widen a column block any further, or its outputs would outgrow the cache."""


class TiledStage:
    """What a stage's column blocks share. If there is a `record`, their tiles are added to it."""

    def __init__(self, drive: Drive, readout: Readout, record: list[RecordedTile] | None) -> None:
        self.readout, self._record, reads = readout, record, readout.reads(drive.voltages)
        self._weights, self._drive = [read.weight for read in reads], drive
        self._inputs = drive.voltages
        self.ideal = self.driven = _tile_rows(drive)
        """Each tile row's drive: by the exact inputs, and by the reads' `equivalent_volts`."""
        if readout.dac is not None or not readout.single_read or drive.hardware.nonlinearity:
            # The rows that cause the power of pulses come last, and have no part in the outputs.
            reads += readout.loads(drive.voltages) if readout.pulsed else []
            driven = equivalent_volts(drive.hardware, np.vstack([read.volts for read in reads]))
            durations = tuple((len(read.volts), read.duration) for read in reads)
            self._drive = replace(drive, voltages=driven, durations=durations)
            self.driven = _tile_rows(self._drive)
        self._solved = is_resistive(drive.hardware) or record is not None
        self.tiles = [self._builder(number, own) for number, own in enumerate(self.driven)]
        """For each tile row, what builds the tile that has the given columns."""

    def cut(self) -> Cut:
        """The stage's column blocks. With wires, each is one tile wide."""
        drive, stage, readout = self._drive, self.readout.stage, self.readout
        lines, width = stage.tile
        if self._solved:
            check_wired_size(lines, width)
            column = sum(general_cost(own, width) for own in self.driven)
        else:
            column = 2 * stage.replicas * stage.lines * len(stage.slices) * cost_per_device(drive)
            lines = max(lines, min(stage.lines, _LEAST_LINES))
            width = max(
                1, COLUMN_BLOCK_ENTRIES // (lines * stage.replicas * int(cost_per_device(drive)))
            )
        adcs = bool(readout.adc) + len(readout.tile_adcs)
        column += len(drive.voltages) * (
            _DRAWS_A_SUM * len(self.tiles) + _DRAWS_A_CONVERSION * adcs
        )
        builders = [partial(TiledColumns, self, columns) for columns in stage.column_blocks(width)]
        return Cut(builders, column * len(stage.built))

    def read_deviations(self, incoming: Deviations) -> Deviations:
        """The deviations of the reads' voltages, from those of each chip's inputs."""
        if self.driven is self.ideal:
            return incoming
        groups, rows, lines, _ = incoming.shape
        inputs = self._inputs + self._drive.unit * np.moveaxis(incoming, 3, 1).astype(np.float64)
        reads = self.readout.reads(inputs.reshape(-1, lines))
        volts = np.concatenate([r.volts.reshape(groups, LANES, rows, lines) for r in reads], axis=2)
        volts = equivalent_volts(self._drive.hardware, volts)
        return np.moveaxis((volts - self._drive.voltages) / self._drive.unit, 1, 3)

    def summed(self, values: NDArray[Any], axis: int) -> NDArray[Any]:
        """The weighted sum over the reads, whose rows lie one after another along `axis`."""
        if self.readout.single_read:
            return values
        ends = len(self._inputs) * np.arange(1, len(self._weights) + 1)
        parts = zip(self._weights, np.split(values, ends, axis), strict=False)
        return np.asarray(sum(weight * part for weight, part in parts))

    def _builder(self, number: int, drive: Drive) -> Callable[[NDArray[np.intp]], ColumnBlock]:
        if self._record is not None:
            return partial(_recorded, self._record, number, drive)
        # The fused kernel sums the power over all its rows, so they must last equally long.
        fused = not self._solved and len(drive.reads) == 1
        return short_batch_builder(drive) if fused else partial(GeneralTile, drive)


class TiledColumns:
    """A `ColumnBlock` that adds up the outputs of its tiles, and then converts them."""

    def __init__(self, stage: TiledStage, columns: NDArray[np.intp]) -> None:
        drive = stage.ideal[0]
        self.columns, self._stage, self._unit = columns, stage, drive.output_unit
        self.outputs, self.power = outputs, power = _noise_free(stage.ideal, columns)
        if stage.driven is not stage.ideal:
            outputs, power = _noise_free(stage.driven, columns)
        self._by_read, self._driven = outputs, stage.summed(outputs, 0)
        self._extra_power = power - self.power
        # A tile holds its outputs for every row. Where that outweighs its devices, it is rebuilt
        # for each block of trials, so that memory does not grow as rows times tiles.
        rows, height = stage.driven[0].voltages.shape
        rebuilt = len(stage.tiles) > 1 and rows > height
        self._tiles = [] if rebuilt else [build(columns) for build in stage.tiles]

    def sample(
        self, state: State, incoming: Deviations | None, trials: int, check: Callable[[], None],
        gains: GainStreams,
    ) -> ColumnSample:  # fmt: skip
        groups = -(-trials // LANES)
        stage, readout = self._stage, self._stage.readout
        by_read = readout.each_read and readout.adc is not None
        deviations = np.zeros((groups, *(self._by_read if by_read else self.outputs).shape, LANES))
        power = np.repeat(self._extra_power[:, None], groups * LANES, axis=1)
        incoming = None if incoming is None else stage.read_deviations(incoming)
        # Each tile runs through all the groups, so each needs a stream of its own.
        entropy = int.from_bytes(state[:3, 0].tobytes(), "little")
        with single_threaded_blas():
            for number, (_, lines, _) in enumerate(readout.stage.tile_rows):
                check()
                stream = seed_state(entropy, number) if number else state
                errors = None if incoming is None else incoming[:, :, lines]
                tile = self._tiles[number] if self._tiles else stage.tiles[number](self.columns)
                part = tile.sample(stream, errors, trials, check, gains.of_tile_row(number))
                adc = readout.tile_adcs[number] if readout.tile_adcs else None
                own = part.deviations
                deviations += own if by_read else self._read_out(own, tile.outputs, adc)
                power += part.power
        # The DAC's own error comes last, or its rounding would move an ADC's input of exactly 0.
        if by_read:
            converted = self._read_out(deviations, self._by_read, readout.adc)
        else:
            converted = self._converted(deviations, self._driven, readout.adc)
        if self._driven is not self.outputs:
            converted += ((self._driven - self.outputs) / self._unit)[..., None]
        return ColumnSample(converted, power)

    def _read_out(
        self, deviations: Deviations, outputs: Array, adc: Quantiser | None
    ) -> Deviations:
        """From the rows of all the reads, the deviations of their sum through `adc`."""
        summed = self._stage.summed
        if self._stage.readout.each_read:
            return summed(self._converted(deviations, outputs, adc), 1)
        return self._converted(summed(deviations, 1), summed(outputs, 0), adc)

    def _converted(
        self, deviations: Deviations, outputs: Array, adc: Quantiser | None
    ) -> Deviations:
        """The deviations from `outputs` once the sum of the two has passed `adc`."""
        if adc is None:
            return deviations
        volts = np.multiply(deviations, self._unit, dtype=np.float64)
        volts += outputs[..., None]
        levels = adc.of_columns(self.columns[:, None]).convert(volts)
        levels -= outputs[..., None]
        levels /= self._unit
        return levels


def _tile_rows(drive: Drive) -> list[Drive]:
    """For each of the stage's tile rows, the drive of a stage that has only that."""
    return [
        replace(
            drive,
            stage=stage,
            voltages=drive.voltages[:, lines],
            triangular=drive.triangular and lines.start == 0,
        )
        for _, lines, stage in drive.stage.tile_rows
    ]


def _noise_free(drives: list[Drive], columns: NDArray[np.intp]) -> tuple[Array, Array]:
    """The noise-free outputs and power of some columns, summed over the tile rows."""
    outputs, power = np.zeros((len(drives[0].voltages), len(columns))), by_term(tia=0.0)
    for drive in drives:
        _, volts, watts = noise_free(drive, columns, drive.stage.targets(columns))
        outputs += volts
        power += watts
    return outputs, power


def _recorded(
    record: list[RecordedTile], tile_row: int, drive: Drive, columns: NDArray[np.intp]
) -> ColumnBlock:
    record.append(RecordedTile(tile_row, columns, []))
    return GeneralTile(drive, columns, record[-1].replicas)
