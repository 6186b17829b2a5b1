"""Every combination of some axes' values, made one at a time."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import lru_cache
from itertools import product
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ...simulator._digest import digest_of
from ...simulator._errors import InputError, warn
from ...simulator._hardware import Hardware
from ...simulator._serial import to_data
from ._axes import Axes, Label, describe
from ._point import Arrays, Point, Shape

T = TypeVar("T")

MAX_POINTS = 1_000_000
_FLAS_KEYS = ("rank", "replicas")
_ALWAYS = ("scheme", *_FLAS_KEYS, "trials", "seed")

Place = dict[str, int]
"""For each axis that applies to a point, the position of the point's value."""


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
        self._arrays_source, self._hardware_source = arrays, hardware
        self._hardware = lru_cache(maxsize=256)(self._make_hardware)
        self._check_schemes()
        if (size := math.prod(map(len, axes.values()))) > MAX_POINTS:
            raise InputError(f"the grid has {size:,} points, and the limit is {MAX_POINTS:,}")
        self._arrays = self._load_arrays()
        self._digests = np.zeros(size, "S32")
        self.size = self._check_points()

    def places(self) -> Iterator[Place]:
        """The baseline has no rank or replicas, so it stands once for all their values."""
        for positions in product(*(range(len(axis)) for axis in self.axes.values())):
            place = dict(zip(self.axes, positions, strict=True))
            is_flas = self._values(place).get("scheme", self._scheme) != "baseline"
            if is_flas or not any(place.pop(key, 0) for key in _FLAS_KEYS):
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

    def point(self, place: Place) -> Point:
        """The point at a place, or an `InputError` if its values do not go together."""
        values = self._all_values(place)
        arrays = self._arrays[_part(place, self._arrays_source.keys)]
        if isinstance(arrays, str):
            raise InputError(arrays)
        point = Point(
            arrays,
            *self._hardware(_part(place, self._hardware_source.keys)),
            Shape(**{key: values[key] for key in Shape._fields if key in values}),
            values["trials"],
            values["seed"],
        )
        point.check()
        return point

    def _values(self, place: Mapping[str, int]) -> dict[str, Any]:
        return {key: self.axes[key][position].value for key, position in place.items()}

    def _all_values(self, place: Place) -> dict[str, Any]:
        values = {"scheme": self._scheme, **self._defaults, **self._values(place)}
        return {"replicas": (1, 1)} | values if "rank" in values else values

    def _make_hardware(self, part: tuple[tuple[str, int], ...]) -> tuple[Hardware, str]:
        hardware = self._hardware_source.make(self._values(dict(part)))
        return hardware, digest_of(to_data(hardware))

    def _load_arrays(self) -> dict[tuple[tuple[str, int], ...], Arrays | str]:
        """All are read now, so that a file that changes during the run cannot affect it."""
        keys = [key for key in self.axes if key in self._arrays_source.keys]
        loaded: dict[tuple[tuple[str, int], ...], Arrays | str] = {}
        for part in product(*([(key, at) for at in range(len(self.axes[key]))] for key in keys)):
            try:
                loaded[part] = self._arrays_source.make(self._values(dict(part)))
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
        elif "flas-tuned" in schemes:
            raise InputError("flas-tuned is optimised for a tolerance; give nmse in place of rank")
        elif "flas" in schemes and "rank" not in self.axes:
            raise InputError("flas needs a rank; add rank, or nmse to have it optimised")
        elif "flas" not in schemes and flas_keys:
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


def _part(place: Place, keys: Collection[str]) -> tuple[tuple[str, int], ...]:
    return tuple(item for item in place.items() if item[0] in keys)
