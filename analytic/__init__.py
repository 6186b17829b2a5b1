"""Closed forms for error and power, and the optimisers built on them."""

from ._network import NetworkOptimum, NetworkPrediction, optimize_network, predict_network
from ._optimizer import Optimum, optimize
from ._theory import Prediction, predict

__all__ = [
    "NetworkOptimum", "NetworkPrediction", "Optimum", "Prediction", "optimize", "optimize_network",
    "predict", "predict_network",
]  # fmt: skip
