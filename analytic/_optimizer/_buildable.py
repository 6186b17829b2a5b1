"""What a chip asks of a design besides its error: voltages it can take, ranges it can hold."""

import numpy as np

from xbarmc.simulator._base import Array, peak
from xbarmc.simulator._model import Design, Hardware, Problem, column_peaks

from ._optimum import TooNarrow

_NARROWEST = 1e-3

NARROW_NOTE = TooNarrow(
    "a stage's conductances span less than a thousandth of the range, which no one can program; "
    "state the conductance levels, TIA noise, or a noise that does not vanish at g_min"
)


def is_too_narrow(design: Design) -> bool:
    """Whether even the widest column of some stage is as `NARROW_NOTE` says."""
    span = design.hardware.g_max - design.hardware.g_min
    widest = (np.max(stage.kappa * column_peaks(stage.weights)) for stage in design.stages)
    return any(0 < width < _NARROWEST * span for width in widest)


def greatest_drives(left: Array, batch: Array, hardware: Hardware) -> Array:
    """For each rank from 1, the greatest factor on L that keeps stage 2 within a stated v_max."""
    if hardware.v_max is None:
        return np.full(left.shape[1], np.inf)
    volts = np.maximum.accumulate(column_peaks(batch @ left))
    with np.errstate(divide="ignore"):
        return np.asarray(hardware.v_max * (1 - 1e-12) / volts)


def past_v_max(design: Design, batch: Array) -> str | None:
    """Why the design is infeasible, if it passes a stated v_max."""
    if (v_max := design.hardware.v_max) is None:
        return None
    for index, volts in enumerate(Problem(design, batch).peak_voltages):
        if volts > v_max * (1 + 1e-9):
            what, fix = "the inputs reach", "scale them down"
            if index or peak(batch) <= v_max:
                what, fix = f"converters drive stage {index + 1} at", "lower their full scale"
            return f"infeasible: {what} {volts:.4g} V, above v_max = {v_max:.4g} V; {fix}"
    return None
