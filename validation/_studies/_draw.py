"""Everything that the paper reports, measured on one random draw of its example."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from xbarmc.analytic._optimizer import PAPER_SCHEMES, Optimizer
from xbarmc.simulator._model import paper_example

from ._curves import sign_changes

Decay = Literal["moderate", "fast"]

TIGHT, LOOSE = 0.06, 0.1
"""The NMSE limits of the paper's r_T figure, which also stand in for its marked points."""

SHOWN = (0.01, 0.2)
"""The NMSE range of the trade-off figure. The paper's text does not give its own."""

_SEARCHED = np.geomspace(0.01, 0.8, 17).tolist()


class Duel(NamedTuple):
    """FLAS against the baseline at one limit. The numbers are NaN if either is infeasible."""

    saving: float
    extra_tia_share: float
    most_replicas: float


@dataclass(frozen=True)
class Draw:
    """One draw.

    `fast_savings` are the least and the greatest over the range shown. `gain` is the change in
    FLAS's saving as r_T goes from 1 to 50 kΩ.
    """

    seed: int
    fast: Duel
    fast_savings: tuple[float, float]
    greatest_moderate_saving: float
    moderate: dict[float, Duel]
    gain: dict[float, float]
    crossing: float


class _Rivals:
    def __init__(self, decay: Decay, seed: int) -> None:
        example = paper_example(decay, seed=seed)
        self._pair = [Optimizer(*example, None, scheme) for scheme in PAPER_SCHEMES]

    def saving(self, nmse: float, r_tia: float | None = None) -> float | None:
        """1 − FLAS's power over the baseline's."""
        powers = []
        for optimizer in reversed(self._pair):
            changed = optimizer if r_tia is None else optimizer.with_r_tia(r_tia)
            choice, _ = changed.model.least_power(nmse * changed.signal)
            if choice is None:
                return None
            powers.append(choice.power)
        return 1 - powers[0] / powers[1]

    def contest(self, nmse: float) -> Duel:
        base, flas = (optimizer.least_power(nmse) for optimizer in self._pair)
        if base.prediction is None or flas.prediction is None:
            return Duel(np.nan, np.nan, np.nan)
        one, two = base.prediction.power, flas.prediction.power
        extra = two.tia / two.total - one.tia / one.total
        return Duel(1 - two.total / one.total, extra, max(flas.replicas or ()))

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest saving at eight limits over the range shown."""
        savings = [s for nmse in np.geomspace(*SHOWN, 8) if (s := self.saving(nmse)) is not None]
        return min(savings, default=np.nan), max(savings, default=np.nan)

    def gain(self, nmse: float) -> float:
        low, high = self.saving(nmse, 1e3), self.saving(nmse, 50e3)
        return np.nan if low is None or high is None else high - low

    def crossing(self) -> float:
        """The least NMSE at which FLAS overtakes the baseline, or NaN."""
        savings: list[float | None] = []
        for nmse in _SEARCHED:
            savings.append(saving := self.saving(nmse))
            if saving is not None and saving > 0:
                break
        changes = sign_changes(self.saving, _SEARCHED[: len(savings)], savings)
        return next((nmse for nmse, _ in changes), np.nan)


def measure(seed: int) -> Draw:
    """The draw with this seed, on the paper's hardware."""
    fast, moderate = _Rivals("fast", seed), _Rivals("moderate", seed)
    return Draw(
        seed=seed,
        fast=fast.contest(TIGHT),
        fast_savings=fast.extremes(),
        greatest_moderate_saving=moderate.extremes()[1],
        moderate={nmse: moderate.contest(nmse) for nmse in (TIGHT, LOOSE)},
        gain={nmse: moderate.gain(nmse) for nmse in (TIGHT, LOOSE)},
        crossing=moderate.crossing(),
    )
