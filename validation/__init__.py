"""Simulation against theory: verdicts, support for pytest and Hypothesis, and studies."""

from importlib import import_module
from typing import TYPE_CHECKING

# pytest imports this package in every test suite, so each name loads on first use.
# A public name takes one line in each of these two lists.
if TYPE_CHECKING:
    from ._assert import assert_agrees as assert_agrees
    from ._confirm import Confirmation as Confirmation
    from ._confirm import confirm as confirm
    from ._fit import NoiseFit as NoiseFit
    from ._fit import fit_noise as fit_noise
    from ._frontier import Frontier as Frontier
    from ._frontier import TiaSweep as TiaSweep
    from ._frontier import frontier as frontier
    from ._frontier import tia_sweep as tia_sweep
    from ._models import compare as compare
    from ._models_result import ModelTable as ModelTable
    from ._report import Report as Report
    from ._reproduction import Reproduction as Reproduction
    from ._reproduction import reproduce_paper as reproduce_paper
    from ._samples import validate_samples as validate_samples
    from ._sweep import Study as Study
    from ._sweep import Sweep as Sweep
    from ._sweep import sweep as sweep
    from ._validate import validate as validate

_MODULES = {
    "Confirmation": "_confirm",
    "Frontier": "_frontier",
    "ModelTable": "_models_result",
    "NoiseFit": "_fit",
    "Report": "_report",
    "Reproduction": "_reproduction",
    "Study": "_sweep",
    "Sweep": "_sweep",
    "TiaSweep": "_frontier",
    "assert_agrees": "_assert",
    "compare": "_models",
    "confirm": "_confirm",
    "fit_noise": "_fit",
    "frontier": "_frontier",
    "reproduce_paper": "_reproduction",
    "sweep": "_sweep",
    "tia_sweep": "_frontier",
    "validate": "_validate",
    "validate_samples": "_samples",
}

if not TYPE_CHECKING:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> object:
        if name == "strategies":
            return import_module(".strategies", __name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return sorted([*globals(), *_MODULES])
