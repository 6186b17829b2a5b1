"""Solves arrays with resistive wires. `Solver`, at the end, is the way in.

It hands many rows to `_direct`, and solves few by conjugate gradients, which is the rest of this.

Device currents i cause voltage drops u = Z·i along the wires. With x the word lines' sources and G
the conductances, the drops obey (Z⁻¹ + G)·u = G·x. Preconditioned by Z, that needs no factorisation
and no division by a resistance or a conductance, so any of them may be 0. The matrix is positive
definite whenever the circuit is stable, negative conductances or not.

A line is a chain, so a product with Z is two running sums: `gather` adds currents up from the
lines' open ends, and `spread` adds the drops up on the way back, from the one in the word line's
driver. Devices are stored from the corner where both lines are open, so that one sweep runs
forwards through memory and the other starts on what is still in the cache.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array, SimulationError, option
from ..._model import Hardware, Wires
from .._kernel import Floats, aligned
from .._vectors import LANES, Lanes, Pointer, at, fma, inline, kernel, start
from ._direct import MOST_TERMINALS, Reduced, direct_cost, reduce_pairs
from ._doubles import WIDTH, doubles, get, put

CONDUCTANCE, CURRENT, RESIDUAL, DROP, FLOW = range(5)
"""A device's vectors. The search direction is held as a `FLOW` and as the `DROP` that it causes."""
FIELDS = 5

START, STEP, FINISH = range(3)
"""What a sweep is for. It is a constant at each call, so the compiler keeps only that branch."""

PARTS = LANES // WIDTH
"""A group of LANES chips is solved in this many turns."""


class Mesh(NamedTuple):
    """One array of WIDTH chips, and its working memory."""

    lines: int
    columns: int
    r_word: float
    r_bit: float
    r_driver: float
    devices: Pointer
    word_currents: Pointer
    bit_currents: Pointer
    bit_drops: Pointer


@inline
def gather(grid: Mesh, purpose: int, x: Pointer, length: Lanes) -> Lanes:
    """Sum the residual r along each line, and return r·Z·r, the power it would cause in the wires.

    `START` first sets currents and residual to those of ideal wires under the voltages `x`, and
    `STEP` moves them by `length` along the search direction. `FINISH` sums the currents instead.
    """
    zero = word_power = bit_power = driver_power = doubles(0.0)
    back = zero - length
    for k in range(grid.columns):
        put(grid.bit_currents, k, zero)
    for j in range(grid.lines):
        word, volts = zero, get(x, j * PARTS)
        for k in range(grid.columns):
            device = at(grid.devices, (j * grid.columns + k) * FIELDS * WIDTH)
            if purpose == START:
                current = residual = get(device, CONDUCTANCE) * volts
            elif purpose == STEP:
                lost = get(device, CONDUCTANCE) * get(device, DROP)
                current = fma(back, lost, get(device, CURRENT))
                residual = fma(back, lost + get(device, FLOW), get(device, RESIDUAL))
            else:
                current = residual = get(device, CURRENT)
            if purpose != FINISH:
                put(device, CURRENT, current)
                put(device, RESIDUAL, residual)
            word, bit = word + residual, get(grid.bit_currents, k) + residual
            put(grid.bit_currents, k, bit)
            word_power, bit_power = fma(word, word, word_power), fma(bit, bit, bit_power)
        put(grid.word_currents, j, word)
        driver_power = fma(word, word, driver_power)
    return fma(driver_power, grid.r_driver, word_power * grid.r_word + bit_power * grid.r_bit)


@inline
def spread(grid: Mesh, purpose: int, x: Pointer, memory: Lanes) -> Lanes:
    """Find the drops that the last `gather` implies, and use up its sums.

    `STEP` makes them the search direction, with `memory` times the old one, and returns the
    curvature along it. `FINISH` returns the power in the devices.
    """
    zero = total = doubles(0.0)
    for k in range(grid.columns):
        put(grid.bit_drops, k, zero)
    for j in range(grid.lines - 1, -1, -1):
        word, volts = get(grid.word_currents, j), get(x, j * PARTS)
        word_drop = word * grid.r_driver
        for k in range(grid.columns - 1, -1, -1):
            device = at(grid.devices, (j * grid.columns + k) * FIELDS * WIDTH)
            residual = get(device, RESIDUAL if purpose == STEP else CURRENT)
            bit, g = get(grid.bit_currents, k), get(device, CONDUCTANCE)
            word_drop = fma(word, grid.r_word, word_drop)
            bit_drop = fma(bit, grid.r_bit, get(grid.bit_drops, k))
            word = word - residual
            put(grid.bit_currents, k, bit - residual)
            put(grid.bit_drops, k, bit_drop)
            if purpose == STEP:
                drop = fma(memory, get(device, DROP), word_drop + bit_drop)
                flow = fma(memory, get(device, FLOW), residual)
                put(device, DROP, drop)
                put(device, FLOW, flow)
                total = fma(drop, fma(g, drop, flow), total)
            else:
                across = volts - (word_drop + bit_drop)
                total = fma(g * across, across, total)
    return total


RUNNING, SOLVED, UNSTABLE, STALLED = range(4)

_MARGIN = 0.1
"""The residual bounds the error of all wire currents together. This leaves room for each output."""
_ROUNDING = 2.0**-53

_SWEPT, _ERROR, _FIRST_ERROR, _LENGTH, _MEMORY, _POWER, _CROSS, _DIRECTION = range(
    0, 8 * WIDTH, WIDTH
)
"""Where each chip's scalars are. `_POWER`, `_CROSS` and `_DIRECTION` are the products u·u, u·p and
p·p under Z⁻¹, for the direction p; Steihaug's recurrences give them without a sweep."""
_SCALARS = 8


class SolveJob(NamedTuple):
    """Differential pairs to solve for some rows of voltages, in any consistent units."""

    targets: Array
    """(+, −) × lines × columns."""
    cells: Floats
    """Deviations from the targets, in units of `scale`: groups × the targets' shape × LANES."""
    scale: float
    x: Array
    """Groups × rows × lines × LANES."""
    chips: int
    """Lanes beyond so many may be left unsolved."""
    r_word: float
    r_bit: float
    r_driver: float
    tolerance: float
    most_steps: int
    currents: Array
    """Receives the TIAs' currents: groups × rows × (+, −) × columns × LANES."""
    power: Array
    """Gains the power of all rows: (memristor, wire) × groups × LANES."""


def memory_size(lines: int, columns: int) -> int:
    """The float64 of working memory, all 0 at first, that `advance` needs."""
    return (_SCALARS + lines + 2 * columns + FIELDS * lines * columns) * WIDTH


@kernel
def advance(job: SolveJob, memory: Array, cursor: NDArray[np.intp], steps: int) -> int:
    """Take at most `steps` steps. `cursor` holds the solve and the step that come next."""
    groups, rows, lines, _ = job.x.shape
    columns, scalars = job.targets.shape[2], start(memory)
    words = at(scalars, _SCALARS * WIDTH)
    bits = at(words, lines * WIDTH)
    drops, devices = at(bits, columns * WIDTH), at(bits, 2 * columns * WIDTH)
    grid = Mesh(lines, columns, job.r_word, job.r_bit, job.r_driver, devices, words, bits, drops)
    for _ in range(steps):
        solve, step = cursor[0], cursor[1]
        if solve == groups * 2 * PARTS * rows:
            return SOLVED
        row, part, array = solve % rows, solve // rows % PARTS, solve // (rows * PARTS)
        group, side = array // 2, array % 2
        if group * LANES + part * WIDTH >= job.chips:
            cursor[0] = solve + rows
            continue
        x = at(start(job.x), (group * rows + row) * lines * LANES + part * WIDTH)
        if step == 0 and row == 0:
            _load(job, grid, array, part)
        status = _step(grid, scalars, x, job.tolerance, step == 0)
        if status == SOLVED:
            first = ((group * rows + row) * 2 + side) * columns * LANES + part * WIDTH
            power = at(start(job.power), group * LANES + part * WIDTH)
            _finish(grid, x, at(start(job.currents), first), power, at(power, groups * LANES))
            cursor[0], cursor[1] = solve + 1, 0
        elif status != RUNNING:
            return status
        elif step == job.most_steps:
            return STALLED
        else:
            cursor[1] = step + 1
    return RUNNING


@inline
def _load(job: SolveJob, grid: Mesh, array: int, part: int) -> None:
    """Copy the conductances of one array of WIDTH chips into `grid`."""
    size = grid.lines * grid.columns
    cells = at(start(job.cells), array * size * LANES + part * WIDTH)
    targets = at(start(job.targets), array % 2 * size)
    for first in range(0, size, grid.columns):
        for k in range(grid.columns):
            g = fma(get(cells, (first + k) * PARTS), job.scale, targets[first + k])
            put(grid.devices, (first + grid.columns - 1 - k) * FIELDS + CONDUCTANCE, g)


@inline
def _step(grid: Mesh, scalars: Pointer, x: Pointer, tolerance: float, first: bool) -> int:
    """Move along the last direction, and find the next unless every chip is solved."""
    swept = at(scalars, _SWEPT)
    if first:
        for index in range(_SCALARS):
            put(scalars, index, 0.0)
        put(swept, 0, gather(grid, START, x, doubles(0.0)))
        put(at(scalars, _FIRST_ERROR), 0, get(swept, 0))
    else:
        put(swept, 0, gather(grid, STEP, x, get(at(scalars, _LENGTH), 0)))
    goal, unsolved, blurred = (_MARGIN * tolerance) ** 2, False, False
    for lane in range(WIDTH):
        chip = at(scalars, lane)
        _turn(chip, goal)
        unsolved |= chip[_ERROR] != 0
        # The currents are what is left of the ideal ones, and carry the rounding of those.
        blurred |= chip[_POWER] * tolerance**2 < chip[_FIRST_ERROR] * _ROUNDING**2
    if not unsolved:
        return STALLED if blurred else SOLVED
    put(swept, 0, spread(grid, STEP, x, get(at(scalars, _MEMORY), 0)))
    for lane in range(WIDTH):
        chip = at(scalars, lane)
        if chip[_ERROR] != 0 and not chip[_SWEPT] > 0:
            return UNSTABLE
        length = chip[_LENGTH] = chip[_ERROR] / chip[_SWEPT] if chip[_ERROR] != 0 else 0.0
        chip[_POWER] += length * (2 * chip[_CROSS] + length * chip[_DIRECTION])
    return RUNNING


@inline
def _turn(chip: Pointer, goal: float) -> None:
    """Take in a new residual. A solved chip's counts as 0, and it waits for the others unmoved."""
    error = 0.0 if chip[_SWEPT] <= goal * chip[_POWER] else chip[_SWEPT]
    memory = error / chip[_ERROR] if chip[_ERROR] != 0 else 0.0
    chip[_CROSS] = memory * (chip[_CROSS] + chip[_LENGTH] * chip[_DIRECTION])
    chip[_DIRECTION] = error + memory * memory * chip[_DIRECTION]
    chip[_ERROR], chip[_MEMORY] = error, memory


@inline
def _finish(grid: Mesh, x: Pointer, currents: Pointer, memristor: Pointer, wire: Pointer) -> None:
    """Write a solved array's TIA currents, and add to its devices' and its wires' power."""
    zero = doubles(0.0)
    put(wire, 0, get(wire, 0) + gather(grid, FINISH, x, zero))
    for k in range(grid.columns):
        put(currents, k * PARTS, get(grid.bit_currents, grid.columns - 1 - k))
    put(memristor, 0, get(memristor, 0) + spread(grid, FINISH, x, zero))


_IDEAL = Wires(0, 0)

_DEVICE_STEPS_AT_ONCE = 1 << 22
"""Some hundredths of a second."""

_DRAWS_A_DEVICE_STEP, _DRAWS_A_STEP = 2.0, 30.0

_DEVICES_IN_CACHE = 1 << 15
"""A larger array is swept at about half the speed."""


_TERMINAL_PAIRS_AT_ONCE = 1 << 18


def _wire_load(hardware: Hardware, lines: int, columns: int, conductance: float) -> float:
    """About the most voltage that wires and drivers take, over that left for the devices."""
    wires = hardware.wires or _IDEAL
    # Z's largest eigenvalue is that of a word line plus that of a bit line and of a driver.
    load = conductance * (wires.r_word * columns**2 + wires.r_bit * lines**2) * 4 / math.pi**2
    return load + conductance * hardware.r_driver * columns


def solve_cost(hardware: Hardware, lines: int, columns: int, conductance: float) -> float:
    """The work of iterating on one row of an array of about that conductance, in random draws."""
    wires, devices = hardware.wires or _IDEAL, lines * columns
    load = _wire_load(hardware, lines, columns, conductance)
    root = math.sqrt(1 + min(max(load, 1e-12), (lines + columns) ** 2))
    steps = min(math.log(wires.tolerance) / math.log((root - 1) / (root + 1)), devices)
    sweeps = _DRAWS_A_DEVICE_STEP * devices * (1 if devices <= _DEVICES_IN_CACHE else 2)
    return (steps + 2) * (sweeps + _DRAWS_A_STEP)


class Solver:
    """Solves sampled copies of one differential pair. It serves one thread.

    `targets` are (+, −) × lines × columns. Conductances count in units of g_max, and `scale` is
    the unit of the sampled deviations.
    """

    def __init__(
        self, hardware: Hardware, targets: Array, scale: float, check: Callable[[], None]
    ) -> None:
        self._hardware, self._wires = hardware, hardware.wires or _IDEAL
        self._targets, self._scale, self._check = targets, scale, check
        ohms = self._wires.r_word, self._wires.r_bit, hardware.r_driver
        self._resistances = tuple(part * hardware.g_max for part in ohms)

    @cached_property
    def _memory(self) -> Array:
        return aligned(2 * memory_size(*self._targets.shape[1:])).view(np.float64)

    @cached_property
    def direct_from(self) -> float:
        """The rows that take as long to iterate on as the direct solve. Infinite if it is unfit."""
        _, lines, columns = self._targets.shape
        array = self._hardware, lines, columns, float(self._targets.mean()) * self._hardware.g_max
        # It finds the wires' power as a difference, which needs digits left under a light load.
        precise = _ROUNDING < _wire_load(*array) * self._wires.tolerance * _MARGIN < 1
        rows = direct_cost(lines, columns) / (2 * solve_cost(*array))
        return rows if precise and lines + columns <= MOST_TERMINALS else math.inf

    def is_direct(self, rows: int) -> bool:
        """Whether so many rows are solved directly. One never is, which saves it the estimate."""
        return rows > 1 and rows >= self.direct_from

    def solve(self, cells: Floats, x: Array, chips: int) -> tuple[Array, Array]:
        """The currents and the power of `cells` under the voltages `x`, as in `SolveJob`.

        If all chips have the same voltages, `x` may have one group and one lane.
        """
        if self.is_direct(min(x.shape[1:3])):  # More rows than lines can be combined.
            return self._solve_directly(cells, x, chips)
        return self._iterate(cells, np.broadcast_to(x, (len(cells), *x.shape[1:3], LANES)), chips)

    def reduce(self, cells: Floats) -> Reduced:
        """The direct solve of `cells`, which here are chips × (+, −) × lines × columns."""
        g = np.multiply(cells, self._scale, dtype=np.float64, order="C")
        g += self._targets
        r_word, r_bit, r_driver = self._resistances
        reduced = reduce_pairs(g, r_word, r_bit, r_driver, self._check)
        if reduced is None:
            raise SimulationError(self._failure(UNSTABLE, cells[..., None]))
        return reduced

    def _solve_directly(self, cells: Floats, x: Array, chips: int) -> tuple[Array, Array]:
        (groups, _, lines, columns, _), rows = cells.shape, x.shape[1]
        currents, power = np.zeros((groups, LANES, 2, rows, columns)), np.zeros((2, groups, LANES))
        at_once = min(LANES, max(1, _TERMINAL_PAIRS_AT_ONCE // (lines + columns) ** 2))
        for chip in (c for c in range(chips) if c % LANES % at_once == 0):
            group, lane = divmod(chip, LANES)
            lanes = slice(lane, min(lane + at_once, chips - group * LANES))
            if x.shape[3] > 1 or chip == 0:
                own = x[group, ..., lanes] if x.shape[3] > 1 else x[0]
                volts = np.ascontiguousarray(np.moveaxis(own, 2, 0), np.float64)
                gram = (volts.mT @ volts).reshape(len(volts), 1, -1)
            transfer, forms = self.reduce(np.moveaxis(cells[group, ..., lanes], 3, 0))
            np.matmul(volts[:, None], transfer, out=currents[group, lanes])
            power[:, group, lanes] = np.vecdot(forms.reshape(len(forms), 2, -1), gram).T
        return currents.transpose(0, 3, 2, 4, 1), power

    def _iterate(self, cells: Floats, x: Array, chips: int) -> tuple[Array, Array]:
        (groups, rows, lines, _), columns = x.shape, self._targets.shape[2]
        r_word, r_bit, r_driver = self._resistances
        job = SolveJob(
            targets=self._targets,
            cells=cells,
            scale=self._scale,
            x=np.require(x, requirements=("C", "W")),
            chips=chips,
            r_word=r_word,
            r_bit=r_bit,
            r_driver=r_driver,
            tolerance=self._wires.tolerance,
            most_steps=1000 + 100 * (lines + columns),
            currents=np.zeros((groups, rows, 2, columns, LANES)),
            power=np.zeros((2, groups, LANES)),
        )
        cursor, status = np.zeros(2, np.intp), RUNNING
        steps = max(1, _DEVICE_STEPS_AT_ONCE // (lines * columns + 16))
        while status == RUNNING:
            self._check()
            status = advance(job, self._memory, cursor, steps)
        if status != SOLVED:
            raise SimulationError(self._failure(status, cells))
        return job.currents, job.power

    def _failure(self, status: int, cells: Floats) -> str:
        if not np.isfinite(cells).all():
            return "a sampled conductance is not finite: the noise law returned NaN or raised"
        _, lines, columns = self._targets.shape
        wires, r_driver = self._wires, self._hardware.r_driver
        parts = [] if wires is _IDEAL else [f"wires of {wires.r_word:g} and {wires.r_bit:g} Ω"]
        parts += [f"drivers of {r_driver:g} Ω"] if r_driver else []
        array = f"a {lines} × {columns} array with {' and '.join(parts) or 'ideal wires'}"
        negative = (self._targets + self._scale * cells.min(axis=(0, -1))).min() < 0
        if status == UNSTABLE and negative:
            return (
                f"negative conductances make {array} unstable; clip them "
                f"({option('clip', 'zero')}), or lower the noise or the resistance"
            )
        advice = "is that of one segment, use smaller tiles, or loosen the wires' tolerance"
        return (
            f"the solve of {array} does not converge to {wires.tolerance:g}; check that the "
            f"resistance {'is in ohms, or use smaller tiles' if wires is _IDEAL else advice}"
        )
