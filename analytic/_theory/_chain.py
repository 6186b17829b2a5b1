"""Carries means and variances through any chain of stages.

Devices are independent of each other and of the voltages that drive them, so error and power
depend only on each device's mean and variance. Wires and ADCs are not part of this.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Layout, MappedStage, Quantiser, by_term

from ._moments import device_moments


@dataclass(frozen=True, eq=False)
class Signal:
    """The voltages between two stages. Their covariance, as a mean over the batch, is
    diag(fresh) + Σ FᵀF over the F in `older`."""

    nominal: Array
    """What a noise-free chip gives: rows × lines."""
    shift: Array
    """The mean's distance from that."""
    fresh: Array | None = None
    """The variance that the last stage added, which is independent from line to line."""
    older: tuple[Array, ...] = ()
    """For each stage before that, how each of its outputs' noise reaches each line."""

    def variances(self) -> list[Array]:
        """Each line's variance, from each stage so far."""
        older = [np.einsum("sj,sj->j", factor, factor) for factor in self.older]
        return older if self.fresh is None else [*older, self.fresh]


def carry(
    batch: Array, layout: Layout, dac: Quantiser | None = None, *, powered: bool = True
) -> tuple[Signal, list[Array]]:
    """The outputs' moments, and if `powered` each stage's mean power, as `by_term` gives it."""
    driven = batch if dac is None else dac.convert(batch)
    signal, powers = Signal(batch, driven - batch), []
    for stage in layout.stages:
        signal, power = _through(signal, stage, powered)
        powers += [power] if powered else []
    return signal, powers


def _through(signal: Signal, stage: MappedStage, powered: bool) -> tuple[Signal, Array]:
    (rows, lines), width, hardware = signal.nominal.shape, stage.width, stage.hardware
    mean = signal.nominal + signal.shift
    square = np.einsum("rj,rj->j", mean, mean) / rows + sum(signal.variances())
    gain, tiles = stage.gain, stage.tile_lines
    nominal, shift, fresh = np.zeros((rows, width)), np.zeros((rows, width)), np.zeros(width)
    older = [np.zeros((len(factor), width)) for factor in signal.older]
    older += [] if signal.fresh is None else [np.zeros((lines, width))]
    memristor = current_squares = 0.0
    shifted = signal.shift.any()
    for columns in stage.panels():
        weights = np.zeros((lines, len(columns)))
        for part in stage.slices:
            g, kappa = part.targets(columns), part.kappa[columns]
            bias, variance = device_moments(hardware, g)
            ideal = (g[0] - g[1]) / kappa
            error = (gain - 1) * ideal + gain * (bias[0] - bias[1]) / kappa
            nominal[:, columns] += signal.nominal @ ideal
            if shifted or error.any():
                shift[:, columns] += (signal.shift @ ideal if shifted else 0.0) + mean @ error
            weights += ideal + error

            current_variance = square @ (variance[0] + variance[1])
            amplifiers = 2 * len(tiles) * (hardware.tia_noise / hardware.r_tia) ** 2
            fresh[columns] += (gain / kappa) ** 2 * (current_variance + amplifiers) / stage.replicas

            if not powered:
                continue
            g += bias
            memristor += float(square @ g.sum(axis=(0, 2)))
            current_squares += float(current_variance.sum())
            current_squares += sum(_mean_square_current(signal, mean, g, tile) for tile in tiles)
        _pass_on(signal, weights, older, columns)
    power = by_term(
        memristor=stage.replicas * memristor, tia=stage.replicas * hardware.r_tia * current_squares
    )
    return Signal(nominal, shift, fresh, tuple(older)), power


def _pass_on(signal: Signal, weights: Array, older: list[Array], columns: NDArray[np.intp]) -> None:
    """Send the earlier stages' noise through some columns' mean weights."""
    for target, factor in zip(older, signal.older, strict=False):
        target[:, columns] = factor @ weights
    if signal.fresh is not None:
        older[-1][:, columns] = np.sqrt(signal.fresh)[:, None] * weights


def _mean_square_current(signal: Signal, mean: Array, conductances: Array, tile: slice) -> float:
    """Σ E[I²] over one tile's TIAs, for devices at their mean conductances."""
    g = conductances[:, tile]
    total = np.square(mean[:, tile] @ g).sum() / len(mean)
    total += sum(np.square(factor[:, tile] @ g).sum() for factor in signal.older)
    if signal.fresh is not None:
        total += signal.fresh[tile] @ np.einsum("sjk,sjk->j", g, g)
    return float(total)
