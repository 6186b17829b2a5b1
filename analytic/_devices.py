"""The mean and variance of a device as one input reads it, under any noise model."""

from collections.abc import Callable

import numpy as np

from ..simulator._checks import Array
from ..simulator._effects import PCM_G_REF, Drift, PcmReadNoise, ReadNoise
from ..simulator._hardware import Hardware
from ._programming import Moments, expectation, programmed_moments
from ._shapes import Normal, special

_PCM_CAP = PCM_G_REF * (0.0088 / 0.2) ** (1 / 0.65)
"""The conductance below which the phase-change Q stays at 0.2."""

_GRID = 1 << 14


def device_moments(hardware: Hardware, targets: Array) -> Moments:
    """(mean − target, variance) in S and S², for `targets` of any shape.

    Read noise in proportion to the conductance is applied before drift here, which is allowed
    because both are factors and the drift is independent of all else.
    """
    shift, variance = programmed_moments(hardware, targets)
    for value, chance, before in _stuck_values(hardware):
        distance, share = value - targets - shift, chance / (before + chance)
        shift = shift + share * distance
        variance = (1 - share) * (variance + share * distance**2)
    read = hardware.read_noise
    if read is not None:
        mean = targets + shift
        first, second = _read_gains(hardware, read, targets, mean, variance)
        shift, variance = shift + first, variance + second - first * (2 * mean + first)
    if hardware.drift is not None:
        mean, (change, spread) = targets + shift, _drift_moments(hardware.drift, targets)
        shift = shift + mean * change
        variance = variance * (1 + change) ** 2 + spread * (variance + mean**2)
    if isinstance(read, ReadNoise):
        variance = variance + read.sigma**2
    return shift, variance


def _stuck_values(hardware: Hardware) -> list[tuple[float, float, float]]:
    """Each stuck conductance, its chance, and the chance of all the outcomes listed before it."""
    if (stuck := hardware.stuck) is None:
        return []
    free = max(0.0, 1 - stuck.low - stuck.high)
    outcomes = [(hardware.g_min, stuck.low, free), (hardware.g_max, stuck.high, free + stuck.low)]
    return [outcome for outcome in outcomes if outcome[1]]


def _floored_factor(relative: Array) -> Array:
    """E[H] − 1 and E[H²] − 1, stacked, for H = max(0, 1 + relative·ξ)."""
    cut = Normal().above(1 / np.maximum(relative, 1e-100))
    return np.array([relative * cut[0], relative**2 * (1 - cut[1])])


def _read_gains(
    hardware: Hardware, read: ReadNoise | PcmReadNoise, g: Array, mean: Array, variance: Array
) -> Array:
    """What proportional read noise adds to E[G] and to E[G²], stacked."""
    if isinstance(read, ReadNoise):
        first, second = _floored_factor(np.array(read.relative))
        return np.array([first * mean, second * (variance + mean**2)])
    time_factor = read.time_factor(hardware.drift)

    def gains(programmed: Array) -> Array:
        q = 0.0088 * (np.maximum(programmed, _PCM_CAP) / PCM_G_REF) ** -0.65
        return np.asarray(_floored_factor(q * time_factor) * [programmed, programmed**2])

    result = _for_each(lambda distinct: expectation(hardware, distinct, gains, _PCM_CAP), g)
    for value, chance, before in _stuck_values(hardware):
        result += chance / (before + chance) * (gains(np.full_like(g, value)) - result)
    return result


def _for_each(function: Callable[[Array], Array], g: Array) -> Array:
    """A costly function of the targets. Past _GRID distinct ones it is interpolated on so many."""
    distinct = np.unique(g)
    if len(distinct) > _GRID:
        distinct = np.linspace(distinct[0], distinct[-1], _GRID)
    return np.array([np.interp(g, distinct, row) for row in function(distinct)])


def _drift_moments(drift: Drift, g: Array) -> Moments:
    """E[D] − 1 and Var[D] for D = exp(−|N|), where N is the exponent times ln(t / t0)."""
    centre, spread = (part * drift.log_time for part in drift.exponent_at(g))
    ratio = centre / np.maximum(spread, 1e-100)

    def folding(k: int) -> Array:
        """ln E[exp(−k|N|)] − ln E[exp(−kN)]."""
        log_ndtr = special().log_ndtr
        flipped = 2 * k * centre + log_ndtr(-ratio - k * spread)
        return np.asarray(np.logaddexp(log_ndtr(ratio - k * spread), flipped))

    log_mean = spread**2 / 2 - centre + folding(1)
    log_excess = spread**2 + folding(2) - 2 * folding(1)
    # At tiny spreads those terms cancel, and the first two cumulants of |N| do better.
    lift = 2 * spread * Normal().above(ratio)[0]
    folded_variance = spread**2 - lift * (2 * centre + lift)
    tiny = spread < 1e-5
    log_mean = np.where(tiny, folded_variance / 2 - centre - lift, log_mean)
    log_excess = np.where(tiny, folded_variance, log_excess)
    return np.expm1(log_mean), np.exp(2 * log_mean) * np.expm1(log_excess)
