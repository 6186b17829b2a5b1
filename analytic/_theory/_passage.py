"""Carries a signal through a chain of stages with wires and ADCs.

Each row of the batch keeps its own means and variances, since an ADC treats each differently.
Covariances between lines are kept as a mean over the rows. They pass an ADC by the slope of its
regression on its input, and what that leaves counts as new, independent noise.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array, single_threaded_blas
from xbarmc.simulator._model import MappedStage, Problem, Quantiser, Readout, by_term

from ._arrays import Feed, respond
from ._codes import coded, shared_rounding


class Built(NamedTuple):
    """The outputs' `mean` for each row, and from each stage their variance and its power."""

    mean: Array
    variances: list[Array]
    powers: list[Array]
    tied: bool


class _Voltages(NamedTuple):
    """As a `Feed`, with the covariance that stems from each stage so far."""

    mean: Array
    variance: Array
    covariances: list[Array]


class _Sum:
    """A stage's outputs, as its tile_rows are added. Their noise is the inputs' times `weights`,
    plus that of the stage, which has the variance `fresh` and otherwise the covariance `coupling`.
    """

    def __init__(self, rows: int, stage: MappedStage, coupled: bool) -> None:
        self.mean, self.variance = np.zeros((2, rows, stage.width))
        self.weights, self.fresh = np.zeros((stage.lines, stage.width)), np.zeros(stage.width)
        self.coupling = np.zeros((stage.width, stage.width)) if coupled else None
        self.power, self.tied, self._built = by_term(tia=0.0), False, stage.kappa > 0

    def convert(self, adc: Quantiser, mean: Array, variance: Array) -> tuple[Array, ...]:
        """Each row's mean and variance after an ADC, and each column's slope and new variance."""
        found, before = coded(adc, mean, variance), variance.mean(axis=0)
        self.tied |= bool(found.tied[self._built].any())
        slope = _ratio((found.slope * variance).mean(axis=0), before)
        added = np.maximum(found.variance.mean(axis=0) - slope**2 * before, 0)
        # A column that is not built has no ADC, and one bit has no level at zero.
        return found.mean * self._built, found.variance, slope, added


def carry_built(problem: Problem) -> Built:
    """The outputs' moments, with all of the problem's circuit."""
    driven = problem.readouts[0].driven(problem.batch)
    stages, each_row = problem.layout.stages, problem.hardware.adc is not None
    signal, powers, tied = _Voltages(driven, np.zeros_like(driven), []), [], False
    with single_threaded_blas():
        for stage, readout in zip(stages, problem.readouts, strict=True):
            total = _summed(
                signal, stage, readout, each_row=each_row, coupled=stage is not stages[-1]
            )
            powers.append(total.power)
            tied |= total.tied
            weights, older = total.weights, signal.covariances
            if total.coupling is not None:
                covariances = [weights.T @ covariance @ weights for covariance in older]
                covariances.append(total.coupling + np.diag(total.fresh))
                signal = _Voltages(total.mean, total.variance, covariances)
        variances = [_through(covariance, weights) for covariance in older]
    return Built(total.mean, [*variances, total.fresh], powers, tied)


def _summed(
    signal: _Voltages, stage: MappedStage, readout: Readout, *, each_row: bool, coupled: bool
) -> _Sum:
    total = _Sum(len(signal.mean), stage, coupled)
    covariance = np.sum(signal.covariances, axis=0) if signal.covariances else None
    copies = Counter(tile_row.stage for tile_row in stage.tile_rows)
    for index, (_, lines, part) in enumerate(stage.tile_rows):
        if count := copies.pop(part, 0):
            block = None if covariance is None else covariance[lines, lines]
            feed = Feed(signal.mean[:, lines], signal.variance[:, lines], block)
            adc = readout.tile_adcs[index] if readout.tile_adcs else None
            _add(total, part, lines, feed, adc, count, each_row)
    if covariance is not None:
        wanted = _through(covariance, total.weights) + total.fresh
        total.variance = _scaled_to(wanted, total.variance)
    if readout.adc is not None:
        total.mean, total.variance, slope, added = total.convert(
            readout.adc, total.mean, total.variance
        )
        total.weights *= slope
        total.fresh = slope**2 * total.fresh + added
        if total.coupling is not None:
            total.coupling *= np.outer(slope, slope)
    return total


def _add(
    total: _Sum, part: MappedStage, lines: slice, feed: Feed, adc: Quantiser | None, count: int,
    each_row: bool,
) -> None:  # fmt: skip
    """Add `count` replicas of a tile_row, each with an `adc` of its own if there is one."""
    found = respond(part, feed, each_row=each_row, coupled=total.coupling is not None)
    mean, variance, own = feed.mean @ found.weights, found.variance, found.variance.mean(axis=0)
    if feed.covariance is not None:
        passed = _through(feed.covariance, found.weights)
        variance = variance + _scaled_to(passed, feed.variance @ found.weights**2)
    slope = np.ones(part.width)
    if adc is not None:
        alike = shared_rounding(adc, own, variance.mean(axis=0))
        mean, variance, slope, added = total.convert(adc, mean, variance)
        own = slope**2 * own + added * (1 + (count - 1) * alike)
    total.mean += count * mean
    total.variance += count * variance
    total.weights[lines] += count * slope * found.weights
    total.fresh += count * own
    total.power += count * found.power
    if total.coupling is not None and found.coupling is not None:
        total.coupling += count * np.outer(slope, slope) * found.coupling


def _through(covariance: Array, weights: Array) -> Array:
    """Each output's variance from inputs of this covariance."""
    return np.asarray(np.maximum(np.einsum("jk,jk->k", weights, covariance @ weights), 0))


def _scaled_to(means: Array, variances: Array) -> Array:
    """The rows' `variances`, which ignore correlations, scaled to the means that do not."""
    return variances * _ratio(means, variances.mean(axis=0))


def _ratio(part: Array, whole: Array) -> Array:
    return np.asarray(part / np.where(whole > 0, whole, np.inf))
