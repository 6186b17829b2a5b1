"""Laws of programming noise: their parameters only, with no sampling and no moments."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ._checks import Array, number
from ._errors import InputError
from ._spreads import Spread, Table
from ._user_code import snapshot

Clip = Literal["none", "zero", "range"]


class Implied(str):
    """A setting that nobody chose, and that so gives way to a new law's own.

    `dataclasses.replace` passes every field on as if it had been chosen, so the value has to say.
    """

    __slots__ = ()


@dataclass(frozen=True, kw_only=True)
class Law:
    """What a device holds once it is programmed to a target conductance.

    A law fitted to a device carries its `name`, the `g_range` in siemens outside which the fit
    means nothing, and the `clip` that it was fitted with. `Hardware` takes the last two as its
    defaults.
    """

    name: str | None = field(default=None, repr=False)
    g_range: tuple[float, float] | None = field(default=None, repr=False)
    clip: Clip = field(default="none", repr=False)

    def __post_init__(self) -> None:
        if self.g_range is not None:
            if np.shape(self.g_range) != (2,):
                raise InputError(f"g_range must be (lowest, highest), not {self.g_range!r}")
            low = number("g_range[0]", self.g_range[0], at_least=0)
            high = number("g_range[1]", self.g_range[1], above=low)
            object.__setattr__(self, "g_range", (low, high))


@dataclass(frozen=True)
class Shape(Law):
    """A law with mean g + bias(g) and standard deviation σ(g), before any clipping.

    `sigma` is a number in siemens, or a `Proportional`, `Polynomial` or `Table`. Only a table
    has a bias.
    """

    sigma: float | Spread

    def __post_init__(self) -> None:
        if not isinstance(self.sigma, Spread):
            object.__setattr__(self, "sigma", number("sigma", self.sigma, at_least=0))
        elif isinstance(self.sigma, Table) and self.g_range is None:
            object.__setattr__(self, "g_range", (self.sigma.targets[0], self.sigma.targets[-1]))
        super().__post_init__()

    @property
    def biased(self) -> bool:
        """Whether the mean is off target anywhere."""
        return isinstance(self.sigma, Table) and any(self.sigma.bias or ())

    def sigma_at(self, g: Array) -> Array:
        """σ in siemens at the targets `g`."""
        return self.sigma(g) if isinstance(self.sigma, Spread) else np.full_like(g, self.sigma)

    def bias_at(self, g: Array) -> Array:
        """The mean's distance from the targets `g`, in siemens."""
        if isinstance(self.sigma, Table) and self.sigma.bias is not None:
            return np.asarray(np.interp(g, self.sigma.targets, self.sigma.bias))
        return np.zeros_like(g)


@dataclass(frozen=True)
class Gaussian(Shape):
    """Normal noise. With a constant `sigma`, in siemens, this is the paper's model."""


@dataclass(frozen=True)
class Uniform(Shape):
    """Uniform noise of standard deviation `sigma`, so of half-width √3·σ."""


@dataclass(frozen=True)
class Laplace(Shape):
    """Double-exponential noise of standard deviation `sigma`."""


@dataclass(frozen=True)
class StudentT(Shape):
    """Student-t noise with `dof` > 2 degrees of freedom, scaled to standard deviation `sigma`."""

    dof: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "dof", number("dof", self.dof, above=2, at_most=1e6))


@dataclass(frozen=True)
class LogNormal(Shape):
    """A log-normal conductance whose mean is the target and whose standard deviation is `sigma`."""


@dataclass(frozen=True)
class Custom(Law):
    """Your own law.

    `draw(g, z, u)` returns the programmed conductance in siemens, from the target `g`, a standard
    normal `z` and an independent uniform `u` in (0, 1). numba compiles it, so it is plain
    arithmetic on scalars, with no random numbers of its own. Each run sees the present values of
    the variables that it reads. `mean(g)` and `variance(g)`, on arrays of targets, are its
    moments: give both for an exact theory, or neither to simulate only.
    """

    draw: Callable[[float, float, float], float]
    mean: Callable[[Array], Array | float] | None = None
    variance: Callable[[Array], Array | float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.draw):
            raise InputError(f"draw must be a function of (g, z, u), not {self.draw!r}")
        snapshot(self.draw)  # It refuses a draw with random numbers of its own.
        moments = (self.mean, self.variance)
        if moments != (None, None) and not all(map(callable, moments)):
            raise InputError("give both mean and variance as functions of g, or neither")
