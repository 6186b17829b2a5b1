"""A network's error to first order: that of its mean chip, plus the noise around that chip.

The noise is each device's variance times the squared gradient of the outputs with respect to it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xbarmc.simulator._base import (
    InputError,
    Result,
    number,
    percent,
    quantity,
    single_threaded_blas,
    table,
)
from xbarmc.simulator._model import is_resistive
from xbarmc.simulator._network import NetworkDesign, as_network_design, torch_threads

from ._mean_chip import MeanChip, variances_of
from ._probes import energies
from ._sensitivity import THEORY_WORK, Sample, tapes
from ._shared_gains import SharedGains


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
        variances = {name: variances_of(design, name) for name in design.blocks}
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


def checked_signal(energy: float) -> float:
    """The energy of the digital network's outputs, which is the denominator of NMSE."""
    if not energy:
        raise InputError("the digital network's outputs are all zero, so NMSE is undefined")
    return float(energy)
