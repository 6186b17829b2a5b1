"""What a converter does to a voltage, and the ranges that a batch calibrates."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array, peak
from ..._design import Design
from ..._mapping import panels_of, targets
from ..._periphery import Converter


class Quantiser(NamedTuple):
    """A converter whose range is settled."""

    bits: int
    full_scale: float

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


def dac_of(design: Design, batch: Array) -> Quantiser | None:
    """The converter on the inputs."""
    dac = design.hardware.dac
    return None if dac is None else _settled(dac, batch)


def adcs_of(design: Design, batch: Array) -> list[Quantiser | None]:
    """The converter on each stage's outputs."""
    hardware, adc = design.hardware, design.hardware.adc
    if adc is None or adc.full_scale is not None:
        return [None if adc is None else _settled(adc, batch)] * len(design.stages)
    adcs: list[Quantiser | None] = []
    for stage in design.stages:
        outputs = np.zeros((len(batch), len(stage.kappa)))
        for columns in panels_of(stage):
            positive, negative = targets(stage, hardware, columns)
            outputs[:, columns] = batch @ (positive - negative) / stage.kappa[columns]
        adcs.append(_settled(adc, outputs))
        batch = outputs
    return adcs


def _settled(converter: Converter, signal: Array) -> Quantiser:
    return Quantiser(converter.bits, converter.full_scale or peak(signal))
