"""One pair of arrays on one chip: its currents and its heat under any rows of voltages.

The kernel works on LANES chips at once. Once a chip is programmed, those lanes take its reads.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._base import Array
from .._model import Hardware, by_term, is_resistive
from .._sampling._circuit import Solver
from .._sampling._kernel import Devices, Floats
from .._sampling._vectors import LANES, State

_DEVICES_AT_ONCE = 1 << 13


class PairTargets:
    """The `targets` of a pair, (+, −) × lines × columns in siemens, from which chips are drawn."""

    def __init__(self, hardware: Hardware, targets: Array) -> None:
        self.hardware, self.targets, self.devices = hardware, targets, Devices(hardware, targets)
        self.solver = None
        if is_resistive(hardware):
            g_max = hardware.g_max
            self.solver = Solver(hardware, targets / g_max, self.devices.unit / g_max, lambda: None)
        self.bundle = max(1, _DEVICES_AT_ONCE // targets.size)
        """Small arrays are read this many times LANES in one call."""

    @cached_property
    def readers(self) -> Devices:
        return Devices(self.hardware, np.tile(self.targets, (self.bundle, 1, 1, 1)))

    def program(self, state: State, chips: int) -> list["ProgrammedPair"]:
        """Up to LANES chips. One does not depend on how many are asked for."""
        cells, kept = self.devices.program(state)
        vary = self.devices.reads_vary
        return [
            ProgrammedPair(self, cells[..., i].copy(), kept[..., i].copy() if vary else None)
            for i in range(chips)
        ]


class ProgrammedPair:
    """The deviations of one chip's devices, and what each read needs to know of them."""

    def __init__(self, source: PairTargets, cells: Floats, kept: Floats | None) -> None:
        self._source, self._cells, self._kept = source, cells, kept
        self._solved: Array | None = None

    def transfer(self) -> Array:
        """Amperes for each volt, shaped like the targets, where all reads are alike."""
        source = self._source
        if source.solver is None:
            return source.targets + source.devices.unit * self._cells.astype(np.float64)
        if self._solved is None:
            self._solved = self._read_lanes(np.eye(self._cells.shape[1]), None)[0]
        return self._solved

    def read(self, volts: Array, state: State, metered: bool) -> tuple[Array, Array]:
        """The currents, (+, −) × rows × columns, and if `metered` the watts of all the rows."""
        source, heat = self._source, np.zeros(2)
        if self._kept is not None:
            currents, heat = self._read_lanes(volts, state, metered)
        else:
            transfer = self.transfer()
            currents = volts @ transfer.astype(volts.dtype)
            if metered and source.solver is None:
                heat[0] = np.einsum("rj,rj->j", volts, volts) @ transfer.sum(axis=(0, 2))
            elif metered:
                # Heat is quadratic in the voltages, so their triangle causes as much.
                heat = self._read_lanes(np.asarray(np.linalg.qr(volts, mode="r")), None)[1]
        tia = source.hardware.r_tia * float(np.vdot(currents, currents)) if metered else 0.0
        return currents, by_term(memristor=heat[0], tia=tia, wire=heat[1])

    def _read_lanes(
        self, volts: Array, state: State | None, metered: bool = False
    ) -> tuple[Array, Array]:
        """Each row on its own: the currents, and the heat of (memristors, wires)."""
        source, (count, lines) = self._source, volts.shape
        step, g_max = source.bundle * LANES, source.hardware.g_max
        padded = np.zeros(
            (-(-count // step) * step, lines), np.float64 if source.solver else np.float32
        )
        padded[:count] = volts
        lanes = np.ascontiguousarray(padded.reshape(-1, source.bundle, LANES, lines).mT)
        parts, heat = [], np.zeros(2)
        for x, cells in zip(lanes, self._reads(state), strict=False):
            if source.solver is None:
                parts.append(np.einsum("gsjkl,gjl->gskl", cells, x))
                if metered:
                    heat[0] += np.einsum("gsjkl,gjl->", cells, x * x) * source.devices.unit
            else:
                currents, watts = source.solver.solve(cells, x[:, None])
                parts.append(currents[:, 0])
                heat += watts.sum(axis=(1, 2)) * g_max
        found = np.concatenate(parts).transpose(1, 0, 3, 2).reshape(2, len(padded), -1)[:, :count]
        if source.solver is not None:
            return found * g_max, heat
        heat[0] += np.einsum("rj,rj->j", volts, volts) @ source.targets.sum(axis=(0, 2))
        return volts @ source.targets + found * source.devices.unit, heat

    def _reads(self, state: State | None) -> Iterator[Floats]:
        """The chip in every lane of a bundle, again and again, each time with new read noise."""

        def in_lanes(values: Floats) -> Floats:
            return np.tile(values[..., None], (self._source.bundle, 1, 1, 1, LANES))

        cells = in_lanes(self._cells)
        kept = cells if self._kept is None else in_lanes(self._kept)
        while True:
            yield cells if state is None else self._source.readers.read(state, cells, kept)
