"""What each column of a stage does at each of many scales, from its devices' exact moments.

`analytic._chain` gives a design's totals. The optimiser needs them column by column, and for far
more scales than the moments can be integrated at, so it interpolates those from a table.
"""

from typing import NamedTuple

import numpy as np

from ....simulator._base import Array
from ....simulator._model import Bank, Hardware, column_peaks, level_count, scaled_stage, written
from ..._theory import device_moments

_STEPS = 4096
_KNOTS = np.linspace(0, 1, _STEPS + 1)


class MomentTable:
    """The hardware, with a table of its devices' moments that is densest near g_min.

    Its knots go with the eighth power, which resolves a column that uses a billionth of the range.
    """

    def __init__(self, hardware: Hardware) -> None:
        self.hardware, self.span = hardware, hardware.g_max - hardware.g_min
        grid = hardware.g_min + self.span * _KNOTS**8
        self._table = [(part, np.diff(part, append=0)) for part in device_moments(hardware, grid)]
        self.idle_mean, self.idle_variance = self.moments(np.zeros(1))

    def moments(self, excess: Array) -> tuple[Array, Array]:
        """The mean and variance of devices asked for g_min + `excess`, which is overwritten."""
        g = written(excess, self.hardware)
        share = np.minimum((g - self.hardware.g_min) / self.span, 1.0)
        position = np.sqrt(np.sqrt(np.sqrt(share))) * _STEPS
        below = position.astype(np.intp)
        position -= below
        shift, variance = (part[below] + position * slope[below] for part, slope in self._table)
        return g + shift, variance

    def typical_sigma(self, input_energy: float) -> float:
        """A σ at which the paper's model has about as much error, to start the search from."""
        hardware = self.hardware
        rounding = (
            0 if (levels := level_count(hardware)) is None else (self.span / (levels - 1)) ** 2 / 24
        )
        amplifier = (hardware.tia_noise / hardware.r_tia) ** 2 / input_energy
        variance = np.average(self._table[1][0], weights=_KNOTS**3)  # even in √(g − g_min)
        return float(np.sqrt(variance + rounding + amplifier))


class Voltages(NamedTuple):
    """A stage's voltages: the condensed rows of their mean, and each line's variance.

    The mean may have a first axis, with one entry for each set of scales.
    """

    mean: Array
    variance: Array


class Response(NamedTuple):
    """A stage at several sets of scales, which are the first axis of everything here.

    `mean` and `variance` are the outputs', and `power` is each column's. `weights` are the mean
    weights. `spread` and `load` are the output variance from this stage's devices, and its power,
    for each volt² on each input line.
    """

    mean: Array
    variance: Array
    power: Array
    weights: Array
    spread: Array
    load: Array


class Layer:
    """A stage whose scales are still open."""

    def __init__(self, devices: MomentTable, weights: Array, replicas: int) -> None:
        self.devices, self.weights, self.replicas = devices, weights, replicas
        self._top = scaled_stage(weights, devices.hardware).kappa
        self._built = column_peaks(weights) > 0
        self._signs, self._magnitudes = np.sign(weights), np.abs(weights)

    def gain(self, fractions: Array) -> float:
        """The gain that compensates drift when the columns use these shares of the range."""
        hardware = self.devices.hardware
        if hardware.drift is None:
            return 1.0
        stage = scaled_stage(self.weights, hardware, kappa=self._top * fractions)
        return Bank(stage, hardware).gain

    def respond(self, fractions: Array, drive: Voltages, gain: Array | float) -> Response:
        """The stage for each row of `fractions`. Of each pair of devices, one is idle."""
        devices, hardware, count = self.devices, self.devices.hardware, self.replicas
        kappa, r = self._top * fractions, hardware.r_tia
        active, variance = devices.moments(self._magnitudes * kappa[:, None])
        both, net = active + devices.idle_mean, self._signs * (active - devices.idle_mean)
        variance += devices.idle_variance
        readout = (gain / np.where(self._built, kappa, np.inf))[:, None]
        weights, spread = net * readout, variance * (readout**2 / count)
        heat, tia = both + r * variance, r / 2 * (both**2 + net**2)
        square = (np.sum(drive.mean**2, axis=-2) + drive.variance)[..., None, :]
        power = (square @ heat)[:, 0] + drive.variance @ tia
        height = len(self.weights) if hardware.tile is None else hardware.tile[0]
        tiles = [slice(top, top + height) for top in range(0, len(self.weights), height)]
        for tile in tiles:
            common, signal = (drive.mean[..., tile] @ g[:, tile] for g in (both, net))
            power += r / 2 * np.sum(common**2 + signal**2, axis=1)
        amplifiers = 2 * len(tiles) * (hardware.tia_noise / r * readout[:, 0]) ** 2 / count
        return Response(
            mean=drive.mean @ weights,
            variance=drive.variance @ weights**2 + (square @ spread)[:, 0] + amplifiers,
            power=count * power * self._built,
            weights=weights,
            spread=spread.sum(axis=2),
            load=(heat + tia) @ (count * self._built.astype(float)),
        )
