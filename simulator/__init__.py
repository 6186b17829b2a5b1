"""What the hardware is, and the Monte Carlo that runs it."""

from . import noise
from ._design import Design, Stage
from ._errors import InputError, SimulationError, XbarmcWarning
from ._example import paper_example
from ._hardware import Hardware
from ._periphery import Converter, Wires
from ._schemes import baseline, flas

__all__ = [
    "Converter",
    "Design",
    "Hardware",
    "InputError",
    "SimulationError",
    "Stage",
    "Wires",
    "XbarmcWarning",
    "baseline",
    "flas",
    "noise",
    "paper_example",
]
