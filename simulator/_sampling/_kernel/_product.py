"""The float32 product of a batch with a few columns of sampled devices.

A word line's voltage is the same for all LANES chips, so this is an ordinary matrix product. Its
routines differ only in how many sums they hold in registers, and give the same bits.
"""

import numpy as np
from numba import types

from ..._base import Array
from .._vectors import (
    FLOATS,
    LANES,
    Lanes,
    Pointer,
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
from ._program import Floats

ROWS, COLUMNS = 6, 4
"""The rows and the columns that are multiplied at once."""

Four = tuple[Lanes, Lanes, Lanes, Lanes]

_product = routine(types.void(FLOATS, FLOATS, FLOATS, types.intp, types.intp, types.intp))


def packed(voltages: Array, unit: float) -> Floats:
    """Voltages in the order in which a product reads them: ROWS rows at a time, line by line."""
    rows, lines = voltages.shape
    out = np.zeros((-(-rows // ROWS), lines, ROWS), np.float32)
    for r in range(ROWS):
        some = voltages[r::ROWS]
        np.divide(some, unit, out=out[: len(some), :, r], casting="same_kind")
    return out.ravel()


def choose_product() -> Routine:
    """The fastest routine for this processor. Its arguments are:

    - `x`: from `packed`.
    - `cells`: lines × COLUMNS vectors.
    - `out`: receives rows × COLUMNS vectors, and zeros up to a multiple of ROWS rows.
    - `rows`, `lines`: how many there are.
    - `skip`: row r is zero on its first r + skip lines, as in a triangular batch.
    """
    return _four_columns if has_wide_registers() else _one_column


@_product
def _four_columns(
    x: Pointer, cells: Pointer, out: Pointer, rows: int, lines: int, skip: int
) -> None:
    for r in range(0, rows, ROWS):
        s0 = s1 = s2 = s3 = s4 = s5 = (floats(0), floats(0), floats(0), floats(0))
        for j in range(max(0, r + skip), lines):
            v, line = at(x, r * lines + ROWS * j), at(cells, COLUMNS * LANES * j)
            d = load(line, 0), load(line, 1), load(line, 2), load(line, 3)
            s0, s1, s2 = _fma_four(d, v[0], s0), _fma_four(d, v[1], s1), _fma_four(d, v[2], s2)
            s3, s4, s5 = _fma_four(d, v[3], s3), _fma_four(d, v[4], s4), _fma_four(d, v[5], s5)
        _store_rows(out, r, s0, s1)
        _store_rows(out, r + 2, s2, s3)
        _store_rows(out, r + 4, s4, s5)


@_product
def _one_column(x: Pointer, cells: Pointer, out: Pointer, rows: int, lines: int, skip: int) -> None:
    for r in range(0, rows, ROWS):
        for k in range(COLUMNS):
            s0 = s1 = s2 = s3 = s4 = s5 = floats(0)
            for j in range(max(0, r + skip), lines):
                v, d = at(x, r * lines + ROWS * j), load(cells, COLUMNS * j + k)
                s0, s1, s2 = fma(d, v[0], s0), fma(d, v[1], s1), fma(d, v[2], s2)
                s3, s4, s5 = fma(d, v[3], s3), fma(d, v[4], s4), fma(d, v[5], s5)
            sums = s0, s1, s2, s3, s4, s5
            for i in range(ROWS):
                store(out, (r + i) * COLUMNS + k, sums[i])


@inline
def _fma_four(d: Four, volts: float, s: Four) -> Four:
    return (
        fma(d[0], volts, s[0]), fma(d[1], volts, s[1]),
        fma(d[2], volts, s[2]), fma(d[3], volts, s[3]),
    )  # fmt: skip


@inline
def _store_rows(out: Pointer, r: int, first: Four, second: Four) -> None:
    for k in range(COLUMNS):
        store(out, r * COLUMNS + k, first[k])
        store(out, (r + 1) * COLUMNS + k, second[k])
