"""Whether a design keeps to a limit on its NMSE or its power, by simulation alone."""

from dataclasses import dataclass
from typing import Any, Literal

from ..simulator._checks import as_inputs, number
from ..simulator._design import Design, as_design
from ..simulator._errors import InputError
from ..simulator._run import Estimate, Run
from ..simulator._simulate import Sampler, check_trials
from ._judge import DEFAULT_TOLERANCE
from ._text import quantity
from ._trust import trust_in

Outcome = Literal["met", "missed", "inconclusive"]

_REACH = 3.3  # standard errors: a design exactly on its limit "misses" it once in 2,000 runs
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
            "inconclusive": "too few to tell whether the limit is met",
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
    trusted = trust_in(design, batch).total

    def need(run: Run) -> float:
        found = _nmse(run) if power is None else run.power.total
        # Far from the limit, on either side, a coarser estimate settles it.
        enough = max(_PRECISION * limit, abs(found.mean - limit) / 30)
        return max(_LEAST_TRIALS, trusted, run.trials * (found.stderr / enough) ** 2)

    sampler = Sampler(design, batch, seed=seed, threads=threads)
    most = int(min(max(_MOST_WORK / sampler.plan.work, _LEAST_TRIALS), _MOST_TRIALS))
    run = sampler.run(trials or most, None if trials else need, progress=progress)
    outcome = _outcome(_nmse(run) if power is None else run.power.total, limit)
    return Confirmation(outcome if run.trials >= trusted else "inconclusive", _nmse(run), run)


def _nmse(run: Run) -> Estimate[float]:
    if run.nmse is None:
        raise InputError("the exact output is zero, so the NMSE is undefined; give other inputs")
    return run.nmse


def _outcome(found: Estimate[float], limit: float) -> Outcome:
    if found.mean - _REACH * found.stderr > limit * (1 + 1e-9):
        return "missed"
    within = found.mean + _REACH * found.stderr <= limit * (1 + DEFAULT_TOLERANCE)
    return "met" if within else "inconclusive"
