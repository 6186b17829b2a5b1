"""The result of a simulation."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from ._checks import Array
from ._chips import Chips
from ._power import Power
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


@dataclass(frozen=True, eq=False)
class Run:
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
    """

    trials: int
    seed: int
    mse: Estimate[float]
    nmse: Estimate[float] | None
    noise_mse: Estimate[float]
    power: Power[Estimate[float]]
    peak_voltages: tuple[float, ...]
    bias: Estimate[Array] = field(repr=False)
    variance: Estimate[Array] = field(repr=False)
    chips: Chips = field(repr=False)
    history: Array = field(repr=False)
    outputs: Array | None = field(default=None, repr=False)


def summarise(reference: Reference, tally: Tally, seed: int, outputs: Array | None = None) -> Run:
    """The run that a tally stands for."""
    mse, noise_mse, *powers = _estimates(reference, tally)
    whole, *stages = (powers[first : first + 4] for first in range(0, len(powers), 4))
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
        noise_mse=noise_mse,
        power=_power(whole, tuple(_power(stage) for stage in stages)),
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


def _power(
    parts: list[Estimate[float]], stages: tuple[Power[Estimate[float]], ...] = ()
) -> Power[Estimate[float]]:
    total, memristor, tia, wire = parts
    return Power(total, memristor, tia, wire, stages)


def _estimates(reference: Reference, tally: Tally) -> list[Estimate[float]]:
    offsets = [reference.mse, 0.0]
    for memristor, tia in (reference.power.sum(axis=0), *reference.power):
        offsets += [memristor + tia, memristor, tia, 0.0]
    means = tally.moments[0] + offsets
    means[0] = max(means[0], 0.0)
    estimates = []
    for mean, stderr, (second, third, fourth) in zip(
        means.tolist(), tally.stderr().tolist(), (tally.moments[1:].T / tally.trials).tolist(),
        strict=True,
    ):  # fmt: skip
        shape = (third / second**1.5, fourth / second**2) if second**2 > 0 else (None, None)
        estimates.append(Estimate(mean, stderr, *shape))
    return estimates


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
