"""Delimited text: from lines to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

from ...._base import Array
from .._lines import Line
from .._request import Request, quoted
from ._cells import EMPTY_CELL, Kind, Row, kind_of
from ._headers import measurement_columns
from ._table import read_table, take_head

_SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", _SPACES)
_SAMPLE_WIDTH = 400

_EXCEL_ERROR = r"(?i:#(?:n/a|nv\b|[a-z/0]+[!?]|##+\s*(?:[,;\t]\s*[-\d#]|[,;])))"
_COMMENT = re.compile(rf'\s*(?!"?{_EXCEL_ERROR})(?:"?#|%|//|```)')
_END_COMMENT = re.compile(rf'(?<=[\d.,;"SV])[ \t]{{1,99}}(?!{_EXCEL_ERROR})(?:#|//)[^"]{{0,999}}$')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: (?:[munµμ]?[SV]|[(\[][^ ]{1,16}[)\]])(?![^ \t]))?')
_PAIR = re.compile(r"(?:[^\s,]+ +)?([+-]?\d+)(?:,(\d+)([eEdD][+-]?\d+)?)?(?:\s?[mµμu]?V)?")


def read_delimited(lines: Iterable[Line], request: Request) -> Array:
    """The table in `lines`, with its delimiter found from the first of them."""
    request.refuse_key()
    comments: list[Line] = []
    content = _content(iter(lines), comments, request)
    head = take_head(content, size=50_000)
    sample = [line[:_SAMPLE_WIDTH].strip() for _, line in head if line.strip()]
    delimiter = _delimiter(sample, request)
    if delimiter == "," and request.decimal is None and _is_one_column(sample, request):
        delimiter, request = _SPACES, replace(request, decimal="comma")
    rows = _rows(chain(head, content), delimiter, request)
    if head and request.unit == "S":
        rows = chain(_commented_header(comments, head[0][0], delimiter), rows)
    table = read_table(rows, request, spaced=delimiter == _SPACES, comments=comments)
    if comments:
        more = f" and {len(comments) - 1} more" if len(comments) > 1 else ""
        request.notes.append(f"skipped the comment on line {comments[0][0]}{more}")
    return table


def _content(lines: Iterator[Line], comments: list[Line], request: Request) -> Iterator[Line]:
    """Lines without their comments. A quoted cell that spans lines is put on one."""
    for number, line in lines:
        if _COMMENT.match(line):
            comments.append((number, line[:_SAMPLE_WIDTH]))
            continue
        if ("#" in line or "//" in line) and (comment := _END_COMMENT.search(line)):
            comments.append((number, ""))
            line = line[: comment.start()]
        if '"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for _, more in islice(lines, 8):
                line += " " + more
                if more.count('"') % 2:
                    break
            else:
                raise request.error("a quote opens here and does not close", number)
        if "\t" in line or line.strip():
            yield number, line


def _commented_header(comments: list[Line], before: int, delimiter: str) -> list[Row]:
    """The last comment above line `before`, where `numpy.savetxt` puts a header, if it is one."""
    above = [(number, text.lstrip("#%/ ")) for number, text in comments if number < before]
    rows = [(number, _split(text, delimiter, "S")) for number, text in above[-1:]]
    return [row for row in rows if measurement_columns(row[1])]


def _rows(lines: Iterable[Line], delimiter: str, request: Request) -> Iterator[Row]:
    for number, line in lines:
        if line.strip() == '""':  # How pandas writes a missing value in a single column.
            raise request.error(EMPTY_CELL, number, 1)
        # Tabs alone are a row of empty cells where tabs part the cells, and else a blank line.
        if delimiter == "\t" or not line.isspace():
            yield number, _split(line, delimiter, request.unit)


def _split(line: str, delimiter: str, unit: str) -> list[str]:
    if delimiter == _SPACES:
        simple = line.isascii() and '"' not in line and not (unit and unit in line)
        return line.split() if simple else _WORD.findall(line)
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(delimiter)


def _delimiter(sample: list[str], request: Request) -> str:
    """The first delimiter that turns a good share of the lines into numbers.

    The order matters: commas and spaces also occur inside the cells of the others.
    """
    scores = {
        delimiter: sum(_fit(line, delimiter, request.unit) for line in sample)
        for delimiter in _DELIMITERS
    }
    if request.decimal == "comma" and not any(re.search(r'"[-+]?\d+,\d', line) for line in sample):
        scores[","] = 0
    best = max(scores.values())
    return next((delimiter for delimiter in scores if scores[delimiter] > best / 2), _SPACES)


def _fit(line: str, delimiter: str, unit: str) -> float:
    """1 for a row of numbers with or without a label, and less for a part of one."""
    cells = _split(line, delimiter, unit)
    if len(line) >= _SAMPLE_WIDTH - 1:
        del cells[-1:]
    if len(cells) < 2 or cells[0].count('"') % 2:
        return 0
    first, *rest = kinds = [kind_of(cell, unit) for cell in cells[:12]]
    if Kind.NUMBER in kinds and first != Kind.BROKEN and not {Kind.BROKEN, Kind.TEXT} & {*rest}:
        return 1
    return 0.4 * kinds.count(Kind.NUMBER) / len(kinds)


def _is_one_column(sample: list[str], request: Request) -> bool:
    """Whether lines such as `0,25` hold one number with a decimal comma, and not two."""
    matches = [_PAIR.fullmatch(line) for line in sample]
    start = next((at for at, match in enumerate(matches) if match), len(sample))
    pairs = [match for match in matches if match and match[2]]
    two_above = any(re.fullmatch(r"[^,]*,\S[^,]*", line) for line in sample[:start][-1:])
    if not pairs or not all(matches[start:]) or two_above or request.unit == "S":
        return False
    # Nobody writes a whole number as -0, 05 or 1234e-7.
    if any(it[1] == "-0" or re.match(r"0\d", it[2]) or (it[3] and it[2][2:]) for it in pairs):
        return True
    fault = f"{quoted(pairs[0][0])} could be two numbers, or one with a decimal comma"
    if request.unit or any(len(pair[2]) > 1 for pair in pairs) or {p[1] for p in pairs} == {"0"}:
        raise request.doubt("decimal", fault)
    request.notes.append(
        f"{fault}: read as two, unless you pass {request.option('decimal', 'comma')}"
    )
    return False
