"""Samples single devices, to look at a noise model on its own."""

from typing import Any

import numpy as np

from .._base import MAX_ENTRIES, Array, InputError, SimulationError, check_seed, integer, real_array
from .._model import Hardware, as_hardware, written

_DEVICES_AT_ONCE = 1 << 14


def sample_conductances(
    hardware: Hardware, targets: Any, *, trials: int = 1, seed: int = 0
) -> Array:
    """Program devices to `targets`, in siemens, and read each once: trials × the targets' shape.

    The draws come from the same compiled steps as those of `simulate`.
    """
    from .._sampling._kernel import Devices
    from .._sampling._vectors import LANES, seed_state

    hardware, wanted = as_hardware(hardware), real_array("targets", targets)
    if wanted.min() < hardware.g_min * (1 - 1e-12) or wanted.max() > hardware.g_max * (1 + 1e-12):
        raise InputError(
            f"targets run from {wanted.min():g} to {wanted.max():g} S; they must lie between "
            f"g_min = {hardware.g_min:g} S and g_max = {hardware.g_max:g} S"
        )
    trials = integer("trials", trials, at_most=MAX_ENTRIES // wanted.size)
    state = seed_state(check_seed(seed))
    # Devices are drawn in pairs, so few targets are repeated an even number of times.
    copies = 2 * max(1, min(_DEVICES_AT_ONCE // wanted.size, trials // LANES) // 2)
    nominal = written(np.tile(wanted.ravel() - hardware.g_min, (copies, 1)), hardware)
    devices = Devices(hardware, nominal)
    samples = np.empty((trials, wanted.size))
    for first in range(0, trials, copies * LANES):
        cells = devices.read(state, *devices.program(state)).astype(np.float64)
        drawn = (nominal[:, None] + cells.transpose(0, 2, 1) * devices.unit).reshape(
            -1, wanted.size
        )
        samples[first : first + len(drawn)] = drawn[: trials - first]
    if not np.isfinite(samples).all():
        raise SimulationError("the noise law returned NaN or raised; make it finite on the range")
    return _within_clip(samples, hardware).reshape(trials, *wanted.shape)


def _within_clip(samples: Array, hardware: Hardware) -> Array:
    """Undo the float32 rounding that leaves a clipped device a hair outside its bound."""
    slack = 1e-6 * hardware.g_max
    for bound, outward in {
        "none": (),
        "zero": ((0.0, -1),),
        "range": ((hardware.g_min, -1), (hardware.g_max, 1)),
    }[hardware.clip]:
        beyond = (samples - bound) * outward
        samples[(beyond > 0) & (beyond < slack)] = bound
    return samples
