"""Routines that form one column's currents from a run of its devices.

A word line's voltage is x + δ, where x is its noise-free value and δ an earlier stage's error.
A device holds g + d. Readers add up the current's deviation, x·d + δ·(g + d), for both arrays.

Every reader has the same arguments:

- `cells`, `targets`: d and g, with each + device followed by its − device.
- `x`, `delta`: from the run's first word line on, with `stride` word lines to a row of inputs.
- `square`: (x + δ)² summed over the rows, for readers of several rows.
- `sums`: receives the + and − current of each row. It has spare rows at its end.
- `heat`: receives Σ (x + δ)²·d.
- `lines`, `rows`: how many word lines and rows there are.
- `skip`: row r is zero on the run's first r + skip lines, as in a triangular batch.
"""

from numba import types

from .._vectors import FLOATS, Lanes, Routine, at, floats, fma, inline, load, routine, store
from .._vectors import Pointer as P

SPARE_ROWS = 5

reader = routine(types.void(*[FLOATS] * 7, *[types.intp] * 4))


def choose_reader(*, first_stage: bool, one_row: bool) -> Routine:
    """The fastest reader that serves. In the first stage δ is zero."""
    if first_stage:
        return _first_stage_row if one_row else _first_stage_rows
    return _later_stage_row if one_row else _later_stage_rows


@inline
def accumulate(sums: P, index: int, value: Lanes) -> None:
    store(sums, index, load(sums, index) + value)


@inline
def _add_heat(cells: P, square: P, heat: P, lines: int) -> None:
    total = floats(0)
    for j in range(lines):
        total = fma(load(square, j), load(cells, 2 * j) + load(cells, 2 * j + 1), total)
    accumulate(heat, 0, total)


@reader
def _first_stage_row(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, heat: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    plus = minus = total = floats(0)
    for j in range(lines):
        up, down = load(cells, 2 * j), load(cells, 2 * j + 1)
        plus, minus = fma(up, x[j], plus), fma(down, x[j], minus)
        total = fma(up + down, x[j] * x[j], total)
    accumulate(sums, 0, plus)
    accumulate(sums, 1, minus)
    accumulate(heat, 0, total)


@reader
def _later_stage_row(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, heat: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    plus = minus = total = floats(0)
    for j in range(lines):
        error = load(delta, j)
        volts = error + x[j]
        up, down = volts * load(cells, 2 * j), volts * load(cells, 2 * j + 1)
        plus = plus + fma(error, targets[2 * j], up)
        minus = minus + fma(error, targets[2 * j + 1], down)
        total = fma(up + down, volts, total)
    accumulate(sums, 0, plus)
    accumulate(sums, 1, minus)
    accumulate(heat, 0, total)


@reader
def _first_stage_rows(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, heat: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    """Six rows at a time, the most whose sums fit the registers of AVX2."""
    _add_heat(cells, square, heat, lines)
    for r in range(0, min(rows, lines - skip), 6):
        x0, x1, x2 = (
            _row(x, r, rows, stride),
            _row(x, r + 1, rows, stride),
            _row(x, r + 2, rows, stride),
        )
        x3, x4, x5 = (
            _row(x, r + 3, rows, stride),
            _row(x, r + 4, rows, stride),
            _row(x, r + 5, rows, stride),
        )
        for side in range(2):
            s0 = s1 = s2 = s3 = s4 = s5 = floats(0)
            for j in range(max(0, r + skip), lines):
                d = load(cells, 2 * j + side)
                s0, s1, s2 = fma(d, x0[j], s0), fma(d, x1[j], s1), fma(d, x2[j], s2)
                s3, s4, s5 = fma(d, x3[j], s3), fma(d, x4[j], s4), fma(d, x5[j], s5)
            _add_three(sums, 2 * r + side, s0, s1, s2)
            _add_three(sums, 2 * r + 6 + side, s3, s4, s5)


@reader
def _later_stage_rows(
    cells: P, targets: P, x: P, delta: P, square: P, sums: P, heat: P,
    lines: int, rows: int, stride: int, skip: int,
) -> None:  # fmt: skip
    _add_heat(cells, square, heat, lines)
    for r in range(0, rows, 3):
        o0, o1, o2 = r * stride, min(r + 1, rows - 1) * stride, min(r + 2, rows - 1) * stride
        for side in range(2):
            s0 = s1 = s2 = floats(0)
            for j in range(lines):
                d = load(cells, 2 * j + side)
                g = d + targets[2 * j + side]
                s0 = s0 + fma(load(delta, o0 + j), g, d * x[o0 + j])
                s1 = s1 + fma(load(delta, o1 + j), g, d * x[o1 + j])
                s2 = s2 + fma(load(delta, o2 + j), g, d * x[o2 + j])
            _add_three(sums, 2 * r + side, s0, s1, s2)


@inline
def _row(x: P, r: int, rows: int, stride: int) -> P:
    """Row r. Past the end it is the last row again, whose sums land in the spare rows."""
    return at(x, min(r, rows - 1) * stride)


@inline
def _add_three(sums: P, index: int, a: Lanes, b: Lanes, c: Lanes) -> None:
    accumulate(sums, index, a)
    accumulate(sums, index + 2, b)
    accumulate(sums, index + 4, c)
