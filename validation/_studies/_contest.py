"""Several schemes optimised for one limit, simulated where no theory has checked them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

from ...analytic._optimizer import (
    NoLeastPower,
    SchemeOptimizer,
    TooNarrow,
    Unchecked,
    notes_in,
    warn_of_optima,
)
from ...simulator._base import Progress, Result, percent, plain, quantity, table
from .._verdict import Candidate, Outcome, confirm, corrected


@dataclass(frozen=True, eq=False, repr=False)
class Contest(Result):
    """Each scheme's candidate within the limit, which is either `nmse` or `power`."""

    candidates: tuple[Candidate, ...]
    nmse: float | None
    power: float | None

    @property
    def winner(self) -> Candidate | None:
        """The best design among those that come nearest to being confirmed."""
        order, figure = get_args(Outcome), 0 if self._power_decides else 1
        return min(
            (item for item in self.candidates if item.optimum.feasible),
            key=lambda item: (order.index(item.outcome), item.figures[figure]),
            default=None,
        )

    def to_dict(self) -> dict[str, Any]:
        winner = self.winner
        return {
            "limit": {"nmse": self.nmse, "power": self.power},
            "best": winner.optimum.scheme if winner and winner.outcome == "met" else None,
            "energy": winner and plain(winner.energy),
            "schemes": {item.optimum.scheme: _entry(item) for item in self.candidates},
        }

    @property
    def _power_decides(self) -> bool:
        """Where there is no least power, a design's power says only where its search stopped."""
        optima = (item.optimum for item in self.candidates)
        return self.power is None and not notes_in(optima, NoLeastPower)

    def _summary(self) -> str:
        if self.power is None:
            return f"least power within NMSE {quantity(self.nmse)}"
        return f"least NMSE within {quantity(self.power, 'W')}"

    def _lines(self) -> list[str]:
        header = ["scheme", "power", "NMSE", "rank", "replicas", "devices", "peak voltages"]
        header.append("optimum")
        if any(item.optimum.held_out_nmse is not None for item in self.candidates):
            header.append("held-out NMSE")
        rows = [_cells(item)[: len(header)] for item in self.candidates]
        met = {c.optimum.scheme: c.figures[0] for c in self.candidates if c.outcome == "met"}
        base, lines = met.get("baseline") if self._power_decides else None, []
        for item in self.candidates:
            best, simulation = item.optimum, item.simulation
            told = (TooNarrow, Unchecked) if simulation else (TooNarrow,)
            notes = [note for note in best.notes if not isinstance(note, told)]
            if simulation and best.status == "approximate":
                notes.append("its theory is approximate, so the simulation has the last word")
            if simulation is not None:
                effects = "" if best.checked else " with every effect on"
                notes.append(f"simulated{effects}, {simulation}")
            if best.tuning is not None:
                source = "" if best.checked else "in theory, "
                notes[:0] = [source + line for line in best.tuning._lines()]
            elif best.rank and base and (ours := met.get(best.scheme)):
                notes.insert(
                    0, f"{percent(ours / base - 1, signed=True)} power against the baseline"
                )
            lines += [f"{best.scheme}: {note}" for note in notes]
        for item in self.candidates:
            if (energy := item.energy) is not None:
                first, *rest = energy._lines()
                lines += [
                    "",
                    f"{item.optimum.scheme} {first}",
                    *rest[: None if item is self.candidates[-1] else 1],
                ]
        return [self._summary(), "", table(header, rows), *([""] if lines else []), *lines]


def contest(
    optimizers: Sequence[SchemeOptimizer], *, nmse: float | None, power: float | None,
    simulate: bool, **options: Any,
) -> Contest:  # fmt: skip
    """With `simulate`, checked designs are simulated too. `options` are those of `confirm`."""
    candidates = []
    for optimizer in optimizers:
        check = partial(confirm, inputs=optimizer.batch, nmse=nmse, power=power, **options)
        with Progress(None, "steps", options.get("progress")):
            best, simulation = optimizer.within(nmse, power), None
        if best.design is not None and (simulate or not best.checked):
            simulation = check(best.design)
        candidates.append(corrected(Candidate(best, simulation), optimizer, nmse, power, check))
    warn_of_optima([item.optimum for item in candidates])
    return Contest(tuple(candidates), nmse, power)


def _entry(item: Candidate) -> dict[str, Any]:
    power, nmse = item.figures
    simulated = item.simulation and item.simulation.to_dict()
    found: dict[str, Any] = {"feasible": item.outcome == "met", "power": power, "nmse": nmse}
    found["energy"] = plain(item.energy)
    return item.optimum.to_dict() | found | {"simulated": simulated}


def _cells(item: Candidate) -> list[str]:
    best, (power, nmse) = item.optimum, item.figures
    if best.design is None or best.prediction is None:
        return [best.scheme, "infeasible", *[""] * 7]
    return [
        best.scheme,
        quantity(power, "W"),
        quantity(nmse),
        str(best.rank or ""),
        ",".join(map(str, best.design.replicas)),
        f"{best.design.devices:,}",
        ", ".join(quantity(volts, "V", 3) for volts in best.prediction.peak_voltages),
        best.status if best.checked else f"limit {item.outcome}",
        quantity(best.held_out_nmse) + ("" if best.checked else f" ({best.status})"),
    ]
