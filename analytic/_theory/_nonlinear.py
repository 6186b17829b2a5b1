"""The moments of f(x) = V₀·sinh(x/V₀), in which an array of nonlinear devices is linear.

They are exact for a Gaussian voltage x, and so for one without noise. With a = E[x]/V₀ and
q = Var x/V₀²:

    E[f]     = V₀ sinh(a) exp(q/2)
    Var f    = V₀² (sinh²(a) exp(q) (exp(q) − 1) + (exp(2q) − 1)/2)
    E[x·f]   = E[x] E[f] + Var x cosh(a) exp(q/2)
"""

from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware, equivalent_volts


class Bent(NamedTuple):
    """Word-line voltages after the devices' curve.

    Attributes:
        mean, variance: Those of f: rows × lines.
        slope: The factor on each line's noise that gives f's variance, as a mean over the rows.
        dissipation: Each line's E[x·f] as a mean over the rows, which is its watts per siemens.
    """

    mean: Array
    variance: Array
    slope: Array
    dissipation: Array


def bend(hardware: Hardware, mean: Array, variance: Array | None) -> Bent:
    """The moments for Gaussian voltages of this `mean` and `variance`, rows × lines."""
    v0, variance = hardware.nonlinearity, np.zeros_like(mean) if variance is None else variance
    assert v0 is not None
    equivalent_volts(hardware, np.abs(mean) + 3 * np.sqrt(variance))  # It refuses an overflow.
    q = variance / v0**2
    bent = equivalent_volts(hardware, mean) * np.exp(q / 2)
    spread = bent**2 * np.expm1(q) + v0**2 / 2 * np.expm1(2 * q)
    before, after = variance.mean(axis=0), spread.mean(axis=0)
    slope = np.sqrt(np.divide(after, before, out=np.ones_like(before), where=before > 0))
    dissipation = mean * bent + variance * np.cosh(mean / v0) * np.exp(q / 2)
    return Bent(bent, spread, slope, dissipation.mean(axis=0))
