"""Running totals over blocks of trials. Their size does not depend on the number of trials.

The series are those of `series_names`, each counted from the noise-free chip's value.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from .._base import Array
from .._model import Power
from ._chips import Histogram


class Reference(NamedTuple):
    """The noise-free chip, which the sampled deviations are counted from."""

    mse: float
    signal: float | None
    power: Power[float]
    bias: Array
    variance: Array
    """Each output's mean error over the batch, and its variance over the batch."""
    peak_voltages: tuple[float, ...]


class Block(NamedTuple):
    """The statistics of one block of trials."""

    trials: int
    moments: Array
    """The mean and the sums of centred squares, cubes and fourth powers: 4 × series."""
    output_sums: Array
    """Sums of a, a², s, s² and a·s, as `reduce_outputs` defines them: 5 × outputs."""
    errors: Array
    """The first series, chip by chip."""
    outputs: Array | None = None


@dataclass(eq=False)
class Tally:
    """The first `blocks` blocks of a run. Adding them in order is what fixes the result's bits."""

    blocks: int
    trials: int
    moments: Array
    output_sums: Array
    histogram: Histogram
    history: list[tuple[int, float, float]] = field(default_factory=list)
    """(trials, mean, standard error) of the first series, at trial counts that grow by steps."""

    @classmethod
    def of(cls, block: Block) -> Self:
        """The tally of a run's first block."""
        histogram = Histogram.around(block.errors)
        histogram.add(block.errors)
        tally = cls(1, block.trials, block.moments, block.output_sums, histogram)
        for trials in (16 << doubling for doubling in range(block.trials.bit_length() - 5)):
            errors = block.errors[:trials]
            stderr = errors.std(ddof=1) / np.sqrt(trials)
            tally.history.append((trials, float(errors.mean()), float(stderr)))
        tally._record()
        return tally

    def add(self, block: Block) -> None:
        """Take in the next block."""
        self.moments = _merge(self.trials, self.moments, block.trials, block.moments)
        self.output_sums = self.output_sums + block.output_sums
        self.histogram.add(block.errors)
        self.blocks += 1
        self.trials += block.trials
        self._record()

    def stderr(self) -> Array:
        """The standard error of each series' mean. One trial leaves it unbounded."""
        if self.trials == 1:
            return np.full(self.moments.shape[1], np.inf)
        return np.asarray(np.sqrt(self.moments[1] / (self.trials - 1) / self.trials))

    def _record(self) -> None:
        if not self.history or self.trials >= 1.2 * self.history[-1][0]:
            self.history.append((self.trials, float(self.moments[0, 0]), float(self.stderr()[0])))


def _merge(count_a: int, a: Array, count_b: int, b: Array) -> Array:
    """The central moments of two samples together, by Pébay's pairwise update."""
    count = count_a + count_b
    p, q, step = count_a / count, count_b / count, b[0] - a[0]
    between = count * p * q * step**2
    return np.array(
        [
            a[0] + q * step,
            a[1] + b[1] + between,
            a[2] + b[2] + step * (between * (p - q) + 3 * (p * b[1] - q * a[1])),
            a[3]
            + b[3]
            + step**2 * (between * (1 - 3 * p * q) + 6 * (p**2 * b[1] + q**2 * a[1]))
            + 4 * step * (p * b[2] - q * a[2]),
        ]
    )
