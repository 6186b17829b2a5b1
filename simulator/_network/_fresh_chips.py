"""A network's mean error and power, from a fresh chip for every few inputs.

A mean needs no whole chips. Inputs that share a chip share its luck, so many chips on few inputs
each tell the mean sooner than few chips on all. They tell nothing of yields or spreads.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import InputError, Progress
from .._model import is_resistive
from .._results import Estimate
from ._examples import Examples
from ._inference import METERED_CHIPS, RunningMean, chip_outputs, programming
from ._mapped import NetworkDesign

_A_LAYER, _A_WEIGHT, _A_WIRED_WEIGHT = 8e6, 40, 4e4
"""What a new chip costs, in multiply-adds. They are fixed, so that a seed always means the same."""
_LEAST_ROUNDS, _METERED_SHARE = 4, 1 / 4


class NetworkMeans(NamedTuple):
    """The `nmse` and the `power` in watts, as in a `NetworkRun`, from so many chips (`trials`)."""

    trials: int
    nmse: Estimate[float]
    power: Estimate[float]


def simulate_means(
    design: NetworkDesign, trials: int, seed: int, *, inputs: Examples | None = None,
    threads: int | None = None, progress: bool | None = None,
) -> NetworkMeans:  # fmt: skip
    """The means on `inputs`, by default the calibration's, from at least `trials` chips.

    The inputs are cut into parts, and in each round every part gets a chip of its own. The parts'
    means are thus independent, and their variances, each measured over the rounds, add up.
    """
    network, inputs = design.network, inputs or design.network.calibration
    size = _part_size(design, len(inputs))
    parts = [list(part.batches(network.batch_size)) for part in inputs.batches(size)]
    rounds = max(_LEAST_ROUNDS, -(-trials // len(parts)))
    errors, watts = ([RunningMean() for _ in parts] for _ in range(2))
    signal, inferences = 0.0, sum(network.inferences(batch) for part in parts for batch in part)
    metered = max(_LEAST_ROUNDS, -(-METERED_CHIPS // len(parts)))
    with (
        programming(design, seed, threads) as programmer,
        Progress(rounds * len(inputs), "inferences", progress) as bar,
    ):
        for index, batches in enumerate(parts):
            exact = [network.reference(batch) for batch in batches]
            signal += sum(float(np.vdot(own, own)) for own in exact)
            for turn in range(rounds):
                chip, error = programmer.program(turn * len(parts) + index), 0.0
                chip.metered = _METERED_SHARE if turn < metered else 0.0
                for batch, own in zip(batches, exact, strict=True):
                    error += float(np.square(chip_outputs(network, batch, chip) - own).sum())
                    bar.advance(len(batch))
                errors[index].add(error)
                if chip.metered:
                    watts[index].add(np.sum(list(chip.watts.values())) / chip.metered)
                del chip  # Two at once would take twice the memory.
    if not signal:
        raise InputError("the digital network's outputs are all zero, so NMSE is undefined")
    return NetworkMeans(rounds * len(parts), _sum(errors, 1 / signal), _sum(watts, 1 / inferences))


def _part_size(design: NetworkDesign, count: int) -> int:
    """So many inputs that running them costs about as much as a new chip."""
    network, layers = design.network, design.network.layers.values()
    chip = sum(
        _A_LAYER + layer.size * (_A_WIRED_WEIGHT if is_resistive(own) else _A_WEIGHT)
        for layer, own in zip(layers, design.all_hardware, strict=True)
    )
    size = chip / sum(layer.size * layer.reads for layer in layers)
    whole = network.fixed_batch or 1
    return whole * math.ceil(count / math.ceil(count / max(1, size)) / whole)


def _sum(parts: list[RunningMean], factor: float) -> Estimate[float]:
    found = [part.estimate(factor) for part in parts]
    return Estimate(sum(own.mean for own in found), math.hypot(*(own.stderr for own in found)))
