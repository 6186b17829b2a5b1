"""Simulation against theory: verdicts, support for pytest and Hypothesis, and studies."""

from ._confirm import Confirmation, confirm
from ._frontier import Frontier, TiaSweep, frontier, tia_sweep
from ._report import Report
from ._reproduction import Reproduction, reproduce_paper
from ._validate import validate

__all__ = [
    "Confirmation",
    "Frontier",
    "Report",
    "Reproduction",
    "TiaSweep",
    "confirm",
    "frontier",
    "reproduce_paper",
    "tia_sweep",
    "validate",
]
