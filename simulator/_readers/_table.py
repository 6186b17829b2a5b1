"""From rows of cells, out of a text file or a sheet, to an array."""

import re
from array import array
from collections.abc import Iterator, Sequence, Sized
from itertools import chain
from typing import TypeVar

import numpy as np

from .._base import MAX_ENTRIES, MAX_SIDE, Array, InputError
from ._cells import CellRows, Kind, Numbers, Row, bare, filled, kind_of
from ._frame import Frame, find_layout
from ._headers import column_scales
from ._lines import Line
from ._request import Request, quoted

_Numbered = TypeVar("_Numbered", bound=tuple[int, Sized])
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average", re.IGNORECASE)
TOO_LARGE = f"the limits are {MAX_ENTRIES:,} entries and {MAX_SIDE:,} a side; use a part"


def read_table(table: CellRows) -> Array:
    """The numbers in `table`, in SI units. Whatever is skipped goes into its request's notes."""
    request, comments = table.request, table.comments
    hollow: list[int] = []
    rows = _filled_rows(table.rows, hollow)
    head = take_head(rows, size=20_000)
    layout = find_layout(head, request, spaced=table.spaced)
    columns, (first_line, first_row) = layout.columns, head[layout.start]
    titles = [(line, " ".join(cells).strip()) for line, cells in head[: layout.start]]
    for line, text in titles:
        if re.search(r"\[[-+.\d][^\]]*$", text):
            raise request.error("an array opens here; keep only NAME = [...] in the file", line)
        if len(columns) == 1 and re.fullmatch(r"\S+ [-+]?\d+[.,]\d+", text):
            fault = f"{quoted(text)} is not a number; correct it, or start it with # if a title"
            raise request.error(fault, line, 1)
    request.notes.extend(_skipped(titles, first_row, layout))
    above = [text for line, text in sorted([*titles, *comments]) if line < first_line]
    names = [layout.names[column] for column in columns] if layout.names else []
    numbers = Numbers(request, columns, column_scales(names, above, len(columns), request))

    values = array("d")
    limit = min(MAX_ENTRIES, MAX_SIDE * len(columns))
    span = slice(columns[0], columns[-1] + 1)
    contiguous = columns == [*range(span.start, span.stop)]
    for line, cells in _body(chain(head[layout.start :], rows), layout, request, comments):
        values.extend(
            numbers.row(line, cells[span] if contiguous else [cells[at] for at in columns])
        )
        if len(values) > limit or len(columns) > MAX_SIDE:
            raise request.error(TOO_LARGE, line)
    numbers.finish()
    top = titles[-1][0] if titles else 0
    start = top if layout.names else first_line
    _report_hollow([at for at in hollow if at > top], range(start, line), request)
    if comments:
        more = f" and {len(comments) - 1} more" if len(comments) > 1 else ""
        request.notes.append(f"skipped the comment on line {comments[0][0]}{more}")
    return np.frombuffer(values).reshape(-1, len(columns))


def take_head(rows: Iterator[_Numbered], *, size: int, most: int = 200) -> list[_Numbered]:
    """Enough rows to judge a table by: `most`, or only 12 if their lengths add up to `size`."""
    head = []
    for row in rows:
        head.append(row)
        size -= len(row[1])
        if len(head) == most or (len(head) >= 12 and size < 0):
            break
    return head


def _filled_rows(rows: Iterator[Row], hollow: list[int]) -> Iterator[Row]:
    """The rows that hold anything. `hollow` gets the lines of those with only empty cells."""
    for line, cells in rows:
        if filled(cells):
            yield line, cells
        elif cells:
            hollow.append(line)


def _report_hollow(hollow: list[int], inside: range, request: Request) -> None:
    """pandas writes a row of NaN as `,,`, and Excel pads the edges of a table in the same way."""
    if line := next((line for line in hollow if line in inside), None):
        fault = (
            "every cell of this row is empty; fill in its values, or delete it if it is a spacer"
        )
        raise request.error(fault, line)
    if hollow:
        more = f" and {len(hollow) - 1} more" if len(hollow) > 1 else ""
        request.notes.append(
            f"skipped the row of empty cells on line {hollow[0]}{more}, "
            "which may be missing values (NaN)"
        )


def _skipped(titles: list[Line], first_row: list[str], layout: Frame) -> Iterator[str]:
    if titles:
        line, text = titles[-1]
        where = f"line {line}" if line == titles[0][0] else f"lines {titles[0][0]} to {line}"
        yield f"skipped {where} as a title or header ({quoted(text)})"
    unused = sorted({*range(len(first_row))} - {*layout.columns})
    for column in [column for column in unused if bare(first_row[column])][:8]:
        yield f"skipped column {column + 1} as labels ({quoted(bare(first_row[column]))}, …)"
    if empty := [column for column in unused if not bare(first_row[column])]:
        more = f" and {len(empty) - 1} more" if len(empty) > 1 else ""
        yield f"skipped the empty column {empty[0] + 1}{more}"


def _body(
    rows: Iterator[Row], layout: Frame, request: Request, comments: Sequence[Line]
) -> Iterator[Row]:
    """The rows that hold values, each checked against the layout."""
    needed, width = max(layout.columns) + 1, layout.width
    previous = gap = 0
    for line, cells in rows:
        length = filled(cells)
        if not needed <= length <= width:
            if previous and _is_footer((line, cells), rows, layout, request):
                break
            if length > width or len(cells) < needed:
                raise _ragged(line, length, width, request)
        if layout.margin or layout.text:
            _check_unused(line, cells, layout, request)
        if 0 < previous < line - 1 and not (comments and comments[-1][0] > previous):
            gap = gap or previous + 1
        previous = line
        yield line, cells
    if gap:
        request.notes.append(f"skipped empty lines inside the table, the first at line {gap}")


def _ragged(line: int, length: int, width: int, request: Request) -> InputError:
    fault = f"this row ends at column {length} and others at {width}; make all rows equally long"
    if {length, width} == {1, 2}:
        fault += f", or {request.advice('decimal', 'comma')} for one column with decimal commas"
    return request.error(fault, line, min(length, width) + 1)


def _is_footer(row: Row, rest: Iterator[Row], layout: Frame, request: Request) -> bool:
    """Whether `row` starts a note below the table. If so, it uses up the `rest`."""

    def is_note(cells: list[str]) -> bool:
        kinds = [kind_of(cell, request.unit) for cell in cells[:64] if bare(cell)]
        return kinds[:1] == [Kind.TEXT] and 2 * kinds.count(Kind.TEXT) > len(kinds)

    line, cells = row
    text = " ".join(cells).strip()
    # Among labels, a word or two is a row whose values are missing.
    if not is_note(cells) or (layout.labelled and len(text.split()) < 3):
        return False
    if not all(is_note(cells) for _, cells in rest):
        fault = f"{quoted(text)} interrupts the numbers; keep one table a file, or start it with #"
        raise request.error(fault, line, 1)
    request.notes.append(f"skipped the text below the table, from line {line} ({quoted(text)})")
    return True


def _check_unused(line: int, cells: list[str], layout: Frame, request: Request) -> None:
    """No value may hide in a column that is skipped."""
    if stray := filled(cells[: layout.margin]):
        raise request.error("this cell lies outside the table; clear it", line, stray)
    for column in layout.text:
        cell = bare(cells[column]) if column < len(cells) else ""
        if _SUMMARY.fullmatch(cell):
            fault = f"{quoted(cell)} seems to sum up the other rows; remove the row, or rename it"
            raise request.error(fault, line, column + 1)
        if kind_of(cell, request.unit) == Kind.NUMBER:
            hint = f", or {request.advice('labels', True)} if it names the rows"
            fault = f"{quoted(cell)} is a number in a column of text; correct the column"
            raise request.error(fault + hint * (column == layout.margin), line, column + 1)
