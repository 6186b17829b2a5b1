"""The statistical tests that hold predicted values against a run."""

import math
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Literal, Self

import numpy as np

from xbarmc.simulator._base import number
from xbarmc.simulator._model import Problem, is_resistive, named, quantities
from xbarmc.simulator._results import Estimate, Run

from ._claims import Claims
from ._rounding import DOUBLE, SINGLE, Rounding, rounding_of
from ._sample_size import code_steps, idles_below_zero, trust_in, unseen_error

Verdict = Literal["agrees", "disagrees", "inconclusive"]

_MOST_SKEWNESS = 0.1
_MOST_KURTOSIS = 0.02
"""Bounds on the skewness, and on the kurtosis over the trials, of a mean that counts as normal."""


@dataclass(frozen=True)
class Comparison:
    """One quantity, predicted and simulated.

    Attributes:
        predicted: None where there is no prediction to judge.
        margin: The greatest difference that chance and rounding explain, and for an approximate
            theory the tolerance.
        verdict: None where the quantity was not judged.
        trials_needed: About how many trials settle it; infinite if none do.
        blurred: Whether rounding, or a solver's tolerance, may keep any number from settling it.
    """

    predicted: float | None
    simulated: float
    stderr: float
    margin: float = 0.0
    verdict: Verdict | None = None
    trials_needed: float = 0.0
    blurred: bool = False

    @property
    def relative_difference(self) -> float | None:
        """simulated / predicted − 1, or None without a prediction other than zero."""
        return self.simulated / self.predicted - 1 if self.predicted else None

    def to_dict(self) -> dict[str, Any]:
        """The values as plain data."""
        names = ("predicted", "simulated", "stderr", "margin", "verdict")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Test:
    """Two tests on each quantity.

    One asks whether the difference is significant, and spends the quantity's `share` of the
    false-alarm rate (Bonferroni's rule, with weights). The other asks whether a relative error of
    `tolerance` is excluded; all quantities must pass it, so it needs no such correction.

    For an `approximate` theory, the first asks whether it is significantly beyond the tolerance.
    """

    __test__ = False

    false_alarm: float
    tolerance: float
    approximate: bool = False

    def critical(self, trials: int, skewness: float, share: float) -> float:
        """The standard errors that chance may reach on either side."""
        return _reach(self.false_alarm * share / 2, trials, skewness)

    def judge(
        self,
        predicted: float,
        estimate: Estimate[float],
        trials: int,
        *,
        share: float,
        rounding: float,
        least: float,
        widening: float,
        size: float,
        unseen: float = 0.0,
    ) -> Comparison:
        """Judge a prediction. The estimate may be off by `rounding`, which counts against both
        answers. Fewer than `least` trials may have missed something rare, and the standard error
        may be short by `widening`. The tolerance is relative to `size`. Events too rare to have
        turned up may have moved the estimate by `unseen`."""
        mean, stderr = estimate.mean, estimate.stderr * widening
        skewness, kurtosis = abs(estimate.skewness or 0.0), estimate.kurtosis or 0.0
        chance = self.critical(trials, skewness, share) * stderr
        # The true value, which the tolerance is relative to, is itself in doubt.
        doubt = _reach(self.false_alarm, trials, skewness) * stderr * (1 + self.tolerance)
        blur = rounding * (1 + self.tolerance)
        allowed, difference = self.tolerance * size, abs(mean - predicted)
        if chance > rounding:
            least = max(least, (skewness / _MOST_SKEWNESS) ** 2, kurtosis / _MOST_KURTOSIS)
        margin = chance + rounding + unseen
        if self.approximate:
            margin += allowed + self.tolerance * margin
        verdict: Verdict = "inconclusive"
        if trials >= least and difference > margin:
            verdict = "disagrees"
        elif trials >= least and difference + doubt + blur <= allowed:
            verdict = "agrees"
        # With this many trials, any difference that is not significant also passes the tolerance.
        room = max(allowed - 2 * blur, allowed / 4)
        # An approximate theory gets half of that room for its own error.
        spread = (chance + doubt) * (2 if self.approximate else 1)
        needed = max(least, trials * (spread / room) ** 2 if room else 0.0)
        blurred = verdict == "inconclusive" and room > allowed - 2 * blur
        return Comparison(predicted, mean, estimate.stderr, margin, verdict, needed, blurred)


def overall(verdicts: Iterable[Verdict | None]) -> Verdict:
    """One disagreement decides. Agreement takes at least one verdict, and all of them."""
    given = set(verdicts) - {None}
    if "disagrees" in given:
        return "disagrees"
    return "agrees" if given == {"agrees"} else "inconclusive"


def _reach(tail: float, trials: int, skewness: float) -> float:
    """The normal quantile, widened by the Cornish–Fisher terms of a studentised mean."""
    z = -NormalDist().inv_cdf(tail)
    skewed = skewness * (2 * z * z + 1) / (6 * math.sqrt(trials))
    return z + skewed + (z**3 + z) / (4 * (trials - 1))


DEFAULT_FALSE_ALARM = 1e-3
DEFAULT_TOLERANCE = 0.02

_MOST_VARIANCE_ERROR = 0.035
"""An output whose variance is known less well than this is too far from normal to judge."""

_CANCELLATION = 1e-8
"""The root of float64's precision: what is left of a standard error taken from fourth powers."""

_SINGLE_OVER_DOUBLE = (SINGLE / DOUBLE) ** 2
"""How much more float32 leaves of a square that is exactly zero than float64 does."""

_ERRORS, _OUTPUTS = ("mse", "nmse", "noise_mse"), ("bias", "variance")
_ERROR_WEIGHT = 3
"""The errors get this many times the false-alarm rate of the powers, or of the single outputs,
because they are measured least precisely."""


def check_rates(false_alarm: object, tolerance: object) -> tuple[float, float]:
    return (
        number("false_alarm", false_alarm, at_least=1e-15, at_most=0.2),
        number("tolerance", tolerance, above=0, below=1),
    )


class Judge:
    """Compares `claims` with any run of one problem. `rounding` is by default our simulator's."""

    def __init__(
        self, problem: Problem, claims: Claims, *, false_alarm: float, tolerance: float,
        rounding: Rounding | None = None,
    ) -> None:  # fmt: skip
        self.problem, self.claims, self.expected = problem, claims, claims.expected
        self.test = Test(*check_rates(false_alarm, tolerance), claims.approximate)
        self.trust = trust_in(problem)
        # Our theory counts every change of an ADC's code, even those that no run is likely to meet.
        coded = claims.theory == "circuit" and problem.effects.random
        self._steps = code_steps(problem) if coded else np.zeros(1)
        self._rounding, self._slack = rounding or rounding_of(problem), claims.slack or {}
        self._signal, self._cancelling = problem.signal or 1.0, idles_below_zero(problem.hardware)
        self._quantities = quantities(len(problem.layout.stages))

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
        for name in _OUTPUTS:
            if name in self.expected:
                comparisons[name] = self._worst_output(name, run)
        return comparisons

    def need(self, run: Run) -> float:
        """The trials that settle the verdict. It looks only at the spread of the run, never at
        the differences, so stopping on it does not raise the false-alarm rate."""
        needed = max(comparison.trials_needed for comparison in self._singles(run).values())
        return needed if math.isfinite(needed) else 0.0

    def zeros(self, run: Run) -> list[str]:
        """The quantities that are predicted to be zero, and that only rounding keeps from it."""
        return [
            name
            for name, estimate in self._named(run).items()
            if name in self.expected
            and (estimate.mean or self.expected[name])
            and self._is_zero(name, estimate.mean)
        ]

    def cancelled(self, run: Run) -> list[str]:
        """The powers whose tolerance is relative to their spread over chips."""
        return [
            name
            for name, estimate in self._named(run).items()
            if name in self.expected and self._size(name, estimate, run.trials) > abs(estimate.mean)
        ]

    def _named(self, run: Run) -> dict[str, Estimate[float]]:
        return named(run, wires=is_resistive(self.problem.hardware))

    def _stages(self, name: str) -> slice:
        stage = self._quantities[name].stage
        return slice(None) if stage is None else slice(stage, stage + 1)

    def _size(self, name: str, estimate: Estimate[float], trials: int) -> float:
        """Negative conductances can take a mean power to zero, which has no relative error."""
        signed = self._cancelling and self._quantities[name].part in ("memristor", "total")
        return max(abs(estimate.mean), signed * estimate.stderr * math.sqrt(trials))

    def _singles(self, run: Run) -> dict[str, Comparison]:
        return {
            name: self._single(name, estimate, run)
            if name in self.expected
            else Comparison(None, estimate.mean, estimate.stderr)
            for name, estimate in self._named(run).items()
        }

    def _single(self, name: str, estimate: Estimate[float], run: Run) -> Comparison:
        found = self.test.judge(
            self.expected[name],
            estimate,
            run.trials,
            share=self._share(name, run),
            rounding=self._allowance(name, estimate.mean),
            least=self.trust.total,
            widening=self.trust.widening(run.trials),
            size=self._size(name, estimate, run.trials),
            unseen=self._unseen(name, run),
        )
        if not found.blurred:
            return found
        if self._is_zero(name, estimate.mean) and run.trials >= self.trust.total:
            return replace(found, verdict="agrees", trials_needed=0.0, blurred=False)
        # A derived value is only a chance to catch more, and the claim stands without it.
        return replace(found, verdict=None, trials_needed=0.0) if name in self._slack else found

    def _unseen(self, name: str, run: Run) -> float:
        """What the changes of a code that a run may have missed would add to an error."""
        if name not in _ERRORS or not self._steps.any():
            return 0.0
        unseen = unseen_error(self._steps, run, self.test.false_alarm * self._share(name, run) / 2)
        return unseen / (self._signal if name == "nmse" else 1.0)

    def _is_zero(self, name: str, value: float) -> bool:
        """Zero has no relative error. No noise is zero, so a claim of its own must judge that."""
        noise_is_judged = name != "noise_mse" and "noise_mse" in self.expected.keys() - self._slack
        if name in _ERRORS and self.trust.total and not noise_is_judged:
            return False
        zero = self._rounding.zero_error / (self._signal if name == "nmse" else 1.0)
        if name not in _ERRORS:
            zero = float(self._rounding.zero_power[self._stages(name)].sum())
        within = min(self._allowance(name, value), zero * _SINGLE_OVER_DOUBLE)
        return abs(self.expected[name]) <= zero and abs(value) <= within

    def _share(self, name: str, run: Run) -> float:
        """A quantity's part of the false-alarm rate. Quantities that are one test count once."""
        alike = math.isclose(run.mse.stderr, run.noise_mse.stderr, rel_tol=1e-9)
        errors = {key == "noise_mse" and not alike for key in self.expected if key in _ERRORS}
        outputs = sum(key in _OUTPUTS for key in self.expected)
        powers = sum(key not in (*_ERRORS, *_OUTPUTS) for key in self.expected)
        whole = _ERROR_WEIGHT * bool(errors) + bool(outputs) + bool(powers)
        if name in _ERRORS:
            return _ERROR_WEIGHT / whole / len(errors)
        return 1 / whole / (outputs if name in _OUTPUTS else powers)

    def _allowance(self, name: str, value: float) -> float:
        if name not in _ERRORS:
            return self._rounding.of_power(value, self._quantities[name].part, self._stages(name))
        scale = self._signal if name == "nmse" else 1.0
        rounding = self._rounding.of_squared_error(
            value * scale, value * scale - self.claims.scatter, from_noise_free=name == "noise_mse"
        )
        return rounding / scale + self._slack.get(name, 0.0)

    def _worst_output(self, name: str, run: Run) -> Comparison:
        """Single outputs can only disagree: a bias of zero has no relative error to exclude."""
        estimate, variance = getattr(run, name), run.variance
        spread = np.sqrt(variance.mean)
        relative = variance.stderr / np.where(spread > self._rounding.outputs, spread**2, np.inf)
        # No output's skewness is gathered. For squares of the built-in laws, three times their
        # relative spread bounds it.
        skewness = 3 * max(float(relative.max()) * math.sqrt(run.trials), 1.5)
        reach = self.test.critical(run.trials, skewness, self._share(name, run) / len(spread))
        rounding = self._rounding.outputs + SINGLE * spread
        unseen, squared = reach**2 * self._steps / run.trials, spread**2 + run.bias.mean**2
        if name == "bias":
            margin = reach * estimate.stderr + rounding + SINGLE * np.abs(estimate.mean) + unseen
            size = np.sqrt(squared)
        else:
            # The standard error is of first order in the mean's error, and vanishes for two equally
            # likely values. It also comes from raw moments, which cancel under a large fixed error.
            margin = reach * estimate.stderr + (reach * run.bias.stderr) ** 2
            margin += rounding * (2 * spread + rounding) + _CANCELLATION * run.noise_mse.mean
            margin += DOUBLE * run.bias.mean**2 + unseen * (self._steps + 2 * spread)
            # Behind an ADC, a variance can be all in the tails, and count for nothing in the error.
            size = squared if self._steps.any() else variance.mean
        if self.test.approximate:
            margin += self.test.tolerance * (size + margin)
        excess = np.abs(estimate.mean - self.expected[name]) / np.maximum(margin, 1e-150)
        worst = int(np.argmax(excess))
        verdict: Verdict | None = None
        if run.trials >= self.trust.per_output and relative.max() <= _MOST_VARIANCE_ERROR:
            verdict = "disagrees" if excess[worst] > 1 else "agrees"
        columns = (self.expected[name], estimate.mean, estimate.stderr, margin)
        predicted, simulated, stderr, allowed = (float(column[worst]) for column in columns)
        return Comparison(predicted, simulated, stderr, allowed, verdict)
