"""From rows of cells to the array of a matrix or of inputs.

`find_frame` judges from the first rows where the numbers are, and `read_table` holds every row to
that. Only text is skipped on sight. Numbers are skipped only where the table itself marks them as a
header or an index; where they merely look like one, the user is asked.
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeVar

import numpy as np

from .._base import MAX_ENTRIES, MAX_SIDE, Array, InputError, dimension_of
from ._cells import (
    EMPTY_CELL,
    CellRows,
    Kind,
    Line,
    Numbers,
    Row,
    bare,
    column_scales,
    counts_from,
    filled,
    kind_of,
)
from ._request import Request, quoted, some_of

_Numbered = TypeVar("_Numbered", bound=tuple[int, Sized])
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average", re.IGNORECASE)
TOO_LARGE = f"the limits are {MAX_ENTRIES:,} entries and {MAX_SIDE:,} a side; use a part"


_JUDGED_CELLS = 64
"""The cells of a row that are looked at."""

_ABSENT = "\0"
"""The corner of a header that is one cell short, as R writes it above row names."""

_INDEX_NAME = re.compile(r"|unnamed: ?0|index|idx|id|#|n[or]\.?|row|sample", re.IGNORECASE)
_TRIPLETS = re.compile(r"(?i)(?:\W*,)?(?:(row|col)[a-z_ ]*,(?!\1)(?:row|col)[a-z_ ]*|i,j),[^,]+")
_WHOLE_WITH_DECIMALS = re.compile(r"[+-]?\d+[.,]0+")


@dataclass
class Frame:
    """Where a table's numbers are. Rows and columns count from 0.

    Attributes:
        width: The cells in a full row.
        margin: The empty cells that each row starts with.
        labelled: Whether each row starts with text, after the margin.
        start: The first row of values.
        names: The header, cell for cell, or empty.
        columns: The columns of values.
        text: The columns that must hold no numbers.
    """

    width: int
    margin: int
    labelled: bool
    start: int = 0
    names: list[str] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    text: list[int] = field(default_factory=list)


def read_table(table: CellRows) -> Array:
    """The numbers in `table`, in SI units. Whatever is skipped goes into its request's notes."""
    request, comments = table.request, table.comments
    empty_rows: list[int] = []
    rows = _filled_rows(table.rows, empty_rows)
    head = take_head(rows, size=20_000)
    frame = find_frame(head, request, spaced=table.spaced)
    columns, (first_line, first_row) = frame.columns, head[frame.start]
    titles = [(line, " ".join(cells).strip()) for line, cells in head[: frame.start]]
    for line, text in titles:
        if re.search(r"\[[-+.\d][^\]]*$", text):
            raise request.error("an array opens here; keep only NAME = [...] in the file", line)
        if len(columns) == 1 and re.fullmatch(r"\S+ [-+]?\d+[.,]\d+", text):
            fault = f"{quoted(text)} is not a number; correct it, or start it with # if a title"
            raise request.error(fault, line, 1)
    request.notes.extend(_skipped(titles, first_row, frame))
    above = [text for line, text in sorted([*titles, *comments]) if line < first_line]
    names = [frame.names[column] for column in columns] if frame.names else []
    numbers = Numbers(request, columns, column_scales(names, above, len(columns), request))

    values = array("d")
    limit = min(MAX_ENTRIES, MAX_SIDE * len(columns))
    span = slice(columns[0], columns[-1] + 1)
    contiguous = columns == [*range(span.start, span.stop)]
    for line, cells in _body(chain(head[frame.start :], rows), frame, request, comments):
        values.extend(
            numbers.row(line, cells[span] if contiguous else [cells[at] for at in columns])
        )
        if len(values) > limit or len(columns) > MAX_SIDE:
            raise request.error(TOO_LARGE, line)
    numbers.finish()
    top = titles[-1][0] if titles else 0
    start = top if frame.names else first_line
    _report_empty_rows([at for at in empty_rows if at > top], range(start, line), request)
    if comments:
        request.notes.append(f"skipped the comment on line {some_of([at for at, _ in comments])}")
    return np.frombuffer(values).reshape(-1, len(columns))


def take_head(rows: Iterator[_Numbered], *, size: int, most: int = 200) -> list[_Numbered]:
    """The first rows, to judge a table by: `most`, or as few as 12 once they pass `size`."""
    head = []
    for row in rows:
        head.append(row)
        size -= len(row[1])
        if len(head) == most or (len(head) >= 12 and size < 0):
            break
    return head


def _filled_rows(rows: Iterator[Row], empty_rows: list[int]) -> Iterator[Row]:
    """The rows that hold anything. `empty_rows` gets the lines of those with only empty cells."""
    for line, cells in rows:
        if filled(cells):
            yield line, cells
        elif cells:
            empty_rows.append(line)


def _report_empty_rows(empty_rows: list[int], inside: range, request: Request) -> None:
    """Refuse a row of empty cells `inside` the table, and note any at its edges.

    pandas writes a row of NaN as `,,`, and Excel pads the edges of a table in the same way.
    """
    if line := next((line for line in empty_rows if line in inside), None):
        fix = "fill in its values, or delete it if it is a spacer"
        raise request.error(f"every cell of this row is empty; {fix}", line)
    if empty_rows:
        request.notes.append(
            f"skipped the row of empty cells on line {some_of(empty_rows)}, "
            "which may be missing values (NaN)"
        )


def _skipped(titles: list[Line], first_row: list[str], frame: Frame) -> Iterator[str]:
    """Notes on the titles and the columns that are not read."""
    if titles:
        line, text = titles[-1]
        where = f"line {line}" if line == titles[0][0] else f"lines {titles[0][0]} to {line}"
        yield f"skipped {where} as a title or header ({quoted(text)})"
    unused = sorted({*range(len(first_row))} - {*frame.columns})
    for column in [column for column in unused if bare(first_row[column])][:8]:
        yield f"skipped column {column + 1} as labels ({quoted(bare(first_row[column]))}, …)"
    if empty := [column + 1 for column in unused if not bare(first_row[column])]:
        yield f"skipped the empty column {some_of(empty)}"


def _body(
    rows: Iterator[Row], frame: Frame, request: Request, comments: Sequence[Line]
) -> Iterator[Row]:
    """The rows that hold values, each checked against the frame."""
    needed, width = max(frame.columns) + 1, frame.width
    previous = gap = 0
    for line, cells in rows:
        length = filled(cells)
        if not needed <= length <= width:
            if previous and _is_footer((line, cells), rows, frame, request):
                break
            if length > width or len(cells) < needed:
                raise _ragged(line, length, width, request)
        if frame.margin or frame.text:
            _check_unused(line, cells, frame, request)
        if 0 < previous < line - 1 and not (comments and comments[-1][0] > previous):
            gap = gap or previous + 1
        previous = line
        yield line, cells
    if gap:
        request.notes.append(f"skipped empty lines inside the table, the first at line {gap}")


def _ragged(line: int, length: int, width: int, request: Request) -> InputError:
    """The error for a row of `length` cells among rows of `width`."""
    fault = f"this row ends at column {length} and others at {width}; make all rows equally long"
    if {length, width} == {1, 2}:
        fault += f", or {request.advice('decimal', 'comma')} for one column with decimal commas"
    return request.error(fault, line, min(length, width) + 1)


def _is_footer(row: Row, rest: Iterator[Row], frame: Frame, request: Request) -> bool:
    """Whether `row` starts a note below the table. If so, it uses up the `rest`."""

    def is_note(cells: list[str]) -> bool:
        kinds = [kind_of(cell, request.unit) for cell in cells[:_JUDGED_CELLS] if bare(cell)]
        return kinds[:1] == [Kind.TEXT] and 2 * kinds.count(Kind.TEXT) > len(kinds)

    line, cells = row
    text = " ".join(cells).strip()
    # Among labels, a word or two is a row whose values are missing.
    if not is_note(cells) or (frame.labelled and len(text.split()) < 3):
        return False
    if not all(is_note(cells) for _, cells in rest):
        fault = f"{quoted(text)} interrupts the numbers; keep one table a file, or start it with #"
        raise request.error(fault, line, 1)
    request.notes.append(f"skipped the text below the table, from line {line} ({quoted(text)})")
    return True


def _check_unused(line: int, cells: list[str], frame: Frame, request: Request) -> None:
    """No value may hide in a column that is skipped."""
    if stray := filled(cells[: frame.margin]):
        raise request.error("this cell lies outside the table; clear it", line, stray)
    for column in frame.text:
        cell = bare(cells[column]) if column < len(cells) else ""
        if _SUMMARY.fullmatch(cell):
            fault = f"{quoted(cell)} seems to sum up the other rows; remove the row, or rename it"
            raise request.error(fault, line, column + 1)
        if kind_of(cell, request.unit) == Kind.NUMBER:
            hint = f", or {request.advice('labels', True)} if it names the rows"
            fault = f"{quoted(cell)} is a number in a column of text; correct the column"
            raise request.error(fault + hint * (column == frame.margin), line, column + 1)


def find_frame(head: list[Row], request: Request, *, spaced: bool) -> Frame:
    """The frame of the table that starts with `head`. `spaced` says that spaces part the cells."""
    rows = [cells[: filled(cells)] for _, cells in head]
    kinds = [[kind_of(cell, request.unit) for cell in cells[:_JUDGED_CELLS]] for cells in rows]
    frame = _outline(rows, kinds, request)
    _skip_prose(frame, rows, kinds, spaced)
    _keep_empty_columns(frame, head)
    # The words of a title can fit the columns by chance, with the real header still to come.
    named = frame.names and not spaced and frame.names[0] != _ABSENT
    if not named and _is_header(head[frame.start :], frame, request):
        frame.names = _aligned(rows[frame.start], frame)
        frame.start += 1
    if frame.start == len(rows):
        raise request.error("there are no numbers below the header")
    if _TRIPLETS.fullmatch(",".join(frame.names)) and request.labels is not False:
        raise request.error(
            "it lists entries by row and column, which leaves the matrix's size open; save it with "
            "scipy.io.mmwrite or scipy.sparse.save_npz, or as a full table"
        )
    _choose_columns(frame, rows[frame.start :], kinds[frame.start :], request)
    return frame


def _outline(rows: list[list[str]], kinds: list[list[Kind]], request: Request) -> Frame:
    """The width that most numbers agree on, and what the rows of that width start with."""
    votes: Counter[int] = Counter()
    for cells, row in zip(rows, kinds, strict=True):
        votes[len(cells)] += row.count(Kind.NUMBER) + row.count(Kind.MISSING)
    if not votes.total():
        found = f", only text such as {quoted(' '.join(rows[-1]).strip())}" if rows else ""
        raise request.error(f"found no table of numbers{found}")
    width = max(votes, key=lambda length: (votes[length], length))
    full = [row for cells, row in zip(rows, kinds, strict=True) if len(cells) == width]
    full = [row for row in full if Kind.NUMBER in row] or full
    margin = min(map(_margin, full))
    starts = [row[margin] for row in full if row[margin] != Kind.EMPTY]
    return Frame(width, margin, 2 * starts.count(Kind.TEXT) > len(starts))


def _margin(kinds: list[Kind]) -> int:
    return next((at for at, kind in enumerate(kinds) if kind != Kind.EMPTY), 0)


def _skip_prose(frame: Frame, rows: list[list[str]], kinds: list[list[Kind]], spaced: bool) -> None:
    """Move `frame.start` past the titles and headers of words, and keep the header's names."""
    for cells, row in zip(rows[:-1], kinds, strict=False):
        names = _aligned(cells, frame)
        # Below the header of a labelled table, a lone word is a row whose values are missing.
        lone = frame.names and frame.labelled and len(cells) == frame.margin + 1
        units = [name for name in names if dimension_of(name.strip("()[]"))]
        # A row of units has a dash where there is none. A first cell "A" may be a label.
        gapped = Kind.NUMBER not in row and any(name in units for name in names[1:])
        prose = gapped or _is_prose(row, len(cells) == frame.width, frame.labelled, spaced)
        if lone or not prose:
            return
        if frame.names and units:
            names = [" ".join(pair).strip() for pair in zip(frame.names, names, strict=True)]
        frame.names = names
        frame.start += 1


def _is_prose(kinds: list[Kind], full_width: bool, labelled: bool, spaced: bool) -> bool:
    """Whether a row above the body is a title or a header, and not values with a fault in them."""
    first, *rest = kinds[_margin(kinds) :]
    if Kind.TEXT in kinds and not {Kind.NUMBER, Kind.MISSING} & {*kinds}:
        return True
    if spaced and not labelled and kinds.count(Kind.TEXT) > max(1, len(kinds) / 2 - 1):
        return first == Kind.TEXT or not full_width
    return (
        first == Kind.TEXT and not full_width and (not labelled or (spaced and Kind.TEXT in rest))
    )


def _aligned(cells: list[str], frame: Frame) -> list[str]:
    """A row as a header, one name a column, or nothing if it does not fit."""
    names = [*map(bare, cells)]
    if len(names) == frame.width - 1 > frame.margin + 1:
        return [_ABSENT, *names]
    return names if len(names) == frame.width else []


def _keep_empty_columns(frame: Frame, head: list[Row]) -> None:
    """Widen the frame to any empty column with a name, which is missing values and not padding."""
    if not frame.start:
        return
    above = head[frame.start - 1][1]
    width = filled(above)
    if width > frame.width and any(len(cells) == width for _, cells in head[frame.start :]):
        frame.width = width
        frame.names = _aligned(above[:width], frame)
    if frame.margin and frame.names and frame.names[frame.margin - 1]:
        frame.margin, frame.labelled = 0, False


def _is_header(body: list[Row], frame: Frame, request: Request) -> bool:
    """Whether the first row, which holds numbers, names the columns."""
    if request.header and not frame.names:
        return True
    (line, cells), *below = body
    margin, width = frame.margin, frame.width
    if request.header is False or not below or len(cells) <= margin:
        return False
    corner = kind_of(cells[margin], request.unit)
    first = margin + (corner in (Kind.EMPTY, Kind.TEXT))
    names = [*map(bare, cells[first:width][:_JUDGED_CELLS])]
    values = [bare(cell) for _, row in below for cell in row[first:width][:_JUDGED_CELLS]]
    if corner == Kind.EMPTY:
        return not frame.names and _is_open_corner(names, body, frame, request)
    if not _looks_like_index(names, values, least=1):
        return False
    # pandas writes every float with a point, so its header alone has whole numbers.
    if request.header or (
        counts_from(names, 0) and len(names) > 3 and not any(map(_is_whole, values))
    ):
        return True
    if corner == Kind.TEXT and not frame.labelled:
        return len(names) > 1 or bool(_INDEX_NAME.fullmatch(bare(cells[margin])))
    fault = f"{quoted(', '.join(names))} could be a header, such as pandas writes, or values"
    raise request.doubt("header", fault, line)


def _is_open_corner(names: list[str], body: list[Row], frame: Frame, request: Request) -> bool:
    """True if an empty first cell is the corner between a header and labels. Else it raises."""
    index = [bare(cell) for _, row in body[1:] for cell in row[frame.margin :][:1]]
    if frame.labelled or (counts_from(names, 1) and counts_from(index, 1)):
        return True
    if counts_from(names, 0) and (len(names) > 2 or all(map(_is_whole, index))):
        return True
    fault = f"{EMPTY_CELL}, or {request.advice('header', True)} if this row is a header"
    raise request.error(fault, body[0][0], frame.margin + 1)


def _choose_columns(
    frame: Frame, body: list[list[str]], kinds: list[list[Kind]], request: Request
) -> None:
    """Leave out the labels, an index, and columns of remarks."""
    first = frame.margin + frame.labelled
    for column in range(first, min(frame.width, _JUDGED_CELLS)):
        found = {row[column] if column < len(row) else Kind.EMPTY for row in kinds}
        remarks = {Kind.TEXT, Kind.EMPTY} if frame.names else {Kind.TEXT}
        if len(body) > 1 and Kind.TEXT in found and found <= remarks:
            frame.text.append(column)
    columns = [column for column in range(first, frame.width) if column not in frame.text]
    if frame.labelled and not request.labels:
        frame.text.append(frame.margin)
    frame.columns = columns[1:] if columns and _is_index(body, columns, frame, request) else columns
    if not frame.columns:
        raise request.error("there are no numbers beside the labels")


def _is_index(body: list[list[str]], columns: list[int], frame: Frame, request: Request) -> bool:
    """Whether the first of `columns`, which holds numbers, labels the rows."""
    if request.labels is False or (request.labels and not frame.labelled):
        return request.labels
    column, *others = columns
    if not others:
        return False
    cells = [bare(row[column]) for row in body if len(row) > column]
    values = [bare(row[at]) for row in body for at in others[:_JUDGED_CELLS] if at < len(row)]
    name = frame.names[column] if frame.names else None
    if name is not None and (
        (_INDEX_NAME.fullmatch(name) and all(map(str.isdecimal, cells)))
        or counts_from(frame.names[column + 1 :], 0)
        or (name == _ABSENT and counts_from(cells, 1))
    ):
        return True
    suspect = (
        name == ""
        or _looks_like_index(cells, values, least=2)
        or (name is not None and _is_named_apart(cells, [frame.names[at] for at in columns]))
    )
    if suspect and request.labels is None:
        which = f"column {column + 1}, {quoted(', '.join(cells))}"
        raise request.doubt("labels", f"{which}, could label the rows or be values")
    return suspect


def _looks_like_index(cells: list[str], values: list[str], *, least: int) -> bool:
    """Whether `cells` count from 0, or are distinct whole numbers beside fractional `values`."""
    if len(cells) >= least and counts_from(cells, 0):
        return True
    if len(cells) < least or not _could_label(cells):
        return False
    whole = [*map(_is_whole, values)]
    if len(cells) > 2:
        return not all(whole) if counts_from(cells, 1) else not any(whole)
    # One or two whole numbers are common in a typed matrix, but not where others are written 3.0.
    marked = cells == ["1", "2"] or any(map(_WHOLE_WITH_DECIMALS.fullmatch, values))
    return marked and not any(whole)


def _is_named_apart(cells: list[str], names: list[str]) -> bool:
    """Whether the first column's name sets it apart from a series such as w0, w1, as labels.

    Its cells must be distinct whole numbers. They must also count from 1, unless all the other
    names do form a series.
    """
    first, *others = (re.sub(r"\d+", "0", name) for name in names)
    if first in others or not _could_label(cells):
        return False
    return (len(cells) > 1 and counts_from(cells, 1)) or (len({*others}) == 1 and "0" in others[0])


def _could_label(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len({*cells}) == len(cells)


def _is_whole(cell: str) -> bool:
    return cell.lstrip("+-").isdecimal()
