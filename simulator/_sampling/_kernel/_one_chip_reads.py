"""The fused kernel that reads one programmed chip: the lanes of a vector take LANES rows.

It gathers the rows from wherever they lie, so a convolution's input is never unfolded. For each row
of tiles it sums the currents, with every device drawn anew if there is read noise, and then adds
the TIAs' noise and converts. The wires are ideal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from .._vectors import (
    LANES,
    Lanes,
    Pointer,
    State,
    accumulate,
    at,
    at_least,
    at_most,
    draw_normals,
    floats,
    fma,
    if_less,
    inline,
    kernel,
    load,
    nearest,
    start,
    store,
    to_double,
)
from ._devices import CHUNK, PLANE, Floats, Program, aligned, run_steps
from ._one_chip import DrawnPairs

_COLUMNS = 8
"""Summed side by side: enough to keep the multipliers busy."""


class Windows(NamedTuple):
    """Where rows lie in a flat array: word line j of row r is at `starts[r] + steps[j]`."""

    starts: NDArray[np.intp]
    steps: NDArray[np.intp]

    @classmethod
    def of_rows(cls, rows: int, lines: int) -> "Windows":
        """Those of a plain matrix in C order."""
        return cls(np.arange(rows) * lines, np.arange(lines))


class Periphery(NamedTuple):
    """What follows the columns of one pair of arrays, whose tiles are `height` word lines high.

    Attributes:
        scale: Each column's volts out, for a volt on one `conductance_unit`. 0 if it is not built.
        tia_noise: The noise of a TIA, in volts times that unit.
        tops: The ranges of the tiles' ADCs, tile rows × columns, or empty without such ADCs.
        levels, signed: The `steps` of those ADCs, and whether they have as many below zero.
    """

    height: int
    scale: Floats
    tia_noise: float
    tops: Floats
    levels: float
    signed: bool


def read_rows(
    pairs: DrawnPairs, periphery: Periphery, program: Program, state: State, windows: Windows,
    volts: Floats, squares: Floats, weight: float, out: Floats, first: int,
) -> Array:  # fmt: skip
    """Add `weight` times the outputs of some rows to `out`.

    Args:
        pairs: Columns × word lines. Each difference has been multiplied by its column's `scale`.
        program: Has the steps of read noise, and a chunk of zeros for its targets.
        volts: The flat array of `equivalent_volts` in which the rows lie.
        squares: Likewise each device's watts for a siemens, or empty to leave the power out.
        out: Columns × rows, filled up to whole vectors. These rows start at `first`.

    Returns:
        Σ squares·G over the devices and Σ I² over the TIAs, with G in `conductance_unit`.
    """
    size = 3 * PLANE + LANES * (2 * len(windows.steps) + 4 * (len(out) + _COLUMNS))
    power, arrays = np.zeros((2, LANES)), (volts, squares, aligned(size), out)
    _read_rows(pairs, periphery, program, state, windows, arrays, float(weight), first, power)
    return np.asarray(power.sum(axis=1))


@kernel
def _read_rows(
    pairs: DrawnPairs, periphery: Periphery, program: Program, state: State, windows: Windows,
    arrays: tuple[Floats, Floats, Floats, Floats], weight: float, first: int, power: Array,
) -> None:  # fmt: skip
    volts, squares, memory, out = arrays
    lines, width, rows = len(windows.steps), len(out), len(windows.starts)
    work, random, span = start(memory), start(state), (width + _COLUMNS) * LANES
    x = at(work, 3 * PLANE)
    square, outputs = at(x, lines * LANES), at(x, 2 * lines * LANES)
    # For each column of a tile: its output, its two arrays' summed current, and its devices' power.
    sums = at(outputs, span), at(outputs, 2 * span), at(outputs, 3 * span)
    for row in range(0, rows, LANES):
        count = min(LANES, rows - row)
        _gather(start(volts), windows, row, count, x)
        if len(squares):
            _gather(start(squares), windows, row, count, square)
        for k in range(width):
            store(outputs, k, 0.0)
        for line in range(0, lines, periphery.height):
            tile = line, min(line + periphery.height, lines), lines, width
            if program.reading > program.programming:
                _noisy_sums(pairs, periphery, program, random, tile, (work, x, square), sums)
            else:
                _products(start(pairs.difference), x, tile, sums[0])
                if len(squares):
                    _products(start(pairs.total), x, tile, sums[1])
                    _products(start(pairs.total), square, tile, sums[2])
            if len(squares):
                _add_power(periphery, sums, width, start(power))
            if periphery.tia_noise:
                _add_tia_noise(periphery, random, work, sums[0], width)
            _add_converted(periphery, line // periphery.height, sums[0], outputs, width)
        for k in range(width):
            place = at(start(out), k * out.shape[1] + first + row)
            accumulate(place, 0, load(outputs, k) * weight)


@inline
def _gather(values: Pointer, windows: Windows, row: int, count: int, out: Pointer) -> None:
    """One vector for each word line, of `count` rows and then zeros."""
    starts, steps, lines = at(start(windows.starts), row), start(windows.steps), len(windows.steps)
    adjacent = count == LANES
    for lane in range(count):
        adjacent &= starts[lane] == starts[0] + lane
    if adjacent:
        for j in range(lines):
            store(out, j, load(at(values, starts[0] + steps[j]), 0))
        return
    for j in range(lines if count < LANES else 0):
        store(out, j, 0.0)
    for lane in range(count):
        own = at(values, starts[lane])
        for j in range(lines):
            out[j * LANES + lane] = own[steps[j]]


@inline
def _products(matrix: Pointer, x: Pointer, tile: tuple[int, ...], sums: Pointer) -> None:
    """Each column of `matrix` times `x`, over a tile's word lines. The last fills up its eight."""
    top, bottom, lines, width = tile
    for k in range(0, width, _COLUMNS):
        w0, w1, w2, w3 = _four_columns(matrix, k, lines, width)
        w4, w5, w6, w7 = _four_columns(matrix, k + 4, lines, width)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = floats(0)
        for j in range(top, bottom):
            v = load(x, j)
            s0, s1, s2 = fma(v, w0[j], s0), fma(v, w1[j], s1), fma(v, w2[j], s2)
            s3, s4, s5 = fma(v, w3[j], s3), fma(v, w4[j], s4), fma(v, w5[j], s5)
            s6, s7 = fma(v, w6[j], s6), fma(v, w7[j], s7)
        _store_four(sums, k, s0, s1, s2, s3)
        _store_four(sums, k + 4, s4, s5, s6, s7)


@inline
def _four_columns(matrix: Pointer, k: int, lines: int, width: int) -> tuple[Pointer, ...]:
    last = width - 1
    return (
        at(matrix, min(k, last) * lines),
        at(matrix, min(k + 1, last) * lines),
        at(matrix, min(k + 2, last) * lines),
        at(matrix, min(k + 3, last) * lines),
    )


@inline
def _store_four(sums: Pointer, k: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    store(sums, k, a)
    store(sums, k + 1, b)
    store(sums, k + 2, c)
    store(sums, k + 3, d)


@inline
def _noisy_sums(
    pairs: DrawnPairs, periphery: Periphery, program: Program, random: Pointer,
    tile: tuple[int, ...], buffers: tuple[Pointer, ...], sums: tuple[Pointer, ...],
) -> None:  # fmt: skip
    """All three `sums` of a tile whose every device has read noise of its own in every lane."""
    (top, bottom, lines, width), (cells, x, square) = tile, buffers
    scratch, kept = at(cells, PLANE), at(cells, 2 * PLANE)
    for k in range(width):
        scale = start(periphery.scale)[k]
        inverse, half = np.float32(0.5 / scale if scale else 0.0), np.float32(0.5)
        plus = minus = heat = floats(0)
        for line in range(top, bottom if scale else top, CHUNK // 2):
            count, first = min(CHUNK // 2, bottom - line), k * lines + line
            difference, total = at(start(pairs.difference), first), at(start(pairs.total), first)
            for j in range(count):
                middle, apart = half * total[j], inverse * difference[j]
                store(cells, 2 * j, middle + apart)
                store(cells, 2 * j + 1, middle - apart)
            for j in range(count if len(pairs.kept[0]) else 0):
                store(kept, 2 * j, start(pairs.kept[0])[first + j])
                store(kept, 2 * j + 1, start(pairs.kept[1])[first + j])
            planes = cells, scratch, kept
            run_steps(program, program.programming, program.reading, random, planes, 0, 2 * count)
            for j in range(count):
                v, up, down = load(x, line + j), load(cells, 2 * j), load(cells, 2 * j + 1)
                plus, minus = fma(v, up, plus), fma(v, down, minus)
                heat = fma(load(square, line + j), up + down, heat)
        store(sums[0], k, (plus - minus) * scale)
        store(sums[1], k, plus + minus)
        store(sums[2], k, heat)


@inline
def _add_power(periphery: Periphery, sums: tuple[Pointer, ...], width: int, power: Pointer) -> None:
    """The squares of a column's two currents add up to half those of their sum and difference."""
    memristor = tia = to_double(floats(0))
    for k in range(width):
        scale = start(periphery.scale)[k]
        if scale > 0:
            difference, total = to_double(load(sums[0], k) / scale), to_double(load(sums[1], k))
            memristor = memristor + to_double(load(sums[2], k))
            tia = tia + (difference * difference + total * total)
    accumulate(power, 0, memristor)
    accumulate(power, 1, tia * 0.5)


@inline
def _add_tia_noise(
    periphery: Periphery, random: Pointer, normals: Pointer, sums: Pointer, width: int
) -> None:
    for first in range(0, width, CHUNK // 2):
        count = min(CHUNK // 2, width - first)
        draw_normals(random, normals, 2 * count)
        for k in range(count):
            size = periphery.tia_noise * start(periphery.scale)[first + k]
            accumulate(sums, first + k, (load(normals, 2 * k) - load(normals, 2 * k + 1)) * size)


@inline
def _add_converted(
    periphery: Periphery, tile_row: int, sums: Pointer, outputs: Pointer, width: int
) -> None:
    """Add a tile's `sums` to `outputs`, through its ADCs as in `Quantiser.convert`."""
    levels = periphery.levels
    for k in range(width):
        value = load(sums, k)
        if periphery.tops.size:
            top = start(periphery.tops)[tile_row * width + k]
            if not levels:
                value = if_less(0.0, value, top, -top) + value * 0.0
            else:
                value = at_most(at_least(value, -top if periphery.signed else 0.0), top)
                value = nearest(value * (levels / top if top else 0.0)) * (top / levels)
        accumulate(outputs, k, value)
