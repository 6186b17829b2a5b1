"""An estimate of the error that comes of taking each ADC's input as Gaussian.

The third and fourth cumulants of an input add up over its word lines. The theory is run again
with each input as a mixture of two Gaussians, once with its skewness and once with its kurtosis.
What that changes is the estimate. It vanishes where the steps are fine beside the noise and
nothing saturates, however far from Gaussian the inputs are.

Cumulants miss one thing, which is added: the codes of one stage, times a weight, can fall in step
with the levels of the next.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import MappedStage, Quantiser, Readout, equivalent_volts

from ._adc import AdcInputs, AdcMoments, adc_moments, step_of
from ._columns import tia_output_variance
from ._device_laws import fates_of, weight_moments

Mixture = Callable[[Array, Array], list[tuple[Array | float, Array | float, Array]]]
"""From variances and `_cumulants`, each Gaussian's chance, shift and variance."""


def skewed(variance: Array, cumulants: Array) -> list[tuple[Array | float, Array | float, Array]]:
    """Two equally likely Gaussians with the third cumulant, or as much of it as they can have."""
    limit = 0.68 * np.sqrt(variance)
    shift = np.clip(np.cbrt(cumulants[1] / 3), -limit, limit)
    return [(0.5, shift, variance), (0.5, -shift, variance - 2 * shift**2)]


def peaked(variance: Array, cumulants: Array) -> list[tuple[Array | float, Array | float, Array]]:
    """A narrow core without the variance of rare jumps, and a wide rest, for the kurtosis."""
    unit = np.where(variance > 0, variance, 1.0)
    kurtosis = np.minimum(np.abs(cumulants[2]) / unit / unit, 1e9) + 1e-12
    share = np.clip(cumulants[3] / unit, np.minimum(np.sqrt(kurtosis / 3), 0.8), 1)
    core, narrow = kurtosis / (kurtosis + 3 * share**2), variance * (1 - share)
    return [(core, 0.0, narrow), (1 - core, 0.0, narrow + variance * share / (1 - core))]


class MixedInputs(AdcInputs):
    """Takes each ADC's input as a `mixture`, which may be changed between two runs on one batch.

    Attributes:
        shared: For the last stage, each output's covariance between the errors of tiles' ADCs
            that share a random line, at most. The theory has only an estimate of that.
    """

    _readout: Readout

    def __init__(self, mixture: Mixture) -> None:
        self.mixture, self.shared = mixture, np.zeros(1)
        self._known: dict[MappedStage, Array] = {}
        self._spacing = np.zeros(1)

    def enter(self, readout: Readout, mean: Array, variance: Array | None) -> None:
        lines = np.zeros((4, *mean.shape)) if variance is None else self._passed_on(mean, variance)
        self._spacing = np.zeros(mean.shape[1]) if variance is None else _step(self._readout)
        self._mean = equivalent_volts(readout.stage.hardware, readout.merged(mean))
        self._readout, self._lines = readout, lines
        self.shared = np.zeros(readout.stage.width)

    def moments(
        self, adc: Quantiser, part: MappedStage, lines: slice, mean: Array, variance: Array
    ) -> AdcMoments:
        cumulants, gaussian = self._cumulants(part, lines), adc_moments(adc, mean, variance)
        stage, random_lines = self._readout.stage, self._lines[0].any()
        if random_lines and len(part.slices) > 1:
            # Moment propagation has the covariance between slices only as a mean over the rows.
            variance = cumulants[0]
        parts = [
            (chance, adc_moments(adc, mean + shift, spread))
            for chance, shift, spread in self.mixture(variance, cumulants)
        ]
        first = np.sum([chance * found.mean for chance, found in parts], axis=0)
        second = np.sum([p * (f.variance + (f.mean - first) ** 2) for p, f in parts], axis=0)
        if random_lines and self.mixture is peaked:
            moved, spread = self._resonance(adc, part, lines, mean, variance)
            first, second = first + moved, np.abs(second + spread)
        if random_lines and self._readout.tile_adcs:
            unit = np.where(variance > 0, variance, np.inf)
            correlation = np.minimum(self._lines[0][:, lines] @ part.weights**2 / unit, 1)
            rounding = np.abs(second - gaussian.slope**2 * variance) * correlation**2
            others = stage.replicas * len(stage.slices) - 1
            self.shared += stage.replicas * others * rounding.mean(axis=0)
        return gaussian.replaced(first, second, variance)

    def _resonance(
        self, adc: Quantiser, part: MappedStage, lines: slice, mean: Array, variance: Array
    ) -> tuple[Array, Array]:
        """About what the lines' codes add to the mean and the variance of `adc`'s outputs.

        Rounding is a sawtooth, whose harmonics the noise damps. A line that holds only codes
        cannot tell frequencies apart that differ by a whole turn for each code, so it damps less.
        """
        step, spacing = step_of(adc) + 0 * mean[0], self._spacing[lines, None]
        step, noise = np.where(step > 0, step, np.inf), self._lines[0][:, lines]
        own, size = np.maximum(variance - noise @ part.weights**2, 0), np.zeros_like(mean)
        for harmonic in (1, 2, 3):
            t = 2 * np.pi * harmonic / step
            turns = np.rint(t * part.weights * spacing / (2 * np.pi))
            alias = t * part.weights - 2 * np.pi * turns / np.where(spacing > 0, spacing, 1.0)
            damping = np.exp(-(own * t * t + noise @ alias**2) / 2) - np.exp(-variance * t * t / 2)
            size += np.maximum(damping, 0) / harmonic
        size *= step_of(adc) / np.pi
        phase = 2 * np.pi * mean / step
        spread = size * (step_of(adc) / np.pi + np.sqrt(variance))
        return np.copysign(size, np.sin(phase)), np.copysign(spread, np.cos(phase))

    def _cumulants(self, part: MappedStage, lines: slice) -> Array:
        """The second to fourth cumulants and the variance of rare jumps, each rows × columns."""
        if part in self._known:
            return self._known[part]
        x, inherited = self._mean[:, lines], self._lines[..., lines]
        squares, found = x * x + inherited[0], np.zeros((4, len(x), part.width))
        powers = np.array([squares, squares * x, squares * squares, squares])
        for columns in part.column_blocks():
            weights, own = _weight_cumulants(part, columns)
            found[..., columns] = powers @ own
            if inherited.any():
                w2 = weights * weights
                found[..., columns] += inherited @ np.array([w2, w2 * weights, w2 * w2, w2])
        found[0][:, part.built] += tia_output_variance(part)
        return self._known.setdefault(part, found)

    def _passed_on(self, mean: Array, variance: Array) -> Array:
        """`_cumulants` of the last stage's outputs, whose moments these are, roughly.

        Where the noise is less than a step, a change of code is a rare jump of that step.
        """
        readout = self._readout
        before = self._cumulants(readout.stage, slice(None))
        kept = np.minimum(variance / np.where(before[0] > 0, before[0], np.inf), 1)
        _, third, fourth, jumps = before * kept
        if adcs := [readout.adc] if readout.adc else readout.tile_adcs:
            step = _step(readout)
            core = (before[0] - before[3]) / len(adcs) / np.where(step > 0, step, np.inf) ** 2
            coarse = variance * np.exp(-2 * np.pi**2 * np.maximum(core - 0.1, 0))
            third = third + coarse * step * np.sign(mean - adcs[0].convert(mean))
            fourth, jumps = np.abs(fourth) + coarse * step**2, np.maximum(jumps, coarse)
        if readout.adc:
            for side in (1, -1):
                edge = mean + 2 * side * np.sqrt(before[0])
                saturates = side * (edge - readout.adc.convert(edge)) > step
                third = third - saturates * side * variance * np.sqrt(before[0])
                fourth = fourth + saturates * variance * before[0]
        return np.array([variance, third, fourth, jumps])


def _step(readout: Readout) -> Array:
    """The greatest step of the ADCs that make each output, or 0 without any."""
    adcs = [readout.adc] if readout.adc else readout.tile_adcs
    return reduce(np.maximum, map(step_of, adcs), np.zeros(readout.stage.width))


def _weight_cumulants(part: MappedStage, columns: np.ndarray) -> tuple[Array, Array]:
    """The mean weights, and their `MixedInputs._cumulants`, each lines × columns."""
    fates = fates_of(part, columns)
    mean, variance = weight_moments(fates)
    third, fourth = np.zeros_like(mean), -3 * variance**2
    for chance, centre, scale, knot, shapes in fates:
        d, v = centre - mean, scale * scale
        own_third = shapes.skewness[knot] * v * scale if shapes else 0.0
        own_fourth = (3 + (shapes.excess_kurtosis[knot] if shapes else 0.0)) * v * v
        third += chance * (own_third + d * (3 * v + d * d))
        fourth += chance * (own_fourth + d * (4 * own_third + d * (6 * v + d * d)))
    jumps = np.maximum(variance - fates[0].scale ** 2, 0)
    cumulants = np.array([variance, third, fourth, jumps]).sum(axis=1)
    return part.replicas * mean.sum(axis=0), part.replicas * cumulants
