"""The two sweeps over an array that every step of a solve is made of.

Device currents i cause drops Z·i along the wires. A line is a chain, so Z is two running sums:
`gather` adds currents up from the lines' open ends, and `spread` adds the drops up on the way
back, from the one in the word line's driver. Devices are stored from the corner where both lines
are open, so that one sweep runs forwards through memory and the other starts on what is still in
the cache.
"""

from typing import NamedTuple

import numpy as np
from numba import types

from .._vectors import LANES, Emitter, Lanes, Pointer, Vector, at, fma, inline, primitive

WIDTH = 4

_DOUBLES = Vector(types.float64, WIDTH)


def _emit_get(call: Emitter) -> Lanes:
    stored = call.builder.load(call.address(Vector(call.types[0].dtype, WIDTH)), align=4)
    return call.builder.fpext(stored, call.llvm_result)


def _emit_put(call: Emitter) -> None:
    call.builder.store(call.vector(2, _DOUBLES), call.address(_DOUBLES), align=8)


@primitive(_emit_get, lambda *_: _DOUBLES)
def get(pointer: Pointer, index: int) -> Lanes:
    """The vector number `index` after a pointer to float32 or float64, as float64."""
    return pointer[np.arange(index * WIDTH, (index + 1) * WIDTH)].astype(np.float64)


@primitive(_emit_put, lambda *_: types.none)
def put(pointer: Pointer, index: int, value: Lanes) -> None:
    """Write a vector of float64, or one scalar to every lane."""
    pointer[np.arange(index * WIDTH, (index + 1) * WIDTH)] = value


@primitive(lambda call: call.vector(0), lambda _: _DOUBLES)
def doubles(value: float) -> Lanes:
    """A float64 in every lane."""
    return np.full(WIDTH, value, np.float64)


CONDUCTANCE, CURRENT, RESIDUAL, DROP, FLOW = range(5)
"""A device's vectors. The search direction is held as a `FLOW` and as the `DROP` that it causes."""
FIELDS = 5

START, STEP, FINISH = range(3)
"""What a sweep is for. It is a constant at each call, so the compiler keeps only that branch."""

PARTS = LANES // WIDTH


class Mesh(NamedTuple):
    """One array of WIDTH chips, and its working memory."""

    lines: int
    columns: int
    r_word: float
    r_bit: float
    r_driver: float
    devices: Pointer
    word_currents: Pointer
    bit_currents: Pointer
    bit_drops: Pointer


@inline
def gather(grid: Mesh, purpose: int, x: Pointer, length: Lanes) -> Lanes:
    """Sum the residual r along each line, and return r·Z·r, the heat it would cause in the wires.

    `START` first sets currents and residual to those of ideal wires under the voltages `x`, and
    `STEP` moves them by `length` along the search direction. `FINISH` sums the currents instead.
    """
    zero = word_heat = bit_heat = driver_heat = doubles(0.0)
    back = zero - length
    for k in range(grid.columns):
        put(grid.bit_currents, k, zero)
    for j in range(grid.lines):
        word, volts = zero, get(x, j * PARTS)
        for k in range(grid.columns):
            device = at(grid.devices, (j * grid.columns + k) * FIELDS * WIDTH)
            if purpose == START:
                current = residual = get(device, CONDUCTANCE) * volts
            elif purpose == STEP:
                lost = get(device, CONDUCTANCE) * get(device, DROP)
                current = fma(back, lost, get(device, CURRENT))
                residual = fma(back, lost + get(device, FLOW), get(device, RESIDUAL))
            else:
                current = residual = get(device, CURRENT)
            if purpose != FINISH:
                put(device, CURRENT, current)
                put(device, RESIDUAL, residual)
            word, bit = word + residual, get(grid.bit_currents, k) + residual
            put(grid.bit_currents, k, bit)
            word_heat, bit_heat = fma(word, word, word_heat), fma(bit, bit, bit_heat)
        put(grid.word_currents, j, word)
        driver_heat = fma(word, word, driver_heat)
    return fma(driver_heat, grid.r_driver, word_heat * grid.r_word + bit_heat * grid.r_bit)


@inline
def spread(grid: Mesh, purpose: int, x: Pointer, memory: Lanes) -> Lanes:
    """Find the drops that the last `gather` implies, and use up its sums.

    `STEP` makes them the search direction, with `memory` times the old one, and returns the
    curvature along it. `FINISH` returns the heat in the devices.
    """
    zero = total = doubles(0.0)
    for k in range(grid.columns):
        put(grid.bit_drops, k, zero)
    for j in range(grid.lines - 1, -1, -1):
        word, volts = get(grid.word_currents, j), get(x, j * PARTS)
        word_drop = word * grid.r_driver
        for k in range(grid.columns - 1, -1, -1):
            device = at(grid.devices, (j * grid.columns + k) * FIELDS * WIDTH)
            residual = get(device, RESIDUAL if purpose == STEP else CURRENT)
            bit, g = get(grid.bit_currents, k), get(device, CONDUCTANCE)
            word_drop = fma(word, grid.r_word, word_drop)
            bit_drop = fma(bit, grid.r_bit, get(grid.bit_drops, k))
            word = word - residual
            put(grid.bit_currents, k, bit - residual)
            put(grid.bit_drops, k, bit_drop)
            if purpose == STEP:
                drop = fma(memory, get(device, DROP), word_drop + bit_drop)
                flow = fma(memory, get(device, FLOW), residual)
                put(device, DROP, drop)
                put(device, FLOW, flow)
                total = fma(drop, fma(g, drop, flow), total)
            else:
                across = volts - (word_drop + bit_drop)
                total = fma(g * across, across, total)
    return total
