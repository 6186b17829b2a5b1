"""Hardware as plain JSON data and back, for design files, sweep stores and `--json`.

The type names and field names written here are part of those formats. A field newer than version 1
is written only where it differs from its default. So adding one changes no file and no key of a
store, and an older xbarmc refuses only what uses it. Its default must keep the earlier behaviour.
"""

import inspect
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from typing import Any

from .._base import InputError
from .._model import Effect, Hardware, Spread, laws


def _built_in(*kinds: type) -> Iterator[type]:
    """Our own classes among these and below, but for those that hold code or are only bases."""
    for kind in kinds:
        yield from _built_in(*kind.__subclasses__())
        if kind.__module__.startswith("xbarmc.") and kind not in (Effect, Spread, *_UNSTORED):
            yield kind


_UNSTORED = (laws.Law, laws.Shape, laws.Custom)
_TYPES = {kind.__name__: kind for kind in _built_in(Hardware, Effect, Spread)}
_VERSION_1_FIELDS = {
    "Hardware": "g_min g_max r_tia noise clip levels stuck drift read_noise tia_noise wires tile "
    "dac adc v_max",
    "Wires": "r_word r_bit tolerance",
    "Converter": "bits full_scale",
    **dict.fromkeys(("Gaussian", "Uniform", "Laplace", "LogNormal"), "name g_range clip sigma"),
    "StudentT": "name g_range clip sigma dof",
    "Proportional": "fraction",
    "Polynomial": "coefficients g_ref",
    "Saturating": "limit g_ref",
    "Table": "targets sigma bias",
    "Stuck": "low high",
    "Drift": "time nu nu_sigma t0 compensate",
    "ReadNoise": "sigma relative",
}
"""These are always written. The list is closed: nothing is ever added to it."""


def to_data(value: Any) -> Any:
    """Hardware, or any part of it, as dicts, lists, strings and numbers in SI units."""
    if isinstance(value, tuple):
        return [to_data(item) for item in value]
    if not is_dataclass(value):
        return value
    name = type(value).__name__
    if _TYPES.get(name) is not type(value):
        raise InputError(
            f"a {name} noise law is Python code, which cannot be stored; "
            "use a built-in law, such as a Table of its bias and sigma"
        )
    return {"type": name} | {
        key: to_data(getattr(value, key))
        for key, unwritten in _unwritten_values(name).items()
        if getattr(value, key) != unwritten
    }


@cache
def _unwritten_values(name: str) -> dict[str, Any]:
    """For each field that the constructor takes, the value that is left out, or `MISSING`."""
    kind, always = _TYPES[name], _VERSION_1_FIELDS.get(name, "").split()
    parameters = inspect.signature(kind).parameters
    return {
        field.name: MISSING if field.name in always else parameters[field.name].default
        for field in fields(kind)
        if field.name in parameters
    }


def from_data(data: Any) -> Any:
    """The inverse of `to_data`. Every value passes the same checks as a user's."""
    if isinstance(data, list):
        return tuple(from_data(item) for item in data)
    if not isinstance(data, dict):
        return data
    name = data.get("type")
    if not isinstance(name, str) or name not in _TYPES:
        raise InputError(f"{name!r} is no known part of the hardware; a newer xbarmc may know it")
    values = {key: from_data(item) for key, item in data.items() if key != "type"}
    if values.get("clip") == getattr(values.get("noise"), "clip", None) == "none":
        del values["clip"]  # It was the law's own, so another law brings its clipping along.
    try:
        return _TYPES[name](**values)
    except TypeError as error:
        raise InputError(f"the stored {name} has missing or unknown fields ({error})") from error
