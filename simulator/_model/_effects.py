"""What happens to a device after programming: faults, drift, read noise and shared gains."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TypeVar

import numpy as np

from .._base import Array, InputError, fraction, number, option, parse_quantity
from ._presets import FITS, HERMES, NANDAKUMAR, fit_named
from ._traits import (
    EACH_READ,
    FIXED,
    NORMAL_GRID,
    DeviceRange,
    Effect,
    Rare,
    Tail,
    Traits,
    kurtosis_of,
)
from .laws import AgeingTable, Implied, Law, Shape

MEASURED = "measured"
"""The `fit` of a drift that follows the noise law's own read times."""


@dataclass(frozen=True)
class Stuck(Effect):
    """The chances that a device ignores programming and sits at g_min (`low`) or g_max (`high`)."""

    low: float = 0.0
    high: float = 0.0

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            chance = number(f"the chance of being stuck {name}", getattr(self, name), at_least=0)
            if chance > 1:
                raise InputError(
                    f"the chance of being stuck {name} is {chance:g}, which is above 1; "
                    f"for {chance:g}% write {chance / 100:g}"
                )
            object.__setattr__(self, name, chance)
        number("the chances of being stuck low and high together", self.low + self.high, at_most=1)

    @property
    def certain(self) -> bool:
        """Whether every device is stuck, and all on one side."""
        return 1 in (self.low, self.high)

    def _traits(self, hardware: DeviceRange) -> Traits:
        """Each fate of a device but the commonest is rare."""
        free = round(1 - self.low - self.high, 15)
        fates = [(self.low, hardware.g_min), (self.high, hardware.g_max), (free, None)]
        *others, (_, usual) = sorted((fate for fate in fates if fate[0]), key=lambda fate: fate[0])
        tails = tuple(
            Rare(
                chance, usual, value, f"{'working' if value is None else 'stuck'} devices are rare"
            )
            for chance, value in others
        )
        return replace(FIXED, random=not self.certain, tails=tails)


@dataclass(frozen=True)
class Drift(Effect):
    """Each conductance decays by ((time + t0) / t0)^(−ν), with its own ν = |nu + nu_sigma·ξ|.

    `time` is the seconds since programming; at 0 nothing has drifted. Without `nu`, both `nu` and
    `nu_sigma` follow a phase-change `fit`, which depends on the target: "pcm-hermes" on that
    preset, and otherwise "pcm-nandakumar". A `t0` of 20 s stands for the fit's own. `compensate`
    multiplies each stage's outputs by one gain that undoes the typical decay.

    On a noise law with an `AgeingTable`, a drift without `nu` gets the fit "measured". The law
    itself is then taken at `time`, and ν is 0.
    """

    time: float
    nu: float | None = None
    nu_sigma: float = 0.0
    t0: float = 20.0
    compensate: bool = False
    fit: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", number("drift time", self.time, at_least=0, at_most=1e12))
        object.__setattr__(self, "t0", number("t0", self.t0, at_least=1e-9))
        object.__setattr__(
            self, "nu_sigma", number("nu_sigma", self.nu_sigma, at_least=0, at_most=1)
        )
        object.__setattr__(self, "compensate", bool(self.compensate))
        if self.nu is not None:
            object.__setattr__(self, "nu", number("nu", self.nu, at_least=0, at_most=1))
        elif self.nu_sigma:
            raise InputError("nu_sigma needs nu; give both, or neither for the phase-change fit")
        _check_fit(None if self.fit == MEASURED else self.fit)
        if self.nu is not None and self.fit is not None:
            if not isinstance(self.fit, Implied) and self.fit != MEASURED:
                raise InputError("a fit brings its own nu; give either nu or fit")
            vars(self).update(t0=_unfitted_t0(self), fit=None)
        if self.t0 == FITS[NANDAKUMAR].t0 and self.fit != MEASURED:
            object.__setattr__(self, "t0", fit_named(self.fit).t0)

    @property
    def log_time(self) -> float:
        """ln((time + t0) / t0)."""
        return math.log1p(self.time / self.t0)

    def exponent_at(self, g: Array) -> tuple[Array, Array]:
        """The centre and the spread of ν, before its sign is dropped, at the targets `g`."""
        if self.nu is not None:
            return np.full_like(g, self.nu), np.full_like(g, self.nu_sigma)
        if self.fit == MEASURED:
            return np.zeros_like(g), np.zeros_like(g)
        fit = fit_named(self.fit)
        return fit.exponent(np.maximum(g / fit.g_ref, 1e-7))

    def _traits(self, hardware: DeviceRange) -> Traits:
        """After a long and uneven drift, the few devices that hardly decayed carry the current."""
        if self.nu is None:
            return replace(FIXED, random=self.time > 0 and self.fit != MEASURED)
        decay = self.log_time * np.abs(self.nu + self.nu_sigma * NORMAL_GRID)
        tail = Tail("widely spread drift has heavy tails", kurtosis_of(np.exp(decay.min() - decay)))
        return replace(FIXED, random=self.time > 0 and self.nu_sigma > 0, tails=(tail,))


@dataclass(frozen=True)
class ReadNoise(Effect):
    """Noise drawn afresh for each input: a read of G gives G·max(0, 1 + relative·ξ) + sigma·ξ′.

    `sigma` is in siemens, and `relative` is a fraction.
    """

    sigma: float = 0.0
    relative: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", number("read noise sigma", self.sigma, at_least=0))
        object.__setattr__(self, "relative", fraction("relative read noise", self.relative))

    def _traits(self, hardware: DeviceRange) -> Traits:
        return EACH_READ


@dataclass(frozen=True)
class PcmReadNoise(Effect):
    """aihwkit's 1/f noise of phase-change devices: a read of G gives G·max(0, 1 + Q·F·ξ).

    Q depends on the conductance before drift, and F is `time_factor` at the hardware's drift time.
    Both follow a `fit`: "pcm-hermes" on that preset, and otherwise "pcm-nandakumar".
    """

    fit: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_fit(self.fit)

    def _traits(self, hardware: DeviceRange) -> Traits:
        return EACH_READ

    def time_factor(self, drift: Drift | None) -> float:
        """F = √ln((t + t_r) / 2t_r), with t = time + t0, or the fit's t0 without drift."""
        fit = fit_named(self.fit)
        age = fit.t0 if drift is None else max(drift.time + drift.t0, fit.t_read)
        return math.sqrt(math.log((age + fit.t_read) / (2 * fit.t_read)))


@dataclass(frozen=True)
class Variation(Effect):
    """Random gains that devices share: G becomes G(1 + chip·ξ)(1 + array·ξ′)(1 + column·ξ″).

    The gains act after every other effect of a device, and a chip keeps them for all its reads.

    Attributes:
        chip: The standard deviation, as a fraction, of one gain for all of a chip's devices.
        array: The same for each array: each side of a pair, in each tile, slice and replica.
        column: The same for each column of each array.

    Raises:
        InputError: If a size lies outside 0 to 1.

    Examples:
        >>> from xbarmc.simulator import Hardware
        >>> Hardware(variation="chip:2%,column:0.5%").variation
        Variation(chip=0.02, array=0.0, column=0.005)
    """

    chip: float = 0.0
    array: float = 0.0
    column: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            size = number(f"the {name}'s variation", value, at_least=0)
            if size > 1:
                raise InputError(
                    f"the {name}'s variation is {size:g}, which is above 1; "
                    f"for {size:g}% write {size / 100:g}"
                )
            object.__setattr__(self, name, size)

    def _traits(self, hardware: DeviceRange) -> Traits:
        """Two stages multiply their gains, so that wide ones give heavy tails."""
        gain = 1 + math.hypot(self.chip, self.array, self.column) * NORMAL_GRID
        tail = Tail("wide shared variation has heavy tails", kurtosis_of(gain**2 - 1))
        return replace(FIXED, random=True, tails=(tail,))


def variation_sizes(value: object) -> dict[str, float]:
    """The fields of a `Variation` that "chip:2%,array:1%" names, or a list or a dict of such."""
    if isinstance(value, Mapping):
        pairs = list(value.items())
    else:
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        pairs = [tuple(part.strip() for part in str(item).partition(":")[::2]) for item in items]
    names, known = [name for name, _ in pairs], {item.name for item in fields(Variation)}
    if not names or len(set(names) & known) < len(names) or any(size == "" for _, size in pairs):
        raise InputError(
            f"{option('variation')} must name any of chip, array and column, each once and with "
            f"its size, as in chip:2%,array:1%,column:0.5%, but is {value!r}"
        )
    return {name: parse_quantity(size, "", f"the {name}'s variation") for name, size in pairs}


E = TypeVar("E")


def fitted_to(law: Law, effect: E) -> E:
    """`effect` with the fit of the device that `law` describes, unless another was chosen."""
    if not (isinstance(effect, PcmReadNoise) or (isinstance(effect, Drift) and effect.nu is None)):
        return effect
    if effect.fit not in (None, law.name, MEASURED) and not isinstance(effect.fit, Implied):
        return effect
    fit = Implied(HERMES) if law.name == HERMES else None
    if isinstance(effect, Drift):
        own = MEASURED if ageing_of(law) else fit
        return replace(effect, t0=_unfitted_t0(effect), fit=own)
    return replace(effect, fit=fit)


def ageing_of(law: Law) -> AgeingTable | None:
    """The law's tables at several read times, if it has such."""
    table = getattr(law, "sigma", None)
    return table if isinstance(table, AgeingTable) else None


def aged(law: Law, drift: Drift | None) -> Law:
    """`law` at the time of a `drift` that follows it, and otherwise at its default time."""
    if (table := ageing_of(law)) is None:
        return law
    assert isinstance(law, Shape)
    return replace(law, sigma=table.at(drift.time if drift and drift.fit == MEASURED else None))


def _unfitted_t0(drift: Drift) -> float:
    """`t0`, or its default where it is only the fit's."""
    fitted = drift.fit != MEASURED and drift.t0 == fit_named(drift.fit).t0
    return FITS[NANDAKUMAR].t0 if fitted else drift.t0


def _check_fit(fit: object) -> None:
    if fit not in (None, *FITS):
        raise InputError(f"fit must be {' or '.join(FITS)}, not {fit!r}")
