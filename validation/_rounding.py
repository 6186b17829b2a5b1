"""How far rounding alone may part a simulation from an exact theory."""

import math
from typing import NamedTuple

import numpy as np

from ..analytic._devices import device_moments
from ..analytic._programming import NoTheoryError
from ..simulator._checks import Array
from ..simulator._design import Design
from ..simulator._hardware import Hardware
from ..simulator._mapping import output_gain

SINGLE = 2e-6
"""The relative error of the kernel's float32 deviations, polynomials and sums included."""

DOUBLE = 1e-14


class Rounding(NamedTuple):
    """Bounds from the sizes of the terms that are summed, which may far exceed their sum."""

    outputs: Array
    """On each output."""
    deviations: Array
    """On each output's distance from the noise-free chip's, which skips the float64 sums."""
    power: dict[str, float]
    """In watts, on each stage's power: "stage1", "stage2" and so on."""

    def of_squared_error(self, value: float, *, from_noise_free: bool = False) -> float:
        amplitude = float(np.linalg.norm(self.deviations if from_noise_free else self.outputs))
        return SINGLE * abs(value) + amplitude * (2 * math.sqrt(abs(value)) + amplitude)

    def of_power(self, value: float, name: str) -> float:
        """On the power of that name in a report."""
        whole = sum(self.power.values())
        return SINGLE * abs(value) + self.power.get(name.partition("_")[0], whole)


def rounding_of(design: Design, batch: Array, *, all_single: bool = False) -> Rounding:
    """The bounds for our kernel, or with `all_single` for a simulator that is float32 throughout.

    The kernel holds only deviations in float32. Those that scatter around zero round in proportion
    to the noise itself, so only the fixed part of a deviation needs a bound here.
    """
    hardware = design.hardware
    floor, slope = (hardware.g_min, 1.0) if all_single else _fixed_deviation(hardware)
    double = single = fixed = np.zeros(batch.shape[1])
    power = {}
    for index, stage in enumerate(design.stages, 1):
        volts, slip = np.sqrt(np.einsum("rj,rj->j", batch, batch) / len(batch)), double + single
        heat = (DOUBLE + SINGLE * slope) * (volts + fixed) ** 2 + slip * (2 * volts + slip)
        lines = np.array([volts, fixed, heat, double, single])
        # What each of these gives through the weights alone, and with the idle devices too.
        through = lines @ np.abs(stage.weights)
        pair = 2 / np.where(stage.kappa > 0, stage.kappa, np.inf)
        whole = through + hardware.g_min * np.outer(lines.sum(axis=1), pair)
        own = slope * (through[0] + through[1]) + floor * pair * (volts + fixed).sum()
        added = np.array([DOUBLE * whole[0], SINGLE * (own + whole[1])])
        current, error = stage.kappa * [whole[0] + whole[1], (added + whole[3:]).sum(axis=0)]
        watts = whole[2] @ stage.kappa + hardware.r_tia * error @ (2 * current + error)
        power[f"stage{index}"] = stage.replicas * float(watts)
        gain = max(1.0, output_gain(stage, hardware))
        double, single = gain * (added + through[3:])
        fixed, batch = gain * (own + through[1]), batch @ stage.weights
    return Rounding(double + single, single, power)


def _fixed_deviation(hardware: Hardware) -> tuple[float, float]:
    """(floor, slope) such that floor + slope·(g − g_min) bounds it for a device with target g."""
    g_min = hardware.g_min
    if hardware.wires or hardware.dac or hardware.adc:
        share = max(1.0, hardware.wires.tolerance / SINGLE) if hardware.wires else 1.0
        return share * g_min, share
    g = np.linspace(g_min, hardware.g_max, 33)
    try:
        shift = np.abs(device_moments(hardware, g)[0])
    except NoTheoryError:
        return g_min, 1.0
    slope = max(0.0, float(np.max((shift[1:] - shift[0]) / (g[1:] - g_min))))
    # A stuck device's jump is the difference of two conductances that are rounded already.
    stuck = hardware.stuck
    jumps = math.sqrt(stuck.low + stuck.high) if stuck and not stuck.certain else 0.0
    return float(shift[0]) + jumps * g_min, slope + jumps
