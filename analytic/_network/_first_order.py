"""A network's error to first order: that of its mean chip, plus the noise around that chip.

The noise is each device's variance times the squared gradient of the outputs with respect to it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from xbarmc.simulator._base import (
    Array,
    InputError,
    Result,
    number,
    option,
    peak,
    percent,
    printable,
    quantity,
    single_threaded_blas,
    table,
)
from xbarmc.simulator._model import MappedStage, effects_of, is_resistive, without
from xbarmc.simulator._network import NetworkDesign, Product, as_network_design, torch_threads

from .._theory import (
    LARGEST_SIDE,
    ColumnModel,
    NoTheoryError,
    Pairs,
    Voltages,
    device_moments,
    effective_weights,
    is_solvable,
)
from ._sensitivity import THEORY_WORK, Sample, Sources, input_volts, tapes
from ._shared_gains import SharedGains

if TYPE_CHECKING:
    from torch import Tensor

_BLOCK_WEIGHTS, _LEAST_COLUMNS = 1 << 17, 64
"""Moments are worked out for so many weights at a time, to keep the memory small."""


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPrediction(Result):
    """What first-order theory expects on so many `inputs`. It is always approximate.

    Attributes:
        nmse: Of the network's outputs: `mean_chip` plus the sum of `layers`.
        mean_chip: The NMSE of the chip whose devices all hold their mean. Levels, drift, wires
            and converters act here.
        layers: What the variance of each layer's devices and TIAs adds to the NMSE.
        inputs: How many of the inputs the theory's budget of work paid for.
        stderr: The standard error of `nmse` that comes of taking only those inputs, and only some
            projections of the outputs; 0 if all were taken. The approximation's error is not in it.
        projections: How many random projections of the outputs each input had, or None for all.
    """

    nmse: float
    mean_chip: float
    layers: dict[str, float]
    inputs: int
    theory: str = "first-order"
    exact: bool = False
    notes: tuple[str, ...] = ()
    stderr: float = 0.0
    projections: int | None = None

    def share(self, name: str) -> float | None:
        """A layer's share of the NMSE, if there is any error."""
        return self.layers[name] / self.nmse if self.nmse else None

    def _summary(self) -> str:
        spread = f" ± {self.stderr:.2g}" if self.stderr else ""
        return f"first-order theory, approximate: NMSE {quantity(self.nmse)}{spread}"

    def _lines(self) -> list[str]:
        parts = [*self.layers.items(), ("systematic error", self.mean_chip)]
        rows = [
            (name, quantity(x), percent(x / self.nmse if self.nmse else None)) for name, x in parts
        ]
        notes = (f"note: {note}" for note in self.notes)
        return [self._summary(), table(("", "NMSE", "share"), rows), *notes]


def predict_network(
    design: NetworkDesign,
    inputs: Any,
    *,
    work: float = THEORY_WORK,
    threads: int | None = None,
    progress: bool | None = None,
) -> NetworkPrediction:
    """The approximate NMSE of a network's outputs on `inputs`, and each layer's part in it.

    Args:
        design, inputs, threads, progress: As in `simulator.simulate_network`.
        work: About how many multiply-adds the gradients may take. It pays for a random sample of
            8 to 500 of the inputs, which is the same each time.

    Returns:
        The NMSE, its parts, and the standard error that the sample leaves.

    Raises:
        InputError: If the inputs do not fit, or the theory does not cover the design.
    """
    design, work = as_network_design(design), number("work", work, above=0)
    network = design.network
    sample = Sample.within(work, network, network.examples(inputs))
    noises, biases, signals = [], [], []
    with torch_threads(threads), single_threaded_blas():
        chip, gains = MeanChip(design), SharedGains(design)
        variances = {name: _variances(design, name) for name in design.blocks}
        for tape in tapes(design, sample, chip, progress):
            exact = tape.outputs if chip.is_exact else network.reference(tape.batch)
            noises.append(tape.errors(variances, gains))
            biases.append(energies(tape.outputs - exact))
            signals.append(energies(exact))
    noise, bias, signal = (np.concatenate(parts, axis=-1) for parts in (noises, biases, signals))
    total = checked_signal(signal.sum())
    layers = dict(zip(variances, (noise.sum(axis=(1, 2)) / total).tolist(), strict=True))
    notes = sample_notes(design, sample)
    if any(map(is_resistive, design.all_hardware)):
        notes.append("the theory has the wires in the systematic error, but not in the noise")
    if any(hardware.nonlinearity for hardware in design.all_hardware):
        notes.append("the theory passes one layer's noise through the next as if that were linear")
    mean_chip = float(bias.sum() / total)
    return NetworkPrediction(
        mean_chip + sum(layers.values()),
        mean_chip,
        layers,
        len(sample.inputs),
        notes=tuple(notes),
        stderr=sample.stderr(noise.sum(axis=0) + bias / noise.shape[1], signal),
        projections=sample.projections,
    )


def sample_notes(design: NetworkDesign, sample: Sample) -> list[str]:
    """A note on what the theory left out to keep to its budget, if it left out anything."""
    parts = []
    if len(sample.inputs) < sample.population:
        parts.append(f"{len(sample.inputs)} of the {sample.population:,} inputs")
    if sample.projections:
        outputs = math.prod(design.network.output_shape)
        parts.append(f"{sample.projections} random projections of the {outputs:,} outputs")
    return [f"the theory takes {' and '.join(parts)}"] if parts else []


def energies(outputs: Array) -> Array:
    """The squared norm of each input's outputs."""
    return np.asarray(np.square(outputs, dtype=np.float64).reshape(len(outputs), -1).sum(axis=1))


def checked_signal(energy: float) -> float:
    """The energy of the digital network's outputs, which is the denominator of NMSE."""
    if not energy:
        raise InputError("the digital network's outputs are all zero, so NMSE is undefined")
    return float(energy)


def _variances(design: NetworkDesign, name: str) -> Sources:
    found = Sources.zeros(design, name)
    for group, block in enumerate(design.blocks[name]):
        for model in LayerColumns.blocks(block.stage):
            for whole, part in zip(found, model.variances, strict=True):
                whole[group][..., model.columns] = part
    return found


def check_has_theory(design: NetworkDesign) -> None:
    """Raise `NoTheoryError` if the mean chip cannot be worked out."""
    for name, blocks in design.blocks.items():
        hardware = blocks[0].design.hardware
        if unknown := effects_of(hardware).under("absent"):
            raise NoTheoryError(f"there is no theory of {', '.join(unknown.values())}")
        if not all(is_solvable(block.stage) for block in blocks):
            raise NoTheoryError(
                f"{printable(name)} is too large for the theory of wires; split it with "
                f"{option('tile', LARGEST_SIDE)}"
            )


class MeanChip:
    """The network on the chip whose devices all hold their mean conductance, converters included.

    It is called in the place of each layer. Gradients pass straight through the converters.
    """

    def __init__(self, design: NetworkDesign) -> None:
        check_has_theory(design)
        self.design = design
        self._weights: dict[MappedStage, Array] = {}
        """Of the layers whose converters must be run, those of each stage and of its parts."""
        self._kernels: dict[str, tuple[Array, Array | None]] = {}
        """Of each inexact layer, its weights, and its added bias unless converters must be run."""
        for name in design.blocks:
            self._add(name)
        self.is_exact = not self._kernels
        """Whether it gives the digital network's outputs."""

    def __call__(self, name: str, product: Product) -> "Tensor":
        if name not in self._kernels:
            return product.plain()
        kernel, shift = self._kernels[name]
        if shift is not None:
            bias = product.biased(product.tensor(shift))
            return product.apply(product.tensor(kernel), bias, product.input)
        results = []
        for block, rows in zip(self.design.blocks[name], product.rows(), strict=True):
            volts = input_volts(block, rows.double().numpy())
            outputs = block.readout.plain(volts, self._weights.__getitem__)
            results.append(block.layout.after(outputs) / block.design.input_scale)
        result = product.folded(results)
        if not product.input.requires_grad:
            return result
        linear = product.apply(product.tensor(kernel), None, product.input)
        return result + (linear - linear.detach())

    def _add(self, name: str) -> None:
        """Work out what a layer holds, and keep that unless it is what the layer should hold."""
        blocks, layer = self.design.blocks[name], self.design.network.layers[name]
        (groups, lines, columns), dtype = layer.shape, layer.weight.numpy().dtype
        linear = effects_of(blocks[0].design.hardware).all_are("linear")
        kernel, shift = np.empty((groups, columns, lines), dtype), np.zeros((groups, columns))
        exact = linear
        for group, block in enumerate(blocks):
            design, stage = block.design, block.stage
            held, sliced = np.zeros((lines, columns)), len(stage.slices) > 1
            for row in stage.tile_rows:
                part = effective_weights(row.stage)
                held[row.lines] += part
                if sliced and not linear:
                    self._weights[row.stage] = part.astype(dtype)
            whole = kernel[group].T
            whole[:] = held
            if design.input_signs is not None:
                held *= design.input_signs[:, None]
                whole, kernel[group] = whole.copy(), held.T
            if not linear:
                self._weights[stage] = whole
                for row in () if sliced else stage.tile_rows:
                    self._weights[row.stage] = whole[row.lines]
            held -= design.matrix
            exact &= peak(held) <= 1e-9 * peak(design.matrix)
            if design.input_offset is not None:  # What is added back assumes exact weights.
                shift[group] = -design.input_offset @ held / design.input_scale
        if not exact:
            self._kernels[name] = kernel, shift.ravel() if linear else None


class LayerColumns:
    """The error and the power of some `columns` of a stage, with ideal wires and no converters.

    `variances` are those of the columns' weights, and of their outputs in V².
    """

    def __init__(self, stage: MappedStage, columns: NDArray[np.intp]) -> None:
        hardware, self._stage, self.columns, self._models = stage.hardware, stage, columns, []
        fresh = np.zeros((0 if hardware.read_noise is None else stage.lines, len(columns)))
        self.variances = Sources(
            np.zeros((stage.lines, len(columns))), fresh, np.zeros(len(columns))
        )
        for part in stage.slices:
            targets = part.targets(columns)
            shift, variance = device_moments(hardware, targets)
            pairs = Pairs.of(targets + shift, variance)
            self._models.append(model := ColumnModel(part, pairs, part.kappa[columns], stage.gain))
            lasting = pairs.variance
            if hardware.read_noise is not None:
                unread = device_moments(without(hardware, ["read_noise"]), targets)[1]
                lasting = np.minimum(unread, variance).sum(axis=0)
                fresh += (pairs.variance - lasting) * model.variance_scale
            self.variances.fixed[:] += lasting * model.variance_scale
            self.variances.columns[:] += model.output_variance(np.zeros(len(columns)))

    @classmethod
    def blocks(cls, stage: MappedStage) -> Iterator["LayerColumns"]:
        """All the built columns of a stage, a block at a time."""
        width = max(_LEAST_COLUMNS, _BLOCK_WEIGHTS // stage.lines)
        return (cls(stage, columns) for columns in stage.column_blocks(width))

    def noise(self, sensitivity: Sources) -> Array:
        """What the variance of each column's devices and TIAs adds to the network's MSE."""
        fixed, fresh, columns = (a * b for a, b in zip(self.variances, sensitivity, strict=True))
        return np.asarray(fixed.sum(axis=0) + fresh.sum(axis=0) + columns)

    def bias(self, sensitivity: Sources) -> Array:
        """A guide to the MSE of the mean chip, as if each weight's bias acted on its own."""
        error = sum(model.weights for model in self._models) - self._stage.weights[:, self.columns]
        return np.asarray((error**2 * sensitivity.fixed).sum(axis=0))

    def power(self, drive: Voltages) -> Array:
        """The watts of memristors and TIAs for one product."""
        return np.asarray(sum(model.read(drive)[2].sum(axis=0) for model in self._models))
