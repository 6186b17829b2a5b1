"""One chip's tiles behind wires, which are solved once where all their reads are alike."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from ..._model import Readout, by_term
from .._column_block import never_cancelled
from .._gains import Gains
from .._kernel import Devices, Floats, conductance_unit
from .._vectors import LANES, State
from ._tile import ArrayPair, groups_at_once, tia_noise, with_gains


class WiredTile:
    """What all chips share of a tile. They share its working memory, and so serve one thread."""

    def __init__(self, readout: Readout, tile_row: int, columns: NDArray[np.intp]) -> None:
        _, self.lines, stage = readout.stage.tile_rows[tile_row]
        self.columns, self.hardware, self.targets = columns, stage.hardware, stage.targets(columns)
        self.ohms: Array = stage.gain / stage.replicas / stage.kappa[columns]
        """The volts out for each ampere between the two arrays."""
        self.adc = readout.tile_adcs[tile_row].of_columns(columns) if readout.tile_adcs else None
        self.unit, self.groups = conductance_unit(self.hardware), groups_at_once(self.targets.size)
        self.pair = ArrayPair(self.hardware, self.targets, 1.0, never_cancelled, solved=True)

    def converted(self, outputs: Array) -> Array:
        """`outputs` through the tile's own ADCs, if it has any."""
        return outputs if self.adc is None else self.adc.convert(outputs)

    @cached_property
    def copies(self) -> Devices:
        """The devices once for each of the `groups`, to draw read noise for that many at once."""
        return Devices(self.hardware, np.tile(self.targets, (self.groups, 1, 1, 1)))


class ProgrammedTile:
    """One chip's devices in a tile, as `Devices.program` gives them. `kept` is for read noise."""

    def __init__(self, tile: WiredTile, cells: Floats, kept: Floats | None, gains: Gains) -> None:
        self.tile, self._cells, self._kept, self._gains = tile, cells, kept, gains
        self._solved: Array | None = None
        self._reduced: tuple[Array, Array] | None = None

    def read(self, volts: Array, state: State, metered: bool) -> tuple[Array, Array]:
        """The tile's share of the outputs, before any ADCs of its own, and its watts."""
        tile, hardware, watts = self.tile, self.tile.hardware, by_term(tia=0.0)
        if self._kept is not None:
            difference, watts = self._read_in_lanes(volts, state, metered)
        else:
            difference = volts @ self.transfer().astype(volts.dtype)
            if metered:
                watts = self._wired_power(volts)
        if hardware.tia_noise:
            noise = tia_noise(hardware, state, (2, *difference.shape), np.float32)
            difference += (noise[0] - noise[1]) / hardware.r_tia
        return difference * tile.ohms, watts

    def transfer(self) -> Array:
        """The amperes between the two arrays for each volt: lines × columns."""
        pair, lines = self.tile.pair, self._cells.shape[1]
        # Iterating takes a solve for each line here, and as many again for the power.
        if self._solved is None and pair.is_direct(2 * lines):
            (sides,), (forms,) = pair.reduce(self._gained_cells())
            self._solved = (sides[0] - sides[1]) * pair.amperes
            self._reduced = sides, forms
        elif self._solved is None:
            self._solved = self._read_in_lanes(np.eye(lines), None, False)[0]
        return self._solved

    def _wired_power(self, volts: Array) -> Array:
        """The watts that the rows of `volts` cause behind wires, once `transfer` is known."""
        if self._reduced is None:
            # Power is quadratic in the voltages, so their QR triangle causes as much.
            return self._read_in_lanes(np.asarray(np.linalg.qr(volts, mode="r")), None)[1]
        (sides, forms), volts = self._reduced, np.asarray(volts, np.float64)
        gram = volts.T @ volts
        memristor, wire = forms.reshape(2, -1) @ gram.ravel()
        tia = float(np.vdot(sides, gram @ sides))
        return by_term(memristor=memristor, tia=tia, wire=wire) * self.tile.pair.watts

    def _gained_cells(self) -> Floats:
        return self._with_gains(self._cells[None, ..., None])[0, ..., 0]

    def _with_gains(self, cells: Floats) -> Floats:
        if not self._gains.size:
            return cells
        return with_gains(cells, self.tile.targets / self.tile.unit, self._gains)

    def _read_in_lanes(
        self, volts: Array, state: State | None, metered: bool = True
    ) -> tuple[Array, Array]:
        """Each row in a lane of its own, with read noise if there is a `state` to draw it from."""
        tile, (count, lines) = self.tile, volts.shape
        calls = -(-count // (tile.groups * LANES))
        padded = np.zeros((calls, tile.groups, LANES, lines))
        padded.reshape(-1, lines)[:count] = volts
        repeats = tile.groups, 1, 1, 1, LANES
        cells = np.tile(self._cells[..., None], repeats)
        kept = cells if self._kept is None else np.tile(self._kept[..., None], repeats)
        found, power = np.empty((*padded.shape[:3], len(tile.ohms))), by_term(tia=0.0)
        for x, out in zip(np.ascontiguousarray(padded.mT), found, strict=True):
            drawn = cells if state is None else tile.copies.read(state, cells, kept)
            drawn = self._with_gains(drawn)
            difference, part = tile.pair.read(drawn, x[:, None], count, powered=metered)
            out[:] = difference[:, 0].mT
            power += part.sum(axis=(1, 2))
        amperes = found.reshape(-1, len(tile.ohms))[:count] * tile.pair.amperes
        return amperes, power * tile.pair.watts
