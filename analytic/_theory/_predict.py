"""A design's error and power in closed form."""

import json
import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from ...simulator._base import Array, InputError, Result, quantity, table, warn
from ...simulator._model import (
    Design,
    Effects,
    Gaussian,
    Hardware,
    Power,
    Problem,
    altered,
    by_term,
    lay_out,
    named,
    quantities,
    summed_power,
    without,
)
from . import _theorems as paper
from ._chain import carry
from ._programming import NoTheoryError, negative_share

Theory = Literal["auto", "paper"]
THEORIES = get_args(Theory)


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Result):
    """What theory expects. Names shared with `simulator.Run` mean the same, as plain numbers.

    Attributes:
        theory: `"paper"`, `"exact"` for the devices' own moments, or `"ideal-circuit"` for those
            moments with wires and converters left out.
        exact: Whether that theory covers all of this hardware.
        truncation: The MSE of a noise-free chip: low rank, and rounding to levels.
        stage_noise: The variance that each stage's devices and TIAs add to the outputs. With
            `truncation` it adds up to `mse`, unless the devices are biased.
        negative_share: The share of idle devices programmed below zero; None for a Custom law.
        allowed_voltage: What `peak_voltages` may reach: `v_max`, or else the inputs' peak.
    """

    theory: str
    exact: bool
    mse: float
    nmse: float | None
    noise_mse: float
    truncation: float
    stage_noise: tuple[float, ...]
    power: Power[float]
    peak_voltages: tuple[float, ...]
    negative_share: float | None
    bias: Array
    variance: Array
    allowed_voltage: float = math.inf

    def _lines(self) -> list[str]:
        units = quantities(len(self.power.stages))
        rows = [(name, quantity(value, units[name].unit)) for name, value in named(self).items()]
        return [table(("", "predicted"), rows), self._summary()]

    def _summary(self) -> str:
        figures = f"MSE {quantity(self.mse)}, {quantity(self.power.total, 'W')}"
        return f"{self.theory} theory{'' if self.exact else ', not exact here'}: {figures}"


def predict(design: Design, inputs: Any, *, theory: Theory = "auto") -> Prediction:
    """The expected error and power of `design` on one input vector, in volts, or on a batch.

    `theory="auto"` is exact for every built-in device model, and is the paper's formulas where
    they hold. It warns if wires or converters, which have no closed form, are left out.
    `theory="paper"` uses the paper's formulas whatever the hardware.
    """
    problem = Problem.of(design, inputs)
    prediction = evaluate(problem, theory)
    problem.warn_of_overdrive()
    if prediction.theory == "ideal-circuit":
        warn(ideal_circuit_note(problem.effects))
    return prediction


def check_theory(theory: object) -> None:
    if theory not in THEORIES:
        raise InputError(f"theory must be {' or '.join(map(json.dumps, THEORIES))}, not {theory!r}")


def ideal_circuit_note(effects: Effects) -> str:
    """Says which effects the ideal-circuit theory leaves out."""
    nouns = " and ".join(dict.fromkeys(effects.under("circuit").values()))
    return (
        f"{nouns} have no exact closed form, so the prediction leaves them out; "
        "only simulation shows their effect"
    )


def evaluate(problem: Problem, theory: Theory = "auto") -> Prediction:
    """`predict`, without warnings."""
    check_theory(theory)
    design, batch, effects, layout = problem.design, problem.batch, problem.effects, problem.layout
    covered, modelled = effects.all_are("in_paper"), problem.hardware
    name = "paper" if covered or theory == "paper" else "exact"
    if name == "paper" and not covered:
        sigma = paper.paper_sigma(modelled, layout.banks)
        others = [key for key, traits in effects.items() if not traits.in_paper]
        modelled = altered(without(modelled, others), noise=Gaussian(sigma))
        layout = lay_out(design, modelled)
    elif unknown := effects.under("absent"):
        raise NoTheoryError(f"there is no theory of {', '.join(unknown.values())}; use simulate")
    elif effects.under("circuit"):
        name = "ideal-circuit"
    signal, powers = carry(batch, layout)
    nominal_error = signal.nominal - batch @ layout.matrix
    error, variances = nominal_error + signal.shift, signal.variances()
    truncation = _mean_energy(nominal_error)
    stage_noise = [float(variance.sum()) for variance in variances]
    mse = _mean_energy(error) + sum(stage_noise)
    if name == "paper" and (terms := _theorems(design, layout.matrix, modelled, batch)) is not None:
        (truncation, *stage_noise), watts = terms
        powers = [by_term(memristor=memristor, tia=tia) for memristor, tia in watts]
        mse = truncation + sum(stage_noise)
    power = summed_power(powers)
    if not math.isfinite(mse + power.total):
        raise InputError("the prediction overflows; rescale the matrix, the inputs or the noise")
    return Prediction(
        theory=name,
        exact=covered or name == "exact",
        mse=mse,
        nmse=None if problem.signal is None else mse / problem.signal,
        noise_mse=_mean_energy(signal.shift) + sum(stage_noise),
        truncation=truncation,
        stage_noise=tuple(stage_noise),
        power=power,
        peak_voltages=problem.peak_voltages,
        allowed_voltage=problem.allowed_voltage,
        negative_share=negative_share(problem.hardware),
        bias=error.mean(axis=0),
        variance=error.var(axis=0) + sum(variances),
    )


def _theorems(
    design: Design, matrix: Array, hardware: Hardware, x: Array
) -> tuple[tuple[float, ...], list[tuple[float, float]]] | None:
    """The terms of the paper's MSE and power, if the design is one that it treats."""
    first = design.stages[0]
    c = paper.Constants(hardware.g_min, hardware.r_tia, paper.paper_sigma(hardware) ** 2)
    if design.replicas == (1,):
        errors = paper.truncation_error(x, matrix, first), paper.baseline_mse(x, first, c)
        return errors, paper.baseline_power(x, first, c)
    if len(design.stages) == 2:
        second = design.stages[1]
        return paper.flas_mse(x, matrix, first, second, c), paper.flas_power(x, first, second, c)
    return None


def _mean_energy(rows: Array) -> float:
    return float(np.vdot(rows, rows)) / len(rows)
