"""Vectors for numba, and the primitives that kernels are written in.

A vector holds one value for each of `LANES` trials. Writing vectors out, rather than hoping that
loops are vectorised, keeps accumulators in registers; LLVM splits them to fit any processor. The
type and its operators come first, and then lane-wise arithmetic, memory access and indirect calls.

Kernels address memory through bare pointers, which are not bounds-checked when compiled. With
the JIT off a pointer is a NumPy view, so the tests that run that way do check the bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from ._compile import INTERPRETED, F, inline

LANES = 16
"""Trials computed side by side. It is the same on every machine, since it shapes the streams."""


class Vector(types.Type):  # type: ignore[misc]
    """`count` values of the numba type `dtype`."""

    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


class Emitter:
    """Writes the LLVM instructions of one call to a primitive."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.types, self.result = signature.args, signature.return_type
        self.llvm_result = context.get_value_type(self.result)

    def vector(self, index: int, like: Vector | None = None) -> Any:
        """An argument as a vector. A scalar is cast and copied to every lane."""
        kind, value, like = self.types[index], self.values[index], like or self.result
        if isinstance(kind, Vector):
            return value
        llvm, int32 = self.context.get_value_type(like), ir.IntType(32)
        scalar = self.context.cast(self.builder, value, kind, like.dtype)
        first = self.builder.insert_element(llvm(ir.Undefined), scalar, int32(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(int32, like.count)(None))

    def address(self, vector: Vector) -> Any:
        """The first argument, a pointer, advanced by the second, in vectors."""
        llvm = self.context.get_value_type(vector)
        pointer = self.builder.bitcast(self.values[0], llvm.as_pointer())
        return self.builder.gep(pointer, [self.values[1]], inbounds=True)

    def intrinsic(self, name: str) -> Any:
        """LLVM's lane-wise intrinsic `name` on all the arguments."""
        operands = [self.vector(index) for index in range(len(self.values))]
        letter = "f" if isinstance(self.result.dtype, types.Float) else "i"
        full_name = f"llvm.{name}.v{self.result.count}{letter}{self.result.dtype.bitwidth}"
        kind = ir.FunctionType(self.llvm_result, [self.llvm_result] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, kind, full_name)
        return self.builder.call(function, operands)


def first_vector(*arguments: Any) -> Vector | None:
    """The result type of most primitives: that of their first vector argument."""
    return next((kind for kind in arguments if isinstance(kind, Vector)), None)


def primitive(
    emit: Callable[[Emitter], Any], result: Callable[..., Any] = first_vector
) -> Callable[[F], F]:
    """Give a function its compiled form. Its NumPy body says what it means, and runs when
    numba's JIT is off."""

    def register(function: F) -> F:
        _register(function, emit, result, [(types.VarArg(types.Any),)])
        return function

    return register


def _register(
    function: Any, emit: Callable[[Emitter], Any], result: Callable[..., Any], patterns: list[Any]
) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = emit(Emitter(context, builder, signature, values))
        return context.get_dummy_value() if signature.return_type == types.none else value

    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            kind = result(*arguments)
            return None if kind is None else kind(*map(types.unliteral, arguments))

    templates.infer_global(function, types.Function(Template))
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def _operator(function: Any, on_floats: str, on_signed: str, on_unsigned: str) -> None:
    def emit(call: Emitter) -> Any:
        dtype = call.result.dtype
        on_integers = on_signed if getattr(dtype, "signed", False) else on_unsigned
        instruction = on_floats if isinstance(dtype, types.Float) else on_integers
        return getattr(call.builder, instruction)(call.vector(0), call.vector(1))

    patterns = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    _register(function, emit, first_vector, patterns)


_operator(operator.add, "fadd", "add", "add")
_operator(operator.sub, "fsub", "sub", "sub")
_operator(operator.mul, "fmul", "mul", "mul")
_operator(operator.truediv, "fdiv", "", "")
_operator(operator.and_, "", "and_", "and_")
_operator(operator.or_, "", "or_", "or_")
_operator(operator.xor, "", "xor", "xor")
_operator(operator.lshift, "", "shl", "shl")
_operator(operator.rshift, "", "ashr", "lshr")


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


@inline
def accumulate(sums: Pointer, index: int, value: Lanes) -> None:
    """Add `value` to the vector number `index` after the pointer."""
    store(sums, index, load(sums, index) + value)
