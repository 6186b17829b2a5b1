"""A local optimum on the devices' exact moments, starting from optima of the paper's model."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from xbarmc.simulator._base import Array, Progress

from ._branching import Choice, most_replicas
from ._factors import Factors
from ._grids import is_smooth
from ._response import Layer, MomentTable
from ._scaling import STEPS, Goal, Scaling

_COARSE, _FINE = (0, 0, 1), (0, 1, 1, 2, 2, 3, 4, 5, 6)
_ALONE = (0, 1, 2, 4, 6)  # one smooth stage: its columns are independent, and its tables dense
_Triple = tuple[int, int, int]


class Refiner:
    """Improves designs of `matrix` for the condensed inputs `rows`.

    `measure` gives a design's MSE and power without interpolation, and has the last word.
    """

    def __init__(
        self,
        devices: MomentTable,
        matrix: Array,
        rows: Array,
        measure: Callable[[Choice], tuple[float, float]],
    ) -> None:
        self._devices, self._rows, self._measure = devices, rows, measure
        self._shape, self._exact = (len(matrix), matrix.shape[1]), rows @ matrix
        self._smooth = is_smooth(devices.hardware, matrix.size)
        self._roughly_smooth = is_smooth(devices.hardware, matrix.size, roughly=True)

    def refine(self, starts: Sequence[Choice], goal: Goal) -> Choice:
        """The best design found. If none is within the limit, the one that comes nearest."""
        with Progress(None, STEPS) as self._bar:
            if self._smooth and len(starts[0].fractions) == 1:
                best = min((self._scaled(start, goal, ()) for start in starts), key=goal.rank)
                drift = self._devices.hardware.drift
                return self._polished(best, goal, _FINE if drift and drift.compensate else _ALONE)
            return self._polished(self._climbed(starts, goal), goal, _FINE)

    def _climbed(self, starts: Sequence[Choice], goal: Goal) -> Choice:
        """From the best start to better and better neighbours, with coarse scales."""
        best = min((self._scaled(start, goal, _COARSE) for start in starts), key=goal.rank)
        seen = {(best.factors, (best.index, *best.replicas))}
        while True:
            here = (best.index, *best.replicas)
            moves = [(best.factors, triple) for triple in self._neighbours(best)]
            moves += [(s.factors, here) for s in starts if best.index < len(s.factors.ranks)]
            fresh = [move for move in dict.fromkeys(moves) if move not in seen]
            if not fresh:
                return best
            seen.update(fresh)
            tried = (self._scaled(_moved(best, *move), goal, _COARSE) for move in fresh)
            best = min(best, *tried, key=goal.rank)

    def _scaled(self, start: Choice, goal: Goal, zooms: Sequence[int]) -> Choice:
        weights = start.factors.weights(start.index)
        layers = [
            Layer(self._devices, *pair) for pair in zip(weights, start.replicas, strict=False)
        ]
        sparse = self._roughly_smooth if zooms is _COARSE else self._smooth
        best = now = Scaling(layers, list(start.fractions), self._rows, self._exact)
        aim, overrun = replace(goal, limit=goal.limit * (1 - 1e-9)), 0.0
        for zoom in zooms:
            now = now.improved(aim, zoom, sparse)
            best = min(best, now, key=goal.rank)
            self._bar.advance()
            # New scales move the gain that compensates drift, so leave room for the next move.
            overrun = goal.rank(now)[0]
            aim = replace(goal, limit=goal.limit * (1 - 1e-9) - min(overrun / 2, goal.limit / 50))
        if sparse and goal.rank(best)[0] == 0 < overrun:
            # Interpolation took the last move past the limit, and a finer one can bring it back.
            best = min(best, now.improved(aim, zooms[-1] + 1, sparse), key=goal.rank)
        return replace(start, fractions=tuple(best.fractions), mse=best.mse, power=best.power)

    def _polished(self, choice: Choice, goal: Goal, first: Sequence[int]) -> Choice:
        """Finer scales, tightened by what the interpolated moments turn out to have missed."""
        aim = goal
        for zooms in (first, *[first[3:]] * 5):
            choice = self._scaled(choice, aim, zooms)
            hopeless = goal.rank(choice)[0] > 0
            mse, power = self._measure(choice)
            overrun = goal.score(mse, power)[0]
            if hopeless or overrun == 0:
                break
            aim = replace(aim, limit=aim.limit - 2 * overrun)
        return replace(choice, mse=mse, power=power)

    def _neighbours(self, choice: Choice) -> list[_Triple]:
        """Ranks 1, 2, 3, 4, 8, … away, and nearby replica counts, cut back to the device budget."""
        if choice.factors.replicas:
            return []
        ranks, index, (left, right) = choice.factors.ranks, choice.index, choice.replicas
        steps = [sign << power for power in range(len(ranks).bit_length()) for sign in (1, -1)]
        triples = [(index + step, left, right) for step in (*steps, 3, -3)]
        for one, two in zip(*((t + 1, t - 1, 2 * t, t // 2) for t in (left, right)), strict=True):
            triples += [(index, one, right), (index, left, two), (index, one, two)]
        triples += [(index - 1, left + 1, right), (index - 1, left, right + 1)]
        fitted = set()
        for at, t_left, t_right in triples:
            if 0 <= at < len(ranks) and min(t_left, t_right) >= 1:
                t_left = min(t_left, int(most_replicas(self._shape, ranks[at], 1, 1)[0]))
                most = int(most_replicas(self._shape, ranks[at], t_left, 1)[1])
                fitted.add((at, t_left, min(t_right, most)))
        return sorted(fitted)


def _moved(choice: Choice, factors: Factors, triple: _Triple) -> Choice:
    """`choice` at another triple. Added components start at the last one's share of the range."""
    index, t_left, t_right = triple
    first, second = choice.fractions
    first = first[np.minimum(np.arange(factors.ranks[index]), len(first) - 1)]
    return Choice(factors, index, (t_left, t_right), (first, second), np.inf, np.inf)
