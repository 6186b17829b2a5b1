"""How the spread of programming noise depends on the target conductance."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._checks import Array, number, real_array
from ._errors import InputError, warn


class Spread(ABC):
    """A standard deviation that depends on the target conductance."""

    @abstractmethod
    def __call__(self, g: Array) -> Array:
        """σ in siemens at the targets `g`, in siemens."""


def fraction(name: str, value: object) -> float:
    """A share, with a warning for the usual slip of giving it in percent."""
    result = number(name, value, at_least=0)
    if result > 1:
        warn(f"{name} = {result:g} means {result:.0%}; for {result:g}% write {result / 100:g}")
    return result


@dataclass(frozen=True)
class Proportional(Spread):
    """σ = fraction · g."""

    fraction: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", fraction("fraction", self.fraction))

    def __call__(self, g: Array) -> Array:
        return self.fraction * g


@dataclass(frozen=True)
class Polynomial(Spread):
    """σ = Σ coefficients[i] · (g / g_ref)^i, with the coefficients and g_ref in siemens."""

    coefficients: Sequence[float]
    g_ref: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", _vector("coefficients", self.coefficients))
        object.__setattr__(self, "g_ref", number("g_ref", self.g_ref, above=0))

    def __call__(self, g: Array) -> Array:
        return np.asarray(np.polyval(self.coefficients[::-1], g / self.g_ref), dtype=np.float64)


@dataclass(frozen=True)
class Saturating(Spread):
    """σ = limit · (1 − exp(−g / g_ref)), all in siemens."""

    limit: float
    g_ref: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "limit", number("limit", self.limit, at_least=0))
        object.__setattr__(self, "g_ref", number("g_ref", self.g_ref, above=0))

    def __call__(self, g: Array) -> Array:
        return -self.limit * np.expm1(-g / self.g_ref)


@dataclass(frozen=True)
class Table(Spread):
    """σ and bias at rising targets, all in siemens, joined by straight lines.

    The first and last targets bound the conductance range that the table may be used on.
    """

    targets: Sequence[float]
    sigma: Sequence[float]
    bias: Sequence[float] | None = None

    def __post_init__(self) -> None:
        targets = _vector("targets", self.targets)
        if len(targets) < 2 or targets[0] < 0 or np.any(np.diff(targets) <= 0):
            raise InputError("targets must be two or more conductances, from 0 up and rising")
        object.__setattr__(self, "targets", targets)
        for name in ("sigma",) if self.bias is None else ("sigma", "bias"):
            column = _vector(name, getattr(self, name))
            if len(column) != len(targets):
                raise InputError(
                    f"{name} has {len(column)} values; give one for each of {len(targets)} targets"
                )
            object.__setattr__(self, name, column)
        number("the table's least sigma", min(self.sigma), at_least=0)

    def __call__(self, g: Array) -> Array:
        return np.asarray(np.interp(g, self.targets, self.sigma))


def _vector(name: str, value: object) -> tuple[float, ...]:
    array = real_array(name, value)
    if array.ndim != 1:
        raise InputError(f"{name} must be a flat list of numbers, not of shape {array.shape}")
    return tuple(array.tolist())
