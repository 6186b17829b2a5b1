"""Each scheme's least power, and the TIAs' share of it, against their feedback resistance."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xbarmc.analytic._optimizer import SCHEMES, optimizers_for
from xbarmc.simulator._base import Progress, new_axes
from xbarmc.simulator._model import Hardware, as_hardware, models_lines

from ._frontier_plots import draw_sweep
from ._points import Curves, FrontierPoint, Simulation, nmse_limits, points_text, rising, warn_of


class TiaSweep(Curves):
    """Power against r_T. It prints as a table, and its `points` are like a `Frontier`'s."""

    def plot(self, ax: Any = None) -> Any:
        """Draw the power and the TIAs' share of it on a pair of axes, and return them."""
        ax = new_axes(1, 2) if ax is None else ax
        draw_sweep(ax, self.points)
        return ax

    def _lines(self) -> list[str]:
        return [*self._hardware, "", *points_text(self.points, with_r_tia=True)]


def tia_sweep(
    matrix: Any,
    inputs: Any,
    hardware: Hardware | None = None,
    *,
    r_tia: Any = None,
    nmse: Any = (0.06, 0.1),
    schemes: Iterable[str] = SCHEMES,
    simulate: bool = True,
    compensate: bool = True,
    trials: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> TiaSweep:
    """`analytic.optimize` at each feedback resistance and NMSE limit.

    Args:
        r_tia: Ohms, in place of the hardware's. By default the paper's ten, from 1 to 50 kΩ.
        simulate: Whether the designs at the lowest and highest resistance are also simulated.
        compensate: As in `analytic.optimize`.
        trials, seed, threads, progress: As in `confirm`.
    """
    simulation, limits = Simulation(trials, seed, threads), nmse_limits(nmse)
    ohms = rising("r_tia", np.geomspace(1e3, 50e3, 10) if r_tia is None else r_tia)
    optimizers = optimizers_for(matrix, inputs, hardware, schemes, compensate=compensate)
    points = []
    with Progress(len(optimizers) * len(limits) * len(ohms), "designs", progress) as bar:
        for optimizer in optimizers:
            for resistance in ohms:
                changed = optimizer.with_r_tia(resistance)
                for limit in limits:
                    point = FrontierPoint(changed.least_power(limit), limit=limit, r_tia=resistance)
                    marked = simulate and resistance in (ohms[0], ohms[-1])
                    points.append(simulation.of(point, changed) if marked else point)
                    bar.advance()
    warn_of(points)
    points.sort(key=lambda point: point.limit)
    shown = models_lines({"": as_hardware(hardware)}, without=["r_tia"])
    return TiaSweep(tuple(points), _hardware=shown)
