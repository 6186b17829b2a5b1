"""From a stage's weights to what is written on the chip: target conductances and output gain."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ._checks import Array
from ._design import Stage
from ._hardware import Hardware

PANEL_ENTRIES = 1 << 18
"""Weights mapped at a time by code that walks a whole stage, to keep temporaries small."""


def panels_of(stage: Stage) -> Iterator[NDArray[np.intp]]:
    """The built columns, about PANEL_ENTRIES weights at a time."""
    return stage.panels(max(1, PANEL_ENTRIES // len(stage.weights)))


def targets(stage: Stage, hardware: Hardware, columns: NDArray[np.intp]) -> Array:
    """The target conductances of some built columns: (+ and − array) × inputs × columns, in S."""
    pair = np.empty((2, len(stage.weights), len(columns)))
    # A slice is several times faster to read than the same columns by index.
    unbroken = len(columns) > 0 and bool(np.all(np.diff(columns) == 1))
    chosen = slice(columns[0], columns[-1] + 1) if unbroken else columns
    np.multiply(stage.weights[:, chosen], stage.kappa[columns], out=pair[0])
    np.negative(pair[0], out=pair[1])
    return written(pair, hardware)


def written(excess: Array, hardware: Hardware) -> Array:
    """What noise-free devices hold when asked for g_min + `excess`, which is overwritten.

    That is the nearest conductance in range, rounded to the hardware's levels. Where every
    device is certain to be stuck on one side, it is that side's conductance.
    """
    g_min, g_max = hardware.g_min, hardware.g_max
    if hardware.stuck is not None and hardware.stuck.certain:
        return np.full_like(excess, g_min if hardware.stuck.low == 1 else g_max)
    np.clip(excess, 0, g_max - g_min, out=excess)
    if hardware.levels is not None:
        step = (g_max - g_min) / (hardware.levels - 1)
        excess = np.rint(excess / step) * step
    excess += g_min
    return excess


def output_gain(stage: Stage, hardware: Hardware) -> float:
    """The factor on a stage's outputs that compensates drift, or 1 without compensation.

    It restores Σ|G⁺ − G⁻| of a chip whose devices all drift with their central exponent. Being
    the same for every chip, it leaves the devices independent.
    """
    drift = hardware.drift
    if drift is None or not drift.compensate:
        return 1.0
    fresh = aged = 0.0
    for columns in panels_of(stage):
        pair = targets(stage, hardware, columns)
        drifted = pair * np.exp(-drift.log_time * drift.exponent_at(pair)[0])
        fresh += float(np.abs(pair[0] - pair[1]).sum())
        aged += float(np.abs(drifted[0] - drifted[1]).sum())
    return fresh / aged if aged else 1.0
