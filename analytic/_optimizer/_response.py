"""What each column of a stage does at each of many scales, from its devices' exact moments.

`analytic._chain` gives a design's totals. The optimiser needs them column by column, and for far
more scales than the moments can be integrated at, so it interpolates those from a table.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import (
    Hardware,
    MappedStage,
    column_peaks,
    level_count,
    scaled_stage,
    written,
)

from .._theory import device_moments

_STEPS = 4000  # few enough for each moment to be integrated at the knot itself
_CACHED = 1 << 14  # devices looked up at a time, so that the temporaries stay in cache
_STRIP = 128  # rows multiplied at a time, where they may be a triangle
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
        flat = excess.reshape(-1)
        both = np.empty((2, len(flat)))
        for first in range(0, len(flat), _CACHED):
            run = slice(first, first + _CACHED)
            g = written(flat[run], self.hardware)
            share = np.minimum((g - self.hardware.g_min) / self.span, 1.0)
            position = np.sqrt(np.sqrt(np.sqrt(share))) * _STEPS
            below = position.astype(np.intp)
            position -= below
            for result, (part, slope) in zip(both, self._table, strict=True):
                np.add(part.take(below), position * slope.take(below), out=result[run])
            both[0, run] += g
        return both[0].reshape(excess.shape), both[1].reshape(excess.shape)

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


class StageResponse(NamedTuple):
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
        stage = scaled_stage(weights, devices.hardware)
        mapped = MappedStage(stage, devices.hardware)
        self._top, self._bands, self._built = (
            stage.kappa,
            mapped.tile_lines,
            column_peaks(weights) > 0,
        )
        self._slices = [(np.sign(s.weights), np.abs(s.weights), s.kappa) for s in mapped.slices]

    def gain(self, fractions: Array) -> float:
        """The gain that compensates drift when the columns use these shares of the range."""
        hardware = self.devices.hardware
        if hardware.drift is None or not hardware.drift.compensate:
            return 1.0
        stage = scaled_stage(self.weights, hardware, kappa=self._top * fractions)
        return MappedStage(stage, hardware).gain

    def respond(self, fractions: Array, drive: Voltages, gain: Array | float) -> StageResponse:
        """The stage for each row of `fractions`: the sum of its slices."""
        parts = [self._slice(*digits, fractions, drive, gain) for digits in self._slices]
        whole = StageResponse(*(reduce(np.add, terms) for terms in zip(*parts, strict=True)))
        if not drive.variance.any():
            return whole
        return whole._replace(variance=whole.variance + drive.variance @ whole.weights**2)

    def _slice(
        self,
        signs: Array,
        magnitudes: Array,
        top: Array,
        fractions: Array,
        drive: Voltages,
        gain: Array | float,
    ) -> StageResponse:
        """One pair of arrays, less the noise that it passes on. Of two devices, one is idle."""
        devices, hardware, count = self.devices, self.devices.hardware, self.replicas
        kappa, r = top * fractions, hardware.r_tia
        both, variance = devices.moments(magnitudes * kappa[:, None])
        net = both - devices.idle_mean
        net *= signs
        both += devices.idle_mean
        variance += devices.idle_variance
        readout = gain / np.where(self._built, kappa, np.inf)
        square = squares(drive.mean) + drive.variance
        noise, heat = ((square[..., None, :] @ part)[:, 0] for part in (variance, both))
        power, mean = heat + r * noise, np.zeros(())
        for band in self._bands:
            common, signal = (_product(drive.mean[..., band], g[:, band]) for g in (both, net))
            power += r / 2 * (squares(common) + squares(signal))
            mean = mean + signal if band.start else signal
        if drive.variance.any():
            power += r / 2 * (drive.variance @ (both**2 + net**2))
        built = self._built.astype(float)
        tia = np.einsum("sjk,sjk,k->sj", both, both, built) + np.einsum("sjk,sjk->sj", net, net)
        amplifiers = 2 * len(self._bands) * (hardware.tia_noise / r) ** 2
        return StageResponse(
            mean=mean * readout[:, None],
            variance=(noise + amplifiers) * readout**2 / count,
            power=count * power * built,
            weights=net * readout[:, None],
            spread=(variance @ readout[..., None] ** 2)[..., 0] / count,
            load=count * (both @ built + r * (variance @ built) + r / 2 * tia),
        )


def _product(rows: Array, conductances: Array) -> Array:
    """`rows @ conductances`. Condensed rows are a triangle, and this leaves out its zeros."""
    if rows.ndim > 2 or len(rows) < 2 * _STRIP:
        return rows @ conductances
    currents = np.empty((len(conductances), len(rows), conductances.shape[2]))
    for top in range(0, len(rows), _STRIP):
        strip = rows[top : top + _STRIP]
        first = strip.any(axis=0).argmax()
        np.matmul(strip[:, first:], conductances[:, first:], out=currents[:, top : top + _STRIP])
    return currents


def squares(rows: Array) -> Array:
    """Each column's sum of squares."""
    return np.asarray(np.einsum("...rj,...rj->...j", rows, rows))
