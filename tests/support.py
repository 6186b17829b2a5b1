"""Cases and helpers that several test files share."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
A = [[1, -2], [0.5, 3], [-1, 0.25]]
B = [0.1, 0.2, 0.05]


def shared_data(name):
    """A reference data file kept beside the checkout. The test skips where it is absent."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the reference data {name} is not beside this checkout")
    return path
