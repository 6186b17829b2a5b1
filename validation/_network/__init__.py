"""A network simulated beside its theory, and compared over noise models and time."""

from ._compare import NetworkTable, compare_network
from ._evaluate import Workload, class_notes, confirmed_optimum, evaluate_network
from ._report import NetworkReport

__all__ = [
    "NetworkReport", "NetworkTable", "Workload", "class_notes", "compare_network",
    "confirmed_optimum", "evaluate_network",
]  # fmt: skip
