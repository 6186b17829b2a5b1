"""Compiled reductions from a block's sampled outputs to its statistics."""

import numpy as np

from .._checks import Array
from ._compile import kernel
from ._program import Floats
from ._simd import floats, fma, load, start, store, to_double


@kernel
def reduce_outputs(
    deviations: Floats, centred: Array, means: Array, weights: Array, chips: Array, sums: Array
) -> None:
    """Sum a panel's errors for each chip and for each output.

    An error is e + δ: the noise-free chip's error, and the sampled deviation from that chip.

    Args:
        deviations: δ, as groups × rows × columns × LANES.
        centred: Twice e, less twice its mean over the batch: columns × rows.
        means: Twice each column's mean of e, times the rows in the batch.
        weights: The weight of each row in a mean over the batch.
        chips: Receives Σ(2eδ + δ²) and Σδ²: 2 × groups × LANES.
        sums: Receives, with a the mean of δ and s = Σ(centred·δ + δ²) over one chip's rows, the
            sums over groups of a, a², s, s² and a·s: columns × 5 × LANES.
    """
    groups, rows, width, _ = deviations.shape
    source, per_chip, per_output = start(deviations), start(chips), start(sums)
    for group in range(groups):
        excess = noise = to_double(floats(0))
        for column in range(width):
            a = cross = square = to_double(floats(0))
            for r in range(rows):
                delta = to_double(load(source, (group * rows + r) * width + column))
                a = fma(delta, start(weights)[r], a)
                cross = fma(delta, start(centred)[column * rows + r], cross)
                square = fma(delta, delta, square)
            s = cross + square
            excess, noise = excess + fma(a, start(means)[column], s), noise + square
            slot = 5 * column
            store(per_output, slot, load(per_output, slot) + a)
            store(per_output, slot + 1, fma(a, a, load(per_output, slot + 1)))
            store(per_output, slot + 2, load(per_output, slot + 2) + s)
            store(per_output, slot + 3, fma(s, s, load(per_output, slot + 3)))
            store(per_output, slot + 4, fma(a, s, load(per_output, slot + 4)))
        store(per_chip, group, excess)
        store(per_chip, groups + group, noise)


def central_moments(series: Array) -> Array:
    """Each row's mean, and its sums of centred squares, cubes and fourth powers: 4 × rows."""
    mean = series.mean(axis=1)
    centred = series - mean[:, None]
    square = centred * centred
    sums = [
        np.einsum("qt,qt->q", *pair)
        for pair in ((centred, centred), (square, centred), (square, square))
    ]
    return np.array([mean, *sums])
