"""What a header, a title or a comment says about a table's columns: their units and roles."""

import re
from collections.abc import Sequence
from decimal import Decimal

from .._quantities import dimension_of, unit_scale
from ._request import Request, quoted

_WORD = r"[^\W\d_]{1,14}"
_BRACKETED = re.compile(rf"[(\[]\s*(?:in )?({_WORD})\s*[)\]]")
# Not after a number: "read at 200 mV" states a value and not a unit.
_MENTION = re.compile(rf"(?:^|(?<=[_/=:(\[,;])|(?<!\d)\s)({_WORD})(?![^\W_])")
_CAPITAL_MICRO = re.compile(r"(?<=[_(\[])[UΜ](?=[SV]\b)")
_ROLES = (
    re.compile(r"target|nominal|desired|intended|ideal|set ?point", re.IGNORECASE),
    re.compile(r"meas|actual|achieved|observed|read ?back", re.IGNORECASE),
)


def measurement_columns(names: list[str]) -> list[int]:
    """The columns of target and measured conductance, if `names` has one of each."""
    found = [[at for at, name in enumerate(names) if role.search(name)] for role in _ROLES]
    columns = [at for matches in found for at in matches]
    return columns if all(found) and len(columns) == len({*columns}) == 2 else []


def is_row_of_units(names: list[str]) -> bool:
    """Whether a header row has a cell that is only a unit."""
    return any(dimension_of(name.strip("()[]")) for name in names)


def column_scales(
    names: list[str], above: Sequence[str], count: int, request: Request
) -> list[Decimal]:
    """The SI value of 1 in each of `count` columns, from their `names` or else the lines above."""
    ones = [Decimal(1)] * count
    if not request.unit:
        return ones
    own = [unit for name in names for unit in _own_unit(name, request)]
    stated = own
    for line in reversed(above):
        stated = stated or _units_in(line, request.unit)
    scales = [scale for _, scale in stated]
    if {*scales} <= {1}:
        return ones
    words = " and ".join(dict.fromkeys(word for word, _ in stated))
    if len(scales) != count and (own or len({*scales}) > 1):
        raise request.error(f"the header says {words}, but not for every column; give each a unit")
    request.notes.append(f"read in {words}, as the file says")
    return scales if len(scales) == count else scales[:1] * count


def _units_in(text: str, unit: str) -> list[tuple[str, Decimal]]:
    words = filter(dimension_of, _MENTION.findall(_CAPITAL_MICRO.sub("u", text)))
    scales = ((word, unit_scale(word, unit)) for word in words)
    # "MS" is millisiemens in capitals sooner than megasiemens, so it is not taken as either.
    return [(word, scale) for word, scale in scales if scale and scale <= 1]


def _own_unit(name: str, request: Request) -> list[tuple[str, Decimal]]:
    """The unit in a column's name, if any. One of another kind is an error."""
    unit = request.unit
    if found := _units_in(name, unit):
        return found[-1:]
    bracketed = any(dimension_of(it) or it[1:].upper() == unit for it in _BRACKETED.findall(name))
    # Without brackets, the end of a name such as g_min or column_A is not a unit.
    words = [word for word in _MENTION.findall(name)[1:][-1:] if len(word) > 1]
    if bracketed or any(dimension_of(word) not in (None, "a time") for word in words):
        raise request.error(
            f"the header {quoted(name)} has a unit that does not fit; this file needs "
            f"{dimension_of(unit)}, in {unit}, m{unit}, u{unit} or n{unit}"
        )
    return []
