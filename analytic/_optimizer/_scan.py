"""Designs whose columns all use the same share of the range, over ranks and replica counts.

The paper's model can mislead a search on real devices: it knows neither noise that grows with the
conductance nor bias. This scan uses the devices' own moments, so the search starts where they say.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from xbarmc.simulator._base import Array, Progress
from xbarmc.simulator._model import PANEL_ENTRIES

from ._branching import Choice, most_replicas
from ._factors import Factors, Integers
from ._grids import ShareGrid, interpolation, is_smooth
from ._response import Layer, MomentTable, StageResponse, Voltages, squares
from ._scales import LEAST_FRACTION
from ._scaling import STEPS, Goal

_LOW, _HIGH = np.geomspace(LEAST_FRACTION, 1e-3, 12, endpoint=False), np.logspace(-3, 0, 25)
_DENSE = 32  # ranks and replica counts up to this are all scanned, and above it a fifth apart
_STARTS = 3


class _Rank:
    """One rank's MSE and power at each share in `grid` and each pair of replica counts."""

    def __init__(self, scan: "Scan", factors: Factors, index: int, grid: ShareGrid) -> None:
        self._factors, self._index = factors, index
        layers = [Layer(scan.devices, weights, 1) for weights in factors.weights(index)]
        rank, pinned = int(factors.ranks[index]), factors.replicas
        counts = np.array([pinned]) if pinned else _counts(scan.shape, rank)
        shares, nodes, blend = grid
        step = max(1, PANEL_ENTRIES // (scan.shape[0] * sum(scan.shape)))
        parts = [
            _figures(scan, layers, nodes[at : at + step], counts)
            for at in range(0, len(nodes), step)
        ]
        figures = np.concatenate(parts, axis=1)
        mse, power = (figures if blend is None else blend @ figures).reshape(2, -1)
        # Only a design that is cheaper than every more accurate one can be the best for a goal.
        order = np.lexsort((power, mse))
        kept = order[power[order] == np.minimum.accumulate(power[order])]
        share, count = np.divmod(kept, len(counts))
        self._designs = mse[kept], power[kept], shares[share], counts[count]

    def best(self, goal: Goal) -> Choice:
        mse, power, shares, counts = self._designs
        limited, minimised = (power, mse) if goal.on_power else (mse, power)
        at = np.lexsort((minimised, np.maximum(limited, goal.limit)))[0]
        widths = self._factors.ranks[self._index], self._factors.right.shape[1]
        fractions = tuple(np.full(width, shares[at]) for width in widths if width)
        replicas = int(counts[at, 0]), int(counts[at, 1])
        return Choice(self._factors, self._index, replicas, fractions, power[at], mse[at])


class Scan:
    """The scan of `matrix` for the condensed inputs `rows`. It is made once, for any goal."""

    def __init__(
        self, devices: MomentTable, families: Sequence[Factors], matrix: Array, rows: Array
    ) -> None:
        self.devices, self.rows, self.exact = devices, rows, rows @ matrix
        self.shape, self._families = (len(matrix), matrix.shape[1]), families

    def starts(self, goal: Goal) -> list[Choice]:
        """The best design of each of the best few ranks."""
        return _leading(self._scanned, goal)

    def most_accurate(self) -> list[Choice]:
        """The same for the least MSE, with every rank at full range among them.

        Replicas never add error, so no (k, t_L, t_R) at full range beats the first.
        """
        skipped = self._scan(ShareGrid(np.ones(1), np.ones(1)), on_ladder=False)
        return _leading([*self._scanned, *skipped], Goal(0.0))

    @cached_property
    def _scanned(self) -> list[_Rank]:
        smooth = is_smooth(self.devices.hardware, self.shape[0] * self.shape[1])
        return self._scan(_shares(smooth), on_ladder=True)

    def _scan(self, grid: ShareGrid, *, on_ladder: bool) -> list[_Rank]:
        ranks, found = list(self._ranks(on_ladder=on_ladder)), []
        with Progress(len(ranks), STEPS) as bar:
            for rank in ranks:
                found.append(_Rank(self, *rank, grid))
                bar.advance()
        return found

    def _ranks(self, *, on_ladder: bool) -> Iterator[tuple[Factors, int]]:
        for factors in self._families:
            ladder = _ladder(len(factors.ranks)) - 1
            for index in range(len(factors.ranks)):
                if (index in ladder) == on_ladder:
                    yield factors, index


def _shares(smooth: bool) -> ShareGrid:
    """The shares to scan. A smooth design has fewer far down the range, and the rest blended."""
    if not smooth:
        return ShareGrid(np.append(_LOW, _HIGH), np.append(_LOW, _HIGH))
    low, (nodes, high, between) = _LOW[::3], interpolation(-np.log(_HIGH[0]), 9, len(_HIGH))
    blend = np.eye(len(low) + len(high), len(low) + len(nodes))
    blend[len(low) :, len(low) :] = between
    return ShareGrid(np.append(low, high), np.append(low, nodes), blend)


def _leading(ranks: Sequence[_Rank], goal: Goal) -> list[Choice]:
    choices = (rank.best(goal) for rank in ranks)
    return sorted(choices, key=goal.rank)[:_STARTS]


def _ladder(top: int) -> Integers:
    steps = np.append(np.arange(1, _DENSE), _DENSE * 1.2 ** np.arange(4 * top.bit_length()))
    return np.unique(np.minimum(steps, top).astype(np.int64))


def _counts(shape: tuple[int, int], rank: int) -> Integers:
    """Rows of (t_L, t_R): every pair that fills the device budget, and a ladder of the others."""
    most_left, most_right = map(int, most_replicas(shape, rank, 1, 1))
    t_left = np.arange(1, most_left + 1)
    filling = np.column_stack([t_left, most_replicas(shape, rank, t_left, 1)[1]])
    others = np.reshape(np.meshgrid(_ladder(most_left), _ladder(most_right)), (2, -1)).T
    return np.vstack([filling, others[others[:, 1] < filling[others[:, 0] - 1, 1]]])


def _figures(scan: Scan, layers: list[Layer], shares: Array, counts: Integers) -> Array:
    """(MSE, power) × shares × counts. A stage's variance falls as 1/t and its power grows as t."""
    stages: list[StageResponse] = []
    for layer in layers:
        mean = stages[-1].mean if stages else scan.rows
        fractions = np.outer(shares, np.ones(layer.weights.shape[1]))
        gains = np.array([[layer.gain(row)] for row in fractions])
        stages.append(layer.respond(fractions, Voltages(mean, np.zeros(mean.shape[-1])), gains))

    def total(terms: Array) -> Array:
        return np.asarray(terms.reshape(len(shares), -1).sum(axis=1, keepdims=True))

    first, last, (t_left, t_right) = stages[0], stages[-1], counts.T
    mse = total(squares(last.mean - scan.exact)) + total(last.variance) / t_right
    power = total(last.power) * t_right
    if first is not last:
        carried = total(first.variance * np.sum(last.weights**2, axis=2))
        mse += (carried + total(first.variance * last.spread) / t_right) / t_left
        power += total(first.power) * t_left + total(first.variance * last.load) * t_right / t_left
    return np.array([mse, power])
