"""Option values made of several parts, from the command line or from a study file."""

import re
from collections.abc import Sequence

from ..simulator._checks import integer
from ..simulator._errors import InputError
from ._quantities import parse_quantity


def flag(key: str) -> str:
    """The option for a setting's name."""
    return "--" + key.replace("_", "-")


def parts(value: object, name: str, form: str, most: int, least: int = 1) -> Sequence[object]:
    """The items of "a,b" or of a list; anything else is one item."""
    items: Sequence[object] = [value]
    if isinstance(value, str):
        items = [item.strip() for item in value.split(",")]
    elif isinstance(value, list | tuple):
        items = value
    if not least <= len(items) <= most:
        raise InputError(f"{name} must be {form}, not {value!r}")
    return items


def parse_count(value: object, name: str, *, at_least: int = 1) -> int:
    """A whole number, also as `1e6` or `100k`."""
    if isinstance(value, str):
        exact = re.fullmatch(r"[+-]?[0-9]{1,100}", value.strip())
        value = int(value) if exact else parse_quantity(value, "", name)
    return integer(name, value, at_least=at_least)


def parse_replicas(value: object) -> tuple[int, int]:
    """The two replica counts of FLAS."""
    left, right = parts(value, "--replicas", "two counts, such as 2,1", most=2, least=2)
    return parse_count(left, "--replicas"), parse_count(right, "--replicas")
