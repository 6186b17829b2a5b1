"""The statistical test of one predicted value against one estimate."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Literal

from xbarmc.simulator._results import Estimate

Verdict = Literal["agrees", "disagrees", "inconclusive"]

LEAST_TRIALS = 200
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
