"""The paper's method for P2: every (k, t_L, t_R) in turn, each solved by SLSQP.

It is the optimiser's peer in the benchmark and its reference in the tests. It follows the paper's
theorems literally, and shares no code with the optimiser.
"""

import numpy as np
from scipy.optimize import minimize

from xbarmc.simulator import flas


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
