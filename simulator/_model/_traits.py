"""Each effect of the hardware says what it is. Samplers, theories and verdicts ask only that."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from .._base import Array

NORMAL_GRID = np.linspace(-8, 8, 257)


class Tail(NamedTuple):
    """Heavy tails: of this `kurtosis`, or with no moments from this `order` on unless `cut`."""

    reason: str
    kurtosis: float = 0.0
    order: float = math.inf
    cut: bool = False


class Rare(NamedTuple):
    """A device's chance to hold the `rare` conductance for the `usual`. None is its own target."""

    chance: float
    usual: float | None
    rare: float | None
    reason: str


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The defaults claim nothing, so an effect that declares nothing gets no theory."""

    linear: bool = False
    reads_alike: bool = False
    random: bool = True
    in_paper: bool = False
    theory: Literal["exact", "circuit", "absent"] = "absent"
    """`"exact"` from the devices' moments, or a part of the `"circuit"` around them."""
    noun: str = ""
    """What notes call it, if not by its field's name."""
    tails: tuple[Tail | Rare, ...] = ()


FIXED = Traits(linear=True, reads_alike=True, random=False, theory="exact")
"""The same on every chip and for every input."""

IN_PAPER = replace(FIXED, in_paper=True)
EACH_READ = replace(FIXED, reads_alike=False, random=True)


class DeviceRange(Protocol):
    """All that an effect needs to know of its hardware: the conductance range and the clipping."""

    @property
    def g_min(self) -> float: ...
    @property
    def g_max(self) -> float: ...
    @property
    def clip(self) -> str: ...


class Effect:
    """A part of the hardware with parameters of its own. Stored files know it by its class name."""

    def _traits(self, hardware: DeviceRange) -> Traits:
        return Traits()


class Effects(dict[str, Traits]):
    """The traits of each effect that is switched on, by its field of `Hardware`."""

    def all_are(self, *traits: Literal["linear", "reads_alike", "in_paper"]) -> bool:
        return all(getattr(effect, trait) for effect in self.values() for trait in traits)

    @property
    def random(self) -> bool:
        """Whether chips, or reads of one chip, can differ at all."""
        return any(effect.random for effect in self.values())

    def under(self, theory: str) -> dict[str, str]:
        """The fields of the effects with that kind of theory, and what notes call each."""
        return {name: item.noun or name for name, item in self.items() if item.theory == theory}


def kurtosis_of(values: Array) -> float:
    """The greatest E[x⁴] / E[x²]² of some functions of a normal variable, on `NORMAL_GRID`."""
    weights = np.exp(-(NORMAL_GRID**2) / 2)
    second, fourth = (values**k @ weights / weights.sum() for k in (2, 4))
    return float(np.max(fourth / np.maximum(second**2, 1e-300)))
