"""Closed forms for error and power, and the optimisers built on them."""

from ._optimizer import Optimum, optimize
from ._predict import Prediction, predict

__all__ = [
    "Optimum",
    "Prediction",
    "optimize",
    "predict",
]
