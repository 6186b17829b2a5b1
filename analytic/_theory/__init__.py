"""Error and power in closed form: the paper's theorems, and the moments of real devices."""

from ._arrays import LARGEST_SIDE, effective_weights, is_solvable
from ._codes import step_of
from ._moments import device_moments, power_is_free
from ._predict import (
    THEORIES,
    Exactness,
    Prediction,
    Theory,
    check_theory,
    evaluate,
    ideal_circuit_note,
    predict,
)
from ._programming import NoTheoryError
from ._theorems import paper_sigma

__all__ = [
    "LARGEST_SIDE", "THEORIES", "Exactness", "NoTheoryError", "Prediction", "Theory",
    "check_theory", "device_moments", "effective_weights", "evaluate", "ideal_circuit_note",
    "is_solvable", "paper_sigma", "power_is_free", "predict", "step_of",
]  # fmt: skip
