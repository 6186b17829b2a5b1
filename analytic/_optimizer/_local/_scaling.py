"""The scales of one rank and pair of replica counts, for any device model.

Error and power need not be smooth or monotonic in a scale: with few conductance levels they jump.
So each column's are tabulated over its range, one multiplier picks an entry for every column, and
the tables close in on the picks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ....simulator._base import Array
from ....simulator._model import PANEL_ENTRIES, level_count
from .._factors import Integers
from .._proven import LEAST_FRACTION
from ._response import Layer, Response, Voltages

_WIDE, _NARROW = 33, 9  # entries of a table
_LEVELS_WORK = 1 << 14  # with levels, a small design gets more entries: this many over its weights
_Table = tuple[Array, Array]


@dataclass(frozen=True)
class Goal:
    """Least power with the MSE at most `limit`, or with `on_power` the other way round."""

    limit: float
    on_power: bool = False

    def score(self, mse: float, power: float) -> tuple[float, float]:
        """How far the limit is overrun, then what is minimised. Less is better."""
        limited, minimised = (power, mse) if self.on_power else (mse, power)
        return max(limited - self.limit, 0.0), minimised

    def pick(self, errors: Array, powers: Array) -> Integers:
        """An entry for each column: within the limit if possible, or else nearest to it."""
        limited, minimised = (powers, errors) if self.on_power else (errors, powers)
        columns = np.arange(limited.shape[1])
        unit = (np.ptp(minimised, axis=0).sum() or 1.0) / (np.ptp(limited, axis=0).sum() or 1.0)
        low, high = -30.0, 30.0
        picks: Integers = np.argmin(minimised + unit * np.exp(high) * limited, axis=0)
        if limited[picks, columns].sum() > self.limit:
            return picks
        for _ in range(20):
            middle = (low + high) / 2
            tried = np.argmin(minimised + unit * np.exp(middle) * limited, axis=0)
            if limited[tried, columns].sum() <= self.limit:
                high, picks = middle, tried
            else:
                low = middle
        for bit in range((len(columns) - 1).bit_length() or 1):
            _exchange(picks, limited, minimised, self.limit, columns >> bit & 1 == 0)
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
    """The layers at `fractions` of the range, with their `mse` and `power`."""

    def __init__(self, layers: list[Layer], fractions: list[Array], rows: Array, exact: Array):
        self.layers, self.fractions, self._rows, self._exact = layers, fractions, rows, exact
        self._gains = [layer.gain(part) for layer, part in zip(layers, fractions, strict=True)]
        self._drives, self._now = [Voltages(rows, np.zeros(rows.shape[1]))], []
        for stage, part in enumerate(fractions):
            self._now.append(now := self._respond(stage, part[None]))
            self._drives.append(Voltages(now.mean[0], now.variance[0]))
        errors, powers = self._last_stage(self._now[-1])
        self.mse, self.power = float(errors.sum()), float(powers.sum())

    def improved(self, goal: Goal, zoom: int) -> "Scaling":
        """The best entries of tables over the whole range, or at `zoom` ≥ 1 near the present.

        The first stage's table holds changes with the second stage fixed. The last stage's holds
        totals, so it is tabulated again, and picked from, once the first has moved.
        """
        grids = [_grid(self.layers, part, zoom) for part in self.fractions]
        moved = self
        if len(grids) == 2:
            tables = self._table(0, grids[0], self._first_stage), self._last_table(grids[1])
            picks = goal.pick(*(np.hstack(parts) for parts in zip(*tables, strict=True)))
            moved = self._with(0, grids[0], picks)
        return moved._with(len(grids) - 1, grids[-1], goal.pick(*moved._last_table(grids[-1])))

    def _with(self, stage: int, grid: Array, picks: Integers) -> "Scaling":
        fractions, columns = list(self.fractions), np.arange(grid.shape[1])
        fractions[stage] = grid[picks[columns], columns]
        return Scaling(self.layers, fractions, self._rows, self._exact)

    def _respond(self, stage: int, fractions: Array) -> Response:
        return self.layers[stage].respond(fractions, self._drives[stage], self._gains[stage])

    def _table(self, stage: int, grid: Array, read: Callable[[Response], _Table]) -> _Table:
        step = max(1, PANEL_ENTRIES // (self._rows.shape[1] * grid.shape[1]))
        parts = [read(self._respond(stage, grid[i : i + step])) for i in range(0, len(grid), step)]
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def _last_table(self, grid: Array) -> _Table:
        return self._table(len(self.layers) - 1, grid, self._last_stage)

    def _last_stage(self, tried: Response) -> _Table:
        """Each output's whole error, and its column's power with a share of the first stage's."""
        before = sum(float(now.power.sum()) for now in self._now[:-1]) / tried.power.shape[1]
        return np.sum(
            (tried.mean - self._exact) ** 2, axis=1
        ) + tried.variance, tried.power + before

    def _first_stage(self, tried: Response) -> _Table:
        """The changes in the whole error and power if one first-stage column moves alone.

        Of the second stage's TIA power, the terms between two different lines are left out.
        """
        first, second = self._now
        weights, shift = second.weights[0], tried.mean - first.mean
        pull = (second.mean[0] - self._exact) @ weights.T
        noise = tried.variance - first.variance
        energy = noise + np.sum(tried.mean**2 - first.mean**2, axis=1)
        carried = (np.sum(shift**2, axis=1) + noise) * np.sum(weights**2, axis=1)
        errors = 2 * np.sum(shift * pull, axis=1) + carried + energy * second.spread
        return errors, tried.power - first.power + energy * second.load


def _grid(layers: list[Layer], fractions: Array, zoom: int) -> Array:
    """Shares of the range to try in each column, among them the present one."""
    if zoom:
        factors = np.exp(np.linspace(-1, 1, _NARROW) * 0.25 / 3 ** (zoom - 1))
        return np.asarray(np.clip(factors[:, None] * fractions, LEAST_FRACTION, 1.0))
    least, count = np.clip(fractions / 8, LEAST_FRACTION, 2e-3), _WIDE
    if (levels := level_count(layers[0].devices.hardware)) is not None:
        # Under half a level a column rounds to nothing. Above, its error has narrow valleys.
        least = np.maximum(least, 0.499 / (levels - 1))
        count = min(
            max(_LEVELS_WORK // sum(layer.weights.size for layer in layers), 2 * _WIDE), 400
        )
    return np.vstack([fractions, least ** np.linspace(1, 0, count)[:, None]])
