"""The search of the `tuned` scheme: each step is kept only if it beats what came before."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from xbarmc.simulator._base import Array, number, peak, single_threaded_blas
from xbarmc.simulator._model import (
    Design,
    Hardware,
    Problem,
    Stage,
    altered,
    column_peaks,
    signal_energy,
)

from .._theory import evaluate, power_is_free
from ._catalogue import CATALOGUE
from ._chip_fit import ChipFit
from ._descent import descend
from ._digital import (
    INPUTS_TO_CENTRE,
    cancelling_signs,
    centring_offset,
    digital_steps_on,
    first_occurrences,
    second_moments,
)
from ._factors import Factors, condense, greatest_rank, programmed, unfactored
from ._optimum import TIA_NOISE, ChipNeeds, Optimum, Tuning, as_one_chip, best_of
from ._scaling import Goal
from ._search import Framing, Optimizer, check_nmse

INPUTS_TO_DESCEND = 200
"""A quarter of the distinct inputs are kept from the descent, and fewer than 50 tell little."""

MOST_LINES, MOST_TO_DESCEND = 8192, 2**30
"""Signs take m² numbers of memory, and each step of descent takes m²n multiplications."""

_WORTH = 1.01
"""What a step must gain to be kept."""

_NEAR = 1.5
"""Descent also starts from the number of stages that loses, unless by more than this factor."""


class LineVoltages:
    """The inputs less an offset, if there is one."""

    def __init__(self, inputs: Array, offset: Array | None) -> None:
        self.offset, self.batch = offset, inputs if offset is None else inputs - offset
        self.rows = condense(self.batch)
        self.low_rank: tuple[list[Factors], list[str]] | None = None

    @cached_property
    def moments(self) -> Array:
        return self.rows.T @ self.rows


class Rung(NamedTuple):
    """An optimum, the step that led to it, and the rung before."""

    optimum: Optimum
    step: str = "baseline"
    below: "Rung | None" = None
    margin: float = 1.0
    """How many times its error is expected to grow on new inputs."""
    optimizer: Optimizer | None = None

    def cost(self, goal: Goal) -> float:
        """What the goal minimises. A design that overfits must gain that much more to be kept."""
        if (found := self.optimum.prediction) is None:
            return np.inf
        return self.margin * (found.mse if goal.on_power else found.power.total)


class Attempts(NamedTuple):
    """A goal, its `limit` as the user gave it, and all the `answers` so far."""

    goal: Goal
    limit: float
    answers: list[Optimum]

    def solve(
        self, optimizer: Optimizer, step: str = "baseline", below: Rung | None = None,
        margin: float = 1.0,
    ) -> Rung:  # fmt: skip
        """The optimum, with room in an NMSE limit for the error to grow `margin` times."""
        if self.goal.on_power:
            self.answers.append(optimizer.least_error(self.limit))
        else:
            self.answers.append(optimizer.least_power(max(self.limit / margin, 1e-24)))
        return Rung(self.answers[-1], step, below, margin, optimizer)

    def better(self, old: Rung, new: Rung) -> Rung:
        return new if new.cost(self.goal) * _WORTH < old.cost(self.goal) else old


class Tuner:
    """The `tuned` scheme for one matrix, batch and hardware. It issues no warnings."""

    scheme = "tuned"

    def __init__(
        self, matrix: Any, inputs: Any, hardware: Hardware | None, fit: Callable[..., ChipFit], *,
        factors: tuple[Any, Any] | None = None, held_out: Any = None,
    ) -> None:  # fmt: skip
        self._plain = Optimizer(matrix, inputs, hardware, self.scheme, held_out=held_out)
        self.matrix, self.batch, self._own = self._plain.matrix, self._plain.batch, factors
        self._fit, self._figure = fit, fit(self._plain).figure
        self._distinct = first_occurrences(self.batch)
        self._uncentred = LineVoltages(self.batch, None)
        may_centre, may_flip = digital_steps_on(self.hardware)
        self._may_flip = may_flip and len(self.matrix) <= MOST_LINES
        self._too_large = len(self.matrix) > min(MOST_LINES, MOST_TO_DESCEND / self.matrix.size)
        offset = centring_offset(self.batch) if may_centre else None
        spread = None if offset is None else signal_energy(self.matrix, self.batch - offset)
        self._spread = spread and spread / self._plain.signal
        """The NMSE of a chip that outputs nothing, once the inputs are centred."""
        self._centred = LineVoltages(self.batch, offset) if (self._spread or 0) > 1e-20 else None
        if factors is not None:
            self._two_stages(self._centred or self._uncentred, None)

    @property
    def hardware(self) -> Hardware:
        return self._plain.hardware

    def with_r_tia(self, ohms: float) -> Self:
        return self._around(self._plain.with_r_tia(ohms))

    def within(self, nmse: object, power: object) -> Optimum:
        """The optimum for one limit. Only here is the search repeated under TIA noise."""
        best = self.least_error(power) if nmse is None else self.least_power(nmse)
        if best.tuning is None:
            return best
        noisy = best
        if self.hardware.tia_noise != TIA_NOISE:
            other = self._around(self._plain.on(altered(self.hardware, tia_noise=TIA_NOISE)))
            noisy = other.least_error(power) if nmse is None else other.least_power(nmse)
        saving = None if noisy.tuning is None else noisy.tuning.saving
        tuning = replace(
            best.tuning, saving_with_tia_noise=saving, feasible_with_tia_noise=noisy.feasible
        )
        return replace(best, tuning=tuning)

    def least_power(self, nmse: object) -> Optimum:
        goal = Goal(check_nmse(nmse) * self._plain.signal)
        return as_one_chip(self._search(goal, nmse), self.batch)

    def least_error(self, power: object) -> Optimum:
        if self._figure != "power":
            return self._fit(self._plain).least_error(power)
        goal = Goal(number("power", power, above=0), on_power=True)
        return as_one_chip(self._search(goal, power), self.batch)

    @property
    def least_nmse(self) -> float | None:
        drive = self._centred or self._uncentred
        tried = self._plain, self._one_stage(drive, None), self._two_stages(drive, None)
        reached = (self._fit(ideal).least_nmse for ideal in tried if ideal)
        return min((least for least in reached if least is not None), default=None)

    def _around(self, plain: Optimizer) -> Self:
        other = copy.copy(self)
        other._plain = plain
        return other

    def _search(self, goal: Goal, limit: Any) -> Optimum:
        attempts = Attempts(goal, float(limit), [])
        with single_threaded_blas():
            baseline = attempts.solve(self._plain)
            if self._plain.obstacle:
                return baseline.optimum
            one, drive, signs = self._digital_steps(baseline, attempts)
            starts = [one, *self._low_rank(one, drive, signs, attempts)]
            best, rungs = attempts.better(one, starts[-1]), list(starts)
            bar = _NEAR * best.cost(goal)
            for start in starts if self._may_descend else ():
                if start.cost(goal) < bar and (found := self._descended(drive, start, goal)):
                    rungs.append(attempts.solve(found[0], "descent", start, found[1]))
                    best = attempts.better(best, rungs[-1])
            if (fit := self._fit(self._plain)).changes_designs:
                return self._on_the_chip(fit, baseline, [best, *rungs], attempts)
        if not best.optimum.feasible:
            return best_of(attempts.answers)
        return self._explained(best, best.optimum, baseline.optimum, goal)

    def _on_the_chip(
        self, fit: ChipFit, baseline: Rung, rungs: list[Rung], attempts: Attempts
    ) -> Optimum:
        """The best of the baseline and the ideal circuit's `rungs`, once fitted to the chip."""
        goal, by_energy = attempts.goal, self._figure == "energy"
        figure = "nmse" if goal.on_power else self._figure
        best = base = fit.fitted(baseline.optimum, goal)
        source, answers = baseline, [base]
        # Centring takes additions, which may cost more than it saves.
        rungs += [
            rung.below for rung in rungs if by_energy and rung.step == "centring" and rung.below
        ]
        for rung in dict.fromkeys(rungs):
            adapted, bar = rung.step == "descent", source.margin * best._cost(figure)
            # The chip makes a design worse, unless its bias is compensated or its rank is lowered.
            may_improve = not adapted and (fit.biased or (by_energy and rung.optimum.rank))
            hopeless = rung.margin * rung.optimum._cost(figure) > bar and not may_improve
            if rung.optimizer is None or rung is baseline or hopeless:
                continue
            aim = goal if goal.on_power else Goal(goal.limit / rung.margin)
            answers.append(
                self._fit(rung.optimizer, adapted=adapted).fitted(rung.optimum, aim, best)
            )
            if _WORTH * rung.margin * answers[-1]._cost(figure) < bar:
                source, best = rung, answers[-1]
        return self._explained(source, best, base, goal) if best.feasible else best_of(answers)

    def _digital_steps(
        self, best: Rung, attempts: Attempts
    ) -> tuple[Rung, LineVoltages, Array | None]:
        """The best of one stage, from the baseline up, with its drive and signs."""
        kappa = best.optimum.design.stages[0].kappa if best.optimum.design else None
        drive, signs, rung = self._uncentred, None, best
        steps = {
            "signs": self._uncentred if self._may_flip else None,
            "centring": None if self._alike(attempts.goal) else self._centred,
        }
        for step, tried in steps.items():
            if tried is not None:
                flips = self._signs(tried, self.matrix, kappa)
                rung = attempts.solve(self._one_stage(tried, flips), step, rung)
                if attempts.better(best, rung) is rung or not best.optimum.feasible:
                    best, drive, signs = rung, tried, flips
        return best, drive, signs

    def _low_rank(
        self, one: Rung, drive: LineVoltages, signs: Array | None, attempts: Attempts
    ) -> list[Rung]:
        """The best of two stages, if there can be two. A promising one gets signs of its own."""
        if (optimizer := self._two_stages(drive, signs)) is None:
            return []
        two, goal = attempts.solve(optimizer, "low rank", one), attempts.goal
        if (design := two.optimum.design) is None or two.cost(goal) >= _NEAR * one.cost(goal):
            return [two]
        again = attempts.solve(self._refit(drive, design, design.stages), "low rank", one)
        resigned = again._replace(optimum=replace(again.optimum, notes=two.optimum.notes))
        return [min(two, resigned, key=lambda rung: rung.cost(goal))]

    def _alike(self, goal: Goal) -> bool:
        """Whether the inputs are as good as one: their mean is ten times closer than is asked."""
        asked = 1e-5 if goal.on_power else goal.limit / self._plain.signal
        return self._spread is not None and 10 * self._spread < asked

    def _signs(self, drive: LineVoltages, weights: Array, kappa: Array | None) -> Array | None:
        if not self._may_flip:
            return None
        return cancelling_signs(weights, drive.moments, self.hardware, kappa)

    def _one_stage(self, drive: LineVoltages, signs: Array | None) -> Optimizer:
        return self._framed(drive, signs, [unfactored(self.matrix)])

    def _two_stages(self, drive: LineVoltages, signs: Array | None) -> Optimizer | None:
        adc = self.hardware.adc
        if adc is not None and not adc.signed and self.hardware.adc_at != "output":
            return None
        if drive.low_rank is None:
            families = CATALOGUE["flas-tuned"].families
            drive.low_rank = families(self.matrix, drive.batch, drive.rows, self._own)
        families_, notes = drive.low_rank
        if not families_ or families_[0].ranks[0] > greatest_rank(self.matrix):
            return None
        louder = peak(self.batch) / peak(drive.batch)
        matched = [replace(family, drive=family.drive * louder) for family in families_]
        return self._framed(drive, signs, matched, notes)

    def _framed(
        self,
        drive: LineVoltages,
        signs: Array | None,
        families: list[Factors],
        notes: Sequence[str] = (),
    ) -> Optimizer:
        flips = signs if signs is not None and signs.min() < 0 else None
        return self._plain.framed(Framing(drive.offset, flips, drive.rows, families, list(notes)))

    def _refit(self, drive: LineVoltages, design: Design, stages: Sequence[Stage]) -> Optimizer:
        """Chooses scales for `stages`, which have the signs of `design` and get better ones."""
        first, *rest = stages
        weights = [_signs_of(design)[:, None] * first.weights, *(stage.weights for stage in rest)]
        if rest:
            hidden, volts = drive.batch @ weights[0], peak(self.batch)
            flips = cancelling_signs(
                weights[1], second_moments(hidden), self.hardware, rest[0].kappa
            )
            # Only single lines are moved to the inputs' peak: lowering all would be a free gain.
            peaks = column_peaks(hidden)
            moved = (peaks > volts) | ((peaks == peaks.max()) & (peaks > 0))
            flips[moved] *= volts / peaks[moved]
            weights = [weights[0] * flips, weights[1] / flips[:, None]]
        signs = self._signs(drive, first.weights, first.kappa)
        return self._framed(drive, signs, [programmed(self.matrix, drive.rows, weights)])

    @property
    def _may_descend(self) -> bool:
        enough = len(self._distinct) >= INPUTS_TO_DESCEND
        return enough and not self._too_large and not power_is_free(self._plain.modelled)

    @cached_property
    def _kept_back(self) -> NDArray[np.bool_]:
        """Marks the last quarter of the distinct inputs, with their repeats.

        Neighbouring rows often come from one sample, so they stay on one side.
        """
        back = {
            (self.batch[i] + 0.0).tobytes() for i in self._distinct[-len(self._distinct) // 4 :]
        }
        return np.array([(row + 0.0).tobytes() in back for row in self.batch])

    def _descended(
        self, drive: LineVoltages, start: Rung, goal: Goal
    ) -> tuple[Optimizer, float] | None:
        """What descent proposes, and how many times its error grows on rows that it never saw."""
        assert start.optimum.design is not None
        design = replace(start.optimum.design, hardware=self._plain.modelled)
        signs, back = _signs_of(design), self._kept_back
        moments = second_moments(drive.batch[~back] * signs)
        stages = descend(
            design.stages, signs[:, None] * self.matrix, moments, design.hardware, goal
        )
        if stages is None:
            return None
        # The two sets of rows differ for any design, as much as their voltages do.
        usual = float(np.mean(drive.batch[back] ** 2) / np.mean(drive.batch**2))
        moved = replace(design, stages=stages)
        unseen, overall = (evaluate(Problem(moved, x)).mse for x in (self.batch[back], self.batch))
        if not min(usual, overall) > 0:
            return None
        # The growth is itself an estimate, from rows whose errors spread by about half their mean.
        growth = unseen / overall / usual * (1 + 0.5 / np.sqrt(len(self._distinct) / 4))
        return self._refit(drive, design, stages), max(float(growth), 1.0)

    def _explained(self, rung: Rung, optimum: Optimum, base: Optimum, goal: Goal) -> Optimum:
        """`optimum`, which came from `rung`, with its saving over the baseline's `base`."""
        gains: dict[str, float | None] = dict.fromkeys(Tuning.STEPS, 1.0)
        sketch, figure = rung.optimum, "nmse" if goal.on_power else self._figure

        def ratio(old: Optimum, new: Optimum) -> float | None:
            before, after = old._cost(figure), new._cost(figure)
            return before / after if all(0 < cost < np.inf for cost in (before, after)) else None

        while rung.below is not None:
            gains[rung.step], rung = ratio(rung.below.optimum, rung.optimum), rung.below
        saving, design = ratio(base, optimum), optimum.design
        if figure == "energy":
            gains = {}
        elif sketch is not optimum or rung.optimum is not base:
            ideal = ratio(rung.optimum, sketch)
            gains["chip"] = saving / ideal if saving and ideal else None
        assert design is not None
        needs = _needs(Problem(design, self.batch))
        notes = [ChipNeeds(f"the chip needs {'; '.join(needs)}")] if needs else []
        tuning = Tuning(figure=figure, saving=saving, gains=gains, needs=needs)
        return replace(
            optimum,
            tuning=None if power_is_free(self._plain.modelled) else tuning,
            notes=(*notes, *optimum.notes, *self._caveats(optimum, goal)),
        )

    def _caveats(self, optimum: Optimum, goal: Goal) -> list[str]:
        (may_centre, may_flip), count = digital_steps_on(self.hardware), len(self._distinct)
        given, notes = f"{count:,} distinct inputs" if count > 1 else "one input", []
        if not may_flip:
            notes.append("an unsigned DAC cannot drive centred or flipped lines, so none are")
        elif not may_centre:
            notes.append("an unsigned ADC cannot read centred outputs, so nothing is centred")
        elif count < INPUTS_TO_CENTRE:
            notes.append(
                f"with {given} nothing is centred, and the signs may save less on others; "
                f"give {INPUTS_TO_CENTRE} or more"
            )
        elif self._alike(goal):
            notes.append("the inputs differ too little to count as several, so nothing is centred")
        if count < INPUTS_TO_DESCEND:
            notes.append(f"descent needs {INPUTS_TO_DESCEND} distinct inputs to check itself on")
        elif self._too_large:
            notes.append("the matrix is too large for descent")
        if len(self.matrix) > MOST_LINES:
            notes.append(f"signs are chosen for at most {MOST_LINES:,} word lines")
        centred = optimum.design is not None and optimum.design.input_offset is not None
        if centred and self._spread and self._spread < 2 * (optimum.nmse or 0):
            notes.append(
                f"the mean output alone, with no chip, has NMSE {self._spread:.3g}, so at this "
                "limit little of what tells the inputs apart is kept"
            )
        return notes


def _signs_of(design: Design) -> Array:
    return np.ones(len(design.matrix)) if design.input_signs is None else design.input_signs


def _needs(problem: Problem) -> tuple[str, ...]:
    """What the design asks of the chip and the baseline does not."""
    design, (m, n), needs = problem.design, problem.design.matrix.shape, []
    if problem.inputs.min() >= 0 and (design.rank or problem.batch.min() < 0):
        needs.append("word-line drivers of both signs")
    if design.input_signs is not None:
        needs.append("a sign flip on some inputs")
    if design.input_offset is not None:
        needs.append(f"{m + n:,} digital additions for each product ({m:,} before, {n:,} after)")
    if design.rank:
        needs.append("a second stage")
    return tuple(needs)
