"""Designs for the chip as it is built: with its wires, converters and devices' bias."""

from ._chip_fit import ChipFit
from ._least_energy import EnergyFit, check_read_time

__all__ = ["ChipFit", "EnergyFit", "check_read_time"]
