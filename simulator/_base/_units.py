"""Quantities as people type them: `1e-6`, `100uS`, `100 µS`, `5k`, `5 kΩ`, `2%`."""

import math
import re
import unicodedata
from decimal import Decimal
from functools import lru_cache

from ._checks import number
from ._errors import InputError

_DIMENSIONS = {
    "S": ("a conductance", "100uS", ("siemens", "mho", "℧")),
    "Ω": ("a resistance", "5kohm", ("ohm", "ohms")),
    "V": ("a voltage", "200mV", ("volt", "volts")),
    "A": ("a current", "10uA", ("amp", "amps")),
    "W": ("a power", "50uW", ("watt", "watts")),
    "J": ("an energy", "0.7pJ", ("joule", "joules")),
    "Hz": ("a frequency", "10MHz", ("hertz", "hz")),
    "s": ("a time", "250ns or 2h", ("sec", "second", "seconds")),
    "": ("a plain number", "0.05 or 5%", ()),
}
_SECONDS = {
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86_400),
    **dict.fromkeys(("week", "weeks"), 604_800),
    **dict.fromkeys(("y", "yr", "year", "years"), 31_557_600),
}
_PREFIX_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M"}
# The rarer prefixes are likelier to be typing slips: 1E, 5R, 1y.
_EXPONENTS = {"": 0} | dict(
    zip("TGMkKmuμnpf", (12, 9, 6, 3, 3, -3, -6, -6, -9, -12, -15), strict=True)
)
_QUANTITY = re.compile(r"([+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?)\s*(.*)", re.ASCII)


def parse_quantity(value: object, unit: str, name: str) -> float:
    """A finite number in SI units, from a number or from text with an optional prefix and unit.

    `unit` is "S", "Ω" (or "ohm"), "V", "A", "W", "J", "Hz", "s", or "" for a plain number, which
    may be a percentage. `name` is what messages call the value.
    """
    if not isinstance(value, str):
        return number(name, value)
    unit = "Ω" if unit == "ohm" else unit
    kind, example, _ = _DIMENSIONS[unit]
    match = _QUANTITY.fullmatch(value.replace("−", "-").strip())
    if match and unit == "s" and match[2] in ("m", "M"):
        raise InputError(
            f"{name} = {value!r} is unclear; write ms for milliseconds, min for minutes, "
            "and months in days, as 30d"
        )
    if match and (scale := unit_scale(match[2].strip(), unit)) is not None:
        # In decimal, so that 100uS is the same float as 100e-6.
        result = float(Decimal(match[1]) * scale)
        if not math.isfinite(result):
            raise InputError(f"{name} = {value!r} is too large")
        return result
    if re.search(r"\d,\d", value):
        fault = "has a comma; write decimals with a point and thousands with nothing"
    elif match and (found := dimension_of(match[2].strip())):
        fault = f"is {found}"
    else:
        fault = "is not"
    raise InputError(f"{name} must be {kind}, such as {example}, but {value!r} {fault}")


@lru_cache(maxsize=256)
def dimension_of(suffix: str) -> str | None:
    """What a unit measures, in words: "a resistance" for "kΩ". None if it is not a unit."""
    units = [unit for unit in _DIMENSIONS if unit and unit_scale(suffix, unit)]
    return _DIMENSIONS[units[0]][0] if len(units) == 1 else None


@lru_cache(maxsize=256)
def unit_scale(suffix: str, unit: str) -> Decimal | None:
    """One `suffix` ("µS", "k", "") in the SI `unit`, or None if it is of another kind."""
    suffix = unicodedata.normalize("NFKC", suffix)
    if not suffix:
        return Decimal(1)
    if unit == "s" and suffix in _SECONDS:
        return Decimal(_SECONDS[suffix])
    if unit == "" and suffix == "%":
        return Decimal("0.01")
    for word in _DIMENSIONS[unit][2]:
        suffix = re.sub(rf"(?i)[ -]?{word}$", unit, suffix)
    prefix = suffix.removesuffix(unit)
    exponent = _EXPONENTS.get(_PREFIX_WORDS.get(prefix.lower(), prefix))
    return None if exponent is None else Decimal(10) ** exponent
