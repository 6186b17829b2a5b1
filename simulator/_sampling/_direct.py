"""Panels whose currents follow directly from Ohm's law: one array a stage, with ideal wires."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._mapping import PANEL_ENTRIES, targets
from ._generator import State
from ._kernel import Columns, sample_columns, workspace
from ._panel import Deviations, Drive, PanelSample
from ._program import Floats, build_program, conductance_unit
from ._readers import choose_reader
from ._vectors import LANES

_NO_ERRORS = np.empty((0, 0, 0, LANES), np.float32)


def cost_per_device(drive: Drive) -> float:
    """The work of one device on one chip, in units of one random draw. It only sizes the tasks."""
    rows = len(drive.voltages)
    return 1 + (rows if drive.hardware.read_noise is not None else rows / 16)


def direct_panels(drive: Drive) -> list[Callable[[], "DirectPanel"]]:
    """One builder for each panel of a stage, so that a pool can build them side by side."""
    work = len(drive.stage.weights) * drive.stage.replicas * int(cost_per_device(drive))
    x = _floats(drive.voltages / drive.unit)
    square = np.einsum("rj,rj->j", drive.voltages, drive.voltages)
    return [
        partial(DirectPanel, drive, columns, x, square)
        for columns in drive.stage.panels(max(1, PANEL_ENTRIES // work))
    ]


class DirectPanel:
    """A `Panel` that the kernel samples in one call."""

    def __init__(self, drive: Drive, columns: NDArray[np.intp], x: Floats, square: Array) -> None:
        stage, hardware = drive.stage, drive.hardware
        pair, kappa = targets(stage, hardware, columns), stage.kappa[columns]
        currents = drive.voltages @ pair
        conductance = stage.replicas * (pair @ np.ones(len(columns))).sum(axis=0)
        self.columns = columns
        self.outputs: Array = (currents[0] - currents[1]) / kappa
        self.power = (
            float(square @ conductance),
            stage.replicas * hardware.r_tia * float(np.vdot(currents, currents)),
        )
        siemens = conductance_unit(hardware)
        amperes = drive.unit * siemens
        self._watts = np.array([[drive.unit * amperes], [hardware.r_tia * amperes**2], [0]])
        self._program = build_program(
            hardware,
            pair.T,
            with_targets=drive.index > 0,
            tia_sigma=hardware.tia_noise / hardware.r_tia / amperes,
        )
        one_row = len(x) == 1 or hardware.read_noise is not None
        self._columns = Columns(
            reader=choose_reader(first_stage=drive.index == 0, one_row=one_row).address,
            replicas=stage.replicas,
            x=x,
            triangular=drive.triangular,
            currents=_floats(currents.T / amperes),
            gain=_floats(drive.gain * amperes / drive.output_unit / stage.replicas / kappa),
            offset=_floats((drive.gain - 1) / drive.output_unit * self.outputs),
            conductance=_floats(conductance / siemens),
        )

    def sample(
        self, state: State, incoming: Deviations | None, groups: int, check: Callable[[], None]
    ) -> PanelSample:
        out = np.empty((groups, *self.outputs.shape, LANES), np.float32)
        power = np.zeros((3, groups * LANES))
        delta = _NO_ERRORS if incoming is None else _floats(incoming)
        sample_columns(
            self._columns, self._program, state, delta, workspace(self._columns), out, power
        )
        power *= self._watts
        return PanelSample(out, power)


def _floats(array: Deviations) -> Floats:
    return np.ascontiguousarray(array, np.float32)
