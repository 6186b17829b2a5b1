"""The public entry to sweeps."""

import os
from typing import Any

from xbarmc.simulator._base import InputError, OverdriveWarning, single_threaded_blas, warn
from xbarmc.simulator._running import check_threads, local_mapper, open_workers

from ._study import Study
from ._sweep_table import Sweep

_TASKS_A_THREAD = 8
"""Enough queued blocks to keep the threads busy while the store is written."""


def sweep(
    study: Study,
    *,
    store: str | os.PathLike[str],
    threads: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Simulate every point of `study`, and judge the theory at each.

    A point has the same bits as `simulate` with its seed and trials, however often the sweep was
    stopped and wherever it ran. A point that fails is recorded, and the others go on.

    Args:
        store: An SQLite file, made if it is missing. Trials that it holds are not sampled again.
        threads, client, progress: As in `simulate`.

    Examples:
        >>> from xbarmc import simulator, validation
        >>> study = validation.Study(*simulator.paper_example(), {"levels": [8, 16]}, trials=1000)
        >>> [validation.sweep(study, store="levels.db").sampled_trials for _ in range(2)]
        [2000, 0]
    """
    if not isinstance(study, Study):
        raise InputError(
            f"study must be a Study(...), or come from xbarmc.cli.load_study, not be {study!r:.60}"
        )
    if not isinstance(store, str | os.PathLike):
        raise InputError(f"store must be the name of a file, not {store!r}")
    threads = check_threads(threads, client)
    from ._runner import Runner
    from ._store import open_store

    # With one BLAS thread, neither the designs nor the predictions depend on the core count.
    with (
        local_mapper(threads) as mapper,
        open_workers(threads, client, _TASKS_A_THREAD) as workers,
        open_store(store) as opened,
        single_threaded_blas(),
    ):
        runner = Runner(study, opened)
        runner.recall()
        runner.run(workers, mapper, progress)
    rows = runner.rows
    if rows.overdriven:
        warn(
            f"at {rows.overdriven:,} of {len(rows):,} points a stage is driven above the allowed "
            "voltage; see the rows' notes",
            OverdriveWarning,
        )
    counts, shown = dict(rows.verdicts), study._grid.shared_hardware()
    return Sweep(study.grid, rows, counts, study.false_alarm, runner.sampled, _hardware=shown)
