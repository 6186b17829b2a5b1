"""The moments of a freshly programmed device: its noise law and its clipping.

Moments are (mean − target, variance), so that a tiny σ is not lost beside the target.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from xbarmc.simulator._base import Array, InputError
from xbarmc.simulator._model import Custom, Hardware, Law, Shape, written

from ._shapes import REACH, normal_integral, standardised

Moments = tuple[Array, Array]

_FAR = 1e100
"""Stands for a missing bound, in standard deviations, where infinity would give ∞·0."""


class NoTheoryError(InputError):
    """The hardware has no closed form, not even an approximate one. It can only be simulated."""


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


def programmed_moments(hardware: Hardware, g: Array) -> Moments:
    """The moments after clipping."""
    bias, variance = unclipped_moments(hardware.noise, g)
    if hardware.clip == "none":
        return bias, variance
    law, (low, high) = _shape(hardware, "clipping"), _bounds(hardware)
    shift, clipped = np.clip(bias, low - g, high - g), np.zeros_like(g)
    noisy = variance > 0
    g, bias, sigma = g[noisy], bias[noisy], np.sqrt(variance[noisy])
    shape = standardised(law, g + bias, sigma)
    a, b = (np.clip((bound - g - bias) / sigma, -_FAR, _FAR) for bound in (low, high))
    # Counting from the point of the range nearest to the mean leaves only tails to add up.
    up = _ramp(shape.above, np.maximum(a, 0), np.maximum(b, 0))
    down = _ramp(shape.below, np.maximum(-b, 0), np.maximum(-a, 0))
    shift[noisy] += sigma * (up[0] - down[0])
    clipped[noisy] = sigma**2 * np.maximum(up[1] + down[1] - (up[0] - down[0]) ** 2, 0)
    return shift, clipped


def expectation(
    hardware: Hardware, g: Array, function: Callable[[Array], Array], kinks: tuple[float, ...]
) -> Array:
    """E[function(G)] over the programmed G, by quadrature; `function` is smooth but at `kinks`."""
    law, (low, high) = _shape(hardware, "phase-change read noise"), _bounds(hardware)
    mean, sigma = g + law.bias_at(g), law.sigma_at(g)
    result, noisy = function(np.clip(mean, low, high)), sigma > 0
    mean, sigma = mean[noisy], sigma[noisy]
    shape = standardised(law, mean, sigma)
    ends = (low, *kinks, high)
    cuts = [shape.to_normal(np.clip((at - mean) / sigma, -_FAR, _FAR)) for at in ends]
    cuts += [np.full_like(mean, xi) for xi in (-REACH, 0, REACH)]
    result[..., noisy] = sum(
        normal_integral(
            lambda xi: function(np.clip(mean + sigma * shape.from_normal(xi), low, high)), *piece
        )
        for piece in pairwise(np.sort(np.clip(cuts, -REACH, REACH), axis=0))
    )
    return result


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
    xi = standardised(law, mean, sigma).to_normal(-mean / sigma)
    return free * math.erfc(-xi[0] / math.sqrt(2)) / 2


def _ramp(partial: Callable[[Array], Array], start: Array, end: Array) -> Moments:
    """The mean and mean square of min(Z, end) − start where Z is above `start`, and 0 elsewhere."""
    first, last = partial(start), partial(end)
    return first[0] - last[0], first[1] - last[1] - 2 * (end - start) * last[0]


def _bounds(hardware: Hardware) -> tuple[float, float]:
    return {
        "none": (-math.inf, math.inf),
        "zero": (0.0, math.inf),
        "range": (hardware.g_min, hardware.g_max),
    }[hardware.clip]


def _shape(hardware: Hardware, effect: str) -> Shape:
    if not isinstance(hardware.noise, Shape):
        raise NoTheoryError(
            f"a Custom law's mean and variance do not settle what {effect} does to it, so there "
            "is no exact theory; build the effect into the law, or use simulate"
        )
    return hardware.noise
