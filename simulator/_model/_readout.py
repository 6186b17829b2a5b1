"""How a stage is read: its converters, and the reads that make up one product."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._base import Array
from ._design import Ranges
from ._hardware import equivalent_volts
from ._layout import Layout, MappedStage
from ._periphery import Converter, Quantiser

TIE = 1e-12
"""The share of its range that is added to the input of a DAC that comes first, so ties go up."""


class Read(NamedTuple):
    """One drive of a stage's word lines.

    Attributes:
        volts: Rows × word lines.
        weight: The factor on this read's outputs in the sum over the reads.
        duration: How long it lasts, in read times.
    """

    volts: Array
    weight: float = 1.0
    duration: float = 1.0


@dataclass(frozen=True, eq=False)
class Readout:
    """A mapped stage between its converters, whose ranges are settled.

    One product is a list of `reads`. In each, every row of tiles gives volts, which its entry in
    `tile_adcs` converts, if there are any. They are added over the tile rows and the reads, and
    `adc`, if there is one, converts that sum.

    Inputs are always volts after `Layout.before`. Where that step really follows the DAC,
    `after_dac` is the layout that has it.
    """

    stage: MappedStage
    dac: Quantiser | None = None
    adc: Quantiser | None = None
    tile_adcs: tuple[Quantiser, ...] = ()
    after_dac: Layout | None = field(default=None, kw_only=True)

    def driven(self, inputs: Array) -> Array:
        """The volts that the DAC makes of `inputs`. The weighted sum of the reads gives them."""
        if self.dac is None:
            return inputs
        if (steps := self.after_dac) is None:
            return self.dac.convert(inputs)
        # Pixels often lie just between two levels, where the last bit of `raw` must not decide.
        return steps.before(self.dac.convert(steps.raw(inputs) + TIE * self.dac.full_scale))

    def reads(self, inputs: Array) -> list[Read]:
        """The reads of one product, for rows of input volts."""
        return [Read(self.driven(inputs))]

    @property
    def single_read(self) -> bool:
        """Whether a product is one read of the `driven` volts, with weight and duration 1."""
        reads = self.reads(np.zeros((1, self.stage.lines)))
        return [(read.weight, read.duration) for read in reads] == [(1, 1)]

    def supply_and_heat(self, inputs: Array) -> Array:
        """The watts that the supply delivers to the arrays, and their heat, summed over the rows.

        Both are those of the target conductances behind ideal wires. A line that is driven above
        the supply is charged at its own voltage.
        """
        stage, hardware = self.stage, self.stage.hardware
        siemens, watts = np.zeros(stage.lines), np.zeros(2)
        for part, columns in product(stage.slices, stage.column_blocks()):
            siemens += stage.replicas * part.targets(columns).sum(axis=(0, 2))
        for volts, _, duration in self.reads(inputs):
            size = np.abs(volts)
            amperes = duration * equivalent_volts(hardware, size) * siemens
            watts += [np.vdot(v, amperes) for v in (np.maximum(size, hardware.supply or 0), size)]
        return watts

    def converted(self, total: Array) -> Array:
        """The stage's outputs, from the volts summed over the tile rows and the reads."""
        # A column that is not built has no ADC, and one bit has no level at zero.
        return total if self.adc is None else self.adc.convert(total) * (self.stage.kappa > 0)

    def plain(
        self, inputs: Array, weights: Callable[[MappedStage], Array] = attrgetter("weights")
    ) -> Array:
        """The outputs without any noise, rows × columns in volts.

        `weights` gives the matrix that the stage, or one of its tile rows, multiplies by. By
        default that is the design's own.
        """
        total = np.zeros((len(inputs), self.stage.width))
        for volts, weight, _ in self.reads(inputs):
            volts = equivalent_volts(self.stage.hardware, volts)
            if not self.tile_adcs:
                total += weight * (volts @ weights(self.stage))
            for adc, row in zip(self.tile_adcs, self.stage.tile_rows, strict=False):
                total += weight * adc.convert(volts[:, row.lines] @ weights(row.stage))
        return self.converted(total) * (self.stage.kappa > 0)


def readouts_of(layout: Layout, ranges: Ranges | None) -> list[Readout]:
    """Each stage's readout. A converter without a stated range or one in `ranges` gets NaN."""
    found = []
    for index, stage in enumerate(layout.stages):
        dac, adc, place = stage.hardware.dac, stage.hardware.adc, layout.adc_place(index)
        first = _settled(dac, ranges.dac if ranges else None) if dac and index == 0 else None
        parts = [row.stage for row in stage.tile_rows] if place == "tile" else [stage]
        tops = ranges.adcs[index] if place and ranges and ranges.adcs else [None] * len(parts)
        own = [_settled(adc, top, p.share) for p, top in zip(parts, tops, strict=True) if adc]
        on_tiles = tuple(own) if place == "tile" else ()
        output, steps = own[0] if place == "stage" else None, layout if layout.dac_first else None
        found.append(Readout(stage, first, output, on_tiles, after_dac=first and steps))
    return found


def _settled(converter: Converter, top: Array | None, share: float = 1.0) -> Quantiser:
    """`converter` with the calibrated range `top`, or else with `share` of its stated range."""
    if top is None:
        stated = converter.full_scale or math.nan
        return Quantiser(converter.bits, stated * share, converter.signed)
    return Quantiser(converter.bits, top if top.ndim else float(top), converter.signed)
