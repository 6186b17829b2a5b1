"""Wires, tiles and converters. Only a run that has one of them imports this."""

from ._circuit import Circuit

__all__ = ["Circuit"]
