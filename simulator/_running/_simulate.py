"""`simulate`, which runs blocks of trials until a run has what it was asked for.

`sample_conductances` draws single devices, to look at a noise model on its own.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import astuple, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base import (
    MAX_ENTRIES,
    Array,
    InputError,
    Progress,
    SimulationError,
    check_seed,
    check_trials,
    integer,
    number,
    option,
    real_array,
    warn,
)
from .._model import Design, Hardware, Problem, as_hardware, written
from .._results import Block, Reference, Run, Tally, summarise
from ._workers import Workers, block_sizes, check_threads, in_order, local_mapper, open_threads

if TYPE_CHECKING:
    from .._sampling import Plan

DEFAULT_TRIALS = 10_000
_LEAST_TRIALS_FOR_PRECISION = 1000
_MOST_TRIALS_FOR_PRECISION = 10**9
_WHOLE_CHIPS = 16
"""Beside a run on random projections, chips run the whole batch in multiples of this."""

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

    Examples:
        >>> from xbarmc.simulator import baseline, paper_example, simulate
        >>> A, b = paper_example()
        >>> run = simulate(baseline(A), b, precision=0.002)
        >>> print(f"NMSE {run.nmse.mean:.1e} at {run.power.total.mean * 1e3:.1f} mW")
        NMSE 1.7e-04 at 1.0 mW
    """
    problem = Problem.of(design, inputs)
    need = None
    if precision is not None:
        need = _need_for(number("precision", precision, above=0, below=1))
    if trials is None:
        trials = DEFAULT_TRIALS if need is None else _MOST_TRIALS_FOR_PRECISION
    trials = check_trials(trials, at_least=1 if need is None else 2)
    shape = (len(problem.batch),) * (np.ndim(inputs) == 2) + design.matrix.shape[1:]
    if keep_outputs and need is None:
        _check_kept(trials * math.prod(shape))
    sampler = Sampler(problem, seed=seed, threads=threads, client=client, keep_outputs=keep_outputs)
    problem.warn()
    run = sampler.run(trials, need, progress=progress)
    if run.outputs is not None:
        run = replace(run, outputs=problem.layout.after(run.outputs).reshape(-1, *shape))
    if need is not None and need(run) > run.trials:
        warn(f"precision = {precision:g} needs about {need(run):,.0f} trials; ran {run.trials:,}")
    return run


class Sampler:
    """A problem's plan, and the threads or the cluster that sample it.

    With `for_means`, the trials read random projections of the batch where that pays. Only the
    means are then those of the batch, so further chips give the spread. Dask never does this.
    """

    def __init__(
        self, problem: Problem, *, seed: int, threads: int | None, client: Any = None,
        keep_outputs: bool = False, for_means: bool = False,
    ) -> None:  # fmt: skip
        self.seed, self._threads = check_seed(seed), check_threads(threads, client)
        self._client = client
        from .._sampling import Plan, projecting_pays

        project = for_means and client is None and not keep_outputs and projecting_pays(problem)
        with local_mapper(self._threads) as mapper:
            self.whole = Plan(
                problem, keep_outputs=keep_outputs, mapper=mapper, powered=not project
            )
            """The plan whose chips run every row."""
            self.plan = self.whole.projected(mapper) if project else self.whole

    def run(self, trials: int, need: Need | None = None, *, progress: bool | None = None) -> Run:
        """Sample `trials` chips, or fewer if `need` is met first."""
        run = self._run(self.plan, trials, need, progress)
        if self.plan.projections is None:
            return run
        # The spread over chips gets up to as much work as the means took.
        lots = max(1, int(run.trials * self.plan.work / self.whole.work / _WHOLE_CHIPS))
        whole = self._run(self.whole, min(run.trials, lots * _WHOLE_CHIPS), None, progress)
        return replace(run, chips=whole.chips, combinations=self.plan.projections.rows)

    def _run(self, plan: "Plan", trials: int, need: Need | None, progress: bool | None) -> Run:
        seed = self.seed
        with open_workers(self._threads, self._client) as workers:
            steps = ((None, task) for task in workers.tasks(plan, seed, trials, 0))
            blocks = (
                block for _, task in in_order(workers, steps) if task for block in task.result()
            )
            if self._threads == 1 and self._client is None:
                blocks = (
                    plan.sample(seed, *size) for size in block_sizes(plan.block_trials, trials)
                )
            return gather(plan.reference, blocks, seed, trials, need, progress)


def open_workers(
    threads: int, client: Any = None, depth: int = 2
) -> AbstractContextManager[Workers]:
    """The Dask cluster of `client`, or else local threads with `depth` tasks queued for each."""
    if client is None:
        return open_threads(threads, depth)
    from ._cluster import open_cluster

    return open_cluster(client)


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
    advice = f"fewer {option('trials')}, fewer inputs or more {option('threads')} would take less"
    with Progress(trials, "trials", progress, advice=advice) as bar:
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


_DEVICES_AT_ONCE = 1 << 14


def sample_conductances(
    hardware: Hardware, targets: Any, *, trials: int = 1, seed: int = 0
) -> Array:
    """Program devices to `targets`, in siemens, and read each once: trials × the targets' shape.

    The draws come from the same compiled steps as those of `simulate`. Under shared variation,
    the targets of one trial are one column of one array.
    """
    from .._sampling._kernel import Devices
    from .._sampling._vectors import LANES, seed_state, standard_normals

    hardware, wanted = as_hardware(hardware), real_array("targets", targets)
    if wanted.min() < hardware.g_min * (1 - 1e-12) or wanted.max() > hardware.g_max * (1 + 1e-12):
        raise InputError(
            f"targets run from {wanted.min():g} to {wanted.max():g} S; they must lie between "
            f"g_min = {hardware.g_min:g} S and g_max = {hardware.g_max:g} S"
        )
    trials = integer("trials", trials, at_most=MAX_ENTRIES // wanted.size)
    state = seed_state(check_seed(seed))
    # Devices are drawn in pairs, so few targets are repeated an even number of times.
    copies = 2 * max(1, min(_DEVICES_AT_ONCE // wanted.size, trials // LANES) // 2)
    nominal = written(np.tile(wanted.ravel() - hardware.g_min, (copies, 1)), hardware)
    devices = Devices(hardware, nominal)
    samples = np.empty((trials, wanted.size))
    for first in range(0, trials, copies * LANES):
        cells = devices.read(state, *devices.program(state)).astype(np.float64)
        drawn = (nominal[:, None] + cells.transpose(0, 2, 1) * devices.unit).reshape(
            -1, wanted.size
        )
        samples[first : first + len(drawn)] = drawn[: trials - first]
    if not np.isfinite(samples).all():
        raise SimulationError("the noise law returned NaN or raised; make it finite on the range")
    samples = _within_clip(samples, hardware)
    if hardware.variation is not None:
        sizes = np.array(astuple(hardware.variation))
        samples *= np.prod(1 + sizes * standard_normals(state, (trials, 3)), axis=1, keepdims=True)
    return samples.reshape(trials, *wanted.shape)


def _within_clip(samples: Array, hardware: Hardware) -> Array:
    """Undo the float32 rounding that leaves a clipped device a hair outside its bound."""
    slack = 1e-6 * hardware.g_max
    for bound, outward in {
        "none": (),
        "zero": ((0.0, -1),),
        "range": ((hardware.g_min, -1), (hardware.g_max, 1)),
    }[hardware.clip]:
        beyond = (samples - bound) * outward
        samples[(beyond > 0) & (beyond < slack)] = bound
    return samples
