"""The paper's numerical claims, each as a measure of a draw and a test of that measure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xbarmc.simulator._base import Array

from ._draw import LOOSE, SHOWN, TIGHT, Draw


@dataclass(frozen=True)
class Finding:
    """One claim over many draws.

    `median`, `low` and `high` (the 5% and 95% points), `least` and `greatest` are over the
    `defined` draws in which `measure` exists, and None if there are none. `share` is the share of
    all draws in which the claim holds, as `test` reads it. `paper` is the paper's own figure.
    """

    measure: str
    paper: str
    test: str
    is_fraction: bool
    share: float
    defined: int
    median: float | None
    low: float | None
    high: float | None
    least: float | None
    greatest: float | None


class _Claim(NamedTuple):
    measure: str
    paper: str
    test: str
    value: Callable[[Draw], float]
    holds: Callable[[Array], object]
    is_fraction: bool = True


def _above(measure: str, value: Callable[[Draw], float]) -> _Claim:
    return _Claim(measure, "positive", "above 0", value, lambda values: values > 0)


def _below(measure: str, value: Callable[[Draw], float]) -> _Claim:
    return _Claim(measure, "negative", "below 0", value, lambda values: values < 0)


def _saving(measure: str, value: Callable[[Draw], float], least: float) -> _Claim:
    return _Claim(measure, f"{least:.1%}", "at least that", value, lambda values: values >= least)


_OVER = f"from NMSE {SHOWN[0]} to {SHOWN[1]}"
_CLAIMS = (
    _saving(f"fast: saving at NMSE {TIGHT}", lambda draw: draw.fast.saving, 0.617),
    _saving(f"fast: greatest saving {_OVER}", lambda draw: draw.fast_savings[1], 0.617),
    _above(f"fast: least saving {_OVER}", lambda draw: draw.fast_savings[0]),
    _saving(f"moderate: saving at NMSE {LOOSE}", lambda draw: draw.moderate[LOOSE].saving, 0.325),
    _saving(
        f"moderate: greatest saving {_OVER}", lambda draw: draw.greatest_moderate_saving, 0.325
    ),
    _Claim(
        "moderate: NMSE of the crossing",
        "0.074",
        f"{TIGHT} to {LOOSE}",
        lambda draw: draw.crossing,
        lambda values: (values >= TIGHT) & (values <= LOOSE),
        is_fraction=False,
    ),
    _Claim(
        f"moderate: saving at NMSE {TIGHT}",
        "negative",
        "below 0, or no FLAS",
        lambda draw: draw.moderate[TIGHT].saving,
        lambda values: ~(values >= 0),
    ),
    _Claim(
        "both: most replicas at the marked points",
        "1",
        "exactly 1",
        lambda draw: float(np.maximum(draw.fast.most_replicas, draw.moderate[LOOSE].most_replicas)),
        lambda values: values == 1,
        is_fraction=False,
    ),
    _above(
        f"moderate: FLAS's extra TIA share at NMSE {TIGHT}",
        lambda draw: draw.moderate[TIGHT].extra_tia_share,
    ),
    _below(
        f"moderate: FLAS's extra TIA share at NMSE {LOOSE}",
        lambda draw: draw.moderate[LOOSE].extra_tia_share,
    ),
    _below(f"moderate: saving gained from 1 to 50 kΩ at NMSE {TIGHT}", lambda d: d.gain[TIGHT]),
    _above(f"moderate: saving gained from 1 to 50 kΩ at NMSE {LOOSE}", lambda d: d.gain[LOOSE]),
    _above(
        "moderate: least gain of the scheme with less TIA share",
        lambda d: float(
            np.min([-np.sign(d.moderate[x].extra_tia_share) * d.gain[x] for x in (TIGHT, LOOSE)])
        ),
    ),
)


def findings(draws: Sequence[Draw]) -> tuple[Finding, ...]:
    """Every claim over `draws`. Unless its test says so, an undefined measure counts against it."""
    return tuple(_finding(claim, np.array([claim.value(d) for d in draws])) for claim in _CLAIMS)


def typical(draws: Sequence[Draw]) -> Draw:
    """The draw whose two savings and crossing rank nearest to the middle of all the draws."""
    values = np.array([(d.fast.saving, d.moderate[LOOSE].saving, d.crossing) for d in draws])
    ranks = np.argsort(np.argsort(values, axis=0), axis=0)
    return draws[int(np.argmin(np.sum((ranks - (len(draws) - 1) / 2) ** 2, axis=1)))]


def _finding(claim: _Claim, values: Array) -> Finding:
    defined = values[~np.isnan(values)]
    points = np.percentile(defined, [50, 5, 95, 0, 100]).tolist() if len(defined) else [None] * 5
    share = float(np.count_nonzero(np.asarray(claim.holds(values)))) / len(values)
    return Finding(*claim[:3], claim.is_fraction, share, len(defined), *points)
