"""What a simulation gathers and returns."""

from ._chips import Histogram, Interval
from ._run import Estimate, Run, summarise
from ._tally import Block, Reference, Tally

__all__ = ["Block", "Estimate", "Histogram", "Interval", "Reference", "Run", "Tally", "summarise"]
