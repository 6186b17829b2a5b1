"""The `xbarmc` command, and the file readers behind it."""

import importlib
from typing import TYPE_CHECKING, Any

from ._main import main

if TYPE_CHECKING:
    from xbarmc.simulator import read_inputs, read_matrix

    from ._study_file import load_study

__all__ = [
    "load_study",
    "main",
    "read_inputs",
    "read_matrix",
]


def __getattr__(name: str) -> Any:
    # On first use, so that `xbarmc --help` does not wait for NumPy.
    if name in ("read_inputs", "read_matrix"):
        return getattr(importlib.import_module("..simulator", __name__), name)
    if name == "load_study":
        from ._study_file import load_study

        return load_study
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
