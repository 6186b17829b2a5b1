"""The theory of the chip as it is built: with its wires, drivers and converters."""

from ._arrays import LARGEST_SIDE, effective_weights, is_solvable
from ._codes import step_of
from ._passage import carry_built

__all__ = ["LARGEST_SIDE", "carry_built", "effective_weights", "is_solvable", "step_of"]
