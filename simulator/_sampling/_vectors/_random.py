"""Random bits, their transforms to other distributions, and the float32 functions those need.

The generator is Chris Doty-Humphrey's SFC64, as in `numpy.random.SFC64`. Eight run side by side,
and each 64-bit output gives 32 bits to each of two lanes.

The functions have no branches. Their polynomials are minimax fits, each good to a few float32
roundings or better than 1e-6.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ._compile import inline, kernel
from ._simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    float_bits,
    fma,
    funnel,
    if_less,
    int_bits,
    load,
    sqrt,
    start,
    store,
    to_float,
)

State = NDArray[np.uint64]
"""The words a, b, c and the counter (rows) of each generator (columns)."""

_WARM_UP = 12


def seed_state(seed: int, *stream: int) -> State:
    """Generators for one numbered stream of a seed, mixed and warmed up as NumPy does it."""
    state = np.ones((4, LANES // 2), np.uint64)
    sequence = np.random.SeedSequence(seed, spawn_key=stream)
    state[:3] = sequence.generate_state(3 * LANES // 2, np.uint64).reshape(3, -1)
    fill_bits(state, np.empty((_WARM_UP, LANES), np.float32))
    return state


@inline
def draw_bits(state: Pointer, out: Pointer, count: int) -> None:
    """Write `count` vectors of raw bits to `out`."""
    a, b, c, counter = load(state, 0), load(state, 1), load(state, 2), load(state, 3)
    for index in range(count):
        word: Lanes = a + b + counter
        counter = counter + 1
        a = b ^ (b >> 11)
        b = c + (c << 3)
        c = funnel(c, c, 24) + word
        store(out, index, float_bits(word))
    store(state, 0, a)
    store(state, 1, b)
    store(state, 2, c)
    store(state, 3, counter)


@kernel
def fill_bits(state: State, out: NDArray[np.float32]) -> None:
    """Fill `out`, of shape (any, LANES), with raw bits."""
    draw_bits(start(state), start(out), len(out))


_LN2 = math.log(2)
_SIGN = -(2**31)
_EXPONENT = 0x7F800000
_SQRT2 = 0x3FB504F3
_ROUNDER = 1.5 * 2**23

DEPTH_UNIT = _LN2 / 2**23
"""What one unit of `depth` is worth. Callers fold it into their own constants."""

_RADIUS_UNIT = math.sqrt(2 * DEPTH_UNIT)


@inline
def _atanh_plus(s: Lanes, scale: float, offset: Lanes) -> Lanes:
    """scale·atanh(s) + offset, for |s| ≤ 3 − 2√2."""
    q = s * s
    return fma(
        fma(fma(q, scale * 0.206486871, scale * 0.333260975), q, scale * 1.00000012), s, offset
    )


@inline
def depth(bits: Lanes) -> Lanes:
    """−ln(u) / DEPTH_UNIT, for the uniform u = (2k + 1) / 2³¹ that bits 1 to 30 select."""
    # Setting the sign bit is cheaper than clearing it, and the signs cancel in the quotient.
    negative = int_bits(to_float(bits | (_SIGN + 1)))
    doublings = (_SQRT2 + (31 << 23) - negative) & _EXPONENT
    mantissa = float_bits(negative + doublings)
    s = (2.0**31 + mantissa) / (2.0**31 - mantissa)
    return _atanh_plus(s, 2 / DEPTH_UNIT, to_float(doublings))


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of a positive x."""
    doublings = (_SQRT2 - int_bits(x)) >> 23
    mantissa = float_bits(int_bits(x) + (doublings << 23))
    return _atanh_plus((mantissa - 1.0) / (mantissa + 1.0), 2.0, to_float(doublings) * -_LN2)


@inline
def at_least(x: Lanes, floor: Lanes) -> Lanes:
    """The greater of the two. A NaN in x stays, here and in `at_most`, for the run to find."""
    return if_less(x, floor, floor, x)


@inline
def at_most(x: Lanes, ceiling: Lanes) -> Lanes:
    return if_less(ceiling, x, ceiling, x)


@inline
def expm1(x: Lanes) -> Lanes:
    """exp(x) − 1, accurate for tiny x too. It saturates where float32 would overflow."""
    x = at_most(at_least(x, -87.0), 87.0)
    shifted = fma(x, 1 / _LN2, _ROUNDER)
    r = fma(shifted - _ROUNDER, -_LN2, x)
    p = fma(fma(r, 0.00139485832, 0.00836915067), r, 0.0416662407)
    p = fma(fma(fma(p, r, 0.166665052), r, 0.500000008), r, 1.0)
    power = float_bits((int_bits(shifted) + 127) << 23)
    return fma(power, p * r, power - 1.0)


@inline
def signed_uniform(bits: Lanes) -> Lanes:
    """A uniform number in [−1, 1]."""
    return to_float(bits) * 2.0**-31


@inline
def with_sign(x: Lanes, bits: Lanes) -> Lanes:
    """x, negated where the lowest bit is set."""
    return float_bits(int_bits(x) ^ (bits << 31))


@inline
def sine_over(t: Lanes, scale: float) -> Lanes:
    """scale·sin(πt/2) / t, for |t| ≤ 1."""
    q = t * t
    p = fma(fma(q, scale * -0.00433309548, scale * 0.079434345), q, scale * -0.64589285)
    return fma(p, q, scale * 1.57079101)


@inline
def cosine(t: Lanes, scale: float) -> Lanes:
    """scale·cos(πt/2), for |t| ≤ 1."""
    q = t * t
    p = fma(fma(q, scale * 0.000858192154, scale * -0.020810631), q, scale * 0.253650747)
    return fma(fma(p, q, scale * -1.23369822), q, scale * 0.999999954)


@inline
def box_muller(cells: Pointer, count: int) -> None:
    """Turn an even `count` of vectors of raw bits into standard normals, in place.

    The first of each two gives the radius. The second gives an angle within a half turn, and a
    sign for the other half. Two short loops keep the processor fuller than one long one.
    """
    for pair in range(count >> 1):
        store(cells, 2 * pair, depth(int_bits(load(cells, 2 * pair))))
    for pair in range(count >> 1):
        bits = int_bits(load(cells, 2 * pair + 1))
        radius = with_sign(sqrt(load(cells, 2 * pair)), bits)
        t = signed_uniform(bits)
        store(cells, 2 * pair, radius * t * sine_over(t, _RADIUS_UNIT))
        store(cells, 2 * pair + 1, radius * cosine(t, _RADIUS_UNIT))


@inline
def draw_normals(state: Pointer, out: Pointer, count: int) -> None:
    """Write an even `count` of vectors of independent standard normals to `out`."""
    draw_bits(state, out, count)
    box_muller(out, count)


_NORMALS_AT_ONCE = 256
"""Vectors at a time: few enough to stay in the first-level cache."""


def standard_normals(state: State, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """An array of independent standard normals."""
    size = math.prod(shape)
    normals = np.empty(size + -size % (2 * LANES), np.float32)  # They come in pairs of vectors.
    _fill_normals(state, normals)
    return normals[:size].reshape(shape)


@kernel
def _fill_normals(state: State, out: NDArray[np.float32]) -> None:
    count = out.size // LANES
    for first in range(0, count, _NORMALS_AT_ONCE):
        draw_normals(
            start(state), at(start(out), first * LANES), min(_NORMALS_AT_ONCE, count - first)
        )
