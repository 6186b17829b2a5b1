"""A network's design of least power, held to its limit by simulation."""

import math
from dataclasses import dataclass, replace
from typing import Any

from xbarmc.analytic._network import NetworkOptimizer, NetworkOptimum
from xbarmc.simulator._base import MAX_SEED, Result, quantity
from xbarmc.simulator._network import NetworkRun, simulate_network

from .._verdict import Outcome

TOLERANCE = 0.1
"""Chips differ so much that a closer check of their mean would take thousands of them."""

_REACH = 3.0  # standard errors
_PRECISION = TOLERANCE / (_REACH + 1)
_PILOT, _MOST_CHIPS, _ROUNDS = 64, 2048, 4


@dataclass(frozen=True, eq=False, repr=False)
class NetworkConfirmation(Result):
    """The simulated NMSE and power on the calibration inputs, against the `limit`.

    `outcome` is `"missed"` if it is three standard errors above, `"met"` if it is not and 10% above
    is as far off, and otherwise `"inconclusive"`.
    """

    outcome: Outcome
    limit: float
    nmse: float
    stderr: float
    power: float
    power_stderr: float
    trials: int

    @classmethod
    def of(cls, run: NetworkRun, limit: float) -> "NetworkConfirmation":
        mean, reach = run.nmse.mean, _REACH * run.nmse.stderr
        outcome: Outcome = "met" if mean + reach <= limit * (1 + TOLERANCE) else "inconclusive"
        outcome = "missed" if mean - reach > limit else outcome
        power = run.power.mean, run.power.stderr
        return cls(outcome, limit, mean, run.nmse.stderr, *power, run.trials)

    def _summary(self) -> str:
        return f"{self.outcome} over {self.trials:,} chips"

    def _lines(self) -> list[str]:
        words = {"met": f"met, to within {TOLERANCE:.0%}", "missed": "missed"}
        return [
            f"simulated on those: {quantity(self.power, 'W')} at NMSE {quantity(self.nmse)} ± "
            f"{self.stderr:.2g} over {self.trials:,} chips, so the limit of {self.limit:g} is "
            + words.get(self.outcome, "not confirmed")
        ]


def confirmed_optimum(
    optimizer: NetworkOptimizer, limit: float, seed: int, **options: Any
) -> tuple[NetworkOptimum, NetworkConfirmation | None]:
    """The optimum, and its check unless it is infeasible.

    Where the simulation shows the theory to be hopeful, the theory is given a lower limit. Each
    run has chips of its own, and a pilot only sizes the run that decides.
    """
    seeds = ((seed + (step << 64)) % (MAX_SEED + 1) for step in range(1, 2 * _ROUNDS + 1))
    best = optimizer.within(limit)
    if not best.feasible:
        return best, None
    for remaining in reversed(range(_ROUNDS)):
        design, inputs = best.design, best.design.network.calibration
        run = simulate_network(design, inputs, trials=_PILOT, seed=next(seeds), **options)
        if (check := NetworkConfirmation.of(run, limit)).outcome != "missed":
            needed = _PILOT * (run.nmse.stderr / (_PRECISION * limit)) ** 2
            trials = min(max(math.ceil(needed), _PILOT), _MOST_CHIPS)
            run = simulate_network(design, inputs, trials=trials, seed=next(seeds), **options)
            check = NetworkConfirmation.of(run, limit)
        if check.outcome == "met" or not remaining:
            break
        aim = min(limit, limit * (1 + TOLERANCE) - (_REACH + 1) * min(check.stderr, limit / 20))
        if not (tighter := optimizer.within(best.limit * min(aim / check.nmse, 0.98))).feasible:
            break
        best = tighter
    if best.limit < limit:
        note = (
            f"simulation did not confirm the first design, so theory was held to {best.limit:.3g}"
        )
        best = replace(best, limit=limit, notes=(*best.notes, note))
    return best, check
