"""Simulation against theory, with one verdict: our own simulation, or samples of another."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from xbarmc.analytic._theory import Theory
from xbarmc.simulator._base import Array, InputError, check_trials, real_array
from xbarmc.simulator._model import Design, Problem, named, named_power, series_names, summed_power
from xbarmc.simulator._results import Block, Reference, Run, Tally, summarise
from xbarmc.simulator._running import Sampler

from ._claims import claims_for, our_claims, own_values
from ._judge import DEFAULT_FALSE_ALARM, DEFAULT_TOLERANCE, Judge
from ._report import Report
from ._rounding import SINGLE, rounding_of
from ._sample_size import LEAST_TRIALS

_FREE_WORK, _FREE_TRIALS = 3e7, 1 << 17
"""An automatic run spends this much even if less would do: it is too quick to notice."""

_MOST_WORK, _MOST_TRIALS = 3e10, 1 << 26
"""An automatic run gives up here, after about half a minute."""

_BLOCK_ENTRIES = 1 << 20


def validate(
    design: Design,
    inputs: Any,
    *,
    trials: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    theory: Theory = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    false_alarm: float = DEFAULT_FALSE_ALARM,
    progress: bool | None = None,
    whole_batch: bool = False,
    mse: float | None = None,
    predicted_nmse: float | None = None,
    nmse: float | None = None,
    noise_mse: float | None = None,
    power_total: float | None = None,
    power_memristor: float | None = None,
    power_tia: float | None = None,
) -> Report:
    """Simulate `design` on `inputs`, and judge a theory of it.

    The verdict is "disagrees" if any difference is significant, "agrees" if none is and a relative
    error of `tolerance` is excluded for every quantity, and otherwise "inconclusive". An
    approximate theory "disagrees" only if a difference is significantly beyond the tolerance.

    Args:
        trials: By default, as many as the verdict needs.
        seed, threads, progress: As in `simulate`.
        theory: As in `predict`.
        false_alarm: The greatest chance, over all quantities, that a right theory "disagrees".
        whole_batch: Run every row on every trial, for the best quantiles and yields. Otherwise
            the trials of a large linear problem read a few combinations of the rows, which give
            the same means, and `report.run.chips` comes from a few further chips.
        mse, predicted_nmse, noise_mse, power_total, power_memristor, power_tia: Your own
            predictions, in SI units. If you give any, they are judged in place of ours.
        nmse: The same as `predicted_nmse`. It is no limit: for a yield, see `report.run.chips`.

    Examples:
        >>> from xbarmc import simulator, validation
        >>> A, b = simulator.paper_example()
        >>> design = simulator.baseline(A, simulator.Hardware(clip="zero"))
        >>> [validation.validate(design, b, theory=name).verdict for name in ("auto", "paper")]
        ['agrees', 'disagrees']
    """
    own = own_values(locals())
    problem = Problem.of(design, inputs)
    claims = claims_for(problem, theory, own)
    judge = Judge(problem, claims, false_alarm=false_alarm, tolerance=tolerance)
    trials = None if trials is None else check_trials(trials)
    sampler = Sampler(problem, seed=seed, threads=threads, for_means=not whole_batch)
    problem.warn()
    return report_on(run_for(judge, sampler, trials, progress=progress), judge)


def run_for(
    judge: Judge, sampler: Sampler, trials: int | None, *, progress: bool | None = None
) -> Run:
    """Run `trials`, or for None as many as the judge needs, within the limit on work."""
    if trials is not None:
        return sampler.run(trials, progress=progress)
    least = min(_FREE_WORK / sampler.plan.work, _FREE_TRIALS) if judge.trust.total else 2

    most = most_trials(sampler)
    within_reach = judge.expected and judge.trust.total <= most

    def need(run: Run) -> float:
        # With no verdict to be had, the run is all there is to see, so it must be worth seeing.
        return max(least, judge.need(run) if within_reach else LEAST_TRIALS)

    return sampler.run(most, need, progress=progress)


def most_trials(sampler: Sampler) -> int:
    """Where an automatic run gives up."""
    work = sampler.plan.work
    # Combinations may need more trials, so they get all the work that whole batches would.
    least = 2 * LEAST_TRIALS * max(1, sampler.whole.work / work)
    return int(min(max(_MOST_WORK / work, least), _MOST_TRIALS))


def report_on(run: Run, judge: Judge) -> Report:
    """The verdict on a finished run."""
    claims, notes = judge.claims, list(judge.claims.notes)
    if claims.expected and run.trials < judge.trust.total:
        notes.append(judge.trust.reason)
    found = judge.compare(run)
    if blurred := [name for name, comparison in found.items() if comparison.blurred]:
        wires = judge.problem.hardware.wires
        loose = wires is not None and wires.tolerance > SINGLE / 100
        notes.append(
            f"the wires' tolerance may hide an error in {', '.join(blurred)}; lower it"
            if loose
            else f"rounding may hide an error of the tolerance in {', '.join(blurred)}"
        )
    zeros, cancelled = judge.without_relative_error(run)
    if zeros:
        notes.append(f"zero but for rounding, and so without a relative error: {', '.join(zeros)}")
    if cancelled:
        notes.append(
            f"negative conductances cancel {', '.join(cancelled)}, "
            "so there the tolerance is relative to the spread over chips"
        )
    return Report(
        design=judge.problem.design,
        supply_factors=judge.problem.supply_factors,
        run=run,
        quantities=found,
        theory=claims.theory,
        prediction=claims.prediction,
        false_alarm=judge.false_alarm,
        tolerance=judge.tolerance,
        notes=tuple(notes),
        exceptions=(*zeros, *cancelled),
    )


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
    watts = {k: _as_watts(k, v, len(samples)) for k, v in given.items() if v is not None}
    run = _run_of(problem, samples, watts)
    claims, sampled = our_claims(problem, theory), {*named(run), "bias", "variance"}
    expected = {name: value for name, value in claims.expected.items() if name in sampled}
    claims, rounding = claims._replace(expected=expected), rounding_of(problem, all_single=True)
    judge = Judge(problem, claims, false_alarm=false_alarm, tolerance=tolerance, rounding=rounding)
    return report_on(run, judge)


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


def _as_watts(name: str, value: Any, trials: int) -> Array:
    watts = real_array(name, value)
    if watts.shape != (trials,):
        raise InputError(
            f"{name} has shape {watts.shape}; give one value for each of {trials} trials"
        )
    return watts


def _run_of(problem: Problem, samples: Array, watts: dict[str, Array]) -> Run:
    """The run that our simulator would report for these samples. Other powers are None."""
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
    powers = np.array([watts.get(name, np.zeros(len(samples))) for name in series_names(0)[2:]])
    parts = (slice(first, first + size) for first in range(0, len(samples), size))
    blocks = (_block(samples[part] - noise_free, error, powers[:, part]) for part in parts)
    tally = Tally.of(next(blocks))
    for block in blocks:
        tally.add(block)
    run = summarise(reference, tally, cast(int, None))
    sampled = {name: found if name in watts else None for name, found in named(run).items()}
    return replace(run, power=cast(Any, named_power(sampled, 0)))


def _block(deviations: Array, error: Array, powers: Array) -> Block:
    """The statistics that the kernel gathers, as `Block` defines them.

    `deviations` from the noise-free chip are trials × rows × outputs, `error` is that chip's own,
    rows × outputs, and `powers` has a row for each series of power.
    """
    bias, a, square = error.mean(axis=0), deviations.mean(axis=1), (deviations**2).mean(axis=1)
    s = square + 2 * (deviations * (error - bias)).mean(axis=1)
    series = np.vstack([(s + 2 * a * bias).sum(axis=1), square.sum(axis=1), powers])
    sums = np.array([part.sum(axis=0) for part in (a, a * a, s, s * s, a * s)])
    mean = series.mean(axis=1)
    centred = (((series - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4))
    return Block(len(deviations), np.array([mean, *centred]), sums, series[0])
