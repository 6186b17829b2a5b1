"""The primitives that kernels are written in: lane-wise arithmetic, memory and indirect calls.

Kernels address memory through bare pointers, which are not bounds-checked when compiled. With
the JIT off a pointer is a NumPy view, so the tests that run that way do check the bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ._compile import INTERPRETED
from ._lanes import LANES, Emitter, Vector, first_vector, primitive

Lanes = Any
"""A `Vector` when compiled, and a NumPy array with the JIT off."""

Pointer = Any
"""A C pointer when compiled, and a flat NumPy view with the JIT off."""

FLOATS = types.CPointer(types.float32)
WORDS = types.CPointer(types.uint64)
_FLOAT, _INT, _DOUBLE = Vector(types.float32), Vector(types.int32), Vector(types.float64)


def _stored(pointer: Any, *_: Any) -> Vector:
    """One 64-bit word of random bits serves two lanes."""
    return Vector(pointer.dtype, LANES // 2 if pointer.dtype == types.uint64 else LANES)


def _span(pointer: Pointer, index: int) -> slice:
    width = LANES // 2 if pointer.dtype == np.uint64 else LANES
    if not 0 <= index < len(pointer) // width:
        raise IndexError(f"vector {index} is outside its array")
    return slice(index * width, (index + 1) * width)


@primitive(
    lambda call: (
        call.context.make_array(call.types[0])(call.context, call.builder, *call.values).data
    ),
    lambda array: types.CPointer(array.dtype) if array.layout == "C" else None,
)
def start(array: Any) -> Pointer:
    """A pointer to the first element of a C-ordered array."""
    return array.reshape(-1)


@primitive(lambda call: call.builder.gep(call.values[0], call.values[1:]), lambda to, _: to)
def at(pointer: Pointer, offset: int) -> Pointer:
    """The pointer `offset` elements further on."""
    return pointer[offset:]


@primitive(lambda call: call.builder.load(call.address(call.result), align=4), _stored)
def load(pointer: Pointer, index: int) -> Lanes:
    """The vector number `index` after the pointer."""
    return pointer[_span(pointer, index)].copy()


def _emit_store(call: Emitter) -> None:
    kind = _stored(call.types[0])
    call.builder.store(call.vector(2, kind), call.address(kind), align=4)


@primitive(_emit_store, lambda *_: types.none)
def store(pointer: Pointer, index: int, value: Lanes) -> None:
    """Write a vector, or one scalar to every lane."""
    pointer[_span(pointer, index)] = value


@primitive(lambda call: call.vector(0), lambda _: _FLOAT)
def floats(value: float) -> Lanes:
    """A float32 in every lane."""
    return np.full(LANES, value, np.float32)


@primitive(lambda call: call.intrinsic("fmuladd"))
def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a·b + c, in one instruction where the processor has it."""
    return a * b + c


@primitive(lambda call: call.intrinsic("sqrt"))
def sqrt(a: Lanes) -> Lanes:
    return np.sqrt(a)


@primitive(lambda call: call.intrinsic("fabs"))
def absolute(a: Lanes) -> Lanes:
    return np.abs(a)


@primitive(lambda call: call.intrinsic("rint"))
def nearest(a: Lanes) -> Lanes:
    """The nearest whole number, and of two the even one."""
    return np.rint(a)


@primitive(lambda call: call.intrinsic("fshl"))
def funnel(high: Lanes, low: Lanes, bits: int) -> Lanes:
    """`high` shifted left, filled from the top of `low`. Of one word twice, a rotation."""
    return (high << bits) | (low >> (64 - bits))


def _emit_if_less(call: Emitter) -> Any:
    kind = first_vector(*call.types[:2]) or call.result
    a, b = call.vector(0, kind), call.vector(1, kind)
    compare = call.builder.icmp_signed if kind == _INT else call.builder.fcmp_ordered
    return call.builder.select(compare("<", a, b), call.vector(2), call.vector(3))


@primitive(_emit_if_less, lambda *_: _FLOAT)
def if_less(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` in the lanes where a < b, and `otherwise` in the rest."""
    return np.asarray(np.where(a < b, then, otherwise), np.float32)


def _emit_bitcast(call: Emitter) -> Any:
    return call.builder.bitcast(call.values[0], call.llvm_result)


@primitive(_emit_bitcast, lambda _: _INT)
def int_bits(a: Lanes) -> Lanes:
    """The same bits, read as int32."""
    return a.view(np.int32)


@primitive(_emit_bitcast, lambda _: _FLOAT)
def float_bits(a: Lanes) -> Lanes:
    """The same bits, read as float32."""
    return a.view(np.float32)


@primitive(lambda call: call.builder.sitofp(call.values[0], call.llvm_result), lambda _: _FLOAT)
def to_float(a: Lanes) -> Lanes:
    """int32 values as float32."""
    return a.astype(np.float32)


@primitive(lambda call: call.builder.fpext(call.values[0], call.llvm_result), lambda _: _DOUBLE)
def to_double(a: Lanes) -> Lanes:
    """float32 values as float64."""
    return a.astype(np.float64)


def _emit_call(call: Emitter) -> None:
    address, *arguments = call.values
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in arguments])
    pointer = call.builder.inttoptr(address, kind.as_pointer())
    call.builder.call(pointer, arguments)


@primitive(_emit_call, lambda *_: types.none)
def call_routine(address: int, *arguments: Any) -> None:
    """Call the `Routine` at `address`. The arguments must have exactly its types."""
    INTERPRETED[address](*arguments)
