"""Hardware as plain JSON data and back, for design files, sweep stores and `--json`.

The type names and field names written here are part of those formats.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from ._effects import Drift, PcmReadNoise, ReadNoise, Stuck
from ._errors import InputError
from ._hardware import Hardware
from ._laws import Gaussian, Laplace, LogNormal, StudentT, Uniform
from ._periphery import Converter, Wires
from ._spreads import Polynomial, Proportional, Saturating, Table

_TYPES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Hardware, Wires, Converter),
        *(Gaussian, Uniform, Laplace, StudentT, LogNormal),
        *(Proportional, Polynomial, Saturating, Table),
        *(Stuck, Drift, ReadNoise, PcmReadNoise),
    )
}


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
        field.name: to_data(getattr(value, field.name)) for field in fields(value)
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
    try:
        return _TYPES[name](**{key: from_data(item) for key, item in data.items() if key != "type"})
    except TypeError as error:
        raise InputError(f"the stored {name} has missing or unknown fields ({error})") from error
