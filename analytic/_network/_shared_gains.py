"""What the gains that devices share add to a network's error, to first order.

A gain multiplies the volts y that one array gives in one column. With d the gradient of an output
with respect to that column's volts, the output has the gradient Σ d·y over one input's products. An
array's gain has the sum of those over its columns, and the chip's the sum over all layers.
"""

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._network import Crossbar, NetworkDesign

from .._theory import device_moments


class SharedGains:
    """The mean weights of each array in the layers that have shared variation."""

    def __init__(self, design: NetworkDesign) -> None:
        self._layers = {
            name: [_Arrays(block) for block in blocks]
            for name, blocks in design.blocks.items()
            if blocks[0].design.hardware.variation
        }

    def errors(self, name: str, volts: Array, gradient: Array) -> Array:
        """What a layer's gains do to one output of the network.

        `volts` and `gradient` are groups × inputs × products × lines or columns. The result is
        2 × inputs: the variance from the gains of arrays and columns, and the signed deviation
        for one σ of the chip's gain, which adds up over the layers.
        """
        total = np.zeros((2, volts.shape[1]))
        for arrays, *own in zip(self._layers.get(name, ()), volts, gradient, strict=False):
            total += arrays.errors(*own)
        return total


class _Arrays:
    """The arrays of one crossbar, with ideal wires."""

    def __init__(self, block: Crossbar) -> None:
        stage, sizes = block.stage, block.design.hardware.variation
        assert sizes is not None
        self._sizes, self._built, self._rows = sizes, stage.built, []
        self._tiles = np.flatnonzero(np.diff(stage.tile_numbers(stage.built), prepend=-1))
        """Where each tile starts among the built columns."""
        for _, lines, part in stage.tile_rows if len(stage.built) else ():
            targets = part.targets(stage.built)
            means = targets + device_moments(part.hardware, targets)[0]
            ohms = stage.gain / part.kappa[stage.built] / block.design.input_scale
            self._rows.append((lines, means * ohms, part.replicas))

    def errors(self, volts: Array, gradient: Array) -> Array:
        """`SharedGains.errors` for one group."""
        sizes, gradient = self._sizes, gradient[..., self._built]
        apart, chip = total = np.zeros((2, len(volts)))
        for lines, weights, replicas in self._rows:
            rows = volts[..., lines].reshape(-1, weights.shape[1])
            outputs = (rows @ weights.astype(rows.dtype)).reshape(2, *gradient.shape)
            by_column = np.einsum("sipk,ipk->sik", outputs, gradient).astype(np.float64)
            by_array = np.add.reduceat(by_column, self._tiles, axis=2)
            apart += np.square(sizes.column * by_column).sum(axis=(0, 2)) / replicas
            apart += np.square(sizes.array * by_array).sum(axis=(0, 2)) / replicas
            chip += sizes.chip * (by_array[0] - by_array[1]).sum(axis=1)
        return total
