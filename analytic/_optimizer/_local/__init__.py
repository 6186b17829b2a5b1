"""Local optima on any devices' own moments."""

from ._refine import Refiner
from ._response import MomentTable
from ._scaling import Goal
from ._scan import Scan

__all__ = ["Goal", "MomentTable", "Refiner", "Scan"]
