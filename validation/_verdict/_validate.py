"""Simulation against theory, with one verdict."""

from typing import Any

from xbarmc.analytic._theory import Theory
from xbarmc.simulator._base import check_trials
from xbarmc.simulator._model import Design, Problem
from xbarmc.simulator._results import Run
from xbarmc.simulator._running import Sampler

from ._claims import claims_for, one_nmse
from ._comparison import LEAST_TRIALS
from ._judge import DEFAULT_FALSE_ALARM, DEFAULT_TOLERANCE, Judge
from ._report import Report
from ._rounding import SINGLE

_FREE_WORK, _FREE_TRIALS = 3e7, 1 << 17
"""An automatic run spends this much even if less would do: it is too quick to notice."""

_MOST_WORK, _MOST_TRIALS = 3e10, 1 << 26
"""An automatic run gives up here, after about half a minute."""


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
    problem = Problem.of(design, inputs)
    own = {
        "mse": mse,
        "nmse": one_nmse(nmse, predicted_nmse),
        "noise_mse": noise_mse,
        "power_total": power_total,
        "power_memristor": power_memristor,
        "power_tia": power_tia,
    }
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
    claims = judge.claims
    doubts: tuple[str, ...] = (
        (judge.trust.reason,) if claims.expected and run.trials < judge.trust.total else ()
    )
    found = judge.compare(run)
    if blurred := [name for name, comparison in found.items() if comparison.blurred]:
        wires = judge.problem.hardware.wires
        loose = wires is not None and wires.tolerance > SINGLE / 100
        doubts += (
            f"the wires' tolerance may hide an error in {', '.join(blurred)}; lower it"
            if loose
            else f"rounding may hide an error of the tolerance in {', '.join(blurred)}",
        )
    if zeros := judge.zeros(run):
        doubts += (f"zero but for rounding, and so without a relative error: {', '.join(zeros)}",)
    if cancelled := judge.cancelled(run):
        doubts += (
            f"negative conductances cancel {', '.join(cancelled)}, "
            "so there the tolerance is relative to the spread over chips",
        )
    return Report(
        design=judge.problem.design,
        run=run,
        quantities=found,
        theory=claims.theory,
        prediction=claims.prediction,
        false_alarm=judge.test.false_alarm,
        tolerance=judge.test.tolerance,
        notes=claims.notes + doubts,
        exceptions=(*zeros, *cancelled),
    )
