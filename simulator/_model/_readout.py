"""How a stage is read: its converters, and the reads that make up one product."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, product
from operator import attrgetter

import numpy as np

from .._base import Array, peak
from ._design import Ranges
from ._encoding import (
    PULSE_WIDTH,
    Read,
    digit_shifts,
    noisy_pulse_reads,
    overlap_rows,
    pulse_slots,
    pulse_widths,
    serial_reads,
)
from ._hardware import equivalent_volts, true_volts
from ._layout import Layout, MappedStage
from ._periphery import Converter, Quantiser

TIE = 1e-12
"""The share of its range that is added to the input of a DAC that comes first, so ties go up."""


@dataclass(frozen=True, eq=False)
class Readout:
    """A mapped stage between its converters, whose ranges are settled.

    One product is a list of `reads`. Every row of tiles gives their weighted sum in volts, which
    its entry in `tile_adcs` converts, if there are any. Those are added over the tile rows, and
    `adc`, if there is one, converts that sum. With `each_read`, the ADCs convert every read, and
    the weighted sum comes last. The encoding is the DAC's, so a later stage has one plain read.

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
        """The reads that make the outputs of one product, for rows of input volts.

        They cause its power too, unless the inputs are `pulsed`: see `loads`.
        """
        hardware, driven = self.stage.hardware, self.driven(inputs)
        if self.dac is None:
            return [Read(driven)]
        if not self.pulsed:
            shifts = digit_shifts(hardware.encoding, self.dac)
            return serial_reads(self.dac, driven, shifts) if len(shifts) > 1 else [Read(driven)]
        if not (hardware.read_noise or hardware.nonlinearity):
            return [Read(driven, duration=0.0)]
        widths = pulse_widths(self.dac, driven)
        height = equivalent_volts(hardware, np.asarray(self.dac.full_scale))
        reads = [Read(height * widths, duration=0.0)]
        if hardware.read_noise:
            reads = noisy_pulse_reads(widths, height)
        return [read._replace(volts=true_volts(hardware, read.volts)) for read in reads]

    def loads(self, inputs: Array) -> Iterator[Read]:
        """Reads of any numbers of rows, whose power adds up to that of all the rows' products."""
        if self.dac is None or not self.pulsed:
            for duration, reads in groupby(self.reads(inputs), attrgetter("duration")):
                yield Read(np.vstack([read.volts for read in reads]), duration=duration)
            return
        widths, height = pulse_widths(self.dac, self.driven(inputs)), self.dac.full_scale
        if self.stage.hardware.nonlinearity:
            yield from pulse_slots(widths, height)
        else:
            yield Read(height * overlap_rows(widths, self.stage.tile_lines))

    @property
    def pulsed(self) -> bool:
        """Whether the inputs are the widths of pulses."""
        return self.dac is not None and self.stage.hardware.encoding == PULSE_WIDTH

    @cached_property
    def _idle_reads(self) -> list[Read]:
        return self.reads(np.zeros((1, self.stage.lines)))

    @property
    def single_read(self) -> bool:
        """Whether a product is one read of the `driven` volts, with weight and duration 1."""
        return [(read.weight, read.duration) for read in self._idle_reads] == [(1, 1)]

    @property
    def each_read(self) -> bool:
        """Whether the stage has ADCs that convert each of several reads."""
        chosen = self.stage.hardware.adc_each_read and bool(self.adc or self.tile_adcs)
        return chosen and not (self.single_read or self.pulsed)

    @property
    def merges(self) -> bool:
        """Whether the outputs are those of one read of the `merged` volts.

        The TIAs' noise is then `noise_gain` times that of one read.
        """
        return self.single_read or not (self.each_read or self.stage.hardware.read_noise)

    def merged(self, inputs: Array) -> Array:
        """The volts that drive the weighted sum of the reads' currents through any device."""
        hardware = self.stage.hardware
        if self.single_read or hardware.nonlinearity is None:
            return self.driven(inputs)
        parts = (r.weight * equivalent_volts(hardware, r.volts) for r in self.reads(inputs))
        return true_volts(hardware, np.asarray(sum(parts)))

    @property
    def noise_gain(self) -> float:
        """The factor from one read to their sum, for the size of noise that is new in each."""
        return math.hypot(*(read.weight for read in self._idle_reads))

    def peak(self, inputs: Array) -> float:
        """The greatest voltage that `inputs` put on a word line."""
        return max(peak(volts) for volts, _ in self._held(inputs))

    def _held(self, inputs: Array) -> list[tuple[Array, Array | float]]:
        """The volts that the word lines really hold, each with how long, in read times."""
        if self.dac is None or not self.pulsed:
            return [(read.volts, read.duration) for read in self.reads(inputs)]
        widths = pulse_widths(self.dac, self.driven(inputs))
        return [(np.sign(widths) * self.dac.full_scale, np.abs(widths))]

    def supply_and_heat(self, inputs: Array) -> Array:
        """The watts that the supply delivers to the arrays, and their heat, summed over the rows.

        Both are those of the target conductances behind ideal wires. A line that is driven above
        the supply is charged at its own voltage.
        """
        stage, hardware = self.stage, self.stage.hardware
        siemens, watts = np.zeros(stage.lines), np.zeros(2)
        for part, columns in product(stage.slices, stage.column_blocks()):
            siemens += stage.replicas * part.targets(columns).sum(axis=(0, 2))
        for volts, duration in self._held(inputs):
            size = np.abs(volts)
            amperes = duration * equivalent_volts(hardware, size) * siemens
            watts += [np.vdot(v, amperes) for v in (np.maximum(size, hardware.supply or 0), size)]
        return watts

    def converted(self, total: Array) -> Array:
        """The stage's outputs, from the volts summed over the tile rows."""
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
        for volts, weight, _ in (
            self.reads(inputs) if self.each_read else [Read(self.merged(inputs))]
        ):
            volts = equivalent_volts(self.stage.hardware, volts)
            if not self.tile_adcs:
                total += weight * self.converted(volts @ weights(self.stage))
            for adc, row in zip(self.tile_adcs, self.stage.tile_rows, strict=False):
                total += weight * adc.convert(volts[:, row.lines] @ weights(row.stage))
        return total * (self.stage.kappa > 0)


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
