"""`Study` describes a grid of simulations, and `sweep` runs it."""

import inspect
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

from xbarmc.analytic._theory import Theory, check_theory
from xbarmc.simulator._base import (
    InputError,
    OverdriveWarning,
    check_seed,
    check_trials,
    single_threaded_blas,
    warn,
)
from xbarmc.simulator._model import Hardware, as_hardware
from xbarmc.simulator._network import DEFAULT_CHIPS, unloaded
from xbarmc.simulator._running import DEFAULT_TRIALS, check_threads, local_mapper, open_workers

from .._verdict import DEFAULT_FALSE_ALARM, DEFAULT_TOLERANCE, check_rates
from ._grid import POINT_KEYS, Arrays, Axes, Grid, Source, Value, as_axis, check_key, label_of
from ._networks import NETWORK_POINT_KEYS, WORKLOAD_KEYS, NetworkGrid, Subject
from ._outcome import Rule, failed
from ._results import NetworkSweep, Sweep

_HARDWARE_KEYS = tuple(field.name for field in fields(Hardware))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Study:
    """A grid of simulations for `sweep`. Every point is checked here, and none is run.

    For a trained network, see `Study.of_network`.

    Args:
        matrix: Inputs × outputs, or a dict of such matrices by name, which is then the first axis.
        inputs: One vector in volts, or a batch; or a dict with one for each matrix.
        grid: For each key a list of values, or a dict that names them. The keys are `scheme`,
            `rank`, `replicas`, `g_upper`, `nmse` (a limit to optimise the design for) with
            `minimize` and `compensate`, `trials`, `seed`, and the arguments of `Hardware`.
            The last key changes fastest.
        hardware: The hardware that the grid changes. Or a function that returns a `Hardware`,
            whose parameters are then the grid's hardware keys.
        trials, seed: As in `simulate`, for every point.
        theory, tolerance: As in `validate`.
        false_alarm: The greatest chance that a right theory "disagrees" anywhere in the grid.
    """

    _grid: Grid
    trials: int = DEFAULT_TRIALS
    seed: int = 0
    theory: Theory = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    false_alarm: float = DEFAULT_FALSE_ALARM

    def __init__(
        self,
        matrix: Any,
        inputs: Any,
        grid: Mapping[str, Any],
        *,
        hardware: Hardware | Callable[..., Hardware] | None = None,
        trials: int = DEFAULT_TRIALS,
        seed: int = 0,
        theory: Theory = "auto",
        tolerance: float = DEFAULT_TOLERANCE,
        false_alarm: float = DEFAULT_FALSE_ALARM,
    ) -> None:
        if (torch := sys.modules.get("torch")) and isinstance(matrix, torch.nn.Module):
            raise InputError("to sweep a network, call Study.of_network(model, inputs, grid)")
        source = _hardware_for(grid, hardware, "matrix", POINT_KEYS)
        axes, arrays = _matrices(matrix, inputs)
        axes |= {key: as_axis(key, values) for key, values in grid.items()}
        vars(self).update(trials=trials, seed=seed, theory=theory)
        vars(self).update(tolerance=tolerance, false_alarm=false_alarm)
        self._build(axes, arrays, source)

    @classmethod
    def of_network(
        cls,
        model: Any,
        inputs: Any,
        grid: Mapping[str, Any],
        *,
        labels: Any = None,
        hardware: Hardware | Callable[..., Hardware] | None = None,
        calibration: Any = None,
        input_scale: float | None = None,
        digital: str | Iterable[str] | None = None,
        class_axis: int | str | None = "auto",
        trials: int = DEFAULT_CHIPS,
        seed: int = 0,
        theory: bool = True,
    ) -> Self:
        """A grid of `evaluate_network` runs. The model is copied and calibrated here.

        Args:
            model: A `torch.nn.Module`, or a dict of them by name, which is then the first axis.
            inputs, labels: The test set of all the models, as in `evaluate_network`.
            grid: As for a matrix. The keys are `scheme`, `nmse`, `minimize`, `peak_voltage` in
                volts, `calibration`, `percentile`, `input_scale`, `digital`, `class_axis`,
                `trials`, `seed`, and the arguments of `Hardware`.
            hardware: As for a matrix.
            calibration, input_scale, digital, class_axis, trials, seed, theory: As in
                `evaluate_network`, for every point where the grid has no such key.

        Returns:
            The study, for `sweep`.

        Raises:
            InputError: If a key is unknown, or the model, the inputs or the labels do not fit.
        """
        source = _hardware_for(grid, hardware, "model", (*NETWORK_POINT_KEYS, *WORKLOAD_KEYS))
        models = model if isinstance(model, Mapping) else {None: model}
        axes = {"model": as_axis("model", model)} if isinstance(model, Mapping) else {}
        axes |= {key: as_axis(key, values) for key, values in grid.items()}
        inputs, labels = unloaded(inputs, labels, next(iter(models.values())))
        shared = {"calibration": calibration, "input_scale": input_scale, "digital": digital}
        shared = {key: value for key, value in shared.items() if value is not None}

        def subject(given: dict[str, Any]) -> Subject:
            own, options = given.pop("model", model), shared | {"class_axis": class_axis} | given
            return Subject(own, inputs, labels, options, held_out="nmse" in grid)

        options = {"trials": trials, "seed": seed, "theory": "auto" if theory else "none"}
        return cls._of(axes, Source(("model", *WORKLOAD_KEYS), subject), source, True, **options)

    @classmethod
    def _of(
        cls, axes: Axes, arrays: Source[Any], hardware: Source[Hardware], network: bool = False,
        **options: Any,
    ) -> Self:  # fmt: skip
        """A study whose arrays and hardware come from elsewhere, such as a file's settings."""
        study = cls.__new__(cls)
        vars(study).update(options)
        study._build(axes, arrays, hardware, network)
        return study

    def _build(
        self, axes: Axes, arrays: Source[Any], hardware: Source[Hardware], network: bool = False
    ) -> None:
        """Check the options, and make the grid. The class is frozen, so `vars` sets its fields."""
        if not network:
            check_theory(self.theory)
        elif self.theory not in ("auto", "none"):
            raise InputError(f'a network\'s theory is "auto" or "none", not {self.theory!r}')
        false_alarm, tolerance = check_rates(self.false_alarm, self.tolerance)
        trials, seed = check_trials(self.trials), check_seed(self.seed)
        grid = (NetworkGrid if network else Grid)(axes, arrays, hardware, trials, seed)
        try:
            check_rates(false_alarm / grid.size, tolerance)
        except InputError as error:
            raise InputError(f"each of the {grid.size:,} points' share of {error}") from None
        vars(self).update(trials=trials, seed=seed, _grid=grid)
        vars(self).update(tolerance=tolerance, false_alarm=false_alarm)

    @property
    def grid(self) -> dict[str, list[Any]]:
        """Each axis's values, as tables show them."""
        return {key: [item.label for item in axis] for key, axis in self._grid.axes.items()}

    @property
    def is_network(self) -> bool:
        """Whether it is a study of a network."""
        return isinstance(self._grid, NetworkGrid)

    def __len__(self) -> int:
        return self._grid.size

    def __repr__(self) -> str:
        varied = [key for key, labels in self.grid.items() if len(labels) > 1]
        return f"<Study of {len(self):,} points over {' × '.join(varied) or 'nothing'}>"


def _matrices(matrix: Any, inputs: Any) -> tuple[dict[str, list[Value]], Source[Arrays]]:
    named = isinstance(matrix, Mapping)
    if isinstance(inputs, Mapping) and not (named and inputs.keys() == matrix.keys()):
        raise InputError("a dict of inputs needs a dict of matrices with the same names")
    if not named:
        return {}, Source((), lambda _: Arrays(matrix, inputs))
    batches = inputs if isinstance(inputs, Mapping) else dict.fromkeys(matrix, inputs)
    if not matrix:
        raise InputError("the dict of matrices is empty; add one")
    axis = [Value(label_of(name), name) for name in matrix]
    return {"matrix": axis}, Source(
        ("matrix",), lambda given: Arrays(matrix[given["matrix"]], batches[given["matrix"]])
    )


def _hardware_for(
    grid: Mapping[str, Any], hardware: Any, subject: str, keys: tuple[str, ...]
) -> Source[Hardware]:
    """What makes each point's hardware, once the grid has only its keys and the other `keys`."""
    if not isinstance(grid, Mapping):
        raise InputError(f'grid must be a dict such as {{"rank": [2, 4]}}, not {grid!r}')
    taken = (subject, *keys, *failed(None))
    source = _from_function(hardware, grid, taken) if callable(hardware) else _from_base(hardware)
    for key in grid:
        if key == subject:
            plural = "matrices" if subject == "matrix" else "models"
            raise InputError(f"to vary the {subject}, pass a dict of {plural} in its place")
        check_key(key, (*keys, *source.keys), "the grid")
    return source


def _from_base(base: Hardware | None) -> Source[Hardware]:
    kept = {} if base is None else vars(as_hardware(base))
    return Source(_HARDWARE_KEYS, partial(_made_by, partial(Hardware, **kept)))


def _from_function(
    function: Callable[..., Hardware], grid: Mapping[str, Any], taken: tuple[str, ...]
) -> Source[Hardware]:
    parameters = inspect.signature(function).parameters
    for name, parameter in parameters.items():
        by_name = parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        if not by_name or (name not in grid and parameter.default is parameter.empty):
            raise InputError(f"the hardware function's {parameter} must be a key of the grid")
        if name in taken:
            raise InputError(f"the name {name} is taken; rename the hardware function's parameter")
    return Source(tuple(parameters), partial(_made_by, function))


def _made_by(function: Callable[..., Hardware], given: dict[str, Any]) -> Hardware:
    if not isinstance(hardware := function(**given), Hardware):
        raise InputError(f"the hardware function must return a Hardware, not {hardware!r}")
    return hardware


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
    stopped and wherever it ran. A point that fails is recorded, and the others go on. A point of a
    network has the numbers of `evaluate_network`, and is stored only when it has ended.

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
    from ._runner import NetworkRunner, Runner
    from ._store import open_store

    # With one BLAS thread, neither the designs nor the predictions depend on the core count.
    with (
        local_mapper(threads) as mapper,
        open_workers(threads, client, _TASKS_A_THREAD) as workers,
        open_store(store) as opened,
        single_threaded_blas(),
    ):
        rule = Rule(study.theory, study.tolerance, study.false_alarm / len(study))
        if isinstance(study._grid, NetworkGrid):
            own = threads if client is None else None  # A cluster's workers have their own.
            runner: Runner = NetworkRunner(study._grid, rule, opened, own)
        else:
            runner = Runner(study._grid, rule, opened)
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
    kind = NetworkSweep if study.is_network else Sweep
    return kind(study.grid, rows, counts, study.false_alarm, runner.sampled, _hardware=shown)
