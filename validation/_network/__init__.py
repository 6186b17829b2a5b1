"""A network simulated beside its theory, and compared over noise models and time."""

from ._evaluate import Workload, evaluate_network
from ._network_report import NetworkReport
from ._network_table import NetworkTable, compare_network

__all__ = ["NetworkReport", "NetworkTable", "Workload", "compare_network", "evaluate_network"]
