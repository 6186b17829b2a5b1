"""A numba type for LLVM's vectors, with arithmetic operators.

A vector holds one value for each of `LANES` trials. Writing vectors out, rather than hoping that
loops are vectorised, keeps accumulators in registers; LLVM splits them to fit any processor.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

F = TypeVar("F", bound=Callable[..., Any])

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
