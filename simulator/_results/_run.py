"""The result of a simulation."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from .._base import Array, Result, quantity, table
from .._model import Power, named, named_power, quantities, series_names
from ._chips import Chips
from ._tally import Reference, Tally

T = TypeVar("T", float, Array)


@dataclass(frozen=True)
class Estimate(Generic[T]):
    """A mean over trials and its standard error, which is infinite for a single trial.

    `skewness` and `kurtosis` (3 for a normal law) are those of single trials. They tell how far a
    normal interval can be trusted, and are None where they were not gathered or nothing varied.
    """

    mean: T
    stderr: T
    skewness: float | None = field(default=None, repr=False)
    kurtosis: float | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """What `simulate` measured, in SI units. For a batch, errors and powers are means over rows.

    Attributes:
        mse: The squared error ‖ĉ − b A‖², summed over the outputs.
        nmse: `mse` over ‖b A‖², or None where that is zero and the NMSE is undefined.
        noise_mse: The squared distance from a noise-free chip's outputs, so without truncation.
        power: The total and its parts, for the design and for each stage.
        bias, variance: The mean and the variance of each output's error, over chips and rows.
        chips: Quantiles of the error over chips, and the yield at a tolerance.
        peak_voltages: The greatest noise-free voltage on each stage's word lines.
        history: The MSE as it converged, in rows of (trials, mean, standard error).
        outputs: With `keep_outputs`, one entry for each trial, shaped like `inputs @ A`.
        combinations: If not 0, each trial read this many combinations of the rows in their place,
            as `validate` may choose. `chips` then comes from further chips, which ran every row.
    """

    trials: int
    seed: int
    mse: Estimate[float]
    nmse: Estimate[float] | None
    noise_mse: Estimate[float]
    power: Power[Estimate[float]]
    peak_voltages: tuple[float, ...]
    bias: Estimate[Array]
    variance: Estimate[Array]
    chips: Chips = field(repr=False)
    history: Array = field(repr=False)
    outputs: Array | None = field(default=None, repr=False)
    combinations: int = 0

    def _lines(self) -> list[str]:
        units = quantities(len(self.power.stages))
        rows = [
            (
                name,
                quantity(found.mean, units[name].unit),
                quantity(found.stderr, units[name].unit, 2),
            )
            for name, found in named(self).items()
        ]
        return [table(("", "simulated", "std. error"), rows), self._summary()]

    def _summary(self) -> str:
        figures = f"MSE {quantity(self.mse.mean)}, {quantity(self.power.total.mean, 'W')}"
        return f"{self.trials:,} trials, seed {self.seed}: {figures}"


def summarise(reference: Reference, tally: Tally, seed: int, outputs: Array | None = None) -> Run:
    """The run that a tally stands for."""
    found = _estimates(reference, tally)
    mse = found["mse"]
    signal = reference.signal
    history = [row for row in tally.history if row[0] < tally.trials]
    bias, variance = _per_output(reference, tally)
    return Run(
        trials=tally.trials,
        seed=seed,
        mse=mse,
        nmse=None
        if signal is None
        else Estimate(mse.mean / signal, mse.stderr / signal, mse.skewness, mse.kurtosis),
        noise_mse=found["noise_mse"],
        power=named_power(found, len(reference.power.stages)),
        peak_voltages=reference.peak_voltages,
        bias=bias,
        variance=variance,
        chips=Chips(tally.histogram, reference.mse, signal),
        history=np.array(
            [(trials, mean + reference.mse, stderr) for trials, mean, stderr in history]
            + [(tally.trials, mse.mean, mse.stderr)]
        ),
        outputs=outputs,
    )


def _estimates(reference: Reference, tally: Tally) -> dict[str, Estimate[float]]:
    known, names = (
        quantities(len(reference.power.stages)),
        series_names(len(reference.power.stages)),
    )
    offsets = [0.0 if name == "noise_mse" else known[name].of(reference, name) for name in names]
    means = tally.moments[0] + offsets
    means[0] = max(means[0], 0.0)
    estimates = []
    for mean, stderr, (second, third, fourth) in zip(
        means.tolist(), tally.stderr().tolist(), (tally.moments[1:].T / tally.trials).tolist(),
        strict=True,
    ):  # fmt: skip
        shape = (third / second**1.5, fourth / second**2) if second**2 > 0 else (None, None)
        estimates.append(Estimate(mean, stderr, *shape))
    return dict(zip(names, estimates, strict=True))


def _per_output(reference: Reference, tally: Tally) -> tuple[Estimate[Array], Estimate[Array]]:
    """The variance is E[s] − E[a]², so its standard error is that of s − 2·E[a]·a."""
    a, aa, s, ss, cross = tally.output_sums / tally.trials
    spread_a = np.maximum(aa - a * a, 0)
    spread_s = np.maximum(ss - s * s - 4 * a * (cross - a * s) + 4 * a * a * spread_a, 0)
    degrees = tally.trials - 1
    if not degrees:
        unknown = np.full_like(a, np.inf)
        over_rows = np.maximum(reference.variance + s - a * a, 0)
        return Estimate(reference.bias + a, unknown), Estimate(over_rows, unknown)
    variance = np.maximum(reference.variance + s - a * a + spread_a / degrees, 0)
    return (
        Estimate(reference.bias + a, np.sqrt(spread_a / degrees)),
        Estimate(variance, np.sqrt(spread_s / degrees)),
    )
