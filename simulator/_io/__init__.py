"""Stored designs and noise laws, exported conductances, and netlists."""

from ._design_file import load_design, save_design
from ._export import conductance_suffix, save_conductances
from ._netlist import sample_netlist, save_netlist
from ._noise_file import load, save
from ._serial import to_data

__all__ = [
    "conductance_suffix", "load", "load_design", "sample_netlist", "save", "save_conductances",
    "save_design", "save_netlist", "to_data",
]  # fmt: skip
