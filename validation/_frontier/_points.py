"""What a frontier and a sweep share: their points, and the table of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...analytic._optimizer import NARROW_NOTE, Optimizer, Optimum, check_nmse
from ...simulator._checks import check_seed, integer, real_array
from ...simulator._design import warn_of_overdrive
from ...simulator._errors import InputError, warn
from ...simulator._hardware import Hardware
from ...simulator._simulate import check_trials
from .._confirm import Confirmation, confirm
from .._text import percent, quantity, table

MOST_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Point:
    """One scheme's optimum at an NMSE `limit` and a resistance `r_tia`, with any simulation."""

    limit: float
    r_tia: float
    optimum: Optimum
    simulation: Confirmation | None = None

    @property
    def tia_share(self) -> float | None:
        """The TIAs' share of the power."""
        found = self.optimum.prediction
        return found.power.tia / found.power.total if found and found.power.total else None

    def to_dict(self) -> dict[str, Any]:
        """One flat row in SI units, with None for what is absent."""
        best, simulated = self.optimum, self.simulation.to_dict() if self.simulation else {}
        return {
            "scheme": best.scheme,
            "nmse_limit": self.limit,
            "r_tia": self.r_tia,
            "feasible": best.feasible and (best.checked or simulated.get("outcome") != "missed"),
            "rank": best.rank,
            "replicas": best.replicas,
            "nmse_predicted": best.nmse,
            "nmse_simulated": simulated.get("nmse"),
            "nmse_stderr": simulated.get("nmse_stderr"),
            "power_total_predicted": best.power,
            "power_total_simulated": simulated.get("power"),
            "power_total_stderr": simulated.get("power_stderr"),
            "trials": simulated.get("trials"),
            "outcome": simulated.get("outcome"),
            "tia_share": self.tia_share,
            "peak_voltage": best.prediction and max(best.prediction.peak_voltages),
            "proven": best.proven,
            "checked": best.checked,
            "least_nmse": best.least_nmse,
        }


class Simulation:
    """The options of `confirm`, checked before any work. Each point gets a seed of its own."""

    def __init__(self, trials: int | None, seed: int, threads: int | None) -> None:
        self._trials = None if trials is None else check_trials(trials)
        self._threads = None if threads is None else integer("threads", threads)
        self._seeds = np.random.default_rng(check_seed(seed))

    def of(self, point: Point, optimizer: Optimizer) -> Point:
        """`point` with its simulation, if it has a design."""
        if point.optimum.design is None:
            return point
        simulation = confirm(
            point.optimum.design,
            optimizer.batch,
            nmse=point.limit,
            trials=self._trials,
            seed=int(self._seeds.integers(2**63)),
            threads=self._threads,
            progress=False,
        )
        return replace(point, simulation=simulation)


def optimizers_for(
    matrix: Any, inputs: Any, hardware: Hardware | None, schemes: str | Iterable[str]
) -> list[Optimizer]:
    names = dict.fromkeys([schemes] if isinstance(schemes, str) else schemes)
    if not names:
        raise InputError("schemes is empty; name at least one")
    return [Optimizer(matrix, inputs, hardware, name) for name in names]


def rising(name: str, values: Any) -> list[float]:
    """The distinct numbers in `values`, in order."""
    distinct: list[float] = np.unique(real_array(name, values)).tolist()
    if len(distinct) > MOST_POINTS:
        raise InputError(f"{name} has {len(distinct):,} values; give at most {MOST_POINTS:,}")
    return distinct


def nmse_limits(values: Any) -> list[float]:
    return [check_nmse(value) for value in rising("nmse", values)]


def warn_of(points: Sequence[Point], optimizers: Sequence[Optimizer]) -> None:
    """Warn once of each scheme's highest voltages, of narrow ranges and of unchecked curves."""
    for optimizer in optimizers:
        found = (point.optimum for point in points if point.optimum.scheme == optimizer.scheme)
        peaks = [best.prediction.peak_voltages for best in found if best.prediction]
        if peaks:
            warn_of_overdrive(optimizer.hardware, np.max(peaks, axis=0).tolist())
    if any(NARROW_NOTE in point.optimum.notes for point in points):
        warn(NARROW_NOTE)
    if not all(point.optimum.checked for point in points):
        warn(f"except at simulated points, {optimizers[0].unchecked_note}")


def points_text(points: Sequence[Point], *, with_r_tia: bool) -> str:
    """The table of `points`, then each scheme's notes."""
    header = ["scheme", "NMSE limit", "r_T", "power", "TIAs", "rank", "replicas", "peak", "optimum"]
    rows = [header, *map(_cells, points)]
    if any(point.simulation for point in points):
        rows[0] += ["simulated NMSE", "simulated power", "limit"]
    keep = [column for column in range(len(rows[0])) if with_r_tia or column != 2]
    first, *rest = ([row[column] for column in keep] for row in rows)
    notes = notes_of(points)
    return "\n".join([table(first, rest), *[""] * bool(notes), *notes])


def notes_of(points: Sequence[Point]) -> list[str]:
    """Each scheme's notes, once each."""
    notes = (f"{point.optimum.scheme}: {note}" for point in points for note in point.optimum.notes)
    # A local search may find another least NMSE at each limit, and one says enough.
    return list({note.partition("least NMSE")[0]: note for note in notes}.values())


def _cells(point: Point) -> list[str]:
    best, run = point.optimum, point.simulation
    cells = [best.scheme, quantity(point.limit, digits=3), quantity(point.r_tia, "Ω", 3)]
    if best.prediction is None:
        return [*cells, "infeasible", *[""] * 8]
    cells += [quantity(best.power, "W"), percent(point.tia_share), str(best.rank or "")]
    cells += [",".join(map(str, best.replicas or ())) if best.rank else ""]
    cells += [quantity(max(best.prediction.peak_voltages), "V", 3), best.status]
    if run is None:
        return [*cells, "", "", ""]
    nmse = f"{quantity(run.nmse.mean)} ± {run.nmse.stderr:.2g}"
    power = f"{quantity(run.power.mean, 'W')} ± {quantity(run.power.stderr, 'W', 3)}"
    return [*cells, nmse, power, run.outcome]
