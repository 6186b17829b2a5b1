"""What each choice of a layer's DACs and ADCs adds to a network's error, to first order.

A converter's error δ on a column is no noise: neighbouring products are clipped together, and what
a ReLU discards costs nothing. So for each input, the real δ meets the real gradient d, as Σ d·δ.
The constant on each column that makes those sums least is the correction of its bias.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Converter, Quantiser
from xbarmc.simulator._network import Crossbar, NetworkLayer

_BITS = range(2, 17)
"""The default costs make a DAC of one bit free, which no driver is, so it is never chosen."""
_CLIPPED_BITS = 7
"""Finer converters only get the two widest ranges."""
_STEP = 1.25
_SHARES_OF_PEAK = {"dac": _STEP ** -np.arange(8.0), "adc": _STEP ** -np.arange(-2.0, 8.0)}
"""From the widest. A DAC's range ends at the peak, which is the greatest voltage allowed."""
_ROWS_FOR_OWN_RANGES = 500
"""With fewer rows, new inputs would often pass a column's own peak, so all columns share one."""
_LEAST_RANGE = 0.05
"""A column's own range is at least this share of the widest."""
_DAMPING = 0.01
"""This share of the mean column's weight holds back the correction of a dormant one."""


class Option(NamedTuple):
    """A `converter` with each group's range in volts. A stated one has no `tops` of ours."""

    converter: Converter
    tops: Sequence[Array] | None = None


class ConverterErrors:
    """The `options` for a layer's "dac" or "adc", and the errors of each.

    `blocks` have the layer's digital steps. Call `add` for each batch of inputs, then `finish`.

    Attributes:
        errors: For each option, the squared error of the network's outputs, summed over inputs.
        cautious: The same if half of the inputs were a quarter larger, where that is more.
        corrections: Options × groups × columns, the volts to add to the layer's outputs.
    """

    errors: Array
    cautious: Array
    corrections: Array

    def __init__(self, kind: str, layer: NetworkLayer, blocks: Sequence[Crossbar]) -> None:
        self._kind, self._blocks = kind, blocks
        stated = getattr(blocks[0].design.hardware, kind)
        self._raw = blocks[0].layout.dac_first if stated else bool(layer.peaks.min() >= 0)
        """Whether the DAC comes before the digital steps."""
        self.options = [Option(stated)] if stated else self._free_options(layer)
        shape = len(self.options), layer.shape[0], layer.shape[2]
        self._squares, self._overlaps = np.zeros(shape), np.zeros(shape)
        self._totals: list[Array] = []
        self._constants: list[Array] = []

    def add(self, volts: Array, gradients: Array) -> None:
        """Take in some inputs, as `Tape.by_column` gives them."""
        groups, count, _, directions, _ = gradients.shape
        constants = gradients.sum(axis=4, dtype=np.float64)
        totals = np.zeros((len(self.options), count, directions))
        for group, block in enumerate(self._blocks):
            seen = self._seen(block, volts[group].reshape(-1, volts.shape[-1])).astype(volts.dtype)
            weights = (block.design.matrix if self._raw else block.layout.matrix).astype(seen.dtype)
            for index, (converter, tops) in enumerate(self.options):
                own = getattr(block.readout, self._kind)
                if tops is not None:
                    own = Quantiser(converter.bits, tops[group], converter.signed)
                if own is None or (self._kind == "adc" and block.readout.each_read):
                    continue  # ADCs on tiles or reads are left to the check of the whole chip.
                error = own._replace(full_scale=np.asarray(own.full_scale, seen.dtype)).convert(
                    seen
                )
                error -= seen
                error = weights.T @ error.T if self._kind == "dac" else error.T
                error = error.reshape(len(error), count, -1).swapaxes(0, 1)
                moved = np.einsum("ikdp,ikp->ikd", gradients[group], np.ascontiguousarray(error))
                self._squares[index, group] += np.square(moved, dtype=np.float64).sum(axis=(0, 2))
                self._overlaps[index, group] += (moved * constants[group]).sum(axis=(0, 2))
                totals[index] += moved.sum(axis=1)
        self._totals.append(totals.reshape(len(totals), -1))
        self._constants.append(constants.swapaxes(1, 2).reshape(groups, -1, count * directions))

    def finish(self) -> None:
        """Work out the attributes."""
        constants = np.concatenate(self._constants, axis=2)
        weights = np.square(constants).sum(axis=2)
        shifts = -self._overlaps / (weights + (_DAMPING * weights.mean() or 1.0))
        apart = (self._squares + shifts * (2 * self._overlaps + shifts * weights)).sum(axis=(1, 2))
        together = np.hstack(self._totals) + np.tensordot(shifts, constants, axes=2)
        # Columns that cancel on these few inputs will not on others.
        errors = np.maximum(apart, np.square(together).sum(axis=1))
        self.errors = errors / self._blocks[0].design.input_scale ** 2
        self.corrections, self.cautious = shifts, self.errors.copy()
        for index, (wide, narrow) in enumerate(zip(self.options, self.options[1:], strict=False)):
            if wide.converter == narrow.converter:
                self.cautious[index] = max(
                    self.errors[index], self.errors[index : index + 2].mean()
                )
        self._totals, self._constants = [], []

    def _seen(self, block: Crossbar, volts: Array) -> Array:
        """The noise-free signal at the converter, for rows of raw input volts."""
        if self._kind == "adc":
            return block.layout.before(volts) @ block.layout.matrix
        return volts if self._raw else block.layout.before(volts)

    def _free_options(self, layer: NetworkLayer) -> list[Option]:
        signals = [
            self._seen(block, rows.astype(np.float64) * block.design.input_scale)
            for block, rows in zip(self._blocks, layer.peaks, strict=True)
        ]
        peaks = np.abs(signals).max(axis=1)
        signed = bool(np.min(signals) < 0) or (self._kind == "dac" and not self._raw)
        per_column = self._kind == "adc" and layer.typical.shape[1] >= _ROWS_FOR_OWN_RANGES
        tops = np.maximum(peaks if per_column else peaks.max(axis=1), _LEAST_RANGE * peaks.max())
        return [
            Option(
                Converter(bits, signed=signed, per_column=per_column, calibration="least-error"),
                list(share * tops),
            )
            for bits in _BITS
            for share in _SHARES_OF_PEAK[self._kind][: None if bits <= _CLIPPED_BITS else 2]
        ]
