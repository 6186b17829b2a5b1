"""Local optima on any devices' own moments."""

from ._refine import Refiner
from ._response import MomentTable
from ._scaling import STEPS, Goal
from ._scan import Scan

__all__ = ["STEPS", "Goal", "MomentTable", "Refiner", "Scan"]
