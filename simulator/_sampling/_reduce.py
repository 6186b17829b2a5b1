"""The compiled reduction from a block's chips to the moments of its series."""

from .._base import Array
from ._vectors import LANES, Pointer, at, floats, fma, inline, kernel, load, start, store, to_double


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
