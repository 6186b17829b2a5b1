"""The first-order theory of a whole network, and its design of least power."""

from ._accuracy import accuracy_tolerance
from ._first_order import NETWORK_TOLERANCE, NetworkPrediction, predict_network
from ._least_energy import EnergyOptimizer
from ._least_power import NETWORK_SCHEMES, NetworkOptimizer, NetworkOptimum, with_scheme
from ._optimize import UNSTATED_SCHEME, optimize_network, optimizer_for

__all__ = [
    "NETWORK_SCHEMES", "NETWORK_TOLERANCE", "UNSTATED_SCHEME", "EnergyOptimizer",
    "NetworkOptimizer", "NetworkOptimum", "NetworkPrediction", "accuracy_tolerance",
    "optimize_network", "optimizer_for", "predict_network", "with_scheme",
]  # fmt: skip
