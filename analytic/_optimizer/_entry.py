"""The one way to get a scheme's optimiser, which every command and study takes."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Protocol, Self

from xbarmc.simulator._base import Array, InputError
from xbarmc.simulator._model import Hardware

from ._catalogue import CATALOGUE, check_scheme, check_schemes
from ._chip_fit import ChipFit
from ._least_energy import EnergyFit
from ._optimum import Optimum
from ._search import Optimizer
from ._tuner import Tuner

FIGURES = {kind.figure: kind for kind in (ChipFit, EnergyFit)}


class SchemeOptimizer(Protocol):
    """All that is asked of a scheme's optimiser. `Optimizer` says what each part means."""

    scheme: str
    matrix: Array
    batch: Array

    @property
    def hardware(self) -> Hardware: ...
    @property
    def least_nmse(self) -> float | None: ...
    def with_r_tia(self, ohms: float) -> Self: ...
    def within(self, nmse: object, power: object) -> Optimum: ...
    def least_power(self, nmse: object) -> Optimum: ...
    def least_error(self, power: object) -> Optimum: ...


def check_minimize(value: object) -> str:
    if not isinstance(value, str) or value not in FIGURES:
        raise InputError(f"minimize must be {' or '.join(FIGURES)}, not {value!r}")
    return value


def check_compensate(value: object) -> bool:
    if value not in (True, False):
        raise InputError(f"compensate must be true or false, not {value!r}")
    return bool(value)


def optimizer_for(
    matrix: Any, inputs: Any, hardware: Hardware | None, scheme: str, *,
    factors: tuple[Any, Any] | None = None, held_out: Any = None, compensate: bool = True,
    minimize: str = "power",
) -> SchemeOptimizer:  # fmt: skip
    """With `minimize="energy"`, its `least_power` gives the design of least energy."""
    kind, compensate = FIGURES[check_minimize(minimize)], check_compensate(compensate)
    options = {"factors": factors, "held_out": held_out}
    if check_scheme(scheme) == Tuner.scheme:
        return Tuner(matrix, inputs, hardware, partial(kind, compensate=compensate), **options)
    return kind(Optimizer(matrix, inputs, hardware, scheme, **options), compensate)


def optimizers_for(
    matrix: Any, inputs: Any, hardware: Hardware | None, schemes: str | Iterable[str], *,
    factors: tuple[Any, Any] | None = None, **options: Any,
) -> list[SchemeOptimizer]:  # fmt: skip
    """One for each scheme. Beside other schemes, the baseline ignores the `factors`."""
    names = check_schemes(schemes)
    own = {name: factors for name in names if CATALOGUE[name].ranked or len(names) == 1}
    return [
        optimizer_for(matrix, inputs, hardware, name, factors=own.get(name), **options)
        for name in names
    ]
