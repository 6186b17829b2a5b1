"""The optimiser's answer, with the kinds of note that it may carry."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from xbarmc.simulator._base import Array, Result, plain, warn
from xbarmc.simulator._model import (
    Design,
    Energy,
    Hardware,
    Problem,
    energy_of,
    lay_out,
    warn_of_overdrive,
)

from .._theory import Prediction

TIA_NOISE = 1e-3
"""The volts of TIA noise under which `tuned` gives its saving a second time."""


class OutOfReach(str):
    """A note that gives the least NMSE of an infeasible request."""


class Unchecked(str):
    """A note on why no theory has checked the limit."""


class Compensated(str):
    """A note on what the targets allow for."""


class NoLeastPower(str):
    """A note that lower conductances cost no accuracy."""


class TooNarrow(str):
    """A note that no one can program the design."""


class ConverterDoubt(str):
    """A note that the converters pass on nothing, or that their ranges hold the answer."""


class ChipNeeds(str):
    """A note on what a design asks of the chip and the baseline does not."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Tuning(Result):
    """Where the saving of a `tuned` design comes from, by the closed forms.

    Attributes:
        figure: What was minimised: `"power"`, `"energy"`, or `"nmse"` within a power.
        saving: How many times less of it than the optimal baseline. None if that is infeasible.
        gains: The same for each step over those before it: 1 for one that was not kept, and None
            where those before it were infeasible. They are the ideal circuit's. Where wires,
            converters or compensation change the saving, that factor is the entry `"chip"`.
            There are none for the energy.
        needs: What the design asks of the chip and the baseline does not.
        saving_with_tia_noise, feasible_with_tia_noise: With both schemes optimised again for 1 mV
            of TIA noise. Only `optimize` works these out.
    """

    STEPS: ClassVar = ("signs", "centring", "low rank", "descent")

    figure: str
    saving: float | None
    gains: dict[str, float | None]
    needs: tuple[str, ...]
    saving_with_tia_noise: float | None = None
    feasible_with_tia_noise: bool | None = None

    def _summary(self) -> str:
        return self._against(self.saving)

    def _lines(self) -> list[str]:
        words = {None: "used", 1.0: "no gain"}
        steps = (f"{name} {words.get(x) or f'{x:.3g}×'}" for name, x in self.gains.items())
        lines = [f"{self._summary()}: {', '.join(steps)}".removesuffix(": ")]
        if (feasible := self.feasible_with_tia_noise) is not None:
            found = self._against(self.saving_with_tia_noise) if feasible else "infeasible"
            lines.append(f"with {TIA_NOISE * 1e3:g} mV of TIA noise, optimised again: {found}")
        return lines

    def _against(self, saving: float | None) -> str:
        if saving is None:
            return "feasible, which the baseline is not"
        return f"{saving:.3g}× less {self.figure.replace('nmse', 'NMSE')} than the baseline"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Optimum(Result):
    """The best design of one scheme, or why there is none.

    Attributes:
        design: Ready for `simulate`, `validate` and `save_design`. None if the request is
            infeasible, and so are `power`, `nmse`, `rank`, `replicas` and `prediction`.
        proven: Whether no design of this scheme is better by more than one part in 10⁶; for an
            infeasible request, whether there is certainly none. Otherwise the search was local.
        checked: Whether an exact theory of this hardware gave `power` and `nmse`. If not, only a
            simulation can tell whether the design meets the limit: see `validation.confirm`.
        compensated: Whether the targets allow for the wires or the devices' bias, so that the
            mean chip computes the matrix. The stages' weights are then what is programmed.
        lower_bound: A power in watts that no design within the NMSE limit can go below, where
            one is known.
        least_nmse, least_power: For an infeasible request, the limit that could be met.
        held_out_nmse: The design's NMSE on the held-out inputs.
        tuning: For `tuned`: its `saving` over the baseline, each step's part in `gains`, what the
            chip `needs`, and the `saving_with_tia_noise` of 1 mV.
        notes: What else to know, in sentences.
    """

    scheme: str
    proven: bool
    checked: bool
    compensated: bool = False
    design: Design | None = None
    prediction: Prediction | None = None
    lower_bound: float | None = None
    least_nmse: float | None = None
    least_power: float | None = None
    held_out_nmse: float | None = None
    tuning: Tuning | None = None
    notes: tuple[str, ...] = ()

    @property
    def feasible(self) -> bool:
        """Whether a design within the limit was found."""
        return self.design is not None

    @property
    def power(self) -> float | None:
        """The mean total power in watts. `prediction.power` has its parts."""
        return None if self.prediction is None else self.prediction.power.total

    @property
    def nmse(self) -> float | None:
        """The NMSE on the inputs that the design was optimised for."""
        return None if self.prediction is None else self.prediction.nmse

    @property
    def energy(self) -> Energy | None:
        """The joules for one product, if the hardware has a `read_time`."""
        if self.design is None or self.prediction is None:
            return None
        return energy_of(
            lay_out(self.design), self.prediction.power, self.prediction.supply_factors
        )

    @property
    def rank(self) -> int | None:
        """The rank k, or None for the baseline."""
        return None if self.design is None else self.design.rank

    @property
    def replicas(self) -> tuple[int, ...] | None:
        """Each stage's replica count."""
        return None if self.design is None else self.design.replicas

    @property
    def status(self) -> str:
        """`proven` and `checked` in one word: "proven", "local", "approximate" or "unchecked"."""
        if self.prediction and self.prediction.exactness == "approximate":
            return "approximate"
        return "proven" if self.proven else "local" if self.checked else "unchecked"

    def _cost(self, figure: str) -> float:
        """Its `"power"`, `"nmse"` or total `"energy"`, and infinity if it is infeasible."""
        value = getattr(self, figure)
        return np.inf if value is None else float(getattr(value, "total", value))

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain data, in SI units. `save_design` stores the design itself."""
        names = "scheme feasible power nmse rank replicas proven checked lower_bound least_nmse"
        names += " least_power held_out_nmse energy tuning compensated notes"
        return {name: plain(getattr(self, name)) for name in names.split()} | {
            "exactness": self.prediction and self.prediction.exactness,
            "bits": self.design and converter_bits(self.design.hardware),
            "devices": self.design and self.design.devices,
            "peak_voltages": self.prediction and list(self.prediction.peak_voltages),
            "predicted": self.prediction and {"power": self.power, "nmse": self.nmse},
        }

    def _lines(self) -> list[str]:
        notes = [f"note: {note}" for note in self.notes[self.design is None :]]
        return [self._summary(), *(self.tuning._lines() if self.tuning else ()), *notes]

    def _summary(self) -> str:
        if self.design is None:
            return f"{self.scheme}: {self.notes[0]}"
        shape = "" if self.rank is None else f", rank {self.rank}, replicas {self.replicas}"
        shape += "" if (energy := self.energy) is None else f", {energy.total:.4g} J"
        return f"{self.scheme}: {self.power:.4g} W at NMSE {self.nmse:.4g}{shape}, {self.status}"


def converter_bits(hardware: Hardware) -> dict[str, int | None]:
    converters = {"dac": hardware.dac, "adc": hardware.adc}
    return {name: item.bits if item else None for name, item in converters.items()}


def as_one_chip(best: Optimum, batch: Array) -> Optimum:
    """`best` with its converters' ranges fixed at those for `batch`, which its figures assume."""
    if best.design is None:
        return best
    problem = Problem(best.design, batch)
    notes = (*best.notes, *map(ConverterDoubt, problem.converter_notes()))
    return replace(best, design=problem.calibrated, notes=notes)


def best_of(optima: Sequence[Optimum], figure: str = "power") -> Optimum:
    """The one with the least `figure`. If none is feasible, the one that comes nearest."""
    if feasible := [best for best in optima if best.feasible]:
        return min(feasible, key=lambda best: best._cost(figure))
    return min(optima, key=lambda best: best.least_nmse or best.least_power or np.inf)


def notes_in(optima: Iterable[Optimum], *kinds: type[str]) -> list[str]:
    """The distinct notes of these kinds."""
    notes = (note for best in optima for note in best.notes if isinstance(note, kinds))
    return list(dict.fromkeys(notes))


def warn_of_optima(optima: Sequence[Optimum]) -> None:
    """Warn once of each scheme's highest voltages, and once of each doubt about its ranges."""
    for scheme in dict.fromkeys(best.scheme for best in optima):
        found = [best for best in optima if best.scheme == scheme]
        if predictions := [best.prediction for best in found if best.prediction]:
            peaks = np.max([item.peak_voltages for item in predictions], axis=0).tolist()
            hardware = next(best.design.hardware for best in found if best.design)
            warn_of_overdrive(hardware, peaks, max(item.allowed_voltage for item in predictions))
    for note in notes_in(optima, TooNarrow, ConverterDoubt):
        warn(note)
