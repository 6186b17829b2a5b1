"""Where a sweep's blocks run: on local threads, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

from ...simulator._checks import Array
from ...simulator._cluster import open_cluster
from ...simulator._design import Design
from ...simulator._sampling._plan import Map, Plan
from ...simulator._simulate import block_sizes, panel_mapper, shares_blocks, stoppable_pool
from ...simulator._tally import Block

_TASKS_A_THREAD = 8
"""Enough queued blocks to keep the threads busy while the store is written."""


class Task(Protocol):
    """Consecutive blocks of one run, on their way."""

    @property
    def weight(self) -> int:
        """How much of the window it takes."""
        ...

    def wait(self, seconds: float) -> bool:
        """Whether it ended within this time."""
        ...

    def result(self) -> list[Block]: ...


class Workers(Protocol):
    @property
    def window(self) -> int:
        """The weight of tasks to keep in flight."""
        ...

    def tasks(
        self, design: Design, batch: Array, plan: Plan, seed: int, trials: int, first: int
    ) -> Iterator[Task]:
        """Submit a run from block `first` on, one task each time that the next is asked for."""
        ...


@contextmanager
def open_workers(threads: int, client: Any) -> Iterator[tuple[Workers, Map]]:
    """The workers, and a mapper that builds a plan's panels on local threads."""
    with stoppable_pool(threads) as (panels, _):
        if client is not None:
            with open_cluster(client) as cluster:
                yield cluster, panel_mapper(panels)
        else:
            with stoppable_pool(threads) as (blocks, check):
                yield _Threads(threads, blocks, panels, check), panel_mapper(panels)


class _LocalTask(NamedTuple):
    future: Future[Block]
    weight: int

    def wait(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            self.future.exception(seconds)
        return self.future.done()

    def result(self) -> list[Block]:
        return [self.future.result()]


class _Threads(NamedTuple):
    """A block that waits for its panels holds a thread, so panels have a pool of their own."""

    threads: int
    blocks: ThreadPoolExecutor
    panels: ThreadPoolExecutor
    check: Callable[[], None]

    @property
    def window(self) -> int:
        return _TASKS_A_THREAD * self.threads

    def tasks(
        self, design: Design, batch: Array, plan: Plan, seed: int, trials: int, first: int
    ) -> Iterator[Task]:
        shared = shares_blocks(plan, trials - first * plan.block_trials, self.threads)
        mapper: Map = self.panels.map if shared else map
        for size in block_sizes(plan.block_trials, trials, first):
            future = self.blocks.submit(plan.sample, seed, *size, mapper=mapper, check=self.check)
            yield _LocalTask(future, self.window // 2 if shared else 1)
