"""The public entry to the optimiser."""

from typing import Any

from xbarmc.simulator._base import Progress, warn
from xbarmc.simulator._model import Hardware

from ._entry import optimizers_for
from ._optimum import NoLeastPower, Optimum, Unchecked, best_of, notes_in, warn_of_optima
from ._scaling import STEPS
from ._search import check_one_limit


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
    minimize: str = "power",
    compensate: bool = True,
    progress: bool | None = None,
) -> Optimum:
    """The design of least power within an NMSE, or of least NMSE within a power.

    This is the paper's P1 for the baseline, and its P2 for FLAS: the rank, both replica counts and
    every column's scale, within the device budget k(m t_L + n t_R) ≤ mn.

    Args:
        matrix: Inputs × outputs.
        inputs: One vector in volts, or a batch with one vector a row.
        hardware: By default the paper's. With any other device model, wires or converters the
            optimum is local, and it warns where their theory is not exact. A stated
            `v_max` binds: L and R are rescaled to meet it, and inputs above it are infeasible.
        nmse, power: The limit, as a fraction or in watts. Give one of them.
        scheme: `"baseline"`, the paper's `"flas"`, or `"flas-tuned"`, which fits the factors to
            the inputs and drives the second stage at the inputs' peak voltage. `"tuned"` also
            centres the inputs, chooses each word line's sign, takes one stage or two, and adjusts
            the weights. `"all"` gives the best of the four.
        factors: Your own (L, R) in place of the SVD's, used at their full rank.
        held_out: Further inputs, on which the design is scored but not optimised.
        minimize: With `"energy"`, the least energy within `nmse`. The hardware needs a `read_time`.
            The converters that it does not state are chosen, and are in the design's hardware.
        compensate: Whether the targets may allow for wires, drivers and the devices' bias.
        progress: Whether a long search shows a bar. By default it does on a terminal.

    Examples:
        >>> from xbarmc import analytic, simulator
        >>> analytic.optimize(*simulator.paper_example(), nmse=0.2, scheme="baseline")
        <Optimum baseline: 2.736e-05 W at NMSE 0.2, proven>
    """
    check_one_limit(nmse, power)
    options = {"factors": factors, "held_out": held_out, "compensate": compensate}
    with Progress(None, STEPS, progress):
        solvers = optimizers_for(matrix, inputs, hardware, [scheme], minimize=minimize, **options)
        optima = [solver.within(nmse, power) for solver in solvers]
    free = minimize == "power" and notes_in(optima, NoLeastPower)
    best = best_of(optima, "nmse" if nmse is None or free else minimize)
    warn_of_optima([best])
    for note in notes_in([best] if best.feasible else [], Unchecked):
        warn(f"{note}; simulate the design, as validation.confirm does")
    return best
