"""Samples one chip, and keeps every device of it."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import Array
from .._model import POWER_TERMS, Problem, by_term, summed_power
from .._results import Tally, summarise
from ._circuit import Circuit, Drawn, WiredTile
from ._column_block import ColumnBlock, Drive
from ._plan import Plan


class RecordedTile(NamedTuple):
    """A tile's place among its stage's tile rows and columns, and each replica's draws."""

    tile_row: int
    columns: NDArray[np.intp]
    replicas: list[Drawn]


class RecordedChip(Circuit):
    """The first chip of a seed, under one row of the batch that calibrates its converters.

    It is solved as a circuit even where the wires are ideal, since the direct kernel keeps no
    device. `tiles` has a list for each stage. `inputs` is the row as the user gave it, and `driven`
    is what reaches the word lines.
    """

    def __init__(self, problem: Problem, row: int, seed: int) -> None:
        super().__init__(problem)
        self._solved = True
        self.tiles: list[list[RecordedTile]] = [[] for _ in self.layout.stages]
        self._tile_rows = [count() for _ in self.layout.stages]
        self.inputs, volts = problem.inputs[row], problem.batch[row]
        self.driven = self.readouts[0].driven(volts)
        plan = Plan(
            Problem(problem.design, problem.inputs[row : row + 1]), keep_outputs=True, circuit=self
        )
        block = plan.sample(seed, 0, 1)
        assert block.outputs is not None
        self.outputs: Array = self.layout.after(block.outputs[0, 0])
        found = summarise(plan.reference, Tally.of(block), seed).power.stages
        watts = [by_term(**{t: getattr(stage, t).mean for t in POWER_TERMS}) for stage in found]
        self.power = summed_power(watts)

    def _tiles(self, lines: slice, drive: Drive) -> Callable[[NDArray[np.intp]], ColumnBlock]:
        """It is asked once for each tile_row, in their order."""
        return partial(self._recorded, next(self._tile_rows[drive.index]), drive)

    def _recorded(self, tile_row: int, drive: Drive, columns: NDArray[np.intp]) -> ColumnBlock:
        tile = RecordedTile(tile_row, columns, [])
        self.tiles[drive.index].append(tile)
        return WiredTile(drive, columns, tile.replicas.append)
