"""Draws the gains that devices share: one for a chip, one for an array and one for a column.

Column blocks are sampled apart from each other, but must agree on the gains of their chip and of
their arrays. So each level has a random stream of its own, which every column block draws anew.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._model import MappedStage
from ._vectors import LANES, seed_state, standard_normals

Gains = NDArray[np.float32]
"""Each column's whole gain less 1: groups × replicas × columns × (+, −) × LANES, or empty."""

NO_GAINS: Gains = np.empty((0, 0, 0, 2, LANES), np.float32)

_CHIP, _ARRAY, _COLUMN = range(2**31, 2**31 + 3)
"""These stand where other streams have the number of a stage, and so are none of those."""


class GainStreams(NamedTuple):
    """Where the gains of some chips come from.

    Attributes:
        chips: A seed, and the numbers that tell these chips from others.
        place: The numbers that tell one stage, or one row of its tiles, from the chip's others.
    """

    chips: tuple[int, ...]
    place: tuple[int, ...]

    def of_tile_row(self, number: int) -> "GainStreams":
        """Those of one of a stage's `tile_rows`."""
        return self._replace(place=(*self.place, number))

    def draw(self, stage: MappedStage, columns: NDArray[np.intp], groups: int) -> Gains:
        """The gains of some built columns of one row of tiles, on `groups` × LANES chips."""
        if (sizes := stage.hardware.variation) is None:
            return NO_GAINS
        gains = np.zeros((groups, stage.replicas, len(columns), 2, LANES), np.float32)

        def deviations(size: float, stream: tuple[int, ...], shape: tuple[int, ...]) -> Gains:
            state = seed_state(*self.chips, *stream)
            return np.float32(size) * standard_normals(state, (groups, *shape, LANES))

        if sizes.column:
            gains = deviations(sizes.column, (_COLUMN, *self.place, columns[0]), gains.shape[1:4])
        if sizes.array:
            shape = stage.replicas, int(stage.tile_numbers(stage.built[-1:])[0]) + 1, 2
            each = deviations(sizes.array, (_ARRAY, *self.place), shape)
            gains += each[:, :, stage.tile_numbers(columns)] * (1 + gains)
        if sizes.chip:
            gains += deviations(sizes.chip, (_CHIP,), (1, 1, 1)) * (1 + gains)
        return gains

    def draw_stage(self, stage: MappedStage, columns: NDArray[np.intp], groups: int) -> Gains:
        """The same for all of a stage's `tile_rows`, whose replicas follow one another."""
        if stage.hardware.variation is None:
            return NO_GAINS
        rows = enumerate(stage.tile_rows)
        parts = [self.of_tile_row(number).draw(row.stage, columns, groups) for number, row in rows]
        return np.concatenate(parts, axis=1)
