"""A network's error to first order: that of its mean chip, plus the noise around that chip.

The noise is each device's variance times the squared gradient of the outputs with respect to it.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from xbarmc.simulator._base import (
    Array,
    InputError,
    Result,
    option,
    peak,
    percent,
    printable,
    quantity,
    single_threaded_blas,
    table,
)
from xbarmc.simulator._model import MappedStage, effects_of, is_resistive, without
from xbarmc.simulator._network import (
    Crossbar,
    Examples,
    Network,
    NetworkDesign,
    Product,
    as_network_design,
    torch_threads,
)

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
from ._sensitivity import PROJECTIONS, Sensitivity, input_volts, sensitivities

if TYPE_CHECKING:
    from torch import Tensor

THEORY_INPUTS = 500
"""The most inputs that gradients are taken for. Of more, so many are picked at random."""


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPrediction(Result):
    """What first-order theory expects on so many `inputs`. It is always approximate.

    Attributes:
        nmse: Of the network's outputs: `mean_chip` plus the sum of `layers`.
        mean_chip: The NMSE of the chip whose devices all hold their mean. Levels, drift, wires
            and converters act here.
        layers: What the variance of each layer's devices and TIAs adds to the NMSE.
    """

    nmse: float
    mean_chip: float
    layers: dict[str, float]
    inputs: int
    theory: str = "first-order"
    exact: bool = False
    notes: tuple[str, ...] = ()

    def share(self, name: str) -> float | None:
        """A layer's share of the NMSE, if there is any error."""
        return self.layers[name] / self.nmse if self.nmse else None

    def _summary(self) -> str:
        return f"first-order theory, approximate: NMSE {quantity(self.nmse)}"

    def _lines(self) -> list[str]:
        parts = [*self.layers.items(), ("systematic error", self.mean_chip)]
        rows = [
            (name, quantity(x), percent(x / self.nmse if self.nmse else None)) for name, x in parts
        ]
        notes = (f"note: {note}" for note in self.notes)
        return [self._summary(), table(("", "NMSE", "share"), rows), *notes]


def predict_network(
    design: NetworkDesign, inputs: Any, *, threads: int | None = None, progress: bool | None = None
) -> NetworkPrediction:
    """The approximate NMSE of a network's outputs on `inputs`, and each layer's part in it."""
    design = as_network_design(design)
    chosen = for_theory(design.network.examples(inputs))
    with torch_threads(threads), single_threaded_blas():
        chip = MeanChip(design)
        found = sensitivities(design, chosen, chip, progress)
        return prediction_from(chip, found, chosen, output_energy(design.network, chosen))


def for_theory(inputs: Examples) -> Examples:
    """At most `THEORY_INPUTS` of the inputs, the same ones each time."""
    count = min(len(inputs), THEORY_INPUTS)
    return inputs[np.sort(np.random.default_rng(0).choice(len(inputs), count, replace=False))]


def output_energy(network: Network, inputs: Examples) -> float:
    """The mean squared norm of the digital network's outputs, which is the denominator of NMSE."""
    outputs = map(network.reference, inputs.batches(network.batch_size))
    if not (total := sum(float(np.vdot(exact, exact)) for exact in outputs)):
        raise InputError("the digital network's outputs are all zero, so NMSE is undefined")
    return total / len(inputs)


def check_has_theory(design: NetworkDesign) -> None:
    """Raise `NoTheoryError` if the mean chip cannot be worked out."""
    for name, blocks in design.blocks.items():
        hardware = blocks[0].design.hardware
        if unknown := effects_of(hardware).under("absent"):
            raise NoTheoryError(f"there is no theory of {', '.join(unknown.values())}")
        for effect in ("variation", "nonlinearity"):
            if getattr(hardware, effect):
                raise NoTheoryError(f"the theory of networks does not cover {option(effect)}")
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
        self.is_exact = all(effects_of(own).all_are("linear") for own in design.all_hardware)
        """Whether it gives the digital network's outputs."""
        self._weights: dict[MappedStage, Array] = {}
        self._kernels: dict[str, Array] = {}
        for name, blocks in design.blocks.items():
            wanted = design.network.layers[name].matrices
            held = np.array([self._held(block) for block in blocks])
            self._kernels[name] = held.mT
            self.is_exact &= peak(held - wanted) <= 1e-9 * peak(wanted)

    def __call__(self, name: str, product: Product) -> "Tensor":
        if self.is_exact:
            return product.plain()
        results = []
        for block, rows in zip(self.design.blocks[name], product.rows(), strict=True):
            volts = input_volts(block, rows.double().numpy())
            outputs = block.readout.plain(volts, self._weights.__getitem__)
            results.append(block.layout.after(outputs) / block.design.input_scale)
        result = product.folded(results)
        if not product.input.requires_grad:
            return result
        linear = product.apply(product.tensor(self._kernels[name]), None, product.input)
        return result + (linear - linear.detach())

    def mse(self, inputs: Examples) -> float:
        """The mean of the squared distance of its outputs from the digital network's."""
        network, total = self.design.network, 0.0
        for batch in () if self.is_exact else inputs.batches(network.batch_size):
            error = network.forward(batch, self).numpy() - network.reference(batch)
            total += float(np.vdot(error, error))
        return total / len(inputs)

    def _held(self, block: Crossbar) -> Array:
        """The matrix that `block` applies to its layer's inputs. It also keeps each part's."""
        stage, signs = block.stage, block.design.input_signs
        whole = self._weights[stage] = np.zeros((stage.lines, stage.width))
        for row in stage.tile_rows:
            self._weights[row.stage] = effective_weights(row.stage)
            whole[row.lines] += self._weights[row.stage]
        return whole if signs is None else whole * signs[:, None]


def prediction_from(
    chip: MeanChip, found: dict[str, Sensitivity], inputs: Examples, signal: float
) -> NetworkPrediction:
    """The prediction from the layers' sensitivities, where `signal` is the `output_energy`."""
    design, error = chip.design, chip.mse(inputs)
    layers = {
        name: sum(
            float(LayerColumns(block.stage).noise(found[name].of_group(group)).sum())
            for group, block in enumerate(blocks)
        ) / signal
        for name, blocks in design.blocks.items()
    }  # fmt: skip
    notes = []
    if (outputs := math.prod(design.network.output_shape)) > PROJECTIONS:
        notes.append(
            f"the theory takes {PROJECTIONS} random projections of the {outputs:,} outputs"
        )
    if any(map(is_resistive, design.all_hardware)):
        notes.append("the theory has the wires in the systematic error, but not in the noise")
    nmse = error / signal + sum(layers.values())
    return NetworkPrediction(nmse, error / signal, layers, len(inputs), notes=tuple(notes))


class LayerColumns:
    """The error and the power of each column of a stage, with ideal wires and no converters."""

    def __init__(self, stage: MappedStage) -> None:
        hardware, self._weights, self._slices = stage.hardware, stage.weights, []
        for part in stage.slices:
            targets = part.targets(np.arange(stage.width))
            shift, variance = device_moments(hardware, targets)
            lasting = variance
            if hardware.read_noise is not None:
                lasting = device_moments(without(hardware, ["read_noise"]), targets)[1]
            model = ColumnModel(part, Pairs.of(targets + shift, variance), part.kappa, stage.gain)
            self._slices.append((model, np.minimum(lasting, variance).sum(axis=0)))

    def noise(self, sensitivity: Sensitivity) -> Array:
        """What the variance of each column's devices and TIAs adds to the network's MSE."""
        (fixed, fresh, columns), total = sensitivity, np.zeros(self._weights.shape[1])
        for model, lasting in self._slices:
            devices = lasting * fixed + (model.pairs.variance - lasting) * fresh
            total += model.output_variance(devices.sum(axis=0), columns)
        return total

    def bias(self, sensitivity: Sensitivity) -> Array:
        """A guide to the MSE of the mean chip, as if each weight's bias acted on its own."""
        error = sum(model.weights for model, _ in self._slices) - self._weights
        return np.asarray((error**2 * sensitivity.fixed).sum(axis=0))

    def power(self, drive: Voltages) -> Array:
        """The watts of memristors and TIAs for one product."""
        return np.asarray(sum(model.read(drive)[2].sum(axis=0) for model, _ in self._slices))
