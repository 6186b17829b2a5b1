"""The mean and variance of a device as one read sees it, under any noise model.

The effects apply in turn: programming noise and its clipping, stuck devices, read noise and drift.
Moments are (mean − target, variance), so that a tiny σ is not lost beside the target.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from xbarmc.simulator._base import Array, InputError
from xbarmc.simulator._model import (
    HERMES,
    NANDAKUMAR,
    Custom,
    Drift,
    Gaussian,
    Hardware,
    Law,
    PcmReadNoise,
    ReadNoise,
    Shape,
    fit_named,
    written,
)

from ._shapes import REACH, Normal, normal_integral, special, standardised

Moments = tuple[Array, Array]

_FAR = 1e100
"""Stands for a missing bound, in standard deviations, where infinity would give ∞·0."""

_KINKS = {
    NANDAKUMAR: ((0.0088 / 0.2) ** (1 / 0.65),),
    HERMES: (math.exp((0.0038 - 0.04) / 0.0078), 0.1591),
}
"""The G / g_ref at which each fit's relative read noise Q changes its formula. Below the first,
Q stays at its cap."""

_GRID = 1 << 15


class NoTheoryError(InputError):
    """The hardware has no closed form, not even an approximate one. It can only be simulated."""


def device_moments(hardware: Hardware, targets: Array) -> Moments:
    """(mean − target, variance) in S and S², for `targets` of any shape.

    Read noise in proportion to the conductance is applied before drift here, which is allowed
    because both are factors and the drift is independent of all else.
    """
    shift, variance = _programmed_moments(hardware, targets)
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
    drift = hardware.drift
    g = np.linspace(hardware.g_min, hardware.g_max, 33)
    return (
        isinstance(hardware.noise, Gaussian)
        and hardware.clip == "none"
        and hardware.stuck is None
        and hardware.variation is None
        and (drift is None or not np.any(drift.exponent_at(g)[1]))
        and read_noise_is_additive(hardware)
    )


def read_noise_is_additive(hardware: Hardware) -> bool:
    """Whether the read noise, if there is any, is independent of what a device holds."""
    read = hardware.read_noise
    return read is None or (isinstance(read, ReadNoise) and not read.relative)


def negative_share(hardware: Hardware) -> float | None:
    """The share of idle devices, those at g_min, that programming leaves below zero."""
    law, stuck = hardware.noise, hardware.stuck
    if hardware.clip != "none":
        return 0.0
    if not isinstance(law, Shape):
        return None
    g = written(np.zeros(1), hardware)
    mean, sigma = g + law.bias_at(g), law.sigma_at(g)
    free = 1.0 if stuck is None else 1 - stuck.low - stuck.high
    if sigma[0] == 0:
        return free * float(mean[0] < 0)
    xi = standardised(law, mean, sigma, g).to_normal(-mean / sigma)
    return free * math.erfc(-xi[0] / math.sqrt(2)) / 2


def unclipped_moments(law: Law, g: Array) -> Moments:
    """The moments of the law alone, at the targets `g`."""
    if isinstance(law, Shape):
        return law.bias_at(g), law.sigma_at(g) ** 2
    if not isinstance(law, Custom) or law.mean is None or law.variance is None:
        raise NoTheoryError(
            "the Custom noise law has no known moments, so there is no theory of it; "
            "give it mean and variance, or use simulate"
        )
    try:
        mean, variance = (
            np.broadcast_to(np.asarray(moment(g.copy()), np.float64), g.shape)
            for moment in (law.mean, law.variance)
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the Custom law's mean and variance must take an array of targets ({error})"
        ) from error
    if not (np.isfinite(mean).all() and np.isfinite(variance).all() and variance.min() >= 0):
        raise InputError("the Custom law's mean must be finite, and its variance finite and ≥ 0")
    return mean - g, variance


def _programmed_moments(hardware: Hardware, g: Array) -> Moments:
    """The moments of freshly programmed devices: the noise law's, after any clipping."""
    bias, variance = unclipped_moments(hardware.noise, g)
    if hardware.clip == "none":
        return bias, variance
    law, (low, high) = _shape(hardware, "clipping"), clip_bounds(hardware)
    shift, clipped = np.clip(bias, low - g, high - g), np.zeros_like(g)
    noisy = variance > 0
    g, bias, sigma = g[noisy], bias[noisy], np.sqrt(variance[noisy])
    shape = standardised(law, g + bias, sigma, g)
    a, b = (np.clip((bound - g - bias) / sigma, -_FAR, _FAR) for bound in (low, high))
    # Counting from the point of the range nearest to the mean leaves only tails to add up.
    up = _ramp(shape.above, np.maximum(a, 0), np.maximum(b, 0))
    down = _ramp(shape.below, np.maximum(-b, 0), np.maximum(-a, 0))
    shift[noisy] += sigma * (up[0] - down[0])
    clipped[noisy] = sigma**2 * np.maximum(up[1] + down[1] - (up[0] - down[0]) ** 2, 0)
    return shift, clipped


def _expectation(
    hardware: Hardware, g: Array, function: Callable[[Array], Array], kinks: tuple[float, ...]
) -> Array:
    """E[function(G)] over the programmed G, by quadrature; `function` is smooth but at `kinks`."""
    law, (low, high) = _shape(hardware, "phase-change read noise"), clip_bounds(hardware)
    mean, sigma = g + law.bias_at(g), law.sigma_at(g)
    result, noisy = function(np.clip(mean, low, high)), sigma > 0
    mean, sigma = mean[noisy], sigma[noisy]
    shape = standardised(law, mean, sigma, g[noisy])
    ends = (low, *kinks, high)
    cuts = [shape.to_normal(np.clip((at - mean) / sigma, -_FAR, _FAR)) for at in ends]
    cuts += [np.full_like(mean, xi) for xi in (-REACH, 0, REACH, *shape.kinks)]
    result[..., noisy] = sum(
        normal_integral(
            lambda xi: function(np.clip(mean + sigma * shape.from_normal(xi), low, high)), *piece
        )
        for piece in pairwise(np.sort(np.clip(cuts, -REACH, REACH), axis=0))
    )
    return result


def _ramp(partial: Callable[[Array], Array], start: Array, end: Array) -> Moments:
    """The mean and mean square of min(Z, end) − start where Z is above `start`, and 0 elsewhere."""
    first, last = partial(start), partial(end)
    return first[0] - last[0], first[1] - last[1] - 2 * (end - start) * last[0]


def clip_bounds(hardware: Hardware) -> tuple[float, float]:
    return {
        "none": (-math.inf, math.inf),
        "zero": (0.0, math.inf),
        "range": (hardware.g_min, hardware.g_max),
    }[hardware.clip]


def _shape(hardware: Hardware, effect: str) -> Shape:
    """The noise law, whose whole distribution `effect` needs."""
    if not isinstance(hardware.noise, Shape):
        raise NoTheoryError(
            f"a Custom law's mean and variance do not settle what {effect} does to it, so there "
            "is no exact theory; build the effect into the law, or use simulate"
        )
    return hardware.noise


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
    """What phase-change read noise adds to E[G] and E[G²], for exactly these conductances."""
    factor = _floored_factor(_pcm_relative(read, drift, programmed))
    return np.asarray(factor * [programmed, programmed**2])


def relative_read_noise(hardware: Hardware, programmed: Array) -> Array:
    """The proportional part of the read noise, as a fraction, for exactly these conductances."""
    read = hardware.read_noise
    if isinstance(read, PcmReadNoise):
        return _pcm_relative(read, hardware.drift, programmed)
    return np.full_like(programmed, read.relative if read else 0.0)


def _pcm_relative(read: PcmReadNoise, drift: Drift | None, programmed: Array) -> Array:
    fit = fit_named(read.fit)
    kinks = _KINKS[fit.name]
    w = np.maximum(programmed / fit.g_ref, kinks[0])
    if fit.name == HERMES:
        cubic = np.polyval([0.0664, -0.1352, 0.0768, 0.0088], w)
        q = np.where(w < kinks[1], 0.0038 - 0.0078 * np.log(w), cubic)
    else:
        q = 0.0088 * w**-0.65
    return np.asarray(q * read.time_factor(drift))


def _programmed_gains(hardware: Hardware, read: PcmReadNoise, g: Array) -> Array:
    """`_pcm_gains`, averaged over the programming noise at the targets `g`."""
    fit = fit_named(read.fit)
    kinks = tuple(fit.g_ref * kink for kink in _KINKS[fit.name])
    return _expectation(hardware, g, partial(_pcm_gains, read, hardware.drift), kinks)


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
