"""A column block is some columns of one stage: the unit of work, with a random stream of its own.

This module has what every kind of column block shares. Sampled values are deviations from the
noise-free chip, which has target conductances, ideal wires, linear devices, no drift and no
converters. Chips are sampled in groups of LANES, one chip in each lane of a vector.

An array of nonlinear devices is linear in their `equivalent_volts`, so its tiles are driven with
those. Only the devices' own power then needs a correction, `excess_square`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .._base import Array
from .._model import Hardware, MappedStage, Problem, by_term
from ._gains import GainStreams
from ._vectors import State

Deviations = NDArray[np.floating[Any]]
"""Each chip's distance from the noise-free one: groups × rows × columns × LANES."""

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""The built-in `map`, or a pool's."""


@dataclass(frozen=True, eq=False)
class Drive:
    """What drives one stage or tile row, with the units that its deviations are counted in."""

    stage: MappedStage
    index: int
    """The stage's place in the chain, from 0."""
    voltages: Array
    """The noise-free chip's word-line voltages: rows × word lines."""
    triangular: bool
    """Whether the voltages are zero below the diagonal, so that kernels can skip that part."""
    unit: float
    """The volts that count as 1 in the deviations that come in."""
    output_unit: float
    """The same for the deviations that go out."""
    powered: bool = True
    """If not, a column block may leave the deviations of its power unfinished."""
    durations: tuple[tuple[int, float], ...] = ()
    """For a product of several reads, each one's number of rows in `voltages` and its duration."""

    @property
    def hardware(self) -> Hardware:
        return self.stage.hardware

    @property
    def reads(self) -> list[tuple[slice, float]]:
        """The runs of rows in `voltages` that last equally long, each with that duration."""
        runs, end = [], 0
        for duration, alike in groupby(self.durations, itemgetter(1)):
            start, end = end, end + sum(rows for rows, _ in alike)
            runs.append((slice(start, end), duration))
        return runs or [(slice(0, len(self.voltages)), 1.0)]


class ColumnSample(NamedTuple):
    """What a column block gave on some groups of chips."""

    deviations: Deviations
    power: Array
    """Watts beyond the noise-free chip's, summed over rows: `POWER_TERMS` × chips."""


class ColumnBlock(Protocol):
    """Columns that can be sampled on their own."""

    columns: NDArray[np.intp]
    outputs: Array
    """The noise-free outputs: rows × columns."""
    power: Array
    """The noise-free watts in each of `POWER_TERMS`, of all replicas, summed over rows."""

    def sample(
        self, state: State, incoming: Deviations | None, trials: int, check: Callable[[], None],
        gains: GainStreams,
    ) -> ColumnSample:  # fmt: skip
        """Sample `trials` chips, given the earlier stage's deviations, if there is one.

        They come in whole groups, whose spare lanes hold finite values that mean nothing.
        Groups draw from `state` in turn, so a chip does not depend on how many follow it. Long
        work calls `check` often; it raises once the run is cancelled. The gains that devices share
        come from `gains`.
        """
        ...


class Cut(NamedTuple):
    """How a stage is cut into column blocks."""

    builders: Sequence[Callable[[], ColumnBlock]]
    """One for each column block, so that a pool can build them side by side."""
    work: float
    """The cost of the stage on one chip, in units of one random draw."""


def never_cancelled() -> None:
    """The `check` of work that nothing else can stop."""


def has_circuit(problem: Problem) -> bool:
    """Whether more than devices and TIAs shapes the outputs: wires, converters or several reads."""
    devices_only = problem.effects.keys() == problem.effects.under("exact").keys()
    return not (devices_only and all(readout.single_read for readout in problem.readouts))


def is_linear(problem: Problem) -> bool:
    """Whether each chip is one matrix, with error and power that are quadratic in the inputs."""
    single = all(readout.single_read for readout in problem.readouts)
    return single and problem.effects.all_are("linear", "reads_alike")


def noise_free(
    drive: Drive, columns: NDArray[np.intp], pair: Array, memristor: float | None = None
) -> tuple[Array, Array, Array]:
    """The currents, and a `ColumnBlock`'s outputs and power, of columns with the targets `pair`.

    `memristor` is that term of the power, if all rows last equally long and it is at hand.
    """
    stage, currents, power = drive.stage, drive.voltages @ pair, by_term(tia=0.0)
    for rows, duration in drive.reads:
        watts = ohmic_power(
            stage.hardware, drive.voltages[rows], pair, currents[:, rows], stage.replicas, memristor
        )
        power += duration * watts
    return currents, (currents[0] - currents[1]) / stage.kappa[columns], power


def excess_square(hardware: Hardware, volts: Array, unit: float = 1.0) -> Array:
    """For nonlinear devices at the `equivalent_volts` u, their watts per siemens less u².

    A device dissipates V·G·u, where V is its true voltage. `volts` count in `unit`.
    """
    assert hardware.nonlinearity is not None
    v0 = hardware.nonlinearity / unit
    return np.asarray(volts * (v0 * np.arcsinh(volts / v0) - volts))


def ohmic_power(
    hardware: Hardware, volts: Array, pair: Array, currents: Array, replicas: int = 1,
    memristor: float | None = None,
) -> Array:  # fmt: skip
    """The watts of the conductances `pair` behind ideal wires, summed over the rows of `volts`."""
    if memristor is None:
        memristor = replicas * np.einsum("rj,rj->j", volts, volts) @ pair.sum(axis=(0, 2))
    tia = replicas * hardware.r_tia * float(np.vdot(currents, currents))
    return by_term(memristor=memristor, tia=tia)
