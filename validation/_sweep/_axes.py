"""The axes of a grid: their keys, their values and the labels that tables show for them."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xbarmc.analytic._optimizer import (
    check_compensate,
    check_minimize,
    check_nmse,
    check_scheme,
    check_schemes,
)
from xbarmc.simulator._base import (
    MAX_REPLICAS,
    InputError,
    check_seed,
    check_trials,
    integer,
    number,
)

Label = str | int | float | bool | None


class Value(NamedTuple):
    """One value of an axis."""

    label: Label
    value: Any


Axes = Mapping[str, Sequence[Value]]


def check_key(key: object, known: Collection[str], place: str) -> None:
    """Refuse an unknown key, and suggest the nearest known one."""
    if key in known:
        return
    from difflib import get_close_matches

    word = str(key).lower()
    close = [name for name in known if name.startswith(word)] or get_close_matches(word, known, n=1)
    advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
    raise InputError(f"unknown key {key!r} in {place}; {advice}")


def as_axis(key: str, values: Any) -> list[Value]:
    """The values in a list, or in a dict that names them."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if isinstance(values, str | bytes | set | frozenset) or not isinstance(values, Collection):
        raise InputError(f"{key} in the grid must be a list of values, such as [{values!r}]")
    if not len(values):
        raise InputError(f"{key} in the grid has no values; add some, or leave it out")
    if isinstance(values, Mapping):
        if key in _CHECKS:
            raise InputError(f"the values of {key} cannot be named; give them as a list")
        return [Value(label_of(name), value) for name, value in values.items()]
    if key == "scheme":
        values = [name for value in values for name in check_schemes([value])]
    checked = map(_CHECKS[key], values) if key in _CHECKS else values
    return [Value(label_of(value), value) for value in checked]


def label_of(value: object) -> Label:
    """A value as one cell of a table."""
    if isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    if isinstance(value, list | tuple):
        return ",".join(str(label_of(item)) for item in value)
    return "none" if value is None else repr(value)


def cell(row: Mapping[str, Any], key: str) -> Label:
    """A row's value as a label. A baseline shows no replicas."""
    if key == "replicas" and row[key]:
        return label_of(row[key]) if len(row[key]) > 1 else None
    label: Label = row[key]
    return label


def describe(labels: Mapping[str, Label]) -> str:
    """A point's settings in words."""
    return ", ".join(
        f"{key} = {label:.12g}" if isinstance(label, float) else f"{key} = {label}"
        for key, label in labels.items()
        if label is not None
    )


def _replicas(value: Any) -> tuple[int, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"each value of replicas must be a pair such as (2, 1), not {value!r}")
    return tuple(integer("replicas", count, at_most=MAX_REPLICAS) for count in value)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "scheme": check_scheme,
    "rank": lambda value: integer("rank", value),
    "replicas": _replicas,
    "g_upper": lambda value: number("g_upper", value, above=0),
    "nmse": check_nmse,
    "minimize": check_minimize,
    "compensate": check_compensate,
    "trials": check_trials,
    "seed": check_seed,
}
POINT_KEYS = tuple(_CHECKS)
"""The keys that belong to neither the matrix nor the hardware."""
