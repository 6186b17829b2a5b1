"""The units that a column's name, a title or a comment states."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

from .._base import dimension_of, unit_scale
from ._request import Request, quoted

_WORD = r"[^\W\d_]{1,14}"
# Not after a number: "read at 200 mV" states a value and not a unit.
_MENTION = re.compile(
    rf"(?:([_/=:(\[,] ?|\bin |^(?={_WORD}\W*$))|(?<![\d\s])\s+)(?!in )({_WORD})(?![^\W_])"
)
_BRACKETED = re.compile(rf"[(\[]{_WORD}[)\]]")
_SPLIT_PREFIX = re.compile(r"(?<=[(\[][munpkµμMUNPKΜ]) ")
_PLURAL = re.compile(r"(?<=[a-z])\(s\)")
# The unit of a side quantity, or the end of a rate such as 5 uA/mV.
_ASIDE = re.compile(
    r"noise|offset|error|ripple|resolution|accura|precis|toleran|uncertain|complian|range|limit"
    r"|\d ?[^\W\d_]{1,3}/",
    re.IGNORECASE,
)


def unit_of(name: str, units: str) -> str:
    """The unit in a column's name, or "". One of the SI `units` goes before any other."""
    words = [word for word, marked, last in _mentions(name, units) if marked or last]
    return next(reversed([word for word in words if _fits(word, units)] or words), "")


def units_above(lines: Sequence[str], units: str, request: Request) -> list[str]:
    """The units in the nearest line that ends by stating one. A mere mention gets a note."""
    note = ""
    for line in reversed(lines):
        text = " ".join(line.lstrip('#%/" \t').split())
        found = list(_mentions(text, units))
        plain = any(last and (marked or text.count(" ") < 3) for _, marked, last in found)
        if plain and not _ASIDE.search(text):
            return [word for word, marked, last in found if marked or last]
        if words := [word for word, _, _ in found if len(word) > 1]:
            note = note or (
                f"read in {units[0]}: {quoted(text)} mentions {words[0]}, but not plainly as the "
                f"unit of the values (a line such as '# in m{units[0]}' states one)"
            )
    request.notes.extend([note] if note else [])
    return []


def column_scales(
    names: list[str], above: Sequence[str], count: int, request: Request
) -> list[Decimal]:
    """The SI value of 1 in each of `count` columns, from their `names` or else the lines above."""
    if not (unit := request.unit):
        return [Decimal(1)] * count
    # Above a single column, a title looks just like a name, unless it has a unit in brackets.
    titles = [
        it
        for it in names
        if count == 1 and " " in it and (_ASIDE.search(it) or not _BRACKETED.search(it))
    ]
    own = [] if titles else [word for name in names if (word := unit_of(name, unit))]
    words = own or units_above([*above, *titles], unit, request)
    if wrong := [word for word in words if not _fits(word, unit)]:
        raise request.error(
            f"the unit {wrong[-1]} above the values does not fit; this file needs "
            f"{dimension_of(unit)}, in {unit}, m{unit}, u{unit} or n{unit}"
        )
    scales = [unit_scale(word, unit) or Decimal(1) for word in words]
    if {*scales} <= {1}:
        return [Decimal(1)] * count
    said = " and ".join(dict.fromkeys(words))
    if len(scales) != count and (own or len({*scales}) > 1):
        raise request.error(f"the header says {said}, but not for every column; give each a unit")
    request.notes.append(f"read in {said}, as the file says")
    return scales if len(scales) == count else scales[:1] * count


def _mentions(text: str, units: str) -> Iterator[tuple[str, bool, bool]]:
    """Each unit in `text`, whether a sign or "in" sets it off, and whether it ends the text."""
    text = _SPLIT_PREFIX.sub("", _PLURAL.sub("s", text[:400]))
    for match in _MENTION.finditer(text):
        lead, word = match.groups()
        # Headers are often all in one case. Among small letters, M stays mega.
        recased = word[:-1].lower() + word[-1].upper()
        cased = "[munpµμUNPΜ].|[sv]" + ("|M." if text.isupper() else "")
        if lead is not None and re.fullmatch(cased, word) and recased[-1] in units:
            word = word if lead == "in " and word.isupper() else recased
        # The ends of "chip A", "column_A" and "g_min" are words, and not units.
        wordlike = len(word) == 1 or dimension_of(word) == "a time"
        sure = lead is not None and (lead.strip() in ("(", "[") or _fits(word, units))
        if dimension_of(word) and (sure or not wordlike):
            yield word, lead is not None, not text[match.end() :].strip(' )].:,;"')


def _fits(word: str, units: str) -> bool:
    scales = {unit: unit_scale(word, unit) for unit in units}
    return any(scale and (scale <= 1 or unit == "Ω") for unit, scale in scales.items())
