"""Judges the outputs of another simulator against our closed forms."""

from dataclasses import fields, replace
from typing import Any, cast

import numpy as np

from xbarmc.analytic._theory import Theory
from xbarmc.simulator._base import Array, InputError, real_array
from xbarmc.simulator._model import (
    Design,
    Problem,
    named,
    named_power,
    quantities,
    series_names,
    summed_power,
)
from xbarmc.simulator._results import Block, Estimate, Reference, Run, Tally, summarise

from ._claims import our_claims
from ._judge import DEFAULT_FALSE_ALARM, DEFAULT_TOLERANCE, Judge
from ._report import Report
from ._rounding import rounding_of
from ._validate import report_on

_BLOCK_ENTRIES = 1 << 20


class _SamplesReport(Report):
    """A report on a run that is not ours, and so has no seed."""

    def _heading(self) -> list[str]:
        return [*super()._heading()[:-1], f"simulation: {self.run.trials:,} trials of your own"]


def validate_samples(
    design: Design,
    inputs: Any,
    outputs: Any,
    *,
    power_total: Any = None,
    power_memristor: Any = None,
    power_tia: Any = None,
    theory: Theory = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    false_alarm: float = DEFAULT_FALSE_ALARM,
) -> Report:
    """Judge your own simulator's samples against our theory, as `validate` judges ours.

    In the report's `run`, the seed and any power that you do not give are None.

    Args:
        outputs: One entry for each trial, shaped like `inputs @ matrix`. A trial is a freshly
            programmed chip that runs all the inputs. Rounding to float32 is allowed for.
        power_total, power_memristor, power_tia: Each trial's watts, as a mean over the inputs.
        theory, tolerance, false_alarm: As in `validate`.
    """
    problem = Problem.of(design, inputs)
    samples = _as_samples(outputs, len(problem.batch), design.matrix.shape[1])
    given = {"power_total": power_total, "power_memristor": power_memristor, "power_tia": power_tia}
    power = named_power(
        {key: _estimate(key, given.get(key), len(samples)) for key in quantities()}, 0
    )
    run = replace(_run_of(problem, samples), power=cast(Any, power))
    claims, sampled = our_claims(problem, theory), {*named(run), "bias", "variance"}
    expected = {name: value for name, value in claims.expected.items() if name in sampled}
    claims, rounding = claims._replace(expected=expected), rounding_of(problem, all_single=True)
    judge = Judge(problem, claims, false_alarm=false_alarm, tolerance=tolerance, rounding=rounding)
    report = report_on(run, judge)
    return _SamplesReport(*(getattr(report, field.name) for field in fields(report)))


def _as_samples(outputs: Any, rows: int, columns: int) -> Array:
    """Trials × rows × outputs. An axis of length 1, apart from the trials, may be left out."""
    samples = real_array("outputs", outputs)
    given, full = samples.shape[1:], (rows, columns)
    fits = [side for side in given if side > 1] == [side for side in full if side > 1]
    if samples.ndim == 0 or len(samples) < 2 or not fits:
        wanted = f"{rows} input vectors × " * (rows > 1) + f"{columns} outputs"
        raise InputError(
            f"outputs have shape {samples.shape}; give trials × {wanted}, with at least 2 trials"
        )
    return samples.reshape(-1, rows, columns)


def _estimate(name: str, value: Any, trials: int) -> Estimate[float] | None:
    if value is None:
        return None
    watts = real_array(name, value)
    if watts.shape != (trials,):
        raise InputError(
            f"{name} has shape {watts.shape}; give one value for each of {trials} trials"
        )
    mean, second, third, fourth = _moments(watts[None])[:, 0].tolist()
    stderr = (second / (trials - 1) / trials) ** 0.5
    if second**2 == 0:
        return Estimate(mean, stderr)
    return Estimate(mean, stderr, third * trials**0.5 / second**1.5, fourth * trials / second**2)


def _run_of(problem: Problem, samples: Array) -> Run:
    noise_free = batch = problem.batch
    for stage in problem.layout.stages:
        noise_free = stage.outputs(noise_free)
    error = noise_free - batch @ problem.layout.matrix
    noise_free = problem.layout.after(noise_free)
    reference = Reference(
        mse=float(np.vdot(error, error)) / len(batch),
        signal=problem.signal,
        power=summed_power([]),
        bias=error.mean(axis=0),
        variance=error.var(axis=0),
        peak_voltages=problem.peak_voltages,
    )
    # Many blocks bound the temporaries, and give the plot of convergence its points.
    size = max(2, min(_BLOCK_ENTRIES // error.size, max(256, len(samples) // 64)))
    tally = Tally.of(_block(samples[:size] - noise_free, error))
    for first in range(size, len(samples), size):
        tally.add(_block(samples[first : first + size] - noise_free, error))
    return summarise(reference, tally, cast(int, None))


def _block(deviations: Array, error: Array) -> Block:
    """The statistics that the kernel gathers, from trials × rows × outputs."""
    bias, a, square = error.mean(axis=0), deviations.mean(axis=1), (deviations**2).mean(axis=1)
    s = square + 2 * (deviations * (error - bias)).mean(axis=1)
    series = np.zeros((len(series_names(0)), len(deviations)))
    series[:2] = (s + 2 * a * bias).sum(axis=1), square.sum(axis=1)
    sums = np.array([part.sum(axis=0) for part in (a, a * a, s, s * s, a * s)])
    return Block(len(deviations), _moments(series), sums, series[0])


def _moments(series: Array) -> Array:
    """Each row's mean, and its sums of centred squares, cubes and fourth powers."""
    mean = series.mean(axis=1)
    return np.array([mean, *(((series - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4))])
