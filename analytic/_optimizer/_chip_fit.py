"""An optimiser of the ideal circuit, with its designs fitted to the chip as it is built."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from xbarmc.simulator._base import Progress, number, option, single_threaded_blas
from xbarmc.simulator._model import (
    Hardware,
    MappedStage,
    Problem,
    Stage,
    column_peaks,
    is_resistive,
    lay_out,
    without,
)

from .._theory import effective_weights, evaluate, is_solvable
from ._buildable import past_v_max
from ._compensation import Compensator, PairCurve
from ._line_search import Attempt, ScaleLine
from ._optimum import Compensated, Optimum, as_one_chip
from ._scales import LEAST_FRACTION
from ._scaling import STEPS, Goal
from ._search import Optimizer, check_nmse

_WORTH = 1.02
"""How many times less error compensation must give to be used."""

_NEAR = 1.25
"""Uncompensated designs are searched as well, unless they have this many times the error."""

_ROUNDS = 3


class ChipFit:
    """Answers as `ideal` does, on the theory of wires and converters. It issues no warnings.

    The ideal circuit's optimum gives the rank, the replicas and the ratios of the scales. With
    `adapted`, its weights allow for the devices' bias already.
    """

    figure = "power"
    """What is minimised within an NMSE."""

    def __init__(self, ideal: Optimizer, compensate: bool, *, adapted: bool = False) -> None:
        self._ideal, self._compensate, self._adapted = ideal, compensate, adapted
        self.scheme, self.matrix, self.batch = ideal.scheme, ideal.matrix, ideal.batch
        self.hardware, self._known = ideal.hardware, ideal.known
        self._circuit = ideal.known != ideal.modelled
        self._curve = PairCurve(ideal.known)
        self.biased = compensate and self._curve.biased and not adapted
        self._corrects = self.biased or (compensate and is_resistive(ideal.hardware))
        self.changes_designs = ideal.obstacle is None and (self._circuit or self._corrects)

    def with_r_tia(self, ohms: float) -> Self:
        return type(self)(self._ideal.with_r_tia(ohms), self._compensate)

    def within(self, nmse: object, power: object) -> Optimum:
        return self.least_error(power) if nmse is None else self.least_power(nmse)

    def least_power(self, nmse: object) -> Optimum:
        goal = Goal(check_nmse(nmse) * self._signal)
        return as_one_chip(self.fitted(self._ideal.least_power(nmse), goal), self.batch)

    def least_error(self, power: object) -> Optimum:
        goal = Goal(number("power", power, above=0), on_power=True)
        return as_one_chip(self.fitted(self._ideal.least_error(power), goal), self.batch)

    @property
    def least_nmse(self) -> float | None:
        if not self.changes_designs or self._most_accurate is None:
            return self._ideal.least_nmse
        return self._most_accurate.mse / self._signal

    def fitted(self, sketch: Optimum, goal: Goal, rival: Optimum | None = None) -> Optimum:
        """The optimum for `goal`, where `sketch` is that of the ideal circuit.

        A `rival` is another design for the same goal, which a search may learn from.
        """
        if not self.changes_designs or (sketch.least_power and not self._circuit):
            return sketch
        if sketch.design and not all(map(is_solvable, lay_out(sketch.design).stages)):
            return replace(sketch, notes=(*sketch.notes, self._too_large))
        with single_threaded_blas():
            start = self._ideal.least_power(1 - 1e-9) if sketch.least_power else sketch
            found = list(self._searched(start, goal)) if start.feasible else []
            best = min(found, key=lambda item: item.score(goal), default=None)
            if best is None or best.score(goal)[0] > 0 or best.mse >= self._signal:
                best = self._last_resort(best, goal)
        if best is None or best.prediction is None or not (self._circuit or best.compensated):
            return sketch
        if best.score(goal)[0] == 0 and best.mse < self._signal:
            return self._answer(best)
        if not goal.on_power:
            return self._ideal.out_of_reach(best.mse, best.prediction)
        return self._ideal.too_dear(self.least_power(1 - 1e-9), goal.limit, proven=False)

    def needs_over(self, watts: float, sketch: Optimum, goal: Goal) -> bool:
        """Whether a prediction or two show that `sketch` needs more than `watts` for `goal`."""
        if self.biased or is_resistive(self.hardware) or self.hardware.levels or not sketch.power:
            return False
        step = math.log(max(watts / sketch.power, 1.0))
        return self._line(sketch, compensated=False).needs_over(watts, goal.limit, step)

    @property
    def _signal(self) -> float:
        return self._ideal.signal

    @property
    def _too_large(self) -> str:
        return f"the arrays are too large for the theory of wires; set {option('tile')}"

    @cached_property
    def _without_bias(self) -> Optimizer:
        return self._ideal.on(self._curve.unbiased())

    def _searched(self, sketch: Optimum, goal: Goal) -> Iterator[Attempt]:
        """The best designs without compensation and with it, as far as each is worth a search."""
        plain = self._line(sketch, compensated=False)
        corrected = self._line(sketch, compensated=True) if self._corrects else plain
        gain = plain.at(0.0).mse / (corrected.at(0.0).mse or math.inf)
        if not self._circuit:
            yield plain.at(0.0)
        elif not gain > _NEAR:
            yield from self._rounds(self._ideal, plain, goal)
        if gain > _WORTH and self.biased:
            yield corrected.best(goal)
            yield from self._unbiased(goal)
        elif gain > _WORTH:
            yield from self._rounds(self._ideal, corrected, goal)

    def _unbiased(self, goal: Goal) -> Iterator[Attempt]:
        """Compensated designs, from the optimum for devices without a bias."""
        if (sketch := solved(self._without_bias, goal)).feasible:
            yield from self._rounds(self._without_bias, self._line(sketch, compensated=True), goal)

    def _rounds(self, ideal: Optimizer, line: ScaleLine, goal: Goal) -> Iterator[Attempt]:
        """The best on `line`, and on those of sketches that leave room for the circuit's error.

        That can ask for another rank or other replicas, and for scales that suit the levels.
        """
        yield line.best(goal)
        for _ in range(0 if goal.on_power else _ROUNDS):
            sketch, real = (first := line.at(0.0)).sketch, first.mse
            rounds_off = self.hardware.levels is not None
            if abs(real / goal.limit - 1) < 0.01 or not (sketch.rank or rounds_off):
                return
            own = (sketch.nmse or 0.0) * self._signal
            aim = max(own + goal.limit - real, own * goal.limit / real / 2, 1e-24 * self._signal)
            if not (other := solved(ideal, Goal(min(aim, goal.limit)))).feasible:
                return
            if (other.rank, other.replicas) == (sketch.rank, sketch.replicas) and not rounds_off:
                return
            line = self._line(other, first.compensated)
            yield line.best(goal)

    def _last_resort(self, nearest: Attempt | None, goal: Goal) -> Attempt | None:
        """The better of `nearest` and what the most accurate design leads to."""
        if (accurate := self._most_accurate) is None:
            return nearest
        found = [nearest or accurate, accurate]
        hopeful = goal.on_power or accurate.mse <= goal.limit
        if hopeful and (self._circuit or accurate.compensated):
            found.append(self._accurate_lines[accurate].best(goal))
        if hopeful and self.biased and accurate.compensated:
            found += self._unbiased(goal)
        return min(found, key=lambda item: item.score(goal))

    @cached_property
    def _most_accurate(self) -> Attempt | None:
        def handicapped(item: Attempt) -> float:
            return item.mse * (_WORTH if item.compensated else 1.0)

        best = min(self._accurate_lines, key=handicapped, default=None)
        return best if best and best.prediction else None

    @cached_property
    def _accurate_lines(self) -> dict[Attempt, ScaleLine]:
        """The lines through the most accurate sketches, by their designs of least error."""
        if not (sketch := self._ideal.most_accurate()).feasible:
            return {}
        plain = self._line(sketch, compensated=False)
        lines = {plain.best(Goal(0.0)) if self._circuit else plain.at(0.0): plain}
        if self._corrects:
            line = self._line(sketch, compensated=True)
            if line.at(0.0).mse * _WORTH < plain.at(0.0).mse:
                lines[line.best(Goal(0.0))] = line
                if self.biased and (sketch := self._without_bias.most_accurate()).feasible:
                    line = self._line(sketch, compensated=True)
                    lines[line.best(Goal(0.0))] = line
        return lines

    def _line(self, sketch: Optimum, compensated: bool) -> ScaleLine:
        assert sketch.design is not None
        design, span = replace(sketch.design, hardware=self._known), self._curve.span
        layout, peaks = lay_out(design), [column_peaks(stage.weights) for stage in design.stages]
        shares = [stage.kappa * top / span for stage, top in zip(design.stages, peaks, strict=True)]
        solvable, compensator = all(map(is_solvable, layout.stages)), None
        if compensated and solvable:
            smooth = _unrounded(self._ideal.modelled)
            goals = [
                effective_weights(MappedStage(s, smooth)) for s in design.stages if self._adapted
            ]
            batch, tolerance = layout.before(self.batch), 1e-3 * (sketch.nmse or 0.0) + 1e-12
            compensator = Compensator(design, batch, self._curve, tolerance, goals)

        def build(step: float) -> Attempt:
            if not (step or compensated or self._circuit):
                return Attempt(sketch, design, compensated, sketch.prediction)
            fractions = [np.minimum(share * math.exp(step), 1.0) for share in shares]
            with Progress(None, STEPS) as bar:
                if compensator is not None:
                    moved = compensator.at(step, fractions)
                else:
                    stages = [
                        Stage(s.weights, share * span / np.where(top > 0, top, 1.0), s.replicas)
                        for s, share, top in zip(design.stages, fractions, peaks, strict=True)
                    ]
                    moved = replace(design, stages=stages)
                usable = solvable and past_v_max(moved, self.batch) is None
                prediction = evaluate(Problem(moved, self.batch)) if usable else None
                bar.advance()
            return Attempt(sketch, moved, compensated, prediction)

        used = np.concatenate([share[share > 0] for share in shares])
        return ScaleLine(build, math.log(LEAST_FRACTION / used.max()), -math.log(used.min()))

    def _answer(self, best: Attempt) -> Optimum:
        assert best.prediction is not None
        causes = {"the wires": is_resistive(self.hardware), "the devices' bias": self.biased}
        named = " and ".join(cause for cause, present in causes.items() if present)
        notes = ["the optimum is local: the best found on the theory of the whole chip"]
        if best.compensated:
            notes.append(Compensated(f"compensated: the targets allow for {named}"))
        optimum = self._ideal.described(best.design, best.prediction, notes, proven=False)
        return replace(optimum, compensated=best.compensated)


def solved(ideal: Optimizer, goal: Goal) -> Optimum:
    """The ideal circuit's optimum for a goal in absolute terms."""
    if goal.on_power:
        return ideal.least_error(goal.limit)
    return ideal.least_power(min(goal.limit / ideal.signal, 1 - 1e-9))


def _unrounded(hardware: Hardware) -> Hardware:
    return without(hardware, ("levels", "weight_bits", "slices"))
