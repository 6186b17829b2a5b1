"""Optima under the paper's noise, with bounds that prove them."""

from ._branching import Choice, least_power, most_replicas
from ._paper_model import PROOF, PaperModel
from ._scales import LEAST_FRACTION

__all__ = ["LEAST_FRACTION", "PROOF", "Choice", "PaperModel", "least_power", "most_replicas"]
