"""From a column of conductance, resistance or current, in any unit, to siemens."""

import math
import re
from dataclasses import replace
from decimal import Decimal

import numpy as np

from .._base import MAX_MAGNITUDE, Array, option, peak, quantity, unit_scale
from ._cells import Numbers, Row
from ._headers import units_above
from ._records import Records
from ._roles import Heading, si_of

_LIKELY = {"S": (0, 0.1), "Ω": (1000, math.inf), "A": (0, 0.01), "V": (0, 5)}
"""Where the peak of a column lies if it states no unit because it is in SI units."""

_READ_VOLTAGE = re.compile(
    r"(?:read[ _]?(?:voltage|bias)|\bv[ _]?read)[ _]*(?:[(\[]?(?P<before>m?V)[)\]]?)?"
    r"[\s:=,;|\"]*(?P<number>-?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s,;|\"]*(?P<after>m?V)?"
    r"|(?:read at|@) ?(?P<at>-?\d+(?:[.,]\d+)?) ?(?P<unit>m?V)",
    re.IGNORECASE,
)


def with_units(columns: list[Heading], given: list[str], records: Records) -> list[Heading]:
    """Each column with a unit: its own, the one `given`, a title's, or else a plausible SI unit.

    A unit for each column overrules theirs.
    """
    request = records.request
    if len(given) == len(columns):
        return [replace(it, unit=word) for it, word in zip(columns, given, strict=True)]
    if all(it.unit for it in columns) and any(
        _scale(it.unit) != _scale(word) for it in columns for word in given
    ):
        said = " and ".join(dict.fromkeys(it.unit for it in columns))
        both = option("unit", f"{given[0]},{given[0]}")
        raise request.error(f"the file says {said}; to overrule it, give two units: {both}")
    if not given and not all(it.unit for it in columns):
        given = [
            word for word in units_above(records.above, "SΩA", request) if si_of(word) in [*"SΩA"]
        ]
    places = sorted(it.at for it in columns)
    result = []
    for it in columns:
        offers = [given[places.index(it.at)]] if len(given) == len(columns) else given
        fitting = {word for word in offers if it.quantity in ("", si_of(word))}
        result.append(it if it.unit or len(fitting) != 1 else replace(it, unit=fitting.pop()))
    shared = next((it.quantity for it in result if it.quantity), "S")
    for it in result:
        if it.unit in ("MS", "MA") or it.quantity == "V" or (it.unit and not it.quantity):
            fault = f"{it} is in {it.unit or 'V'}, which is unclear or does not fit"
        elif not it.unit and (
            any(o.unit and it.quantity in ("", o.quantity) for o in result)
            or (not it.quantity and shared == "A")
        ):
            fault = f"there is a unit, but not for every column: {it} has none"
        else:
            continue
        raise request.error(f"{fault}; give the units of both, as in {option('unit', 'uS,mS')}")
    return [
        it if it.unit else replace(it, unit=it.quantity or shared, assumed=True) for it in result
    ]


def values_of(columns: list[Heading], rows: list[Row], records: Records) -> Array:
    """The numbers of `columns` in SI units, one column a row."""
    places, kinds = [it.at for it in columns], [it.quantity or "SΩA" for it in columns]
    numbers = Numbers(records.request, places, [_scale(it.unit)[1] for it in columns], kinds)
    values = [numbers.row(line, [cells[at] for at in places]) for line, cells in rows]
    numbers.finish()
    return np.array(values).reshape(-1, len(columns)).T.copy()


def to_siemens(
    columns: list[Heading], rows: list[Row], records: Records, volts: float | None
) -> tuple[Array, str]:
    """The conductances, one column a row, and words on the read voltage if one was needed."""
    table, said = values_of(columns, rows, records), ""
    for column, values in zip(columns, table, strict=True):
        _check(column, values, rows, records)
        if column.quantity == "Ω":
            values[:] = 1 / values
        elif column.quantity == "A":
            read, said = _read_voltage(column, rows, records, volts)
            if not np.all(read):
                raise records.request.error("a current that was read at 0 V gives no conductance")
            values /= read
    return table, said


def _scale(unit: str) -> tuple[str, Decimal]:
    return si_of(unit), unit_scale(unit, si_of(unit)) or Decimal(1)


def _check(column: Heading, values: Array, rows: list[Row], records: Records) -> None:
    kind, request = column.quantity, records.request
    bad = (np.abs(values) > MAX_MAGNITUDE) | ((values <= 0) & (kind == "Ω"))
    if bad.any():
        fault = f"{values[bad][0]:g} {kind} is an overflow or a failed read; remove it"
        raise request.error(fault, rows[bad.argmax()][0], column.at + 1)
    low, high = _LIKELY[kind]
    if (column.assumed or not column.unit) and not low <= peak(values) < high:
        fix = (
            option("read_voltage", 0.2)
            if kind == "V"
            else option("unit", "kohm" if kind == "Ω" else f"u{kind}")
        )
        raise request.error(
            f"{column} has no unit and reaches {peak(values):g}, which is unlikely in {kind}; "
            f"state one in the header, as in target (uS), or give one, as in {fix}"
        )


def _read_voltage(
    current: Heading, rows: list[Row], records: Records, volts: float | None
) -> tuple[float | Array, str]:
    """From the option, or else from the one column or setting that is named so."""
    columns = [
        it
        for it in records.headings
        if (it.quantity, it.role, it.is_side) == ("V", "measured", False)
    ]
    if volts is None and len(columns) == 1:
        (values,) = values_of(columns, rows, records)
        _check(columns[0], values, rows, records)
        return values, f", read at the voltages in {columns[0]}"
    stated = {
        float((it["number"] or it["at"]).replace(",", "."))
        / (1000 if len(it["after"] or it["before"] or it["unit"] or "") == 2 else 1)
        for text in (*records.above, current.name)
        for it in _READ_VOLTAGE.finditer(text)
    }
    if volts is None and (len(stated) != 1 or abs(min(stated)) >= _LIKELY["V"][1]):
        fault = f"{current} is a current, and the file does not state one read voltage"
        raise records.request.error(f"{fault}; give it, as in {option('read_voltage', 0.2)}")
    volts = stated.pop() if volts is None else volts
    return volts, f", read at {quantity(volts, 'V')}"
