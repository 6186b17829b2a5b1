"""What a header, a title or a comment says about a table's columns: their units and roles."""

import re
from collections.abc import Sequence
from decimal import Decimal

from ...._base import InputError, dimension_of, unit_scale
from .._request import Request, quoted

_WORD = r"[^\W\d_]{1,14}"
_BRACKETED = re.compile(rf"[(\[]\s*(?:in )?({_WORD})\s*[)\]]")
# Not after a number: "read at 200 mV" states a value and not a unit.
_MENTION = re.compile(rf"(?:^|(?<=[_/=:(\[,;])|(?<!\d)\s)({_WORD})(?![^\W_])")
_CAPITAL_MICRO = re.compile(r"(?<=[_(\[])[UΜ](?=[SV]\b)")
_LAST_WORD = re.compile(rf"({_WORD})[\s)\].:,;\"]*$")
_INTRODUCED = re.compile(rf"(?:^\S* ?|\bin |[_/=:] ?)\b{_WORD}\W*$|_{_WORD}$")
# The unit of a side quantity, or the end of a rate such as 5 uA/mV.
_ASIDE = re.compile(
    r"noise|offset|error|ripple|resolution|accura|precis|toleran|uncertain|\d ?[^\W\d_]{1,3}/",
    re.IGNORECASE,
)
_PLURAL = re.compile(r"(?<=[a-z])\(s\)")
_SHORT = 6
"""The most words in a line that states one unit."""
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
    # Above a single column, a title looks just like a name.
    if own and count == 1 and " " in names[0] and not _is_plain(names[0]):
        own = []
    stated = own or _stated_above(above, request)
    scales = [scale for _, scale in stated]
    if {*scales} <= {1}:
        return ones
    words = " and ".join(dict.fromkeys(word for word, _ in stated))
    if len(scales) != count and (own or len({*scales}) > 1):
        raise request.error(f"the header says {words}, but not for every column; give each a unit")
    request.notes.append(f"read in {words}, as the file says")
    return scales if len(scales) == count else scales[:1] * count


def _stated_above(above: Sequence[str], request: Request) -> list[tuple[str, Decimal]]:
    """The units in the nearest line that plainly states any. A mere mention gets a note."""
    unit, note = request.unit, ""
    for line in reversed(above):
        text = " ".join(line.lstrip('#%/" \t').split())
        found, wrong = _units_in(text, unit), _wrong_units(text, unit)
        if _is_plain(text):
            if found and found[-1][0] == _last_word(text):
                return found
            if _last_word(text) in wrong:
                raise _misfit(text, request)
        if words := [word for word, scale in found if scale != 1] + wrong:
            note = note or (
                f"read in {unit}: {quoted(text)} mentions {words[0]}, but not plainly as the unit "
                f"of the values (a line such as '# in m{unit}' states one)"
            )
    if note:
        request.notes.append(note)
    return []


def _is_plain(text: str) -> bool:
    """Whether `text` is short and ends with a unit. A header may have a few words a unit."""
    short = len(text.split()) <= max(_SHORT, 3 * len(_mentions(text)))
    return short and bool(_last_word(text)) and not _ASIDE.search(text)


def _last_word(text: str) -> str:
    """The word that ends `text`, if it is a unit or in brackets."""
    text = _CAPITAL_MICRO.sub("u", text)
    match = _LAST_WORD.search(text[-64:])
    return match[1] if match and match[1] in _mentions(text) + _BRACKETED.findall(text) else ""


def _wrong_units(text: str, unit: str) -> list[str]:
    """The units of another kind in a title or comment."""
    words = _bracketed_units(_PLURAL.sub("s", text), unit)
    last = _last_word(text)
    # "Chip A" and "after the op amp" end with words, and not with units.
    if len(last) > 1 and dimension_of(last) not in (None, "a time") and _INTRODUCED.search(text):
        words.append(last)
    fitting = [word for word, _ in _units_in(text, unit)]
    return [word for word in words if word not in fitting]


def _bracketed_units(text: str, unit: str) -> list[str]:
    words = _BRACKETED.findall(_CAPITAL_MICRO.sub("u", text))
    return [word for word in words if dimension_of(word) or word[1:].upper() == unit]


def _mentions(text: str) -> list[str]:
    return [*filter(dimension_of, _MENTION.findall(_CAPITAL_MICRO.sub("u", text)))]


def _units_in(text: str, unit: str) -> list[tuple[str, Decimal]]:
    scales = ((word, unit_scale(word, unit)) for word in _mentions(text))
    # "MS" is millisiemens in capitals sooner than megasiemens, so it is not taken as either.
    return [(word, scale) for word, scale in scales if scale and scale <= 1]


def _own_unit(name: str, request: Request) -> list[tuple[str, Decimal]]:
    """The unit in a column's name, if any. One of another kind is an error."""
    unit = request.unit
    if found := _units_in(name, unit):
        return found[-1:]
    bracketed = _bracketed_units(name, unit)
    # Without brackets, the end of a name such as g_min or column_A is not a unit.
    words = [word for word in _MENTION.findall(name)[1:][-1:] if len(word) > 1]
    if bracketed or any(dimension_of(word) not in (None, "a time") for word in words):
        raise _misfit(name, request)
    return []


def _misfit(header: str, request: Request) -> InputError:
    unit = request.unit
    return request.error(
        f"the header {quoted(header)} has a unit that does not fit; this file needs "
        f"{dimension_of(unit)}, in {unit}, m{unit}, u{unit} or n{unit}"
    )
