"""The distribution of each shape of programming noise, scaled to mean 0 and variance 1.

SciPy is imported on first use, since the paper's own model needs nothing from here.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import laws as laws

REACH = 9.0
"""Quadrature over a normal variable stops here, beyond which lies a share of 1e-19."""


def special() -> Any:
    """`scipy.special`, imported on first use."""
    import scipy.special

    return scipy.special


def normal_density(x: Array) -> Array:
    return np.asarray(np.exp(-x * x / 2) / math.sqrt(2 * math.pi))


@cache
def _legendre() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(48)


def normal_integral(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """∫ function(ξ) φ(ξ) dξ from `low` to `high`, for a smooth function, by Gauss–Legendre."""
    middle, half = (high + low) / 2, (high - low) / 2
    terms = (
        weight * normal_density(middle + half * node) * function(middle + half * node)
        for node, weight in zip(*_legendre(), strict=True)
    )
    return np.asarray(half * sum(terms))


class Standardised(ABC):
    """A variable Z of mean 0 and variance 1, which rises with a standard normal ξ."""

    kinks: tuple[float, ...] = ()
    """The ξ at which Z is not smooth."""

    @abstractmethod
    def above(self, t: Array) -> Array:
        """E[(Z − t)₊] and E[(Z − t)₊²], stacked, for t ≥ 0."""

    @abstractmethod
    def below(self, t: Array) -> Array:
        """The same for −Z."""

    @abstractmethod
    def from_normal(self, xi: Array) -> Array:
        """The Z at the same quantile as ξ."""

    @abstractmethod
    def to_normal(self, z: Array) -> Array:
        """The ξ at the same quantile as Z."""


class _Symmetric(Standardised):
    """A shape that its upper tail settles."""

    @abstractmethod
    def tail(self, t: Array) -> Array:
        """P(Z > t), for t ≥ 0."""

    @abstractmethod
    def inverse_tail(self, p: Array) -> Array:
        """The t with P(Z > t) = p, for p ≤ 1/2."""

    def below(self, t: Array) -> Array:
        return self.above(t)

    def from_normal(self, xi: Array) -> Array:
        return np.asarray(np.sign(xi) * self.inverse_tail(special().ndtr(-abs(xi))))

    def to_normal(self, z: Array) -> Array:
        return np.asarray(np.copysign(special().ndtri(self.tail(abs(z))), z))


class Normal(Standardised):
    def above(self, t: Array) -> Array:
        tail, density = special().ndtr(-t), normal_density(t)
        return np.array([density - t * tail, (1 + t * t) * tail - t * density])

    below = above

    def from_normal(self, xi: Array) -> Array:
        return xi

    def to_normal(self, z: Array) -> Array:
        return z


class _Uniform(_Symmetric):
    HALF_WIDTH = math.sqrt(3)

    def tail(self, t: Array) -> Array:
        return np.maximum(1 - t / self.HALF_WIDTH, 0) / 2

    def inverse_tail(self, p: Array) -> Array:
        return self.HALF_WIDTH * (1 - 2 * p)

    def above(self, t: Array) -> Array:
        rest = np.maximum(self.HALF_WIDTH - t, 0)
        return np.asarray(np.array([rest**2 / 4, rest**3 / 6]) / self.HALF_WIDTH)


class _Laplace(_Symmetric):
    SCALE = math.sqrt(0.5)

    def tail(self, t: Array) -> Array:
        return np.exp(-t / self.SCALE) / 2

    def inverse_tail(self, p: Array) -> Array:
        return -self.SCALE * np.log(2 * p)

    def above(self, t: Array) -> Array:
        return np.array([self.SCALE * self.tail(t), 2 * self.SCALE**2 * self.tail(t)])


class _StudentT(_Symmetric):
    def __init__(self, dof: float) -> None:
        self.dof, self.scale = dof, math.sqrt(1 - 2 / dof)

    def tail(self, t: Array) -> Array:
        return np.asarray(special().stdtr(self.dof, -t / self.scale))

    def inverse_tail(self, p: Array) -> Array:
        return np.asarray(-self.scale * special().stdtrit(self.dof, p))

    def above(self, t: Array) -> Array:
        dof, x, tail = self.dof, t / self.scale, self.tail(t)
        density = np.exp(-(dof + 1) / 2 * np.log1p(x * x / dof) - special().betaln(dof / 2, 0.5))
        first = (dof + x * x) / (dof - 1) * density / math.sqrt(dof)
        second = (x * first * (dof - 1) + dof * tail) / (dof - 2)
        return np.array(
            [
                self.scale * (first - x * tail),
                self.scale**2 * (second - 2 * x * first + x * x * tail),
            ]
        )


class _LogNormal(Standardised):
    """A log-normal variable whose σ over its mean is `variation`.

    The closed forms of its partial moments cancel at small spreads, so there they are integrated.
    """

    _LEAST_SPREAD = 0.01

    def __init__(self, variation: Array) -> None:
        self.variation, self.spread = variation, np.sqrt(np.log1p(variation**2))

    def from_normal(self, xi: Array) -> Array:
        return np.asarray(np.expm1(self.spread * (xi - self.spread / 2)) / self.variation)

    def to_normal(self, z: Array) -> Array:
        with np.errstate(divide="ignore"):
            logarithm = np.log1p(np.maximum(z * self.variation, -1))
        return np.asarray(logarithm / self.spread + self.spread / 2)

    def above(self, t: Array) -> Array:
        return self._beyond(t, 1)

    def below(self, t: Array) -> Array:
        return self._beyond(-t, -1)

    def _beyond(self, threshold: Array, side: int) -> Array:
        """The mean and mean square of Z's distance above (`side` 1) or below (−1) `threshold`."""
        v, xi, ndtr = self.variation, self.to_normal(threshold), special().ndtr
        cut, narrow = np.maximum(1 + threshold * v, 0), self.spread < self._LEAST_SPREAD
        chance, first, second = (ndtr(side * (k * self.spread - xi)) for k in range(3))
        square = (1 + v * v) * second - cut * (2 * first - cut * chance)
        moments = np.array([side * (first - cut * chance) / v, square / v / v])
        if narrow.any():
            end = side * (REACH + 2 * self._LEAST_SPREAD)
            start = np.clip(xi[narrow], -abs(end), abs(end))
            ends = np.minimum(start, end), np.maximum(start, end)
            moments[:, narrow] = _LogNormal(v[narrow])._integrated(threshold[narrow], *ends)
        return moments

    def _integrated(self, threshold: Array, low: Array, high: Array) -> Array:
        def powers(xi: Array) -> Array:
            distance = abs(self.from_normal(xi) - threshold)
            return np.array([distance, distance**2])

        return normal_integral(powers, low, high)


class _Measured(Standardised):
    """Straight lines over ξ between `quantiles`, devices × `laws.SCORES`, and constant beyond."""

    kinks = tuple(laws.SCORES)

    def __init__(self, quantiles: Array) -> None:
        self._quantiles = quantiles

    def above(self, t: Array) -> Array:
        moments = np.zeros((2, len(t)))
        reached = t < self._quantiles[:, -1]
        excess, ndtr = self._quantiles[reached] - t[reached, None], special().ndtr
        found = ndtr(-laws.SCORES[-1]) * np.array([excess[:, -1], excess[:, -1] ** 2])
        lowest = np.maximum(excess[:, 0], 0)
        found += ndtr(laws.SCORES[0]) * np.array([lowest, lowest**2])
        for k, (low, high) in enumerate(pairwise(laws.SCORES)):
            live = excess[:, k + 1] > 0
            first, last = excess[live, k], excess[live, k + 1]
            # On this piece Z − t = a + bξ, which is above 0 from `start` on.
            b = (last - first) / (high - low)
            a, start = first - b * low, low - np.minimum(first, 0) / np.where(b > 0, b, 1.0)
            chance = ndtr(-start) - ndtr(-high)
            ends = normal_density(start), normal_density(high)
            mean, square = ends[0] - ends[1], chance + start * ends[0] - high * ends[1]
            found[0, live] += a * chance + b * mean
            found[1, live] += a * a * chance + 2 * a * b * mean + b * b * square
        moments[:, reached] = np.maximum(found, 0)
        return moments

    def below(self, t: Array) -> Array:
        return _Measured(-self._quantiles[:, ::-1]).above(t)

    def from_normal(self, xi: Array) -> Array:
        passed = np.clip((xi[:, None] - laws.SCORES[:-1]) / np.diff(laws.SCORES), 0, 1)
        return np.asarray(self._quantiles[:, 0] + (passed * np.diff(self._quantiles)).sum(axis=1))

    def to_normal(self, z: Array) -> Array:
        quantiles = self._quantiles
        passed = (z[:, None] - quantiles[:, :-1]) / np.maximum(np.diff(quantiles), 1e-100)
        xi = laws.SCORES[0] + np.clip(passed, 0, 1) @ np.diff(laws.SCORES)
        return np.select([z <= quantiles[:, 0], z > quantiles[:, -1]], [-np.inf, np.inf], xi)


def standardised(
    law: laws.Shape, mean: Array, sigma: Array, targets: Array | None = None
) -> Standardised:
    """The shape of `law`, for devices of the given mean and positive σ.

    A measured shape also needs their `targets`.
    """
    if isinstance(law, laws.Measured):
        assert targets is not None
        return _Measured(law._rows[law._row_at(targets)])
    if isinstance(law, laws.Uniform):
        return _Uniform()
    if isinstance(law, laws.Laplace):
        return _Laplace()
    if isinstance(law, laws.StudentT):
        return _StudentT(law.dof)
    if isinstance(law, laws.LogNormal):
        return _LogNormal(sigma / mean)
    return Normal()
