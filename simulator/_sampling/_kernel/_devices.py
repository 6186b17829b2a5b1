"""Draws devices: translates a hardware's noise model into a `Program` of steps, and runs it.

The fused kernels call `run_steps` on a chunk of devices at a time, and read them at once.
`Devices` draws whole arrays into memory, for the wire solver and for chips that are kept.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError
from numpy.typing import NDArray

from ..._base import Array, InputError
from ..._model import (
    HERMES,
    MEASURED,
    SCORES,
    Custom,
    Hardware,
    LogNormal,
    Measured,
    PcmReadNoise,
    ReadNoise,
    Shape,
    fit_named,
)
from .._vectors import (
    LANES,
    Pointer,
    Routine,
    State,
    at,
    call_routine,
    fma,
    inline,
    kernel,
    load,
    start,
    store,
)
from . import _steps as steps

Floats = NDArray[np.float32]

CHUNK = 256
"""Devices handled at a time: few enough that their cells stay in the first-level cache."""

PLANE = CHUNK * LANES
"""The floats in a chunk. Kernels divide their working memory into planes of this size."""

NO_DEVIATIONS = np.empty((0, 0, 0, LANES), np.float32)

_NEED_TARGETS = (steps.stick, steps.drift, steps.keep_pcm, steps.keep_hermes, steps.flicker)


class Program(NamedTuple):
    """The steps for a flat list of devices, with their data in units of `conductance_unit`.

    A row of `steps` is a routine's address, where its table starts in `tables`, and the table's
    floats for each device. The first `programming` rows run once a chip, and the rows from there
    to `reading` once for each input. Any row after that acts on the TIAs' outputs.
    """

    steps: NDArray[np.intp]
    programming: int
    reading: int
    tables: Floats
    targets: Floats


class _Step(NamedTuple):
    """A routine with its table: one `shared` row, or arrays with a value for `each` device."""

    routine: Routine
    shared: tuple[float, ...] = ()
    each: tuple[Array, ...] = ()


def aligned(size: int) -> Floats:
    """`size` zeros that start on a cache line, so that no vector straddles two."""
    padded = np.zeros(size + 16, np.float32)
    return padded[-padded.ctypes.data % 64 // 4 :][:size]


def as_floats(array: NDArray[Any]) -> Floats:
    return np.ascontiguousarray(array, np.float32)


def conductance_unit(hardware: Hardware) -> float:
    """The siemens that kernels count as 1. Choosing σ, where float32 allows, saves a step."""
    sigma = getattr(hardware.noise, "sigma", None)
    usable = isinstance(sigma, float) and 1e-6 <= sigma / hardware.g_max <= 1
    return float(sigma) if sigma and usable else hardware.g_max


def programming_steps(hardware: Hardware, targets: Array) -> list[_Step]:
    """The steps that run once a chip on devices with the given `targets`, in siemens."""
    unit = conductance_unit(hardware)
    certain = hardware.stuck is not None and hardware.stuck.certain
    first = [_Step(steps.exact)] if certain else list(_programming(hardware, targets, unit))
    return [*first, *_ageing(hardware, targets, unit)]


def build_program(
    hardware: Hardware, targets: Array, *, with_targets: bool = False, tia_sigma: float = 0.0
) -> Program:
    """The program of devices with the given `targets`, in siemens and in C order.

    `with_targets` asks for them even if no step needs them. `tia_sigma` is the noise on the
    currents, in the caller's own units.
    """
    unit = conductance_unit(hardware)
    programming = programming_steps(hardware, targets)
    reading = programming + list(_reading(hardware, unit))
    every = reading + ([_Step(steps.add_gaussian, (tia_sigma,))] if tia_sigma else [])
    tables = [_table(step) for step in every]
    starts = np.cumsum([0, *map(len, tables)])
    rows = [(step.routine.address, starts[i], len(step.each)) for i, step in enumerate(every)]
    with_targets = with_targets or hardware.variation is not None
    needed = with_targets or any(step.routine in _NEED_TARGETS for step in every)
    return Program(
        np.array(rows, np.intp),
        len(programming),
        len(reading),
        np.concatenate(tables),
        (targets / unit).astype(np.float32, order="C").ravel() if needed else np.empty(0, "f4"),
    )


@inline
def run_steps(
    program: Program, first: int, last: int, state: Pointer, buffers: tuple[Pointer, ...],
    device: int, count: int,
) -> None:  # fmt: skip
    """Run steps `first` up to `last` on `count` devices, at most CHUNK, from number `device` on.

    `buffers` are the steps' cells, scratch and kept.
    """
    cells, scratch, kept = buffers
    rows, targets = start(program.steps), at(start(program.targets), device)
    for row in range(3 * first, 3 * last, 3):
        table = at(start(program.tables), rows[row + 1] + device * rows[row + 2])
        call_routine(rows[row], state, cells, scratch, kept, targets, table, count)


@inline
def apply_gains(program: Program, gains: Pointer, cells: Pointer, device: int, lines: int) -> None:
    """Multiply a run of one column's pairs, from number `device` on, by its two arrays' gains."""
    targets, plus, minus = at(start(program.targets), device), load(gains, 0), load(gains, 1)
    for j in range(lines):
        up, down = load(cells, 2 * j), load(cells, 2 * j + 1)
        store(cells, 2 * j, fma(up + targets[2 * j], plus, up))
        store(cells, 2 * j + 1, fma(down + targets[2 * j + 1], minus, down))


def _table(step: _Step) -> Floats:
    if not step.each:
        return np.array(step.shared, np.float32)
    return np.stack(step.each, axis=-1, dtype=np.float32).ravel()


def _programming(hardware: Hardware, g: Array, unit: float) -> Iterator[_Step]:
    """The steps that write devices to the targets `g`: noise, clipping and stuck faults."""
    law = hardware.noise
    if isinstance(law, Custom):
        leading = (g / unit).astype(np.float32).astype(np.float64)
        yield _Step(_compile_custom(law, unit), each=(leading, g / unit - leading))
    elif isinstance(law, Shape):
        yield from _shape(law, g, unit)
    if hardware.clip != "none":
        lowest = hardware.g_min if hardware.clip == "range" else 0.0
        yield _Step(steps.floor, each=((lowest - g) / unit,))
    if hardware.clip == "range":
        yield _Step(steps.ceiling, each=((hardware.g_max - g) / unit,))
    if (stuck := hardware.stuck) is not None:
        levels = (hardware.g_min / unit, hardware.g_max / unit)
        yield _Step(steps.stick, (*levels, round(stuck.low * 2**31), round(stuck.high * 2**31)))


def _shape(law: Shape, g: Array, unit: float) -> Iterator[_Step]:
    if law.sigma == 0:
        yield _Step(steps.exact)
        return
    kind = next(kind for kind in steps.DRAWS if isinstance(law, kind))
    yield _Step(steps.DRAWS[kind], tuple(getattr(law, name) for name in kind._parameters()))
    if isinstance(law, Measured):
        slopes = np.diff(law._rows) / np.diff(SCORES)
        bends = np.diff(slopes, prepend=0, append=0)
        table = np.column_stack([law._rows[:, 0] - bends @ SCORES, bends])
        yield _Step(steps.choose_row, each=((law._row_at(g) * table.shape[1]).astype(np.float64),))
        yield _Step(steps.reshape, tuple(table.ravel()))
    if isinstance(law, LogNormal):
        mean = g + law.bias_at(g)
        variation = law.sigma_at(g) / np.where(mean > 0, mean, np.inf)
        yield _Step(steps.exponentiate, each=(mean / unit, np.sqrt(np.log1p(variation**2))))
    elif not isinstance(law.sigma, float):
        yield _Step(steps.scale, each=(law.sigma_at(g) / unit,))
    elif law.sigma != unit:
        yield _Step(steps.scale, (law.sigma / unit,) * CHUNK)
    if law.biased:
        yield _Step(steps.shift, each=(law.bias_at(g) / unit,))


def _ageing(hardware: Hardware, g: Array, unit: float) -> Iterator[_Step]:
    """The steps after that: settle each device's read noise, and let it drift."""
    read, drift = hardware.read_noise, hardware.drift
    if isinstance(read, PcmReadNoise):
        keep = steps.keep_hermes if read.fit == HERMES else steps.keep_pcm
        yield _Step(keep, (unit / fit_named(read.fit).g_ref, read.time_factor(drift)))
    elif read is not None and read.relative:
        yield _Step(steps.keep_constant, (read.relative,))
    if drift is None or drift.time == 0 or drift.fit == MEASURED:
        return
    if drift.nu is None:
        exponent = tuple(part * drift.log_time for part in drift.exponent_at(g))
        yield _Step(steps.drift, each=exponent)
    else:
        row = (drift.nu * drift.log_time, drift.nu_sigma * drift.log_time)
        yield _Step(steps.drift, row * CHUNK)


def _reading(hardware: Hardware, unit: float) -> Iterator[_Step]:
    """The steps that are run anew for every read."""
    read = hardware.read_noise
    if isinstance(read, PcmReadNoise) or (read is not None and read.relative):
        yield _Step(steps.flicker)
    if isinstance(read, ReadNoise) and read.sigma:
        yield _Step(steps.add_gaussian, (read.sigma / unit,))


def _compile_custom(law: Custom, unit: float) -> Routine:
    try:
        return steps.custom(law.draw, unit)
    except (NumbaError, TypeError) as error:
        cause = " ".join(str(error).split("\n")[:2])
        raise InputError(
            "numba cannot compile the Custom law's draw(g, z, u). Make it a plain function of "
            f"three floats that uses only arithmetic, math and numpy. numba says: {cause}"
        ) from error


class Devices:
    """An even number of devices with the given `targets`, in siemens, sampled LANES chips at once.

    Samples have the shape of `targets` and a last axis of LANES. They are deviations from the
    targets, in float32 and in units of `unit` siemens.
    """

    def __init__(self, hardware: Hardware, targets: Array) -> None:
        self.unit = conductance_unit(hardware)
        self._program = build_program(hardware, targets)
        self._shape = (*targets.shape, LANES)
        self.reads_vary = self._program.reading > self._program.programming

    def program(self, state: State) -> tuple[Floats, Floats]:
        """Newly programmed chips, and what `read` needs to remember of them."""
        cells = np.empty(self._shape, np.float32)
        kept = np.empty_like(cells) if self.reads_vary else cells
        self._run(0, self._program.programming, state, cells, kept)
        return cells, kept

    def read(self, state: State, cells: Floats, kept: Floats) -> Floats:
        """The programmed chips as one more input sees them."""
        if self.reads_vary:
            cells = cells.copy()
            self._run(self._program.programming, self._program.reading, state, cells, kept)
        return cells

    def _run(self, first: int, last: int, state: State, cells: Floats, kept: Floats) -> None:
        buffers = cells.ravel(), aligned(CHUNK * LANES), kept.ravel()
        _run_over_all(self._program, first, last, state, buffers)


@kernel
def _run_over_all(
    program: Program, first: int, last: int, state: State, arrays: tuple[Floats, Floats, Floats]
) -> None:
    cells, scratch, kept = arrays
    devices = cells.size // LANES
    for device in range(0, devices, CHUNK):
        buffers = at(start(cells), device * LANES), start(scratch), at(start(kept), device * LANES)
        run_steps(program, first, last, start(state), buffers, device, min(CHUNK, devices - device))
