"""The best column scales for many boxes of replica counts at once, each with a lower bound.

A box is one rank with a range for each replica count. It is charged for its fewest replicas and
given the conductance range of its most, so its optimum bounds every design inside it, and a box
of one point is the paper's problem for that triple. The notation is that of `_coefficients`.

With one multiplier λ on the MSE, each scale minimises a x² + b x + c/x² given the other stage's.
A pass takes one Newton step on the first stage, one on the second and one on λ.
"""

from dataclasses import dataclass

import numpy as np

from xbarmc.simulator._base import Array

from ._coefficients import Coefficients
from ._factors import Integers

LEAST_FRACTION = 1e-9
"""The least share of the conductance range that a column gets. Only σ ≈ 0 asks for less."""

_MARGIN = 1e-9  # the share of the room for noise that is left unused, so rounding cannot overrun it
_UNBUILT = 1e-100  # the scale of a column that is not built: nothing, yet safe to divide by
_TINY = 1e-300
_MAX_PASSES = 300


@dataclass(frozen=True, eq=False)
class Solutions:
    """For each box: its power, its MSE beyond truncation, and a power below all its designs.

    `scales` has each stage's w or z over the greatest κ, so that its square is the least replica
    count that fits the conductance range. `loosened` marks, for each stage, the boxes in which a
    negative b was credited to the most replicas.
    """

    power: Array
    noise: Array
    bound: Array
    scales: tuple[Array, Array]
    loosened: tuple[Array, Array]


class _Stage:
    """One stage's scales `x`, boxes × columns, with their own power terms and noise `unit`/x²."""

    def __init__(self, a: Array, b: Array, top: Array, unit: float, counts: Integers) -> None:
        fewest, most = np.sqrt(counts[:, :1]), np.sqrt(counts[:, 1:])
        built = top > 0
        self.a, self.b = a * built, b * built * np.where(b < 0, most, fewest)
        self.loosened = np.any(self.b < 0, axis=1) & (counts[:, 0] < counts[:, 1])
        self.unit, self.top = unit * built, np.where(built, top, np.inf)
        self.high = np.where(built, top * most, _UNBUILT)
        self.low = self.high * (LEAST_FRACTION / most)
        self.move(self.high)

    def move(self, x: Array) -> None:
        self.x = np.minimum(np.maximum(x, self.low), self.high)
        self.square = self.x * self.x
        self.noise = self.unit / self.square

    def step(self, a: Array, b: Array, price: Array) -> Array:
        """Go towards the minimum of a x² + b x + price · noise, and return d ln x / d ln price.

        Newton's method on the logarithm of rising over falling terms converges from any start.
        """
        linear, quadratic, falling = b * self.x, 2 * a * self.square, 2 * price * self.noise
        credit = np.minimum(linear, 0.0)
        up, down = quadratic + (linear - credit) + _TINY, falling - credit + _TINY
        slope = np.maximum(quadratic / up + 3 * falling / down, 1.0)
        self.move(self.x * (down / up) ** (1 / slope))
        return np.asarray(falling / (down * slope) * (self.x < self.high))

    def power(self) -> Array:
        return _total(self.a * self.square + self.b * self.x)

    def slack(self, slope: Array, least: Array) -> Array:
        """The most that a x² + b x + slope · ln x can fall for x from `least` up, summed.

        The minimum is at an end, or at the greater root of 2a x² + b x + slope.
        """
        a, b, x = self.a, self.b, self.x
        least = np.minimum(np.maximum(least, self.high * 1e-60), self.high)
        root = np.sqrt(b * b - 8 * a * slope)
        root = np.where(b > 0, -2 * slope / (b + root), (root - b) / (4 * a))
        tried = np.stack([least, self.high, np.fmin(np.fmax(root, least), self.high)])
        changes = (a * (tried + x) + b) * (tried - x) + slope * np.log(tried / x)
        return _total(changes.min(axis=0))


class _Relaxation:
    """Both stages of some boxes, and the terms that couple them."""

    def __init__(self, terms: Coefficients, boxes: Integers, limit: float) -> None:
        index, t_left, t_right = boxes[:, 0], boxes[:, 1:3], boxes[:, 3:5]
        ranks = terms.factors.ranks[index, None]
        width = int(ranks.max())
        first, second, pair = terms.first, terms.second, terms.pair_variance
        top = first.top[:width] * (np.arange(width) < ranks)
        self.first = _Stage(
            first.a[:width], first.b[:width], top, pair * terms.input_energy, t_left
        )
        drive = terms.factors.drive[index, None] ** 2
        a, b = drive * second.a[index], drive * second.b[index]
        self.second = _Stage(a, b, second.top[index], pair, t_right)
        self.rho, self.energy = terms.rho[:width], terms.energy[index, None]
        self.load_a, self.load_b = terms.load_a[:width], terms.load_b[:width]
        self.on_a, self.on_b = drive, drive * np.sqrt(t_right[:, :1])
        self.load_idle = drive * t_right[:, :1] * terms.load_idle[index, None]
        self.idle = terms.idle_power(index, t_left[:, 0], t_right[:, 0])[:, None]
        self.least_gain, self.least_energy = self.gain(), self.second_energy()
        self.least_noise = self.noise()
        room = limit - terms.factors.truncation[index, None]
        self.room = np.maximum(room, self.least_noise + _TINY)

    def gain(self) -> Array:
        """The MSE per volt² of variance on each row of the second stage."""
        return np.asarray(self.rho + _total(self.second.noise))

    def load(self) -> Array:
        """The power per volt² of variance on each row of the second stage."""
        quadratic, linear = self.second.square @ self.load_a.T, self.second.x @ self.load_b.T
        return np.asarray(self.on_a * quadratic + self.on_b * linear + self.load_idle)

    def added_terms(self) -> tuple[Array, Array]:
        """What the first stage's variance adds to the second stage's a and b."""
        variance = self.first.noise
        return self.on_a * (variance @ self.load_a), self.on_b * (variance @ self.load_b)

    def second_energy(self) -> Array:
        return self.energy + _total(self.first.noise)

    def noise(self) -> Array:
        """The MSE beyond truncation."""
        carried = self.first.noise @ self.rho
        return np.asarray(carried[:, None] + self.second_energy() * _total(self.second.noise))

    def start(self) -> Array:
        """Give every column the same share of the range, and return the λ that this suggests."""
        share = np.sqrt(self.least_noise / self.room)
        pull = np.full_like(share, _TINY)
        for stage in (self.first, self.second):
            stage.move(stage.high * share)
            pull += _total(stage.a * stage.square + np.abs(stage.b) * stage.x / 2)
        return pull / self.room

    def sweep(self, price: Array) -> tuple[Array, Array]:
        """Step both stages at λ = `price`. Return the noise and −d noise / d ln λ."""
        first, second = self.first, self.second
        gain = self.gain()
        cost = price * gain
        total = cost + self.load()
        response = first.step(first.a, first.b, total) * cost / (total + _TINY)
        (a, b), energy = self.added_terms(), self.second_energy()
        reply = second.step(second.a + a, second.b + b, price * energy)
        fall = _total(response * gain * first.noise) + energy * _total(reply * second.noise)
        return self.noise(), 2 * fall

    def certify(self, price: Array) -> tuple[Array, Array]:
        """The power, and a bound below it that holds whatever the scales and λ are.

        Apart from each column's own a x² + b x, the Lagrangian is a sum of exponentials of the
        ln x, so it lies above its tangent plane. What is left is minimised exactly, column by
        column, over every scale that does not use up the room for noise on its own.
        """
        first, second = self.first, self.second
        load, (a, b) = self.load(), self.added_terms()
        power = self.idle + first.power() + second.power() + _total(first.noise * load)
        bound = power + price * (self.noise() - self.room)
        bound += first.slack(
            -2 * first.noise * (load + price * self.gain()),
            np.sqrt(first.unit * self.least_gain / self.room),
        )
        bound += second.slack(
            2 * a * second.square + b * second.x - 2 * price * second.noise * self.second_energy(),
            np.sqrt(second.unit * self.least_energy / self.room),
        )
        return power[:, 0], np.fmax(bound, 0.0)[:, 0]


def solve(terms: Coefficients, boxes: Integers, limit: float) -> Solutions:
    """Least power at MSE ≤ `limit` in feasible boxes: rows of rank index and both ranges."""
    with np.errstate(all="ignore"):
        problem = _Relaxation(terms, boxes, limit)
        stages = problem.first, problem.second
        price = _converge(problem)
        overrun = ~(problem.noise() <= problem.room)
        if overrun.any():  # not converged: full range is feasible, and the bound shows the gap
            for stage in stages:
                stage.move(np.where(overrun, stage.high, stage.x))
        power, bound = problem.certify(price * (problem.least_noise > 0))
    first, second = stages
    scales = first.x / first.top, second.x / second.top
    return Solutions(power, problem.noise()[:, 0], bound, scales, (first.loosened, second.loosened))


def _converge(problem: _Relaxation) -> Array:
    """Pass until every box uses its room for noise, or has no use for it. Return λ."""
    first, second, room = problem.first, problem.second, problem.room
    price = problem.start()
    free, aim, enough = price * 1e-14, room * (1 - _MARGIN), room * (1 - 2 * _MARGIN)
    reach, last = np.full_like(room, 3.0), np.zeros_like(room)
    for _ in range(_MAX_PASSES):
        before = first.x, second.x
        noise, fall = problem.sweep(price)
        settled = (noise <= room) & ((noise >= enough) | (price <= free) | (noise == 0))
        if settled.all() and _still(before[0], first.x) and _still(before[1], second.x):
            break
        step = np.log((noise + _TINY) / aim) * (noise + _TINY) / (fall + _TINY)
        # A step that turns back without shrinking would cycle between two sets of bounds.
        reach = np.where(step * last < -0.8 * last * last, np.abs(last) / 2, reach * 1.2)
        reach = np.minimum(reach, 3.0)
        last = np.minimum(np.maximum(step, -reach), reach)
        price = np.maximum(price * np.exp(last), free)
    return price


def _still(before: Array, after: Array) -> bool:
    return bool(np.all(np.abs(after - before) <= 1e-6 * before))


def _total(values: Array) -> Array:
    """The sum over each box's columns, as a column."""
    return np.asarray(np.add.reduce(values, axis=1, keepdims=True))
