"""Lays a design's stages out as strips of tiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._base import Array, InputError, option
from ..._model import PANEL_ENTRIES, Problem, is_resistive
from .._kernel import batched_cut, cost_per_device, direct_builder, is_batched
from .._panel import Cut, Drive, Panel
from ._strip import Band, Strip, bands
from ._wired import WiredTile, wired_cost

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
        if not self._solved and is_batched(drive, readout):
            return batched_cut(drive, readout)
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
        strips = [partial(Strip, rows, adc, columns) for columns in stage.panels(width)]
        return Cut(strips, column * len(stage.built))

    def settle(self, outputs: Array) -> None:
        """Put outputs that were rebuilt from deviations back on exactly the last ADC's levels."""
        if (adc := self.readouts[-1].adc) is not None:
            built = self.layout.stages[-1].built
            outputs[..., built] = adc.of_columns(built).convert(outputs[..., built])

    def _tiles(self, lines: slice, drive: Drive) -> Callable[[NDArray[np.intp]], Panel]:
        return partial(WiredTile, drive) if self._solved else direct_builder(drive)


def _check_size(lines: int, columns: int) -> None:
    if lines * columns > MAX_WIRED_DEVICES:
        raise InputError(
            f"an array of {lines:,} × {columns:,} is too large to solve with wires: the limit is "
            f"{MAX_WIRED_DEVICES:,} devices. Split it with {option('tile', 512)}"
        )
