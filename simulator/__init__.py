"""What the hardware is, and the Monte Carlo that runs it."""

from . import noise
from ._conductances import sample_conductances
from ._design import Design, Stage
from ._design_file import load_design, save_design
from ._errors import InputError, SimulationError, XbarmcWarning
from ._example import paper_example
from ._export import save_conductances, target_conductances
from ._hardware import Hardware
from ._netlist import save_netlist
from ._periphery import Converter, Wires
from ._run import Estimate, Run
from ._schemes import baseline, flas
from ._simulate import simulate
from ._twin import simulate_literally

__all__ = [
    "Converter",
    "Design",
    "Estimate",
    "Hardware",
    "InputError",
    "Run",
    "SimulationError",
    "Stage",
    "Wires",
    "XbarmcWarning",
    "baseline",
    "flas",
    "load_design",
    "noise",
    "paper_example",
    "sample_conductances",
    "save_conductances",
    "save_design",
    "save_netlist",
    "simulate",
    "simulate_literally",
    "target_conductances",
]
