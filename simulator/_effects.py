"""What happens to a device after programming: faults, drift and read noise. Parameters only."""

import math
from dataclasses import dataclass

import numpy as np

from ._checks import Array, number
from ._errors import InputError
from ._spreads import fraction

PCM_G_REF = 25e-6
"""The top of the range of aihwkit's phase-change fit, which its formulas are relative to."""


@dataclass(frozen=True, kw_only=True)
class Stuck:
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


@dataclass(frozen=True)
class Drift:
    """Each conductance decays by ((time + t0) / t0)^(−ν), with its own ν = |nu + nu_sigma·ξ|.

    `time` is the seconds since programming; at 0 nothing has drifted. Without `nu`, both `nu` and
    `nu_sigma` follow aihwkit's phase-change fit, which depends on the target. `compensate`
    multiplies each stage's outputs by one gain that undoes the typical decay.
    """

    time: float
    nu: float | None = None
    nu_sigma: float = 0.0
    t0: float = 20.0
    compensate: bool = False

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

    @property
    def log_time(self) -> float:
        """ln((time + t0) / t0)."""
        return math.log1p(self.time / self.t0)

    def exponent_at(self, g: Array) -> tuple[Array, Array]:
        """The centre and the spread of ν, before its sign is dropped, at the targets `g`."""
        if self.nu is not None:
            return np.full_like(g, self.nu), np.full_like(g, self.nu_sigma)
        log_u = np.log(np.maximum(g / PCM_G_REF, 1e-7))
        return (
            np.clip(-0.0155 * log_u + 0.0244, 0.049, 0.1),
            np.clip(-0.0125 * log_u - 0.0059, 0.008, 0.045),
        )


@dataclass(frozen=True, kw_only=True)
class ReadNoise:
    """Noise drawn afresh for each input: a read of G gives G·max(0, 1 + relative·ξ) + sigma·ξ′.

    `sigma` is in siemens, and `relative` is a fraction.
    """

    sigma: float = 0.0
    relative: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", number("read noise sigma", self.sigma, at_least=0))
        object.__setattr__(self, "relative", fraction("relative read noise", self.relative))


@dataclass(frozen=True)
class PcmReadNoise:
    """aihwkit's 1/f noise of phase-change devices: a read of G gives G·max(0, 1 + Q·F·ξ).

    Q = min(0.2, 0.0088 / max((P / 25 µS)^0.65, 0.001)) for the conductance P before drift, and F
    is `time_factor` at the hardware's drift time.
    """

    def time_factor(self, drift: Drift | None) -> float:
        """F = √ln((t + t_r) / 2t_r), with t_r = 250 ns and t = time + t0, or 20 s without drift."""
        read = 250e-9
        age = 20.0 if drift is None else max(drift.time + drift.t0, read)
        return math.sqrt(math.log((age + read) / (2 * read)))
