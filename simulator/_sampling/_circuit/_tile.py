"""One tile with resistive wires: both arrays of all its replicas."""

from collections.abc import Callable
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from ..._model import by_term
from .._column_block import ColumnSample, Deviations, Drive
from .._kernel import CHUNK, Devices, Floats
from .._vectors import LANES, State, at, draw_normals, kernel, start
from ._solver import Solver, solve_cost
from ._tiled_stage import noise_free

_DEVICES_AT_ONCE = 1 << 13
"""Small tiles are drawn for several groups at once, so that the time goes to compiled code."""

_DRAWS_A_CALL = 4000
"""What Python's share of a call of the solver costs each chip of a group."""


class Drawn(NamedTuple):
    """One replica of a tile, as the first chip's first read finds it."""

    conductances: Array
    """Siemens: (+, −) × lines × columns."""
    tia_noise: Array
    """Volts: (+, −) × columns."""


def wired_cost(drive: Drive, width: int) -> float:
    """The work of one column of a band on one chip, in tiles `width` wide, in random draws."""
    stage, hardware = drive.stage, drive.hardware
    rows, lines = len(drive.voltages), stage.lines
    reads, solves = (1, min(rows, lines)) if hardware.read_noise is None else (rows, rows)
    excess = float(np.abs(stage.weights).mean(axis=0) @ stage.kappa) / max(1, len(stage.built))
    solve = solve_cost(hardware, lines, width, hardware.g_min + excess / 2)
    read = 2 * lines * width + _DRAWS_A_CALL / _bundle(2 * lines * width, rows)
    mixing = (rows > solves) * rows * lines * (width / 2 + 2 * lines * (drive.index > 0))
    return (stage.replicas * (reads * read + 2 * solves * solve) + mixing) / width


def _bundle(devices: int, rows: int) -> int:
    return max(1, _DEVICES_AT_ONCE // (devices * rows))


class WiredTile:
    """A `ColumnBlock` that is solved as a circuit. `record`, if given, sees what each replica drew."""

    def __init__(
        self, drive: Drive, columns: NDArray[np.intp], record: Callable[[Drawn], None] | None = None
    ) -> None:
        hardware, pair = drive.hardware, drive.stage.targets(columns)
        self.columns, self._drive, self._record = columns, drive, record
        self.outputs, self.power = noise_free([drive], columns)
        self._bundle = _bundle(pair.size, len(drive.voltages))
        self._devices = Devices(hardware, np.tile(pair, (self._bundle, 1, 1, 1)))
        self._targets = pair / hardware.g_max
        self._amperes = drive.unit * hardware.g_max

    def sample(
        self, state: State, incoming: Deviations | None, groups: int, check: Callable[[], None]
    ) -> ColumnSample:
        drive, hardware = self._drive, self._drive.hardware
        solver = Solver(hardware, self._targets, self._devices.unit / hardware.g_max, check)
        nominal = (drive.voltages / drive.unit)[None, :, :, None]
        outputs = np.empty((groups, *self.outputs.shape, LANES))
        power = np.empty((3, groups, LANES))
        for first in range(0, groups, self._bundle):
            some = slice(first, min(first + self._bundle, groups))
            x = nominal if incoming is None else nominal + incoming[some]
            rows = SolvedRows(x, check, reduce=not self._devices.reads_vary)
            outputs[some], power[:, some] = self._run(state, solver, rows, some.stop - first)
        stage, watts = drive.stage, drive.unit * self._amperes
        outputs *= stage.gain * self._amperes / stage.replicas / stage.kappa[self.columns, None]
        outputs -= self.outputs[..., None]
        outputs /= drive.output_unit
        power *= np.array([watts, hardware.r_tia * self._amperes**2, watts])[:, None, None]
        memristor, tia, wire = power.reshape(3, -1)
        heat = by_term(memristor=memristor, tia=tia, wire=wire)
        return ColumnSample(outputs, heat - self.power[:, None])

    def _run(
        self, state: State, solver: Solver, rows: SolvedRows, groups: int
    ) -> tuple[Array, Array]:
        """The differences of the currents, summed over replicas, and the three kinds of heat.

        A whole bundle is always drawn, so that a chip does not depend on how many follow it.
        """
        devices, hardware = self._devices, self._drive.hardware
        x = np.broadcast_to(rows.voltages, (groups, *rows.voltages.shape[1:3], LANES))
        count, power = x.shape[1], np.zeros((3, groups, LANES))
        reads = [slice(r, r + 1) for r in range(count)] if devices.reads_vary else [slice(None)]
        difference = np.zeros((groups, count, len(self.columns), LANES))
        noise: Array | float = 0.0
        for _ in range(self._drive.stage.replicas):
            programmed, volts = devices.program(state), self._tia_noise(state)
            if volts is not None:
                noise = noise + (volts[:groups, :, 0] - volts[:groups, :, 1])
            for read in reads:
                cells = devices.read(state, *programmed)[:groups]
                currents, heat = solver.solve(cells, x[:, read])
                difference[:, read] += currents[:, :, 0] - currents[:, :, 1]
                power[::2] += heat
                power[1] += np.einsum("grskl,grskl->gl", currents, currents)
            if self._record is not None:
                self._record(self._drawn(cells, volts))
        difference = rows.restore(difference)
        difference += noise / (hardware.r_tia * self._amperes)
        return difference, power

    def _tia_noise(self, state: State) -> Array | None:
        """Volts: bundle × rows × (+, −) × columns × LANES."""
        if not (sigma := self._drive.hardware.tia_noise):
            return None
        rows, columns = self.outputs.shape
        normals = np.empty((self._bundle, rows, 2, columns, LANES), np.float32)
        _fill_normals(state, normals.ravel())
        return sigma * normals.astype(np.float64)

    def _drawn(self, cells: Floats, volts: Array | None) -> Drawn:
        deviations = self._devices.unit * cells[0, ..., 0].astype(np.float64)
        noise = np.zeros((2, len(self.columns))) if volts is None else volts[0, 0, ..., 0]
        return Drawn(self._targets * self._drive.hardware.g_max + deviations, noise)


@kernel
def _fill_normals(state: State, out: Floats) -> None:
    count = out.size // LANES
    for first in range(0, count, CHUNK):
        draw_normals(start(state), at(start(out), first * LANES), min(CHUNK, count - first))


_PRODUCTS_AT_ONCE = 1 << 26
"""Beyond this, chips are taken one at a time, so that Ctrl-C is answered between them."""


class SolvedRows:
    """The voltages to solve for in place of `x`, which is groups × rows × lines × (LANES or 1).

    With `reduce`, and more rows than lines, they are R of each chip's x = Q·R. The circuit is
    linear, so the currents of x are Q times those of R, and both cause the same power.
    """

    def __init__(self, x: Array, check: Callable[[], None], *, reduce: bool) -> None:
        groups, rows, lines, lanes = x.shape
        self.voltages, self._check = x, check
        self._mixes: list[Array] = []
        if not reduce or rows <= lines:
            return
        self.voltages = np.empty((groups, lines, lines, lanes))
        step = LANES if rows * lines * lines * LANES < _PRODUCTS_AT_ONCE else 1
        self._chips = [slice(first, first + step) for first in range(0, LANES, step)]
        for chips in self._chips[:lanes]:
            check()
            by_chip = np.moveaxis(x[..., chips], 3, 1)
            mix, triangle = np.linalg.qr(by_chip)
            # A row of zeros must give exactly 0, or a one-bit ADC would read the rounding.
            self._mixes.append(mix * by_chip.any(axis=3, keepdims=True))
            self.voltages[..., chips] = np.moveaxis(triangle, 1, 3)

    def restore(self, currents: Array) -> Array:
        """From the currents of `voltages`, groups × rows × columns × LANES, those of `x`."""
        if not self._mixes:
            return currents
        groups, _, columns, _ = currents.shape
        whole = np.empty((groups, self._mixes[0].shape[2], columns, LANES))
        for chips, mix in zip(self._chips, cycle(self._mixes)):
            self._check()
            whole[..., chips] = np.moveaxis(
                mix @ np.moveaxis(currents[..., chips], 3, 1).copy(), 1, 3
            )
        return whole
