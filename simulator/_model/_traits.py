"""The traits of hardware effects, such as whether one is linear or has an exact theory.

Samplers, theories and verdicts choose their methods from these traits and never from an effect's
name, so a new effect only has to declare its own.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from .._base import Array

NORMAL_GRID = np.linspace(-8, 8, 257)


class Tail(NamedTuple):
    """Noise with heavy tails, whose sample moments take many trials to settle.

    Attributes:
        reason: The words for a report.
        kurtosis: E[x⁴] / E[x²]², where that is finite.
        order: The order from which the moments are infinite.
        cut: Whether clipping bounds the values, which keeps all moments finite.
    """

    reason: str
    kurtosis: float = 0.0
    order: float = math.inf
    cut: bool = False


class Rare(NamedTuple):
    """A rare event: with this `chance`, a device holds the `rare` conductance for the `usual` one.

    Both are in siemens, and None stands for the device's own target. `reason` is for reports.
    """

    chance: float
    usual: float | None
    rare: float | None
    reason: str


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What one effect is like. The defaults claim nothing, so an undeclared one gets no theory.

    Attributes:
        linear: Whether a chip's outputs stay linear in its inputs.
        reads_alike: Whether every read of one chip sees the same conductances and no new noise.
        random: Whether it differs from chip to chip, or from read to read.
        in_paper: Whether the paper's formulas still hold exactly.
        theory: `"exact"` where the devices' moments cover it, `"circuit"` where it needs the theory
            of wires and converters, and `"absent"` where only simulation can tell.
        noun: What notes call it, if not by its field's name.
        tails: Its heavy tails and rare events, which decide the least trials of a verdict.
    """

    linear: bool = False
    reads_alike: bool = False
    random: bool = True
    in_paper: bool = False
    theory: Literal["exact", "circuit", "absent"] = "absent"
    noun: str = ""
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
