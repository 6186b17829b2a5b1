"""Tables of measurements, as labs record them."""

from ._pairs import MOST_SUMMARY_LEVELS, Measurements, read_pairs
from ._roles import role_of

__all__ = ["MOST_SUMMARY_LEVELS", "Measurements", "read_pairs", "role_of"]
