"""One array with resistive lines, solved exactly by eliminating one word line after another.

Seen from the bit lines, the rows down to any one are a source with an admittance matrix. A pass
down the array builds those, and a pass back up gives every voltage. No step divides by a
resistance, so any may be zero.
"""

from collections.abc import Iterator

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware


class _WordLine:
    """One row of devices, with the segments and the driver that feed them."""

    def __init__(self, g: Array, r_word: float, r_driver: float) -> None:
        self._leak, self._bands = r_word * g[:, None], np.full((3, len(g)), -1.0)
        self._bands[1] = 2 + r_word * g
        self._bands[1, -1] -= 1
        self._reach = 1 - self._along(np.ones((len(g), 1)))
        feed = g * self._reach[:, 0]
        self.feed = feed / (1 + r_driver * feed.sum())
        """The devices' currents for one volt at the source, with the bit lines at zero."""
        self._driver = r_driver * self.feed

    def drop(self, volts: Array) -> Array:
        """What the line loses up to each device, of the `volts` from the source to its bit line."""
        return np.asarray(self._along(volts) + self._reach * (self._driver @ volts))

    def _along(self, volts: Array) -> Array:
        from scipy.linalg import solve_banded

        return np.asarray(solve_banded((1, 1), self._bands, self._leak * volts, check_finite=False))


class Ladder:
    """The circuit of the conductances `g`, lines × columns. It takes lines × columns³ steps."""

    def __init__(self, g: Array, hardware: Hardware) -> None:
        wires, unit = hardware.wires, np.eye(g.shape[1])
        r_word, self._r_bit = (wires.r_word, wires.r_bit) if wires else (0.0, 0.0)
        self._lines = [_WordLine(row, r_word, hardware.r_driver) for row in g]
        # For each row, the share of the currents so far that passes the segments below it.
        self._passes, passed = [], unit
        for row, line in zip(g, self._lines, strict=True):
            if self._r_bit:
                admittance = row[:, None] * (unit - line.drop(unit))
                passed = np.linalg.inv(2 * unit - passed + self._r_bit * admittance)
            self._passes.append(passed)

    def shares(self) -> Iterator[Array]:
        """From the last row up: the share of each device's current that reaches each output.

        By reciprocity, that is the voltage across the device when the output is driven at 1 V.
        """
        bits = np.eye(len(self._passes[0]))
        for line, passed in zip(self._lines[::-1], self._passes[::-1], strict=True):
            bits = passed @ bits
            yield bits - line.drop(bits)

    def losses(self, inputs: Array) -> Iterator[Array]:
        """From the last row up: the volts that the wires take from each device, for each input."""
        sources, current = [], np.zeros((len(self._passes[0]), len(inputs)))
        for line, passed, volts in zip(self._lines, self._passes, inputs.T, strict=True):
            current = passed @ (current + np.outer(line.feed, volts))
            sources.append(current)
        bits = np.zeros_like(current)
        for index in reversed(range(len(sources))):
            bits = self._passes[index] @ bits + self._r_bit * sources.pop()
            yield bits + self._lines[index].drop(inputs[:, index] - bits)
