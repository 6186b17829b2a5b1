"""The float32 product of a batch with a few columns of sampled devices.

Every routine has the same arguments:

- `x`: voltages that all chips share, from `packed`, or else each chip's own, as vectors with
  `stride` word lines to a row.
- `cells`: lines × COLUMNS vectors.
- `out`: receives rows × COLUMNS vectors, and spare ones up to a multiple of ROWS rows.
- `rows`, `lines`: how many there are.
- `skip`: row r is zero on its first r + skip lines, as in a triangular batch.

Those for wide and for narrow registers differ in how many sums they hold, and give the same bits.
"""

import numpy as np
from numba import types

from ..._base import Array
from .._vectors import (
    FLOATS,
    LANES,
    Lanes,
    Routine,
    at,
    floats,
    fma,
    has_wide_registers,
    inline,
    load,
    routine,
    store,
)
from .._vectors import Pointer as P
from ._column_readers import accumulate
from ._program import Floats

ROWS, COLUMNS = 6, 4
"""The rows and the columns that are multiplied at once."""

_TERMS = 128
"""The longest running sum. The rounding of equal terms grows with their number."""

Four = tuple[Lanes, Lanes, Lanes, Lanes]

_product = routine(types.void(FLOATS, FLOATS, FLOATS, *[types.intp] * 4))


def packed(voltages: Array, unit: float) -> Floats:
    """Voltages in the order in which a product reads them: ROWS rows at a time, line by line."""
    rows, lines = voltages.shape
    out = np.zeros((-(-rows // ROWS), lines, ROWS), np.float32)
    for r in range(ROWS):
        some = voltages[r::ROWS]
        np.divide(some, unit, out=out[: len(some), :, r], casting="same_kind")
    return out.ravel()


def choose_product(*, shared: bool) -> Routine:
    """The fastest routine for this processor, for voltages that chips share or do not."""
    if has_wide_registers():
        return _shared_wide if shared else _own_wide
    return _shared_narrow if shared else _own_narrow


@_product
def _shared_wide(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _four_columns(x, cells, out, rows, lines, skip, stride, True)


@_product
def _own_wide(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _four_columns(x, cells, out, rows, lines, skip, stride, False)


@_product
def _shared_narrow(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _one_column(x, cells, out, rows, lines, skip, stride, True)


@_product
def _own_narrow(x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int) -> None:
    _one_column(x, cells, out, rows, lines, skip, stride, False)


@inline
def _four_columns(
    x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int, shared: bool
) -> None:
    for r in range(0, rows, ROWS):
        for first in _clear(out, r, lines, skip):
            s0 = s1 = s2 = s3 = s4 = s5 = (floats(0), floats(0), floats(0), floats(0))
            for j in range(first, min(first + _TERMS, lines)):
                v, g = _volts(x, r, j, rows, lines, stride, shared), at(cells, COLUMNS * LANES * j)
                d = load(g, 0), load(g, 1), load(g, 2), load(g, 3)
                s0, s1, s2 = _fma_four(d, v[0], s0), _fma_four(d, v[1], s1), _fma_four(d, v[2], s2)
                s3, s4, s5 = _fma_four(d, v[3], s3), _fma_four(d, v[4], s4), _fma_four(d, v[5], s5)
            _add_two_rows(out, r, s0, s1)
            _add_two_rows(out, r + 2, s2, s3)
            _add_two_rows(out, r + 4, s4, s5)


@inline
def _one_column(
    x: P, cells: P, out: P, rows: int, lines: int, skip: int, stride: int, shared: bool
) -> None:
    for r in range(0, rows, ROWS):
        for first in _clear(out, r, lines, skip):
            for k in range(COLUMNS):
                s0 = s1 = s2 = s3 = s4 = s5 = floats(0)
                for j in range(first, min(first + _TERMS, lines)):
                    v = _volts(x, r, j, rows, lines, stride, shared)
                    d = load(cells, COLUMNS * j + k)
                    s0, s1, s2 = fma(d, v[0], s0), fma(d, v[1], s1), fma(d, v[2], s2)
                    s3, s4, s5 = fma(d, v[3], s3), fma(d, v[4], s4), fma(d, v[5], s5)
                sums = s0, s1, s2, s3, s4, s5
                for i in range(ROWS):
                    accumulate(out, (r + i) * COLUMNS + k, sums[i])


@inline
def _clear(out: P, r: int, lines: int, skip: int) -> range:
    """Zero the sums of ROWS rows from r on, and return the first line of each running sum."""
    for index in range(r * COLUMNS, (r + ROWS) * COLUMNS):
        store(out, index, 0.0)
    return range(max(0, r + skip), lines, _TERMS)


@inline
def _volts(
    x: P, r: int, j: int, rows: int, lines: int, stride: int, shared: bool
) -> tuple[Lanes, ...]:
    """Word line j in ROWS rows from r on."""
    if shared:
        v = at(x, r * lines + ROWS * j)
        return floats(v[0]), floats(v[1]), floats(v[2]), floats(v[3]), floats(v[4]), floats(v[5])
    v, last = at(x, (r * stride + j) * LANES), rows - r - 1
    return (
        load(v, 0), load(v, min(1, last) * stride), load(v, min(2, last) * stride),
        load(v, min(3, last) * stride), load(v, min(4, last) * stride),
        load(v, min(5, last) * stride),
    )  # fmt: skip


@inline
def _fma_four(d: Four, volts: Lanes, s: Four) -> Four:
    return (
        fma(d[0], volts, s[0]), fma(d[1], volts, s[1]),
        fma(d[2], volts, s[2]), fma(d[3], volts, s[3]),
    )  # fmt: skip


@inline
def _add_two_rows(out: P, r: int, first: Four, second: Four) -> None:
    for k in range(COLUMNS):
        accumulate(out, r * COLUMNS + k, first[k])
        accumulate(out, (r + 1) * COLUMNS + k, second[k])
