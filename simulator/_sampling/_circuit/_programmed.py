"""One chip's stage, programmed once and then read with any rows, as often as wanted.

A `Plan` knows its inputs beforehand and forgets each chip at once. A network's layer gets its
inputs only from the layers before it, so its chips are kept. LANES chips are programmed at a time;
after that, the lanes of a vector take the rows that one chip reads.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from ..._model import Readout, by_term, effects_of, equivalent_volts, is_resistive
from .._column_block import excess_square, never_cancelled, ohmic_power
from .._gains import Gains, GainStreams
from .._kernel import Devices, Floats
from .._vectors import LANES, State, seed_state
from ._tile import ArrayPair, check_wired_size, groups_at_once, tia_noise, with_gains


class StageSampler:
    """Programs chips of one stage. They share its working memory, and so serve one thread."""

    def __init__(self, readout: Readout) -> None:
        self.readout, stage = readout, readout.stage
        wired = is_resistive(stage.hardware)
        if wired:
            check_wired_size(*stage.tile)
        # With ideal wires, a tile's width changes nothing but which columns share a gain.
        self._tiles = [
            _Tile(readout, number, columns)
            for number in range(len(stage.tile_rows))
            for columns in stage.column_blocks(stage.tile[1] if wired else None)
        ]

    @property
    def is_matrix(self) -> bool:
        """Whether a chip is its `matrix`, between the DAC and the ADC if it has those."""
        readout, effects = self.readout, effects_of(self.readout.stage.hardware)
        linear = all(traits.linear or key in ("dac", "adc") for key, traits in effects.items())
        alike = effects.all_are("reads_alike") and readout.single_read
        return linear and alike and not readout.tile_adcs

    def program(
        self, stream: tuple[int, ...], chips: int, place: tuple[int, ...] = ()
    ) -> list["ProgrammedStage"]:
        """The first `chips`, at most LANES, of a `stream`: a seed and the numbers that follow it.

        A chip does not depend on how many are asked for. The stages of one chip have the same
        `stream`, and so the same gain of the chip, and each has a `place` of its own.
        """
        found = [ProgrammedStage(self.readout, []) for _ in range(chips)]
        streams, numbers = GainStreams(stream, place), itertools.count()
        for tile in self._tiles:
            gains = streams.of_tile_row(tile.tile_row).draw(tile.stage, tile.indices, 1)
            for replica in range(tile.stage.replicas):
                cells, kept = tile.devices.program(seed_state(*stream, *place, next(numbers)))
                for lane, chip in enumerate(found):
                    own = kept[..., lane].copy() if tile.devices.reads_vary else None
                    gain = gains[:, replica : replica + 1, ..., lane : lane + 1].copy()
                    chip.tiles.append(_ProgrammedTile(tile, cells[..., lane].copy(), own, gain))
        return found


@dataclass(frozen=True, eq=False)
class ProgrammedStage:
    """One chip's stage, between its converters."""

    readout: Readout
    tiles: list["_ProgrammedTile"]

    def read(self, inputs: Array, state: State, *, metered: bool = False) -> tuple[Array, Array]:
        """One product for each row of `inputs`, in volts, with new read noise and TIA noise.

        Returns:
            The outputs, rows × columns in volts, and the watts in each of `POWER_TERMS`, summed
            over the rows. The watts mean nothing unless the read is `metered`.
        """
        total = np.zeros((len(inputs), self.readout.stage.width), inputs.dtype)
        power = by_term(tia=0.0)
        for volts, weight, duration in self.readout.reads(inputs):
            volts = equivalent_volts(self.readout.stage.hardware, volts)
            for own in self.tiles:
                outputs, watts = own.read(volts[:, own.tile.lines], state, metered)
                outputs *= weight
                total[:, own.tile.columns] += outputs
                power += duration * watts
        return self.readout.converted(total), power

    def matrix(self) -> Array:
        """The weights that the chip really has, wires included, where all its reads are alike."""
        weights = np.zeros((self.readout.stage.lines, self.readout.stage.width))
        for own in self.tiles:
            weights[own.tile.lines, own.tile.columns] += own.transfer() * own.tile.ohms
        return weights


class _Tile:
    """What all chips share of some columns of a tile row."""

    def __init__(self, readout: Readout, tile_row: int, columns: NDArray[np.intp]) -> None:
        _, self.lines, stage = readout.stage.tile_rows[tile_row]
        self.tile_row, self.stage, self.indices = tile_row, stage, columns
        self.hardware, self.targets = stage.hardware, stage.targets(columns)
        unbroken = np.ptp(columns) < len(columns)  # A slice is faster than the same indices.
        self.columns = slice(columns[0], columns[-1] + 1) if unbroken else columns
        self.ohms: Array = stage.gain / stage.replicas / stage.kappa[columns]
        """The volts out for each ampere between the two arrays."""
        self.adc = readout.tile_adcs[tile_row].of_columns(columns) if readout.tile_adcs else None
        self.devices, self.wired = Devices(self.hardware, self.targets), is_resistive(self.hardware)
        self.groups = groups_at_once(self.targets.size)

    @cached_property
    def pair(self) -> ArrayPair:
        return ArrayPair(self.hardware, self.targets, 1.0, never_cancelled, solved=self.wired)

    @cached_property
    def copies(self) -> Devices:
        """The devices once for each of the `groups`, to draw read noise for that many at once."""
        return Devices(self.hardware, np.tile(self.targets, (self.groups, 1, 1, 1)))


class _ProgrammedTile:
    """One chip's devices in a tile, as `Devices.program` gives them. `kept` is for read noise."""

    def __init__(self, tile: _Tile, cells: Floats, kept: Floats | None, gains: Gains) -> None:
        self.tile, self._cells, self._kept, self._gains = tile, cells, kept, gains
        self._solved: Array | None = None
        self._reduced: tuple[Array, Array] | None = None

    def read(self, volts: Array, state: State, metered: bool) -> tuple[Array, Array]:
        """The tile's share of the outputs, after any ADCs of its own, and its watts."""
        tile, hardware, watts = self.tile, self.tile.hardware, by_term(tia=0.0)
        if self._kept is not None:
            difference, watts = self._read_in_lanes(volts, state, metered)
        elif metered and not tile.wired:
            pair = self._conductances()
            currents = volts @ pair.astype(volts.dtype)
            difference = currents[0] - currents[1]
            watts = ohmic_power(hardware, volts, pair, currents)
            if hardware.nonlinearity:
                excess = excess_square(hardware, volts).sum(axis=0)
                watts += by_term(memristor=excess @ pair.sum(axis=(0, 2)))
        else:
            difference = volts @ self.transfer().astype(volts.dtype)
            if metered:
                watts = self._wired_power(volts)
        if hardware.tia_noise:
            noise = tia_noise(hardware, state, (2, *difference.shape), np.float32)
            difference += (noise[0] - noise[1]) / hardware.r_tia
        outputs = difference * tile.ohms
        return outputs if tile.adc is None else tile.adc.convert(outputs), watts

    def transfer(self) -> Array:
        """The amperes between the two arrays for each volt: lines × columns."""
        if not self.tile.wired:
            return np.asarray(np.subtract(*self._conductances()))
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

    def _conductances(self) -> Array:
        return self.tile.targets + self.tile.devices.unit * self._gained_cells().astype(np.float64)

    def _with_gains(self, cells: Floats) -> Floats:
        if not self._gains.size:
            return cells
        return with_gains(cells, self.tile.targets / self.tile.devices.unit, self._gains)

    def _read_in_lanes(
        self, volts: Array, state: State | None, metered: bool = True
    ) -> tuple[Array, Array]:
        """Each row in a lane of its own, with read noise if there is a `state` to draw it from."""
        tile, (count, lines) = self.tile, volts.shape
        calls = -(-count // (tile.groups * LANES))
        padded = np.zeros((calls, tile.groups, LANES, lines), "f8" if tile.wired else "f4")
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
