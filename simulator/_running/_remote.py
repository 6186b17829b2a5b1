"""What runs on a Dask worker."""

import pickle
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._base import Array, ClusterError
from .._model import Design, Hardware, Problem, Ranges, Stage
from .._results import Block
from .._sampling import SAMPLER_VERSION, Plan

_KEPT_PLANS = 2
_plans: OrderedDict[str, Plan] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Recipe:
    """One run, without its matrices, which travel apart so that runs can share them."""

    name: str
    hardware: Hardware
    scales: tuple[tuple[Array, int], ...]
    """Each stage's κ and replicas."""
    ranges: Ranges | None
    seed: int
    keep_outputs: bool
    sampler: tuple[int, int]
    """The client's sampler version and block size."""

    def sample(
        self, sizes: list[tuple[int, int]], batch: Array, matrix: Array, *weights: Array
    ) -> list[Block]:
        """The blocks with these numbers and trials."""
        with _lock:
            if self.name not in _plans:
                pairs = zip(weights, self.scales, strict=True)
                stages = [Stage(w, *scale) for w, scale in pairs]
                design = Design(matrix, self.hardware, stages, ranges=self.ranges)
                _plans[self.name] = Plan(Problem(design, batch), keep_outputs=self.keep_outputs)
            plan = _plans[self.name]
            if len(_plans) > _KEPT_PLANS:
                _plans.popitem(last=False)
        if self.sampler != (SAMPLER_VERSION, plan.block_trials):
            raise ClusterError(
                "a Dask worker's xbarmc samples differently from this one; "
                "install the same version everywhere"
            )
        return [plan.sample(self.seed, *size) for size in sizes]


def portable_tasks() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The task that puts an array on the cluster, and the one that runs a pickled function.

    Dask hangs on a task that it cannot unpickle. Nested functions travel by value, so these reach
    even a worker that lacks xbarmc, and it can say so.
    """

    def hold(array: Any) -> Any:
        return array

    def run(pickled: bytes, *arrays: Any) -> tuple[Any, float] | str:
        """The result and the seconds that it took, or why the function cannot be loaded."""
        try:
            function = pickle.loads(pickled)
        except Exception as error:
            return f"{type(error).__name__}: {error}"
        start = time.perf_counter()
        return function(*arrays), time.perf_counter() - start

    return hold, run
