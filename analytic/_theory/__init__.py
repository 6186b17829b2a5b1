"""Error and power in closed form: the paper's theorems, and the moments of real devices."""

from ._moments import device_moments, power_is_free
from ._predict import (
    THEORIES,
    Exactness,
    Prediction,
    Theory,
    check_theory,
    evaluate,
    ideal_circuit_note,
)
from ._programming import NoTheoryError
from ._theorems import paper_sigma

__all__ = [
    "THEORIES", "Exactness", "NoTheoryError", "Prediction", "Theory", "check_theory",
    "device_moments", "evaluate", "ideal_circuit_note", "paper_sigma", "power_is_free",
]  # fmt: skip
