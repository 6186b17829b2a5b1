"""Delimited text: from lines to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

from .._base import MAX_ENTRIES, MAX_SIDE
from ._brackets import bracketed_rows, is_bracketed
from ._cells import EMPTY_CELL, CellRows, Kind, Row, kind_of
from ._lines import Line, read_lines
from ._request import Request, quoted
from ._table import TOO_LARGE, take_head

_SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", _SPACES)
_SAMPLE_WIDTH = 400

_EXCEL_ERROR = r"(?i:#(?:n/a|nv\b|[a-z/0]+[!?]|##+\s*(?:[,;\t]\s*[-\d#]|[,;])))"
_COMMENT = re.compile(rf'\s*(?!"?{_EXCEL_ERROR})(?:"?#|%|//|```)')
_END_COMMENT = re.compile(
    rf'(?<=[\d.,;"SV\]])[ \t]{{1,99}}(?!{_EXCEL_ERROR})(?:#|//)[^"]{{0,999}}$'
)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*$')
_WORD = re.compile(
    r'"[^"]*"|[^ \t]+'
    r"(?: (?:[pmunµμ]?[SVA]|[kMG]?(?:[ΩΩ]|[oO]hms?)|[(\[][^ ]{1,16}[)\]])(?![^ \t]))?"
)
_PAIR = re.compile(r"(?:[^\s,]+ +)?([+-]?\d+)(?:,(\d+)([eEdD][+-]?\d+)?)?(?:\s?[mµμu]?V)?")


def delimited_rows(lines: Iterable[Line], request: Request) -> CellRows:
    """The table in `lines`, with its delimiter found from the first of them."""
    request.refuse_key()
    comments: list[Line] = []
    content = _content(iter(lines), comments, request)
    reach = 10 if "S" in request.unit else 1  # An instrument's preamble can be long.
    head = take_head(content, size=50_000 * reach, most=200 * reach)
    if is_bracketed(head):
        return bracketed_rows(chain(head, content), comments, request)
    sample = [line[:_SAMPLE_WIDTH].strip() for _, line in head[-200:] if line.strip()]
    delimiter = _delimiter(sample, request)
    if delimiter == "," and request.decimal is None and _is_one_column(sample, request):
        delimiter, request = _SPACES, replace(request, decimal="comma")
    if head and request.path.stat().st_size > 2 * MAX_ENTRIES:
        # Counting lines takes a second, and reading numbers up to the limit a minute.
        width = len(_split(head[-1][1], delimiter, request.unit)) - 2
        if (
            width * sum(1 for _ in _content(read_lines(request), [], request))
            > MAX_ENTRIES + 64 * width
        ):
            raise request.error(TOO_LARGE)
    rows = _rows(chain(head, content), delimiter, request)
    return CellRows(rows, request, delimiter == _SPACES, comments, dict(head))


def _content(lines: Iterator[Line], comments: list[Line], request: Request) -> Iterator[Line]:
    """Lines without their comments. A quoted cell that spans lines is put on one."""
    for number, line in lines:
        if number > 3 * MAX_SIDE or (len(line) > 2 * MAX_SIDE and _is_too_wide(line)):
            raise request.error(TOO_LARGE, number)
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


def _is_too_wide(line: str) -> bool:
    """Judged before the line is split, since a cell takes far more memory than its text."""
    most = MAX_SIDE + 64
    return max(map(line.count, "\t;|,")) > 2 * most or len(line.split(None, 2 * most)) > 2 * most


def _rows(lines: Iterable[Line], delimiter: str, request: Request) -> Iterator[Row]:
    empty = 0
    for number, line in lines:
        # pandas writes a missing value in a single column as "". Above a name, it is a blank line.
        if empty and kind_of(line, request.unit) != Kind.TEXT:
            break
        empty = number if line.strip() == '""' else 0
        # Tabs alone are a row of empty cells where tabs part the cells, and else a blank line.
        if not empty and (delimiter == "\t" or not line.isspace()):
            yield number, _split(line, delimiter, request.unit)
    if empty:
        raise request.error(EMPTY_CELL, empty, 1)


def _split(line: str, delimiter: str, unit: str) -> list[str]:
    if delimiter == _SPACES:
        simple = line.isascii() and '"' not in line and not (unit and re.search("[SVAm]", line))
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
    if delimiter == "," and re.search(r"\S(\t|  +)[-+]?\d+$", cells[0]):  # A decimal comma.
        return 0
    first, *rest = kinds = [kind_of(cell, unit) for cell in cells[:12]]
    if Kind.NUMBER in kinds and first != Kind.BROKEN and not {Kind.BROKEN, Kind.TEXT} & {*rest}:
        return 1
    torn = any(
        it != Kind.NUMBER and re.match(r"\s*\d+\s", cell)
        for it, cell in zip(kinds, cells, strict=False)
    )
    return (0.1 if torn or Kind.BROKEN in kinds else 0.4) * kinds.count(Kind.NUMBER) / len(kinds)


def _is_one_column(sample: list[str], request: Request) -> bool:
    """Whether lines such as `0,25` hold one number with a decimal comma, and not two."""
    matches = [_PAIR.fullmatch(line) for line in sample]
    start = next((at for at, match in enumerate(matches) if match), len(sample))
    pairs = [match for match in matches if match and match[2]]
    two_above = any(re.fullmatch(r"[^,]*,\S[^,]*", line) for line in sample[:start][-1:])
    if not pairs or not all(matches[start:]) or two_above or "S" in request.unit:
        return False
    # Nobody writes a whole number as -0, 05 or 1234e-7.
    if any(it[1] == "-0" or re.match(r"0\d", it[2]) or (it[3] and it[2][2:]) for it in pairs):
        return True
    fault = f"{quoted(pairs[0][0])} could be two numbers, or one with a decimal comma"
    if request.unit or any(len(pair[2]) > 1 for pair in pairs) or {p[1] for p in pairs} == {"0"}:
        raise request.doubt("decimal", fault)
    request.notes.append(f"{fault}: read as two, unless you {request.advice('decimal', 'comma')}")
    return False
