"""A fine histogram of values on any scale, whose size does not grow with their number."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ._checks import Array

_ONE = int(np.float64(1).view(np.int64))
_SHIFT = 44
"""Of a float64's 52 mantissa bits, 8 stay: 256 bins to each doubling."""


@dataclass(eq=False)
class Histogram:
    """Counts in bins that are scale / 256 wide at `centre`, and widen in step with the distance."""

    centre: float
    scale: float
    least: float = np.inf
    greatest: float = -np.inf
    first: int = 0
    counts: NDArray[np.int64] = field(default_factory=lambda: np.zeros(1, np.int64))

    @classmethod
    def around(cls, values: Array) -> Self:
        """An empty histogram whose finest bins lie where `values` do."""
        low, centre, high = np.sort(values)[np.array([1, 2, 3]) * len(values) // 4]
        return cls(float(centre), float((high - low) / 4 or abs(centre) * 1e-9 or 1e-100))

    def add(self, values: Array) -> None:
        distance = (values - self.centre) / self.scale
        bins = ((np.abs(distance) + 1).view(np.int64) - _ONE) >> _SHIFT
        # Negative distances fill the bins −1, −2, … as the others fill 0, 1, ….
        bins ^= distance.view(np.int64) >> 63
        low, high = int(bins.min()), int(bins.max()) + 1
        before, after = self.first - low, high - self.first - len(self.counts)
        if before > 0 or after > 0:
            self.counts = np.pad(self.counts, (max(before, 0), max(after, 0)))
            self.first = min(self.first, low)
        self.counts[low - self.first : high - self.first] += np.bincount(bins - low)
        self.least = min(self.least, float(values.min()))
        self.greatest = max(self.greatest, float(values.max()))

    def edges(self) -> Array:
        """The bounds of the bins, held to the least and the greatest value seen."""
        bins = np.arange(self.first, self.first + len(self.counts) + 1)
        distance = ((np.abs(bins) << _SHIFT) + _ONE).view(np.float64) - 1
        edges = self.centre + np.sign(bins) * distance * self.scale
        return np.asarray(np.clip(edges, self.least, self.greatest))
