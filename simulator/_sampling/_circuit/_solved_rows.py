"""Lets a tile solve no more rows of a batch than it has word lines."""

from collections.abc import Callable
from itertools import cycle

import numpy as np

from ..._base import Array
from .._vectors import LANES

_PRODUCTS_AT_ONCE = 1 << 26
"""Beyond this, chips are taken one at a time, so that Ctrl-C is answered between them."""


class SolvedRows:
    """The voltages to solve for in place of `x`, which is groups × rows × lines × (LANES or 1).

    With `reduce`, and more rows than lines, they are R of each chip's x = Q·R. The circuit is
    linear, so the currents of x are Q times those of R, and both cause the same heat.
    """

    def __init__(self, x: Array, check: Callable[[], None], *, reduce: bool) -> None:
        groups, rows, lines, lanes = x.shape
        self.voltages, self._check = x, check
        self._mixes: list[Array] = []
        if not reduce or rows <= lines:
            return
        self.voltages = np.empty((groups, lines, lines, lanes))
        step = LANES if rows * lines * lines * LANES < _PRODUCTS_AT_ONCE else 1
        self._chips = [slice(first, first + step) for first in range(0, LANES, step)]
        for chips in self._chips[:lanes]:
            check()
            by_chip = np.moveaxis(x[..., chips], 3, 1)
            mix, triangle = np.linalg.qr(by_chip)
            # A row of zeros must give exactly 0, or a one-bit ADC would read the rounding.
            self._mixes.append(mix * by_chip.any(axis=3, keepdims=True))
            self.voltages[..., chips] = np.moveaxis(triangle, 1, 3)

    def restore(self, currents: Array) -> Array:
        """From the currents of `voltages`, groups × rows × columns × LANES, those of `x`."""
        if not self._mixes:
            return currents
        groups, _, columns, _ = currents.shape
        whole = np.empty((groups, self._mixes[0].shape[2], columns, LANES))
        for chips, mix in zip(self._chips, cycle(self._mixes)):
            self._check()
            whole[..., chips] = np.moveaxis(
                mix @ np.moveaxis(currents[..., chips], 3, 1).copy(), 1, 3
            )
        return whole
