"""One matrix under many noise models: each scheme simulated, and held against both theories."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any

from xbarmc.analytic._optimizer import (
    CATALOGUE,
    PAPER_SCHEMES,
    ChipNeeds,
    Compensated,
    NoLeastPower,
    TooNarrow,
    check_fixed,
    check_schemes,
    fixed_design,
    notes_in,
    optimizer_for,
    past_v_max,
)
from xbarmc.analytic._theory import NoTheoryError, evaluate
from xbarmc.simulator._base import InputError, Progress, as_inputs, as_matrix, check_trials
from xbarmc.simulator._model import (
    Design,
    Hardware,
    Law,
    Problem,
    as_models,
    check_yield_limit,
    models_lines,
)
from xbarmc.simulator._running import Sampler

from .._verdict import (
    DEFAULT_FALSE_ALARM,
    DEFAULT_TOLERANCE,
    Candidate,
    Confirmation,
    Corrected,
    Judge,
    Limit,
    Report,
    corrected,
    our_claims,
    report_on,
    run_for,
)
from ._model_table import Entry, ModelTable

DEFAULT_NMSE = 0.2
"""Loose enough that FLAS beats the baseline on the paper's example under the paper's own noise."""


def compare(
    matrix: Any,
    inputs: Any,
    models: Mapping[str, Hardware | Law] | None = None,
    *,
    schemes: str | Iterable[str] = PAPER_SCHEMES,
    nmse: float = DEFAULT_NMSE,
    rank: int | None = None,
    replicas: tuple[int, int] | None = None,
    compensate: bool = True,
    trials: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> ModelTable:
    """Simulate the `schemes` under each of the named `models`, by default the presets.

    Each scheme is optimised for each model, for the least power within `nmse`, and the cheapest
    wins. With `rank`, and `replicas`, the designs are fixed at the full conductance range instead,
    and the least error wins. Yields are at `nmse` either way, and a stated `v_max` binds, and
    `compensate` acts, as in `analytic.optimize`. The other options are those of `validate`.

    Examples:
        >>> from xbarmc import simulator, validation
        >>> models = {"mine": simulator.noise.Gaussian(0.5e-6)}
        >>> table = validation.compare(*simulator.paper_example(), models, rank=8)
        >>> table.verdict, table.rows[0]["winner"]
        ('agrees', 'baseline')
    """
    matrix = as_matrix(matrix)
    batch = as_inputs(inputs, matrix.shape)
    nmse = check_yield_limit(nmse, matrix, batch)
    trials = None if trials is None else check_trials(trials)
    if rank is None and replicas is not None:
        raise InputError("replicas belong to a fixed FLAS design; give its rank too")
    chips, schemes = as_models(models), check_schemes(schemes)
    for scheme in schemes if rank is not None else ():
        check_fixed(scheme)
    false_alarm = DEFAULT_FALSE_ALARM / (len(chips) * len(schemes))

    reports: dict[Design, Report] = {}

    def simulated(design: Design) -> Confirmation:
        problem = Problem(design, batch)
        claims = our_claims(problem, "auto")
        judge = Judge(problem, claims, false_alarm=false_alarm, tolerance=DEFAULT_TOLERANCE)
        run = run_for(judge, Sampler(problem, seed=seed, threads=threads), trials, progress=False)
        reports[design] = report_on(run, judge)
        return Limit(problem, nmse).held(run)

    def entry(name: str, scheme: str) -> Entry:
        notes, missed = [], False
        if rank is None:
            optimizer = optimizer_for(matrix, batch, chips[name], scheme, compensate=compensate)
            if (best := optimizer.least_power(nmse)).design is None:
                return Entry(name, scheme, best.notes[:1])
            first = Candidate(best, simulated(best.design))
            last = corrected(first, optimizer, nmse, None, simulated)
            kinds = ChipNeeds, Compensated, Corrected, NoLeastPower, TooNarrow
            design, notes = last.optimum.design or best.design, notes_in([last.optimum], *kinds)
            missed = last.outcome == "missed"
        else:
            chosen = rank if CATALOGUE[scheme].ranked else None
            design = fixed_design(matrix, chips[name], chosen, replicas, batch=batch)
            if overdriven := past_v_max(design, batch):
                return Entry(name, scheme, (overdriven,))
            simulated(design)
        report, paper = reports[design], _paper_nmse(Problem(design, batch))
        return Entry(name, scheme, (*notes, *report.notes), not missed, report, paper)

    entries = []
    with Progress(len(chips) * len(schemes), "designs", progress) as bar:
        for name, scheme in product(chips, schemes):
            entries.append(entry(name, scheme))
            bar.advance()
    return ModelTable(tuple(entries), nmse, optimised=rank is None, _hardware=models_lines(chips))


def _paper_nmse(problem: Problem) -> float | None:
    try:
        return evaluate(problem, "paper").nmse
    except NoTheoryError:
        return None
