"""Closed forms for error and power, and the optimisers built on them."""

from ._network._first_order import NetworkPrediction, predict_network
from ._network._least_power import NetworkOptimum, optimize_network
from ._optimizer._optimize import optimize
from ._optimizer._optimum import Optimum
from ._theory._predict import Prediction, predict

__all__ = [
    "NetworkOptimum", "NetworkPrediction", "Optimum", "Prediction", "optimize", "optimize_network",
    "predict", "predict_network",
]  # fmt: skip
