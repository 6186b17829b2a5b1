"""A network simulated beside its theory, and compared over noise models and time."""

from ._compare import NetworkTable, compare_network
from ._evaluate import Workload, evaluate_network
from ._report import NetworkReport

__all__ = ["NetworkReport", "NetworkTable", "Workload", "compare_network", "evaluate_network"]
