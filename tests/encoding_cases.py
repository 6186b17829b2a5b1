"""An input encoding of several reads, for tests to patch in."""

import numpy as np

from xbarmc.simulator._model._readout import Read


def two_reads(readout, inputs):
    """In the place of `Readout.reads`: the DAC's codes as two digits, the second read for less."""
    if readout.dac is None:
        return [Read(inputs)]
    top, steps = readout.dac.full_scale, readout.dac.steps
    volts = readout.driven(inputs)
    digits = np.divmod(np.rint(abs(volts) / top * steps), 4)
    return [
        Read(np.sign(volts) * top * digit / 3, weight, duration)
        for digit, weight, duration in zip(digits, (12 / steps, 3 / steps), (1, 0.5), strict=True)
    ]
