"""How many trials a noise model needs before a sample's own moments can be believed.

A sample that has not yet met a rare event looks normal, and is wrong. Only the model can say so.
"""

import math
from typing import NamedTuple

import numpy as np

from ..simulator._checks import Array
from ..simulator._design import Design, Stage
from ..simulator._hardware import Hardware
from ..simulator._laws import LogNormal, Shape, StudentT
from ..simulator._mapping import PANEL_ENTRIES, targets
from ._comparison import LEAST_TRIALS

_EVENTS = 50
"""How often a rare event must be expected, for the sample's skewness to show it."""


class Trust(NamedTuple):
    """The least trials for sums over all outputs, and for single outputs. Both may be infinite."""

    total: float
    per_output: float
    reason: str


def trust_in(design: Design, batch: Array) -> Trust:
    """The strictest of the demands that the hardware makes."""
    hardware = design.hardware
    if not _is_random(hardware):
        return Trust(0, 0, "")
    demands = [Trust(LEAST_TRIALS, 10 * LEAST_TRIALS, "a mean of few trials is far from normal")]
    demands += _tails(hardware)
    if hardware.stuck is not None and not hardware.stuck.certain:
        for stage in design.stages:
            demands += _stuck(stage, hardware, np.einsum("rj,rj->j", batch, batch))
            batch = batch @ stage.weights
    strictest = max(demands, key=lambda demand: demand.total)
    return strictest._replace(per_output=max(demand.per_output for demand in demands))


def _is_random(hardware: Hardware) -> bool:
    law, stuck, drift = hardware.noise, hardware.stuck, hardware.drift
    programming = not isinstance(law, Shape) or law.sigma != 0 or stuck is not None
    drifting = drift is not None and (drift.nu is None or drift.nu_sigma > 0)
    reading = hardware.read_noise is not None or hardware.tia_noise > 0
    return (programming and not (stuck and stuck.certain)) or drifting or reading


def _tails(hardware: Hardware) -> list[Trust]:
    law = hardware.noise
    if hardware.clip == "range":
        return []
    if isinstance(law, StudentT) and law.sigma != 0 and law.dof <= 8:
        reason = f"Student-t noise with {law.dof:g} degrees of freedom has heavy tails"
        if law.dof <= 4:
            return [
                Trust(math.inf, math.inf, f"{reason}: its squared error has no finite variance")
            ]
        return [Trust(10 * LEAST_TRIALS, math.inf, reason)]
    if isinstance(law, LogNormal):
        g = np.linspace(hardware.g_min, hardware.g_max, 257)
        mean = g + law.bias_at(g)
        variation = float(np.max(law.sigma_at(g) / np.where(mean > 0, mean, np.inf)))
        # The squared error's relative variance grows as exp(4s²) = (1 + variation²)⁴.
        trials = _EVENTS * min(1 + variation**2, 1e10) ** 4
        return [Trust(trials, 10 * trials, "wide log-normal noise has heavy tails")]
    return []


def _stuck(stage: Stage, hardware: Hardware, squares: Array) -> list[Trust]:
    """Each side's faults must be met often among the devices where they matter."""
    stuck, demands = hardware.stuck, []
    sides = ((stuck.low, hardware.g_min), (stuck.high, hardware.g_max)) if stuck else ()
    for chance, value in sides:
        if chance and squares.any() and len(stage.built):
            devices = _devices_that_matter(stage, hardware, squares / squares.max(), value)
            total = _EVENTS / (chance * devices) if devices else 0.0
            demands.append(Trust(total, _EVENTS / chance, "stuck devices are rare"))
    return demands


def _devices_that_matter(stage: Stage, hardware: Hardware, squares: Array, value: float) -> float:
    """(Σw)² / Σw², where w is the squared error that a device causes when stuck at `value`."""
    first = second = 0.0
    smallest = stage.kappa[stage.built].min()
    for columns in stage.panels(max(1, PANEL_ENTRIES // len(squares))):
        jump = (targets(stage, hardware, columns) - value) / hardware.g_max
        weights = squares[:, None] * (jump * (smallest / stage.kappa[columns])) ** 2
        first, second = first + float(weights.sum()), second + float(np.square(weights).sum())
    return stage.replicas * first**2 / second if second else 0.0
