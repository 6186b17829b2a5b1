"""The design of least power for an error, or of least error for a power."""

from ._buildable import past_v_max
from ._catalogue import (
    CATALOGUE,
    PAPER_SCHEMES,
    SCHEMES,
    check_fixed,
    check_scheme,
    check_schemes,
    fixed_design,
)
from ._optimum import (
    NoLeastPower,
    Optimum,
    OutOfReach,
    TooNarrow,
    Unchecked,
    notes_in,
    warn_of_optima,
)
from ._search import Optimizer, check_nmse, check_one_limit

__all__ = [
    "CATALOGUE", "PAPER_SCHEMES", "SCHEMES", "NoLeastPower", "Optimizer", "Optimum", "OutOfReach",
    "TooNarrow", "Unchecked", "check_fixed", "check_nmse", "check_one_limit", "check_scheme",
    "check_schemes", "fixed_design", "notes_in", "past_v_max", "warn_of_optima",
]  # fmt: skip
