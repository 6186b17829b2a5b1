"""From a text file to rows of cells.

`read_lines` deals with encodings and line ends. `delimited_rows` drops comments, finds the
delimiter and splits the lines. It also takes arrays in brackets, as NumPy, PyTorch, MATLAB and JSON
print them.
"""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice

from .._base import MAX_ENTRIES, MAX_SIDE
from ._cells import EMPTY_CELL, CellRows, Kind, Line, Row, kind_of
from ._request import Request, quoted
from ._table import TOO_LARGE, take_head

_MAX_LINE = 32 * MAX_SIDE
_MOST_SKIPPED = MAX_SIDE + 1024
"""Blank lines and comments: enough for one after each row of the longest table."""

_BYTE_ORDER_MARKS = {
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
    """`text` with typographic signs as their ASCII equivalents, and without invisible marks."""
    return text.translate(_PLAIN)


def _encoding(request: Request) -> str:
    """The encoding, from a byte-order mark or from where the zero bytes of UTF-16 lie."""
    with open(request.path, "rb") as file:
        start = file.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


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


def delimited_rows(request: Request) -> CellRows:
    """The table in a text file, with its delimiter found from the first lines."""
    request.refuse_key()
    comments: list[Line] = []
    content = _content(read_lines(request), comments, request)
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
        length = sum(1 for _ in _content(read_lines(request), [], request))
        if width * (length - 64) > MAX_ENTRIES:
            raise request.error(TOO_LARGE)
    rows = _rows(chain(head, content), delimiter, request)
    return CellRows(rows, request, delimiter == _SPACES, comments, dict(head))


def _content(lines: Iterator[Line], comments: list[Line], request: Request) -> Iterator[Line]:
    """The lines without their comments, which go into `comments`.

    A quoted cell that spans lines is put on one.
    """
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
    """Whether a line has too many cells. This does not split it all, to save memory."""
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
        delimiter: sum(_delimiter_score(line, delimiter, request.unit) for line in sample)
        for delimiter in _DELIMITERS
    }
    if request.decimal == "comma" and not any(re.search(r'"[-+]?\d+,\d', line) for line in sample):
        scores[","] = 0
    best = max(scores.values())
    return next((delimiter for delimiter in scores if scores[delimiter] > best / 2), _SPACES)


def _delimiter_score(line: str, delimiter: str, unit: str) -> float:
    """How well `delimiter` splits `line` into numbers: 1 if fully, apart from any label."""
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
    # A cell such as "1 2" still has the true delimiter in it.
    cut_badly = any(
        it != Kind.NUMBER and re.match(r"\s*\d+\s", cell)
        for it, cell in zip(kinds, cells, strict=False)
    )
    return (
        (0.1 if cut_badly or Kind.BROKEN in kinds else 0.4) * kinds.count(Kind.NUMBER) / len(kinds)
    )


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


_OPENING = re.compile(r"\s*([\w.]+\s*=\s*)?(?:[\w.]+\()?(?=\[\s*(?:[-+.\d\[]|nan|inf|$))", re.I)
_CLOSING = re.compile(r"[\s,;)]*(?:(?:dtype|shape|device|requires_grad|grad_fn)=[^\[\]]*)?")
_BETWEEN = re.compile(r"\s*,\s*|\s+")
_PIECE = re.compile(r"[\[\];]|[^\[\];]+")


def is_bracketed(head: list[Line]) -> bool:
    """Whether the first lines, without their comments, open an array."""
    return bool(_OPENING.match(" ".join(line[:200] for _, line in head[:2])))


def bracketed_rows(lines: Iterable[Line], comments: list[Line], request: Request) -> CellRows:
    """The array's rows. Every cell is a value: brackets hold no header and no labels."""
    lines = iter(lines)
    number, first = next(lines)
    named = "=" in first.partition("[")[0]
    rows = _between_brackets(
        chain([(number, "".join(first.partition("[")[1:]))], lines), named, request
    )
    values = replace(request, header=False, labels=False, decimal="point")
    return CellRows(rows, values, comments=comments)


def _between_brackets(lines: Iterator[Line], named: bool, request: Request) -> Iterator[Row]:
    """The rows inside the brackets. `named` says that `NAME =` came first, as in MATLAB."""
    depth = deepest = start = 0
    cells: list[str] = []
    for number, line in lines:
        line = re.sub(r"(?<=[\s;\]])%.*", "", line) if "%" in line else line
        if "..." in line:
            fault = "'...' stands for values that were not printed; save the array with numpy.save"
            raise request.error(fault, number)
        for match in _PIECE.finditer(line):
            piece = match[0]
            if piece == "[" and depth < 2 and not cells and (depth or not named or not deepest):
                depth += 1
                deepest = max(deepest, depth)
            elif piece in "];" and depth:
                yield from [(start, cells)] if cells else []
                cells, depth = [], depth - (piece == "]")
            elif depth and depth == deepest and piece != "[":
                start = start if cells else number
                cells += _BETWEEN.split(piece.strip().removesuffix(",").strip(), MAX_SIDE)
                cells = cells if any(cells) else []
            elif not _CLOSING.fullmatch(piece):
                fault = f"{quoted(piece)} is out of place; keep one array of one or two axes a file"
                raise request.error(fault, number)
        # MATLAB ends a row with its line, and NumPy wraps a vector: inputs are taken for that.
        wrapped = line.rstrip().endswith(",") or (request.unit == "V" and not named)
        if cells and (len(cells) > MAX_SIDE or (deepest == 1 and not wrapped)):
            yield start, cells
            cells = []
    if depth:
        raise request.error("a bracket does not close, so the array is cut short; save it again")
