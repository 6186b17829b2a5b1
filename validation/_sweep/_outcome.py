"""What a row says of a point beyond its settings, as plain data."""

from typing import TYPE_CHECKING, Any

from ...simulator._design import Design, overdrive_notes
from ...simulator._errors import InputError, SimulationError
from ...simulator._run import Run
from .._claims import our_claims
from .._validate import judge_for, report_on
from ._point import Point

if TYPE_CHECKING:
    from ._study import Study

Outcome = dict[str, Any]


def judged(
    study: "Study", point: Point, design: Design, run: Run, notes: tuple[str, ...]
) -> Outcome:
    """The verdict on a run, with an equal share of the study's false-alarm rate."""
    batch, share = point.arrays.batch, study.false_alarm / len(study)
    claims = our_claims(design, batch, study.theory)
    judge = judge_for(design, batch, claims, false_alarm=share, tolerance=study.tolerance)
    report = report_on(run, claims, judge)
    overdrive = overdrive_notes(design.hardware, run.peak_voltages)
    return failed(None) | {
        "verdict": report.verdict,
        "theory": report.theory,
        "rank": design.rank,
        "replicas": list(design.replicas),
        "devices": design.devices,
        "overdriven": bool(overdrive),
        "notes": [*report.notes, *notes, *overdrive],
        "quantities": {name: item.to_dict() for name, item in report.quantities.items()},
    }


def failed(reason: str | None) -> Outcome:
    """The outcome of a point that gave no numbers."""
    return {
        "devices": None,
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
