"""What a converter does to a voltage."""

from typing import NamedTuple, Self

import numpy as np

from ._checks import Array, peak
from ._periphery import Converter


class Quantiser(NamedTuple):
    """A converter whose range is settled."""

    bits: int
    full_scale: float

    @classmethod
    def of(cls, converter: Converter, signal: Array) -> Self:
        """`converter` with its own range, or else with the peak of `signal`."""
        return cls(converter.bits, converter.full_scale or peak(signal))

    @property
    def steps(self) -> int:
        """The levels above zero, for two bits or more."""
        return (1 << (self.bits - 1)) - 1

    def convert(self, volts: Array) -> Array:
        """The nearest level to each voltage. One level always has the same bits."""
        if self.full_scale == 0:
            return np.zeros_like(volts)
        if self.bits == 1:
            # Multiplying by 0 lets a NaN through, for the run to find.
            return np.where(volts > 0, self.full_scale, -self.full_scale) + 0 * volts
        levels = np.clip(volts, -self.full_scale, self.full_scale)
        levels /= self.full_scale
        levels *= self.steps
        np.rint(levels, out=levels)
        levels /= self.steps
        levels *= self.full_scale
        return levels
