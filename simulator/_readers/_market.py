"""Matrix Market files, through SciPy."""

import re
from collections.abc import Iterator
from io import BytesIO
from typing import Any

from .._base import check_shape
from ._array_files import dense
from ._lines import Line
from ._request import Request, quoted

_BANNER = re.compile(
    r"%%matrixmarket matrix (array|coordinate) (real|double|integer|unsigned-integer|pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_REAL = r"-?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_INDEX = r"\d{1,18}"


def read_market(lines: Iterator[Line], request: Request) -> Any:
    """The matrix in `lines`.

    SciPy reads a value only as far as it understands it, so that `1,5` and `1D-6` would both be 1.
    Each line is therefore checked, and handed over in a plain spelling.
    """
    from scipy.io import mmread

    request.refuse_key()
    words = ((number, " ".join(line.lower().split())) for number, line in lines if line.strip())
    number, first = next(words)
    if not (banner := _BANNER.fullmatch(first)):
        fault = "expected a real matrix, as in '%%MatrixMarket matrix coordinate real general'"
        raise request.error(fault, number)
    storage, field, symmetry = banner.groups()
    indices = [_INDEX] * (2 if storage == "coordinate" else 0)
    content = (line for line in words if not line[1].startswith("%"))
    number, size = next(content, (number, ""))
    if not re.fullmatch(" ".join([_INDEX] * (3 if indices else 2)), size):
        raise request.error(f"expected the size of the matrix, not {quoted(size)}", number)
    rows, columns, *count = map(int, size.split())
    check_shape(request.name, (rows, columns))
    if not rows * columns or (symmetry != "general" and rows != columns):
        raise request.error(f"a {symmetry} matrix cannot be {rows} × {columns}", number)
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    expected = count[0] if count else rows * columns if symmetry == "general" else triangle

    kind = "pattern" if field == "pattern" else "real"
    text = BytesIO()
    text.write(f"%%MatrixMarket matrix {storage} {kind} {symmetry}\n{size}\n".encode())
    entry = re.compile(" ".join(indices + [_REAL] * (kind == "real")), re.ASCII)
    found = _copy_entries(content, entry, text, request, bool(indices) and symmetry != "general")
    if found != expected:
        fault = f"it announces {expected:,} entries and holds {found:,}; save or download it again"
        raise request.error(fault)
    text.seek(0)
    matrix = mmread(text)
    return dense(matrix, request) if indices else matrix


def _copy_entries(
    lines: Iterator[Line], entry: re.Pattern[str], text: BytesIO, request: Request, mirrored: bool
) -> int:
    count, sides = 0, set()
    for number, line in lines:
        spelled = line.replace("d", "e").replace(" +", " ").removeprefix("+")
        if not entry.fullmatch(spelled):
            fault = (
                f"{quoted(line)} is not a finite entry of the kind that the first line announces"
            )
            raise request.error(fault, number)
        if mirrored:
            row, column = map(int, spelled.split()[:2])
            sides.add((row > column) - (row < column))
            if sides >= {-1, 1}:
                fault = "a symmetric file holds one triangle, and this has both; call it general"
                raise request.error(fault, number)
        text.write(spelled.encode() + b"\n")
        count += 1
    return count
