"""The optimiser against the paper's method: every (k, t_L, t_R) in turn, each solved by SLSQP.

The tests use the same enumeration as their reference. It follows the paper's theorems literally
and shares no formula with the optimiser.
"""

import statistics
import time
import warnings

import numpy as np
from scipy.optimize import minimize

from xbarmc import analytic
from xbarmc.simulator import Hardware, XbarmcWarning, flas, paper_example

TOLERANCES = (0.03, 0.06, 0.1, 0.2)


class Triple:
    """Problem P2 for one triple, over the logarithms of the scales, with exact gradients."""

    def __init__(self, matrix, batch, hardware, factors, replicas):
        self.hardware, (self.left, self.right), self.replicas = hardware, factors, replicas
        self.moments = batch.T @ batch / len(batch)
        self.voltages = self.left.T @ self.moments @ self.left
        residual = matrix - self.left @ self.right
        self.truncation = np.sum(residual * (self.moments @ residual))
        peaks = np.concatenate([np.abs(factor).max(axis=0) for factor in factors])
        self.top = (hardware.g_max - hardware.g_min) / peaks
        self.pair = 2 * hardware.noise.sigma**2
        self.rho = np.sum(self.right**2, axis=1)

    def split(self, logs):
        kappa = self.top * np.exp(logs)
        first, second = kappa[: len(self.right)], kappa[len(self.right) :]
        return first, second, self.pair * self.moments.trace() / (self.replicas[0] * first**2)

    def mse(self, logs):
        """Theorem 3."""
        _, second, variance = self.split(logs)
        energy = self.voltages.trace() + variance.sum()
        noise = self.pair / (self.replicas[1] * second**2)
        gradient = -2 * np.concatenate([variance * (self.rho + noise.sum()), energy * noise])
        return self.truncation + variance @ self.rho + energy * noise.sum(), gradient

    def power(self, logs):
        """Theorem 4."""
        (first, second, variance), (t_left, t_right) = self.split(logs), self.replicas
        one, by_first, _ = self.stage(self.moments, self.left * first)
        two, by_second, load = self.stage(self.voltages + np.diag(variance), self.right * second)
        gradient = [t_left * by_first - 2 * t_right * load * variance, t_right * by_second]
        return t_left * one + t_right * two, np.concatenate(gradient)

    def stage(self, moments, scaled):
        """One replica's power, and its slopes in each ln κ and in each input's variance."""
        r, g_min = self.hardware.r_tia, self.hardware.g_min
        half = np.abs(scaled) / 2
        common, own = g_min + half, np.diag(moments)
        through, signal = moments @ common, np.sum(scaled * (moments @ scaled), axis=0)
        per_row = np.sum(2 * common + r * self.pair, axis=1)
        power = own @ per_row + 2 * r * np.sum(common * through) + r / 2 * signal.sum()
        slopes = 2 * own @ half + 4 * r * np.sum(half * through, axis=0) + r * signal
        return power, slopes, per_row + r * np.sum(2 * common**2 + scaled**2 / 2, axis=1)

    def solve(self, limit, start=None):
        """The least power that SLSQP finds at MSE ≤ `limit`, or infinity."""
        if start is None:
            room = max(limit - self.truncation, 1e-300)
            share = (self.mse(0 * self.top)[0] - self.truncation) / room
            start = np.full(len(self.top), min(np.log(share) / 2, 0))
        unit = self.power(start)[0]
        found = minimize(
            lambda logs: tuple(part / unit for part in self.power(logs)),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(-20, 0)] * len(start),
            constraints={
                "type": "ineq",
                "fun": lambda logs: 1 - self.mse(logs)[0] / limit,
                "jac": lambda logs: -self.mse(logs)[1] / limit,
            },
            options={"ftol": 1e-9, "maxiter": 500},
        )
        return self.power(found.x)[0] if self.mse(found.x)[0] <= limit * (1 + 1e-7) else np.inf


def triples(matrix, inputs, hardware):
    """P2 for every triple within the device budget."""
    (m, n), batch = matrix.shape, np.atleast_2d(inputs)
    for k in range(1, min(np.linalg.matrix_rank(matrix), m * n // (m + n)) + 1):
        factors = [stage.weights for stage in flas(matrix, rank=k).stages]
        for t_left in range(1, (m * n // k - n) // m + 1):
            for t_right in range(1, (m * n // k - m * t_left) // n + 1):
                yield Triple(matrix, batch, hardware, factors, (t_left, t_right))


def enumerate_with_slsqp(matrix, inputs, hardware, nmse):
    """The least power. SLSQP is spared the triples that miss `nmse` even at full range."""
    limit = nmse * np.mean(np.sum((np.atleast_2d(inputs) @ matrix) ** 2, axis=1))
    feasible = (t for t in triples(matrix, inputs, hardware) if t.mse(0 * t.top)[0] <= limit)
    return min((triple.solve(limit) for triple in feasible), default=np.inf)


def seconds(work, repeats):
    """The median time of `work`, and its last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def against_enumeration(quick):
    matrix, inputs = paper_example()
    hardware, tolerances = Hardware(), TOLERANCES[:1] if quick else TOLERANCES
    ours, powers = seconds(
        lambda: [analytic.optimize(matrix, inputs, nmse=x).power for x in tolerances], 15
    )
    theirs, reference = seconds(
        lambda: [enumerate_with_slsqp(matrix, inputs, hardware, x) for x in tolerances],
        1 if quick else 3,
    )
    np.testing.assert_allclose(powers, reference, rtol=1e-6)
    work = f"optimize, 24 × 24, NMSE {', '.join(map(str, tolerances))}"
    ratio, target = "times faster than enumeration with SLSQP", None if quick else "≥ 200"
    return [
        {"work": work, "figure": "seconds", "value": ours, "target": None},
        {"work": work, "figure": ratio, "value": theirs / ours, "target": target},
    ]


def one_large_point(size, nmse, target):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(2))
    matrix, inputs = u * (3 / np.arange(1, size + 1)) @ v, rng.uniform(0.02, 0.2, size)
    taken, best = seconds(lambda: analytic.optimize(matrix, inputs, nmse=nmse), 3)
    if not best.proven:
        raise RuntimeError(f"no proven optimum at {size} × {size}")
    work = f"optimize, {size} × {size}, NMSE {nmse}"
    return {"work": work, "figure": "seconds", "value": taken, "target": target}


def run(quick: bool = False) -> list[dict]:
    """The optimiser's figures, one a row."""
    large = [(256, 0.06, "about 2"), (1024, 0.01, "< 60")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XbarmcWarning)
        rows = against_enumeration(quick)
        return rows + [one_large_point(*case) for case in large[: 1 if quick else None]]


if __name__ == "__main__":
    for row in run():
        print(f"{row['work']}: {row['value']:.3g} {row['figure']}")
