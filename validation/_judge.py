"""Holds a set of predicted values against a run."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..analytic._predict import Prediction
from ..simulator._checks import Array, number
from ..simulator._design import Design, signal_energy
from ..simulator._run import Run
from ._comparison import Comparison, Test, Verdict
from ._rounding import SINGLE, rounding_of
from ._trust import trust_in

DEFAULT_FALSE_ALARM = 1e-3
DEFAULT_TOLERANCE = 0.02

_MOST_VARIANCE_ERROR = 0.035
"""An output whose variance is known less well than this is too far from normal to judge."""


def named(result: Run | Prediction, design: Design) -> dict[str, Any]:
    """A run's or a prediction's single quantities, by the names that reports use."""
    values: dict[str, Any] = {"mse": result.mse, "nmse": result.nmse, "noise_mse": result.noise_mse}
    parts = ("memristor", "tia", "wire") if design.hardware.wires else ("memristor", "tia")
    values |= {f"power_{part}": getattr(result.power, part) for part in ("total", *parts)}
    for index, stage in enumerate(result.power.stages if len(design.stages) > 1 else (), 1):
        values |= {f"stage{index}_power_{part}": getattr(stage, part) for part in parts}
    return {name: value for name, value in values.items() if value is not None}


def expected_from(prediction: Prediction, design: Design) -> dict[str, Any]:
    """All that a prediction claims. It claims nothing of the wires."""
    values = {name: v for name, v in named(prediction, design).items() if not name.endswith("wire")}
    return values | {"bias": prediction.bias, "variance": prediction.variance}


def check_rates(false_alarm: object, tolerance: object) -> tuple[float, float]:
    return (
        number("false_alarm", false_alarm, at_least=1e-15, at_most=0.2),
        number("tolerance", tolerance, above=0, below=1),
    )


class Judge:
    """Compares `expected` values, keyed as by `expected_from`, with any run of one problem.

    `slack` widens the allowance for rounding on some of them.
    """

    def __init__(
        self,
        design: Design,
        batch: Array,
        expected: Mapping[str, Any],
        *,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        tolerance: float = DEFAULT_TOLERANCE,
        slack: Mapping[str, float] | None = None,
    ) -> None:
        self.design, self.expected, self._slack = design, expected, slack or {}
        self.test = Test(*check_rates(false_alarm, tolerance), max(1, len(expected)))
        self.trust = trust_in(design, batch)
        self._rounding = rounding_of(design, batch)
        self._signal = signal_energy(design.matrix, batch) or 1.0

    def at(self, false_alarm: float) -> Self:
        """The same judge with another false-alarm rate."""
        other = copy(self)
        other.test = replace(self.test, false_alarm=false_alarm)
        return other

    def compare(self, run: Run) -> dict[str, Comparison]:
        """Every quantity of the run, judged where there is a value to hold against it.

        `bias` and `variance` each stand for the output that differs most.
        """
        comparisons = self._singles(run)
        for name in ("bias", "variance"):
            if name in self.expected:
                comparisons[name] = self._worst_output(name, run)
        return comparisons

    def need(self, run: Run) -> float:
        """The trials that settle the verdict. It looks only at the spread of the run, never at
        the differences, so stopping on it does not raise the false-alarm rate."""
        needed = max(comparison.trials_needed for comparison in self._singles(run).values())
        return needed if math.isfinite(needed) else 0.0

    def _singles(self, run: Run) -> dict[str, Comparison]:
        return {
            name: self.test.judge(
                self.expected[name],
                estimate,
                run.trials,
                self._allowance(name, estimate.mean) + self._slack.get(name, 0.0),
                self.trust.total,
            )
            if name in self.expected
            else Comparison(None, estimate.mean, estimate.stderr)
            for name, estimate in named(run, self.design).items()
        }

    def _allowance(self, name: str, value: float) -> float:
        if "power" in name:
            return self._rounding.of_power(value)
        if name == "nmse":
            return self._rounding.of_squared_error(value * self._signal) / self._signal
        return self._rounding.of_squared_error(value, from_noise_free=name == "noise_mse")

    def _worst_output(self, name: str, run: Run) -> Comparison:
        """Single outputs can only disagree: a bias of zero has no relative error to exclude."""
        estimate, variance = getattr(run, name), run.variance
        size = np.sqrt(variance.mean + run.bias.mean**2)
        rounding = self._rounding.outputs + SINGLE * size
        if name == "variance":
            rounding = rounding * (2 * size + rounding)
        relative = variance.stderr / np.where(variance.mean > 0, variance.mean, np.inf)
        # No output's skewness is gathered. For squares of the built-in laws, three times their
        # relative spread bounds it.
        skewness = 3 * max(float(relative.max()) * math.sqrt(run.trials), 1.5)
        margin = self.test.critical(run.trials, skewness, len(size)) * estimate.stderr + rounding
        excess = np.abs(estimate.mean - self.expected[name]) / np.maximum(margin, 1e-150)
        worst = int(np.argmax(excess))
        verdict: Verdict | None = None
        if run.trials >= self.trust.per_output and relative.max() <= _MOST_VARIANCE_ERROR:
            verdict = "disagrees" if excess[worst] > 1 else "agrees"
        columns = (self.expected[name], estimate.mean, estimate.stderr, margin)
        predicted, simulated, stderr, allowed = (float(column[worst]) for column in columns)
        return Comparison(predicted, simulated, stderr, allowed, verdict)
