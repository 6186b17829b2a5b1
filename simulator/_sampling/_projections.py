"""Samples means on a linear chip, which reads a few random projections of a batch in its place.

Error and power are sums over the rows of products of two linear functions of a row. Projections of
the rows on vectors w therefore give the same means whenever Σ E[w wᵀ] = I. Here some w are fixed
and orthonormal, and span the batch's mean and its strongest directions. The others are random
signs, new on each chip, with those directions taken out. This is Hutchinson's estimator with
deflation.

Each chip so has voltages of its own even in the first stage, which takes the kernel at the end.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import Array, single_threaded_blas
from .._model import POWER_TERMS, MappedStage, Problem, by_term
from ._column_block import Drive, Map, has_circuit, is_linear
from ._gains import Gains, GainStreams
from ._kernel import (
    PLANE,
    Floats,
    Program,
    aligned,
    apply_gains,
    build_program,
    conductance_unit,
    run_steps,
)
from ._vectors import (
    LANES,
    Pointer,
    State,
    accumulate,
    at,
    floats,
    fma,
    inline,
    kernel,
    load,
    seed_state,
    start,
    store,
    to_double,
)

_FIXED, _RANDOM = 5, 4
"""How many projections are the same on every chip, and how many are new on each."""
_ITERATIONS = 3

_DRAWS_A_DEVICE, _DRAWS_A_TIA, _PRODUCTS_A_DRAW = 2.5, 100, 24
_LEAST_WORK, _LEAST_GAIN = 5e7, 6
"""Below this many draws a trial, the whole batch gives a verdict in seconds. Above it, projections
must be this many times faster, to pay for the further trials that their own spread may cost."""


def projecting_pays(problem: Problem) -> bool:
    """Whether `RandomProjections` can sample a problem, and is much the faster way to its means."""
    if has_circuit(problem) or not (problem.effects.random and is_linear(problem)):
        return False
    rows: int = min(problem.batch.shape)
    whole = sum(stage.devices for stage in problem.layout.stages) * (1 + rows / _PRODUCTS_A_DRAW)
    return rows > _FIXED + _RANDOM and whole >= max(_LEAST_WORK, _LEAST_GAIN * _work(problem))


def _work(problem: Problem) -> float:
    """The cost of a trial, in units of one random draw."""
    stages, (devices, tias, *_) = problem.layout.stages, problem.layout.counts
    projected: int = min(problem.batch.shape) * sum(stage.lines + stage.width for stage in stages)
    return float(
        _DRAWS_A_DEVICE * devices + _DRAWS_A_TIA * tias + 2 * _RANDOM * projected / _PRODUCTS_A_DRAW
    )


class _Rows(NamedTuple):
    """Some values for each row of the batch, and their fixed projections."""

    each: Array
    fixed: Array

    def projected(self, signs: Array, unit: float = 1.0) -> Array:
        """Groups × values × projections × LANES."""
        groups, values = len(signs), self.each.shape[1]
        rows = np.empty((groups, values, _FIXED + _RANDOM, LANES))
        rows[:, :, :_FIXED] = self.fixed[..., None]
        rows[:, :, _FIXED:] = (self.each.T @ signs).reshape(groups, values, _RANDOM, LANES)
        return np.divide(rows, unit, out=rows)


class _WordLines(NamedTuple):
    """A stage's voltages: groups × lines × projections × LANES. Sums lack the third axis."""

    clean: Floats
    """The noise-free voltages."""
    errors: Floats | None
    """What the earlier stages add to them."""
    volts: Floats
    square: Floats
    """The squared voltages, summed over the whole batch."""
    excess: Array
    """What the errors add to `square`."""


class _ProjectedColumns:
    """Some columns of a stage, through all its tiles, slices and replicas."""

    def __init__(self, drive: Drive, columns: NDArray[np.intp]) -> None:
        self.columns, self._drive = columns, drive
        self._tile_rows = [(s, _ProjectedArrays(s.stage, columns)) for s in drive.stage.tile_rows]

    def sample(self, stream: tuple[int, ...], word_lines: _WordLines) -> tuple[Array, Array]:
        """What the errors of the devices and the word lines add to the outputs and to the power."""
        drive, (groups, _, rows, _) = self._drive, word_lines.volts.shape
        outputs = np.zeros((groups, len(self.columns), rows, LANES))
        memristor, tia = np.zeros((2, groups, LANES))
        streams = GainStreams(stream[:2], stream[2:3])
        for number, ((_, lines, stage), arrays) in enumerate(self._tile_rows):
            amperes, clean = drive.unit * arrays.unit, arrays.currents(word_lines.clean[:, lines])
            gain = stage.gain * amperes / drive.output_unit / stage.replicas
            passed = (
                None if word_lines.errors is None else arrays.currents(word_lines.errors[:, lines])
            )
            gains = streams.of_tile_row(number).draw(stage, self.columns, groups)
            for replica in range(stage.replicas):
                state = seed_state(*stream, number, replica)
                currents, cell_power = arrays.sample(
                    state,
                    word_lines.volts[:, lines],
                    word_lines.square[:, lines],
                    gains[:, replica : replica + 1],
                )
                if passed is not None:
                    currents += passed
                    cell_power += arrays.loads @ word_lines.excess[:, lines]
                difference = currents[:, 0] - currents[:, 1]
                outputs += difference * (gain / stage.kappa[self.columns, None, None])
                squares = np.sum(currents * (2 * clean + currents), (1, 2, 3), np.float64)
                memristor += drive.unit * amperes * cell_power
                tia += drive.hardware.r_tia * amperes**2 * squares
        return outputs, by_term(memristor=memristor.ravel(), tia=tia.ravel())


class RandomProjections:
    """A chain of stages that reads projections, made from what a `Plan` has prepared.

    `outputs` are the noise-free ones, and `errors` are `OutputSums`' centred, means and weights.
    """

    rows = _FIXED + _RANDOM

    def __init__(
        self, problem: Problem, drives: Sequence[Drive], outputs: Array,
        errors: tuple[Array, Array, Array], mapper: Map,
    ) -> None:  # fmt: skip
        self.work, self._drives, (centred, self._means, weights) = _work(problem), drives, errors
        signals = [*(drive.voltages for drive in drives), outputs]
        with single_threaded_blas():
            self._basis = basis = _strongest(weights, signals)
            self._weights = weights @ basis
            *self._signals, self._centred = (_Rows(x, x.T @ basis) for x in (*signals, centred.T))
        self._squares = [np.einsum("rj,rj->j", d.voltages, d.voltages) / d.unit**2 for d in drives]
        self._stages = [
            list(mapper(partial(_ProjectedColumns, d), d.stage.column_blocks())) for d in drives
        ]

    def sample(
        self, seed: int, block: int, trials: int, mapper: Map, check: Callable[[], None]
    ) -> tuple[Array, Array]:
        """Each chip's two errors and each stage's power, and the sums for each output."""
        groups = -(-trials // LANES)
        power = np.zeros((len(self._stages), len(POWER_TERMS), groups * LANES))
        deviations: Array | None = None
        with single_threaded_blas():
            signs = self._signs(seed, block, groups)
            for index, (drive, column_blocks) in enumerate(
                zip(self._drives, self._stages, strict=True)
            ):
                word_lines, stage = self._word_lines(index, signs, deviations), drive.stage
                deviations = np.zeros((groups, stage.width, self.rows, LANES))
                task = partial(self._sample_columns, (seed, block, index), word_lines, check)
                shares = mapper(task, range(len(column_blocks)))
                for columns, (outputs, watts) in zip(column_blocks, shares, strict=True):
                    deviations[:, columns.columns] = outputs
                    power[index] += watts
                if stage.gain != 1:
                    clean = self._signals[index + 1].projected(signs, drive.output_unit)
                    deviations += (stage.gain - 1) * clean
            assert deviations is not None
            errors, sums = self._sums(deviations, self._centred.projected(signs), trials)
        return np.vstack([errors, *power]), sums

    def _signs(self, seed: int, block: int, groups: int) -> Array:
        """The random vectors w: groups × rows of the batch × (projections · LANES)."""
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(block,)))
        bits = generator.integers(2, size=(groups, len(self._basis), _RANDOM * LANES))
        signs = (2 * bits - 1) / _RANDOM**0.5
        return np.asarray(signs - self._basis @ (self._basis.T @ signs))

    def _word_lines(self, index: int, signs: Array, errors: Array | None) -> _WordLines:
        clean = self._signals[index].projected(signs, self._drives[index].unit)
        single, excess = clean.astype(np.float32), np.zeros_like(clean[:, :, 0])
        if errors is not None:
            excess = np.sum(errors * (2 * clean + errors), axis=2)
        square = (self._squares[index][:, None] + excess).astype(np.float32)
        if errors is None:
            return _WordLines(single, None, single, square, excess)
        volts = (clean + errors).astype(np.float32)
        return _WordLines(single, errors.astype(np.float32), volts, square, excess)

    def _sample_columns(
        self,
        stream: tuple[int, int, int],
        word_lines: _WordLines,
        check: Callable[[], None],
        number: int,
    ) -> tuple[Array, Array]:
        check()
        columns: _ProjectedColumns = self._stages[stream[2]][number]
        return columns.sample((*stream, number), word_lines)

    def _sums(self, deviations: Array, centred: Array, trials: int) -> tuple[Array, Array]:
        """The mean over the batch lies among the fixed projections, so each chip's is exact."""
        a, square, cross = (
            np.moveaxis(part, 1, 0).reshape(len(self._means), -1)
            for part in (
                self._weights @ deviations[:, :, :_FIXED],
                np.einsum("gkrl,gkrl->gkl", deviations, deviations),
                np.einsum("gkrl,gkrl->gkl", deviations, centred),
            )
        )
        s = square + cross
        errors = np.array([self._means @ a + s.sum(axis=0), square.sum(axis=0)])
        a, s = a[:, :trials], s[:, :trials]
        return errors, np.array([part.sum(axis=1) for part in (a, a * a, s, s * s, a * s)])


def _strongest(weights: Array, signals: Sequence[Array]) -> Array:
    """Orthonormal columns that span `weights`, and about the signals' strongest other directions.

    Any others would give the same means, only with more spread.
    """
    energies = [float(np.einsum("rj,rj->", x, x)) or 1.0 for x in signals]
    others = np.random.default_rng(0).standard_normal((len(weights), _FIXED - 1))
    for iteration in range(_ITERATIONS + 1):
        basis: Array = np.linalg.qr(np.column_stack([weights, others]))[0]
        if iteration < _ITERATIONS:
            pairs = zip(signals, energies, strict=True)
            others = np.sum([x @ (x.T @ basis[:, 1:]) / energy for x, energy in pairs], axis=0)
    return basis


_LINES = 32
"""Word lines at a time: few enough that their voltages stay in the first-level cache."""


class _ProjectedArrays:
    """Some columns of one pair of arrays, with ideal wires. Siemens count in `unit`."""

    def __init__(self, stage: MappedStage, columns: NDArray[np.intp]) -> None:
        pair, self.unit = stage.targets(columns), conductance_unit(stage.hardware)
        self.loads: Array = pair.sum(axis=(0, 2)) / self.unit
        """The targets on each word line, summed."""
        runs = [pair[:, line : line + _LINES].T.ravel() for line in range(0, stage.lines, _LINES)]
        self._program = build_program(stage.hardware, np.concatenate(runs))
        pair /= self.unit
        self._targets = pair.astype(np.float32).transpose(0, 2, 1)

    def currents(self, volts: Floats) -> Floats:
        """What the targets give: groups × (+, −) × columns × rows × LANES.

        `volts` is groups × word lines × rows × LANES.
        """
        groups, lines, rows, _ = volts.shape
        flat = self._targets @ volts.reshape(groups, 1, lines, -1)
        return flat.reshape(groups, 2, -1, rows, LANES)

    def sample(
        self, state: State, volts: Floats, square: Floats, gains: Gains
    ) -> tuple[Floats, Array]:
        """Program new chips. Returns what their errors d add to `currents`, and Σ square·d.

        The rows must be a multiple of three. `square` is groups × word lines × LANES, and
        `gains` are those of one replica.
        """
        groups, _, rows, _ = volts.shape
        shape = groups, 2, self._targets.shape[1], rows, LANES
        currents, power = aligned(int(np.prod(shape))).reshape(shape), np.empty((groups, LANES))
        drive = np.ascontiguousarray(volts), np.ascontiguousarray(square)
        _sample_arrays(
            self._program, state, drive, gains.copy(), aligned(3 * PLANE), currents, power
        )
        return currents, power


@kernel
def _sample_arrays(
    program: Program, state: State, drive: tuple[Floats, Floats], gains: Gains, memory: Floats,
    currents: Floats, power: Array,
) -> None:  # fmt: skip
    """The devices are listed by run of word lines, column, word line and array."""
    (groups, lines, rows, _), width = drive[0].shape, currents.shape[2]
    cells = start(memory)
    buffers = cells, at(cells, PLANE), at(cells, 2 * PLANE)
    for group in range(groups):
        total = to_double(floats(0))
        for line in range(0, lines, _LINES):
            height, place = min(_LINES, lines - line), (group * lines + line) * LANES
            volts, square = at(start(drive[0]), place * rows), at(start(drive[1]), place)
            for k in range(width):
                device = 2 * (line * width + k * height)
                run_steps(
                    program, 0, program.programming, start(state), buffers, device, 2 * height
                )
                if gains.size:
                    own = at(start(gains), 2 * (group * width + k) * LANES)
                    apply_gains(program, own, cells, device, height)
                part = floats(0)
                for j in range(height):
                    part = fma(load(cells, 2 * j) + load(cells, 2 * j + 1), load(square, j), part)
                total = total + to_double(part)
                plus = at(start(currents), (2 * group * width + k) * rows * LANES)
                _add_currents(cells, volts, height, rows, plus, at(plus, width * rows * LANES))
        store(start(power), group, total)


@inline
def _add_currents(
    cells: Pointer, volts: Pointer, lines: int, rows: int, up: Pointer, down: Pointer
) -> None:
    for r in range(0, rows, 3):
        p0 = p1 = p2 = m0 = m1 = m2 = floats(0)
        for j in range(lines):
            plus, minus, x = load(cells, 2 * j), load(cells, 2 * j + 1), j * rows + r
            a, b, c = load(volts, x), load(volts, x + 1), load(volts, x + 2)
            p0, p1, p2 = fma(plus, a, p0), fma(plus, b, p1), fma(plus, c, p2)
            m0, m1, m2 = fma(minus, a, m0), fma(minus, b, m1), fma(minus, c, m2)
        accumulate(up, r, p0)
        accumulate(up, r + 1, p1)
        accumulate(up, r + 2, p2)
        accumulate(down, r, m0)
        accumulate(down, r + 1, m1)
        accumulate(down, r + 2, m2)
