"""What a caller asks of a reader, and how a reader answers back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from .._base import InputError, check_shape, option, printable

Mark = Literal["point", "comma"]
ANSWERS: dict[str, dict[str, Any]] = {
    "header": {"yes": True, "no": False},
    "labels": {"yes": True, "no": False},
    "decimal": {"comma": "comma", "point": "point"},
}
"""The options that settle a table, each with its values as typed and as passed in Python."""

_EDITS = {
    "header": "give the table a header of words",
    "labels": "remove any column that labels the rows",
    "decimal": "write decimals with a point, and part the cells with semicolons",
}
"""How to settle the same in the file itself."""

_LISTED = 40


class Doubt(InputError):
    """A table that can be read in two ways. `option` is the one that settles it."""

    option: str


class KeyNeededError(InputError):
    """A file of several arrays, with their `shapes`, and no key that picks one."""

    shapes: Mapping[str, tuple[int, ...] | str]


@dataclass
class Origin:
    """What a reader has learnt: the file's format, and a layer's layout, groups and outputs."""

    kind: str = ""
    layout: str | None = None
    groups: int | None = None
    outputs: int | None = None


@dataclass(frozen=True, kw_only=True)
class Request:
    """One reading of one file.

    `name` is the file as the user gave it, and `path` a plain file with its contents. `role` starts
    the names of the flags that set `header`, `labels` and `decimal`, and is None where the user has
    no such options. `unit` has the SI units that cells may have: "V", "SΩAV", or "" for weights.
    `notes` collects what to tell the user.
    """

    name: str
    path: Path
    suffix: str = ""
    key: str | None = None
    role: str | None = ""
    unit: str = ""
    header: bool | None = None
    labels: bool | None = None
    decimal: Mark | None = None
    notes: list[str] = field(default_factory=list)
    origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        for name in ("header", "labels"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise InputError(f"{name} must be True, False or None, not {value!r}")
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f'decimal must be "point", "comma" or None, not {self.decimal!r}')

    def error(self, fault: str, line: int | None = None, column: int | None = None) -> InputError:
        """An error that names the file and the place in it, counted from 1."""
        place = (f", line {line}" if line else "") + (f", column {column}" if column else "")
        return InputError(printable(f"{self.name}{place}: {fault}"))

    def option(self, name: str, value: object = None) -> str:
        """One of `ANSWERS`, as the user writes it for this file."""
        return option(name, value, flag=f"{self.role}{name}")

    def advice(self, name: str, value: object = None) -> str:
        """How the user gives one of `ANSWERS` this `value`, or either: by option if possible."""
        if self.role is None:
            plain = "save the values alone as .npy"
            return f"{_EDITS[name]}, or {plain}" if value is None else plain
        if value is not None:
            return f"pass {self.option(name, value)}"
        first, second = (self.option(name, value) for value in ANSWERS[name].values())
        return f"say which with {first} or {second.rpartition(' ')[2]}"

    def doubt(self, option: str, fault: str, *place: int) -> Doubt:
        """An error that names the option that settles it."""
        doubt = Doubt(*self.error(f"{fault}; {self.advice(option)}", *place).args)
        doubt.option = option
        return doubt

    def pick(self, shapes: Mapping[str, tuple[int, ...] | str], noun: str = "array") -> str:
        """The key asked for, or the only one. In `shapes`, text describes what has no shape."""
        if not shapes:
            raise self.error(f"it holds no {noun}s")
        key = next(iter(shapes)) if self.key is None and len(shapes) == 1 else self.key
        if key is not None and key in shapes:
            if not isinstance(shape := shapes[key], str):
                check_shape(printable(f"{self.name}:{key}"), shape)
            return key
        # A model holds hundreds of arrays: a part of a name narrows the list.
        keys = [name for name in shapes if (key or "").lower() in name.lower()] or list(shapes)
        keys.sort(key=lambda name: isinstance(it := shapes[name], str) or len(it) - it.count(1) < 2)
        listed = [printable(f"  {name}  ({describe(shapes[name])})") for name in keys[:_LISTED]]
        if len(keys) > _LISTED:
            listed.append(f"  and {len(keys) - _LISTED} more; a part of a key narrows this list")
        fault = f"it holds {len(shapes)} {noun}s" if key is None else f"it has no {noun} {key!r}"
        first = self.error(f"{fault}; pick one as {self.name}:KEY")
        error = KeyNeededError("\n".join([str(first), *listed]))
        error.shapes = shapes
        raise error

    def refuse_key(self) -> None:
        """For a format that holds one array."""
        if self.key is not None:
            raise self.error(f"it holds one unnamed array; leave out ':{self.key}'")


def describe(shape: tuple[int, ...] | str) -> str:
    """A shape as people write it."""
    return shape if isinstance(shape, str) else " × ".join(map(str, shape)) or "one number"


def quoted(text: str) -> str:
    """The user's text, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:39] + "…")
