"""A stage's column model at many sets of scales at once, with device moments from a table."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware, MappedStage, scaled_stage

from .._theory import ColumnModel, MomentTable, Voltages, chip_gain_moments, squares


class StageResponse(NamedTuple):
    """A stage at several sets of scales, which are the first axis of everything here.

    Attributes:
        mean: The mean outputs for each row of the voltages.
        variance: Each output's variance.
        power: Each column's watts.
        weights: The mean weights.
        spread: The outputs' summed variance from this stage's devices, per V² on each line.
        load: The stage's watts per V² on each line.
    """

    mean: Array
    variance: Array
    power: Array
    weights: Array
    spread: Array
    load: Array


def output_errors(hardware: Hardware, stages: int, last: StageResponse, exact: Array) -> Array:
    """Each output's squared error but for its own variance, with the chip's gain if it has one."""
    first, second = chip_gain_moments(hardware, stages)
    if second == 1:
        return squares(last.mean - exact)
    return squares(first * last.mean - exact) + (second - first**2) * squares(last.mean)


class Layer:
    """A stage whose scales are still to be chosen, as `fractions` of the conductance range."""

    def __init__(self, devices: MomentTable, weights: Array, replicas: int) -> None:
        self.devices, self.weights = devices, weights
        hardware = devices.hardware
        self._stage = MappedStage(scaled_stage(weights, hardware, replicas), hardware)
        self._slices = [(np.sign(s.weights), abs(s.weights), s.kappa) for s in self._stage.slices]

    def gain(self, fractions: Array) -> float:
        """The gain that compensates drift when the columns use these shares of the range."""
        hardware = self.devices.hardware
        if hardware.drift is None or not hardware.drift.compensate:
            return 1.0
        stage = scaled_stage(self.weights, hardware, kappa=self._stage.kappa * fractions)
        return MappedStage(stage, hardware).gain

    def respond(self, fractions: Array, drive: Voltages, gain: Array | float) -> StageResponse:
        """The stage for each row of `fractions`: the sum of its slices."""
        parts = []
        for signs, magnitudes, full_range in self._slices:
            kappa = full_range * fractions
            pairs = self.devices.pairs(magnitudes * kappa[:, None], signs)
            model = ColumnModel(self._stage, pairs, kappa, gain)
            mean, variance, power = model.read(drive)
            per_line = model.variance_per_line(), model.power_per_line()
            parts.append((mean, variance, power.sum(axis=0), model.weights, *per_line))
        whole = StageResponse(*(reduce(np.add, terms) for terms in zip(*parts, strict=True)))
        if not drive.variance.any():
            return whole
        return whole._replace(variance=whole.variance + drive.variance @ whole.weights**2)
