"""What the name of each column of measurements says, and which two columns make the pair.

A column's role is "target", "measured" or "". Its quantity is "S", "Ω", "A" or "V". Other columns
hold times, deviations, counts or circumstances such as the temperature.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from .._base import InputError, dimension_of, option
from ._request import Request, quoted, some_of

Asked = Mapping[str, int | str | None]
"""The column that the user has named for each role, if any."""

LEVEL = re.compile(
    r"(?<![^\W_]|\.)(?<!\d_)(\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?) ?"
    r"([pnuUµμm]?S|[kKMG]?(?:[ΩΩ]|[oO]hms?))(?![^\W_])"
)
"""A conductance or resistance in a name, as above the column of one target."""

MOMENT = re.compile(
    r"(?:(?i:at|after|time|t)[ _=]*){0,2}(?<![^\W_]|\.)(\d+(?:\.\d+)?(?:e[+-]?\d+)?) ?"
    r"([mµμun]?s|sec(?:onds?)?|min(?:utes?)?|h(?:r|ours?)?|d(?:ays?)?|weeks?|y(?:r|ears?)?)"
    r"(?![^\W_])"
)
"""A time in a name or a comment, as in "measured at time 1 s"."""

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
_TIME = re.compile(
    r"\b(times?|timestamp|date|delay|elapsed|age|wait|retention|duration|seconds|minutes|hours"
    r"|days)\b|^t\b"
)
_MEAN = re.compile(r"\b(mean|avg|averaged?|mu)\b|^[µμ]$")
_DEVIATION = re.compile(r"\b(std|stdev|stddev|sd|sigma|(st|standard) dev(iation)?)\b|σ")
_NO_READING = re.compile(
    r"\b(dev|deviation|var|variance|sem|err|error|delta|diff|ratio|tol|tolerance|uncertainty|noise"
    r"|min|max|compliance|range|series|load)\b|[%δ]"
)
_CIRCUMSTANCE = re.compile(
    r"\b(t|temp|temperature|index|idx|id|no|nr|n|num|number|count|pulses|width|unnamed|median)\b|°"
    r"|^(device|cell|chip|die|wafer|row|col|cycle|sample|run|step|trial|address)$"
)
_COUNT = re.compile(r"count|n|(n |num |number of )?(cells|devices|samples|measurements)")
_LISTED = 8


@dataclass(frozen=True)
class Heading:
    """A column of measurements at place `at`, counted from 0.

    Its `unit` is as the file writes it, unless it is `assumed`. `is_index` says that it only
    numbers the rows.
    """

    at: int
    name: str
    unit: str
    is_index: bool = False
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
    def is_time(self) -> bool:
        """Whether it is a time, by its unit or else by its name. "T (K)" is a temperature."""
        if self.unit:
            return dimension_of(self.unit) == dimension_of("s")
        return bool(_TIME.search(self._words)) and not (
            self._named or re.search(r"°|\WK\b", self.name)
        )

    @property
    def is_mean(self) -> bool:
        """Whether the name calls the values means."""
        return bool(_MEAN.search(self._words))

    @property
    def is_deviation(self) -> bool:
        """Whether it is a standard deviation, and not a standard error or that of the targets."""
        other = self.role == "target" or self._clashes or re.search(r"\berr", self._words)
        return bool(_DEVIATION.search(self._words)) and not other

    @property
    def is_count(self) -> bool:
        """Whether it could say how many measurements a row sums up."""
        return bool(_COUNT.fullmatch(self._words)) and not self.is_index

    @property
    def is_auxiliary(self) -> bool:
        """Whether it can be neither target nor measurement: a time, an index, a spread and so on.

        A word such as "temperature" does not rule out "measured at room temperature (uS)".
        """
        if self.is_index or self._clashes or self.is_time:
            return True
        if _DEVIATION.search(self._words) or _NO_READING.search(self._words):
            return True
        return self._is_circumstantial and not (self.role and self.quantity)

    @property
    def is_qualified(self) -> bool:
        """Whether the name adds "mean" or a circumstance. A plainer column is preferred."""
        return self.is_mean or self._is_circumstantial

    @property
    def is_bare(self) -> bool:
        """Whether the name is only a quantity, as in "G (uS)"."""
        return bool(re.fullmatch("|".join(_QUANTITIES.values()), self._words))

    @property
    def _is_circumstantial(self) -> bool:
        return bool(_CIRCUMSTANCE.search(self._words) or _TIME.search(self._words))

    @property
    def _clashes(self) -> bool:
        """Whether the unit is not electrical, or contradicts the name, as in "voltage (uS)"."""
        return bool(self.unit) and self.quantity not in (self._named or _QUANTITIES)

    @property
    def _words(self) -> str:
        return _words(self.name, self.unit)

    @property
    def _named(self) -> list[str]:
        """The quantities that the name speaks of."""
        return _said(_QUANTITIES, self._words)


def siemens_or_seconds(name: str, unit: str, written: str) -> str:
    """The unit of a column that could be in siemens or seconds: "g_meas_ms", "delay (s)".

    Headers are often all in one case, so the name decides. `unit` is the reading in siemens, and
    `written` is the text that it was taken from.
    """
    if si_of(unit) != "S" or len(unit) > 2:
        return unit
    column, as_written = Heading(0, name, unit), re.search(rf"(?<![^\W_]){unit}\b", written)
    if _TIME.search(column._words) and not column._named:
        is_time = not as_written or written.isupper()
    else:
        is_value = column.role or column.is_mean or column.is_deviation or column._named
        in_lower_case = re.search(rf"(?<![^\W_]){unit.lower()}\b", written) is not None
        is_time = in_lower_case and not (as_written or is_value or LEVEL.search(name))
    return unit.lower() if is_time else unit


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
    """The target's column and the measurement's: those `asked` for, or else those named so.

    Two columns without roles are taken in their order. With `current`, a measured current is
    preferred to a conductance.
    """
    found = {
        role: [find_column(headings, role, key, request)]
        for role, key in asked.items()
        if key is not None
    }
    usable = [
        it
        for it in headings
        if not (it.is_auxiliary or it.quantity == "V" or [it] in found.values())
    ]
    free = [it for it in usable if not it.is_qualified]
    rest = [it for it in free if not it.role]
    qualified = [it for it in usable if it.is_qualified]
    targets = found.get("target") or _preferred(
        _with_role(free, "target") or _with_role(qualified, "target"), "SΩA"
    )
    readings = _with_role(free, "measured")
    if not readings and not (targets and any(it.is_bare for it in rest)):
        readings = _with_role(qualified, "measured") or _with_role(qualified, "")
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
    listed = [
        f"{it.at + 1} {quoted(it.name)}{' (a time)' if it.is_time else ''}" for it in headings
    ]
    columns = f"the columns of numbers are {some_of(listed, _LISTED)}"
    if not any(it.name for it in headings):
        columns = f"the columns of numbers, {len(headings):,} in all, have no names"
    first = request.error(
        f"{fault}; choose with {option('target', 1)} and {option('measured', 2)}, by number or "
        "name, or head each column with its target, as in '10 uS'"
    )
    return InputError(f"{first}\n{columns}")


def _with_role(columns: list[Heading], role: str) -> list[Heading]:
    return [it for it in columns if it.role == role]


def _preferred(columns: list[Heading], order: str) -> list[Heading]:
    """Of one reading in several quantities, as in I_meas and G_meas, the first in `order`."""
    if len({it.quantity for it in columns} - {""}) < len(columns):
        return columns
    return sorted(columns, key=lambda it: order.index(it.quantity))[:1]


def find_column(headings: list[Heading], role: str, key: int | str, request: Request) -> Heading:
    """The column that `key` stands for: by its name, its number from 1, or a part of its name."""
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
    """The keys of those `patterns` that occur in `words`."""
    return [key for key, pattern in patterns.items() if re.search(rf"\b({pattern})\b", words)]


def _words(name: str, unit: str = "") -> str:
    """A name's words in lower case, without its unit: "g meas" for G_meas_uS and for Gmeas."""
    name = MOMENT.sub("", LEVEL.sub("", name[:200]))
    if unit:
        name = re.sub(rf"(?i)(?<=[\W_]){re.escape(unit)}(?![^\W_])", "", name)
    words = re.findall(r"[%°σδ]|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return re.sub(rf"\b([griv])(?=(?:{_SUBSCRIPTS})\b)", r"\1 ", " ".join(words))
