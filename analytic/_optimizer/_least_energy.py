"""The design of least energy: a walk over the rank, the replicas and the converters' bits."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import InputError, option
from xbarmc.simulator._model import (
    Converter,
    Hardware,
    Stage,
    altered,
    by_term,
    energy_of,
    lay_out,
    summed_power,
)

from ._chip_fit import ChipFit, solved
from ._optimum import Optimum
from ._scaling import Goal
from ._search import Optimizer

_MOST_BITS = 16
_FIRST_BITS = (6, 8, 11, _MOST_BITS)


class Parts(NamedTuple):
    """What decides the converters' energy. One stage has rank 0."""

    rank: int
    replicas: tuple[int, ...]
    dac: int
    adc: int


def check_read_time(hardware: Hardware) -> None:
    if hardware.read_time is None:
        raise InputError(f"the energy needs the time of one read; add {option('read_time')}")


class EnergyFit(ChipFit):
    """Answers an NMSE limit with the least energy, in place of the least power.

    It chooses the converters that the hardware does not state.
    """

    figure = "energy"

    def __init__(self, ideal: Optimizer, compensate: bool, *, adapted: bool = False) -> None:
        check_read_time(ideal.hardware)
        super().__init__(ideal, compensate, adapted=adapted)
        self.changes_designs = ideal.obstacle is None

    def least_error(self, power: object) -> Optimum:
        raise InputError(
            f"the least energy is found within an NMSE; give {option('nmse')} in place of "
            f"{option('power')}"
        )

    def fitted(self, sketch: Optimum, goal: Goal, rival: Optimum | None = None) -> Optimum:
        """The least energy for `goal`. The walk starts at the bits of a feasible `rival`."""
        if not self.changes_designs:
            return sketch
        walk = PartsWalk(self._ideal, goal, self._compensate, self._adapted)
        firsts = [(bits, bits) for bits in _FIRST_BITS]
        firsts[:0] = [_parts_of(rival)[2:]] if rival and rival.feasible else []
        for bits in firsts if walk.free else firsts[:1]:
            if (first := walk.fitted(self._ideal, sketch, *bits)).feasible:
                break
        else:
            return first
        best = walk.down_from(first)
        bits_of = _parts_of(best)._asdict()
        chosen = " and ".join(f"{bits_of[name]}-bit {name.upper()}s" for name in walk.free)
        notes = [f"the least energy is with {chosen}"] if chosen else []
        return replace(best, notes=(*notes, *best.notes))


class PartsWalk:
    """With the parts fixed, least energy is least power, so each set of them gets a `ChipFit`."""

    def __init__(self, ideal: Optimizer, goal: Goal, compensate: bool, adapted: bool) -> None:
        self._ideal, self._goal, self._compensate, self._adapted = ideal, goal, compensate, adapted
        self._biased = ChipFit(ideal, compensate, adapted=adapted).biased
        self.free = [name for name in ("dac", "adc") if getattr(ideal.hardware, name) is None]
        self._watts: dict[Parts, float] = {}
        """The least power of the parts that were tried, or a power that they need more than."""
        self._sketches: dict[object, tuple[Optimizer, Optimum] | None] = {}

    def fitted(self, ideal: Optimizer, sketch: Optimum, dac: int, adc: int) -> Optimum:
        """The least power with these bits, where `sketch` is that of the ideal circuit."""
        fit = self._fit(ideal, dac, adc)
        return fit.fitted(_on(sketch, fit.hardware), self._goal)

    def down_from(self, best: Optimum) -> Optimum:
        """Move to a neighbour of less energy while there is one, trying the most hopeful first."""
        self._watts[_parts_of(best)] = best._cost("power")
        while True:
            fresh = set(self._neighbours(_parts_of(best))) - self._watts.keys()
            fresh = {parts for parts in fresh if parts.rank > 0 or not best.rank}
            affordable = (parts for parts in fresh if self._fixed(parts, best) < _joules(best))
            for parts in sorted(affordable, key=self._hope):
                if self._floor(parts) >= _joules(best):
                    continue
                if (found := self._tried(parts, _joules(best))) and _joules(found) < _joules(best):
                    best = found
                    break
            else:
                return best

    def _tried(self, parts: Parts, joules: float) -> Optimum | None:
        """The optimum with these parts, unless it is soon clear that it takes over `joules`."""
        pinned = self._sketch(parts)
        assert pinned is not None
        fit = self._fit(pinned[0], parts.dac, parts.adc)
        if (sketch := _on(pinned[1], fit.hardware)).power is not None:
            watts = sketch.power + (joules - _joules(sketch)) / (fit.hardware.read_time or 0.0)
            if fit.needs_over(watts, sketch, self._goal):
                self._watts[parts] = watts
                return None
        found = fit.fitted(sketch, self._goal)
        self._watts[parts] = found._cost("power")
        return found

    def _fit(self, ideal: Optimizer, dac: int, adc: int) -> ChipFit:
        return ChipFit(ideal.on(self._hardware(dac, adc)), self._compensate, adapted=self._adapted)

    def _fixed(self, parts: Parts, like: Optimum) -> float:
        """The energy of these parts without any current in the arrays."""
        assert like.design is not None
        stages, lines = like.design.stages, len(like.design.matrix)
        if parts.rank:
            built = np.tile(stages[-1].kappa > 0, (parts.rank, 1)).astype(float)
            weights = np.ones((lines, parts.rank)), built
            stages = [Stage(w, 1e-30, t) for w, t in zip(weights, parts.replicas, strict=True)]
        layout = lay_out(replace(like.design, stages=stages), self._hardware(parts.dac, parts.adc))
        energy = energy_of(layout, summed_power([by_term(tia=0.0)]))
        return energy.total if energy else 0.0

    def _neighbours(self, here: Parts) -> Iterator[Parts]:
        """All moves by one in the rank and the bits, and others in the rank or the replicas."""
        moves = [(-1, 0, 1) if name in self.free else (0,) for name in ("dac", "adc")]
        for rank, dac, adc in product((-1, 0, 1) if here.rank else (0,), *moves):
            moved = Parts(here.rank + rank, here.replicas, here.dac + dac, here.adc + adc)
            if all(1 <= getattr(moved, name) <= _MOST_BITS for name in self.free):
                yield moved
        if here.rank:
            yield from (here._replace(rank=here.rank + step) for step in (-8, -4, -2, 2, 4))
            for rank, *replicas in product((-1, 0, 1), *map(_counts_near, here.replicas)):
                yield here._replace(rank=here.rank + rank, replicas=tuple(replicas))

    def _hope(self, parts: Parts) -> tuple[float, Parts]:
        return self._floor(parts), parts

    def _floor(self, parts: Parts) -> float:
        """About the least energy with these parts: fewer bits seldom let the arrays use less."""
        if (pinned := self._sketch(parts)) is None:
            return math.inf
        finer = [
            watts
            for other, watts in self._watts.items()
            if other[:2] == parts[:2] and other.dac >= parts.dac and other.adc >= parts.adc
        ]
        sketch = _on(pinned[1], self._hardware(parts.dac, parts.adc))
        if sketch.power is None:
            return 0.0 if self._biased and math.inf not in finer else math.inf
        watts = max([0.0 if self._biased else sketch.power, *finer])
        return _joules(sketch) + (watts - sketch.power) * (self._ideal.hardware.read_time or 0.0)

    def _sketch(self, parts: Parts) -> tuple[Optimizer, Optimum] | None:
        if (shape := parts[:2]) not in self._sketches:
            ideal = self._ideal.pinned(*shape)
            self._sketches[shape] = (ideal, solved(ideal, self._goal)) if ideal else None
        return self._sketches[shape]

    def _hardware(self, dac: int, adc: int) -> Hardware:
        bits = {"dac": dac, "adc": adc}
        return altered(self._ideal.hardware, **{name: Converter(bits[name]) for name in self.free})


def _counts_near(count: int) -> set[int]:
    return {max(count // 2, 1), max(count - 1, 1), count, count + 1}


def _parts_of(best: Optimum) -> Parts:
    assert best.design is not None
    dac, adc = best.design.hardware.dac, best.design.hardware.adc
    assert dac is not None
    assert adc is not None
    return Parts(best.rank or 0, best.design.replicas, dac.bits, adc.bits)


def _on(sketch: Optimum, hardware: Hardware) -> Optimum:
    return replace(sketch, design=sketch.design and replace(sketch.design, hardware=hardware))


def _joules(best: Optimum) -> float:
    return best._cost("energy")
