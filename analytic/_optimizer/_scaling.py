"""The scales of one rank and pair of replica counts, for any device model.

Error and power need not be smooth or monotonic in a scale: with few conductance levels they jump.
So each column's are tabulated over its range, one Lagrange multiplier picks an entry for every
column, and finer tables are then made around the picks.
"""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from xbarmc.simulator._base import Array, Progress, option
from xbarmc.simulator._model import COLUMN_BLOCK_ENTRIES

from .._theory import Voltages, chip_gain_moments, squares
from ._branch_and_bound import Choice
from ._grids import ShareGrid, full_grid, sparse_error, sparse_grid
from ._response import Layer, StageResponse, output_errors
from ._schemes import Integers

STEPS = "steps"
"""What the progress bar of an optimisation counts."""


def search_progress(show: bool | None) -> Progress:
    """The progress of a whole search. It ends when nothing improves, so it has no total."""
    advice = f"{option('scheme', 'baseline')}, fewer inputs or a smaller matrix would take less"
    return Progress(None, STEPS, show, advice=advice)


_MULTIPLIERS = 1 << 20
"""The Lagrange multipliers to choose from, evenly in their logarithm from −30 to 30."""

_Table = tuple[Array, Array]


@dataclass(frozen=True)
class Constraint:
    """Least power with the MSE at most `limit`, or with `on_power` the other way round."""

    limit: float
    on_power: bool = False

    def score(self, mse: float, power: float) -> tuple[float, float]:
        """How far the limit is overrun, then what is minimised. Less is better."""
        limited, minimised = (power, mse) if self.on_power else (mse, power)
        return max(limited - self.limit, 0.0), minimised

    def rank(self, design: "Choice | Scaling") -> tuple[float, float]:
        return self.score(design.mse, design.power)

    def pick(self, errors: Array, powers: Array, doubt: float | None = None) -> Integers:
        """An entry for each column: within the limit if possible, or else nearest to it.

        The tables are entries × columns. Interpolated ones may be off by the share `doubt` of their
        spread, so that much of the limit is kept spare. Being smooth, they need only one
        `_exchange` to use up the rest.
        """
        limited, minimised = (powers, errors) if self.on_power else (errors, powers)
        columns = np.arange(limited.shape[1])
        spread = float(np.ptp(limited, axis=0).sum())
        unit = (np.ptp(minimised, axis=0).sum() or 1.0) / (spread or 1.0)
        limit = self.limit - (doubt or 0.0) * spread
        costs, values = np.ascontiguousarray(limited.T), np.ascontiguousarray(minimised.T / unit)

        @cache
        def best(step: int) -> tuple[Integers, bool]:
            """The picks at one Lagrange multiplier, and whether they keep to the limit."""
            picks = (values + math.exp(60 * step / _MULTIPLIERS - 30) * costs).argmin(axis=1)
            return picks, costs[columns, picks].sum() <= limit

        picks, within = best(_MULTIPLIERS)
        if not within:
            return picks
        picks = best(bisect_left(range(_MULTIPLIERS), True, 1, key=lambda step: best(step)[1]))[0]
        for bit in range(((len(columns) - 1).bit_length() or 1) if doubt is None else 1):
            _exchange(picks, limited, minimised, limit, columns >> bit & 1 == 0)
        return picks


def _exchange(
    picks: Integers, limited: Array, minimised: Array, limit: float, half: NDArray[np.bool_]
) -> None:
    """Make the best change of one pick inside `half` and at most one outside it.

    A multiplier reaches only the convex hull of the tables. Where they jump, that can leave much
    of the limit unused.
    """
    columns = np.arange(len(picks))
    costs, gains = limited - limited[picks, columns], minimised[picks, columns] - minimised
    spare = max(limit - limited[picks, columns].sum(), 0.0)
    other_costs, other_gains = (np.append(part[:, ~half], 0.0) for part in (costs, gains))
    order = np.argsort(other_costs)
    affordable = np.searchsorted(other_costs[order], spare - costs[:, half], side="right")
    total = (
        gains[:, half] + np.append(-np.inf, np.maximum.accumulate(other_gains[order]))[affordable]
    )
    entry, column = np.unravel_index(total.argmax(), total.shape)
    picks[columns[half][column]] = entry
    within = order[: affordable[entry, column]]
    if (other := within[other_gains[within].argmax()]) < len(order) - 1:
        entry, column = np.divmod(other, np.count_nonzero(~half))
        picks[columns[~half][column]] = entry


class Scaling:
    """The layers at `fractions` of the range, with their `mse` and `power`.

    `rows` are the condensed inputs, and `exact` is the outputs that they should give.
    """

    def __init__(self, layers: list[Layer], fractions: list[Array], rows: Array, exact: Array):
        self.layers, self.fractions, self._rows, self._exact = layers, fractions, rows, exact
        self._drives, self._target = [Voltages(rows, np.zeros(rows.shape[1]))], exact
        self._missed: Array | float = 0.0
        self._gains: list[float] = []
        self._now: list[StageResponse] = []
        self._settle(0)

    def improved(self, goal: Constraint, zoom: int, sparse: bool) -> "Scaling":
        """The best entries of tables over the whole range, or at `zoom` ≥ 1 near the present.

        The first stage's table holds changes with the second stage fixed. The last stage's holds
        totals, so it is tabulated again, and picked from, once the first has moved. `sparse`
        tables are interpolated.
        """
        hardware = self.layers[0].devices.hardware
        doubt = sparse_error(zoom) if sparse else None
        if sparse:
            grids = [sparse_grid(part, zoom) for part in self.fractions]
        else:
            weights = sum(layer.weights.size for layer in self.layers)
            grids = [full_grid(hardware, weights, part, zoom) for part in self.fractions]
        moved = self
        if len(grids) == 2:
            tables = self._first_table(grids[0]), self._last_table(grids[1])
            errors, powers = (np.hstack(_padded(parts)) for parts in zip(*tables, strict=True))
            moved = self._with(0, grids[0], goal.pick(errors, powers, doubt))
        picks = goal.pick(*moved._last_table(grids[-1]), doubt)
        return moved._with(len(grids) - 1, grids[-1], picks)

    def _settle(self, first: int) -> None:
        """Work out the responses of the stages from `first` on, and the totals."""
        self._gains, self._now = self._gains[:first], self._now[:first]
        for stage in range(first, len(self.layers)):
            self._gains.append(self.layers[stage].gain(self.fractions[stage]))
            self._now.append(now := self._respond(stage, self.fractions[stage][None]))
            if stage + 1 < len(self.layers):
                self._drives = [self._drives[0], self._condensed(now)]
        errors, powers = self._last_stage(self._now[-1])
        self.mse, self.power = float(errors.sum()), float(powers.sum())

    def _condensed(self, first: StageResponse) -> Voltages:
        """The second stage's drive, in no more rows than it has lines.

        The exact outputs split into a target in those rows, and a part that no scale can reach.
        """
        mean = first.mean[0]
        if len(mean) > 2 * mean.shape[1]:
            basis, mean = np.linalg.qr(mean)
            self._target = basis.T @ self._exact
            self._missed = squares(self._exact - basis @ self._target)
        return Voltages(mean, first.variance[0])

    def _with(self, stage: int, grid: ShareGrid, picks: Integers) -> "Scaling":
        """A copy in which one stage's columns have the picked entries of `_table`."""
        moved, columns = copy.copy(self), np.arange(grid.entries.shape[1])
        moved.fractions = list(self.fractions)
        entries = np.vstack([self.fractions[stage], grid.entries])
        moved.fractions[stage] = entries[np.minimum(picks[columns], len(entries) - 1), columns]
        moved._settle(stage)
        return moved

    def _respond(self, stage: int, fractions: Array) -> StageResponse:
        return self.layers[stage].respond(fractions, self._drives[stage], self._gains[stage])

    def _table(
        self, stage: int, grid: ShareGrid, read: Callable[[StageResponse], _Table]
    ) -> _Table:
        """Error and power, entries × columns: at the present scales, then at the grid's."""
        step = max(1, COLUMN_BLOCK_ENTRIES // 4 // self.layers[stage].weights.size)
        runs = (grid.nodes[first : first + step] for first in range(0, len(grid.nodes), step))
        figures = np.concatenate([read(self._respond(stage, run)) for run in runs], axis=1)
        figures = figures if grid.blend is None else grid.blend @ figures
        errors, powers = np.concatenate([read(self._now[stage]), figures], axis=1)
        return errors, powers

    def _last_table(self, grid: ShareGrid) -> _Table:
        return self._table(len(self.layers) - 1, grid, self._last_stage)

    def _last_stage(self, tried: StageResponse) -> _Table:
        """Each output's whole error, and its column's power with a share of the first stage's."""
        before = sum(float(now.power.sum()) for now in self._now[:-1]) / tried.power.shape[1]
        chip = self.layers[0].devices.hardware, len(self.layers)
        errors = output_errors(*chip, tried, self._target) + self._missed
        errors += chip_gain_moments(*chip)[1] * tried.variance
        return errors, tried.power + before

    def _first_table(self, grid: ShareGrid) -> _Table:
        """The changes in the whole error and power if one first-stage column moves alone.

        Of the second stage's TIA power, the terms between two different lines are left out.
        """
        first, second = self._now
        weights = second.weights[0]
        gradient = (first.mean[0] @ weights - self._exact) @ weights.T
        reach, present = squares(weights.T), squares(first.mean)

        def changes(tried: StageResponse) -> _Table:
            shift, noise = tried.mean - first.mean, tried.variance - first.variance
            energy = noise + squares(tried.mean) - present
            errors = 2 * np.einsum("srj,rj->sj", shift, gradient) + (squares(shift) + noise) * reach
            return errors + energy * second.spread, tried.power - first.power + energy * second.load

        return self._table(0, grid, changes)


def _padded(tables: Sequence[Array]) -> list[Array]:
    """The tables at one length. The shorter repeats its last entry."""
    rows = np.arange(max(map(len, tables)))
    return [table.take(rows, axis=0, mode="clip") for table in tables]
