"""The mean and variance of a device as one input reads it, under any noise model."""

import math
from functools import lru_cache, partial

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import (
    HERMES,
    NANDAKUMAR,
    Drift,
    Gaussian,
    Hardware,
    PcmReadNoise,
    ReadNoise,
    fit_named,
)

from ._programming import Moments, expectation, programmed_moments
from ._shapes import Normal, special

_KINKS = {
    NANDAKUMAR: ((0.0088 / 0.2) ** (1 / 0.65),),
    HERMES: (math.exp((0.0038 - 0.04) / 0.0078), 0.1591),
}
"""Where each fit's Q changes its formula, over g_ref. Below the first, Q stays at its cap."""

_GRID = 1 << 15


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


def power_is_free(hardware: Hardware) -> bool:
    """Whether the error vanishes with the conductances, so that no design has a least power."""
    if hardware.g_min or hardware.tia_noise or hardware.levels:
        return False
    return not any(moment.any() for moment in device_moments(hardware, np.zeros(1)))


def reads_gaussian(hardware: Hardware) -> bool:
    """Whether every read of every device is exactly Gaussian."""
    read, drift = hardware.read_noise, hardware.drift
    g = np.linspace(hardware.g_min, hardware.g_max, 33)
    return (
        isinstance(hardware.noise, Gaussian)
        and hardware.clip == "none"
        and hardware.stuck is None
        and (drift is None or not np.any(drift.exponent_at(g)[1]))
        and (read is None or (isinstance(read, ReadNoise) and not read.relative))
    )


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
    distinct = np.unique(g)
    few = len(distinct) <= _GRID // 8
    knots, rows = (
        (distinct, _programmed_gains(hardware, read, distinct)) if few else _grid(hardware, read)
    )
    result = np.array([np.interp(g, knots, row) for row in rows])
    for value, chance, before in _stuck_values(hardware):
        stuck = _pcm_gains(read, hardware.drift, np.full_like(g, value))
        result += chance / (before + chance) * (stuck - result)
    return result


def _pcm_gains(read: PcmReadNoise, drift: Drift | None, programmed: Array) -> Array:
    """The same under phase-change read noise, for devices programmed to exactly these values."""
    fit = fit_named(read.fit)
    kinks = _KINKS[fit.name]
    w = np.maximum(programmed / fit.g_ref, kinks[0])
    if fit.name == HERMES:
        cubic = np.polyval([0.0664, -0.1352, 0.0768, 0.0088], w)
        q = np.where(w < kinks[1], 0.0038 - 0.0078 * np.log(w), cubic)
    else:
        q = 0.0088 * w**-0.65
    factor = _floored_factor(q * read.time_factor(drift))
    return np.asarray(factor * [programmed, programmed**2])


def _programmed_gains(hardware: Hardware, read: PcmReadNoise, g: Array) -> Array:
    fit = fit_named(read.fit)
    kinks = tuple(fit.g_ref * kink for kink in _KINKS[fit.name])
    return expectation(hardware, g, partial(_pcm_gains, read, hardware.drift), kinks)


@lru_cache(maxsize=8)
def _grid(hardware: Hardware, read: PcmReadNoise) -> tuple[Array, Array]:
    """The quadrature is costly, so for many targets it is done once on a fine grid."""
    knots = np.linspace(hardware.g_min, hardware.g_max, _GRID)
    return knots, _programmed_gains(hardware, read, knots)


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
