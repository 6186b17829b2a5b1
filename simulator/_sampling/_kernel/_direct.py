"""Panels whose currents follow directly from Ohm's law: one array a stage, with ideal wires."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._base import Array
from ..._model import PANEL_ENTRIES, by_term
from .._panel import Cut, Deviations, Drive, PanelSample
from .._vectors import LANES, State
from ._column_readers import choose_reader
from ._columns import Columns, sample_columns, workspace
from ._program import NO_DEVIATIONS, Floats, as_floats, build_program, conductance_unit


def cost_per_device(drive: Drive) -> float:
    """The work of one device on one chip, in units of one random draw. It only sizes the tasks."""
    rows = len(drive.voltages)
    return 1 + (rows if drive.hardware.read_noise is not None else rows / 16)


def direct_cut(drive: Drive) -> Cut:
    """A stage's panels."""
    stage, build, cost = drive.stage, direct_builder(drive), cost_per_device(drive)
    panels = stage.panels(PANEL_ENTRIES // (stage.lines * stage.replicas * int(cost)))
    return Cut([partial(build, columns) for columns in panels], stage.devices * cost)


def direct_builder(drive: Drive) -> Callable[[NDArray[np.intp]], "DirectPanel"]:
    """Builds the panel that has the given columns."""
    square = np.einsum("rj,rj->j", drive.voltages, drive.voltages)
    return partial(DirectPanel, drive, x=as_floats(drive.voltages / drive.unit), square=square)


class DirectPanel:
    """A `Panel` that the kernel samples in one call."""

    def __init__(self, drive: Drive, columns: NDArray[np.intp], x: Floats, square: Array) -> None:
        stage, hardware = drive.stage, drive.hardware
        pair, kappa = stage.targets(columns), stage.kappa[columns]
        currents = drive.voltages @ pair
        conductance = stage.replicas * (pair @ np.ones(len(columns))).sum(axis=0)
        self.columns = columns
        self.outputs: Array = (currents[0] - currents[1]) / kappa
        self.power = by_term(
            memristor=float(square @ conductance),
            tia=stage.replicas * hardware.r_tia * float(np.vdot(currents, currents)),
        )
        siemens = conductance_unit(hardware)
        amperes = drive.unit * siemens
        self._watts = np.array([[drive.unit * amperes], [hardware.r_tia * amperes**2]])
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
            currents=as_floats(currents.T / amperes),
            gain=as_floats(stage.gain * amperes / drive.output_unit / stage.replicas / kappa),
            offset=as_floats((stage.gain - 1) / drive.output_unit * self.outputs),
            conductance=as_floats(conductance / siemens),
        )

    def sample(
        self, state: State, incoming: Deviations | None, groups: int, check: Callable[[], None]
    ) -> PanelSample:
        out = np.empty((groups, *self.outputs.shape, LANES), np.float32)
        power = np.zeros((2, groups * LANES))
        delta = NO_DEVIATIONS if incoming is None else as_floats(incoming)
        sample_columns(
            self._columns, self._program, state, delta, workspace(self._columns), out, power
        )
        memristor, tia = np.multiply(power, self._watts, out=power)
        return PanelSample(out, by_term(memristor=memristor, tia=tia))
