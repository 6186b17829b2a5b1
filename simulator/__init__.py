"""What the hardware is, and the Monte Carlo that runs it."""

from . import noise
from ._base import InputError, OverdriveWarning, SimulationError, XbarmcWarning
from ._io import (
    OperatingPoint,
    load_design,
    save_conductances,
    save_design,
    save_netlist,
    target_conductances,
)
from ._model import (
    Converter,
    Costs,
    Counts,
    Design,
    Energy,
    Hardware,
    Power,
    Stage,
    Wires,
    baseline,
    calibrate,
    flas,
    paper_example,
)
from ._network import (
    Network,
    NetworkDesign,
    NetworkRun,
    load_network,
    map_network,
    read_model,
    sample_network,
    save_network,
    save_network_conductances,
    simulate_network,
)
from ._readers import Measurements, read_inputs, read_matrix, read_measurements
from ._results import Chips, Estimate, Interval, Run
from ._running import Samples, sample_conductances, simulate, simulate_literally

__all__ = [
    "Chips", "Converter", "Costs", "Counts", "Design", "Energy", "Estimate", "Hardware",
    "InputError", "Interval", "Measurements", "Network", "NetworkDesign", "NetworkRun",
    "OperatingPoint", "OverdriveWarning", "Power", "Run", "Samples", "SimulationError", "Stage",
    "Wires", "XbarmcWarning", "baseline", "calibrate", "flas", "load_design", "load_network",
    "map_network", "noise", "paper_example", "read_inputs", "read_matrix", "read_measurements",
    "read_model", "sample_conductances", "sample_network",
    "save_conductances", "save_design", "save_netlist",
    "save_network", "save_network_conductances", "simulate", "simulate_literally",
    "simulate_network", "target_conductances",
]  # fmt: skip
