"""The public entry to the optimiser."""

from typing import Any

from ...simulator._design import warn_of_overdrive
from ...simulator._errors import InputError, warn
from ...simulator._hardware import Hardware
from ._buildable import NARROW_NOTE
from ._problem import Optimizer
from ._result import Optimum


def optimize(
    matrix: Any,
    inputs: Any,
    hardware: Hardware | None = None,
    *,
    nmse: float | None = None,
    power: float | None = None,
    scheme: str = "flas",
    factors: tuple[Any, Any] | None = None,
    held_out: Any = None,
) -> Optimum:
    """The design of least power within an NMSE, or of least NMSE within a power.

    This is the paper's P1 for the baseline, and its P2 for FLAS: the rank, both replica counts and
    every column's scale, within the device budget k(m t_L + n t_R) ≤ mn.

    Args:
        matrix: Inputs × outputs.
        inputs: One vector in volts, or a batch with one vector a row.
        hardware: By default the paper's. With any other device model the optimum is local. Wires
            and converters are left out, with a warning that the limit is unchecked. A stated
            `v_max` binds: L and R are rescaled to meet it, and inputs above it are infeasible.
        nmse, power: The limit, as a fraction or in watts. Give one of them.
        scheme: `"baseline"`, the paper's `"flas"`, or `"flas-tuned"`, which fits the factors to
            the inputs and drives the second stage at the inputs' peak voltage.
        factors: Your own (L, R) in place of the SVD's, used at their full rank.
        held_out: Further inputs, on which the design is scored but not optimised.
    """
    if (nmse is None) == (power is None):
        raise InputError("give one limit: either nmse, or power in watts")
    optimizer = Optimizer(matrix, inputs, hardware, scheme, factors=factors, held_out=held_out)
    best = optimizer.least_error(power) if nmse is None else optimizer.least_power(nmse)
    if best.prediction is not None:
        warn_of_overdrive(optimizer.hardware, best.prediction.peak_voltages)
        if NARROW_NOTE in best.notes:
            warn(NARROW_NOTE)
        if not best.checked:
            warn(f"{optimizer.unchecked_note}; simulate the design, as validation.confirm does")
    return best
