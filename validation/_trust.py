"""How many trials a noise model needs before a sample's own moments can be believed.

A sample that has not yet met a rare event looks normal, and is wrong. Only the model can say so.
"""

import math
from typing import NamedTuple

import numpy as np

from ..simulator._checks import Array
from ..simulator._design import Design, Stage
from ..simulator._effects import ReadNoise
from ..simulator._hardware import Hardware
from ..simulator._laws import LogNormal, Shape, StudentT
from ..simulator._mapping import panels_of, targets
from ..simulator._spreads import Proportional
from ._comparison import LEAST_TRIALS

_EVENTS = 50
"""How often a rare event must be expected, for the sample's skewness to show it."""

_Z = np.linspace(-8, 8, 257)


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


class _Rare(NamedTuple):
    """A device's chance to hold the `rare` conductance for the `usual`. None is its own target."""

    chance: float
    usual: float | None
    rare: float | None
    reason: str


def trust_in(design: Design, batch: Array) -> Trust:
    """The strictest of the demands that the hardware makes."""
    hardware = design.hardware
    if not is_random(hardware):
        return Trust(0, 0, "")
    demands = [Trust(LEAST_TRIALS, 10 * LEAST_TRIALS, "a mean of few trials is far from normal")]
    demands += _tails(hardware) + _drift(hardware)
    if rare := _stuck(hardware) + _cut_tail(hardware):
        for stage in design.stages:
            squares = np.einsum("rj,rj->j", batch, batch)
            demands += [_demand(event, stage, hardware, squares) for event in rare]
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


def idles_below_zero(hardware: Hardware) -> bool:
    """Whether an idle device's noise can be negative and exceeds g_min, so that powers cancel."""
    law, read = hardware.noise, hardware.read_noise
    sigma = read.sigma if isinstance(read, ReadNoise) else 0.0
    if hardware.clip == "none" and isinstance(law, Shape) and not isinstance(law, LogNormal):
        sigma = math.hypot(sigma, law.sigma_at(np.array([hardware.g_min]))[0])
    return sigma > hardware.g_min


def _tails(hardware: Hardware) -> list[Trust]:
    law, bounded = hardware.noise, hardware.clip == "range"
    if hardware.stuck and hardware.stuck.certain:
        return []
    if isinstance(law, StudentT) and law.sigma != 0 and law.dof <= 8:
        reason = f"Student-t noise with {law.dof:g} degrees of freedom has heavy tails"
        if law.dof <= 4 and not bounded:
            reason += ": its squared error has no finite variance"
            return [Trust(math.inf, math.inf, reason)]
        return [Trust(10 * LEAST_TRIALS, math.inf, reason, law.dof)]
    if isinstance(law, LogNormal):
        g = np.linspace(hardware.g_min, hardware.g_max, 65)[:, None]
        mean = g + law.bias_at(g)
        s2 = np.log1p((law.sigma_at(g) / np.where(mean > 0, mean, np.inf)) ** 2)
        kurtosis = math.exp(min(4 * s2.max(), 100))
        if bounded:
            held = np.minimum(mean * np.exp(np.sqrt(s2) * _Z - s2 / 2) / hardware.g_max, 1)
            kurtosis = _kurtosis(held)
        return [_heavy("wide log-normal noise", kurtosis)]
    return []


def _drift(hardware: Hardware) -> list[Trust]:
    """After a long and uneven drift, the few devices that have hardly decayed carry the current."""
    drift = hardware.drift
    if drift is None or drift.nu is None:
        return []
    decay = drift.log_time * np.abs(drift.nu + drift.nu_sigma * _Z)
    return [_heavy("widely spread drift", _kurtosis(np.exp(decay.min() - decay)))]


def _kurtosis(values: Array) -> float:
    """The greatest E[x⁴] / E[x²]² of some functions of a normal variable, given at `_Z`."""
    weights = np.exp(-(_Z**2) / 2)
    second, fourth = (values**k @ weights / weights.sum() for k in (2, 4))
    return float(np.max(fourth / np.maximum(second**2, 1e-300)))


def _heavy(cause: str, kurtosis: float) -> Trust:
    return Trust(_EVENTS * kurtosis, 10 * _EVENTS * kurtosis, f"{cause} has heavy tails")


def _stuck(hardware: Hardware) -> list[_Rare]:
    """Each fate of a device but the commonest."""
    if (stuck := hardware.stuck) is None:
        return []
    free = round(1 - stuck.low - stuck.high, 15)
    fates = [(stuck.low, hardware.g_min), (stuck.high, hardware.g_max), (free, None)]
    *others, (_, usual) = sorted((fate for fate in fates if fate[0]), key=lambda fate: fate[0])
    return [
        _Rare(chance, usual, value, f"{'working' if value is None else 'stuck'} devices are rare")
        for chance, value in others
    ]


def _cut_tail(hardware: Hardware) -> list[_Rare]:
    """Where only clipping keeps the variance finite, it is the clipped devices that decide it."""
    law, g_min, g_max = hardware.noise, hardware.g_min, hardware.g_max
    if not (isinstance(law, StudentT) and law.dof <= 4 and hardware.clip == "range"):
        return []
    scale = float(law.sigma_at(np.linspace(g_min, g_max, 65)).max()) * math.sqrt(law.dof - 2)
    # Student's tail, to within a small factor, at the width of the range.
    chance = min(1.0, scale / (g_max - g_min)) ** law.dof
    reason = "the heavy tails of this Student-t noise are rarely clipped"
    return [_Rare(chance, g_min, g_max, reason)] if chance else []


def _demand(event: _Rare, stage: Stage, hardware: Hardware, squares: Array) -> Trust:
    """A rare event must be met often among the devices where it matters."""
    if not squares.any() or not len(stage.built):
        return Trust(0, 0, "")
    devices = _devices_that_matter(stage, hardware, squares / squares.max(), event)
    trials = _EVENTS / event.chance
    return Trust(trials / devices if devices else 0.0, trials, event.reason)


def _devices_that_matter(stage: Stage, hardware: Hardware, squares: Array, event: _Rare) -> float:
    """(Σw)² / Σw², where w is the squared error that the event causes in a device."""
    first = second = 0.0
    smallest = stage.kappa[stage.built].min()
    for columns in panels_of(stage):
        g = targets(stage, hardware, columns)
        usual, rare = (g if v is None else np.full_like(g, v) for v in (event.usual, event.rare))
        jump = (rare - usual) / hardware.g_max
        weights = squares[:, None] * (jump * (smallest / stage.kappa[columns])) ** 2
        first, second = first + float(weights.sum()), second + float(np.square(weights).sum())
    return stage.replicas * first**2 / second if second else 0.0
