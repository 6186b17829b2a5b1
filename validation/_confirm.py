"""Whether a design keeps to a limit on its NMSE or its power, by simulation alone."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..simulator._checks import as_inputs, number
from ..simulator._design import Design, as_design, signal_energy
from ..simulator._errors import InputError
from ..simulator._run import Estimate, Run
from ..simulator._simulate import Sampler, check_trials
from ._judge import DEFAULT_TOLERANCE
from ._rounding import rounding_of
from ._text import quantity
from ._trust import trust_in

Outcome = Literal["met", "missed", "inconclusive"]

_REACH = 3.3  # standard errors: a design exactly on its limit "misses" it once in 2,000 runs
_ODDS = 2000
_BETS = 0.5 ** np.arange(1, 13)
_PRECISION = DEFAULT_TOLERANCE / (2 * _REACH + 1)
_LEAST_TRIALS, _MOST_TRIALS, _MOST_WORK = 400, 1 << 22, 1e10


@dataclass(frozen=True, eq=False)
class Confirmation:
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

    def __str__(self) -> str:
        words = {
            "met": f"the limit is met, to within {DEFAULT_TOLERANCE:.0%}",
            "missed": "the limit is missed",
            "inconclusive": f"not settled, since {self.advice}",
        }
        return (
            f"NMSE {quantity(self.nmse.mean)} ± {self.nmse.stderr:.2g} and "
            f"{quantity(self.power.mean, 'W')} ± {quantity(self.power.stderr, 'W', 3)} "
            f"over {self.run.trials:,} chips: {words[self.outcome]}"
        )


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
    """
    if (nmse is None) == (power is None):
        raise InputError("give one limit: either nmse, or power in watts")
    limit = number("power", power, above=0) if nmse is None else number("nmse", nmse, above=0)
    batch = as_inputs(inputs, as_design(design).matrix.shape)
    trials = None if trials is None else check_trials(trials)
    trust, rounding = trust_in(design, batch), rounding_of(design, batch)

    def measured(run: Run) -> tuple[Estimate[float], float]:
        """The limited quantity, and what rounding or the solver may have added or taken."""
        if power is not None:
            return run.power.total, rounding.of_power(limit)
        found, mse = _nmse(run), run.mse.mean
        blur = rounding.of_squared_error(mse, mse, from_noise_free=False)
        return found, blur / (signal_energy(design.matrix, batch) or 1.0)

    def need(run: Run) -> float:
        found, blur = measured(run)
        # Far from the limit, on either side, a coarser estimate settles it.
        enough = max(_PRECISION * limit, abs(found.mean - limit) / 30)
        least = 0 if _surely_above(found, run.trials, limit + blur) else trust.total
        stderr = found.stderr * trust.widening(run.trials)
        return max(_LEAST_TRIALS, least, run.trials * (stderr / enough) ** 2)

    sampler = Sampler(design, batch, seed=seed, threads=threads)
    most = int(min(max(_MOST_WORK / sampler.plan.work, _LEAST_TRIALS), _MOST_TRIALS))
    run = sampler.run(trials or most, None if trials else need, progress=progress)
    found, blur = measured(run)
    reach = _REACH * found.stderr * trust.widening(run.trials) + blur
    trusted = run.trials >= trust.total
    if _surely_above(found, run.trials, limit + blur) or (trusted and found.mean - reach > limit):
        return Confirmation("missed", _nmse(run), run)
    if trusted and found.mean + reach <= limit * (1 + DEFAULT_TOLERANCE):
        return Confirmation("met", _nmse(run), run)
    advice = f"it takes about {1.1 * need(run):,.0f} trials"
    if math.isinf(trust.total):
        advice = f'{trust.reason}; only clip="range" would let a simulation confirm a limit'
    elif 4 * blur > DEFAULT_TOLERANCE * limit:
        advice = "rounding or the wires' tolerance may hide the difference"
    return Confirmation("inconclusive", _nmse(run), run, advice)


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
