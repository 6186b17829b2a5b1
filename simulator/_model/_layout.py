"""A design lowered into what is really built. Samplers, theories and exports read only this."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._base import Array, peak, single_threaded_blas
from ._design import Design, Stage
from ._hardware import Hardware

PANEL_ENTRIES = 1 << 18
"""Weights mapped at a time by code that walks a whole stage, to keep temporaries small."""


class Bank:
    """One stage as it is built: pairs of arrays, in tiles and replicas.

    Each output is `gain` times its column's difference of currents over `kappa`, summed over the
    tiles and averaged over the replicas. Only the `built` columns have devices.
    """

    def __init__(self, stage: Stage, hardware: Hardware) -> None:
        self.hardware, self.weights, self.kappa = hardware, stage.weights, stage.kappa
        self.replicas, self.built, self.peak = stage.replicas, stage.built, peak(stage._peaks)
        self.lines, self.width = len(stage.weights), len(stage.kappa)

    @property
    def devices(self) -> int:
        return 2 * self.replicas * self.lines * len(self.built)

    @property
    def tile(self) -> tuple[int, int]:
        """The word lines and the columns of the largest array."""
        lines, columns = self.hardware.tile or (self.lines, self.width)
        return min(lines, self.lines), min(columns, max(1, len(self.built)))

    @property
    def bands(self) -> list[slice]:
        """The runs of word lines that have TIAs of their own."""
        height = self.tile[0]
        return [slice(first, first + height) for first in range(0, self.lines, height)]

    def band(self, lines: slice) -> "Bank":
        """Those word lines alone, with the same columns and the same gain."""
        part = copy.copy(self)
        part.weights, part.gain = self.weights[lines], self.gain
        part.lines = len(part.weights)
        return part

    def panels(self, width: int | None = None) -> list[NDArray[np.intp]]:
        """The built columns, `width` at a time, or else about PANEL_ENTRIES weights."""
        width = max(1, PANEL_ENTRIES // self.lines if width is None else width)
        return [self.built[first : first + width] for first in range(0, len(self.built), width)]

    def targets(self, columns: NDArray[np.intp]) -> Array:
        """The target conductances of some built columns: (+, −) × lines × columns, in S."""
        pair = np.empty((2, self.lines, len(columns)))
        # A slice is several times faster to read than the same columns by index.
        unbroken = len(columns) > 0 and bool(np.all(np.diff(columns) == 1))
        chosen = slice(columns[0], columns[-1] + 1) if unbroken else columns
        np.multiply(self.weights[:, chosen], self.kappa[columns], out=pair[0])
        np.negative(pair[0], out=pair[1])
        return written(pair, self.hardware)

    def outputs(self, batch: Array) -> Array:
        """What a chip gives with every device on its target, and no converter or gain."""
        outputs = np.zeros((len(batch), self.width))
        with single_threaded_blas():
            for columns in self.panels():
                positive, negative = self.targets(columns)
                outputs[:, columns] = batch @ (positive - negative) / self.kappa[columns]
        return outputs

    @cached_property
    def gain(self) -> float:
        """The factor on the outputs that compensates drift, or 1 without compensation.

        It restores Σ|G⁺ − G⁻| of a chip whose devices all drift with their central exponent. Being
        the same for every chip, it leaves the devices independent.
        """
        drift = self.hardware.drift
        if drift is None or not drift.compensate:
            return 1.0
        fresh = aged = 0.0
        for columns in self.panels():
            pair = self.targets(columns)
            drifted = pair * np.exp(-drift.log_time * drift.exponent_at(pair)[0])
            fresh += float(np.abs(pair[0] - pair[1]).sum())
            aged += float(np.abs(drifted[0] - drifted[1]).sum())
        return fresh / aged if aged else 1.0


@dataclass(frozen=True, eq=False)
class Layout:
    """The `banks` in the order that the signal takes, which together stand for `matrix`."""

    matrix: Array
    banks: tuple[Bank, ...]


def lay_out(design: Design, hardware: Hardware | None = None) -> Layout:
    """The layout of `design` on its own hardware, or on another."""
    banks = tuple(Bank(stage, hardware or design.hardware) for stage in design.stages)
    return Layout(design.matrix, banks)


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
