"""Numbers, tables and users' own words as text for a terminal."""

import math
import unicodedata
from collections.abc import Sequence

_BEYOND_CP1252 = str.maketrans(
    {"≤": "<=", "≥": ">=", "−": "-", "σ": "sigma", "κ": "kappa", "ν": "nu", "Ω": "ohm"}
)
_PREFIXES = dict(
    zip(range(-18, 10, 3), ["a", "f", "p", "n", "µ", "m", "", "k", "M", "G"], strict=True)
)


def quantity(value: float | None, unit: str = "", digits: int = 4) -> str:
    """A number for people: "12.34 µW". Only a value with a unit gets a prefix."""
    if value is None:
        return "undefined"
    rounded = float(f"{value:.{digits}g}")
    exponent = 3 * math.floor(math.log10(abs(rounded)) / 3) if 0 < abs(rounded) < math.inf else 0
    if not unit or exponent not in _PREFIXES:
        return f"{value:.{digits}g} {unit}".rstrip()
    return f"{rounded / 10.0**exponent:.{max(digits, 3)}g} {_PREFIXES[exponent]}{unit}"


def percent(share: float | None, *, signed: bool = False) -> str:
    """A share with about two significant digits, and more where it is large."""
    if share is None:
        return "–"
    size = abs(share) * 100
    style = ".3g" if size >= 1e4 else ".0f" if size >= 100 else ".1f" if size >= 1 else ".2g"
    return f"{share * 100:{'+' * signed}{style}}%" if size >= 1e-6 else "0%"


def legible(text: str) -> str:
    """`text` with those of our symbols spelt out that a Western Windows stream cannot hold."""
    return text.translate(_BEYOND_CP1252)


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that it cannot act on a terminal."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cf", "Cs") else letter
        for letter in str(text)
    )


class TextTable(str):
    """A table as text, which keeps its `cells` for a notebook."""

    cells: list[list[str]]


def table(header: Sequence[str], rows: Sequence[Sequence[object]], *, left: int = 1) -> TextTable:
    """Aligned columns: the first `left` to the left, and the others to the right."""
    lines = [[legible(printable(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = TextTable(
        "\n".join(
            "  ".join(
                cell.ljust(width) if index < left else cell.rjust(width)
                for index, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )
    )
    text.cells = lines
    return text
