"""The outcome of comparing noise models, as rows of data and as a table."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..analytic._devices import FREE_POWER_NOTE
from ..simulator._run import Estimate
from ._comparison import Verdict, overall
from ._models_plot import plot_models
from ._report import Report
from ._text import legible, percent, printable, quantity, table

SCHEMES = ("baseline", "flas")
COLUMNS = (
    *("model", "scheme", "feasible", "rank", "replicas", "trials"),
    *("nmse_simulated", "nmse_stderr", "nmse_predicted", "nmse_paper", "paper_error"),
    *("power_total_simulated", "power_total_stderr", "power_total_predicted"),
    *("yield", "yield_low", "yield_high"),
    *("theory", "verdict", "winner"),
)

_CLEAR = 3.3
"""The standard errors by which one scheme must beat the other, or miss the tolerance."""


class Entry(NamedTuple):
    """One scheme under one model. There is no report where no design is feasible."""

    model: str
    scheme: str
    notes: tuple[str, ...]
    report: Report | None = None
    paper_nmse: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ModelTable:
    """What `compare` found. It prints as a table, and `rows` opens as a pandas frame."""

    _entries: tuple[Entry, ...]
    nmse: float
    optimised: bool

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """One row for each model and scheme, in SI units, with None for what does not exist.

        `paper_error` is the paper's NMSE over the simulated one, less 1. `verdict` is on the exact
        theory, where there is one. `winner` is the model's
        better scheme, `"tie"`, or `"neither"` if both miss the tolerance.
        """
        rows = [self._row(entry) for entry in self._entries]
        for entry, *pair in zip(self._entries[0::2], rows[0::2], rows[1::2], strict=True):
            free = FREE_POWER_NOTE in entry.notes and all(row["feasible"] for row in pair)
            pair[0]["winner"] = pair[1]["winner"] = "tie" if free else self._winner(*pair)
        return rows

    @property
    def verdict(self) -> Verdict:
        """The verdict on our own theory, over every design for which it claims to be exact."""
        reports = [entry.report for entry in self._entries if entry.report is not None]
        return overall(r.verdict for r in reports if r.prediction and r.prediction.exact)

    @property
    def notes(self) -> list[str]:
        """Remarks, each with the models that it is about."""
        about: dict[str, list[str]] = {}
        for entry in self._entries:
            for note in entry.notes:
                about.setdefault(note, []).append(printable(f"{entry.model} {entry.scheme}"))
        everywhere = len(self._entries)
        return [
            note if len(names) == everywhere else f"{', '.join(names)}: {note}"
            for note, names in about.items()
        ]

    def plot(self, axes: Any = None) -> Any:
        """Draw NMSE, power and the paper's error on three axes, and return them."""
        return plot_models(self.rows, axes)

    def __repr__(self) -> str:
        goal = "full conductance range; the scheme of less error wins"
        if self.optimised:
            goal = f"least power within NMSE {self.nmse:g} (for real devices, a local optimum)"
        header = ("model", "scheme", "NMSE", "predicted", "verdict", "paper's error", "power")
        body = table((*header, "yield", "winner"), [_cells(row) for row in self.rows], left=2)
        legend = f"± is a 95% interval; the yield is the share of chips within NMSE {self.nmse:g}"
        notes = (f"note: {note}" for note in self.notes)
        return legible("\n".join([goal, "", body, "", legend, *notes]))

    def _row(self, entry: Entry) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys(COLUMNS)
        row |= {"model": entry.model, "scheme": entry.scheme, "feasible": entry.report is not None}
        if (report := entry.report) is None:
            return row
        run, prediction = report.run, report.prediction
        nmse = run.nmse or Estimate(0.0, 0.0)
        # Below this an NMSE is rounding, and a ratio to it means nothing.
        comparable = entry.paper_nmse is not None and nmse.mean > 1e-24
        chips = run.chips.yield_at(nmse=self.nmse)
        exact = prediction is not None and prediction.exact
        # A design optimised without the wires or converters can miss its tolerance with them.
        missed = self.optimised and not exact and nmse.mean - _CLEAR * nmse.stderr > self.nmse
        return row | {
            "feasible": not missed,
            "rank": report.design.rank,
            "replicas": report.design.replicas,
            "trials": run.trials,
            "nmse_simulated": nmse.mean,
            "nmse_stderr": nmse.stderr,
            "nmse_predicted": prediction and prediction.nmse,
            "nmse_paper": entry.paper_nmse,
            "paper_error": (entry.paper_nmse or 0) / nmse.mean - 1 if comparable else None,
            "power_total_simulated": run.power.total.mean,
            "power_total_stderr": run.power.total.stderr,
            "power_total_predicted": prediction and prediction.power.total,
            "yield": chips.value,
            "yield_low": chips.low,
            "yield_high": chips.high,
            "theory": report.theory,
            "verdict": report.verdict if exact else None,
        }

    def _winner(self, *pair: dict[str, Any]) -> str:
        within = [row for row in pair if row["feasible"]]
        if len(within) < 2:
            return str(within[0]["scheme"]) if within else "neither"
        key = "power_total" if self.optimised else "nmse"
        better, worse = sorted(within, key=lambda row: row[f"{key}_simulated"])
        doubt = _CLEAR * math.hypot(better[f"{key}_stderr"], worse[f"{key}_stderr"])
        lead = worse[f"{key}_simulated"] - better[f"{key}_simulated"]
        return str(better["scheme"]) if lead > doubt + 1e-24 else "tie"


def _cells(row: dict[str, Any]) -> list[str]:
    first = row["scheme"] == SCHEMES[0]
    shape = f" {row['rank']} ({','.join(map(str, row['replicas']))})" if row["rank"] else ""
    names, winner = [row["model"] * first, row["scheme"] + shape], row["winner"] * first
    if row["trials"] is None:
        return [*names, "infeasible", *[""] * 5, winner]
    return [
        *names,
        _with_interval(row["nmse_simulated"], row["nmse_stderr"], ""),
        "–" if row["nmse_predicted"] is None else quantity(row["nmse_predicted"]),
        row["verdict"] or ("no theory" if row["nmse_predicted"] is None else "not exact"),
        percent(row["paper_error"], signed=True),
        _with_interval(row["power_total_simulated"], row["power_total_stderr"], "W"),
        percent(row["yield"]),
        winner,
    ]


def _with_interval(mean: float, stderr: float, unit: str) -> str:
    return f"{quantity(mean, unit)} ± {percent(1.96 * stderr / abs(mean) if mean else 0)}"
