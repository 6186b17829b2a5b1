"""The whole distribution of a device as one read sees it, for the theory of ADCs.

A device has up to three fates: it works, or is stuck low, or is stuck high. Each fate's mean and
variance are those of `device_moments`. Its shape, scaled to mean 0 and variance 1, is found by
quadrature at a grid of targets, and each device takes that of the nearest.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware, MappedStage, ReadNoise, Shape, Stuck, altered, laws

from ._devices import clip_bounds, device_moments, reads_gaussian, relative_read_noise
from ._shapes import standardised

Spectrum = NDArray[np.complex128]

_TARGETS = 129
"""The grid of targets. It is densest at the ends of the range, where clipping changes the shape."""

_BINS, _SPAN = 1 << 14, 256.0
"""A shape's characteristic function is the FFT of so many bins, over so many deviations."""

_SPACING, _FREQUENCIES = 2 * np.pi / _SPAN, 1024
"""It is kept at so many frequencies on each side of zero, which reach 25 over the deviation."""

_FARTHEST = 40.0
"""No shape is followed further out than this many deviations. What lies beyond counts as error."""


class Shapes(NamedTuple):
    """Standardised shapes, one for each target of the grid.

    `table` holds (1 − φ(u)) / u² for the characteristic function φ. Interpolating that, and not φ,
    keeps the variance exact at the low frequencies where a long column needs it.
    """

    table: Spectrum
    skewness: Array
    excess_kurtosis: Array
    tail: Array


class Fate(NamedTuple):
    """What devices add to their columns' outputs, in volts for a volt, with this `chance`.

    The arrays are devices of a weight × lines × columns. `scale` is the standard deviation, with
    the sign of the device's array. `shapes` is None for a Gaussian, and `knot` picks one of them.
    """

    chance: float
    mean: Array
    scale: Array
    knot: NDArray[np.intp]
    shapes: Shapes | None

    def at(self, lines: NDArray[np.intp], columns: NDArray[np.intp]) -> "Fate":
        """The devices where these lines and columns cross."""
        where = slice(None), lines[:, None], columns
        return self._replace(mean=self.mean[where], scale=self.scale[where], knot=self.knot[where])

    def characteristic(self, u: Array) -> Spectrum | Array:
        """E[exp(i u Z)] for each device's standardised Z. `u` may have further leading axes."""
        if self.shapes is None:
            return np.asarray(np.exp(-0.5 * u * u))
        table, limit = self.shapes.table, (_FREQUENCIES - 1) * _SPACING
        u = np.clip(u, -limit, limit)
        position = u / _SPACING + (self.knot * table.shape[1] + _FREQUENCIES)
        index = position.astype(np.intp)
        left = table.take(index)
        return np.asarray(1 - u * u * (left + (position - index) * (table.take(index + 1) - left)))


def fates_of(stage: MappedStage, columns: NDArray[np.intp]) -> list[Fate]:
    """The fates of one replica's devices in some built columns. The working one comes first."""
    hardware, parts = stage.hardware, stage.slices
    targets = np.concatenate([part.targets(columns) for part in parts])
    gains = [sign * stage.gain / part.kappa[columns] for part in parts for sign in (1, -1)]
    gain = np.array(gains)[:, None] / stage.replicas
    grid = _grid(hardware)
    knot = np.searchsorted((grid[1:] + grid[:-1]) / 2, targets)
    stuck, found = hardware.stuck or Stuck(), []
    free = 1 - stuck.low - stuck.high
    for chance, certain in ((free, None), (stuck.low, Stuck(1, 0)), (stuck.high, Stuck(0, 1))):
        if chance > 0:
            fated = altered(hardware, stuck=certain, adc=None, dac=None, tile=None)
            shift, variance = device_moments(fated, targets)
            gaussian = reads_gaussian(fated) or not variance.any()
            moments = gain * (targets + shift), gain * np.sqrt(np.maximum(variance, 0))
            found.append(Fate(chance, *moments, knot, None if gaussian else _shapes(fated)))
    return found


def weight_moments(fates: list[Fate]) -> tuple[Array, Array]:
    """Each device's mean and variance, over all its fates."""
    mean = np.sum([fate.chance * fate.mean for fate in fates], axis=0)
    parts = [fate.chance * (fate.scale**2 + (fate.mean - mean) ** 2) for fate in fates]
    return mean, np.sum(parts, axis=0)


def tail_length(distances: Array, chances: Array) -> float:
    """How much further than a Gaussian's a law's variance reaches, from `distances` to its mean."""
    order = np.argsort(-np.abs(distances))
    beyond = np.cumsum(np.abs(chances[order]) * distances[order] ** 2)
    last = abs(distances[order[np.searchsorted(beyond, 1e-4 * beyond[-1])]])
    return max(0.0, float(last - 4 * np.sqrt(beyond[-1])))


def _grid(hardware: Hardware) -> Array:
    """The targets that have shapes. Where a measured shape jumps, there is one on each side."""
    low, span, law = hardware.g_min, hardware.g_max - hardware.g_min, hardware.noise
    grid = low + span * (1 - np.cos(np.linspace(0, np.pi, _TARGETS))) / 2
    if isinstance(law, laws.Measured):
        sides = np.add.outer(law._borders, [-1e-9 * span, 1e-9 * span])
        return np.union1d(grid, np.clip(sides, low, hardware.g_max))
    return np.asarray(grid)


@lru_cache(maxsize=6)
def _shapes(hardware: Hardware) -> Shapes:
    """The shapes on hardware whose devices all have one fate."""
    targets, read = _grid(hardware), hardware.read_noise
    added = read.sigma if isinstance(read, ReadNoise) else 0.0
    programmed = zip(targets, _programmed(hardware, targets), strict=True)
    rows = [_shape_of(*_aged_and_read(hardware, g, values), added) for g, values in programmed]
    return Shapes(*map(np.array, zip(*rows, strict=True)))


def _normal_nodes(count: int, reach: float) -> tuple[Array, Array]:
    """The trapezoidal rule for a standard normal variable, which suits oscillating integrands."""
    xi = np.linspace(-reach, reach, count)
    density = np.exp(-xi * xi / 2)
    return xi, density / density.sum()


_PROGRAMMING, _FACTOR = _normal_nodes(401, 8.0), _normal_nodes(61, 6.0)


def _programmed(hardware: Hardware, targets: Array) -> Array:
    """The programmed conductances, targets × the nodes of `_PROGRAMMING`."""
    law, (xi, g) = hardware.noise, np.meshgrid(_PROGRAMMING[0], targets)
    if hardware.stuck is not None:
        return np.full_like(g, hardware.g_min if hardware.stuck.low else hardware.g_max)
    assert isinstance(law, Shape)
    values, sigma = g + law.bias_at(g), law.sigma_at(g)
    noisy = sigma > 0
    shape = standardised(law, values[noisy], sigma[noisy], g[noisy])
    values[noisy] += sigma[noisy] * shape.from_normal(xi[noisy])
    return np.clip(values, *clip_bounds(hardware))


def _aged_and_read(hardware: Hardware, target: float, values: Array) -> tuple[Array, Array]:
    """The programmed `values` after proportional read noise and drift, and their chances."""
    chances, (xi, weights) = _PROGRAMMING[1], _FACTOR
    if (relative := relative_read_noise(hardware, values)).any():
        values, chances = (values, chances) if np.ptp(values) else (values[:1], np.ones(1))
        factors = np.maximum(0, 1 + relative[: len(values), None] * xi)
        values, chances = (values[:, None] * factors).ravel(), np.outer(chances, weights).ravel()
    if (drift := hardware.drift) is not None:
        centre, spread = drift.exponent_at(np.array([target]))
        distance = values - chances @ values
        unit = np.sqrt(chances @ distance**2) or 1.0
        values, chances = merged(values, chances, 40 * np.arcsinh(distance / unit))
        factors = np.exp(-drift.log_time * np.abs(centre + spread * xi))
        values, chances = np.outer(values, factors).ravel(), np.outer(chances, weights).ravel()
    return values, chances


def merged(values: Array, chances: Array, positions: Array) -> tuple[Array, Array]:
    """A law with fewer values: those whose `positions` round alike become their mean."""
    bins = np.unique(np.rint(positions), return_inverse=True)[1]
    weights = np.abs(chances) + 1e-300
    means = np.bincount(bins, weights * values) / np.bincount(bins, weights)
    return means, np.asarray(np.bincount(bins, chances), np.float64)


def _shape_of(values: Array, chances: Array, added: float) -> tuple[Spectrum, float, float, float]:
    """One row of `Shapes`, for a law plus Gaussian noise of the deviation `added`."""
    distance = values - chances @ values
    sigma = np.sqrt(chances @ distance**2 + added**2) or 1.0
    z, width = distance / sigma, _SPAN / _BINS
    position = np.clip(z, 1 - _SPAN / 2, _SPAN / 2 - 1) / width
    left = np.floor(position).astype(np.intp)
    right_share = chances * (position - left)
    bins = np.bincount(left % _BINS, chances - right_share, _BINS)
    bins = bins + np.bincount((left + 1) % _BINS, right_share, _BINS)
    u = _SPACING * np.arange(1, _FREQUENCIES + 1)
    # Sharing a value between two bins adds a variance, which is taken off the Gaussian's.
    blur = width**2 * right_share @ (1 - (position - left))
    phi = np.fft.rfft(bins)[1 : _FREQUENCIES + 1].conj()
    half = (1 - phi * np.exp((blur - (added / sigma) ** 2) * u * u / 2)) / u**2
    z = np.clip(z, -_FARTHEST, _FARTHEST)
    squares = z * z
    kurtosis = chances @ (squares * squares) - 3 * (chances @ squares) ** 2
    table = np.concatenate([half[::-1].conj(), [0.5], half])
    return table, float(chances @ (squares * z)), float(kurtosis), tail_length(z, chances)
