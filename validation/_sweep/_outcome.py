"""What a row says of a point beyond its settings, as plain data."""

from typing import TYPE_CHECKING, Any

from xbarmc.simulator._base import InputError, SimulationError
from xbarmc.simulator._model import Problem
from xbarmc.simulator._results import Run

from .._verdict import Judge, our_claims, report_on

if TYPE_CHECKING:
    from ._study import Study

Findings = dict[str, Any]

JUDGE_VERSION = 4
"""Raised by any change to the judge, the theory or the optimiser that can alter a row. Stored
rows are then judged again, from their stored trials."""


def judged(study: "Study", problem: Problem, run: Run, notes: tuple[str, ...]) -> Findings:
    """The verdict on a run, with an equal share of the study's false-alarm rate."""
    design, claims = problem.design, our_claims(problem, study.theory)
    share = study.false_alarm / len(study)
    report = report_on(run, Judge(problem, claims, false_alarm=share, tolerance=study.tolerance))
    overdrive = problem.overdrive_notes()
    return failed(None) | {
        "verdict": report.verdict,
        "theory": report.theory,
        "rank": design.rank,
        "replicas": list(design.replicas),
        "devices": design.devices,
        "energy_total": report.energy and report.energy.total,
        "overdriven": bool(overdrive),
        "notes": [*report.notes, *notes, *overdrive],
        "quantities": {name: item.to_dict() for name, item in report.quantities.items()},
    }


def unjudged(stored: Findings) -> Findings:
    """A stored outcome's numbers, without the verdicts that another rule gave them."""
    note = (
        f'the stored verdict, "{stored["verdict"]}", came from another rule, and cannot be judged '
        "again because the store has no such run of the design as it is built here; "
        "raise trials, or use a new store"
    )
    return stored | {
        "verdict": "inconclusive",
        "notes": [note, *stored["notes"]],
        "quantities": {
            name: item | {"verdict": item["verdict"] and "inconclusive"}
            for name, item in stored["quantities"].items()
        },
    }


def failed(reason: str | None) -> Findings:
    """The outcome of a point that gave no numbers."""
    return {
        "devices": None,
        "energy_total": None,
        "verdict": "failed",
        "error": reason,
        "theory": None,
        "overdriven": None,
        "notes": [],
        "quantities": {},
    }


def reason_for(error: Exception) -> str:
    if isinstance(error, InputError | SimulationError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller matrix or batch, or fewer threads"
    return f"{type(error).__name__}: {error}"
