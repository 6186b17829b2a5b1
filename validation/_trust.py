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
from ..simulator._spreads import Proportional
from ._comparison import LEAST_TRIALS

_EVENTS = 50
"""How often a rare event must be expected, for the sample's skewness to show it."""


class Trust(NamedTuple):
    """The least trials for sums over all outputs, and for single outputs. Both may be infinite."""

    total: float
    per_output: float
    reason: str
    tail: float = math.inf
    """The order from which the errors' moments are infinite."""

    def widening(self, trials: int) -> float:
        """The factor by which a sample's standard error may fall short under such a tail.

        Errors too rare to turn up in n trials hold about n^(4/tail − 1) of the squared error's
        variance. An unlucky run sees no further than a typical one of a tenth its length.
        """
        if not 4 < self.tail < math.inf:
            return 1.0
        return 1 / math.sqrt(1 - max(2, trials / 10) ** (4 / self.tail - 1))


def trust_in(design: Design, batch: Array) -> Trust:
    """The strictest of the demands that the hardware makes."""
    hardware = design.hardware
    if not is_random(hardware):
        return Trust(0, 0, "")
    demands = [Trust(LEAST_TRIALS, 10 * LEAST_TRIALS, "a mean of few trials is far from normal")]
    demands += _tails(hardware) + _drift(hardware)
    if hardware.stuck is not None and not hardware.stuck.certain:
        for stage in design.stages:
            demands += _stuck(stage, hardware, np.einsum("rj,rj->j", batch, batch))
            batch = batch @ stage.weights
    strictest = max(demands, key=lambda demand: demand.total)
    return strictest._replace(
        per_output=max(demand.per_output for demand in demands),
        tail=min(demand.tail for demand in demands),
    )


def is_random(hardware: Hardware) -> bool:
    """Whether chips, or reads of one chip, can differ at all."""
    law, stuck, drift = hardware.noise, hardware.stuck, hardware.drift
    spread = not isinstance(law, Shape) or law.sigma not in (0, Proportional(0))
    programming = spread if stuck is None else not stuck.certain
    drifting = drift is not None and drift.time > 0 and (drift.nu is None or drift.nu_sigma > 0)
    return programming or drifting or hardware.read_noise is not None or hardware.tia_noise > 0


def _tails(hardware: Hardware) -> list[Trust]:
    law = hardware.noise
    if hardware.clip == "range" or (hardware.stuck and hardware.stuck.certain):
        return []
    if isinstance(law, StudentT) and law.sigma != 0 and law.dof <= 8:
        reason = f"Student-t noise with {law.dof:g} degrees of freedom has heavy tails"
        if law.dof <= 4:
            return [
                Trust(math.inf, math.inf, f"{reason}: its squared error has no finite variance")
            ]
        return [Trust(10 * LEAST_TRIALS, math.inf, reason, law.dof)]
    if isinstance(law, LogNormal):
        g = np.linspace(hardware.g_min, hardware.g_max, 257)
        mean = g + law.bias_at(g)
        variation = float(np.max(law.sigma_at(g) / np.where(mean > 0, mean, np.inf)))
        # The squared error's relative variance grows as exp(4s²) = (1 + variation²)⁴.
        trials = _EVENTS * min(1 + variation**2, 1e10) ** 4
        return [Trust(trials, 10 * trials, "wide log-normal noise has heavy tails")]
    return []


def _drift(hardware: Hardware) -> list[Trust]:
    """After a long and uneven drift, the few devices that have hardly decayed carry the current."""
    drift = hardware.drift
    if drift is None or drift.nu is None:
        return []
    z = np.linspace(-8, 8, 257)
    decay = 2 * drift.log_time * np.abs(drift.nu + drift.nu_sigma * z)
    squares, density = np.exp(decay.min() - decay), np.exp(-z * z / 2)
    trials = _EVENTS * float(density.sum() * (density @ squares**2) / (density @ squares) ** 2)
    return [Trust(trials, 10 * trials, "widely spread drift has heavy tails")]


def _stuck(stage: Stage, hardware: Hardware, squares: Array) -> list[Trust]:
    """Each fate of a device but the usual one must be met often, where it matters."""
    stuck = hardware.stuck
    if stuck is None or not squares.any() or not len(stage.built):
        return []
    free = round(1 - stuck.low - stuck.high, 15)
    fates = [(stuck.low, hardware.g_min), (stuck.high, hardware.g_max), (free, None)]
    *rare, (_, usual) = sorted((fate for fate in fates if fate[0] > 0), key=lambda fate: fate[0])
    demands = []
    for chance, value in rare:
        devices = _devices_that_matter(stage, hardware, squares / squares.max(), usual, value)
        total = _EVENTS / (chance * devices) if devices else 0.0
        reason = f"{'working' if value is None else 'stuck'} devices are rare"
        demands.append(Trust(total, _EVENTS / chance, reason))
    return demands


def _devices_that_matter(
    stage: Stage, hardware: Hardware, squares: Array, usual: float | None, rare: float | None
) -> float:
    """(Σw)² / Σw², where w is the squared error that a device causes by its `rare` conductance.

    None stands for the device's own target.
    """
    first = second = 0.0
    smallest = stage.kappa[stage.built].min()
    for columns in stage.panels(max(1, PANEL_ENTRIES // len(squares))):
        g = targets(stage, hardware, columns)
        before, after = (g if value is None else np.full_like(g, value) for value in (usual, rare))
        jump = (after - before) / hardware.g_max
        weights = squares[:, None] * (jump * (smallest / stage.kappa[columns])) ** 2
        first, second = first + float(weights.sum()), second + float(np.square(weights).sum())
    return stage.replicas * first**2 / second if second else 0.0
