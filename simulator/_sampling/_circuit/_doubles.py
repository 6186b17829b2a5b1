"""The vectors of float64 that both wire solvers are written in."""

import numpy as np
from numba import types

from .._vectors import Emitter, Lanes, Pointer, Vector, primitive

WIDTH = 4
"""The float64 in a vector."""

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
