"""A `Plan` prepares a design and its inputs once, and then samples any block of trials.

It shortens the batch where it can, cuts each stage into column blocks of the fastest kind that
serves, and passes the chips' deviations from one stage to the next. The last stage's are reduced to
the statistics of a `Block`.
"""

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._base import Array, SimulationError, peak, single_threaded_blas
from .._model import POWER_TERMS, Problem, by_term, is_resistive, series_names, summed_power
from .._results import Block, Reference
from ._column_block import (
    ColumnBlock,
    ColumnSample,
    Cut,
    Deviations,
    Drive,
    Map,
    has_circuit,
    is_linear,
    never_cancelled,
)
from ._gains import GainStreams
from ._kernel import (
    LongBatchColumns,
    OutputSums,
    central_moments,
    is_long_batch,
    long_batch_cut,
    reduce_outputs,
    short_batch_cut,
)
from ._projections import RandomProjections
from ._vectors import LANES, seed_state

if TYPE_CHECKING:
    from ._circuit import RecordedTile

SAMPLER_VERSION = 3
"""Raised by any change that alters the bits of a seeded run, so that stores never mix the two."""

_BLOCK_WORK = 1 << 25
_MAX_GROUPS = 512


class _Share(NamedTuple):
    """One column block's part of a block of trials."""

    sample: ColumnSample | None
    power: Array
    chips: Array | float = 0.0
    sums: Array | float = 0.0


class Plan:
    """A problem, ready to sample.

    The size of a block of trials, and the streams that it draws from, depend on the problem alone.
    Any thread or machine of one kind therefore gives the same bits for a seed and a block's number.

    Args:
        keep_outputs: Whether blocks carry every chip's outputs.
        mapper: Builds each stage's column blocks.
        powered: If not, the blocks' power means nothing, which saves much work on a long batch.
        record: For each stage, a list that receives its tiles with the devices that they draw.
    """

    def __init__(
        self, problem: Problem, *, keep_outputs: bool = False, mapper: Map = map,
        powered: bool = True, record: list[list["RecordedTile"]] | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.keep_outputs, self._count = problem, keep_outputs, len(problem.batch)
        self._stages: list[list[ColumnBlock]] = []
        self._drives: list[Drive] = []
        self._record = record
        self.projections: RandomProjections | None = None
        # Once it has freed an array this large, glibc keeps a block's smaller ones for the next
        # block. Otherwise each faults its pages in again, which costs a tenth on small matrices.
        np.empty(1 << 21, np.uint8)
        # Without the power, a triangle saves less than it costs unless it has fewer rows.
        reduce = not keep_outputs and (powered or self._count > problem.batch.shape[1])
        with single_threaded_blas():
            self._rows = rows_to_run(problem, reduce=reduce)
            work = self._build_stages(mapper, powered)
            self._prepare_errors()
        self._mix = _mix(len(self._stages), self._unit) / self._count
        self.work = work
        """The cost of a trial, in units of one random draw."""

    def projected(self, mapper: Map = map) -> Self:
        """The plan whose chips read `RandomProjections` of the batch.

        Its means, power included, are those of the whole batch, but one chip's error is only an
        estimate of its error on that batch.
        """
        other, errors = copy(self), (self._centred, self._means, self._rows.weights)
        other.projections = RandomProjections(
            self.problem, self._drives, self._outputs, errors, mapper
        )
        other.work = other.projections.work
        return other

    @property
    def block_trials(self) -> int:
        """The trials in one block: a power of two times LANES, and fewer where they cost more."""
        groups: int = 2 ** int(math.log2(max(1, _BLOCK_WORK / (LANES * self.work))))
        return LANES * min(groups, _MAX_GROUPS)

    @property
    def column_blocks(self) -> int:
        """How many threads one block can keep busy."""
        return max(map(len, self._stages))

    def sample(
        self,
        seed: int,
        block: int,
        trials: int,
        *,
        mapper: Map = map,
        check: Callable[[], None] = never_cancelled,
    ) -> Block:
        """The first `trials` chips of block number `block`. `mapper` runs column blocks."""
        if self.projections is None:
            series, sums, kept = self._sample_rows(seed, block, trials, mapper, check)
        else:
            series, sums = self.projections.sample(seed, block, trials, mapper, check)
            kept = None
        unit, square = self._unit, self._unit**2 / self._count
        sums *= np.array([[unit], [unit**2], [square], [square**2], [unit * square]])
        by_lane = np.zeros((len(self._mix), 4, LANES))
        central_moments(series, self._mix, trials, np.empty(series.shape[1]), by_lane)
        _check_finite(by_lane, sums)
        return Block(trials, by_lane.sum(axis=2).T, sums, series[0, :trials] * square, kept)

    def _sample_rows(
        self, seed: int, block: int, trials: int, mapper: Map, check: Callable[[], None]
    ) -> tuple[Array, Array, Array | None]:
        """Each chip's two errors and each stage's power, the sums for each output, and outputs."""
        groups = -(-trials // LANES)
        series = np.zeros((self._mix.shape[1], groups * LANES))
        power = series[2:].reshape(len(self._stages), len(POWER_TERMS), -1)
        sums = np.zeros((5, self._outputs.shape[1]))
        incoming: Deviations | None = None
        for index, parts in enumerate(self._stages):
            task = partial(self._sample_columns, (seed, block, index), trials, incoming, check)
            width, incoming = self.problem.layout.stages[index].width, None
            # Each share is let go as it comes in, so that a stage's deviations are held only once.
            for part, share in zip(parts, mapper(task, range(len(parts))), strict=True):
                power[index] += share.power
                if share.sample is not None:
                    incoming = _joined(incoming, share.sample.deviations, part.columns, width)
                if index == len(self._stages) - 1:
                    series[:2] += share.chips
                    sums[:, part.columns] = share.sums
            if not parts:
                incoming = np.zeros((groups, len(self._rows.voltages), width, LANES), np.float32)
        return series, sums, self._kept(incoming, trials)

    def _build_stages(self, mapper: Map, powered: bool) -> float:
        """Build all the column blocks, carry the noise-free voltages on, and return the work."""
        voltages = self._rows.voltages
        unit, work = peak(voltages) or 1.0, 1.0
        for index, stage in enumerate(self.problem.layout.stages):
            drive = Drive(
                stage=stage,
                index=index,
                voltages=voltages,
                triangular=self._rows.triangular and index == 0,
                unit=unit,
                output_unit=unit * (stage.peak or 1.0),
                powered=powered,
            )
            cut = self._cut(drive)
            parts = list(mapper(lambda build: build(), cut.builders))
            work += cut.work + len(voltages) * stage.width
            voltages, unit = np.zeros((len(voltages), stage.width)), drive.output_unit
            for part in parts:
                voltages[:, part.columns] = part.outputs
            self._stages.append(parts)
            self._drives.append(drive)
        self._outputs, self._unit = voltages, unit
        return work

    def _cut(self, drive: Drive) -> Cut:
        """A stage's column blocks, of the fastest kind that can sample it."""
        problem, readout = self.problem, self.problem.readouts[drive.index]
        record = None if self._record is None else self._record[drive.index]
        if record is None and not is_resistive(drive.hardware):
            if is_long_batch(drive, readout):
                return long_batch_cut(drive, readout)
            # With ideal wires, a tile's width changes nothing.
            tiled = any(len(stage.tile_lines) > 1 for stage in problem.layout.stages)
            if not (tiled or drive.hardware.weight_bits or has_circuit(problem)):
                return short_batch_cut(drive)
        from ._circuit import TiledStage  # Runs without it start sooner.

        return TiledStage(drive, readout, record).cut()

    def _prepare_errors(self) -> None:
        """Split the noise-free chip's error into each output's mean over the batch and the rest."""
        weights, count = self._rows.weights, self._count
        signal, peaks = self.problem.signal, self.problem.peak_voltages
        error = self._outputs - self.problem.through(
            self._rows.voltages, self.problem.layout.matrix
        )
        bias = weights @ error
        mse = np.einsum("rk,rk->k", error, error) / count
        centred = np.subtract(error, count * np.outer(weights, bias), out=error)
        self._centred = np.multiply(centred.T, 2 / self._unit, order="C")
        self._means = bias * (2 * count / self._unit)
        # A reduced batch cannot hold the constant part of every row, which is what is left over.
        outside = max(0.0, 1 - count * float(weights @ weights)) if self._rows.triangular else 0.0
        variance = np.einsum("rk,rk->k", centred, centred) / count + outside * bias**2
        self.reference = Reference(
            mse=float(mse.sum()),
            signal=signal,
            power=summed_power(
                [
                    sum((part.power for part in parts), by_term(tia=0.0)) / count
                    for parts in self._stages
                ]
            ),
            bias=bias,
            variance=variance,
            peak_voltages=peaks,
        )

    def _sample_columns(
        self,
        stream: tuple[int, int, int],
        trials: int,
        incoming: Deviations | None,
        check: Callable[[], None],
        number: int,
    ) -> _Share:
        """Sample one column block. In the last stage, also reduce its errors to their sums."""
        check()
        index = stream[2]
        part, state = self._stages[index][number], seed_state(*stream, number)
        gains = GainStreams(stream[:2], (index,))
        if index < len(self._stages) - 1:
            sample = part.sample(state, incoming, trials, check, gains)
            return _Share(sample, sample.power)
        errors = self._centred[part.columns], self._means[part.columns]
        sums, kept = OutputSums.of(*errors, self._rows.weights, trials), None
        if isinstance(part, LongBatchColumns) and not self.keep_outputs:
            power = part.reduce(state, incoming, sums, gains)
        else:
            sample = part.sample(state, incoming, trials, check, gains)
            reduce_outputs(np.ascontiguousarray(sample.deviations), sums)
            # Dropping the outputs keeps the memory at one column block's, however wide the stage.
            power, kept = sample.power, sample if self.keep_outputs else None
        return _Share(kept, power, sums.chips, sums.outputs.sum(2).T)

    def _kept(self, deviations: Deviations | None, trials: int) -> Array | None:
        """With `keep_outputs`, the outputs in volts: trials × rows × columns."""
        if not self.keep_outputs or deviations is None:
            return None
        by_chip = np.moveaxis(deviations, 3, 1).reshape(-1, *self._outputs.shape)[:trials]
        outputs = self._outputs + by_chip.astype(np.float64) * self._unit
        readout = self.problem.readouts[-1]
        if (adc := readout.adc) is not None and not readout.each_read:
            # Rebuilding them from deviations has rounded them off the ADC's levels.
            built = self.problem.layout.stages[-1].built
            outputs[..., built] = adc.of_columns(built).convert(outputs[..., built])
        return outputs


def _joined(
    whole: Deviations | None, part: Deviations, columns: NDArray[np.intp], width: int
) -> Deviations:
    """A stage's deviations with one more column block's. Columns that are not built stay zero."""
    if len(columns) == width:
        return part
    if whole is None:
        whole = np.zeros((*part.shape[:2], width, LANES), part.dtype)
    whole[:, :, columns] = part
    return whole


def _mix(stages: int, unit: float) -> Array:
    """The matrix from a chip's two errors and its stages' power terms to a `Tally`'s series."""
    terms = len(POWER_TERMS)
    with_total = np.vstack([np.ones(terms), np.eye(terms)])
    mix = np.zeros((len(series_names(stages)), 2 + terms * stages))
    mix[:2, :2] = np.eye(2) * unit**2
    mix[2:, 2:] = np.kron(np.vstack([np.ones(stages), np.eye(stages)]), with_total)
    return mix


def _check_finite(*arrays: Array) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise SimulationError(
            "the simulation gave a value that is not finite. If the noise law is your own, it "
            "returned NaN or raised; otherwise the matrix, inputs or noise are too large, so "
            "rescale them"
        )


class ReducedBatch(NamedTuple):
    """The rows that are run in a batch's place, and each one's weight in a mean over the batch."""

    voltages: Array
    weights: Array
    triangular: bool


def rows_to_run(problem: Problem, *, reduce: bool) -> ReducedBatch:
    """The batch, or the triangle R of its QR factorisation where that gives the same result.

    On a chip that is linear and reads alike every time, error and power are quadratic in the
    inputs. They depend on the batch only through batchᵀ·batch = Rᵀ·R, and R has at most m rows.
    """
    batch, (count, lines) = problem.batch, problem.batch.shape
    if not (reduce and count > 1 and is_linear(problem)):
        return ReducedBatch(batch, np.full(count, 1 / count), triangular=False)
    # The column appended to the batch turns into the weights of the mean.
    widened: Array = np.column_stack([batch, np.full(count, 1 / count)])
    triangle = np.asarray(np.linalg.qr(widened, mode="r"))[:lines]
    return ReducedBatch(triangle[:, :-1].copy(), triangle[:, -1].copy(), triangular=True)
