"""Panels of a first stage that reads a long batch through ideal wires, with its tiles and ADCs."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from ..._model import PANEL_ENTRIES, Adcs, Bank, Quantiser, by_term, effects_of
from .._panel import Cut, Deviations, Drive, PanelSample
from .._vectors import LANES, State
from ._many_rows import NO_ADC, STAGE_ADC, TILE_ADC, Part, Sweep, sweep_memory, sweep_rows
from ._output_sums import OutputSums
from ._product import COLUMNS, choose_product, packed
from ._program import Floats, build_program, conductance_unit

_LEAST_ROWS = 64

_MOST_BITS, _MOST_TILE_BITS = 24, 16
"""float32 counts the levels of the first exactly, and rounds a whole current by a small part of a
step of the second."""

_PRODUCTS_A_DRAW, _DRAWS_AN_OUTPUT = 16, 1
_SET_UP_COLUMNS = 256
_NO_ADCS = Adcs(None, ())
_NO_OUTPUTS = np.empty((0, 0, 0, LANES), np.float32)
_NO_SUMS = OutputSums.of(np.empty((0, 0)), np.empty(0), np.empty(0), 0)


def is_batched(drive: Drive, adcs: Adcs = _NO_ADCS) -> bool:
    """Whether `batched_cut` can sample a stage with ideal wires, and is the faster way."""
    if drive.index > 0 or len(drive.voltages) < _LEAST_ROWS or drive.hardware.read_noise:
        return False
    if adcs.sections:
        adc = adcs.sections[0]
        return adc.steps > 0 and adc.bits <= _MOST_TILE_BITS and effects_of(drive.hardware).random
    return adcs.output is None or (adcs.output.steps > 0 and adcs.output.bits <= _MOST_BITS)


def batched_cut(drive: Drive, dac: Quantiser | None = None, adcs: Adcs = _NO_ADCS) -> Cut:
    """A stage's panels."""
    bank, rows, stage = drive.bank, len(drive.voltages), _Stage(drive, dac, adcs)
    column = sum(
        part.lines * (2 + (rows + part.triangle_rows / 2) / _PRODUCTS_A_DRAW)
        for part in stage.parts
    )
    column += rows * _DRAWS_AN_OUTPUT
    width = COLUMNS * max(1, int(4 * PANEL_ENTRIES / column / COLUMNS))
    builders = [partial(BatchPanel, stage, columns) for columns in bank.panels(width)]
    return Cut(builders, column * len(bank.built))


class _Band(NamedTuple):
    """What drives a row of tiles."""

    x: Array
    square: Array
    """Each word line's squared voltage, summed over the rows."""
    reduced: Array
    """Rows with the same products of any two word lines, summed over the rows."""
    triangular: bool

    @classmethod
    def of(cls, x: Array, triangular: bool) -> "_Band":
        rows, lines = x.shape
        square = np.einsum("rj,rj->j", x, x)
        if triangular or 8 * rows < lines:
            return cls(x, square, x[:lines], triangular)
        if rows > lines:
            # Several times faster than QR. Lines without a voltage, which are common, stay zero.
            with suppress(np.linalg.LinAlgError):
                gram = x.T @ x
                gram[np.diag_indices(lines)] += square == 0
                return cls(x, square, np.linalg.cholesky(gram).T * (square > 0), True)
        return cls(x, square, np.asarray(np.linalg.qr(x, mode="r")), True)

    def heat(self, bank: Bank, pair: Array) -> tuple[Array, Array]:
        """Each column's noise-free watts, and the currents of the reduced rows."""
        currents = self.reduced @ pair
        tia = bank.hardware.r_tia * np.einsum("srk,srk->k", currents, currents)
        watts = by_term(memristor=(self.square @ pair).sum(axis=0), tia=tia)
        return bank.replicas * watts, currents


class _Stage:
    """What a stage's panels share, and all of their set-up that takes a matrix product."""

    def __init__(self, drive: Drive, dac: Quantiser | None, adcs: Adcs) -> None:
        self.drive, self.adcs, bank = drive, adcs, drive.bank
        driven = drive.voltages if dac is None else dac.convert(drive.voltages)
        self.banks = {section.bank: section.lines for section in bank.sections}
        """The sections that have targets of their own."""
        lines = sum(part.lines for part in self.banks)
        self.pull = np.zeros((bank.width, lines, 2), np.float32)
        self.power, self.driven_power = (by_term(tia=np.zeros(bank.width)) for _ in range(2))
        weights, squares = np.zeros((bank.lines, bank.width)), np.empty(lines)
        voltages: list[Floats] = []
        parts, place = {}, 0
        for band in bank.bands:
            triangular = drive.triangular and band.start == 0
            ideal = fed = _Band.of(drive.voltages[:, band], triangular)
            if dac is not None:
                fed = _Band.of(driven[:, band], triangular)
            where = self._pack(fed, band.start, voltages)
            for own in (own for own, lines in self.banks.items() if lines == band):
                parts[own] = Part(place, own.lines, *where)
                places = slice(place, place + own.lines)
                squares[places], place = fed.square, places.stop
                self._add(own, ideal, fed, places, weights[band])
        self.banks = {own: self.banks[own] for own in parts}
        self.parts = [parts[s.bank] for s in bank.sections for _ in range(s.bank.replicas)]
        self.x, self.square = np.concatenate(voltages), _floats(squares / drive.unit**2)
        self.outputs = weights.T @ drive.voltages.T
        """Columns × rows, without the DAC and then with it."""
        self.driven = self.outputs if dac is None else weights.T @ driven.T

    def _pack(self, band: _Band, line: int, voltages: list[Floats]) -> tuple[int, ...]:
        """Append a band's voltages, and return the fields of a `Part` that find them."""
        drive, rows = self.drive, len(band.x)
        x = triangle = sum(map(len, voltages))
        voltages.append(packed(band.x, drive.unit))
        if not np.may_share_memory(band.reduced, band.x):
            triangle += len(voltages[-1])
            voltages.append(packed(band.reduced, drive.unit))
        skips = -line if drive.triangular else -rows, 0 if band.triangular else -rows
        return x, skips[0], triangle, skips[1], len(band.reduced)

    def _add(self, own: Bank, ideal: _Band, fed: _Band, places: slice, weights: Array) -> None:
        """Take in the noise-free devices of a section, and of its copies."""
        drive = self.drive
        copies = sum(section.bank is own for section in drive.bank.sections)
        reduced = _floats(fed.reduced * (2 / drive.unit))
        for columns in own.panels(_SET_UP_COLUMNS):
            pair = own.targets(columns)
            weights[:, columns] += (pair[0] - pair[1]) * (copies / own.kappa[columns])
            watts, currents = fed.heat(own, pair)
            self.driven_power[:, columns] += copies * watts
            self.power[:, columns] += copies * (watts if ideal is fed else ideal.heat(own, pair)[0])
            currents /= drive.unit * conductance_unit(drive.hardware)
            self.pull[columns, places] = (reduced.T @ _floats(currents)).T


class BatchPanel:
    """A `Panel` that the kernel samples in one call, and that can sum its own errors."""

    def __init__(self, stage: _Stage, columns: NDArray[np.intp]) -> None:
        drive, hardware = stage.drive, stage.drive.hardware
        own = slice(columns[0], columns[-1] + 1) if np.ptp(columns) < len(columns) else columns
        self.columns, self.outputs = columns, stage.outputs[own].T
        self.power = stage.power[:, own].sum(axis=1)
        self._extra_power = (stage.driven_power[:, own].sum(axis=1) - self.power)[:, None]
        amperes = drive.unit * conductance_unit(hardware)
        self._watts = np.array([[drive.unit * amperes], [hardware.r_tia * amperes**2]])
        adc, tiles = stage.adcs
        pairs = np.concatenate([bank.targets(columns) for bank in stage.banks], axis=1)
        self._program = build_program(hardware, pairs.T, with_targets=bool(tiles))
        lowest, highest = _range(tiles[0] if tiles else adc)
        # With ADCs on the tiles, the kernel adds up whole outputs.
        centre = drive.bank.gain * stage.driven[own] if not tiles else 0.0
        levels = np.empty((0, 0, 2), np.float32)
        if adc is not None:
            step = _step(adc, columns)[:, None]
            exact = centre * _inverse(step)
            nearest = np.clip(np.rint(exact), lowest, highest)
            centre, levels = nearest * step, np.stack([nearest, exact - nearest], -1, dtype="f4")
        self._sweep = Sweep(
            product=choose_product().address,
            parts=np.array(stage.parts, np.intp),
            x=stage.x,
            square=stage.square,
            pull=stage.pull[own],
            adc=TILE_ADC if tiles else NO_ADC if adc is None else STAGE_ADC,
            lowest=np.float32(lowest),
            highest=np.float32(highest),
            scales=_scales(drive, stage.adcs, columns, amperes),
            noisy=hardware.tia_noise > 0,
            offsets=_floats((centre - self.outputs.T) / drive.output_unit),
            levels=levels,
        )

    def sample(
        self, state: State, incoming: Deviations | None, groups: int, check: Callable[[], None]
    ) -> PanelSample:
        out = np.empty((groups, *self.outputs.shape, LANES), np.float32)
        return PanelSample(out, self._run(state, groups, out, _NO_SUMS))

    def reduce(self, state: State, sums: OutputSums) -> Array:
        """The power of `sample`. Its deviations go into `sums`, and are never all in memory."""
        return self._run(state, len(sums.counted) // LANES, _NO_OUTPUTS, sums)

    def _run(self, state: State, groups: int, out: Floats, sums: OutputSums) -> Array:
        power = np.zeros((2, groups * LANES))
        sweep_rows(self._sweep, self._program, state, sweep_memory(self._sweep), out, sums, power)
        memristor, tia = power * self._watts
        return by_term(memristor=memristor, tia=tia) + self._extra_power


def _scales(drive: Drive, adcs: Adcs, columns: NDArray[np.intp], amperes: float) -> Floats:
    """The table `Sweep.scales`."""
    hardware, unit, table = drive.hardware, drive.output_unit, []
    spread = np.full(len(columns), 2**0.5 * hardware.tia_noise / hardware.r_tia / amperes)
    step = np.full(len(columns), unit) if adcs.output is None else _step(adcs.output, columns)
    for number, (_, _, bank) in enumerate(drive.bank.sections):
        if adcs.sections:
            step = _step(adcs.sections[number], columns)
        gain = bank.gain * amperes / bank.replicas / bank.kappa[columns] * _inverse(step)
        table += [(gain, spread, step / unit)] * bank.replicas
    gains = np.linalg.norm([row[0] for row in table], axis=0)
    return _floats(np.array([*table, (gains, gains * spread, step / unit)]))


def _range(adc: Quantiser | None) -> tuple[int, int]:
    return (0, 0) if adc is None else (-adc.steps if adc.signed else 0, adc.steps)


def _step(adc: Quantiser, columns: NDArray[np.intp]) -> Array:
    return np.broadcast_to(adc.of_columns(columns).full_scale, len(columns)) / adc.steps


def _inverse(step: Array) -> Array:
    """A converter that never saw a signal has no range, and gives 0."""
    return 1 / np.where(step > 0, step, np.inf)


def _floats(array: Array) -> Floats:
    return np.ascontiguousarray(array, np.float32)
