"""Sums a panel's errors, for each chip and for each output.

An error is e + δ: the noise-free chip's error, and the sampled deviation from that chip.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._vectors import (
    LANES,
    Pointer,
    Vector,
    at,
    floats,
    fma,
    inline,
    kernel,
    load,
    start,
    store,
    to_double,
)
from ._column_readers import accumulate
from ._program import Floats

_Part = tuple[Vector, Vector, Vector]
"""A column's a, Σ centred·δ and Σδ² over some rows."""


class OutputSums(NamedTuple):
    """The noise-free errors of some columns, and the sums of a block, which start at zero."""

    centred: Array
    """Twice e, less twice its mean over the batch: columns × rows."""
    means: Array
    """Twice each column's mean of e, times the rows in the batch."""
    weights: Array
    """The weight of each row in a mean over the batch."""
    counted: Array
    """1 for each chip that was asked for, and 0 for those that only fill the last group."""
    chips: Array
    """Σ(2eδ + δ²) and Σδ²: 2 × groups × LANES."""
    outputs: Array
    """With a the mean of δ and s = Σ(centred·δ + δ²) over one chip's rows, the sums over groups
    of a, a², s, s² and a·s: columns × 5 × LANES."""
    running: Array
    """One group's a, Σ centred·δ and Σδ² over its rows so far: columns × 3 × LANES."""

    @classmethod
    def of(cls, centred: Array, means: Array, weights: Array, trials: int) -> "OutputSums":
        counted = np.zeros(-(-trials // LANES) * LANES)
        counted[:trials] = 1
        outputs, running = (np.zeros((len(means), count, LANES)) for count in (5, 3))
        return cls(centred, means, weights, counted, np.zeros((2, len(counted))), outputs, running)


@kernel
def reduce_outputs(deviations: Floats, sums: OutputSums) -> None:
    """Take in all of δ: groups × rows × columns × LANES."""
    groups, rows, width, _ = deviations.shape
    zero = to_double(floats(0))
    for group in range(groups):
        excess = noise = zero
        for column in range(width):
            centred, part = at(start(sums.centred), column * rows), (zero, zero, zero)
            for r in range(rows):
                delta = to_double(load(start(deviations), (group * rows + r) * width + column))
                part = _with_row(part, delta, start(sums.weights)[r], centred[r])
            more, square = _count(sums, column, group, part)
            excess, noise = excess + more, noise + square
        _add_chips(sums, group, excess, noise)


@inline
def add_rows(
    sums: OutputSums, column: int, rows: range, values: Pointer, stride: int, scale: float,
    offsets: Pointer,
) -> None:  # fmt: skip
    """Take in δ = value·scale + offset for a column's rows. Values lie `stride` vectors apart."""
    running, weights = at(start(sums.running), 3 * column * LANES), start(sums.weights)
    centred = at(start(sums.centred), column * len(sums.weights))
    part = load(running, 0), load(running, 1), load(running, 2)
    for r in rows:
        delta = fma(to_double(load(values, (r - rows.start) * stride)), scale, offsets[r])
        part = _with_row(part, delta, weights[r], centred[r])
    for index in range(3):
        store(running, index, part[index])


@inline
def close_column(sums: OutputSums, column: int, group: int) -> None:
    """Count a column of one group, once `add_rows` has had all its rows."""
    running = at(start(sums.running), 3 * column * LANES)
    part = load(running, 0), load(running, 1), load(running, 2)
    for index in range(3):
        store(running, index, 0.0)
    excess, noise = _count(sums, column, group, part)
    _add_chips(sums, group, excess, noise)


@inline
def _with_row(part: _Part, delta: Vector, weight: float, centred: float) -> _Part:
    return fma(delta, weight, part[0]), fma(delta, centred, part[1]), fma(delta, delta, part[2])


@inline
def _count(sums: OutputSums, column: int, group: int, part: _Part) -> tuple[Vector, Vector]:
    """Add to the column's sums, and give its share of the chips' two."""
    output, counted = at(start(sums.outputs), 5 * column * LANES), load(start(sums.counted), group)
    a, square = part[0] * counted, part[2] * counted
    s = fma(part[1], counted, square)
    accumulate(output, 0, a)
    store(output, 1, fma(a, a, load(output, 1)))
    accumulate(output, 2, s)
    store(output, 3, fma(s, s, load(output, 3)))
    store(output, 4, fma(a, s, load(output, 4)))
    return fma(a, start(sums.means)[column], s), square


@inline
def _add_chips(sums: OutputSums, group: int, excess: Vector, noise: Vector) -> None:
    accumulate(start(sums.chips), group, excess)
    accumulate(start(sums.chips), len(sums.counted) // LANES + group, noise)
