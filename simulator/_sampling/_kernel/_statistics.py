"""Compiled sums that reduce sampled outputs to the statistics of a block of trials.

An output's error is e + δ: the noise-free chip's error, and the sampled deviation from that chip.
`OutputSums` gathers them for each chip and for each output, and `central_moments` then gives the
moments over the chips.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._vectors import (
    LANES,
    Pointer,
    Vector,
    accumulate,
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
from ._devices import Floats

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


@kernel
def central_moments(parts: Array, mix: Array, trials: int, series: Array, sums: Array) -> None:
    """The moments of the first `trials` values of each row of `mix @ parts`, lane by lane.

    Args:
        parts: Any number of rows of groups × LANES values.
        series: Working memory as long as one such row.
        sums: Receives the mean, and the sums of centred squares, cubes and fourth powers:
            rows of `mix` × 4 × LANES. The mean stands in one lane.
    """
    groups, values = len(series) // LANES, start(series)
    for row in range(len(mix)):
        _combine(start(parts), at(start(mix), row * len(parts)), len(parts), groups, values)
        for spare in range(trials, len(series)):
            values[spare] = 0
        total = second = third = fourth = to_double(floats(0))
        for group in range(groups):
            total = total + load(values, group)
        store(start(sums), 4 * row + 1, total)
        mean = 0.0
        for lane in range(LANES):
            mean += start(sums)[(4 * row + 1) * LANES + lane] / trials
        for spare in range(trials, len(series)):
            values[spare] = mean
        for group in range(groups):
            centred = load(values, group) - mean
            square = centred * centred
            second = second + square
            third, fourth = fma(square, centred, third), fma(square, square, fourth)
        start(sums)[4 * row * LANES] = mean
        store(start(sums), 4 * row + 1, second)
        store(start(sums), 4 * row + 2, third)
        store(start(sums), 4 * row + 3, fourth)


@inline
def _combine(parts: Pointer, weights: Pointer, count: int, groups: int, out: Pointer) -> None:
    for group in range(groups):
        store(out, group, 0.0)
    for part in range(count):
        if weights[part] != 0:
            for group in range(groups):
                term = load(parts, part * groups + group)
                store(out, group, fma(term, weights[part], load(out, group)))
