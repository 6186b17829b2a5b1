"""One point of a grid: what names it, and how its design is built."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from xbarmc.analytic._optimizer import check_read_time, fixed_design, optimizer_for
from xbarmc.simulator._base import (
    Array,
    InputError,
    as_inputs,
    as_matrix,
    digest_of,
    digest_of_array,
)
from xbarmc.simulator._io import to_data
from xbarmc.simulator._model import Decomposition, Design, Hardware, baseline, decompose


class Arrays:
    """A matrix and its batch, which later edits to the originals cannot reach."""

    def __init__(self, matrix: Any, inputs: Any) -> None:
        self.matrix = as_matrix(matrix)
        self.batch: Array = as_inputs(inputs, self.matrix.shape).copy()
        self.digests = digest_of_array(self.matrix), digest_of_array(self.batch)

    @cached_property
    def svd(self) -> Decomposition:
        return decompose(self.matrix)


class Blueprint(NamedTuple):
    """A scheme, either with its rank, replicas and scale, or optimised for an NMSE."""

    scheme: str
    rank: int | None = None
    replicas: tuple[int, int] | None = None
    g_upper: float | None = None
    nmse: float | None = None
    compensate: bool = True
    minimize: str = "power"

    @property
    def named(self) -> list[object]:
        """What a digest covers. Later fields count only where set, so older stores resume."""
        later = zip(self._fields[5:], self[5:], strict=True)
        return [*self[:5], *(pair for pair in later if pair[1] != self._field_defaults[pair[0]])]


@dataclass(frozen=True, eq=False)
class GridPoint:
    """One simulation. `hardware_digest` names the hardware."""

    arrays: Arrays
    hardware: Hardware
    hardware_digest: str
    shape: Blueprint
    trials: int
    seed: int

    @property
    def digest(self) -> str:
        """Names all that was asked for, but for the number of trials."""
        return digest_of(self.arrays.digests, self.hardware_digest, self.shape.named, self.seed)

    def sample_digest(self, design: Design, sampler: tuple[int, int]) -> str:
        """Names the chips that are sampled.

        It covers the stages as built. Another machine's SVD or a newer optimiser may build other
        ones, whose trials must not be added to these.
        """
        stages: list[object] = [
            (digest_of_array(stage.weights), digest_of_array(stage.kappa), stage.replicas)
            for stage in design.stages
        ]
        for name in ("input_offset", "input_signs"):
            if (step := getattr(design, name)) is not None:
                stages.append((name, digest_of_array(step)))
        if design.hardware != self.hardware:
            stages.append(to_data(design.hardware))
        return digest_of(self.arrays.digests, self.hardware_digest, stages, self.seed, sampler)

    def check(self) -> None:
        """Raise what `build` would, where that can be told without building."""
        rank, g_upper = self.shape.rank, self.shape.g_upper
        if rank is not None and rank > len(self.arrays.svd.s):
            self.arrays.svd.factors(rank)
        if self.shape.minimize == "energy":
            check_read_time(self.hardware)
        if g_upper is not None:
            baseline([[1.0]], self.hardware, g_upper=g_upper)

    def build(self) -> tuple[Design, tuple[str, ...]]:
        """The design, and the optimiser's notes on it."""
        matrix, hardware = self.arrays.matrix, self.hardware
        scheme, rank, replicas, g_upper, nmse, compensate, minimize = self.shape
        if nmse is not None:
            given = matrix, self.arrays.batch, hardware, scheme
            best = optimizer_for(*given, compensate=compensate, minimize=minimize).least_power(nmse)
            if best.design is None:
                raise InputError(best.notes[0])
            return best.design, best.notes
        svd = None if rank is None else self.arrays.svd
        return fixed_design(matrix, hardware, rank, replicas, g_upper=g_upper, svd=svd), ()
