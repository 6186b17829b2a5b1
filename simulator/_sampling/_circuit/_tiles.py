"""Cuts a stage into runs of word lines that have TIAs of their own."""

from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._design import Stage
from ..._hardware import Hardware
from ..._mapping import targets
from .._panel import Drive


def tile_shape(stage: Stage, hardware: Hardware) -> tuple[int, int]:
    """The word lines and the columns of a stage's largest array."""
    whole = len(stage.weights), max(1, len(stage.built))
    lines, columns = map(min, whole, hardware.tile or whole)
    return lines, columns


def bands(drive: Drive) -> list[tuple[slice, Drive]]:
    """Each row of tiles: its word lines, and the drive of a stage that has only those."""
    height, parts = tile_shape(drive.stage, drive.hardware)[0], []
    for first in range(0, len(drive.stage.weights), height):
        lines, stage = slice(first, first + height), copy(drive.stage)
        # A new Stage would not build a column whose weights are zero in this band alone.
        vars(stage).update(weights=stage.weights[lines])
        voltages, triangular = drive.voltages[:, lines], drive.triangular and first == 0
        parts.append((lines, replace(drive, stage=stage, voltages=voltages, triangular=triangular)))
    return parts


def noise_free(drives: list[Drive], columns: NDArray[np.intp]) -> tuple[Array, Array]:
    """The outputs and the (memristor, TIA, wire) power, as in `Panel`, of some bands together."""
    outputs, power = np.zeros((len(drives[0].voltages), len(columns))), np.zeros(3)
    for drive in drives:
        stage, x = drive.stage, drive.voltages
        pair = targets(stage, drive.hardware, columns)
        currents = x @ pair
        outputs += (currents[0] - currents[1]) / stage.kappa[columns]
        power[0] += stage.replicas * np.einsum("rj,rj->j", x, x) @ pair.sum(axis=(0, 2))
        power[1] += stage.replicas * drive.hardware.r_tia * np.vdot(currents, currents)
    return outputs, power
