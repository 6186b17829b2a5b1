"""When each measurement was taken. Devices drift, so times must not be pooled unnoticed."""

from dataclasses import replace

import numpy as np

from .._base import Array, InputError, parse_quantity, quantity
from ._cells import bare
from ._records import Records
from ._roles import MOMENT, Heading
from ._siemens import values_of

_ADVICE = "if the devices drift, keep one time a file"


def row_times(records: Records, used: list[Heading]) -> Array | None:
    """The seconds of each row, if one column beside the `used` ones gives them.

    Each column whose times differ gets a note, as do columns without a name, which could be times.
    """
    taken, notes = {it.at for it in used}, records.request.notes
    headless = not any(it.name for it in records.headings)
    found, unnamed = [], []
    for column in (*records.headings, *records.others):
        if column.at in taken or (column.counts and not column.is_time):
            continue
        cells = [bare(row[column.at]) for _, row in records.body]
        distinct = {*cells}
        if column.is_time or all(map(MOMENT.fullmatch, distinct)):
            found.append(_column_seconds(column, cells, used, records))
            if len(distinct) > 1:
                notes.append(_pooled(str(column), len(distinct), found[-1]))
        elif headless and len(distinct) > 1 and column in records.headings:
            unnamed.append(str(column.at + 1))
    if unnamed:
        listed = ", ".join(unnamed[:8]) + (", …" if unnamed[8:] else "")
        notes.append(
            f"all rows are pooled, though the unnamed columns ({listed}) vary and could be times; "
            + _ADVICE
        )
    return found[0] if len(found) == 1 else None


def column_times(columns: list[Heading], records: Records) -> Array | None:
    """The seconds in each column's name, as in "10 uS after 1 h", with a note if they differ."""
    stated = [match[1] + match[2] for it in columns if (match := MOMENT.search(it.name))]
    seconds = _seconds(stated) if len(stated) == len(columns) else None
    if len({*stated}) > 1:
        records.request.notes.append(_pooled("the header", len({*stated}), seconds))
    return seconds


def _column_seconds(
    column: Heading, cells: list[str], used: list[Heading], records: Records
) -> Array | None:
    """Plain numbers are in the column's unit, or else in seconds."""
    if column not in records.headings:
        return _seconds(cells)
    # Beside the measurements, 100.000 cannot pass for 100 where a comma marks the decimals.
    full = [it for it in used[-2:] if all(bare(row[it.at]) for _, row in records.body)]
    try:
        values = values_of([*full, replace(column, unit="")], records.body, records)[-1]
    except InputError:
        return None
    return np.asarray(values * parse_quantity(f"1 {column.unit}", "s", "a time"))


def _seconds(cells: list[str]) -> Array | None:
    """The seconds of times such as "2 h", or None if one is a date, a word or empty."""
    try:
        known = {cell: parse_quantity(cell, "s", "a time") for cell in {*cells}}
    except InputError:
        return None
    return np.array([known[cell] for cell in cells])


def _pooled(source: str, count: int, seconds: Array | None) -> str:
    span = (
        ""
        if seconds is None
        else f", from {quantity(seconds.min(), 's')} to {quantity(seconds.max(), 's')}"
    )
    return f"{source} has {count:,} times{span}, which are pooled; {_ADVICE}"
