"""The circuit around the devices: wires and converters."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from .._base import Array, integer, number, peak
from ._traits import FIXED, Effect, Traits

if TYPE_CHECKING:
    from ._hardware import Hardware


@dataclass(frozen=True, init=False)
class Wires(Effect):
    """Ohms in each segment of a word line and of a bit line: one number for both, or two.

    Either may be 0. Each chip's currents are solved to the relative `tolerance`, or the run ends
    in an error.
    """

    r_word: float
    r_bit: float
    tolerance: float = 1e-9

    def __init__(self, r_word: float, r_bit: float | None = None, tolerance: float = 1e-9) -> None:
        vars(self).update(
            r_word=number("r_word", r_word, at_least=0),
            r_bit=number("r_bit", r_word if r_bit is None else r_bit, at_least=0),
            tolerance=number("the wires' tolerance", tolerance, at_least=1e-13, at_most=1e-2),
        )

    def _traits(self, hardware: "Hardware") -> Traits:
        return replace(FIXED, theory="circuit")


@dataclass(frozen=True)
class Converter(Effect):
    """A DAC or an ADC that saturates at ±`full_scale` volts.

    It rounds to the nearest of 2^bits − 1 evenly spaced levels, one of which is 0. One bit keeps
    only the sign: +`full_scale` above 0, and otherwise −`full_scale`. Without `full_scale`, the
    range is calibrated to the noise-free peak that the inputs cause.
    """

    bits: int
    full_scale: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bits", integer("converter bits", self.bits, at_most=32))
        if self.full_scale is not None:
            object.__setattr__(self, "full_scale", number("full_scale", self.full_scale, above=0))

    def _traits(self, hardware: "Hardware") -> Traits:
        return replace(FIXED, linear=False, theory="circuit", noun="converters")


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
