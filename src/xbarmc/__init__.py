"""Monte Carlo simulation of memristor crossbars, checked against closed-form theory.

`simulator` describes and samples designs, `analytic` predicts and optimises them, `validation`
holds one against the other, and `cli` is the command. Each is imported on first use.

PYTEST_DONT_REWRITE, or pytest warns any program that imports this before it calls `pytest.main`.
"""

import importlib
import os
from types import ModuleType
from typing import TYPE_CHECKING

__version__ = "0.1.0"
__all__ = ["analytic", "cli", "simulator", "validation"]

if not os.path.isdir(os.path.join(__path__[0], "simulator")):
    # A checkout without symbolic links, as git makes on Windows: the folders are at its top.
    __path__.append(os.path.dirname(os.path.dirname(__path__[0])))

if TYPE_CHECKING:
    from . import analytic, cli, simulator, validation
else:

    def __getattr__(name: str) -> ModuleType:
        if name in __all__:
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
