"""What each column holds, and which two make the pair of target and measurement."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ...._base import InputError, dimension_of, option, printable
from .._request import Request, quoted

Asked = Mapping[str, int | str | None]
"""The column that the user has named for each role, if any."""

LEVEL = re.compile(
    r"(?<![^\W_]|\.)(?<!\d_)(\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?) ?"
    r"([pnuUµμm]?S|[kKMG]?(?:[ΩΩ]|[oO]hms?))(?![^\W_])"
)
"""A conductance or resistance in a name, as above the column of one target."""

_ROLES = {
    "target": "target(?:s|ed)?|tgt|targ|nominal|desired|intended|ideal|expected|set ?point",
    "measured": "meas(?:ured|urements?)?|actual|achieved|observed|read(?:back|out|ing)?",
}
_SUBSCRIPTS = "|".join([*_ROLES.values(), "set|prog|final|before|after|out|cell|dut|on|off|[hl]rs"])
"""What follows G, R, I or V with nothing between, as in Gmeas."""

_QUANTITIES = {
    "S": "g|conductances?",
    "Ω": "r|res|resistances?",
    "A": "i|currents?",
    "V": "v|voltages?",
}
_SIDE = re.compile(
    r"\b(std|stdev|stddev|sd|sigma|dev|deviation|var|variance|err|error|delta|diff|ratio|tol"
    r"|tolerance|uncertainty|noise|min|max|t|time|timestamp|date|temp|temperature|index|idx|id|no"
    r"|nr|n|num|number|count|pulses|width|compliance|range|unnamed|mean|avg|average|median|series"
    r"|load)\b|[%°σδ]"
    r"|^(device|cell|chip|die|wafer|row|col|cycle|sample|run|step|trial|address)$"
)


@dataclass(frozen=True)
class Heading:
    """A column of numbers. Its `unit` is as written or `assumed`, and it `counts` if an index."""

    at: int
    name: str
    unit: str
    counts: bool = False
    assumed: bool = False

    def __str__(self) -> str:
        return f"column {self.at + 1}" + (f" {quoted(self.name)}" if self.name else "")

    @property
    def role(self) -> str:
        return role_of(self.name)

    @property
    def quantity(self) -> str:
        """The SI unit that goes with the unit, or else with the name, or ""."""
        return si_of(self.unit) if self.unit else next(iter(self._named), "")

    @property
    def is_side(self) -> bool:
        """Whether it is a time, an index, a spread or the like, or contradicts itself."""
        clash = self.unit and self.quantity not in (self._named or _QUANTITIES)
        return bool(self.counts or clash or _SIDE.search(_words(self.name, self.unit)))

    @property
    def is_bare(self) -> bool:
        """Whether the name is only a quantity, as in "G (uS)"."""
        return bool(re.fullmatch("|".join(_QUANTITIES.values()), _words(self.name, self.unit)))

    @property
    def _named(self) -> list[str]:
        return _said(_QUANTITIES, _words(self.name, self.unit))


def si_of(unit: str) -> str:
    """One of S, Ω, A and V for a unit of that kind, or ""."""
    return next((si for si in _QUANTITIES if dimension_of(unit) == dimension_of(si)), "")


def role_of(name: str) -> str:
    """The role, target or measured, if `name` says one and not the other, or ""."""
    roles = _said(_ROLES, _words(name))
    return roles[0] if len(roles) == 1 else ""


def count_roles(names: Iterable[str]) -> int:
    """How many of the two roles a row names."""
    return len({*map(role_of, names)} - {""})


def choose_pair(
    headings: list[Heading], asked: Asked, current: bool, request: Request
) -> list[Heading]:
    """The target's column and the measurement's. `current` prefers a current to a conductance."""
    found = {
        role: [_find(headings, role, key, request)]
        for role, key in asked.items()
        if key is not None
    }
    free = [
        it for it in headings if not (it.is_side or it.quantity == "V" or [it] in found.values())
    ]
    rest = [it for it in free if not it.role]
    targets = found.get("target") or _preferred([it for it in free if it.role == "target"], "SΩA")
    readings = [it for it in free if it.role == "measured"]
    if targets and readings and all(it.quantity == "A" for it in readings):
        readings += [it for it in rest if it.is_bare]
    measured = found.get("measured") or _preferred(readings, "ASΩ" if current else "SΩA")
    if not targets and not measured and len(rest) == 2:
        return rest
    pair = [*(targets or rest), *(measured or rest)]
    if len(pair) != 2 or pair[0] == pair[1] or not (rest or (targets and measured)):
        raise undecided("cannot tell which columns are target and measured", headings, request)
    return pair


def undecided(fault: str, headings: list[Heading], request: Request) -> InputError:
    """An error that lists the columns, and the options that choose among them."""
    first = request.error(
        f"{fault}; choose with {option('target', 1)} and {option('measured', 2)}, by number or "
        "name, or head each column with its target, as in '10 uS'"
    )
    listed = [f"  {it}: {it.unit or 'no unit'}" for it in headings[:40]]
    return InputError("\n".join([str(first), *map(printable, listed)]))


def _preferred(columns: list[Heading], order: str) -> list[Heading]:
    """Of one reading in several quantities, as in I_meas and G_meas, the first in `order`."""
    if len({it.quantity for it in columns} - {""}) < len(columns):
        return columns
    return sorted(columns, key=lambda it: order.index(it.quantity))[:1]


def _find(headings: list[Heading], role: str, key: int | str, request: Request) -> Heading:
    """By its name, its number from 1, or a part of its name."""
    text = str(key).strip().lower()
    if text.isdecimal():
        found = [it for it in headings if str(it.at + 1) == text]
    else:
        found = [it for it in headings if it.name.lower() == text]
        found = found or [it for it in headings if text in it.name.lower()]
    if len(found) != 1:
        fault = f"{option(role, key)} fits {len(found)} columns of numbers"
        raise undecided(fault, headings, request)
    return found[0]


def _said(patterns: Mapping[str, str], words: str) -> list[str]:
    return [key for key, pattern in patterns.items() if re.search(rf"\b({pattern})\b", words)]


def _words(name: str, unit: str = "") -> str:
    """A name's words in lower case, without its unit: "g meas" for G_meas_uS and for Gmeas."""
    name = LEVEL.sub("", name[:200])
    if unit:
        name = re.sub(rf"(?i)(?<=[\W_]){re.escape(unit)}(?![^\W_])", "", name)
    words = re.findall(r"[%°σδ]|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return re.sub(rf"\b([griv])(?=(?:{_SUBSCRIPTS})\b)", r"\1 ", " ".join(words))
