"""Where the numbers of a table are, judged from its first rows.

Only text is skipped on sight. Numbers are skipped only where the table itself marks them as a
header or an index; where they merely look like one, the user is asked.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

from .._base import dimension_of
from ._cells import EMPTY_CELL, Kind, Row, bare, filled, kind_of
from ._request import Request, quoted

_JUDGED = 64
"""The cells of a row that are looked at."""

_ABSENT = "\0"
"""The corner of a header that is one cell short, as R writes it above row names."""

_INDEX_NAME = re.compile(r"|unnamed: ?0|index|idx|id|#|n[or]\.?|row|sample", re.IGNORECASE)
_TRIPLETS = re.compile(r"(?i)(?:\W*,)?(?:(row|col)[a-z_ ]*,(?!\1)(?:row|col)[a-z_ ]*|i,j),[^,]+")
_WHOLE_WITH_DECIMALS = re.compile(r"[+-]?\d+[.,]0+")


@dataclass
class Frame:
    """A table whose body starts at row `start`, is `width` cells wide and has values in `columns`.

    The first `margin` cells of each row are empty, and the columns in `text` hold no numbers.
    `names` is the header, cell for cell, or empty. `labelled` says that rows start with text.
    """

    width: int
    margin: int
    labelled: bool
    start: int = 0
    names: list[str] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    text: list[int] = field(default_factory=list)


def find_layout(head: list[Row], request: Request, *, spaced: bool) -> Frame:
    """The layout of the table that starts with `head`. `spaced` says that spaces part the cells."""
    rows = [cells[: filled(cells)] for _, cells in head]
    kinds = [[kind_of(cell, request.unit) for cell in cells[:_JUDGED]] for cells in rows]
    layout = _outline(rows, kinds, request)
    _skip_prose(layout, rows, kinds, spaced)
    _keep_empty_columns(layout, head)
    # The words of a title can fit the columns by chance, with the real header still to come.
    named = layout.names and not spaced and layout.names[0] != _ABSENT
    if not named and _is_header(head[layout.start :], layout, request):
        layout.names = _aligned(rows[layout.start], layout)
        layout.start += 1
    if layout.start == len(rows):
        raise request.error("there are no numbers below the header")
    if _TRIPLETS.fullmatch(",".join(layout.names)) and request.labels is not False:
        raise request.error(
            "it lists entries by row and column, which leaves the matrix's size open; save it with "
            "scipy.io.mmwrite or scipy.sparse.save_npz, or as a full table"
        )
    _choose_columns(layout, rows[layout.start :], kinds[layout.start :], request)
    return layout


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


def _skip_prose(
    layout: Frame, rows: list[list[str]], kinds: list[list[Kind]], spaced: bool
) -> None:
    for cells, row in zip(rows[:-1], kinds, strict=False):
        names = _aligned(cells, layout)
        # Below the header of a labelled table, a lone word is a row whose values are missing.
        lone = layout.names and layout.labelled and len(cells) == layout.margin + 1
        units = [name for name in names if dimension_of(name.strip("()[]"))]
        # A row of units has a dash where there is none. A first cell "A" may be a label.
        gapped = Kind.NUMBER not in row and any(name in units for name in names[1:])
        prose = gapped or _is_prose(row, len(cells) == layout.width, layout.labelled, spaced)
        if lone or not prose:
            return
        if layout.names and units:
            names = [" ".join(pair).strip() for pair in zip(layout.names, names, strict=True)]
        layout.names = names
        layout.start += 1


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


def _aligned(cells: list[str], layout: Frame) -> list[str]:
    """A row as a header, one name a column, or nothing if it does not fit."""
    names = [*map(bare, cells)]
    if len(names) == layout.width - 1 > layout.margin + 1:
        return [_ABSENT, *names]
    return names if len(names) == layout.width else []


def _keep_empty_columns(layout: Frame, head: list[Row]) -> None:
    """An empty column under a name is missing values, and not padding."""
    if not layout.start:
        return
    above = head[layout.start - 1][1]
    width = filled(above)
    if width > layout.width and any(len(cells) == width for _, cells in head[layout.start :]):
        layout.width = width
        layout.names = _aligned(above[:width], layout)
    if layout.margin and layout.names and layout.names[layout.margin - 1]:
        layout.margin, layout.labelled = 0, False


def _is_header(body: list[Row], layout: Frame, request: Request) -> bool:
    """Whether the first row, which holds numbers, names the columns."""
    if request.header and not layout.names:
        return True
    (line, cells), *below = body
    margin, width = layout.margin, layout.width
    if request.header is False or not below or len(cells) <= margin:
        return False
    corner = kind_of(cells[margin], request.unit)
    first = margin + (corner in (Kind.EMPTY, Kind.TEXT))
    names = [*map(bare, cells[first:width][:_JUDGED])]
    values = [bare(cell) for _, row in below for cell in row[first:width][:_JUDGED]]
    if corner == Kind.EMPTY:
        return not layout.names and _is_open_corner(names, body, layout, request)
    if not _looks_like_index(names, values, least=1):
        return False
    # pandas writes every float with a point, so its header alone has whole numbers.
    if request.header or (_counts(names, 0) and len(names) > 3 and not any(map(_is_whole, values))):
        return True
    if corner == Kind.TEXT and not layout.labelled:
        return len(names) > 1 or bool(_INDEX_NAME.fullmatch(bare(cells[margin])))
    fault = f"{quoted(', '.join(names))} could be a header, such as pandas writes, or values"
    raise request.doubt("header", fault, line)


def _is_open_corner(names: list[str], body: list[Row], layout: Frame, request: Request) -> bool:
    """True if an empty first cell is the corner between a header and labels, and else an error."""
    index = [bare(cell) for _, row in body[1:] for cell in row[layout.margin :][:1]]
    if layout.labelled or (_counts(names, 1) and _counts(index, 1)):
        return True
    if _counts(names, 0) and (len(names) > 2 or all(map(_is_whole, index))):
        return True
    fault = f"{EMPTY_CELL}, or {request.advice('header', True)} if this row is a header"
    raise request.error(fault, body[0][0], layout.margin + 1)


def _choose_columns(
    layout: Frame, body: list[list[str]], kinds: list[list[Kind]], request: Request
) -> None:
    """Leave out the labels, an index, and columns of remarks."""
    first = layout.margin + layout.labelled
    for column in range(first, min(layout.width, _JUDGED)):
        found = {row[column] if column < len(row) else Kind.EMPTY for row in kinds}
        remarks = {Kind.TEXT, Kind.EMPTY} if layout.names else {Kind.TEXT}
        if len(body) > 1 and Kind.TEXT in found and found <= remarks:
            layout.text.append(column)
    columns = [column for column in range(first, layout.width) if column not in layout.text]
    if layout.labelled and not request.labels:
        layout.text.append(layout.margin)
    layout.columns = (
        columns[1:] if columns and _is_index(body, columns, layout, request) else columns
    )
    if not layout.columns:
        raise request.error("there are no numbers beside the labels")


def _is_index(body: list[list[str]], columns: list[int], layout: Frame, request: Request) -> bool:
    """Whether the first of `columns`, which holds numbers, labels the rows."""
    if request.labels is False or (request.labels and not layout.labelled):
        return request.labels
    column, *others = columns
    if not others:
        return False
    cells = [bare(row[column]) for row in body if len(row) > column]
    values = [bare(row[at]) for row in body for at in others[:_JUDGED] if at < len(row)]
    name = layout.names[column] if layout.names else None
    if name is not None and (
        (_INDEX_NAME.fullmatch(name) and all(map(str.isdecimal, cells)))
        or _counts(layout.names[column + 1 :], 0)
        or (name == _ABSENT and _counts(cells, 1))
    ):
        return True
    suspect = (
        name == ""
        or _looks_like_index(cells, values, least=2)
        or (name is not None and _is_named_apart(cells, [layout.names[at] for at in columns]))
    )
    if suspect and request.labels is None:
        fault = (
            f"column {column + 1}, {quoted(', '.join(cells))}, could label the rows or be values"
        )
        raise request.doubt("labels", fault)
    return suspect


def _looks_like_index(cells: list[str], values: list[str], *, least: int) -> bool:
    """Whether `cells` count from 0, or are distinct whole numbers beside fractional `values`."""
    if len(cells) >= least and _counts(cells, 0):
        return True
    if len(cells) < least or not _could_label(cells):
        return False
    whole = [*map(_is_whole, values)]
    if len(cells) > 2:
        return not all(whole) if _counts(cells, 1) else not any(whole)
    # One or two whole numbers are common in a typed matrix, but not where others are written 3.0.
    marked = cells == ["1", "2"] or any(map(_WHOLE_WITH_DECIMALS.fullmatch, values))
    return marked and not any(whole)


def _is_named_apart(cells: list[str], names: list[str]) -> bool:
    """Whether the first column could label the rows, and is not named in a series such as w0, w1.

    It must also count from 1, unless all the other names do form a series.
    """
    first, *others = (re.sub(r"\d+", "0", name) for name in names)
    if first in others or not _could_label(cells):
        return False
    return (len(cells) > 1 and _counts(cells, 1)) or (len({*others}) == 1 and "0" in others[0])


def _could_label(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and len({*cells}) == len(cells)


def _counts(cells: list[str], start: int) -> bool:
    return bool(cells) and cells == [str(start + at) for at in range(len(cells))]


def _is_whole(cell: str) -> bool:
    return cell.lstrip("+-").isdecimal()
