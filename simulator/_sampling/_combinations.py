"""Samples means on a linear chip, which reads a few combinations of the rows in place of all.

Error and power are sums over the rows of products of two linear functions of a row. Rows combined
by vectors w therefore give the same means whenever Σ E[w wᵀ] = I. Here some w are fixed and
orthonormal, and span the batch's mean and its strongest directions. The others are random signs,
new on each chip, with those directions taken out. This is Hutchinson's estimator with deflation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import Array, single_threaded_blas
from .._model import POWER_TERMS, Problem, by_term
from ._kernel import Floats, OwnRows
from ._panel import Drive, Map
from ._vectors import LANES, seed_state

_FIXED, _RANDOM = 5, 4
_ITERATIONS = 3

_DRAWS_A_DEVICE, _DRAWS_A_TIA, _PRODUCTS_A_DRAW = 2.5, 100, 24
_LEAST_WORK, _LEAST_GAIN = 5e7, 6
"""Whole batches below this work give a verdict in seconds. The gain covers the further trials that
the random signs may cost."""


def combining_pays(problem: Problem) -> bool:
    """Whether `Combinations` can sample a problem, and is much the faster way to its means."""
    effects = problem.effects
    direct = effects.keys() == effects.under("exact").keys()
    if not (direct and effects.random and effects.all_are("linear", "reads_alike")):
        return False
    rows: int = min(problem.batch.shape)
    whole = sum(stage.devices for stage in problem.layout.stages) * (1 + rows / _PRODUCTS_A_DRAW)
    return rows > _FIXED + _RANDOM and whole >= max(_LEAST_WORK, _LEAST_GAIN * _work(problem))


def _work(problem: Problem) -> float:
    """The cost of a trial, in units of one random draw."""
    stages, (devices, tias, *_) = problem.layout.stages, problem.layout.counts
    combined: int = min(problem.batch.shape) * sum(stage.lines + stage.width for stage in stages)
    return float(
        _DRAWS_A_DEVICE * devices + _DRAWS_A_TIA * tias + 2 * _RANDOM * combined / _PRODUCTS_A_DRAW
    )


class _Rows(NamedTuple):
    """Some values for each row of the batch, and their fixed combinations."""

    each: Array
    fixed: Array

    def combined(self, signs: Array, unit: float = 1.0) -> Array:
        """Groups × values × combinations × LANES."""
        groups, values = len(signs), self.each.shape[1]
        rows = np.empty((groups, values, _FIXED + _RANDOM, LANES))
        rows[:, :, :_FIXED] = self.fixed[..., None]
        rows[:, :, _FIXED:] = (self.each.T @ signs).reshape(groups, values, _RANDOM, LANES)
        return np.divide(rows, unit, out=rows)


class _Feed(NamedTuple):
    """A stage's word lines: groups × lines × combinations × LANES, or summed over the third."""

    clean: Floats
    errors: Floats | None
    volts: Floats
    square: Floats
    excess: Array
    """What the errors add to `square`."""


class _Strip:
    """Some columns of a stage, through all its tiles, slices and replicas."""

    def __init__(self, drive: Drive, columns: NDArray[np.intp]) -> None:
        self.columns, self._drive = columns, drive
        self._sections = [(s, OwnRows(s.stage, columns)) for s in drive.stage.tile_rows]

    def sample(self, stream: tuple[int, ...], feed: _Feed) -> tuple[Array, Array]:
        """What the errors of the devices and the word lines add to the outputs and to the power."""
        drive, (groups, _, rows, _) = self._drive, feed.volts.shape
        outputs = np.zeros((groups, len(self.columns), rows, LANES))
        memristor, tia = np.zeros((2, groups, LANES))
        for number, ((_, lines, stage), arrays) in enumerate(self._sections):
            amperes, clean = drive.unit * arrays.unit, arrays.currents(feed.clean[:, lines])
            gain = stage.gain * amperes / drive.output_unit / stage.replicas
            passed = None if feed.errors is None else arrays.currents(feed.errors[:, lines])
            for replica in range(stage.replicas):
                state = seed_state(*stream, number, replica)
                currents, heat = arrays.sample(state, feed.volts[:, lines], feed.square[:, lines])
                if passed is not None:
                    currents += passed
                    heat += arrays.loads @ feed.excess[:, lines]
                difference = currents[:, 0] - currents[:, 1]
                outputs += difference * (gain / stage.kappa[self.columns, None, None])
                squares = np.sum(currents * (2 * clean + currents), (1, 2, 3), np.float64)
                memristor += drive.unit * amperes * heat
                tia += drive.hardware.r_tia * amperes**2 * squares
        return outputs, by_term(memristor=memristor.ravel(), tia=tia.ravel())


class Combinations:
    """A chain of stages, with its noise-free `outputs`. The rest is as in `OutputSums`."""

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
        self._stages = [list(mapper(partial(_Strip, d), d.stage.panels())) for d in drives]

    def sample(
        self, seed: int, block: int, trials: int, mapper: Map, check: Callable[[], None]
    ) -> tuple[Array, Array]:
        """Each chip's two errors and each stage's power, and the sums for each output."""
        groups = -(-trials // LANES)
        power = np.zeros((len(self._stages), len(POWER_TERMS), groups * LANES))
        deviations: Array | None = None
        with single_threaded_blas():
            signs = self._signs(seed, block, groups)
            for index, (drive, strips) in enumerate(zip(self._drives, self._stages, strict=True)):
                feed, stage = self._feed(index, signs, deviations), drive.stage
                deviations = np.zeros((groups, stage.width, self.rows, LANES))
                task = partial(self._sample_strip, (seed, block, index), feed, check)
                shares = mapper(task, range(len(strips)))
                for strip, (outputs, watts) in zip(strips, shares, strict=True):
                    deviations[:, strip.columns] = outputs
                    power[index] += watts
                if stage.gain != 1:
                    clean = self._signals[index + 1].combined(signs, drive.output_unit)
                    deviations += (stage.gain - 1) * clean
            assert deviations is not None
            errors, sums = self._sums(deviations, self._centred.combined(signs), trials)
        return np.vstack([errors, *power]), sums

    def _signs(self, seed: int, block: int, groups: int) -> Array:
        """The random vectors w: groups × rows of the batch × (combinations · LANES)."""
        generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(block,)))
        bits = generator.integers(2, size=(groups, len(self._basis), _RANDOM * LANES))
        signs = (2 * bits - 1) / _RANDOM**0.5
        return np.asarray(signs - self._basis @ (self._basis.T @ signs))

    def _feed(self, index: int, signs: Array, errors: Array | None) -> _Feed:
        clean = self._signals[index].combined(signs, self._drives[index].unit)
        single, excess = clean.astype(np.float32), np.zeros_like(clean[:, :, 0])
        if errors is not None:
            excess = np.sum(errors * (2 * clean + errors), axis=2)
        square = (self._squares[index][:, None] + excess).astype(np.float32)
        if errors is None:
            return _Feed(single, None, single, square, excess)
        volts = (clean + errors).astype(np.float32)
        return _Feed(single, errors.astype(np.float32), volts, square, excess)

    def _sample_strip(
        self, stream: tuple[int, int, int], feed: _Feed, check: Callable[[], None], number: int
    ) -> tuple[Array, Array]:
        check()
        strip: _Strip = self._stages[stream[2]][number]
        return strip.sample((*stream, number), feed)

    def _sums(self, deviations: Array, centred: Array, trials: int) -> tuple[Array, Array]:
        """The mean over the batch lies among the fixed combinations, so each chip's is exact."""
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
