"""Arrays in brackets, as NumPy, PyTorch, MATLAB and JSON print them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from .._base import MAX_SIDE
from ._cells import CellRows, Row
from ._lines import Line
from ._request import Request, quoted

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
    rows = _rows(chain([(number, "".join(first.partition("[")[1:]))], lines), named, request)
    values = replace(request, header=False, labels=False, decimal="point")
    return CellRows(rows, values, comments=comments)


def _rows(lines: Iterator[Line], named: bool, request: Request) -> Iterator[Row]:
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
