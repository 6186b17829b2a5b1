"""Compiled reductions from a block's sampled outputs to its statistics."""

from .._base import Array
from ._kernel import Floats
from ._vectors import LANES, Pointer, at, floats, fma, inline, kernel, load, start, store, to_double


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
