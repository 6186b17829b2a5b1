"""What a simulation gathers and returns."""

from ._chips import Histogram
from ._run import Estimate, Run, summarise
from ._tally import Block, Reference, Tally

__all__ = ["Block", "Estimate", "Histogram", "Reference", "Run", "Tally", "summarise"]
