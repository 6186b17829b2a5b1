"""Samples one chip, and keeps every device of it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._design import Design
from ..._power import Power
from .._panel import Drive, Panel
from .._plan import Plan
from ._circuit import Circuit
from ._wired import Drawn, WiredTile


class Tile(NamedTuple):
    """A tile's place in its stage, and what each of its replicas drew."""

    first_line: int
    columns: NDArray[np.intp]
    replicas: list[Drawn]


class Chip(Circuit):
    """The first chip of a seed, under one row of the batch that calibrates its converters.

    It is solved as a circuit even where the wires are ideal, since the direct kernel keeps no
    device. `tiles` has a list for each stage.
    """

    def __init__(self, design: Design, batch: Array, row: int, seed: int) -> None:
        super().__init__(design, batch)
        self._solved = True
        self.tiles: list[list[Tile]] = [[] for _ in design.stages]
        self.inputs = batch[row] if self.dac is None else self.dac.convert(batch[row])
        plan = Plan(design, batch[row : row + 1], keep_outputs=True, circuit=self)
        block = plan.sample(seed, 0, 1)
        assert block.outputs is not None
        self.outputs: Array = block.outputs[0, 0]
        # The series end with each stage's (total, memristor, TIA, wire) power.
        watts = block.moments[0, -4 * len(design.stages) :].reshape(-1, 4)[:, 1:].copy()
        watts[:, :2] += plan.reference.power
        stages = tuple(Power(sum(parts), *parts) for parts in watts.tolist())
        memristor, tia, wire = watts.sum(axis=0).tolist()
        self.power: Power[float] = Power(memristor + tia + wire, memristor, tia, wire, stages)

    def _tiles(self, lines: slice, drive: Drive) -> Callable[[NDArray[np.intp]], Panel]:
        return partial(self._recorded, lines.start, drive)

    def _recorded(self, first_line: int, drive: Drive, columns: NDArray[np.intp]) -> Panel:
        tile = Tile(first_line, columns, [])
        self.tiles[drive.index].append(tile)
        return WiredTile(drive, columns, tile.replicas.append)
