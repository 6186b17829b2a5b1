"""The first-order theory of a whole network, and its design of least power."""

from ._accuracy import accuracy_tolerance
from ._first_order import NETWORK_TOLERANCE, NetworkPrediction, predict_network
from ._least_power import (
    NETWORK_SCHEMES,
    NetworkOptimizer,
    NetworkOptimum,
    optimize_network,
    with_scheme,
)

__all__ = [
    "NETWORK_SCHEMES", "NETWORK_TOLERANCE", "NetworkOptimizer", "NetworkOptimum",
    "NetworkPrediction", "accuracy_tolerance", "optimize_network", "predict_network", "with_scheme",
]  # fmt: skip
