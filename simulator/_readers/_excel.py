"""From a sheet of an Excel workbook to rows of cells, through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from .._base import MAX_SIDE, dimension_of, require
from ._cells import Kind, Row, kind_of
from ._request import Request, check_unpacked
from ._text_files import plain_text

_ALWAYS_UNPACKED, _MOST_PACKING = 16 << 20, 100
_UNSAVED = "\0"
"""Stands for a formula whose result is not stored."""

# A comma after the digits of a format shows thousands, so that its unit is not the value's.
_FORMAT_UNIT = re.compile(r"[0#?]\.? *([^\W\d_]+) *$")


def sheet_rows(request: Request) -> Iterator[Row]:
    """The cells of one sheet as text. Sheets without numbers do not count."""
    openpyxl = require("openpyxl", extra="formats", purpose="reading .xlsx")
    with zipfile.ZipFile(request.path) as archive:
        size = sum(info.file_size for info in archive.infolist())
    check_unpacked(request.name, size)
    # Each cell of a real sheet has its own address, which keeps it from packing that well.
    if size > max(_ALWAYS_UNPACKED, _MOST_PACKING * request.path.stat().st_size):
        fault = f"it unpacks to {size:,} bytes, and the limit is {_MOST_PACKING} times its size"
        raise request.error(f"{fault}; save the table as CSV")
    with open(request.path, "rb") as file:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles.
            book = openpyxl.load_workbook(file, read_only=True)
        with closing(book):
            sheets, width = {sheet.title: sheet for sheet in book.worksheets}, 0
            for line, cells in _filled_cells(sheets[_pick(sheets, request)], request):
                if unsaved := [at for at, text in cells.items() if text == _UNSAVED]:
                    fault = "this formula has no stored result; open the workbook and save it again"
                    raise request.error(fault, line, unsaved[0])
                width = max([width, *cells])
                yield line, [cells.get(column, "") for column in range(1, width + 1)]


def _pick(sheets: dict[str, Any], request: Request) -> str:
    """The name of the sheet that was asked for, or of the only one with numbers."""
    if request.key in sheets:
        return request.key
    used = [name for name, sheet in sheets.items() if _has_numbers(sheet, request)] or [*sheets]
    if request.key is None and len(used) == 1:
        if len(sheets) > 1:
            request.notes.append("read the only sheet with numbers")
        return used[0]
    return request.pick({name: _size(sheets[name], request) for name in used}, "sheet")


def _has_numbers(sheet: Any, request: Request) -> bool:
    texts = (text for _, cells in _filled_cells(sheet, request) for text in cells.values())
    return any(text == _UNSAVED or kind_of(text, request.unit) == Kind.NUMBER for text in texts)


def _size(sheet: Any, request: Request) -> str:
    lengths = [max(cells) for _, cells in _filled_cells(sheet, request) if cells]
    return f"{len(lengths)} × {max(lengths, default=0)} cells"


def _filled_cells(sheet: Any, request: Request) -> Iterator[tuple[int, dict[int, str]]]:
    """Each row's filled cells by column. `iter_rows` would pad up to any formatted cell."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class _Parser(WorkSheetParser):
        def parse_extensions(self, element: Any) -> None:
            """They hold no values, and openpyxl would warn of each."""

        def parse_cell(self, element: Any) -> Any:
            cell = ReadOnlyCell(sheet, **super().parse_cell(element))
            # openpyxl gives None for a stored "" too, but only that has the type of text.
            blank = cell.value is None and element.get("t") != "str"
            unsaved = blank and element.find(FORMULA_TAG) is not None
            return cell.column, _UNSAVED if unsaved else _text(cell, request)

    with sheet._get_source() as source:
        dates = sheet.parent._date_formats
        parser: Any = _Parser(source, sheet._shared_strings, data_only=True, date_formats=dates)
        for line, cells in islice(parser.parse(), MAX_SIDE):
            if cells:
                yield line, {column: text for column, text in cells if text}


def _text(cell: Any, request: Request) -> str:
    """A cell as it would stand in a CSV file, with any unit that its number format shows."""
    value = cell.value
    if type(value) not in (int, float):
        return "" if value is None else plain_text(str(value))
    text = repr(value).replace(".", ",") if request.decimal == "comma" else repr(value)
    shown = request.unit and re.sub(r'["\\]|_.', "", cell.number_format.partition(";")[0])
    unit = _FORMAT_UNIT.search(shown)
    return f"{text} {unit[1]}" if unit and dimension_of(unit[1]) else text
