"""Hardware that the formulas can follow, in place of hardware that they cannot."""

from statistics import NormalDist

import numpy as np

from xbarmc.simulator._base import InputError, snapshot
from xbarmc.simulator._model import Custom, Gaussian, Hardware, Table, altered, effects_of, without

from .._theory import NoTheoryError, device_moments

_TARGETS, _DRAWS = 33, 4096


def stand_in(hardware: Hardware) -> tuple[Hardware, list[str]]:
    """The hardware that a theory covers, and each way in which it is not the real one."""
    unknown = effects_of(hardware).under("absent")
    doubts = [f"there is no theory of {noun}" for noun in unknown.values()]
    hardware = without(hardware, unknown)
    if isinstance(law := hardware.noise, Custom):
        try:
            device_moments(hardware, np.array([hardware.g_min]))
        except NoTheoryError:
            doubts.append("the Custom law has no exact theory, so its moments are only estimated")
            hardware = altered(hardware, noise=_estimated(law, hardware), clip="none")
    return hardware, doubts


def _estimated(law: Custom, hardware: Hardware) -> Gaussian:
    """A table of the clipped law's moments, averaged over a lattice of (z, u)."""
    steps = np.arange(_DRAWS) + 0.5
    normals = map(NormalDist().inv_cdf, (steps / _DRAWS).tolist())
    lattice = list(zip(normals, (steps * (5**0.5 - 1) / 2 % 1).tolist(), strict=True))
    targets = hardware.g_min + (hardware.g_max - hardware.g_min) * np.linspace(0, 1, _TARGETS) ** 2
    draw = snapshot(law.draw).function
    try:
        held = np.array([[draw(g, *point) for point in lattice] for g in targets.tolist()], float)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"the Custom law's draw(g, z, u) fails: {error}") from error
    if not np.isfinite(held).all():
        raise InputError("the Custom law's draw(g, z, u) must return a finite conductance")
    if hardware.clip == "range":
        held = np.clip(held, hardware.g_min, hardware.g_max)
    held = (np.maximum(held, 0) if hardware.clip == "zero" else held) - targets[:, None]
    return Gaussian(Table(targets.tolist(), held.std(axis=1).tolist(), held.mean(axis=1).tolist()))
