"""Gradient descent on the programmed matrices and their scales, through the closed forms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware, MappedStage, Stage, column_peaks, level_count

from .._theory import device_moments
from ._digital import within_tiles
from ._scaling import Constraint

_KNOTS = 256
_WEIGHT_RATE, _SCALE_RATE = 0.5, 0.04


class DevicePairs:
    """A pair's moments and their slopes, against its active device's conductance above g_min.

    Rounding to levels counts as noise, since its slope is zero.
    """

    def __init__(self, hardware: Hardware) -> None:
        self.hardware, self.span = hardware, hardware.g_max - hardware.g_min
        self._knots = self.span * np.linspace(0, 1, _KNOTS + 1) ** 2
        shift, variance = device_moments(hardware, hardware.g_min + self._knots)
        mean, levels = hardware.g_min + self._knots + shift, level_count(hardware)
        rounding = 0.0 if levels is None else (self.span / (levels - 1)) ** 2 / 12
        self.idle = float(mean[0])
        self._values = mean - mean[0], variance + variance[0] + rounding
        self._slopes = [np.diff(values) / np.diff(self._knots) for values in self._values]

    def at(self, excess: Array) -> list[Array]:
        """The mean of G⁺ − G⁻, its slope, its variance, and that one's slope."""
        below = np.minimum((np.sqrt(excess / self.span) * _KNOTS).astype(np.intp), _KNOTS - 1)
        beyond, found = excess - self._knots[below], []
        for values, slopes in zip(self._values, self._slopes, strict=True):
            slope = slopes[below]
            found += [values[below] + beyond * slope, slope]
        return found


class OpenStage:
    """A stage whose weights and scales move. `backward` differentiates the last `forward`."""

    def __init__(self, stage: Stage, pairs: DevicePairs) -> None:
        self.pairs, self.replicas, self.built = pairs, stage.replicas, stage.kappa > 0
        self.weights, self.kappa = stage.weights.copy(), np.where(self.built, stage.kappa, 1.0)
        mapped, hardware = MappedStage(stage, pairs.hardware), pairs.hardware
        self._gain = mapped.gain * self.built
        self._amplifiers = 2 * len(mapped.tile_lines) * (hardware.tia_noise / hardware.r_tia) ** 2

    def forward(self, moments: Array) -> None:
        """Work out the `mean` weights, each output's `noise` and the `power`."""
        pairs, count, r = self.pairs, self.replicas, self.pairs.hardware.r_tia
        self._signs, self._squares = np.sign(self.weights), np.diag(moments)
        self._excess = np.minimum(np.abs(self.weights) * self.kappa, pairs.span)
        net, self._slope, self._variance, self._variance_slope = pairs.at(self._excess)
        self._net, self._both = self._signs * net, (net + 2 * pairs.idle) * self.built
        tiled = within_tiles(moments, pairs.hardware)
        self._signal, self._common = tiled @ self._net, tiled @ self._both
        self._readout = self._gain / self.kappa
        self._heat = (self._both + r * self._variance) @ self.built
        self.mean = self._net * self._readout
        self.noise = (self._squares @ self._variance + self._amplifiers) * self._readout**2 / count
        currents = np.vdot(self._net, self._signal) + np.vdot(self._both, self._common)
        self.power = count * float(self._squares @ self._heat + r / 2 * currents)

    def backward(self, by_mean: Array, by_noise: Array, by_power: float) -> list[Array]:
        """The gradients in the weights and in log κ, from those in what `forward` gave."""
        count, r = self.replicas, self.pairs.hardware.r_tia
        squares, watts = self._squares[:, None], by_power * count
        by_net = by_mean * self._readout + watts * r * self._signal
        by_both = watts * (squares + r * self._common)
        by_variance = squares * (by_noise * self._readout**2 / count + watts * r)
        by_signed = self._slope * by_net
        by_signed += self._signs * (self._slope * by_both + self._variance_slope * by_variance)
        by_signed *= self.built
        by_signed[
            (self._excess >= self.pairs.span * (1 - 1e-9)) & (by_signed * self._signs < 0)
        ] = 0
        by_scale = np.sum(by_signed * self._signs * self._excess - by_mean * self.mean, axis=0)
        return [by_signed * self.kappa, by_scale - 2 * by_noise * self.noise]

    def by_moments(self, by_noise: Array, by_power: float) -> Array:
        """The gradient in the second moments that drive it, through its noise and its power."""
        hardware, count = self.pairs.hardware, self.replicas
        currents = within_tiles(self._net @ self._net.T + self._both @ self._both.T, hardware)
        lines = self._variance @ (by_noise * self._readout**2 / count)
        lines += by_power * count * self._heat
        return np.asarray(np.diag(lines) + by_power * count * hardware.r_tia / 2 * currents)

    def rescale(self, factor: Array) -> None:
        """Multiply each output, and keep the conductances."""
        self.weights *= factor
        self.kappa /= factor

    def settled(self) -> Stage:
        top = self.pairs.span / np.maximum(column_peaks(self.weights), 1e-300)
        return Stage(self.weights, np.minimum(self.kappa, top), self.replicas)


class Landscape(NamedTuple):
    """One or two `stages` that stand for `matrix`, on voltages with these second `moments`."""

    stages: Sequence[OpenStage]
    matrix: Array
    moments: Array

    def figures(self) -> "Figures":
        first, last = self.stages[0], self.stages[-1]
        first.forward(self.moments)
        weights, mse, hidden = first.mean, float(first.noise.sum()), np.zeros((0, 0))
        if last is not first:
            hidden = first.mean.T @ self.moments @ first.mean + np.diag(first.noise)
            last.forward(hidden)
            weights = first.mean @ last.mean
            mse = float(first.noise @ np.sum(last.mean**2, axis=1) + last.noise.sum())
        pull = self.moments @ (weights - self.matrix)
        mse += float(np.vdot(weights - self.matrix, pull))
        return Figures(mse, sum(stage.power for stage in self.stages), pull, np.diag(hidden))

    def gradients(self, at: "Figures", by_mse: float, by_power: float) -> list[Array]:
        """Of by_mse · MSE + by_power · power, with each V² between the stages held."""
        first, last = self.stages[0], self.stages[-1]
        by_weights, by_noise = 2 * by_mse * at.pull, np.full(len(last.kappa), by_mse)
        if last is first:
            return first.backward(by_weights, by_noise, by_power)
        by_hidden = last.by_moments(by_noise, by_power)
        reached = self.moments @ first.mean
        by_mean = by_weights @ last.mean.T + 2 * reached @ by_hidden
        by_first_noise = by_mse * np.sum(last.mean**2, axis=1) + np.diag(by_hidden)
        # Lower voltages alone would save power. That share of the gradient is taken out.
        by_drive = np.sum(by_mean * first.mean, axis=0) / 2 + by_first_noise * first.noise
        by_drive /= np.where(at.hidden > 0, at.hidden, np.inf)
        return first.backward(
            by_mean - 2 * reached * by_drive, by_first_noise - by_drive, by_power
        ) + last.backward(
            first.mean.T @ by_weights + 2 * by_mse * first.noise[:, None] * last.mean,
            by_noise,
            by_power,
        )


class Figures(NamedTuple):
    """`pull` is the moments times the weights' error, and `hidden` each V² between the stages."""

    mse: float
    power: float
    pull: Array
    hidden: Array


def descend(
    stages: Sequence[Stage], matrix: Array, moments: Array, hardware: Hardware, goal: Constraint
) -> list[Stage] | None:
    """Better stages near the goal's limit, by Adam on log power + λ log MSE with λ as feedback.

    The result is only a proposal: the limit is not met exactly. There is none if it breaks down.
    """
    pairs = DevicePairs(hardware)
    opened = [OpenStage(stage, pairs) for stage in stages]
    landscape, signal = Landscape(opened, matrix, moments), np.vdot(matrix, moments @ matrix)
    start = landscape.figures()
    if not (start.mse > 0 and start.power > 0 and signal > 0):
        return None
    # A weight's steps must stay small beside the error that is allowed.
    reach = _WEIGHT_RATE * math.sqrt(min(start.mse / signal, 0.1))
    rates = [r for s in opened for r in (reach * np.sqrt(np.mean(s.weights**2, 0)), _SCALE_RATE)]
    means, squares = ([np.zeros(1) for _ in rates] for _ in range(2))
    log_price = 0.0
    steps = min(max(10_000_000 // matrix.size, 200), 600)
    for step in range(1, steps + 1):
        at = landscape.figures()
        if not (0 < at.mse < math.inf and 0 < at.power < math.inf):
            return None
        over = math.log(goal.limit / at.power if goal.on_power else at.mse / goal.limit)
        over = min(max(over, -0.3), 0.3)
        log_price += 0.3 * over
        price = math.exp(log_price + 3 * over)
        weights = price / (1 + price) / at.mse, 1 / (1 + price) / at.power
        pace, moves = min(step / 10, 1) * math.cos(math.pi / 2 * step / (steps + 1)) ** 2, []
        for i, gradient in enumerate(landscape.gradients(at, *weights)):
            means[i] = 0.9 * means[i] + 0.1 * gradient
            squares[i] = 0.99 * squares[i] + 0.01 * gradient**2
            size = np.sqrt(squares[i] / (1 - 0.99**step)) + 1e-300
            moves.append(pace / (1 - 0.9**step) * rates[i] * means[i] / size)
        for stage, move, log_move in zip(opened, moves[::2], moves[1::2], strict=True):
            stage.kappa *= np.exp(-log_move)
            most = pairs.span / stage.kappa
            stage.weights = np.clip(stage.weights - move, -most, most)
        if len(opened) > 1:
            live = (at.hidden > 0) & (start.hidden > 0)
            opened[0].rescale(
                np.sqrt(np.where(live, start.hidden, 1) / np.where(live, at.hidden, 1))
            )
    return [stage.settled() for stage in opened]
