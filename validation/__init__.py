"""Simulation against theory: verdicts, support for pytest and Hypothesis, and studies."""

from importlib import import_module
from typing import TYPE_CHECKING

# pytest imports this package in every test suite, so each name loads on first use.
# A public name stands in each of these two lists.
if TYPE_CHECKING:
    from ._network._evaluate import evaluate_network as evaluate_network
    from ._network._network_report import NetworkReport as NetworkReport
    from ._network._network_table import NetworkTable as NetworkTable
    from ._network._network_table import compare_network as compare_network
    from ._studies._fit import NoiseFit as NoiseFit
    from ._studies._fit import fit_noise as fit_noise
    from ._studies._frontier._curves import Crossing as Crossing
    from ._studies._frontier._curves import Frontier as Frontier
    from ._studies._frontier._curves import frontier as frontier
    from ._studies._frontier._points import FrontierPoint as FrontierPoint
    from ._studies._frontier._tia_sweep import TiaSweep as TiaSweep
    from ._studies._frontier._tia_sweep import tia_sweep as tia_sweep
    from ._studies._models._compare import compare as compare
    from ._studies._models._model_table import ModelTable as ModelTable
    from ._studies._paper._findings import Finding as Finding
    from ._studies._paper._reproduce import Reproduction as Reproduction
    from ._studies._paper._reproduce import reproduce_paper as reproduce_paper
    from ._studies._sweep._start import sweep as sweep
    from ._studies._sweep._study import Study as Study
    from ._studies._sweep._sweep_table import Sweep as Sweep
    from ._testing._assertion import assert_agrees as assert_agrees
    from ._verdict._comparison import Comparison as Comparison
    from ._verdict._confirm import Confirmation as Confirmation
    from ._verdict._confirm import confirm as confirm
    from ._verdict._report import Report as Report
    from ._verdict._samples import validate_samples as validate_samples
    from ._verdict._validate import validate as validate

_NAMES = {
    "_verdict._validate": "validate",
    "_verdict._samples": "validate_samples",
    "_verdict._report": "Report",
    "_verdict._comparison": "Comparison",
    "_verdict._confirm": "Confirmation confirm",
    "_testing._assertion": "assert_agrees",
    "_network._evaluate": "evaluate_network",
    "_network._network_report": "NetworkReport",
    "_network._network_table": "NetworkTable compare_network",
    "_studies._fit": "NoiseFit fit_noise",
    "_studies._frontier._curves": "Crossing Frontier frontier",
    "_studies._frontier._points": "FrontierPoint",
    "_studies._frontier._tia_sweep": "TiaSweep tia_sweep",
    "_studies._models._compare": "compare",
    "_studies._models._model_table": "ModelTable",
    "_studies._paper._findings": "Finding",
    "_studies._paper._reproduce": "Reproduction reproduce_paper",
    "_studies._sweep._start": "sweep",
    "_studies._sweep._study": "Study",
    "_studies._sweep._sweep_table": "Sweep",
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
