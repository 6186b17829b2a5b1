"""One matrix under many noise models: each scheme simulated, and held against both theories."""

from collections.abc import Mapping
from typing import Any

from ..analytic._devices import FREE_POWER_NOTE
from ..analytic._optimizer import NARROW_NOTE, Optimizer
from ..analytic._optimizer._buildable import greatest_drives, past_v_max
from ..analytic._predict import evaluate
from ..analytic._programming import NoTheoryError
from ..simulator import noise
from ..simulator._checks import Array, as_inputs, as_matrix
from ..simulator._design import Design, check_yield_limit
from ..simulator._errors import InputError
from ..simulator._hardware import Hardware, as_hardware
from ..simulator._laws import Law
from ..simulator._progress import Progress
from ..simulator._schemes import baseline, decompose, flas
from ..simulator._simulate import Sampler, check_trials
from ._claims import our_claims
from ._judge import DEFAULT_FALSE_ALARM, DEFAULT_TOLERANCE
from ._models_result import SCHEMES, Entry, ModelTable
from ._validate import judge_for, report_on, run_for

DEFAULT_NMSE = 0.2
"""Loose enough that FLAS beats the baseline on the paper's example under the paper's own noise."""


def compare(
    matrix: Any,
    inputs: Any,
    models: Mapping[str, Hardware | Law] | None = None,
    *,
    nmse: float = DEFAULT_NMSE,
    rank: int | None = None,
    replicas: tuple[int, int] | None = None,
    trials: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> ModelTable:
    """Simulate the baseline and FLAS under each of the named `models`, by default the presets.

    Each scheme is optimised for each model, for the least power within `nmse`, and FLAS wins if
    it needs less power. With `rank`, and `replicas`, the designs are fixed at the full conductance
    range instead, and FLAS wins if its error is less. Yields are at `nmse` either way, and a
    stated `v_max` binds as in `analytic.optimize`. The other options are those of `validate`.
    """
    matrix = as_matrix(matrix)
    batch = as_inputs(inputs, matrix.shape)
    nmse = check_yield_limit(nmse, matrix, batch)
    trials = None if trials is None else check_trials(trials)
    if rank is None and replicas is not None:
        raise InputError("replicas belong to a fixed FLAS design; give its rank too")
    chips = _hardware(models)
    false_alarm = DEFAULT_FALSE_ALARM / (len(chips) * len(SCHEMES))
    entries = []
    with Progress(len(chips) * len(SCHEMES), "designs", progress) as bar:
        for name, hardware in chips.items():
            for scheme in SCHEMES:
                if rank is None:
                    design, notes = _optimised(matrix, batch, hardware, scheme, nmse)
                else:
                    design, notes = _fixed(
                        matrix, batch, hardware, scheme, rank, replicas or (1, 1)
                    )
                entry = Entry(name, scheme, notes)
                if design is not None:
                    claims = our_claims(design, batch, "auto")
                    judge = judge_for(
                        design, batch, claims, false_alarm=false_alarm, tolerance=DEFAULT_TOLERANCE
                    )
                    sampler = Sampler(design, batch, seed=seed, threads=threads)
                    report = report_on(
                        run_for(judge, sampler, trials, progress=False), claims, judge
                    )
                    entry = Entry(
                        name, scheme, notes + report.notes, report, _paper_nmse(design, batch)
                    )
                entries.append(entry)
                bar.advance()
    return ModelTable(tuple(entries), nmse, optimised=rank is None)


def _hardware(models: Mapping[str, Hardware | Law] | None) -> dict[str, Hardware]:
    if models is None:
        models = {"paper": Hardware()} | {name: noise.preset(name) for name in noise.PRESETS}
    if not isinstance(models, Mapping) or not models:
        raise InputError('models must map names to hardware, as {"mine": Hardware(...)} does')
    return {
        str(name): Hardware(noise=model) if isinstance(model, Law) else as_hardware(model)
        for name, model in models.items()
    }


def _fixed(
    matrix: Array,
    batch: Array,
    hardware: Hardware,
    scheme: str,
    rank: int,
    replicas: tuple[int, int],
) -> tuple[Design | None, tuple[str, ...]]:
    if scheme == "baseline":
        design = baseline(matrix, hardware)
    else:
        left, right = decompose(matrix).factors(rank)
        drive = min(greatest_drives(left, batch, hardware)[-1], 1.0)
        design = flas(matrix, hardware, factors=(left * drive, right / drive), replicas=replicas)
    overdriven = past_v_max(design, batch)
    return (None, (overdriven,)) if overdriven else (design, ())


def _optimised(
    matrix: Array, batch: Array, hardware: Hardware, scheme: str, nmse: float
) -> tuple[Design | None, tuple[str, ...]]:
    best = Optimizer(matrix, batch, hardware, scheme).least_power(nmse)
    if not best.feasible:
        return None, best.notes[:1]
    return best.design, tuple(note for note in (FREE_POWER_NOTE, NARROW_NOTE) if note in best.notes)


def _paper_nmse(design: Design, batch: Array) -> float | None:
    try:
        return evaluate(design, batch, "paper").nmse
    except NoTheoryError:
        return None
