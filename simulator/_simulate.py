"""Runs blocks of trials, on threads or on Dask, until a run has what it was asked for."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from operator import length_hint
from typing import TYPE_CHECKING, Any

import numpy as np

from ._checks import Array, as_inputs, check_seed, integer, number
from ._design import Design, as_design, warn_of_overdrive
from ._errors import InputError, warn
from ._limits import MAX_ENTRIES, MAX_TRIALS
from ._progress import Progress
from ._run import Run, summarise
from ._tally import Block, Reference, Tally
from ._threads import map_ahead, thread_count

if TYPE_CHECKING:
    from ._sampling._plan import Map, Plan

DEFAULT_TRIALS = 10_000
_LEAST_TRIALS_FOR_PRECISION = 1000
_MOST_TRIALS_FOR_PRECISION = 10**9

Need = Callable[[Run], float]
"""From a run so far, the trials that it needs in all. It stops once it has that many."""


def simulate(
    design: Design,
    inputs: Any,
    *,
    trials: int | None = None,
    precision: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    client: Any = None,
    keep_outputs: bool = False,
    progress: bool | None = None,
) -> Run:
    """Program `trials` chips, memristor by memristor, and run all the inputs on each.

    Args:
        design: From `baseline`, `flas` or `analytic.optimize`.
        inputs: One vector in volts, or a batch with one vector a row.
        trials: How many chips; 10,000 by default. With `precision`, the most that may be used.
            One chip has no spread to measure, so its standard errors are infinite.
        precision: Stop once the standard errors of `mse`, `noise_mse` and the total power are
            within this fraction of their values.
        seed: The same seed gives the same bits, on any number of threads.
        threads: By default, all cores.
        client: A Dask `Client`, or a scheduler's address, to run on in place of local threads.
        keep_outputs: Return the sampled outputs too. Only then does memory grow with the trials.
        progress: Whether a long run shows a bar. By default it does on a terminal.
    """
    batch = as_inputs(inputs, as_design(design).matrix.shape)
    need = None
    if precision is not None:
        need = _need_for(number("precision", precision, above=0, below=1))
    if trials is None:
        trials = DEFAULT_TRIALS if need is None else _MOST_TRIALS_FOR_PRECISION
    trials = check_trials(trials, at_least=1 if need is None else 2)
    shape = (len(batch),) * (np.ndim(inputs) == 2) + design.matrix.shape[1:]
    if keep_outputs and need is None:
        _check_kept(trials * math.prod(shape))
    sampler = Sampler(
        design, batch, seed=seed, threads=threads, client=client, keep_outputs=keep_outputs
    )
    warn_of_overdrive(design.hardware, sampler.plan.reference.peak_voltages)
    run = sampler.run(trials, need, progress=progress)
    if run.outputs is not None:
        run = replace(run, outputs=run.outputs.reshape(-1, *shape))
    if need is not None and need(run) > run.trials:
        warn(f"precision = {precision:g} needs about {need(run):,.0f} trials; ran {run.trials:,}")
    return run


def check_trials(trials: object, *, at_least: int = 2) -> int:
    """A number of trials: by default at least the two that a standard error needs."""
    return integer("trials", trials, at_least=at_least, at_most=MAX_TRIALS)


def block_sizes(block_trials: int, trials: int, first: int = 0) -> Iterator[tuple[int, int]]:
    """The number and the trials of each block of a run, from block `first` on."""
    for block in range(first, -(-trials // block_trials)):
        yield block, min(block_trials, trials - block * block_trials)


def check_threads(threads: object, client: object) -> int:
    """The local threads to use. A cluster's workers have their own."""
    if threads is not None and client is not None:
        raise InputError(
            "threads has no effect on Dask, whose workers have their own; leave it out"
        )
    return thread_count(threads)


def shares_blocks(plan: "Plan", trials: int, threads: int) -> bool:
    """Whether blocks are too few to share out evenly, so that all threads work on each one."""
    return trials < 8 * threads * plan.block_trials and plan.panels >= 2 * threads


def panel_mapper(pool: ThreadPoolExecutor) -> "Map":
    """Builds a plan's panels side by side, unless there is only one."""
    return lambda function, items: (pool.map if length_hint(items) > 1 else map)(function, items)


class Sampler:
    """A plan, and the threads or the cluster that sample it."""

    def __init__(
        self,
        design: Design,
        batch: Array,
        *,
        seed: int,
        threads: int | None,
        client: Any = None,
        keep_outputs: bool = False,
    ) -> None:
        self.seed, self._threads = check_seed(seed), check_threads(threads, client)
        self._problem, self._client, self._keep_outputs = (design, batch), client, keep_outputs
        from ._sampling._plan import Plan

        with stoppable_pool(self._threads) as (pool, _):
            self.plan = Plan(design, batch, keep_outputs=keep_outputs, mapper=panel_mapper(pool))

    def run(self, trials: int, need: Need | None = None, *, progress: bool | None = None) -> Run:
        """Sample `trials` chips, or fewer if `need` is met first."""
        with self.blocks(trials) as blocks:
            return gather(self.plan.reference, blocks, self.seed, trials, need, progress)

    @contextmanager
    def blocks(self, trials: int, first: int = 0) -> Iterator[Iterator[Block]]:
        """The run's blocks in order, from block `first` on. Leaving stops the work promptly."""
        plan, seed, threads = self.plan, self.seed, self._threads
        if self._client is not None:
            from ._cluster import open_cluster

            with open_cluster(self._client) as cluster:
                run = (*self._problem, plan, seed, trials, first)
                yield cluster.in_order(cluster.tasks(*run, keep_outputs=self._keep_outputs))
            return
        sizes = block_sizes(plan.block_trials, trials, first)
        if threads == 1:
            yield (plan.sample(seed, *size) for size in sizes)
            return
        with stoppable_pool(threads) as (pool, check):
            if shares_blocks(plan, trials - first * plan.block_trials, threads):
                yield (plan.sample(seed, *size, mapper=pool.map, check=check) for size in sizes)
            else:
                yield map_ahead(
                    pool, lambda size: plan.sample(seed, *size, check=check), sizes, 2 * threads
                )


def gather(
    reference: Reference,
    blocks: Iterator[Block],
    seed: int,
    trials: int,
    need: Need | None = None,
    progress: bool | None = None,
) -> Run:
    """Merge a run's blocks, given in order, until they end or `need` is met."""
    tally: Tally | None = None
    outputs: list[Array] = []
    next_look = 0.0
    with Progress(trials, "trials", progress) as bar:
        for block in blocks:
            if tally is None:
                tally = Tally.of(block)
            else:
                tally.add(block)
            bar.advance(block.trials)
            if block.outputs is not None:
                outputs.append(block.outputs)
                _check_kept(tally.trials * block.outputs[0].size)
            if need is not None and tally.trials >= next_look:
                needed = need(summarise(reference, tally, seed))
                if needed <= tally.trials:
                    break
                next_look = min(needed, 2 * tally.trials)
                bar.advance(0, total=int(min(needed, trials)))
    if tally is None:
        raise ValueError("a run has at least one block")
    return summarise(reference, tally, seed, np.concatenate(outputs) if outputs else None)


@contextmanager
def stoppable_pool(threads: int) -> Iterator[tuple[ThreadPoolExecutor, Callable[[], None]]]:
    """A pool, and a check for its tasks that raises once the pool is being left."""
    leaving = threading.Event()

    def check() -> None:
        if leaving.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads, thread_name_prefix="xbarmc")
    try:
        yield pool, check
    finally:
        leaving.set()
        pool.shutdown(cancel_futures=True)


def _need_for(precision: float) -> Need:
    def need(run: Run) -> float:
        watched = (run.mse, run.noise_mse, run.power.total)
        worst = max(part.stderr / abs(part.mean) if part.mean else 0.0 for part in watched)
        return max(_LEAST_TRIALS_FOR_PRECISION, run.trials * (worst / precision) ** 2)

    return need


def _check_kept(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(
            f"keep_outputs would hold {entries:,} values, and the limit is {MAX_ENTRIES:,}; "
            "use fewer trials or fewer inputs"
        )
