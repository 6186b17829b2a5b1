"""The cells of a table: whether each is a number, which number, and in what unit.

A cell may have a decimal point or comma, separators of thousands, and a unit of its own. A unit may
also be stated in a column's name, a title or a comment.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum, auto

from .._base import InputError, dimension_of, unit_scale
from ._request import Request, quoted

Line = tuple[int, str]
"""A line's number and its text."""

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_CELL = re.compile(r"([+-]?)([\d.,'\xa0]{0,400}\d\.?)(?:[eEdD]([+-]?\d{1,4}))?\s?(\D{0,16})")
_MANTISSAS = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,'\xa0]\d{3})+)(?:\.(\d*))?"),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.'\xa0]\d{3})+)(?:,(\d+))?"),
}
_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity|∞)|n/?a|<na>|nat|null|none|missing|true|false|[-—?.*#]+"
    r"|#(n/a|nv|[a-z/0]+[!?])",
    re.IGNORECASE,
)
_NUMBER_START = re.compile(r'[-+(\[{<>~≈$€£=" ]*[.,]?\d|np\.|tensor\(')
_WORDY = re.compile(r"(?!np\.|tensor\().*[^\W\d_]{4}|\d+([-/.])\d+\1\d\d+\b|\d+:\d\d")


EMPTY_CELL = "the cell is empty; fill it in, with 0 only if you mean zero"


@dataclass(frozen=True)
class CellRows:
    """A table as text, from a text file or a sheet, with the `request` to read it by.

    Attributes:
        spaced: Whether spaces separate the cells, so that a title's words look like cells too.
        comments: The comments, which are added as `rows` are read.
        lines: The first lines as they were written, by number.
    """

    rows: Iterator[Row]
    request: Request
    spaced: bool = False
    comments: Sequence[Line] = ()
    lines: Mapping[int, str] = field(default_factory=dict)


class Kind(Enum):
    """What a cell looks like. Only TEXT may be skipped as a title, header or label.

    MISSING is a mark such as NaN or N/A, and BROKEN starts like a number but is none.
    """

    EMPTY = auto()
    NUMBER = auto()
    MISSING = auto()
    BROKEN = auto()
    TEXT = auto()


def kind_of(cell: str, unit: str) -> Kind:
    """The kind of `cell` in a table of `unit`."""
    cell = bare(cell)
    if not cell:
        return Kind.EMPTY
    if _readings(cell, unit)[0]:
        return Kind.NUMBER
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    if "S" in unit and dimension_of(suffix_of(cell)) == dimension_of("s"):
        return Kind.TEXT  # A time such as "1 h" labels a measurement.
    return Kind.BROKEN if _NUMBER_START.match(cell) and not _WORDY.match(cell) else Kind.TEXT


def bare(cell: str) -> str:
    """`cell` without padding or the quotes that spreadsheets add."""
    cell = cell.strip()
    if cell.endswith('"') and cell.startswith(('"', '="')):
        cell = cell.partition('"')[2][:-1]
    return cell.strip("'").strip()


def suffix_of(cell: str) -> str:
    """The unit after the number in `cell`, or ""."""
    match = _CELL.fullmatch(bare(cell))
    return match[4] if match and dimension_of(match[4]) else ""


def filled(cells: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    length = len(cells) if any(cells) else 0
    while length and not cells[length - 1].strip():
        length -= 1
    return length


def counts_from(cells: list[str], start: int) -> bool:
    """Whether `cells` are the whole numbers from `start` on, as an index is."""
    return bool(cells) and cells == [str(start + at) for at in range(len(cells))]


class Numbers:
    """Turns rows of cells into floats in SI units, and holds a table to one decimal mark.

    `columns` are the cells' places in the table. `scales` has the SI value of 1 in each column, for
    cells without a unit of their own. `units` are the columns' SI units, if those differ.
    """

    def __init__(
        self,
        request: Request,
        columns: Sequence[int],
        scales: Sequence[Decimal],
        units: Sequence[str] = (),
    ) -> None:
        self._units = dict(zip(columns, units, strict=False))
        self._request, self._columns, self._scales = request, columns, scales
        self._scaled = any(scale != 1 for scale in scales)
        self._mark: str | None = request.decimal
        self._unsure: InputError | None = None

    def row(self, line: int, cells: list[str]) -> list[float]:
        """The values of one row's cells."""
        if not self._scaled and (values := self._plain_row(cells)):
            return values
        return [
            self._value(bare(cell), scale, line, column + 1)
            for cell, scale, column in zip(cells, self._scales, self._columns, strict=True)
        ]

    def finish(self) -> None:
        """Refuse a table in which every comma might separate thousands."""
        if self._unsure:
            raise self._unsure

    def _plain_row(self, cells: list[str]) -> list[float] | None:
        """The fast way, for rows in which there is nothing to decide."""
        text = "\0".join(cells)
        if "_" in text or ("." in text and self._mark != "point"):
            return None
        if self._mark == "comma" and not self._unsure:
            cells = text.replace(",", ".").split("\0")
        try:
            values = list(map(float, cells))
        except ValueError:
            return None
        return values if math.isfinite(sum(values)) else None

    def _value(self, cell: str, scale: Decimal, *place: int) -> float:
        unit = self._units.get(place[1] - 1, self._request.unit)
        readings, own_scale = _readings(cell, unit)
        if not readings:
            raise self._request.error(self._fault(cell, unit, place[1]), *place)
        digits = readings.get(self._request.decimal or self._infer_mark(cell, readings, place))
        if digits is None:
            fault = f"{quoted(cell)} is not a number with a decimal {self._mark}"
            raise self._request.error(f"{fault}; check {self._request.option('decimal')}", *place)
        scale = own_scale or scale
        value = float(digits if scale == 1 else Decimal(digits) * scale)
        if not math.isfinite(value):
            raise self._request.error(f"{quoted(cell)} is too large; rescale the values", *place)
        return value

    def _infer_mark(self, cell: str, readings: dict[str, str], place: tuple[int, ...]) -> str:
        """The decimal mark of a cell, which must not contradict those of earlier cells."""
        if readings.get("point") == readings.get("comma"):
            return "point"
        sure = len(readings) == 1
        mark = next(iter(readings)) if sure else "comma" if "," in cell else "point"
        if self._mark not in (None, mark):
            fault = (
                f"{quoted(cell)} seems to have a decimal {mark}, but earlier cells have a "
                f"{self._mark}. Correct it, or if one of them separates thousands and the other "
                "decimals"
            )
            raise self._request.doubt("decimal", fault, *place)
        if sure:
            self._unsure = None
        elif mark == "comma" and self._mark is None:
            fault = f"the comma in {quoted(cell)} could mark decimals or thousands"
            self._unsure = self._request.doubt("decimal", fault, *place)
        self._mark = mark
        return mark

    def _fault(self, cell: str, unit: str, column: int) -> str:
        """Why `cell` is no number, and what to do about it."""
        if not cell or _MISSING.fullmatch(cell):
            fault = f"{quoted(cell)} is not a finite number" if cell else "the cell is empty"
            if self._units:  # A stand-in for a measurement would count as a huge error.
                return f"{fault}; if nothing was measured, delete the row"
            return f"{fault}; replace it" if cell else EMPTY_CELL
        if (match := _CELL.fullmatch(cell)) and (found := dimension_of(match[4])):
            return f"{quoted(cell)} is {found}; this column needs {dimension_of(unit) or 'no unit'}"
        hint = f", or {self._request.advice('labels', True)} if the column names the rows"
        could_label = column == 1 and not self._units
        return f"{quoted(cell)} is not a number; correct it{hint if could_label else ''}"


def _readings(cell: str, unit: str) -> tuple[dict[str, str], Decimal | None]:
    """The cell in Python's spelling under each decimal mark that fits, and its own unit."""
    if not (match := _CELL.fullmatch(cell)):
        return {}, None
    sign, mantissa, exponent, suffix = match.groups()
    # A bare prefix is not enough in a file: "1m" or "4k" is likelier a label.
    is_unit = suffix and (suffix == "%" or dimension_of(suffix))
    scales = (unit_scale(suffix, one) for one in unit or [""])
    scale = next(filter(None, scales), None) if is_unit else None
    if suffix and scale is None:
        return {}, None
    readings = {}
    for mark, pattern in _MANTISSAS.items():
        if parts := pattern.fullmatch(mantissa):
            whole = parts[1] if parts[1].isdecimal() else re.sub(r"\D", "", parts[1])
            readings[mark] = f"{sign}{whole}.{parts[2] or ''}e{exponent or 0}"
    return readings, scale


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
    """The units in the nearest of the `lines` above a table that ends by stating one.

    A unit that is only mentioned is not applied, and gets a note.
    """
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
    """Each unit in `text`, with two flags: whether it is marked as one, and whether it comes last.

    A unit is marked by a sign or the word "in", as in "V_mV", "V (mV)" and "in mV".
    """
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
    """Whether `word` is one of the SI `units`. Only ohms may have a prefix above 1, as in kΩ."""
    scales = {unit: unit_scale(word, unit) for unit in units}
    return any(scale and (scale <= 1 or unit == "Ω") for unit, scale in scales.items())
