"""The circuit around the devices: wires and converters. Parameters only."""

from dataclasses import dataclass

from ._checks import integer, number


@dataclass(frozen=True, init=False)
class Wires:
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


@dataclass(frozen=True)
class Converter:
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
