"""Names for arrays and settings that depend on their contents alone."""

import hashlib
import json
from typing import Any

import numpy as np

from ._checks import Array


def digest_of_array(array: Array) -> str:
    """A digest of the shape and the values."""
    digest = hashlib.sha256(repr(array.shape).encode())
    digest.update(np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()[:32]


def digest_of(*data: Any) -> str:
    """A digest of plain JSON data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]
