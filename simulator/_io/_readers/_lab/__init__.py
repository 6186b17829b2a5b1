"""Tables of measurements, as labs record them."""

from ._pairs import read_pairs
from ._roles import role_of

__all__ = ["read_pairs", "role_of"]
