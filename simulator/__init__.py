"""What the hardware is, and the Monte Carlo that runs it."""

from . import noise
from ._base._errors import InputError, OverdriveWarning, SimulationError, XbarmcWarning
from ._io._design_file import load_design, save_design
from ._io._export import save_conductances, target_conductances
from ._io._netlist import OperatingPoint, save_netlist
from ._io._network._model_files import read_model
from ._io._network._network_file import load_network, save_network, save_network_conductances
from ._io._readers._lab import Measurements
from ._io._readers._measurements import read_measurements
from ._io._readers._read import read_inputs, read_matrix
from ._model._design import Design, Stage
from ._model._energy import Counts, Energy
from ._model._hardware import Hardware
from ._model._network._mapped import NetworkDesign, map_network
from ._model._network._trained import Network
from ._model._periphery import Converter, Costs, Wires
from ._model._problem import calibrate
from ._model._quantities import Power
from ._model._schemes import baseline, flas, paper_example
from ._results._chips import Chips, Interval
from ._results._run import Estimate, Run
from ._running._conductances import sample_conductances
from ._running._network._inference import simulate_network
from ._running._network._network_run import NetworkRun
from ._running._simulate import simulate
from ._running._twin import Samples, simulate_literally

__all__ = [
    "Chips",
    "Converter",
    "Costs",
    "Counts",
    "Design",
    "Energy",
    "Estimate",
    "Hardware",
    "InputError",
    "Interval",
    "Measurements",
    "Network",
    "NetworkDesign",
    "NetworkRun",
    "OperatingPoint",
    "OverdriveWarning",
    "Power",
    "Run",
    "Samples",
    "SimulationError",
    "Stage",
    "Wires",
    "XbarmcWarning",
    "baseline",
    "calibrate",
    "flas",
    "load_design",
    "load_network",
    "map_network",
    "noise",
    "paper_example",
    "read_inputs",
    "read_matrix",
    "read_measurements",
    "read_model",
    "sample_conductances",
    "save_conductances",
    "save_design",
    "save_netlist",
    "save_network",
    "save_network_conductances",
    "simulate",
    "simulate_literally",
    "simulate_network",
    "target_conductances",
]  # fmt: skip
