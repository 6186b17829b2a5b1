"""What a simulation gathers and returns."""

from ._chips import Chips, Histogram, Interval
from ._run import Estimate, Run, summarise
from ._tally import Block, Reference, Tally

__all__ = [
    "Block", "Chips", "Estimate", "Histogram", "Interval", "Reference", "Run", "Tally", "summarise",
]  # fmt: skip
