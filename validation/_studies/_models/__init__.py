"""One matrix under many noise models."""

from ._compare import DEFAULT_NMSE, compare

__all__ = ["DEFAULT_NMSE", "compare"]
