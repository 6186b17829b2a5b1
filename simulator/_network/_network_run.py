"""What a network's simulation measured, gathered in memory that does not grow with the chips."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base import Result, number, quantity, table
from .._model import Energy, Power
from .._results import Estimate, Interval


class RunningMean:
    """Welford's mean and variance, of numbers or of arrays."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, value: Any) -> None:
        self.count += 1
        distance = value - self.mean
        self.mean = self.mean + distance / self.count
        self._squares = self._squares + distance * (value - self.mean)

    def estimate(self, factor: float = 1.0) -> Estimate[float]:
        pairs = self.count * (self.count - 1)
        stderr = math.sqrt(self._squares / pairs) * factor if pairs else math.inf
        return Estimate(float(self.mean * factor), stderr)


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy(Result):
    """The share of right classes: the `digital` network's, and the mean over chips.

    Without labels, the digital network's own classes count as right, and `against` says so.
    `interval` is the 95% confidence interval of the mean, and `chips` holds the middle 90% of the
    chips. Both are for this test set, whose own luck they leave out.
    """

    digital: float
    simulated: float
    stderr: float
    interval: tuple[float, float]
    chips: tuple[float, float]
    worst: float
    against: str
    _counts: Counter[float] = field(repr=False)

    @classmethod
    def of(cls, counts: Counter[float], digital: float, against: str) -> "Accuracy":
        """From how many chips had each accuracy."""
        from scipy.special import stdtrit

        values, weights = np.array(sorted(counts.items())).T
        total = weights.sum()
        mean = float(values[0] + (values - values[0]) @ weights / total)
        stderr = reach = math.inf
        if total > 1:
            stderr = math.sqrt((values - mean) ** 2 @ weights / (total * (total - 1)))
            reach = float(stdtrit(total - 1, 0.975)) * stderr
        low, high = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
        interval = max(0.0, mean - reach), min(1.0, mean + reach)
        spread = float(low), float(high)
        return cls(digital, mean, stderr, interval, spread, float(values[0]), against, counts)

    @property
    def name(self) -> str:
        """What reports call it."""
        return accuracy_name(self.against)

    def yield_at(self, accuracy: float) -> Interval:
        """The share of chips that reach an accuracy, with its 95% Clopper–Pearson interval."""
        from scipy.special import betaincinv

        least = number("accuracy", accuracy, at_least=0, at_most=1) - 1e-12
        total = self._counts.total()
        good = sum(count for value, count in self._counts.items() if value >= least)
        return Interval(
            good / total,
            float(betaincinv(good, total - good + 1, 0.025)) if good else 0.0,
            float(betaincinv(good + 1, total - good, 0.975)) if good < total else 1.0,
        )

    def histogram(self) -> tuple[list[float], list[int]]:
        """Each accuracy that a chip had, and how many had it."""
        return list(self._counts), list(self._counts.values())

    def _summary(self) -> str:
        digital = f", digital {self.digital:.2%}" if self.against == "labels" else ""
        return f"{self.name} {self.simulated:.2%}{digital}"

    def _lines(self) -> list[str]:
        return [
            self._summary(),
            f"  95% interval of the mean {self.interval[0]:.2%} to {self.interval[1]:.2%}; 90% of "
            f"chips {self.chips[0]:.2%} to {self.chips[1]:.2%}; worst {self.worst:.2%}",
        ]


def accuracy_name(against: str) -> str:
    return "accuracy" if against == "labels" else f"agreement with the {against}"


@dataclass(frozen=True, eq=False)
class LayerRun:
    """A layer of `groups` arrays with `inputs` word lines each, and `outputs` columns in all.

    `power` is the watts of one read, summed over the `reads` of an inference. `peak_voltage` is
    the most that the digital network's signals ask of a word line on the test set.
    """

    name: str
    kind: str
    inputs: int
    outputs: int
    groups: int
    reads: int
    power: Power[float]
    energy: Energy | None
    peak_voltage: float


@dataclass(frozen=True, eq=False, repr=False)
class NetworkRun(Result):
    """What `simulate_network` measured on so many `inputs`, in SI units.

    `nmse` is the outputs' squared distance from the digital network's, over the square of those.
    `accuracy` is None for a network with one output. `power` is the sum over the `layers`, and
    `energy` is for one inference, given a read time.
    """

    trials: int
    seed: int
    inputs: int
    nmse: Estimate[float]
    accuracy: Accuracy | None
    power: Estimate[float]
    energy: Energy | None
    layers: tuple[LayerRun, ...]

    def _summary(self) -> str:
        accuracy = "" if self.accuracy is None else f", {self.accuracy._summary()}"
        return f"{self.trials:,} chips: NMSE {quantity(self.nmse.mean)}{accuracy}"

    def _lines(self) -> list[str]:
        rows = [(x.name, f"{x.reads:,}", quantity(x.power.total, "W")) for x in self.layers]
        return [
            f"{self.trials:,} chips on {self.inputs:,} inputs: NMSE {quantity(self.nmse.mean)} "
            f"± {self.nmse.stderr:.2g}",
            *(self.accuracy._lines() if self.accuracy else ()),
            table(("layer", "reads", "power × reads"), rows),
        ]
