"""How far rounding alone may part a simulation from an exact theory."""

import math
from typing import NamedTuple

import numpy as np

from ..simulator._checks import Array
from ..simulator._design import Design
from ..simulator._hardware import Hardware
from ..simulator._laws import Shape
from ..simulator._mapping import output_gain

SINGLE = 2e-6
"""The relative error of the kernel's float32 deviations, polynomials and sums included."""

DOUBLE = 1e-14


class Rounding(NamedTuple):
    """Bounds from the sizes of the terms that are summed, which may far exceed their sum."""

    outputs: Array
    """On each output."""
    power: float
    """In watts."""
    systematic: bool
    """Whether float32 deviations hold a fixed part as large as the conductances themselves."""

    def of_squared_error(self, value: float, *, from_noise_free: bool = False) -> float:
        """On an MSE. The distance from the noise-free chip never passes through float64 sums."""
        amplitude = math.hypot(*self.outputs) if self.systematic or not from_noise_free else 0.0
        return SINGLE * abs(value) + amplitude * (2 * math.sqrt(abs(value)) + amplitude)

    def of_power(self, value: float) -> float:
        return (SINGLE if self.systematic else 1e3 * DOUBLE) * abs(value) + self.power


def rounding_of(design: Design, batch: Array) -> Rounding:
    """The bounds for a design on a batch."""
    hardware = design.hardware
    systematic = _is_systematic(hardware)
    step = SINGLE if systematic else DOUBLE
    error, power = np.zeros(batch.shape[1]), 0.0
    for stage in design.stages:
        volts = np.sqrt(np.einsum("rj,rj->j", batch, batch) / len(batch))
        reached, squared, error = np.array([volts, volts**2, error]) @ np.abs(stage.weights)
        idle, kappa = 2 * hardware.g_min * (stage.kappa > 0), stage.kappa
        currents = idle * volts.sum() + reached * kappa
        heat = idle.sum() * (volts @ volts) + squared @ kappa
        power += step * stage.replicas * float(heat + hardware.r_tia * currents @ currents)
        added = step * currents / np.where(kappa > 0, kappa, np.inf)
        error = (error + added) * max(1.0, output_gain(stage, hardware))
        batch = batch @ stage.weights
    return Rounding(error, power, systematic)


def _is_systematic(hardware: Hardware) -> bool:
    law, stuck = hardware.noise, hardware.stuck
    if stuck is not None and not stuck.certain and stuck.low + stuck.high > 0.5:
        return True
    return hardware.drift is not None or not isinstance(law, Shape) or law.biased
