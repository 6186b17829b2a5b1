"""The parts of a design's power. Simulation fills them with estimates, and theory with floats."""

from dataclasses import dataclass
from typing import Generic, TypeVar

T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True)
class Power(Generic[T_co]):
    """Watts, averaged over a batch's rows: `total` = `memristor` + `tia` + `wire`.

    `stages` holds the same split for each stage, with all its replicas.
    """

    total: T_co
    memristor: T_co
    tia: T_co
    wire: T_co
    stages: tuple["Power[T_co]", ...] = ()
