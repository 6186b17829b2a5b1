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
from ._digital import cancelling_signs, centring_offset, digital_steps_on, second_moments
from ._entry import (
    FIGURES,
    SchemeOptimizer,
    check_compensate,
    check_minimize,
    optimizer_for,
    optimizers_for,
)
from ._factors import condense
from ._least_energy import check_read_time
from ._optimize import optimize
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
    "Unchecked", "cancelling_signs", "centring_offset", "check_compensate", "check_fixed",
    "check_minimize", "check_nmse", "check_one_limit", "check_read_time", "check_scheme",
    "check_schemes", "condense", "digital_steps_on", "fixed_design", "notes_in", "optimize",
    "optimizer_for", "optimizers_for", "past_v_max", "second_moments", "warn_of_optima",
]  # fmt: skip
