"""The design of least power for an error, or of least error for a power."""

from ._buildable import NARROW_NOTE
from ._optimize import optimize
from ._problem import SCHEMES, Optimizer, check_nmse
from ._result import Optimum

__all__ = ["NARROW_NOTE", "SCHEMES", "Optimizer", "Optimum", "check_nmse", "optimize"]
