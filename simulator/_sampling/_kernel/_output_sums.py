"""Sums a panel's errors, for each chip and for each output.

An error is e + δ: the noise-free chip's error, and the sampled deviation from that chip.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._vectors import LANES, Pointer, at, fma, inline, kernel, load, start, store, to_double
from ._column_readers import accumulate
from ._program import Floats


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
    zeros = np.zeros(rows)
    for group in range(groups):
        for column in range(width):
            source = at(start(deviations), (group * rows * width + column) * LANES)
            add_rows(sums, column, range(rows), source, width, 1.0, start(zeros))
            close_column(sums, column, group)


@inline
def add_rows(
    sums: OutputSums, column: int, rows: range, values: Pointer, stride: int, scale: float,
    offsets: Pointer,
) -> None:  # fmt: skip
    """Take in δ = value·scale + offset for a column's rows. Values lie `stride` vectors apart."""
    running, weights = at(start(sums.running), 3 * column * LANES), start(sums.weights)
    centred = at(start(sums.centred), column * len(sums.weights))
    a, cross, square = load(running, 0), load(running, 1), load(running, 2)
    for r in rows:
        delta = fma(to_double(load(values, (r - rows.start) * stride)), scale, offsets[r])
        a = fma(delta, weights[r], a)
        cross = fma(delta, centred[r], cross)
        square = fma(delta, delta, square)
    store(running, 0, a)
    store(running, 1, cross)
    store(running, 2, square)


@inline
def close_column(sums: OutputSums, column: int, group: int) -> None:
    """Count a column of one group, once all its rows are in."""
    running = at(start(sums.running), 3 * column * LANES)
    output, counted = at(start(sums.outputs), 5 * column * LANES), load(start(sums.counted), group)
    a, square = load(running, 0) * counted, load(running, 2) * counted
    s = fma(load(running, 1), counted, square)
    for index in range(3):
        store(running, index, 0.0)
    accumulate(start(sums.chips), group, fma(a, start(sums.means)[column], s))
    accumulate(start(sums.chips), len(sums.counted) // LANES + group, square)
    accumulate(output, 0, a)
    store(output, 1, fma(a, a, load(output, 1)))
    accumulate(output, 2, s)
    store(output, 3, fma(s, s, load(output, 3)))
    store(output, 4, fma(a, s, load(output, 4)))
