"""The Monte Carlo of whole networks."""

from ._inference import DEFAULT_CHIPS, simulate_network
from ._network_run import NetworkRun, accuracy_name

__all__ = ["DEFAULT_CHIPS", "NetworkRun", "accuracy_name", "simulate_network"]
