"""Random bits: Chris Doty-Humphrey's SFC64, the generator behind `numpy.random.SFC64`.

Eight generators run side by side. Each 64-bit output gives 32 bits to each of two lanes.
"""

import numpy as np
from numpy.typing import NDArray

from ._compile import inline, kernel
from ._lanes import LANES
from ._simd import Lanes, Pointer, float_bits, funnel, load, start, store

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
