"""What a simulation gathers and returns."""

from ._chips import Chips, Histogram, Interval, clopper_pearson
from ._run import Block, Estimate, Reference, Run, Tally, summarise

__all__ = [
    "Block", "Chips", "Estimate", "Histogram", "Interval", "Reference", "Run", "Tally",
    "clopper_pearson", "summarise",
]  # fmt: skip
