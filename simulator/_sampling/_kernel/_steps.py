"""The steps that noise models are made of. Each rewrites a run of devices in place.

Every step has the same arguments:

- `state`: the random generators.
- `cells`: one vector for each device, its conductance minus its target. Holding the deviation
  alone keeps a tiny σ from being rounded away.
- `scratch`: as large as `cells`, and free to overwrite.
- `kept`: as large as `cells`, carried from programming to every later read.
- `targets`: one float for each device.
- `table`: the step's own floats, a row for each device or one row for all.
- `count`: the number of devices, which is even.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba import types

from ..._base import Snapshot, snapshot
from ..._model import laws
from .._vectors import (
    DEPTH_UNIT,
    FLOATS,
    LANES,
    WORDS,
    Routine,
    absolute,
    at,
    at_least,
    at_most,
    depth,
    draw_bits,
    draw_normals,
    expm1,
    floats,
    fma,
    if_less,
    inline,
    int_bits,
    load,
    log,
    routine,
    signed_uniform,
    sine_over,
    sqrt,
    store,
    to_float,
    with_sign,
)
from .._vectors import Pointer as P

_SIGNATURE = types.void(WORDS, FLOATS, FLOATS, FLOATS, FLOATS, FLOATS, types.intp)
step = routine(_SIGNATURE)


@inline
def _reloaded(cells: P, index: int) -> Any:
    """A cell that may be stored back unchanged. Without the addition LLVM sees that, and uses a
    masked store, which is several times slower on AMD processors."""
    return load(cells, index) + 0.0


@step
def exact(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Every device is on target."""
    for i in range(count):
        store(cells, i, 0.0)


@step
def gaussian(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Standard normals. Like the three shapes below, it has unit variance."""
    draw_normals(state, cells, count)


@step
def uniform(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    draw_bits(state, cells, count)
    for i in range(count):
        store(cells, i, signed_uniform(int_bits(load(cells, i))) * math.sqrt(3.0))


@step
def laplace(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    draw_bits(state, cells, count)
    for i in range(count):
        bits = int_bits(load(cells, i))
        store(cells, i, with_sign(depth(bits) * (DEPTH_UNIT / math.sqrt(2.0)), bits))


@step
def student_t(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Bailey's polar method; the table holds the degrees of freedom.

    The sine and cosine of one draw would be dependent, so each device has a draw of its own.
    """
    draw_bits(state, cells, count)
    draw_bits(state, scratch, count)
    rate, variance = 2 * DEPTH_UNIT / table[0], table[0] - 2
    for i in range(count):
        store(cells, i, depth(int_bits(load(cells, i))) * rate)
    for i in range(count):
        store(cells, i, expm1(load(cells, i)) * variance)
    for i in range(count):
        t = signed_uniform(int_bits(load(scratch, i)))
        store(cells, i, sqrt(load(cells, i)) * t * sine_over(t, 1.0))


@step
def choose_row(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Leave each device's place in the table of `reshape`, which must follow, in the scratch."""
    for i in range(count):
        scratch[i] = table[i]


RAMPS = 15
"""The scores of a measured shape, which lie 0.5 apart from −3.5 on."""


@step
def reshape(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Normals ξ take a measured shape, which is a sum of ramps and so needs no look-up by lane.

    A row holds a constant, and then for each score s the factor on max(ξ, s).
    """
    for i in range(count):
        row, xi = at(table, int(scratch[i])), load(cells, i)
        even, odd = floats(row[0]), at_least(xi, 3.5) * row[RAMPS]
        for k in range(0, RAMPS - 1, 2):
            even = fma(at_least(xi, 0.5 * k - 3.5), row[k + 1], even)
            odd = fma(at_least(xi, 0.5 * k - 3.0), row[k + 2], odd)
        store(cells, i, even + odd)


@step
def exponentiate(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Normals become log-normal deviations. A row holds the mean and the logarithm's spread."""
    for i in range(count):
        spread = table[2 * i + 1]
        store(cells, i, expm1(fma(load(cells, i), spread, -0.5 * spread * spread)) * table[2 * i])


@step
def scale(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    for i in range(count):
        store(cells, i, load(cells, i) * table[i])


@step
def shift(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    for i in range(count):
        store(cells, i, load(cells, i) + table[i])


@step
def floor(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    for i in range(count):
        store(cells, i, at_least(_reloaded(cells, i), table[i]))


@step
def ceiling(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    for i in range(count):
        store(cells, i, at_most(_reloaded(cells, i), table[i]))


@step
def stick(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """The table holds the two conductances, then the two chances times 2³¹.

    One draw is counted from each end of its range, so that both chances, however small, meet it
    where float32 is exact.
    """
    draw_bits(state, scratch, count)
    for i in range(count):
        bits = int_bits(load(scratch, i)) >> 1
        from_low, from_high = to_float(bits + 2**30), to_float(2**30 - 1 - bits)
        cell = if_less(from_low, table[2], table[0] - targets[i], _reloaded(cells, i))
        store(cells, i, if_less(from_high, table[3], table[1] - targets[i], cell))


@step
def drift(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """A row holds the centre and the spread of the exponent, both times ln(t / t0)."""
    draw_normals(state, scratch, count)
    for i in range(count):
        decay = absolute(fma(load(scratch, i), table[2 * i + 1], table[2 * i]))
        cell = load(cells, i)
        store(cells, i, fma(cell + targets[i], expm1(0.0 - decay), cell))


@step
def keep_constant(
    state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int
) -> None:
    """Keep one relative read noise for all devices."""
    for i in range(count):
        store(kept, i, table[0])


@step
def keep_pcm(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Keep each device's relative read noise Q·F. The table holds 1 / g_ref and F."""
    for i in range(count):
        # Q has reached its cap of 0.2 well above this floor.
        store(kept, i, log(at_least((load(cells, i) + targets[i]) * table[0], 1e-3)))
    for i in range(count):
        q = fma(expm1(load(kept, i) * -0.65), 0.0088, 0.0088)
        store(kept, i, at_most(q, 0.2) * table[1])


@step
def keep_hermes(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """The same by the fit of pcm-hermes. Below the branch point, Q is above its floor of 0.0179."""
    for i in range(count):
        w = at_least((load(cells, i) + targets[i]) * table[0], 1e-3)
        low = at_most(fma(log(w), -0.0078, 0.0038), 0.04)
        high = fma(fma(fma(w, 0.0664, -0.1352), w, 0.0768), w, 0.0088)
        store(kept, i, if_less(w, 0.1591, low, high) * table[1])


@step
def flicker(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Read noise in proportion to the conductance, which it cannot take below zero."""
    draw_normals(state, scratch, count)
    for i in range(count):
        cell = load(cells, i)
        change = at_least(load(scratch, i) * load(kept, i), -1.0)
        store(cells, i, fma(cell + targets[i], change, cell))


@step
def add_gaussian(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
    """Add normal noise of the one standard deviation in the table."""
    draw_normals(state, scratch, count)
    for i in range(count):
        store(cells, i, fma(load(scratch, i), table[0], load(cells, i)))


def custom(draw: Callable[[float, float, float], float], unit: float) -> Routine:
    """The step of a user's law as it is now, for conductances in `unit` siemens."""
    return _custom(snapshot(draw, numba.njit(error_model="numpy")), unit)


DRAWS: dict[type[laws.Shape], Routine] = {
    laws.Gaussian: gaussian,
    laws.Uniform: uniform,
    laws.Laplace: laplace,
    laws.StudentT: student_t,
    laws.LogNormal: gaussian,
    laws.Measured: gaussian,
}
"""Each shape's first step. Its table holds the shape's own parameters, those after `sigma`."""


@lru_cache(maxsize=64)
def _custom(draw: Snapshot, unit: float) -> Routine:
    """A row holds the target in two parts, since the user's function should see it in float64."""
    compiled = numba.njit("float64(float64, float64, float64)", error_model="numpy")(draw.function)

    def run(state: P, cells: P, scratch: P, kept: P, targets: P, table: P, count: int) -> None:
        draw_normals(state, cells, count)
        draw_bits(state, scratch, count)
        for i in range(count):
            store(scratch, i, to_float((int_bits(load(scratch, i)) >> 8) | 1))
            g = (np.float64(table[2 * i]) + np.float64(table[2 * i + 1])) * unit
            for cell in range(i * LANES, (i + 1) * LANES):
                u = np.float64(scratch[cell]) * 2.0**-24 + 0.5
                # An exception cannot leave compiled code, so it leaves a NaN for the run to find.
                try:
                    cells[cell] = (compiled(g, np.float64(cells[cell]), u) - g) / unit
                except Exception:
                    cells[cell] = math.nan

    return Routine(run, _SIGNATURE, cache=False)
