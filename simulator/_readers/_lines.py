"""The lines of a text file, whatever its encoding and line ends."""

import codecs
import re
from collections.abc import Iterator
from functools import partial

from .._base import MAX_SIDE
from ._request import Request

Line = tuple[int, str]

_MAX_LINE = 32 * MAX_SIDE
_MOST_SKIPPED = MAX_SIDE + 1024
"""Blank lines and comments: enough for one after each row of the longest table."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Digits and separators are the same in every legacy code page, so bytes that are not UTF-8 can be
# read as Windows-1252 without changing a number. They arrive here as lone surrogates.
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PLAIN = str.maketrans(
    {
        **{chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)},  # Full-width forms.
        **dict.fromkeys("−–‐‑﹣", "-"),
        **dict.fromkeys("“”„", '"'),
        **dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", ""),
        **dict.fromkeys("\u2009\u202f", "\xa0"),
        **{"’": "'", "\u3000": " "},
    }
)
_BINARY = re.compile(r"[\0-\x08]")


def read_lines(request: Request) -> Iterator[Line]:
    """Each line's number and text, without its end."""
    encoding = _encoding(request)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    skipped = 0
    with open(request.path, encoding=encoding, errors=errors) as file:
        for number, line in enumerate(iter(partial(file.readline, _MAX_LINE), ""), 1):
            if "\0" in line or (number == 1 and _BINARY.search(line, 0, 4096)):
                raise request.error(
                    "it is neither text nor an undamaged file of a known format; save it as .npy "
                    "or as CSV"
                )
            if len(line) == _MAX_LINE:
                raise request.error(f"the limit is {_MAX_LINE:,} characters a line", number)
            skipped += line.lstrip()[:1] in "#%/"
            if skipped > _MOST_SKIPPED:
                fault = f"the limit is {_MOST_SKIPPED:,} blank lines and comments; remove them"
                raise request.error(fault, number)
            line = line.rstrip("\n\x1a")
            yield number, line if line.isascii() else plain_text(line.translate(_LEGACY))


def plain_text(text: str) -> str:
    """`text` with typographic signs as their ASCII twins, and without invisible marks."""
    return text.translate(_PLAIN)


def _encoding(request: Request) -> str:
    with open(request.path, "rb") as file:
        start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
