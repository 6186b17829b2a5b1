"""Whether a design keeps to a limit on its NMSE or its power, by simulation alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xbarmc.analytic._optimizer import Optimizer, Optimum, check_one_limit
from xbarmc.simulator._base import InputError, Result, check_trials, number, option, quantity
from xbarmc.simulator._model import Design, Energy, Problem
from xbarmc.simulator._results import Estimate, Run
from xbarmc.simulator._running import Sampler

from ._judge import DEFAULT_TOLERANCE
from ._report import simulated_energy
from ._rounding import rounding_of
from ._sample_size import code_steps, trust_in, unseen_error

Outcome = Literal["met", "inconclusive", "missed"]

_REACH = 3.3  # standard errors: a design exactly on its limit "misses" it once in 2,000 runs
_ODDS = 2000
_BETS = 0.5 ** np.arange(1, 13)
_PRECISION = DEFAULT_TOLERANCE / (2 * _REACH + 1)
_LEAST_TRIALS, _MOST_TRIALS, _MOST_WORK = 400, 1 << 22, 1e10
_RETRIES = 4
_OVERSHOOT = 1.25  # the part of the error that the theory misses seldom shrinks with the rest


class Corrected(str):
    """A note that a design was optimised again, after a simulation missed the limit."""


@dataclass(frozen=True, eq=False, repr=False)
class Confirmation(Result):
    """A simulation of a design, held against a limit.

    An optimum lies on its limit, so `outcome` is `"missed"` if the simulation is significantly
    above the limit, `"met"` if it is not and 2% above is excluded, and otherwise `"inconclusive"`.
    """

    outcome: Outcome
    nmse: Estimate[float]
    run: Run
    advice: str = ""
    """If it is inconclusive, what would settle it."""

    @property
    def power(self) -> Estimate[float]:
        """The total power in watts."""
        return self.run.power.total

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, in SI units."""
        return {
            "outcome": self.outcome,
            "trials": self.run.trials,
            "nmse": self.nmse.mean,
            "nmse_stderr": self.nmse.stderr,
            "power": self.power.mean,
            "power_stderr": self.power.stderr,
        }

    def _summary(self) -> str:
        return f"{self.outcome} over {self.run.trials:,} chips"

    def _lines(self) -> list[str]:
        words = {
            "met": f"the limit is met, to within {DEFAULT_TOLERANCE:.0%}",
            "missed": "the limit is missed",
            "inconclusive": f"not settled, since {self.advice}",
        }
        return [
            f"NMSE {quantity(self.nmse.mean)} ± {self.nmse.stderr:.2g} and "
            f"{quantity(self.power.mean, 'W')} ± {quantity(self.power.stderr, 'W', 3)} "
            f"over {self.run.trials:,} chips: {words[self.outcome]}"
        ]


@dataclass(frozen=True, eq=False)
class Candidate:
    """An optimum. Where no theory has checked it, its `simulation` has the last word."""

    optimum: Optimum
    simulation: Confirmation | None = None

    @property
    def outcome(self) -> Outcome:
        """Whether it keeps to its limit. A simulation that misses it overrules any theory."""
        if not self.optimum.feasible:
            return "missed"
        seen = self.simulation.outcome if self.simulation else "inconclusive"
        return "met" if self.optimum.checked and seen != "missed" else seen

    @property
    def energy(self) -> Energy | None:
        """The joules for one product at the power in `figures`."""
        if self.simulation and self.optimum.design and not self.optimum.checked:
            return simulated_energy(self.optimum.design, self.simulation.run)
        return self.optimum.energy

    @property
    def figures(self) -> tuple[float | None, float | None]:
        """The power and the NMSE."""
        if self.simulation and not self.optimum.checked:
            return self.simulation.power.mean, self.simulation.nmse.mean
        return self.optimum.power, self.optimum.nmse


def confirm(
    design: Design,
    inputs: Any,
    *,
    nmse: float | None = None,
    power: float | None = None,
    trials: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Confirmation:
    """Simulate `design` with every effect on, and hold it against one limit: `nmse` or `power`.

    It needs no theory, so it checks what `analytic.optimize` cannot. By default it runs as many
    trials as an outcome needs. The other options are those of `simulate`.

    Examples:
        >>> from xbarmc import simulator, validation
        >>> A, b = simulator.paper_example()
        >>> design = simulator.baseline(A, simulator.Hardware(adc=4))
        >>> [validation.confirm(design, b, nmse=limit).outcome for limit in (0.1, 0.001)]
        ['met', 'missed']
    """
    check_one_limit(nmse, power)
    limit = Limit(Problem.of(design, inputs), nmse, power)
    trials = None if trials is None else check_trials(trials)
    sampler = Sampler(limit.problem, seed=seed, threads=threads)
    most = int(min(max(_MOST_WORK / sampler.plan.work, _LEAST_TRIALS), _MOST_TRIALS))
    return limit.held(
        sampler.run(trials or most, None if trials else limit.need, progress=progress)
    )


def corrected(
    first: Candidate, optimizer: Optimizer, nmse: float | None, power: float | None,
    check: Callable[[Design], Confirmation],
) -> Candidate:  # fmt: skip
    """`first`, or if a simulation shows that its inexact theory misled it, a design that allows
    for that. Each is optimised for a tighter limit, and `check` holds it against the real one.
    """
    item, limit = first, nmse or power or 0.0
    for _ in range(_RETRIES):
        best, seen = item.optimum, item.simulation
        if best.checked or seen is None or seen.outcome != "missed":
            break
        found, told = (seen.power, best.power) if nmse is None else (seen.nmse, best.nmse)
        aim = (told or 0.0) * (limit / (found.mean + found.stderr)) ** _OVERSHOOT
        if aim < 1e-24:
            break
        again = optimizer.least_error(aim) if nmse is None else optimizer.least_power(aim)
        if again.design is None:
            break
        unit = "W" if nmse is None else ""
        note = Corrected(
            f"the first design missed the limit in simulation, so this one is optimised for "
            f"{quantity(aim, unit, 3)} in theory"
        )
        item = Candidate(replace(again, notes=(*again.notes, note)), check(again.design))
    return item


class Limit:
    """A limit on a problem's NMSE, or else on its power."""

    def __init__(self, problem: Problem, nmse: float | None, power: float | None = None) -> None:
        self.problem, self._on_power = problem, nmse is None
        self._limit = number(*(("power", power) if nmse is None else ("nmse", nmse)), above=0)
        self._trust, self._rounding = trust_in(problem), rounding_of(problem)
        coded = problem.effects.random and not self._on_power
        self._steps = code_steps(problem) if coded else np.zeros(1)

    def need(self, run: Run) -> float:
        """The trials that settle it."""
        found, stderr, blur = self._measured(run)
        # Far from the limit, on either side, a coarser estimate settles it.
        enough = max(_PRECISION * self._limit, abs(found.mean - self._limit) / 30)
        least = 0 if _surely_above(found, run.trials, self._limit + blur) else self._trust.total
        if (room := self._limit * (1 + DEFAULT_TOLERANCE) - found.mean) > 0:
            room = max(room / 2, self._limit * DEFAULT_TOLERANCE / 2)
            least = max(least, run.trials * self._unseen(run) / room)
        return max(_LEAST_TRIALS, least, run.trials * (stderr / enough) ** 2)

    def held(self, run: Run) -> Confirmation:
        """A run, held against it."""
        (found, stderr, blur), limit, trust = self._measured(run), self._limit, self._trust
        reach, trusted = _REACH * stderr + blur, run.trials >= trust.total
        if _surely_above(found, run.trials, limit + blur) or (
            trusted and found.mean - reach > limit
        ):
            return Confirmation("missed", _nmse(run), run)
        if trusted and found.mean + reach + self._unseen(run) <= limit * (1 + DEFAULT_TOLERANCE):
            return Confirmation("met", _nmse(run), run)
        advice = f"it takes about {1.1 * self.need(run):,.0f} trials"
        if math.isinf(trust.total):
            advice = (
                f"{trust.reason}; only {option('clip', 'range')} would let a simulation confirm it"
            )
        elif 4 * blur > DEFAULT_TOLERANCE * limit:
            advice = "rounding or the wires' tolerance may hide the difference"
        return Confirmation("inconclusive", _nmse(run), run, advice)

    def _unseen(self, run: Run) -> float:
        """The NMSE that changes of an ADC's code may add, which are too rare for `run` to meet."""
        return unseen_error(self._steps, run, 1 / _ODDS) / (self.problem.signal or 1.0)

    def _measured(self, run: Run) -> tuple[Estimate[float], float, float]:
        """The limited quantity, its standard error under the tails, and what rounding may add."""
        found, mse = run.power.total if self._on_power else _nmse(run), run.mse.mean
        blur = self._rounding.of_power(self._limit)
        if not self._on_power:
            blur = self._rounding.of_squared_error(mse, mse, from_noise_free=False)
            blur /= self.problem.signal or 1.0
        return found, found.stderr * self._trust.widening(run.trials), blur


def _nmse(run: Run) -> Estimate[float]:
    if run.nmse is None:
        raise InputError("the exact output is zero, so the NMSE is undefined; give other inputs")
    return run.nmse


def _surely_above(found: Estimate[float], trials: int, limit: float) -> bool:
    """Whether the mean of values that are never negative passes `limit`, whatever their tails.

    If it did not, a bet of a share λ on each value over the limit could not be expected to gain,
    and so would multiply its stake by `_ODDS` at most once in that many runs. The logarithm of
    the gain has a lower bound that needs only the sample's first two moments.
    """
    excess = found.mean / limit - 1
    squares = excess**2 + (trials - 1) * (found.stderr / limit) ** 2
    gains = trials * (_BETS * excess + (np.log1p(-_BETS) + _BETS) * squares)
    return bool(gains.max() > math.log(_ODDS * len(_BETS)))
