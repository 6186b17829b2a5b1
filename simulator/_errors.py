"""The errors and the warning that xbarmc raises."""

import importlib
import sys
import warnings
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


class SimulationError(RuntimeError):
    """A run that could not produce a number worth trusting."""


class MissingExtraError(ImportError):
    """An optional dependency is absent. The message says how to install it."""


class XbarmcWarning(UserWarning):
    """Input that is legal but probably not what was meant."""


def warn(message: str) -> None:
    """Issue an `XbarmcWarning` that points at the first caller outside the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("xbarmc."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, XbarmcWarning, stacklevel=level)


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}, which is not installed. "
            f'In your clone of xbarmc, run: pip install ".[{extra}]"'
        ) from error
