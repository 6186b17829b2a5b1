"""Designs for the chip as it is built: with its wires, converters and devices' bias."""

from ._chip_fit import ChipFit

__all__ = ["ChipFit"]
