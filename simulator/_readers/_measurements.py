"""Pairs of target and measured conductance, from what a lab records."""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from .._base import MAX_SIDE, InputError, dimension_of, option, parse_quantity, real_array
from ._cells import CellRows
from ._pairs import Measurements, read_pairs
from ._read import read_array, read_content, reading
from ._request import KeyNeededError, Mark, Request, describe
from ._roles import role_of
from ._source import Spec


def read_measurements(
    spec: Spec,
    *,
    target: int | str | None = None,
    measured: int | str | None = None,
    unit: str | None = None,
    read_voltage: float | str | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: Mark | None = None,
) -> Measurements:
    """Target and measured conductances from `FILE` or `FILE:KEY`.

    The file holds conductances, resistances or currents: one pair a row, one column for each
    target, a mean and a standard deviation a row, or two named arrays. If more than one reading is
    left, the error lists its columns. Measurements of several times get a warning.

    Args:
        target, measured: A column's name, a part of that, or its number counted from 1.
        unit: Of the columns that state none, such as `"uS"`. Two, as in `"uS,nA"`, are the target's
            and the measurement's, whatever the header says.
        read_voltage: The volts at which currents were read, if the file does not say.
        header, labels, decimal: As for `read_matrix`.
    """
    units = _parse_units(unit)
    volts = (
        None if read_voltage is None else parse_quantity(read_voltage, "V", option("read_voltage"))
    )
    asked = {"target": target, "measured": measured}
    with reading(spec, unit="SΩAV", header=header, labels=labels, decimal=decimal) as request:
        found = read_pairs(_table(request, asked), asked, units, volts)
        if (targets := found.targets).min() < 0:
            raise request.error(
                f"the target of pair {targets.argmin() + 1} is {targets.min():g} S; "
                "a target conductance cannot be negative"
            )
        return found


def _parse_units(unit: object) -> list[str]:
    words = [] if unit is None else [word.strip() for word in str(unit).split(",")]
    if len(words) > 2 or not {*map(dimension_of, words)} <= {*map(dimension_of, "SΩA")}:
        raise InputError(
            f"{option('unit')} must be a unit of conductance, resistance or current, such as uS or "
            f"kohm, or the target's and the measurement's, as in uS,nA, but is {unit!r}"
        )
    return words


def _table(request: Request, asked: dict[str, int | str | None]) -> CellRows:
    """The file as a table. Arrays become its columns, so that one set of rules reads them all."""
    names: list[str] = []
    try:
        content = read_content(request)
        if isinstance(content, CellRows):
            return content
        array = real_array(request.name, content)
    except KeyNeededError as error:
        shapes = {
            name: tuple(side for side in shape if side > 1)
            for name, shape in error.shapes.items()
            if not isinstance(shape, str) and math.prod(shape) <= MAX_SIDE
        }
        lead = [n for n in shapes if shapes[n] and (n in asked.values() or role_of(n) == "target")]
        names = [name for name in shapes if lead and shapes[name] == shapes[lead[0]]]
        if request.key is not None or not 2 <= len(names) <= 8:
            keys = " and ".join(option(role, "KEY") for role in asked)
            first, *listed = str(error).splitlines()
            shown = ", ".join(" ".join(it.split()) for it in listed[:8]) + (
                ", …" if listed[8:] else ""
            )
            raise InputError(f"{first}, or two of one shape with {keys}\n{shown}") from None
        array = np.column_stack([read_array(replace(request, key=name)).ravel() for name in names])
    if array.ndim != 2 or array.shape[1] > len(array) == 2:
        raise request.error(
            f"it is {describe(array.shape)}, but it needs one column of target and one of measured "
            "conductance; transpose it, or save two arrays named target and measured"
        )
    rows = ((at, [*map(repr, row.tolist())]) for at, row in enumerate(array, 1))
    return CellRows(chain([(0, names)], rows), replace(request, header=False, decimal="point"))
