"""A search along one line: all of a design's scales times one factor, e to the `step`.

Power rises with the step. Error falls with it while noise decides, and rises where wires do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from xbarmc.simulator._model import Design

from .._theory import Prediction
from ._optimum import Optimum
from ._scaling import Goal

SLACK = 0.004
"""The share of a limit that a design may leave unused."""


@dataclass(frozen=True, eq=False)
class Attempt:
    """A design on the chip as it is built, and the ideal circuit's optimum that it came from.

    One that cannot be used has no `prediction`.
    """

    sketch: Optimum
    design: Design
    compensated: bool
    prediction: Prediction | None

    @property
    def mse(self) -> float:
        return math.inf if self.prediction is None else self.prediction.mse

    @property
    def power(self) -> float:
        return math.inf if self.prediction is None else self.prediction.power.total

    def score(self, goal: Goal) -> tuple[float, float]:
        return goal.score(self.mse, self.power)


class ScaleLine:
    """The attempts that `build` gives for steps from `low` to `high`, each made once."""

    def __init__(self, build: Callable[[float], Attempt], low: float, high: float) -> None:
        self._build, self._low, self._high = build, min(low, 0.0), max(high, 0.0)
        self._tried: dict[float, Attempt] = {}

    def at(self, step: float) -> Attempt:
        if step not in self._tried:
            self._tried[step] = self._build(step)
        return self._tried[step]

    def best(self, goal: Goal) -> Attempt:
        """The best within the limit, or else the nearest to it."""
        if self.at(0.0).prediction is None:
            return self.at(0.0)
        if goal.on_power:
            step = self._edge(lambda x: self.at(x).power, goal.limit, rising=True)
            self._valley(step, 0.0, step)
        else:
            self._valley(0.0, goal.limit, self._high)
            if any(item.mse <= goal.limit for item in self._tried.values()):
                self._edge(lambda x: self.at(x).mse, goal.limit, rising=False)
        return min(self._tried.values(), key=lambda item: item.score(goal))

    def needs_over(self, watts: float, limit: float, step: float) -> bool:
        """Whether an MSE of `limit` takes more than `watts`, where more power means less error.

        `step` is a guess at where the power passes them.
        """
        for _ in range(4):
            if (seen := self.at(min(step, self._high))).mse <= limit:
                break
            if seen.power >= watts or step >= self._high:
                return True
            step += 2 * math.log(watts / seen.power) + 0.02
        return False

    def _valley(self, start: float, enough: float, high: float) -> None:
        """Go down to the least MSE below the step `high`, or until it is low `enough`."""
        self.at(start)
        stride = min(max(math.log(self.at(start).mse / enough), 0.05), 0.7) if enough else 0.7
        for _ in range(24):
            steps = sorted(step for step in self._tried if step <= high)
            at = min(range(len(steps)), key=lambda i: self.at(steps[i]).mse)
            if (least := self.at(here := steps[at]).mse) <= enough:
                return
            if here == steps[-1] < high:
                step, stride = min(here + stride, high), 2 * stride
            elif here == steps[0] > self._low:
                step, stride = max(here - stride, self._low), 2 * stride
            else:
                sides = steps[max(at - 1, 0) : at + 2]
                far = max(sides, key=lambda other: abs(other - here))
                flat = max(self.at(side).mse for side in sides) < least * (1 + 5 * SLACK)
                if flat or abs(far - here) < 0.2:
                    return
                step = here + 0.4 * (far - here)
                if here == high and self.at(step).mse > least * (1 + 50 * SLACK):
                    return
            self.at(step)

    def _edge(self, figure: Callable[[float], float], limit: float, *, rising: bool) -> float:
        """The highest step with a `rising` figure within the limit, or else the lowest."""
        way, end = (1, self._high) if rising else (-1, self._low)
        reach, last = 1.0, None

        def gap(step: float) -> float:
            return math.log(min(max(figure(step) / (limit * (1 - SLACK / 2)), 1e-9), 1e9))

        for _ in range(16):
            steps = sorted(self._tried, key=lambda step: way * step)
            within = [step for step in steps if figure(step) <= limit]
            here = within[-1] if within else steps[0]
            if within and (here == end or figure(here) >= limit * (1 - SLACK)):
                break
            if within and here != steps[-1]:
                beyond = steps[steps.index(here) + 1]
                if abs(beyond - here) < 1e-3:
                    break
                share = gap(here) / (gap(here) - gap(beyond))
                # Where one end stays put, the secant creeps, so the other is moved as well.
                stuck = last is not None and last[1] == beyond and last[2]
                last = here, beyond, last is not None and last[1] == beyond and not stuck
                share = min(2 * share, 0.5 + share / 2) if stuck else share
                step = here + (beyond - here) * min(max(share, 0.02), 0.98)
            else:
                step, reach = here - way * min(max(reach * gap(here), -4), 4), 3 * reach
                if (step := min(max(step, self._low), self._high)) in self._tried:
                    break
            self.at(step)
        return here
