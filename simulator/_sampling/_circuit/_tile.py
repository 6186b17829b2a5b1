"""One tile whose devices are all held in memory, as wires and netlists need them.

`ArrayPair` gives the currents and the power of drawn devices, and `tia_noise` the amplifiers'
noise. `GeneralTile` reads LANES chips at once with them, and `_programmed` reads one chip.
"""

from collections.abc import Callable
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array, InputError, option
from ..._model import POWER_TERMS, Hardware, by_term, is_resistive
from .._column_block import ColumnSample, Deviations, Drive, excess_square, noise_free
from .._gains import Gains, GainStreams
from .._kernel import Devices, Floats, conductance_unit
from .._vectors import LANES, State, standard_normals
from ._direct import Reduced
from ._solver import Solver, solve_cost

MAX_WIRED_DEVICES = 2048 * 2048
"""In one array with wires. A thread needs about 300 bytes for each."""

_DEVICES_AT_ONCE = 1 << 13

_DRAWS_A_CALL = 4000
"""What Python's share of a call of the solver costs each chip of a group."""

_PRODUCTS_AT_ONCE = 1 << 26
"""Beyond this, chips are taken one at a time, so that Ctrl-C is answered between them."""


def check_wired_size(lines: int, columns: int) -> None:
    """Refuse an array whose solve would take too much memory."""
    if lines * columns > MAX_WIRED_DEVICES:
        raise InputError(
            f"an array of {lines:,} × {columns:,} is too large to solve with wires: the limit is "
            f"{MAX_WIRED_DEVICES:,} devices. Split it with {option('tile', 512)}"
        )


def groups_at_once(devices: int, rows: int = 1) -> int:
    """Small tiles are drawn for several groups at once, so that the time goes to compiled code."""
    return max(1, _DEVICES_AT_ONCE // (devices * rows))


def general_cost(drive: Drive, width: int) -> float:
    """The work of a tile row's column on one chip, in tiles `width` wide, in random draws.

    It is that of iterating, even where the direct solve does better. It sets the size of a block of
    trials, and so which chips a seed gives, which must not depend on the choice of a solver.
    """
    stage, hardware = drive.stage, drive.hardware
    rows, lines = len(drive.voltages), stage.lines
    reads, solves = (1, min(rows, lines)) if hardware.read_noise is None else (rows, rows)
    excess = float(np.abs(stage.weights).mean(axis=0) @ stage.kappa) / max(1, len(stage.built))
    solve = solve_cost(hardware, lines, width, hardware.g_min + excess / 2)
    read = 2 * lines * width + _DRAWS_A_CALL / groups_at_once(2 * lines * width, rows)
    mixing = (rows > solves) * rows * lines * (width / 2 + 2 * lines * (drive.index > 0))
    return (stage.replicas * (reads * read + 2 * solves * solve) + mixing) / width


def tia_noise(hardware: Hardware, state: State, shape: tuple[int, ...], dtype: Any) -> Array:
    """The volts that TIAs add to their outputs in one read, with an entry for each TIA."""
    volts: Array = np.multiply(standard_normals(state, shape), hardware.tia_noise, dtype=dtype)
    return volts


def with_gains(cells: Floats, targets: Array, gains: Gains) -> Floats:
    """`cells`, as `ArrayPair.read` takes them, under the `gains` of one replica if there are any.

    `targets` count in the cells' unit.
    """
    if not gains.size:
        return cells
    by_device = gains.transpose(0, 3, 1, 2, 4)
    return np.ascontiguousarray(cells + by_device * (cells + targets[..., None]), np.float32)


class ArrayPair:
    """The circuit of a tile's two arrays, for any drawn devices. It serves one thread.

    `targets` are (+, −) × lines × columns, in siemens. Voltages count in `volts`, and currents in
    `amperes`. The wire solver finds them if the pair is `solved`, and otherwise Ohm's law does.
    """

    def __init__(
        self, hardware: Hardware, targets: Array, volts: float, check: Callable[[], None],
        *, solved: bool,
    ) -> None:  # fmt: skip
        g_max, self._hardware, self._volts = hardware.g_max, hardware, volts
        self._targets, self._scale = targets / g_max, conductance_unit(hardware) / g_max
        self._solver = Solver(hardware, self._targets, self._scale, check) if solved else None
        self.amperes = amperes = volts * g_max
        self.watts = by_term(
            memristor=volts * amperes, tia=hardware.r_tia * amperes**2, wire=volts * amperes
        )
        """The unit of each term of the power."""

    def is_direct(self, rows: int) -> bool:
        """Whether the direct solve is faster than iterating on so many rows."""
        return self._solver is not None and self._solver.is_direct(rows)

    def reduce(self, cells: Floats) -> Reduced:
        """The direct solve of one chip, whose `cells` have the targets' shape."""
        assert self._solver is not None
        return self._solver.reduce(cells[None])

    def read(
        self, cells: Floats, x: Array, chips: int, *, powered: bool = True
    ) -> tuple[Array, Array]:
        """The + array's currents less the − array's, and the power summed over the rows.

        Args:
            cells: From `Devices`: groups × the targets' shape × LANES.
            x: The `equivalent_volts`: groups × rows × lines × LANES, or with one group and one lane
                if all chips have the same.
            chips: How many lanes count, from the first. The others may be left at 0.
            powered: If not, the power means nothing, which saves work.

        Returns:
            Groups × rows × columns × LANES, and `POWER_TERMS` × groups × LANES.
        """
        if self._solver is not None:
            currents, (memristor, wire) = self._solver.solve(cells, x, chips)
        else:
            x = np.broadcast_to(x, (len(cells), *x.shape[1:3], LANES))
            currents = self._targets.mT @ x[:, :, None]
            currents += self._scale * np.einsum("gsjkl,grjl->grskl", cells, x)
            memristor = wire = np.zeros((len(x), LANES))
            if powered:
                memristor = self._dissipated(cells, x * x)
        if powered and self._hardware.nonlinearity:
            excess = excess_square(self._hardware, x, self._volts)
            memristor = memristor + self._dissipated(cells, excess)
        tia = np.einsum("grskl,grskl->gl", currents, currents) if powered else 0.0
        power = by_term(memristor=memristor, tia=tia, wire=wire)
        return currents[:, :, 0] - currents[:, :, 1], power

    def _dissipated(self, cells: Floats, squares: Array) -> Array:
        """Σ squares·G over the devices and the rows, with `squares` in the shape of `x`."""
        loads = self._targets.sum(axis=(0, 2))[:, None]
        loads = loads + self._scale * np.einsum("gsjkl->gjl", cells)
        return np.asarray(np.einsum("gjl,grjl->gl", loads, squares))


class Drawn(NamedTuple):
    """One replica of a tile, as a run's first chip has it in each read of one row of inputs."""

    conductances: Array
    """Siemens: reads × (+, −) × lines × columns."""
    tia_noise: Array
    """Volts: reads × (+, −) × columns."""


class RecordedTile(NamedTuple):
    """A tile's place among its stage's tile rows and columns, and what each replica drew."""

    tile_row: int
    columns: NDArray[np.intp]
    replicas: list[Drawn]


class GeneralTile:
    """A `ColumnBlock` of one tile, with any wires and any reads.

    If there is a `record`, each replica's draws are added to it.
    """

    def __init__(
        self, drive: Drive, columns: NDArray[np.intp], record: list[Drawn] | None = None
    ) -> None:
        self.columns, self._drive, self._record = columns, drive, record
        self._targets = drive.stage.targets(columns)
        _, self.outputs, self.power = noise_free(drive, columns, self._targets)
        self._at_once = groups_at_once(self._targets.size, len(drive.voltages))
        self._devices = Devices(drive.hardware, np.tile(self._targets, (self._at_once, 1, 1, 1)))

    def sample(
        self, state: State, incoming: Deviations | None, trials: int, check: Callable[[], None],
        gains: GainStreams,
    ) -> ColumnSample:  # fmt: skip
        groups = -(-trials // LANES)
        drive, stage = self._drive, self._drive.stage
        solved = is_resistive(drive.hardware) or self._record is not None
        pair = ArrayPair(drive.hardware, self._targets, drive.unit, check, solved=solved)
        nominal = (drive.voltages / drive.unit)[None, :, :, None]
        outputs = np.empty((groups, *self.outputs.shape, LANES))
        power = np.empty((len(POWER_TERMS), groups, LANES))
        reduce = not (self._devices.reads_vary or drive.hardware.nonlinearity)
        reduce &= not pair.is_direct(min(len(drive.voltages), stage.lines))
        drawn = gains.draw(stage, self.columns, groups)
        for first in range(0, groups, self._at_once):
            some = slice(first, min(first + self._at_once, groups))
            x = nominal if incoming is None else nominal + incoming[some]
            reads = [_SolvedRows(x[:, rows], check, reduce=reduce) for rows, _ in drive.reads]
            chips = min(trials, some.stop * LANES) - first * LANES
            outputs[some], power[:, some] = self._run(state, pair, reads, drawn[some], chips)
        outputs *= stage.gain * pair.amperes / stage.replicas / stage.kappa[self.columns, None]
        outputs -= self.outputs[..., None]
        outputs /= drive.output_unit
        watts = power.reshape(len(power), -1) * pair.watts[:, None]
        return ColumnSample(outputs, watts - self.power[:, None])

    def _run(
        self, state: State, pair: ArrayPair, reads: list["_SolvedRows"], gains: Gains, chips: int
    ) -> tuple[Array, Array]:
        """Program each replica and make every read. Returns the sums of what `pair` gives.

        As many groups are drawn each time, so that a chip does not depend on how many follow it.
        """
        devices, hardware = self._devices, self._drive.hardware
        (rows, columns), groups = self.outputs.shape, -(-chips // LANES)
        differences = [np.zeros((groups, read.voltages.shape[1], columns, LANES)) for read in reads]
        power = np.zeros((len(POWER_TERMS), groups, LANES))
        volts, noise = np.zeros((1, rows, 2, columns, 1)), np.zeros(1)
        for replica in range(self._drive.stage.replicas):
            programmed, own_gains = devices.program(state), gains[:, replica : replica + 1]
            if hardware.tia_noise:
                shape = self._at_once, rows, 2, columns, LANES
                volts = tia_noise(hardware, state, shape, np.float64)
                noise = noise + (volts[:groups, :, 0] - volts[:groups, :, 1])
            seen = []
            for read, total, (_, duration) in zip(
                reads, differences, self._drive.reads, strict=True
            ):
                # With read noise, each row finds other conductances.
                each = [slice(r, r + 1) for r in range(total.shape[1])]
                for some in each if devices.reads_vary else [slice(None)]:
                    cells = devices.read(state, *programmed)[:groups]
                    cells = with_gains(cells, self._targets / devices.unit, own_gains)
                    difference, part = pair.read(cells, read.voltages[:, some], chips)
                    total[:, some] += difference
                    power += duration * part
                    seen += [] if self._record is None else [cells[0, ..., 0].astype(np.float64)]
            if self._record is not None:
                solved_for = self._targets / hardware.g_max * hardware.g_max
                siemens = solved_for + devices.unit * np.array(seen)
                siemens = np.broadcast_to(siemens, (rows, *self._targets.shape))
                self._record.append(Drawn(siemens, volts[0, ..., 0]))
        restored = np.hstack([read.restore(differences[i]) for i, read in enumerate(reads)])
        restored += noise / (hardware.r_tia * pair.amperes)
        return restored, power


class _SolvedRows:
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
