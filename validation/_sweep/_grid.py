"""Every combination of some axes' values, made one at a time."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from xbarmc.analytic._optimizer import CATALOGUE, check_fixed
from xbarmc.simulator._base import InputError, digest_of, warn
from xbarmc.simulator._io import to_data
from xbarmc.simulator._model import Hardware, models_lines

from ._axes import Axes, Label, describe
from ._grid_point import Arrays, Blueprint, GridPoint

T = TypeVar("T")

MAX_POINTS = 1_000_000
_FLAS_KEYS = ("rank", "replicas")
_ALWAYS = ("scheme", *_FLAS_KEYS, "trials", "seed")

Place = dict[str, int]
"""For each axis that applies to a point, the position of the point's value."""


_Part = tuple[tuple[str, int], ...]


class Source(NamedTuple, Generic[T]):
    """Makes one part of a point from the settings with these keys."""

    keys: Collection[str]
    make: Callable[[dict[str, Any]], T]


class Grid:
    """The points in order, with the last axis changing fastest. Making one checks them all."""

    def __init__(
        self, axes: Axes, arrays: Source[Arrays], hardware: Source[Hardware], trials: int, seed: int
    ) -> None:
        self.axes, self._defaults = axes, {"trials": trials, "seed": seed}
        self._scheme = "flas" if axes.keys() & {"nmse", *_FLAS_KEYS} else "baseline"
        self._arrays_keys, self._hardware_source = arrays.keys, hardware
        self._made: dict[_Part, tuple[Hardware, str]] = {}
        self._check_schemes()
        if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"the grid has {size:,} points, and the limit is {MAX_POINTS:,}")
        self._arrays = self._load_arrays(arrays)
        self._digests = np.zeros(size, "S32")
        self.size = self._check_points()

    def places(self) -> Iterator[Place]:
        """The baseline has no rank or replicas, so it stands once for all their values."""
        for positions in product(*(range(len(axis)) for axis in self.axes.values())):
            place = dict(zip(self.axes, positions, strict=True))
            ranked = CATALOGUE[self._values(place).get("scheme", self._scheme)].ranked
            if ranked or not any(place.pop(key, 0) for key in _FLAS_KEYS):
                yield place

    def labels(self, place: Place) -> dict[str, Label]:
        """What a table shows for each axis."""
        return {
            key: axis[place[key]].label if key in place else None for key, axis in self.axes.items()
        }

    def settings(self, place: Place) -> dict[str, Any]:
        """The labels, and the settings that every point has even where they are not axes."""
        values = self._all_values(place)
        return self.labels(place) | {key: values.get(key) for key in _ALWAYS}

    def digest(self, index: int) -> str:
        """A point's digest, kept so that resuming builds nothing. Empty if it is impossible."""
        return str(self._digests[index].decode())

    def point(self, place: Place) -> GridPoint:
        """The point at a place, or an `InputError` if its values do not go together."""
        values = self._all_values(place)
        arrays = self._arrays[_part(place, self._arrays_keys)]
        if isinstance(arrays, str):
            raise InputError(arrays)
        point = GridPoint(
            arrays,
            *self._hardware(_part(place, self._hardware_source.keys)),
            Blueprint(**{key: values[key] for key in Blueprint._fields if key in values}),
            values["trials"],
            values["seed"],
        )
        point.check()
        return point

    def shared_hardware(self) -> list[str]:
        """A line on what the points have in common, as far as the remembered ones show."""
        return models_lines({key: hardware for hardware, key in self._made.values()})[:1]

    def _values(self, place: Mapping[str, int]) -> dict[str, Any]:
        return {key: self.axes[key][position].value for key, position in place.items()}

    def _all_values(self, place: Place) -> dict[str, Any]:
        values = {"scheme": self._scheme, **self._defaults, **self._values(place)}
        return {"replicas": (1, 1)} | values if "rank" in values else values

    def _hardware(self, part: _Part) -> tuple[Hardware, str]:
        if part not in self._made:
            if len(self._made) >= 256:
                del self._made[next(iter(self._made))]
            hardware = self._hardware_source.make(self._values(dict(part)))
            self._made[part] = hardware, digest_of(to_data(hardware))
        return self._made[part]

    def _load_arrays(self, source: Source[Arrays]) -> dict[_Part, Arrays | str]:
        """All are read now, so that a file that changes during the run cannot affect it."""
        keys = [key for key in self.axes if key in self._arrays_keys]
        loaded: dict[_Part, Arrays | str] = {}
        for part in product(*([(key, at) for at in range(len(self.axes[key]))] for key in keys)):
            try:
                loaded[part] = source.make(self._values(dict(part)))
            except InputError as error:
                loaded[part] = str(error)
        return loaded

    def _check_schemes(self) -> None:
        schemes = {item.value for item in self.axes.get("scheme", ())} or {self._scheme}
        flas_keys = [key for key in _FLAS_KEYS if key in self.axes]
        if "nmse" in self.axes:
            if flas_keys or "g_upper" in self.axes:
                raise InputError(
                    "with nmse the optimiser chooses rank, replicas and g_upper; leave them out"
                )
            return
        if idle := [key for key in ("minimize", "compensate") if key in self.axes]:
            raise InputError(f"{idle[0]} is for the optimiser; add nmse, or leave it out")
        for scheme in schemes:
            check_fixed(scheme)
        if "flas" in schemes and "rank" not in self.axes:
            raise InputError("flas needs a rank; add rank, or nmse to have it optimised")
        if "flas" not in schemes and flas_keys:
            raise InputError(f"the baseline has no {flas_keys[0]}; add the scheme flas")

    def _check_points(self) -> int:
        """The number of points. A value that works at none of them is a mistake in the study."""
        working: set[tuple[str, int]] = set()
        faults: dict[tuple[str, int], str] = {}
        size = failing = 0
        for place in self.places():
            size += 1
            try:
                self._digests[size - 1] = self.point(place).digest
                working.update(place.items())
            except InputError as error:
                if not place:
                    raise
                failing += 1
                varied = {k: v for k, v in self.labels(place).items() if len(self.axes[k]) > 1}
                fault = f"at {describe(varied)}: {error}" if varied else str(error)
                for value in place.items():
                    faults.setdefault(value, fault)
        for value, fault in faults.items():
            if value not in working:
                raise InputError(fault)
        if failing:
            first = next(iter(faults.values()))
            warn(f"{failing:,} of {size:,} points will fail, the first {first}")
        return size


def _part(place: Place, keys: Collection[str]) -> _Part:
    return tuple(item for item in place.items() if item[0] in keys)
