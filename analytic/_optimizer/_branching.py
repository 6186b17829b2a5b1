"""Branch and bound over the rank and both replica counts, for the paper's noise."""

from dataclasses import dataclass

import numpy as np

from xbarmc.simulator._base import MAX_REPLICAS, Array

from ._coefficients import Coefficients
from ._factors import Factors, Integers
from ._scales import Solutions, solve

_TIE = 1e-8  # a box that cannot beat the best design by this share is dropped
_WAVE = 1 << 15  # scales solved at a time: enough to pay for NumPy's calls, and still in cache


@dataclass(frozen=True, eq=False)
class Choice:
    """A design in the making. `fractions` is the share of the range that each column uses."""

    factors: Factors
    index: int
    replicas: tuple[int, int]
    fractions: tuple[Array, ...]
    power: float
    mse: float


def least_power(
    terms: Coefficients, limit: float, to_beat: float = np.inf
) -> tuple[Choice | None, float]:
    """The best design with MSE ≤ `limit` and less power than `to_beat`, if there is one, and a
    power that no design within the limit can go below."""
    count = len(terms.factors.ranks)
    whole = np.tile([0, 1, MAX_REPLICAS, 1, MAX_REPLICAS], (count, 1))
    whole[:, 0] = np.arange(count)
    if terms.factors.replicas:
        whole[:, 1:] = np.repeat(terms.factors.replicas, 2)
    boxes, bounds = _viable(terms, whole, np.zeros(count), limit)
    best, floor = None, np.inf
    wave = max(1, _WAVE // (terms.shape[1] + len(terms.rho)))
    while len(boxes):
        order = np.argsort(bounds, kind="stable")
        now, later = order[:wave], order[wave:]
        solved = solve(terms, boxes[now], limit)
        needs = _replicas_needed(boxes[now], solved)
        closed = np.all(needs <= boxes[now][:, 1::2], axis=1)
        floor = min(floor, solved.bound[closed].min(initial=np.inf))
        winner = int(np.argmin(np.where(closed, solved.power, np.inf)))
        if closed[winner] and solved.power[winner] < to_beat:
            best = _choice(terms.factors, boxes[now[winner]], solved, winner)
            to_beat = best.power
        cutoff = to_beat * (1 - _TIE)
        split = ~closed & (solved.bound < cutoff)
        floor = min(floor, solved.bound[~closed & ~split].min(initial=np.inf))
        halves = _halves(boxes[now][split], needs[split])
        halves, inherited = _viable(terms, halves, np.tile(solved.bound[split], 2), limit)
        boxes, bounds = np.concatenate([boxes[later], halves]), np.append(bounds[later], inherited)
        floor = min(floor, bounds[bounds >= cutoff].min(initial=np.inf))
        boxes, bounds = boxes[bounds < cutoff], bounds[bounds < cutoff]
    return best, float(floor)


def least_error(terms: Coefficients) -> Choice | None:
    """The design of least MSE, at full range, or None if no rank fits the device budget."""
    factors, best = terms.factors, None
    for index, rank in enumerate(factors.ranks):
        t_left = np.arange(1, int(most_replicas(terms.shape, rank, 1, 1)[0]) + 1)
        if len(t_left) == 0:
            continue
        t_right = most_replicas(terms.shape, rank, t_left, 1)[1]
        if factors.replicas:
            t_left, t_right = np.array(factors.replicas)[:, None]
        errors = factors.truncation[index] + terms.least_noise(np.array(index), t_left, t_right)
        at = int(errors.argmin())
        if best is None or errors[at] < best.mse:
            fractions = tuple(np.ones(width) for width in (rank, terms.shape[1]) if width)
            replicas = int(t_left[at]), int(t_right[at])
            best = Choice(factors, index, replicas, fractions, np.inf, float(errors[at]))
    return best


def most_replicas(
    shape: tuple[int, int], rank: Integers | int, t_left: Integers | int, t_right: Integers | int
) -> tuple[Integers, Integers]:
    """The greatest t_L for this t_R, and t_R for this t_L, with k(m t_L + n t_R) ≤ mn.

    The baseline, which has rank 0, is never replicated.
    """
    m, n = shape
    per_rank = np.where(rank, m * n // np.maximum(rank, 1), m + n)
    return (
        np.minimum((per_rank - n * t_right) // m, MAX_REPLICAS),
        np.minimum((per_rank - m * t_left) // n, MAX_REPLICAS),
    )


def _viable(
    terms: Coefficients, boxes: Integers, bounds: Array, limit: float
) -> tuple[Integers, Array]:
    """The boxes cut to the device budget, without those that cannot reach `limit`."""
    ranks = terms.factors.ranks[boxes[:, 0]]
    most = most_replicas(terms.shape, ranks, boxes[:, 1], boxes[:, 3])
    boxes[:, 2::2] = np.minimum(boxes[:, 2::2], np.transpose(most))
    fits = np.all(boxes[:, 1::2] <= boxes[:, 2::2], axis=1)
    boxes, bounds = boxes[fits], bounds[fits]
    index = boxes[:, 0]
    least = terms.factors.truncation[index] + terms.least_noise(index, boxes[:, 2], boxes[:, 4])
    # Idle power is a bound only where no negative b can undercut it.
    plain = ~np.any(terms.second.b[index] < 0, axis=1) & ~np.any(terms.first.b < 0)
    idle = plain * terms.idle_power(index, boxes[:, 1], boxes[:, 3])
    reachable = least <= limit * (1 + 1e-13)
    return boxes[reachable], np.maximum(bounds, idle)[reachable]


def _replicas_needed(boxes: Integers, solved: Solutions) -> Array:
    """For each box and stage, the replica count that its solution has drawn on."""
    needs = [
        np.where(loosened, most, scales.max(axis=1, initial=0) ** 2 * (1 - 1e-14))
        for scales, loosened, most in zip(
            solved.scales, solved.loosened, boxes[:, 2::2].T, strict=True
        )
    ]
    return np.asarray(np.minimum(np.transpose(needs), boxes[:, 2::2]))


def _halves(boxes: Integers, needs: Array) -> Integers:
    """Each box cut in two, across the count that its solution overdrew most."""
    row = np.arange(len(boxes))
    stage = np.argmax(needs / boxes[:, 1::2], axis=1)
    fewest, most = boxes[row, 1 + 2 * stage], boxes[row, 2 + 2 * stage]
    middle = np.minimum(np.sqrt(fewest * needs[row, stage]).astype(np.int64), most - 1)
    lower, upper = boxes.copy(), boxes.copy()
    lower[row, 2 + 2 * stage], upper[row, 1 + 2 * stage] = middle, middle + 1
    return np.concatenate([lower, upper])


def _choice(factors: Factors, box: Integers, solved: Solutions, row: int) -> Choice:
    index, rank, replicas = int(box[0]), factors.ranks[box[0]], (int(box[1]), int(box[3]))
    scales = solved.scales[0][row, :rank], solved.scales[1][row]
    fractions = tuple(
        np.minimum(scale / np.sqrt(count), 1.0)
        for scale, count in zip(scales, replicas, strict=True)
        if len(scale)
    )
    mse = float(factors.truncation[index] + solved.noise[row])
    return Choice(factors, index, replicas, fractions, float(solved.power[row]), mse)
