"""A panel is some columns of one stage: the unit of work, with a random stream of its own."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .._base import Array
from .._model import Hardware, MappedStage
from ._vectors import State

Deviations = NDArray[np.floating[Any]]
"""Each chip's distance from the noise-free one: groups × rows × columns × LANES."""

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@dataclass(frozen=True, eq=False)
class Drive:
    """What drives one stage, with the units that its deviations are counted in."""

    stage: MappedStage
    index: int
    """The stage's place in the chain, from 0."""
    voltages: Array
    """The noise-free chip's word-line voltages: rows × word lines."""
    triangular: bool
    unit: float
    """The volts that count as 1 in the deviations that come in."""
    output_unit: float
    """The same for the deviations that go out."""
    powered: bool = True
    """If not, a panel may leave the deviations of its power unfinished."""

    @property
    def hardware(self) -> Hardware:
        return self.stage.hardware


class ColumnSample(NamedTuple):
    """What a panel gave on a block of chips."""

    deviations: Deviations
    power: Array
    """Watts beyond the noise-free chip's, summed over rows: `POWER_TERMS` × chips."""


class ColumnBlock(Protocol):
    """Columns that can be sampled on their own.

    "Noise-free" means target conductances, ideal wires, no drift and no converters.
    """

    columns: NDArray[np.intp]
    outputs: Array
    """The noise-free outputs: rows × columns."""
    power: Array
    """The noise-free watts in each of `POWER_TERMS`, of all replicas, summed over rows."""

    def sample(
        self, state: State, incoming: Deviations | None, groups: int, check: Callable[[], None]
    ) -> ColumnSample:
        """Sample `groups` × LANES chips, given the earlier stage's deviations, if there is one.

        Groups draw from `state` in turn, so a chip does not depend on how many follow it. Long
        work calls `check` often; it raises once the run is cancelled.
        """
        ...


class Cut(NamedTuple):
    """How a stage is cut into panels."""

    builders: Sequence[Callable[[], ColumnBlock]]
    """One for each panel, so that a pool can build them side by side."""
    work: float
    """The cost of the stage on one chip, in units of one random draw."""
