"""One optimisation problem, which answers any number of limits from one SVD."""

import copy
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from xbarmc.simulator._base import Array, InputError, as_inputs, as_matrix, number, option
from xbarmc.simulator._model import (
    Design,
    Hardware,
    Problem,
    altered,
    as_hardware,
    baseline,
    effects_of,
    scaled_stage,
    signal_energy,
    without,
)

from .._theory import Prediction, evaluate, ideal_circuit_note, paper_sigma, power_is_free
from ._branching import Choice, least_power, most_replicas
from ._buildable import NARROW_NOTE, greatest_drives, is_too_narrow, past_v_max
from ._catalogue import CATALOGUE, check_scheme
from ._factors import Factors, condense, greatest_rank
from ._optimum import NoLeastPower, Optimum, OutOfReach, Unchecked
from ._paper_model import PROOF, PaperModel
from ._refine import Refiner
from ._response import MomentTable
from ._scaling import Goal
from ._scan import Scan
from ._stand_in import stand_in

_FREE_POWER_NOTE = NoLeastPower(
    "this noise vanishes at g_min = 0, so lower conductances cost no accuracy and there is no "
    "least power; state a g_min or TIA noise"
)
_PROBES = (0.5, 0.9, 0.99, 1.1)


def check_nmse(value: object) -> float:
    """An NMSE limit. At 1 a chip that outputs nothing would do."""
    nmse = number("nmse", value, at_least=1e-24)
    if nmse >= 1:
        raise InputError(f"nmse must be below 1, not {nmse:g}; for {nmse:g}% write {nmse / 100:g}")
    return nmse


def check_one_limit(nmse: object, power: object) -> None:
    if (nmse is None) == (power is None):
        raise InputError(f"give one limit: either {option('nmse')}, or {option('power')} in watts")


class Framing(NamedTuple):
    """The digital steps around the stages, and the factorisations to try between them.

    `rows` are the condensed inputs less the `offset`. They and the `families` have no signs yet.
    """

    offset: Array | None
    signs: Array | None
    rows: Array
    families: list[Factors]
    notes: list[str]


class Optimizer:
    """One scheme for one matrix, batch and hardware, in an ideal circuit. It issues no warnings.

    `known` is the hardware that a theory covers, and `modelled` is that without its circuit.
    """

    def __init__(
        self,
        matrix: Any,
        inputs: Any,
        hardware: Hardware | None,
        scheme: str,
        *,
        factors: tuple[Any, Any] | None = None,
        held_out: Any = None,
    ) -> None:
        self.matrix, self.scheme = as_matrix(matrix), check_scheme(scheme)
        self.batch = as_inputs(inputs, self.matrix.shape)
        self.signal = _signal(self.matrix, self.batch, "inputs")
        self._held_out = None if held_out is None else as_inputs(held_out, self.matrix.shape)
        if self._held_out is not None:
            _signal(self.matrix, self._held_out, "held-out inputs")
        rows, self._kind = condense(self.batch), CATALOGUE[scheme]
        families, notes = self._kind.families(self.matrix, self.batch, rows, factors)
        hardware = as_hardware(hardware)
        self.obstacle = _obstacle(self, families, hardware)
        self._enter(Framing(None, None, rows, [] if self.obstacle else families, notes), hardware)

    def framed(self, frame: Framing) -> Self:
        """The same problem, with other digital steps and factorisations."""
        other = copy.copy(self)
        other._enter(frame, self.hardware)
        return other

    def on(self, hardware: Hardware) -> Self:
        """The same problem, and the same SVD, on other hardware with the same `v_max`."""
        other = copy.copy(self)
        other._know(hardware)
        if other.modelled != self.modelled:
            other._prepare()
        return other

    def pinned(self, rank: int, replicas: tuple[int, ...]) -> Self | None:
        """The same with only this rank, 0 for one stage, and these replicas, if it has them."""
        families = [family for family in self._families if rank in family.ranks]
        if not families or not rank:
            return self if families else None
        t_left, t_right = replicas
        if t_left > most_replicas((len(self.matrix), self.matrix.shape[1]), rank, 1, t_right)[0]:
            return None
        other = copy.copy(self)
        other._families = [family.pinned(rank, (t_left, t_right)) for family in families]
        other._prepare()
        return other

    def with_r_tia(self, ohms: float) -> Self:
        """The same with another feedback resistance."""
        r_tia = number("r_tia", ohms, at_least=1e-9, at_most=1e18)
        return self.on(altered(self.hardware, r_tia=r_tia))

    def within(self, nmse: object, power: object) -> Optimum:
        """The optimum for the one of the two limits that is not None."""
        return self.least_error(power) if nmse is None else self.least_power(nmse)

    def least_power(self, nmse: object) -> Optimum:
        """The design of least power with at most this NMSE."""
        limit = check_nmse(nmse) * self.signal
        if self.obstacle:
            return self.obstacle
        if self._refiner is None:
            choice, bound = self.model.least_power(limit)
            if choice is None:
                return self.out_of_reach(self._most_accurate.mse)
            return self._found(choice, bound >= choice.power * (1 - PROOF), bound)
        choice = self._searched(self._refiner, limit)
        if choice.mse > limit:
            nearest = self._most_accurate
            if nearest.mse > limit:
                return self.out_of_reach(min(nearest.mse, choice.mse))
            choice = self._refiner.refine([nearest], Goal(limit))
            choice = choice if choice.mse <= limit else nearest
        return self._found(choice, False)

    def least_error(self, power: object) -> Optimum:
        """The design of least NMSE, below 1, with at most this power in watts."""
        watts = number("power", power, above=0)
        if self.obstacle:
            return self.obstacle
        choice, proven = self.model.least_error(watts, self.signal)
        if self._refiner is not None:
            starts = self._starts(choice.mse if choice else self.signal)
            starts += self._starts(choice.mse / 4 if choice else self.signal / 4)
            goal = Goal(watts, on_power=True)
            choice, proven = self._refiner.refine(starts + self._scan.starts(goal), goal), False
        if choice is not None and choice.power <= watts and choice.mse < self.signal:
            return self._found(choice, proven)
        return self.too_dear(self.least_power(1 - 1e-9), watts, proven)

    def most_accurate(self) -> Optimum:
        """The design of least NMSE."""
        return self.obstacle or self._found(self._most_accurate, False)

    def too_dear(self, cheapest: Optimum, watts: float, proven: bool) -> Optimum:
        """The answer to a power within which no search found a design, but for the `cheapest`."""
        if cheapest.power is None or cheapest.power <= watts:
            return replace(
                cheapest, proven=cheapest.proven and not cheapest.feasible, lower_bound=None
            )
        note = f"infeasible: any NMSE below 1 needs at least {_rounded_up(cheapest.power)} W"
        return self._answer([note], proven, cheapest.prediction, least_power=cheapest.power)

    @property
    def least_nmse(self) -> float | None:
        """The least NMSE that the scheme reaches, or None if it has no design at all."""
        return None if self.obstacle else self._most_accurate.mse / self.signal

    def _enter(self, frame: Framing, hardware: Hardware) -> None:
        self._offset, self._signs, self._rows, families, self._notes = frame
        driven = self.batch if frame.offset is None else self.batch - frame.offset
        self._families, self._signed = [_held(f, driven, hardware) for f in families], self.matrix
        if (signs := frame.signs) is not None:
            self._rows, self._signed = frame.rows * signs, signs[:, None] * self.matrix
            self._families = [family.flipped(signs) for family in self._families]
        self._know(hardware)
        self._prepare()

    def _know(self, hardware: Hardware) -> None:
        self.hardware = hardware
        self.known, self._doubts = stand_in(hardware)
        self.modelled = without(self.known, effects_of(self.known).under("circuit"))

    def _prepare(self) -> None:
        """Set up the searches, which see only the modelled hardware."""
        self._measured: tuple[Design, Prediction] | None = None
        self._refiner = None
        vars(self).pop("_most_accurate", None)
        if effects_of(self.modelled).all_are("in_paper"):
            sigma = paper_sigma(self.modelled)
        else:
            devices = MomentTable(self.modelled)
            sigma = devices.typical_sigma(float(np.sum(self._rows**2)))
            self._refiner = Refiner(devices, self._signed, self._rows, self._measure)
            self._scan = Scan(devices, self._families, self._signed, self._rows)
        self.model = PaperModel(self._families, self._rows, self.modelled, sigma)

    @cached_property
    def _most_accurate(self) -> Choice:
        choices = self.model.most_accurate
        if (refiner := self._refiner) is None:
            return min(choices, key=_mse)
        starts = choices + self._scan.most_accurate()
        if self.hardware.levels is None:
            return refiner.refine(starts, Goal(0.0))
        # Levels leave many narrow valleys, and a search within a limit can fall into a deeper one.
        best = min((refiner.refine([start], Goal(0.0)) for start in starts), key=_mse)
        while True:
            found = min((self._searched(refiner, best.mse * x) for x in _PROBES), key=_mse)
            if found.mse >= best.mse * (1 - 1e-4):
                return min(best, found, key=_mse)
            best = min(found, refiner.refine([found], Goal(0.0)), key=_mse)

    def _searched(self, refiner: Refiner, limit: float) -> Choice:
        goal = Goal(limit)
        return refiner.refine(self._starts(limit) + self._scan.starts(goal), goal)

    def _starts(self, limit: float) -> list[Choice]:
        """For each factorisation, the paper's optimum or else its most accurate design.

        Each comes at full range too: where the paper's scales round both stages to nothing, no
        move of one stage alone helps.
        """
        starts = []
        for terms, accurate in zip(self.model.terms, self.model.most_accurate, strict=True):
            start = least_power(terms, limit)[0] or accurate
            starts.append(replace(start, fractions=tuple(map(np.ones_like, start.fractions))))
            if terms.pair_variance and start is not accurate:
                starts.append(start)
        return starts

    def _design(self, choice: Choice, hardware: Hardware) -> Design:
        stages = [
            scaled_stage(
                weights, hardware, count, kappa=scaled_stage(weights, hardware).kappa * share
            )
            for weights, count, share in zip(
                choice.factors.weights(choice.index),
                choice.replicas,
                choice.fractions,
                strict=False,
            )
        ]
        steps: dict[str, Any] = {"input_offset": self._offset, "input_signs": self._signs}
        return Design(self.matrix, hardware, stages, scheme=self.scheme, input_scale=1.0, **steps)

    def _predicted(self, choice: Choice) -> tuple[Design, Prediction]:
        """The design on the modelled hardware. The last one that was measured is remembered."""
        design = self._design(choice, self.modelled)
        if self._measured is None or not _same_stages(self._measured[0], design):
            self._measured = design, evaluate(Problem(design, self.batch))
        return self._measured

    def _measure(self, choice: Choice) -> tuple[float, float]:
        prediction = self._predicted(choice)[1]
        return prediction.mse, prediction.power.total

    def _found(self, choice: Choice, proven: bool, bound: float | None = None) -> Optimum:
        design, prediction = self._predicted(choice)
        if overdriven := past_v_max(replace(design, hardware=self.hardware), self.batch):
            return self._answer([overdriven], False)
        optimum = self.described(design, prediction, self._remarks(choice, proven), proven=proven)
        return replace(optimum, lower_bound=bound if self._provable else None)

    def described(
        self, modelled: Design, prediction: Prediction, notes: list[str], *, proven: bool
    ) -> Optimum:
        """The answer for a design on the hardware that its `prediction` is of."""
        design, further, theory = replace(modelled, hardware=self.hardware), None, prediction
        if modelled.hardware != self.hardware:
            peaks = Problem(design, self.batch).peak_voltages
            prediction = replace(
                prediction, theory="ideal-circuit", exact=False, peak_voltages=peaks
            )
        if self.hardware.levels is not None and len(self.batch) < len(self.matrix):
            notes.append(
                "with so few inputs the scales make the levels' rounding errors cancel for "
                "these alone; score held-out inputs, or give more"
            )
        if power_is_free(self.modelled):
            notes.append(_FREE_POWER_NOTE)
        if is_too_narrow(design):
            notes.append(NARROW_NOTE)
        if self._held_out is not None:
            further = evaluate(Problem(Problem(modelled, self.batch).calibrated, self._held_out))
            allowed = max(prediction.allowed_voltage, further.allowed_voltage)
            if self._kind.fitted and (volts := max(further.peak_voltages)) > allowed * (1 + 1e-9):
                notes.append(
                    f"held-out inputs drive a line at {volts:.3g} V, above the allowed "
                    f"{allowed:.3g} V"
                )
        held_out = further and further.nmse
        return self._answer(
            notes, proven, theory, design=design, prediction=prediction, held_out_nmse=held_out
        )

    def _remarks(self, choice: Choice, proven: bool) -> list[str]:
        notes = []
        if self._refiner is not None:
            notes.append("the optimum is local: the best found on the devices' own moments")
        elif self._kind.fitted:
            notes.append("the optimum is local: the best for the factorisations that were tried")
        elif not proven:
            notes.append("the optimum is local: no lower bound comes close enough to prove it")
        if self._refiner is None and self.model.terms[0].pair_variance == 0:
            notes.append("without noise any scale is exact, so each is a billionth of full range")
        if not self._kind.fitted and choice.factors.drive[choice.index] < 1:
            notes.append("L and R are rescaled to keep stage 2 within v_max")
        return notes

    def out_of_reach(self, mse: float, theory: Prediction | None = None) -> Optimum:
        """The answer to a limit below the least `mse`, which the chip's `theory` may have given."""
        least, proven = mse / self.signal, self._refiner is None and theory is None
        verb = "can be reached" if proven and self._provable else "was found"
        note = OutOfReach(f"infeasible: the least NMSE that {verb} is {_rounded_up(least)}")
        return self._answer([note], proven, theory, least_nmse=least)

    @property
    def _provable(self) -> bool:
        """Whether a bound from the paper's model covers every design of the scheme."""
        return not self._kind.fitted and self.modelled == self.hardware

    def _answer(
        self, notes: list[str], proven: bool, theory: Prediction | None = None, /, **fields: Any
    ) -> Optimum:
        doubts = list(self._doubts)
        if theory is not None and theory.theory == "circuit":
            doubts += [f"its theory is approximate ({reason})" for reason in theory.caveats[:1]]
        elif self.known != self.modelled:
            doubts.append(ideal_circuit_note(effects_of(self.known)))
        unchecked = Unchecked(f"the limit is unchecked: {'; '.join(doubts)}")
        return Optimum(
            scheme=self.scheme,
            proven=bool(proven and self._provable),
            checked=not doubts,
            notes=(*notes, *self._notes, *([unchecked] if doubts else [])),
            **fields,
        )


def _same_stages(one: Design, other: Design) -> bool:
    return one.replicas == other.replicas and all(
        np.array_equal(a.kappa, b.kappa) and np.array_equal(a.weights, b.weights)
        for a, b in zip(one.stages, other.stages, strict=True)
    )


def _mse(choice: Choice) -> float:
    return choice.mse


def _obstacle(problem: Optimizer, families: list[Factors], hardware: Hardware) -> Optimum | None:
    """The answer to every limit, if the device budget or v_max allows no design at all."""
    (m, n), most = problem.matrix.shape, greatest_rank(problem.matrix)
    budget = f"the device budget k(m + n) <= mn at {m} × {n}"
    note = None
    if not families:
        note = f"infeasible: no FLAS design fits {budget}"
    elif (rank := families[0].ranks[0]) > most:
        fix = f"give factors of rank {most} or less" if most else "use the baseline"
        note = f"infeasible: the factors have rank {rank}, too high for {budget}; {fix}"
    elif hardware.v_max is not None:
        note = past_v_max(baseline(problem.matrix, hardware), problem.batch)
    return (
        Optimum(scheme=problem.scheme, proven=True, checked=True, notes=(note,)) if note else None
    )


def _held(factors: Factors, batch: Array, hardware: Hardware) -> Factors:
    """`factors`, with each rank's second stage driven within a stated v_max."""
    if not factors.left.size:
        return factors
    greatest = greatest_drives(factors.left, batch, hardware)[factors.ranks - 1]
    return replace(factors, drive=np.minimum(factors.drive, greatest))


def _rounded_up(value: float) -> str:
    """Four digits that are still feasible if they are typed back as the limit."""
    return f"{float(Context(4, ROUND_CEILING).create_decimal(value)):.4g}"


def _signal(matrix: Array, batch: Array, name: str) -> float:
    energy = signal_energy(matrix, batch)
    if energy is None:
        raise InputError(
            f"the exact output for the {name} is zero, so the NMSE is undefined; "
            "give inputs that the matrix responds to"
        )
    return energy
