"""Closed forms for error and power, and the optimisers built on them."""

from ._optimizer._optimize import optimize
from ._optimizer._optimum import Optimum
from ._theory._predict import Prediction, predict

__all__ = [
    "Optimum",
    "Prediction",
    "optimize",
    "predict",
]
