"""Stored designs and noise laws, exported conductances, and netlists."""

from ._design_file import (
    DIGITAL_STEPS,
    Archive,
    Format,
    load_design,
    read_archive,
    save_design,
    write_archive,
)
from ._export import (
    conductance_suffix,
    digital_steps,
    hardware_json,
    has_periphery,
    periphery,
    periphery_columns,
    save_conductances,
    target_conductances,
    write_csv,
)
from ._serial import from_data, load, save, to_data
from ._spice import OperatingPoint, sample_netlist, save_netlist

__all__ = [
    "DIGITAL_STEPS", "Archive", "Format", "OperatingPoint", "conductance_suffix", "digital_steps",
    "from_data", "hardware_json", "has_periphery", "load", "load_design", "periphery",
    "periphery_columns", "read_archive", "sample_netlist", "save", "save_conductances",
    "save_design", "save_netlist", "target_conductances", "to_data", "write_archive", "write_csv",
]  # fmt: skip
