"""Lays a design's stages out as strips of tiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array, InputError, option, single_threaded_blas
from ..._model import PANEL_ENTRIES, Problem, Quantiser, by_term, is_resistive
from .._column_block import ColumnBlock, ColumnSample, Cut, Deviations, Drive
from .._kernel import cost_per_device, is_long_batch, long_batch_cut, short_batch_builder
from .._vectors import LANES, State, seed_state
from ._tile import WiredTile, wired_cost

MAX_WIRED_DEVICES = 2048 * 2048
"""In one array with wires. A thread needs about 300 bytes for each."""

_DRAWS_A_SUM, _DRAWS_A_CONVERSION = 3, 8

_LEAST_LINES = 64
"""Lower tiles do not widen a strip any further, or its outputs would outgrow the cache."""


class Circuit:
    """The wires, tiles and converters of a design, with the ranges that its batch calibrates."""

    def __init__(self, problem: Problem) -> None:
        self.layout, self.readouts = problem.layout, problem.readouts
        self._solved = is_resistive(problem.hardware)

    def cut(self, drive: Drive) -> Cut:
        """A stage's strips. With ideal wires, the direct kernel samples each tile."""
        readout = self.readouts[drive.index]
        if not self._solved and is_long_batch(drive, readout):
            return long_batch_cut(drive, readout)
        stage, adc, own, ideal = drive.stage, readout.adc, readout.tile_adcs, bands(drive)
        driven = ideal
        if readout.dac is not None:
            driven = bands(replace(drive, voltages=readout.driven(drive.voltages)))
        rows = [
            Band(
                tile_row.lines, band, fed, self._tiles(tile_row.lines, fed), own[i] if own else None
            )
            for i, (tile_row, band, fed) in enumerate(
                zip(stage.tile_rows, ideal, driven, strict=True)
            )
        ]
        lines, width = stage.tile
        if self._solved:
            _check_size(lines, width)
            column = sum(wired_cost(band.driven, width) for band in rows)
        else:
            column = 2 * stage.replicas * stage.lines * len(stage.slices) * cost_per_device(drive)
            lines = max(lines, min(stage.lines, _LEAST_LINES))
            width = max(1, PANEL_ENTRIES // (lines * stage.replicas * int(cost_per_device(drive))))
        column += len(drive.voltages) * (
            _DRAWS_A_SUM * len(rows) + _DRAWS_A_CONVERSION * (bool(adc) + len(own))
        )
        strips = [partial(TiledColumns, rows, adc, columns) for columns in stage.panels(width)]
        return Cut(strips, column * len(stage.built))

    def settle(self, outputs: Array) -> None:
        """Put outputs that were rebuilt from deviations back on exactly the last ADC's levels."""
        if (adc := self.readouts[-1].adc) is not None:
            built = self.layout.stages[-1].built
            outputs[..., built] = adc.of_columns(built).convert(outputs[..., built])

    def _tiles(self, lines: slice, drive: Drive) -> Callable[[NDArray[np.intp]], ColumnBlock]:
        return partial(WiredTile, drive) if self._solved else short_batch_builder(drive)


def _check_size(lines: int, columns: int) -> None:
    if lines * columns > MAX_WIRED_DEVICES:
        raise InputError(
            f"an array of {lines:,} × {columns:,} is too large to solve with wires: the limit is "
            f"{MAX_WIRED_DEVICES:,} devices. Split it with {option('tile', 512)}"
        )


def bands(drive: Drive) -> list[Drive]:
    """For each of the stage's tile_rows, the drive of a stage that has only that."""
    return [
        replace(
            drive,
            stage=stage,
            voltages=drive.voltages[:, lines],
            triangular=drive.triangular and lines.start == 0,
        )
        for _, lines, stage in drive.stage.tile_rows
    ]


def noise_free(drives: list[Drive], columns: NDArray[np.intp]) -> tuple[Array, Array]:
    """The outputs and the power, as in `ColumnBlock`, of some bands together."""
    outputs, power = np.zeros((len(drives[0].voltages), len(columns))), by_term(tia=0.0)
    for drive in drives:
        stage, x = drive.stage, drive.voltages
        pair = stage.targets(columns)
        currents = x @ pair
        outputs += (currents[0] - currents[1]) / stage.kappa[columns]
        power += by_term(
            memristor=stage.replicas * np.einsum("rj,rj->j", x, x) @ pair.sum(axis=(0, 2)),
            tia=stage.replicas * drive.hardware.r_tia * np.vdot(currents, currents),
        )
    return outputs, power


class Band(NamedTuple):
    """A row of tiles."""

    lines: slice
    ideal: Drive
    """Its drive without the DAC."""
    driven: Drive
    tile: Callable[[NDArray[np.intp]], ColumnBlock]
    """Builds the tile that has the given columns."""
    adc: Quantiser | None


class TiledColumns:
    """A `ColumnBlock` that adds up the outputs of its tiles, and then converts them."""

    def __init__(self, bands: list[Band], adc: Quantiser | None, columns: NDArray[np.intp]) -> None:
        drive = bands[0].ideal
        self.columns, self._bands, self._adc, self._unit = columns, bands, adc, drive.output_unit
        outputs, power = driven = noise_free([band.ideal for band in bands], columns)
        self.outputs, self.power = outputs, power
        if bands[0].driven is not drive:
            driven = noise_free([band.driven for band in bands], columns)
        self._driven, self._extra_power = driven[0], driven[1] - power
        # A tile holds its outputs for every row. Where that outweighs its devices, it is rebuilt
        # for each block, so that memory does not grow as rows times tiles.
        rows, height = drive.voltages.shape
        rebuilt = len(bands) > 1 and rows > height
        self._tiles = [] if rebuilt else [band.tile(columns) for band in bands]

    def sample(
        self, state: State, incoming: Deviations | None, groups: int, check: Callable[[], None]
    ) -> ColumnSample:
        deviations = np.zeros((groups, *self.outputs.shape, LANES))
        power = np.repeat(self._extra_power[:, None], groups * LANES, axis=1)
        # Each tile runs through all the groups, so each needs a stream of its own.
        entropy = int.from_bytes(state[:3, 0].tobytes(), "little")
        with single_threaded_blas():
            for number, band in enumerate(self._bands):
                check()
                stream = seed_state(entropy, number) if number else state
                errors = None if incoming is None else incoming[:, :, band.lines]
                tile = self._tiles[number] if self._tiles else band.tile(self.columns)
                part = tile.sample(stream, errors, groups, check)
                deviations += self._converted(part.deviations, tile.outputs, band.adc)
                power += part.power
        # The DAC's own error comes last, or its rounding would move an ADC's input of exactly 0.
        converted = self._converted(deviations, self._driven, self._adc)
        if self._driven is not self.outputs:
            converted += ((self._driven - self.outputs) / self._unit)[..., None]
        return ColumnSample(converted, power)

    def _converted(
        self, deviations: Deviations, outputs: Array, adc: Quantiser | None
    ) -> Deviations:
        if adc is None:
            return deviations
        volts = np.multiply(deviations, self._unit, dtype=np.float64)
        volts += outputs[..., None]
        levels = adc.of_columns(self.columns[:, None]).convert(volts)
        levels -= outputs[..., None]
        levels /= self._unit
        return levels
