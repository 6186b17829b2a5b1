"""Simulation against theory: verdicts, support for pytest and Hypothesis, and studies."""

from ._report import Report
from ._validate import validate

__all__ = [
    "Report",
    "validate",
]
