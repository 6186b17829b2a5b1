"""Study files: TOML whose keys are the command's options."""

import codecs
import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from xbarmc.simulator._base import InputError, parse_quantity
from xbarmc.simulator._model import UNITS
from xbarmc.validation._sweep import (
    POINT_KEYS,
    Arrays,
    Source,
    Study,
    Value,
    as_axis,
    check_key,
    describe,
    label_of,
)

from ._arguments import parse_count, parse_replicas
from ._hardware import HARDWARE_SETTINGS, IN_PARTS, noise_file, parse_hardware
from ._problem import PROBLEM_SETTINGS, load_problem

_MAX_BYTES = 16 << 20
_AXIS_KEYS = (*PROBLEM_SETTINGS, *POINT_KEYS, *HARDWARE_SETTINGS)
_STUDY_KEYS = ("trials", "seed", "theory", "tolerance", "false_alarm")
_PARSERS: dict[str, Callable[[Any], Any]] = {
    "rank": lambda value: parse_count(value, "rank"),
    "replicas": parse_replicas,
    "g_upper": lambda value: parse_quantity(value, "S", "g_upper"),
    "nmse": lambda value: parse_quantity(value, "", "nmse"),
    "trials": lambda value: parse_count(value, "trials", at_least=2),
    "seed": lambda value: parse_count(value, "seed", at_least=0),
    "tolerance": lambda value: parse_quantity(value, "", "tolerance"),
    "false_alarm": lambda value: parse_quantity(value, "", "false_alarm"),
}
_NUMBERS = UNITS | {"stuck": "", "wire_tolerance": ""}


class StudyFile(NamedTuple):
    """A study, the files that it read, and its settings as they were written."""

    study: Study
    paths: list[Path]
    settings: dict[str, Any]


def load_study(path: str | os.PathLike[str]) -> Study:
    """The study in a TOML file, checked in full and ready for `validation.sweep`."""
    return read_study(path, {}).study


def read_study(path: str | os.PathLike[str], overrides: Mapping[str, Any]) -> StudyFile:
    """The study in a file, with `overrides` in place of the file's settings outside its grid."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"give the name of a study file, not {path!r}")
    try:
        file = Path(path).expanduser()
        fixed = _normalise(_read(file), (*_AXIS_KEYS, *_STUDY_KEYS, "grid"), "the study")
        if not isinstance(grid := fixed.pop("grid", {}), dict):
            raise InputError(
                "grid must be a table: a line [grid], and under it a list for each key"
            )
        return _build(file, fixed | dict(overrides), _normalise_grid(grid))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from error
    if len(data) > _MAX_BYTES:
        raise InputError(f"a study file holds at most {_MAX_BYTES >> 20} MiB; is this one?")
    try:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text; save the study as UTF-8") from error
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is not valid TOML: {error}. Units and file names need straight quotes, as in "
            "\"5k\", and a Windows path single ones, as in 'data\\A.npy'"
        ) from error


def _normalise(table: Mapping[str, Any], known: tuple[str, ...], place: str) -> dict[str, Any]:
    """`table` with its keys checked, and with underscores where they were spelt with hyphens."""
    result = {}
    for spelling, value in table.items():
        check_key(key := spelling.replace("-", "_"), dict.fromkeys(known), place)
        if key in result:
            raise InputError(f"{key} is given twice in {place}; keep one")
        result[key] = value
    return result


def _normalise_grid(table: Mapping[str, Any]) -> dict[str, Any]:
    grid = _normalise(table, (*_AXIS_KEYS, *_STUDY_KEYS), "[grid]")
    for key, values in grid.items():
        if key not in _AXIS_KEYS:
            raise InputError(f"{key} holds for the whole study; move it above [grid]")
        if not isinstance(values, list):
            raise InputError(f"{key} under [grid] must be a list; add [ ], or move it above [grid]")
    return grid


def _build(file: Path, fixed: dict[str, Any], grid: dict[str, Any]) -> StudyFile:
    """The study for the `fixed` settings and the `grid`. A fixed one is an axis of one value."""
    if twice := sorted(fixed.keys() & grid.keys()):
        raise InputError(f"{twice[0]} is both in the grid and a single setting; keep one")
    for key, value in fixed.items():
        if isinstance(value, list) and key not in ("replicas", *IN_PARTS):
            raise InputError(f"{key} has a list of values; move it under [grid]")
    options = {key: _parse(key, fixed[key]) for key in _STUDY_KEYS if key in fixed}
    lists = {key: [value] for key, value in fixed.items() if key not in _STUDY_KEYS} | grid
    if not lists:
        raise InputError("it describes nothing; add a [grid] table with lists, as in rank = [2, 4]")
    paths = [file, *filter(None, (noise_file(v, file.parent) for v in lists.get("noise", ())))]

    def arrays(settings: dict[str, Any]) -> Arrays:
        if isinstance(settings.get("matrix"), dict):
            table = settings.pop("matrix")
            if twice := sorted(table.keys() & settings.keys()):
                raise InputError(f"{twice[0]} is both in the matrix's table and outside; keep one")
            settings |= table
        problem = load_problem(settings, file.parent)
        paths.extend(problem.paths)
        return Arrays(problem.matrix, problem.inputs)

    study = Study._of(
        {key: _axis(key, values) for key, values in lists.items()},
        Source(PROBLEM_SETTINGS, arrays),
        Source(HARDWARE_SETTINGS, partial(parse_hardware, folder=file.parent)),
        **options,
    )
    return StudyFile(study, paths, fixed | {"grid": grid})


def _parse(key: str, value: Any) -> Any:
    return _PARSERS[key](value) if key in _PARSERS else value


def _axis(key: str, values: list[Any]) -> list[Value]:
    axis = as_axis(key, [_parse(key, value) for value in values])
    axis = [_labelled(key, item.value) for item in axis]
    if len({item.label for item in axis}) == len(axis):
        return axis
    # Tables that share a file need their other settings to be told apart.
    return [Value(describe(v) if isinstance(v, dict) else label, v) for label, v in axis]


def _labelled(key: str, value: Any) -> Value:
    """A single quantity is shown as a number in SI units, and a matrix's table by its file."""
    if key == "matrix" and isinstance(value, dict):
        table = _normalise(value, PROBLEM_SETTINGS, "a table of matrix")
        if "matrix" not in table:
            raise InputError('a table of matrix needs its file, as in {matrix = "A.npy", ...}')
        return Value(label_of(table["matrix"]), table)
    if key in _NUMBERS:
        with suppress(InputError):
            return Value(parse_quantity(value, _NUMBERS[key], key), value)
    return Value(label_of(value), value)
