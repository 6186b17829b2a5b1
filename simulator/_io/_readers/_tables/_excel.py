"""Excel workbooks, through openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

from ...._base import Array, require
from .._lines import plain_text
from .._request import Request
from .._source import MAX_UNPACKED_BYTES, check_size
from ._cells import Kind, Row, kind_of
from ._table import read_table

_Values = Iterator[tuple[Any, ...]]
_EXCEL_ROWS = 1 << 20


def read_xlsx(request: Request) -> Array:
    """The table on one sheet. Sheets without numbers do not count."""
    openpyxl = require("openpyxl", extra="formats", purpose="reading .xlsx")
    with zipfile.ZipFile(request.path) as archive:
        size = sum(info.file_size for info in archive.infolist())
    check_size(f"{request.name}, unpacked,", size, MAX_UNPACKED_BYTES)
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.

        def sheets(*, results: bool) -> dict[str, Any]:
            file = stack.enter_context(open(request.path, "rb"))
            book = openpyxl.load_workbook(file, read_only=True, data_only=results)
            return {sheet.title: sheet for sheet in stack.enter_context(closing(book)).worksheets}

        def results() -> _Values:
            yield from _values(sheets(results=True)[key])

        written = sheets(results=False)
        key = _pick(written, request)
        return read_table(_rows(_values(written[key]), results(), request), request)


def _pick(sheets: dict[str, Any], request: Request) -> str:
    if request.key in sheets:
        return request.key
    used = [name for name, sheet in sheets.items() if _has_numbers(sheet, request.unit)] or [
        *sheets
    ]
    if request.key is None and len(used) == 1:
        request.notes.extend(["read the only sheet with numbers"] * (len(sheets) > 1))
        return used[0]
    return request.pick({name: _size(sheets[name]) for name in used}, "sheet")


def _has_numbers(sheet: Any, unit: str) -> bool:
    values = (value for row in _values(sheet) for value in row if value is not None)
    return any(_is_formula(value) or kind_of(str(value), unit) == Kind.NUMBER for value in values)


def _size(sheet: Any) -> str:
    lengths = [len(row) for row in _values(sheet)]
    return f"{len(lengths)} × {max(lengths, default=0)} cells"


def _values(sheet: Any) -> _Values:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut the table.
    return islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS)


def _rows(written: _Values, results: _Values, request: Request) -> Iterator[Row]:
    """Cells as text. `results` is read only as far as there are formulas."""
    done = width = 0
    for line, row in enumerate(written, 1):
        formulas = [at for at, value in enumerate(row) if _is_formula(value)]
        if formulas:
            row, done = next(islice(results, line - done - 1, None)), line
        for at in formulas:
            if row[at] is None:
                fault = "this formula has no stored result; open the workbook and save it again"
                raise request.error(fault, line, at + 1)
        if row:
            width = max(width, len(row))
            yield line, [_text(value, request) for value in row] + [""] * (width - len(row))


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else hasattr(value, "ref")


def _text(value: Any, request: Request) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", ",") if request.decimal == "comma" else repr(value)
    return "" if value is None else plain_text(str(value))
