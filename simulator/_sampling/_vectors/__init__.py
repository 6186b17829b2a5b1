"""The language that kernels are written in: vectors, random bits, and their compilation."""

from ._compile import Routine, has_wide_registers, inline, kernel, routine
from ._random import (
    DEPTH_UNIT,
    State,
    at_least,
    at_most,
    depth,
    draw_bits,
    draw_normals,
    expm1,
    log,
    seed_state,
    signed_uniform,
    sine_over,
    standard_normals,
    with_sign,
)
from ._simd import (
    FLOATS,
    LANES,
    WORDS,
    Emitter,
    Lanes,
    Pointer,
    Vector,
    absolute,
    accumulate,
    at,
    call_routine,
    floats,
    fma,
    if_less,
    int_bits,
    load,
    nearest,
    primitive,
    sqrt,
    start,
    store,
    to_double,
    to_float,
)

__all__ = [
    "DEPTH_UNIT", "FLOATS", "LANES", "WORDS", "Emitter", "Lanes", "Pointer", "Routine", "State",
    "Vector", "absolute", "accumulate", "at", "at_least", "at_most", "call_routine", "depth",
    "draw_bits", "draw_normals", "expm1", "floats", "fma", "has_wide_registers", "if_less",
    "inline", "int_bits", "kernel", "load", "log", "nearest", "primitive", "routine", "seed_state",
    "signed_uniform", "sine_over", "sqrt", "standard_normals", "start", "store", "to_double",
    "to_float", "with_sign",
]  # fmt: skip
