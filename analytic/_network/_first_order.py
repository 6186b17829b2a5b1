"""A network's error to first order: each device's variance times its squared gradient."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xbarmc.simulator._base import Array, Result, percent, quantity, single_threaded_blas, table
from xbarmc.simulator._model import MappedStage, is_resistive, without
from xbarmc.simulator._network import Examples, NetworkDesign, as_network_design, torch_threads

from .._optimizer import condense
from .._theory import device_moments
from ._mean_chip import MeanChip
from ._sensitivity import PROJECTIONS, Sensitivity, sensitivities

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
        parts = [*self.layers.items(), ("the mean chip", self.mean_chip)]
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
        return prediction_from(chip, sensitivities(design, chosen, chip, progress), chosen)


def for_theory(inputs: Examples) -> Examples:
    count = min(len(inputs), THEORY_INPUTS)
    return inputs[np.sort(np.random.default_rng(0).choice(len(inputs), count, replace=False))]


def prediction_from(
    chip: MeanChip, found: dict[str, Sensitivity], inputs: Examples
) -> NetworkPrediction:
    design, (error, signal) = chip.design, chip.errors(inputs)
    layers = {
        name: sum(
            float(ColumnModel(block.stage).noise(of_group(found[name], group)).sum())
            for group, block in enumerate(blocks)
        ) / signal
        for name, blocks in design.blocks.items()
    }  # fmt: skip
    notes = []
    if (outputs := math.prod(design.network.output_shape)) > PROJECTIONS:
        notes.append(
            f"the theory takes {PROJECTIONS} random projections of the {outputs:,} outputs"
        )
    if is_resistive(design.hardware):
        notes.append("the theory has the wires in the mean chip, but not in the noise around it")
    nmse = error / signal + sum(layers.values())
    return NetworkPrediction(nmse, error / signal, layers, len(inputs), notes=tuple(notes))


def of_group(sensitivity: Sensitivity, group: int) -> Sensitivity:
    return Sensitivity(*(part[group] for part in sensitivity))


class _Slice(NamedTuple):
    """Devices' means and variances, and the weight for each siemens of difference."""

    mean: Array
    variance: Array
    lasting: Array
    readout: Array


class ColumnModel:
    """The error and the power of each column of a stage, with ideal wires and no converters."""

    def __init__(self, stage: MappedStage) -> None:
        hardware, self._bank, self._slices = stage.hardware, stage, []
        for part in stage.slices if len(stage.built) else ():
            targets = part.targets(stage.built)
            shift, variance = device_moments(hardware, targets)
            lasting = variance
            if hardware.read_noise is not None:
                lasting = device_moments(without(hardware, ["read_noise"]), targets)[1]
            readout = stage.gain / part.kappa[stage.built]
            self._slices.append(
                _Slice(targets + shift, variance, np.minimum(lasting, variance), readout)
            )

    def noise(self, sensitivity: Sensitivity) -> Array:
        """The outputs' MSE from variance."""
        stage, total = self._bank, np.zeros(self._bank.width)
        fixed, fresh, columns = (part[..., stage.built] for part in sensitivity)
        amplifiers = (
            2 * len(stage.tile_lines) * (stage.hardware.tia_noise / stage.hardware.r_tia) ** 2
        )
        for _, variance, lasting, readout in self._slices:
            devices = (lasting * fixed + (variance - lasting) * fresh).sum(axis=(0, 1))
            total[stage.built] += readout**2 * (devices + amplifiers * columns)
        return total

    def bias(self, sensitivity: Sensitivity) -> Array:
        """A guide to the MSE of the mean chip, as if each weight's bias acted on its own."""
        stage, error = self._bank, -self._bank.weights
        for mean, _, _, readout in self._slices:
            error[:, stage.built] += (mean[0] - mean[1]) * readout
        return np.asarray((error**2 * sensitivity.fixed).sum(axis=0))

    def power(self, rows: Array) -> Array:
        """The watts of memristors and TIAs for one read, under `condense`d voltages."""
        stage, total = self._bank, np.zeros(self._bank.width)
        squares, r_tia = np.einsum("rj,rj->j", rows, rows), stage.hardware.r_tia
        for mean, variance, _, _ in self._slices:
            total[stage.built] += (squares @ (mean + r_tia * variance)).sum(axis=0)
            for band in stage.tile_lines:
                total[stage.built] += r_tia * np.square(rows[:, band] @ mean[:, band]).sum(
                    axis=(0, 1)
                )
        return total


def calibration_rows(design: NetworkDesign, name: str, group: int) -> Array:
    """The `condense`d voltages that the calibration inputs put on one matrix."""
    return condense(design.blocks[name][group].driven(design.network.layers[name].sample[group]))
