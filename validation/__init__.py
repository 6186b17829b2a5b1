"""Simulation against theory: verdicts, support for pytest and Hypothesis, and studies."""

from importlib import import_module
from typing import TYPE_CHECKING

# pytest imports this package in every test suite, so each name loads on first use.
# A public name stands in each of these two lists.
if TYPE_CHECKING:
    from ._network import NetworkReport as NetworkReport
    from ._network import NetworkTable as NetworkTable
    from ._network import assert_network_agrees as assert_network_agrees
    from ._network import compare_network as compare_network
    from ._network import evaluate_network as evaluate_network
    from ._studies import Crossing as Crossing
    from ._studies import Finding as Finding
    from ._studies import Frontier as Frontier
    from ._studies import FrontierPoint as FrontierPoint
    from ._studies import ModelTable as ModelTable
    from ._studies import NoiseFit as NoiseFit
    from ._studies import Reproduction as Reproduction
    from ._studies import TiaSweep as TiaSweep
    from ._studies import compare as compare
    from ._studies import fit_noise as fit_noise
    from ._studies import frontier as frontier
    from ._studies import reproduce_paper as reproduce_paper
    from ._studies import tia_sweep as tia_sweep
    from ._sweep import Study as Study
    from ._sweep import Sweep as Sweep
    from ._sweep import sweep as sweep
    from ._verdict import Comparison as Comparison
    from ._verdict import Confirmation as Confirmation
    from ._verdict import Report as Report
    from ._verdict import assert_agrees as assert_agrees
    from ._verdict import confirm as confirm
    from ._verdict import validate as validate
    from ._verdict import validate_samples as validate_samples

_NAMES = {
    "_verdict": "Comparison Confirmation Report assert_agrees confirm validate validate_samples",
    "_network": "NetworkReport NetworkTable assert_network_agrees compare_network evaluate_network",
    "_studies": "Crossing Finding Frontier FrontierPoint ModelTable NoiseFit Reproduction TiaSweep "
    "compare fit_noise frontier reproduce_paper tia_sweep",
    "_sweep": "Study Sweep sweep",
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names.split()}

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
