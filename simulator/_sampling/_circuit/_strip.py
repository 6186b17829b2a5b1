"""A strip is some columns of a stage: its tiles from top to bottom, between their converters."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array, single_threaded_blas
from ..._model import Quantiser, by_term
from .._panel import Deviations, Drive, Panel, PanelSample
from .._vectors import LANES, State, seed_state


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
    """The outputs and the power, as in `Panel`, of some bands together."""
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
    tile: Callable[[NDArray[np.intp]], Panel]
    """Builds the tile that has the given columns."""
    adc: Quantiser | None


class Strip:
    """A `Panel` that adds up the outputs of its tiles, and then converts them."""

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
    ) -> PanelSample:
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
        return PanelSample(converted, power)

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
