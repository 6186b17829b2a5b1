"""The design of least power for an error, or of least error for a power."""

from ._buildable import past_v_max
from ._catalogue import (
    ALL,
    CATALOGUE,
    PAPER_SCHEMES,
    SCHEMES,
    check_fixed,
    check_scheme,
    check_schemes,
    fixed_design,
)
from ._entry import (
    FIGURES,
    SchemeOptimizer,
    check_compensate,
    check_minimize,
    optimizer_for,
    optimizers_for,
)
from ._factors import condense
from ._optimum import (
    ChipNeeds,
    Compensated,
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
    "ALL", "CATALOGUE", "FIGURES", "PAPER_SCHEMES", "SCHEMES", "ChipNeeds", "Compensated",
    "NoLeastPower", "Optimizer", "Optimum", "OutOfReach", "SchemeOptimizer", "TooNarrow",
    "Unchecked", "check_compensate", "check_fixed", "check_minimize", "check_nmse",
    "check_one_limit", "check_scheme", "check_schemes", "condense", "fixed_design", "notes_in",
    "optimizer_for", "optimizers_for", "past_v_max", "warn_of_optima",
]  # fmt: skip
