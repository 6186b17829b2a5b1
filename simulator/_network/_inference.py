"""The Monte Carlo of a network: each trial programs one chip, and runs every input on it.

The results come first. They are gathered in memory that does not grow with the chips.
"""

import logging
import math
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import (
    Array,
    InputError,
    OverdriveWarning,
    Progress,
    Result,
    SimulationError,
    check_seed,
    check_trials,
    number,
    option,
    peak,
    printable,
    quantity,
    single_threaded_blas,
    table,
    warn,
)
from .._model import Energy, Power, is_resistive, summed_power
from .._results import Estimate, Interval, clopper_pearson
from ._chip import NetworkChip, Programmer
from ._layer_call import Product
from ._mapped import NetworkDesign, as_network_design, total_energy
from ._trained import Examples, Handler, as_labels, has_classes, torch_threads


class RunningMean:
    """Welford's mean and variance, of numbers or of arrays."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Any = 0.0
        self._squares: Any = 0.0

    def add(self, value: Any) -> None:
        self.count += 1
        distance = value - self.mean
        self.mean = self.mean + distance / self.count
        self._squares = self._squares + distance * (value - self.mean)

    def estimate(self, factor: float = 1.0) -> Estimate[float]:
        pairs = self.count * (self.count - 1)
        stderr = math.sqrt(self._squares / pairs) * factor if pairs else math.inf
        return Estimate(float(self.mean * factor), stderr)


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy(Result):
    """The share of right classes: the `digital` network's, and the mean over chips.

    Without labels, the digital network's own classes count as right, and `against` says so.
    `interval` is the 95% confidence interval of the mean, and `chips` holds the middle 90% of the
    chips. Both are for this test set, whose own luck they leave out.
    """

    digital: float
    simulated: float
    stderr: float
    interval: tuple[float, float]
    chips: tuple[float, float]
    worst: float
    against: str
    _counts: Counter[float] = field(repr=False)

    @classmethod
    def of(cls, counts: Counter[float], digital: float, against: str) -> "Accuracy":
        """From how many chips had each accuracy."""
        from scipy.special import stdtrit

        values, weights = np.array(sorted(counts.items())).T
        total = weights.sum()
        mean = float(values[0] + (values - values[0]) @ weights / total)
        stderr = reach = math.inf
        if total > 1:
            stderr = math.sqrt((values - mean) ** 2 @ weights / (total * (total - 1)))
            reach = float(stdtrit(total - 1, 0.975)) * stderr
        low, high = np.quantile(values, [0.05, 0.95], weights=weights, method="inverted_cdf")
        interval = max(0.0, mean - reach), min(1.0, mean + reach)
        spread = float(low), float(high)
        return cls(digital, mean, stderr, interval, spread, float(values[0]), against, counts)

    @property
    def name(self) -> str:
        """What reports call it."""
        return accuracy_name(self.against)

    def yield_at(self, accuracy: float) -> Interval:
        """The share of chips that reach an accuracy, with its 95% Clopper–Pearson interval."""
        least = number("accuracy", accuracy, at_least=0, at_most=1) - 1e-12
        total = self._counts.total()
        good = sum(count for value, count in self._counts.items() if value >= least)
        return Interval(good / total, *clopper_pearson(good, good, total, 0.025))

    def histogram(self) -> tuple[list[float], list[int]]:
        """Each accuracy that a chip had, and how many had it."""
        return list(self._counts), list(self._counts.values())

    def _summary(self) -> str:
        digital = f", digital {self.digital:.2%}" if self.against == "labels" else ""
        return f"{self.name} {self.simulated:.2%}{digital}"

    def _lines(self) -> list[str]:
        return [
            self._summary(),
            f"  95% interval of the mean {self.interval[0]:.2%} to {self.interval[1]:.2%}; 90% of "
            f"chips {self.chips[0]:.2%} to {self.chips[1]:.2%}; worst {self.worst:.2%}",
        ]


def accuracy_name(against: str) -> str:
    return "accuracy" if against == "labels" else f"agreement with the {against}"


@dataclass(frozen=True, eq=False)
class LayerRun:
    """A layer of `groups` arrays with `inputs` word lines each, and `outputs` columns in all.

    `power` is the watts of one read, summed over the `reads` of an inference. `peak_voltage` is
    the most that the digital network's signals ask of a word line on the test set.
    """

    name: str
    kind: str
    inputs: int
    outputs: int
    groups: int
    reads: int
    power: Power[float]
    energy: Energy | None
    peak_voltage: float


@dataclass(frozen=True, eq=False, repr=False)
class NetworkRun(Result):
    """What `simulate_network` measured on so many `inputs`, in SI units.

    `nmse` is the outputs' squared distance from the digital network's, over the square of those.
    `accuracy` is None for a network with one output. `power` is the sum over the `layers`, and
    `energy` is for one inference, given a read time.
    """

    trials: int
    seed: int
    inputs: int
    nmse: Estimate[float]
    accuracy: Accuracy | None
    power: Estimate[float]
    energy: Energy | None
    layers: tuple[LayerRun, ...]

    def _summary(self) -> str:
        accuracy = "" if self.accuracy is None else f", {self.accuracy._summary()}"
        return f"{self.trials:,} chips: NMSE {quantity(self.nmse.mean)}{accuracy}"

    def _lines(self) -> list[str]:
        rows = [(x.name, f"{x.reads:,}", quantity(x.power.total, "W")) for x in self.layers]
        return [
            f"{self.trials:,} chips on {self.inputs:,} inputs: NMSE {quantity(self.nmse.mean)} "
            f"± {self.nmse.stderr:.2g}",
            *(self.accuracy._lines() if self.accuracy else ()),
            table(("layer", "reads", "power × reads"), rows),
        ]


DEFAULT_CHIPS = 32
_METERED_CHIPS, _METERED_INPUTS = 32, (4, 32)
_LONG = 30.0
"""Seconds of a run that are worth announcing."""


def simulate_network(
    design: NetworkDesign,
    inputs: Any,
    labels: Any = None,
    *,
    trials: int = DEFAULT_CHIPS,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> NetworkRun:
    """Program `trials` chips, drawing every memristor, and run all the `inputs` on each.

    `labels` are the inputs' classes. Power costs more to measure than outputs do, so each of the
    first 32 chips is metered on its own random few of the inputs.
    """
    design, trials, seed = (
        as_network_design(design),
        check_trials(trials, at_least=1),
        check_seed(seed),
    )
    test = _Test(design, design.network.examples(inputs), labels, trials, seed)
    with torch_threads(threads), single_threaded_blas(), np.errstate(all="ignore"):
        programmer = Programmer(design, seed)
        if is_resistive(design.hardware) or not all(programmer.native.values()):
            _announce(programmer, test.inputs, trials)
        with Progress(trials * len(test.inputs), "inferences", progress) as bar:
            for first in range(0, trials, programmer.block_trials):
                count = min(programmer.block_trials, trials - first)
                test.run(programmer.program(first // programmer.block_trials, count), bar)
    return test.result(seed)


class _Test:
    """The test set, and the totals so far. A block of chips shares each batch's digital outputs."""

    def __init__(
        self, design: NetworkDesign, inputs: Examples, labels: Any, trials: int, seed: int
    ) -> None:
        self.design, self.network, self.inputs = design, design.network, inputs
        shape, count = self.network.output_shape, len(inputs)
        self._labels = None if labels is None else as_labels(labels, count, shape)
        self._error, self._power, self._watts = RunningMean(), RunningMean(), RunningMean()
        self._scores: Counter[float] = Counter()
        self._signal = self._digital = 0.0
        self._peaks = dict.fromkeys(design.blocks, 0.0)
        chips, (fewest, most) = min(trials, _METERED_CHIPS), _METERED_INPUTS
        each = min(count, most, max(fewest, -(-count // chips)))
        order = np.random.default_rng(seed).choice(count, min(count, chips * each), replace=False)
        self._metered = list(np.resize(order, (chips, each)))

    def run(self, chips: list[NetworkChip], bar: Progress) -> None:
        """Run all the inputs on a block of chips, and meter those that are among the first."""
        size, first_block = self.network.batch_size, not self._error.count
        errors, right = np.zeros(len(chips)), np.zeros(len(chips), np.int64)
        signal = digital = answers = 0
        for index, batch in enumerate(self.inputs.batches(size)):
            exact = self.network.reference(batch, self._note_peak if first_block else None)
            classes = wanted = self._classes(exact)
            if self._labels is not None:
                wanted = self._labels[index * size : (index + 1) * size]
            signal += np.vdot(exact, exact)
            digital, answers = digital + int(np.sum(classes == wanted)), answers + wanted.size
            for lane, chip in enumerate(chips):
                outputs = self._outputs(batch, chip)
                errors[lane] += np.square(outputs - exact).sum()
                right[lane] += np.count_nonzero(self._classes(outputs) == wanted)
                bar.advance(len(batch))
        if not signal:
            raise InputError("the digital network's outputs are all zero, so NMSE is undefined")
        self._signal, self._digital = float(signal), float(digital / answers)
        self._scores.update((right / answers).tolist())
        for chip, error in zip(chips, errors, strict=True):
            self._error.add(error)
            if self._metered:
                self._meter(chip, self._metered.pop(0))

    def result(self, seed: int) -> NetworkRun:
        layers = []
        for (name, layer), watts in zip(self.network.layers.items(), self._watts.mean, strict=True):
            (groups, lines, columns), power = layer.matrices.shape, summed_power([watts]).stages[0]
            shape = layer.kind, lines, groups * columns, groups, layer.reads
            energy = self.design.energy(name, power)
            layers.append(LayerRun(name, *shape, power, energy, self._peaks[name]))
        highest, v_max = max(layers, key=lambda x: x.peak_voltage), self.design.hardware.v_max
        if v_max is not None and highest.peak_voltage > v_max * (1 + 1e-6):
            warn(
                f"the test set drives {printable(highest.name)} at up to "
                f"{highest.peak_voltage:.3g} V, above the allowed {v_max:.3g} V; "
                f"lower {option('peak_voltage')}, or add a DAC",
                OverdriveWarning,
            )
        against = "digital network" if self._labels is None else "labels"
        classified = has_classes(self.network.output_shape)
        return NetworkRun(
            trials=self._error.count,
            seed=seed,
            inputs=len(self.inputs),
            nmse=self._error.estimate(1 / self._signal),
            accuracy=Accuracy.of(self._scores, self._digital, against) if classified else None,
            power=self._power.estimate(),
            energy=total_energy([layer.energy for layer in layers]),
            layers=tuple(layers),
        )

    def _outputs(self, batch: Examples, handler: Handler) -> Array:
        outputs: Array = self.network.forward(batch, handler).numpy()
        if not np.isfinite(outputs).all():
            raise SimulationError(
                "a chip gave an output that is not finite. If the noise law is your own, it "
                "returned NaN or raised; otherwise the noise is too large for this network"
            )
        return outputs

    def _classes(self, outputs: Array) -> NDArray[Any]:
        return np.asarray(outputs.argmax(axis=1) if outputs.ndim > 1 else outputs > 0)

    def _meter(self, chip: NetworkChip, chosen: NDArray[np.intp]) -> None:
        """Measure a chip's power on the `chosen` inputs."""
        for batch in self.inputs[np.sort(chosen)].batches(self.network.batch_size):
            self._outputs(batch, chip.metered)
        watts = np.array(list(chip.watts.values())) / len(chosen)
        self._watts.add(watts)
        self._power.add(watts.sum())

    def _note_peak(self, name: str, product: Product) -> None:
        groups = zip(self.design.blocks[name], product.extremes().swapaxes(0, 1), strict=True)
        for crossbar, bounds in groups:
            for read in crossbar.readout.reads(crossbar.before(bounds)):
                self._peaks[name] = max(self._peaks[name], peak(read.volts))


def _announce(programmer: Programmer, inputs: Examples, trials: int) -> None:
    """Time a spare chip on a few inputs, and say how long the run will take if that is long."""
    network = programmer.design.network

    def seconds(chip: NetworkChip, count: int) -> float:
        started = time.perf_counter()
        network.forward(inputs[:count], chip)
        return time.perf_counter() - started

    seconds(programmer.program(0, 1)[0], 1)  # The kernels load, or are compiled.
    (chip,) = programmer.program(0, 1)
    preparing, count, most = seconds(chip, 1), 1, min(len(inputs), network.batch_size)
    while (taken := seconds(chip, count)) < 0.1 and count < most:
        count = min(4 * count, most)
    if (total := trials * (preparing + taken / count * len(inputs))) > _LONG:
        size, unit = (3600, "h") if total > 7200 else (60, "min") if total > 120 else (1, "s")
        logging.getLogger("xbarmc").warning(
            f"{trials:,} chips on {len(inputs):,} inputs will take about {total / size:.0f} {unit} "
            f"with this hardware; fewer {option('trials')} or inputs take less"
        )
