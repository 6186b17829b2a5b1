"""A design's error and power in closed form."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..simulator._checks import Array, as_inputs
from ..simulator._design import Design, as_design, peak_voltages, signal_energy, warn_of_overdrive
from ..simulator._errors import InputError, warn
from ..simulator._hardware import Hardware
from ..simulator._laws import Gaussian
from ..simulator._power import Power
from . import _paper as paper
from ._chain import carry
from ._programming import negative_share

Theory = Literal["auto", "paper"]


@dataclass(frozen=True, eq=False)
class Prediction:
    """What theory expects. Names shared with `simulator.Run` mean the same, as plain numbers.

    Attributes:
        theory: `"paper"`, `"exact"` for the devices' own moments, or `"ideal-circuit"` for those
            moments with wires and converters left out.
        exact: Whether that theory covers all of this hardware.
        truncation: The MSE of a noise-free chip: low rank, and rounding to levels.
        stage_noise: The variance that each stage's devices and TIAs add to the outputs. With
            `truncation` it adds up to `mse`, unless the devices are biased.
        negative_share: The share of idle devices programmed below zero; None for a Custom law.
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
    bias: Array = field(repr=False)
    variance: Array = field(repr=False)


def predict(design: Design, inputs: Any, *, theory: Theory = "auto") -> Prediction:
    """The expected error and power of `design` on one input vector, in volts, or on a batch.

    `theory="auto"` is exact for every built-in device model, and is the paper's formulas where
    they hold. It warns if wires or converters, which have no closed form, are left out.
    `theory="paper"` uses the paper's formulas whatever the hardware.
    """
    prediction = evaluate(design, as_inputs(inputs, as_design(design).matrix.shape), theory)
    warn_of_overdrive(design.hardware, prediction.peak_voltages)
    if prediction.theory == "ideal-circuit":
        warn(ideal_circuit_note(design.hardware))
    return prediction


def ideal_circuit_note(hardware: Hardware) -> str:
    """Says which effects the ideal-circuit theory leaves out."""
    effects = ["wires"] * bool(hardware.wires) + ["converters"] * bool(hardware.dac or hardware.adc)
    return (
        f"{' and '.join(effects)} have no exact closed form, so the prediction leaves them out; "
        "only simulation shows their effect"
    )


def evaluate(design: Design, batch: Array, theory: Theory = "auto") -> Prediction:
    """`predict` on a checked batch, without warnings."""
    if theory not in ("auto", "paper"):
        raise InputError(f'theory must be "auto" or "paper", not {theory!r}')
    hardware, stages = design.hardware, tuple(design.stages)
    covered = paper.paper_is_exact(hardware)
    ideal = not (hardware.wires or hardware.dac or hardware.adc)
    name = "paper" if covered or theory == "paper" else "exact" if ideal else "ideal-circuit"
    modelled = _as_in_paper(design) if name == "paper" and not covered else hardware

    signal, powers = carry(batch, stages, modelled)
    nominal_error = signal.nominal - batch @ design.matrix
    error, variances = nominal_error + signal.shift, signal.variances()
    truncation = _mean_energy(nominal_error)
    stage_noise = [float(variance.sum()) for variance in variances]
    mse = _mean_energy(error) + sum(stage_noise)
    if name == "paper" and (terms := _theorems(design, modelled, batch)) is not None:
        (truncation, *stage_noise), powers = terms
        mse = truncation + sum(stage_noise)
    power = _power(powers)
    if not math.isfinite(mse + power.total):
        raise InputError("the prediction overflows; rescale the matrix, the inputs or the noise")
    energy = signal_energy(design.matrix, batch)
    return Prediction(
        theory=name,
        exact=covered or name == "exact",
        mse=mse,
        nmse=None if energy is None else mse / energy,
        noise_mse=_mean_energy(signal.shift) + sum(stage_noise),
        truncation=truncation,
        stage_noise=tuple(stage_noise),
        power=power,
        peak_voltages=peak_voltages(design, batch),
        negative_share=negative_share(hardware),
        bias=error.mean(axis=0),
        variance=error.var(axis=0) + sum(variances),
    )


def _as_in_paper(design: Design) -> Hardware:
    """The hardware as the paper sees it. It is built past the door, which has warned already."""
    hardware, seen = design.hardware, Hardware()
    vars(seen).update(
        g_min=hardware.g_min,
        g_max=hardware.g_max,
        r_tia=hardware.r_tia,
        noise=Gaussian(paper.paper_sigma(hardware, design.stages)),
    )
    return seen


def _theorems(
    design: Design, hardware: Hardware, x: Array
) -> tuple[tuple[float, ...], list[tuple[float, float]]] | None:
    """The terms of the paper's MSE and power, if the design is one that it treats."""
    first = design.stages[0]
    c = paper.Constants(hardware.g_min, hardware.r_tia, paper.paper_sigma(hardware) ** 2)
    if design.replicas == (1,):
        errors = paper.truncation_error(x, design.matrix, first), paper.baseline_mse(x, first, c)
        return errors, paper.baseline_power(x, first, c)
    if len(design.stages) == 2:
        second = design.stages[1]
        return paper.flas_mse(x, design.matrix, first, second, c), paper.flas_power(
            x, first, second, c
        )
    return None


def _power(powers: list[tuple[float, float]]) -> Power[float]:
    stages = tuple(Power(memristor + tia, memristor, tia, 0.0) for memristor, tia in powers)
    memristor, tia = (sum(part) for part in zip(*powers, strict=True))
    return Power(memristor + tia, memristor, tia, 0.0, stages)


def _mean_energy(rows: Array) -> float:
    return float(np.vdot(rows, rows)) / len(rows)
