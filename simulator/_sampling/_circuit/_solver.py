"""Drives the solver's kernel: its memory, its cost, pauses for Ctrl-C, and its failures."""

import math
from collections.abc import Callable

import numpy as np

from ..._base import Array, SimulationError, option
from ..._model import Hardware, Wires
from .._kernel import Floats, aligned
from .._vectors import LANES
from ._gradients import RUNNING, SOLVED, UNSTABLE, Job, advance, memory_size

_IDEAL = Wires(0, 0)

_DEVICE_STEPS_AT_ONCE = 1 << 22
"""Some hundredths of a second."""

_DRAWS_A_DEVICE_STEP, _DRAWS_A_STEP = 2.0, 30.0

_DEVICES_IN_CACHE = 1 << 15
"""A larger array is swept at about half the speed."""


def solve_cost(hardware: Hardware, lines: int, columns: int, conductance: float) -> float:
    """The work of one solve of an array of about that conductance, in units of one random draw."""
    wires, devices = hardware.wires or _IDEAL, lines * columns
    # Z's largest eigenvalue is that of a word line plus that of a bit line and of a driver.
    load = conductance * (wires.r_word * columns**2 + wires.r_bit * lines**2) * 4 / math.pi**2
    load += conductance * hardware.r_driver * columns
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
        self._wires, self._g_max = hardware.wires or _IDEAL, hardware.g_max
        self._r_driver = hardware.r_driver
        self._targets, self._scale, self._check = targets, scale, check
        self._memory = aligned(2 * memory_size(*targets.shape[1:])).view(np.float64)

    def solve(self, cells: Floats, x: Array) -> tuple[Array, Array]:
        """The currents and the heat, for `cells` under the voltages `x`, all shaped as in `Job`."""
        (groups, rows, lines, _), columns, wires = x.shape, self._targets.shape[2], self._wires
        job = Job(
            targets=self._targets,
            cells=cells,
            scale=self._scale,
            x=np.require(x, requirements=("C", "W")),
            r_word=wires.r_word * self._g_max,
            r_bit=wires.r_bit * self._g_max,
            r_driver=self._r_driver * self._g_max,
            tolerance=wires.tolerance,
            most_steps=1000 + 100 * (lines + columns),
            currents=np.empty((groups, rows, 2, columns, LANES)),
            heat=np.zeros((2, groups, LANES)),
        )
        cursor, status = np.zeros(2, np.intp), RUNNING
        steps = max(1, _DEVICE_STEPS_AT_ONCE // (lines * columns + 16))
        while status == RUNNING:
            self._check()
            status = advance(job, self._memory, cursor, steps)
        if status != SOLVED:
            raise SimulationError(self._failure(status, cells))
        return job.currents, job.heat

    def _failure(self, status: int, cells: Floats) -> str:
        if not np.isfinite(cells).all():
            return "a sampled conductance is not finite: the noise law returned NaN or raised"
        _, lines, columns = self._targets.shape
        wires = self._wires
        parts = [] if wires is _IDEAL else [f"wires of {wires.r_word:g} and {wires.r_bit:g} Ω"]
        parts += [f"drivers of {self._r_driver:g} Ω"] if self._r_driver else []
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
