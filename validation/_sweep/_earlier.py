"""Finished points whose verdict came from another rule, and the trials behind them.

A tally's key names the sampler and the stages bit for bit, so today's key may miss it. The row's
own numbers then tell which tally it came from, and whether it was of today's design.
"""

import math
from collections import defaultdict
from functools import cache

import numpy as np

from xbarmc.simulator._model import Design, named, series_names
from xbarmc.simulator._results import Reference, Run, Tally, summarise

from ._outcome import Findings
from ._store import Store

_SAME = 1e-9
"""Designs whose errors and powers are this close differ only by rounding."""

_Mark = tuple[float, float]
"""The mean of `noise_mse` and the standard error of the power, which a tally alone decides."""


class Earlier:
    """Finds the run that a stored row was made from."""

    def __init__(self, store: Store) -> None:
        self._store, self._problems = store, cache(self._index)

    def run(
        self, row: Findings, design: Design, reference: Reference, trials: int, seed: int
    ) -> Run | None:
        """The run, if the store holds its tally and it was a run of `design`."""
        if (row["rank"], row["replicas"]) != (design.rank, list(design.replicas)):
            return None
        found = row["quantities"]
        mark = found["noise_mse"]["simulated"], found["power_total"]["stderr"]
        for problem in self._problems(trials).get(mark, ()):
            tally = self._store.tally(problem, trials, trials)
            if tally is not None and _fits(tally, reference):
                run = summarise(reference, tally, seed)
                if _gives(run, row, reference.signal or 0.0):
                    return run
        return None

    def _index(self, trials: int) -> dict[_Mark, list[str]]:
        problems = defaultdict(list)
        for problem, tally in self._store.finished_tallies(trials):
            problems[float(tally.moments[0, 1]), float(tally.stderr()[2])].append(problem)
        return problems


def _fits(tally: Tally, reference: Reference) -> bool:
    series = len(series_names(len(reference.power.stages)))
    return (tally.moments.shape[1], tally.output_sums.shape[1]) == (series, len(reference.bias))


def _gives(run: Run, row: Findings, signal: float) -> bool:
    """Whether the run has the row's numbers, which include the noise-free chip's part."""
    values = named(run) | {"bias": run.bias, "variance": run.variance}
    # An error that is all rounding has no digits to compare.
    noise = _SAME**2 * signal
    floors = {"mse": noise, "nmse": _SAME**2, "variance": noise, "bias": 1e-3 * math.sqrt(noise)}
    return all(
        name in values
        and np.isclose(values[name].mean, item["simulated"], _SAME, floors.get(name, 0)).any()
        for name, item in row["quantities"].items()
    )
