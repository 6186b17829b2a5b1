"""The paper's two figures and its claims, in one result."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any, get_args

import numpy as np

from xbarmc.analytic._optimizer import PAPER_SCHEMES
from xbarmc.simulator._base import (
    OverdriveWarning,
    Progress,
    Result,
    check_seed,
    check_trials,
    integer,
    new_axes,
    percent,
    quantity,
    table,
)
from xbarmc.simulator._model import Hardware, design_name, hardware_lines, paper_example

from .._verdict import DEFAULT_FALSE_ALARM, Report, Verdict, overall, validate
from ._curves import Frontier, frontier
from ._draw import LOOSE, SHOWN, TIGHT, Decay, measure
from ._findings import Finding, findings, typical
from ._tia_sweep import TiaSweep, tia_sweep

_DECAYS: tuple[Decay, ...] = get_args(Decay)[::-1]


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Result):
    """What `reproduce_paper` found. It prints as two tables.

    Attributes:
        findings: Each of the paper's claims, over all the draws.
        typical_seed: The draw nearest to the medians, which `frontiers` and `sweep` show.
        reports: Theory against simulation for each marked design, by decay and NMSE limit.
    """

    draws: int
    findings: tuple[Finding, ...]
    typical_seed: int
    frontiers: dict[Decay, Frontier]
    sweep: TiaSweep
    reports: tuple[tuple[str, float, Report], ...]

    @property
    def verdict(self) -> Verdict:
        """Whether the paper's formulas agree with the simulation of the marked designs."""
        return overall(report.verdict for _, _, report in self.reports)

    def records(self) -> list[dict[str, Any]]:
        """One flat row for each claim."""
        return [asdict(finding) for finding in self.findings]

    def to_dict(self) -> dict[str, Any]:
        """The claims and the marked designs, as plain data."""
        designs = [
            {"decay": decay, "nmse_limit": limit, **report.to_dict()}
            for decay, limit, report in self.reports
        ]
        found = {"claims": self.records(), "typical_seed": self.typical_seed, "designs": designs}
        return {"verdict": self.verdict, **found}

    def plot(self, ax: Any = None) -> Any:
        """Draw the trade-off figure on a pair of axes, and return them."""
        axes = new_axes(1, 2) if ax is None else ax
        for one, (decay, curves) in zip(axes, self.frontiers.items(), strict=True):
            curves.plot(one).set_title(f"{decay} decay of the singular values")
        return axes

    def _summary(self) -> str:
        return f"of {len(self.findings)} claims over {self.draws:,} draws: {self.verdict}"

    def _lines(self) -> list[str]:
        claims = table(
            ["measure", "paper", "median", "5% to 95%", "range", "holds if", "holds in"],
            [_claim_cells(finding, self.draws) for finding in self.findings],
        )
        designs = table(
            ["decay", "design", "NMSE limit", "power", "simulated", "simulated NMSE", "verdict"],
            [_report_cells(*entry) for entry in self.reports],
            left=2,
        )
        first = (
            f"The paper's claims over {self.draws} random draws. A saving is FLAS's, against the"
        )
        second = f"The marked designs of the most typical draw, seed {self.typical_seed}:"
        return [
            f"{first} baseline.",
            *hardware_lines(Hardware()),
            "",
            claims,
            "",
            second,
            "",
            designs,
        ]


def reproduce_paper(
    *,
    draws: int = 100,
    trials: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Reproduction:
    """Redo the paper's numerical section on `paper_example` with the seeds from `seed` on.

    The paper gives no seed, so each claim is tested on every draw, and the figures show the most
    typical one. `trials`, `threads` and `progress` are as in `validate`.
    """
    seeds = range(check_seed(seed), seed + integer("draws", draws, at_most=100_000))
    trials = None if trials is None else check_trials(trials)
    measured = []
    with Progress(len(seeds), "draws", progress) as bar:
        for one in seeds:
            measured.append(measure(one))
            bar.advance()
    shown = typical(measured).seed
    options: dict[str, Any] = {"trials": trials, "seed": seed, "threads": threads}
    with warnings.catch_warnings():
        # The paper's FLAS drives its second stage above the inputs' peak; the tables show it.
        warnings.simplefilter("ignore", OverdriveWarning)
        curves = {decay: _frontier(decay, shown, options) for decay in _DECAYS}
        example = paper_example("moderate", seed=shown)
        sweep = tia_sweep(*example, nmse=(TIGHT, LOOSE), schemes=PAPER_SCHEMES, **options)
        marked = [
            (decay, point.limit, design)
            for decay, curve in curves.items()
            for point in curve.points
            if point.simulation and (design := point.optimum.design)
        ]
        options["false_alarm"] = DEFAULT_FALSE_ALARM / max(len(marked), 1)
        reports = tuple(
            (decay, limit, validate(design, example[1], **options))
            for decay, limit, design in marked
        )
    return Reproduction(len(seeds), findings(measured), shown, curves, sweep, reports)


def _frontier(decay: Decay, draw: int, options: dict[str, Any]) -> Frontier:
    return frontier(
        *paper_example(decay, seed=draw),
        nmse=np.geomspace(*SHOWN, 60),
        schemes=PAPER_SCHEMES,
        simulate_at=(TIGHT, LOOSE),
        **options,
    )


def _claim_cells(finding: Finding, draws: int) -> list[str]:
    def show(*values: float | None) -> str:
        return " to ".join(
            percent(value) if finding.is_fraction else quantity(value, digits=3) for value in values
        )

    partly = f" (defined in {finding.defined})" if finding.defined < draws else ""
    spread = show(finding.median), show(finding.low, finding.high)
    extremes = show(finding.least, finding.greatest)
    share = f"{finding.share:.0%}"
    return [finding.measure + partly, finding.paper, *spread, extremes, finding.test, share]


def _report_cells(decay: str, limit: float, report: Report) -> list[str]:
    run, predicted = report.run, report.prediction.power.total if report.prediction else None
    nmse = f"{quantity(run.nmse.mean)} ± {run.nmse.stderr:.2g}" if run.nmse else "undefined"
    powers = quantity(predicted, "W"), quantity(run.power.total.mean, "W")
    return [decay, design_name(report.design), f"{limit:g}", *powers, nmse, report.verdict]
