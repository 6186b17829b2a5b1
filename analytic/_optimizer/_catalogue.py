"""The schemes by name: what the optimiser may choose from in each, and how one is built as told."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from xbarmc.simulator._base import Array, InputError, option
from xbarmc.simulator._model import Decomposition, Design, Hardware, baseline, decompose, flas

from ._buildable import greatest_drives
from ._factors import Factors, greatest_rank, own_factors, paper_factors, unfactored
from ._fitted import tuned_factors, variants

_Own = tuple[Any, Any] | None
_Families = tuple[list[Factors], list[str]]


class Scheme(NamedTuple):
    """`families` gives its factorisations, and notes on them, from the matrix, the batch, its
    condensed rows and any factors of the user's."""

    families: Callable[[Array, Array, Array, _Own], _Families]
    ranked: bool = True
    fitted: bool = False
    """Whether it is fitted to the inputs, so that it must be optimised and nothing is proven."""
    default: bool = True
    """Whether it is tried without being asked for."""


def _direct(matrix: Array, batch: Array, rows: Array, own: _Own) -> _Families:
    if own is not None:
        raise InputError("the baseline has no factors; leave them out, or choose a flas scheme")
    return [unfactored(matrix)], []


def _low_rank(matrix: Array, batch: Array, rows: Array, own: _Own) -> _Families:
    if own is not None:
        return [own_factors(matrix, rows, own)], []
    most = greatest_rank(matrix)
    return [paper_factors(decompose(matrix), rows, most)] if most else [], []


def _fitted_low_rank(matrix: Array, batch: Array, rows: Array, own: _Own) -> _Families:
    if own is not None:
        return variants(own_factors(matrix, rows, own), batch, rows), []
    return tuned_factors(matrix, batch, rows) if greatest_rank(matrix) else ([], [])


CATALOGUE = {
    "baseline": Scheme(_direct, ranked=False),
    "flas": Scheme(_low_rank),
    "flas-tuned": Scheme(_fitted_low_rank, fitted=True),
    # Its search starts from the baseline, and brings further factorisations of its own.
    "tuned": Scheme(_direct, fitted=True, default=False),
}
ALL = "all"
SCHEMES = tuple(name for name, scheme in CATALOGUE.items() if scheme.default)
PAPER_SCHEMES = tuple(name for name, scheme in CATALOGUE.items() if not scheme.fitted)


def check_scheme(name: object) -> str:
    if not isinstance(name, str) or name not in CATALOGUE:
        raise InputError(f"scheme must be one of {', '.join(CATALOGUE)} or {ALL}, not {name!r}")
    return name


def check_schemes(names: str | Iterable[str]) -> list[str]:
    """One name or several, each once, with "all" written out."""
    distinct: dict[str, None] = {}
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        everything = isinstance(name, str) and name == ALL
        distinct |= dict.fromkeys(CATALOGUE if everything else [check_scheme(name)])
    if not distinct:
        raise InputError("schemes is empty; name at least one")
    return list(distinct)


def check_fixed(scheme: str) -> None:
    if CATALOGUE[scheme].fitted:
        fix = f"give {option('nmse')} in place of {option('rank')}"
        raise InputError(f"{scheme} is optimised for a tolerance; {fix}")


def fixed_design(
    matrix: Array, hardware: Hardware, rank: int | None, replicas: tuple[int, int] | None = None,
    *, g_upper: float | None = None, svd: Decomposition | None = None, batch: Array | None = None,
) -> Design:  # fmt: skip
    """FLAS of this rank, or without one the baseline. With `batch`, a stated v_max binds."""
    if rank is None:
        return baseline(matrix, hardware, g_upper=g_upper)
    left, right = (svd or decompose(matrix)).factors(rank)
    drive = 1.0 if batch is None else min(greatest_drives(left, batch, hardware)[-1], 1.0)
    factors = left * drive, right / drive
    return flas(matrix, hardware, factors=factors, replicas=replicas or (1, 1), g_upper=g_upper)
