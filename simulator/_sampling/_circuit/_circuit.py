"""Lays a design's stages out as strips of tiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._design import Design
from ..._errors import InputError
from ..._mapping import PANEL_ENTRIES
from .._direct import DirectPanel, cost_per_device
from .._panel import Drive, Layout, Panel
from ._converters import adcs_of, dac_of
from ._strip import Band, Strip
from ._tiles import bands, tile_shape
from ._wired import WiredTile, wired_cost

MAX_WIRED_DEVICES = 2048 * 2048
"""In one array with wires. A thread needs about 300 bytes for each."""

_DRAWS_A_SUM, _DRAWS_A_CONVERSION = 3, 8

_LEAST_LINES = 64
"""Lower tiles do not widen a strip any further, or its outputs would outgrow the cache."""


class Circuit:
    """The wires, tiles and converters of a design, with the ranges that `batch` calibrates."""

    def __init__(self, design: Design, batch: Array) -> None:
        self.design = design
        self.dac, self.adcs = dac_of(design, batch), adcs_of(design, batch)
        self._solved = design.hardware.wires is not None

    def layout(self, drive: Drive) -> Layout:
        """A stage's strips. With ideal wires, the direct kernel samples each tile."""
        stage, adc, ideal = drive.stage, self.adcs[drive.index], bands(drive)
        driven = ideal
        if self.dac is not None and drive.index == 0:
            driven = bands(replace(drive, voltages=self.dac.convert(drive.voltages)))
        rows = [
            Band(lines, band, fed, self._tiles(lines, fed))
            for (lines, band), (_, fed) in zip(ideal, driven, strict=True)
        ]
        lines, width = tile_shape(stage, drive.hardware)
        if self._solved:
            _check_size(lines, width)
            column = sum(wired_cost(band.driven, width) for band in rows)
        else:
            column = 2 * stage.replicas * len(stage.weights) * cost_per_device(drive)
            lines = max(lines, min(len(stage.weights), _LEAST_LINES))
            width = max(1, PANEL_ENTRIES // (lines * stage.replicas * int(cost_per_device(drive))))
        column += len(drive.voltages) * (_DRAWS_A_SUM * len(rows) + _DRAWS_A_CONVERSION * bool(adc))
        strips = [partial(Strip, rows, adc, columns) for columns in stage.panels(width)]
        return Layout(strips, column * len(stage.built))

    def settle(self, outputs: Array) -> None:
        """Put outputs that were rebuilt from deviations back on exactly the last ADC's levels."""
        if (adc := self.adcs[-1]) is not None:
            built = self.design.stages[-1].built
            outputs[..., built] = adc.convert(outputs[..., built])

    def _tiles(self, lines: slice, drive: Drive) -> Callable[[NDArray[np.intp]], Panel]:
        if self._solved:
            return partial(WiredTile, drive)
        x = np.ascontiguousarray(drive.voltages / drive.unit, np.float32)
        square = np.einsum("rj,rj->j", drive.voltages, drive.voltages)
        return partial(DirectPanel, drive, x=x, square=square)


def _check_size(lines: int, columns: int) -> None:
    if lines * columns > MAX_WIRED_DEVICES:
        raise InputError(
            f"an array of {lines:,} × {columns:,} is too large to solve with wires: the limit is "
            f"{MAX_WIRED_DEVICES:,} devices. Split it with tile=512, or --tile 512"
        )
