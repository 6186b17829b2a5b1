"""The paper's error and power as polynomials in the column scales, for all ranks at once.

With t replicas, write a column's scale as w = κ√t in the first stage and z = κ√t in the second.
The first stage's outputs then have variance v = 2σ²Q/w², and Theorems 3 and 4 read

    MSE   = truncation + Σ ρ v + (energy + Σ v) Σ 2σ²/z²
    power = Σ (t_L idle + √t_L b w + a w²) + Σ (t_R idle + √t_R b z + a z²) + Σ v · load(z)

where ρ is the diagonal of R Rᵀ, and load(z) is the second stage's power per volt² on one row.
The baseline is the second stage alone, which gives Theorems 1 and 2.
"""

from dataclasses import dataclass

import numpy as np

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware, column_peaks

from ._schemes import Factors, Integers


@dataclass(frozen=True, eq=False)
class ColumnTerms:
    """One replica's power in each column, idle + bκ + aκ², and each column's greatest κ.

    A column that is not built has `top` = 0. The second stage has a row for each candidate rank.
    """

    idle: Array
    b: Array
    a: Array
    top: Array

    @property
    def inverse_square(self) -> Array:
        """1/κ² at full range, or 0 for a column that is not built."""
        return np.asarray(np.where(self.top > 0, self.top, np.inf) ** -2.0)


class Coefficients:
    """The terms above for `factors`, the condensed inputs `rows` and noise of deviation `sigma`."""

    def __init__(self, factors: Factors, rows: Array, hardware: Hardware, sigma: float) -> None:
        self.factors = factors
        self.shape = (len(factors.left), factors.right.shape[1])
        self._r, self._g, self._sigma = hardware.r_tia, hardware.g_min, sigma
        self._span = hardware.g_max - hardware.g_min
        self.pair_variance = 2 * sigma**2
        self.input_energy = float(np.sum(rows**2))
        self.first = self._stage(rows, factors.left)
        right = factors.right[: factors.left.shape[1]]
        self.rho = np.sum(right**2, axis=1)
        self.load_a = self._r * right**2
        self.load_b = (1 + 2 * self._r * self._g) * np.abs(right)
        self.load_idle = self._idle(1.0, 1.0) * factors.built.sum(axis=1)
        if len(right):
            self.second, self.energy = self._cut_stages(rows @ factors.left)
        else:
            whole = self._stage(rows, factors.right)
            self.second = ColumnTerms(*(part[None] for part in vars(whole).values()))
            self.energy = np.array([self.input_energy])
        variance = self.pair_variance * self.input_energy * self.first.inverse_square
        self._first_error = self._up_to_rank(variance * self.rho)
        self._first_variance = self._up_to_rank(variance)
        self._second_error = self.pair_variance * self.second.inverse_square.sum(axis=1)
        self._first_idle = self._up_to_rank(self.first.idle)
        self._second_idle = self.second.idle.sum(axis=1) * factors.drive**2

    def least_noise(self, index: Integers, t_left: Integers, t_right: Integers) -> Array:
        """The MSE beyond truncation at full range, where it is least."""
        energy = self.energy[index] + self._first_variance[index] / t_left
        first, second = self._first_error[index], energy * self._second_error[index]
        return np.asarray(first / t_left + second / t_right)

    def idle_power(self, index: Integers, t_left: Integers, t_right: Integers) -> Array:
        """The power that does not depend on the scales."""
        return np.asarray(t_left * self._first_idle[index] + t_right * self._second_idle[index])

    def _up_to_rank(self, values: Array) -> Array:
        return np.append(0.0, np.cumsum(values))[self.factors.ranks]

    def _idle(self, energy: Array | float, common: Array | float) -> Array:
        """A column at g_min, for inputs of mean ‖x‖² = `energy` and mean (Σx)² = `common`."""
        r, g = self._r, self._g
        return np.asarray(2 * (g + r * self._sigma**2) * energy + 2 * r * g**2 * common)

    def _top(self, peaks: Array) -> Array:
        return np.asarray(self._span / np.where(peaks > 0, peaks, np.inf))

    def _stage(self, rows: Array, weights: Array) -> ColumnTerms:
        """Propositions 1 and 2."""
        r, magnitudes = self._r, np.abs(weights)
        sums, common = rows.sum(axis=1), rows @ magnitudes
        top = self._top(column_peaks(weights))
        return ColumnTerms(
            idle=self._idle(self.input_energy, float(sums @ sums)) * (top > 0),
            b=np.sum(rows**2, axis=0) @ magnitudes + 2 * r * self._g * (sums @ common),
            a=r / 2 * np.sum(common**2 + (rows @ weights) ** 2, axis=0),
            top=top,
        )

    def _cut_stages(self, voltages: Array) -> tuple[ColumnTerms, Array]:
        """Propositions 5 and 6 for noise-free voltages, and their energy, at every rank.

        Each rank adds one row to R, so a quadratic form in the voltages is a running sum.
        """
        r, right, built = self._r, self.factors.right, self.factors.built
        moments, magnitudes = voltages.T @ voltages, np.abs(right)
        own, earlier = np.diag(moments)[:, None], np.tril(moments, -1)
        sums, common = earlier.sum(axis=1, keepdims=True), earlier @ magnitudes

        def running(terms: Array) -> Array:
            return np.cumsum(terms, axis=0)[self.factors.ranks - 1]

        energy = running(own)
        a = r * running(own * right**2 + magnitudes * common + right * (earlier @ right))
        b = running(own * magnitudes + 2 * r * self._g * ((own + sums) * magnitudes + common))
        peaks = np.maximum.accumulate(magnitudes, axis=0)[self.factors.ranks - 1]
        idle = self._idle(energy, running(own + 2 * sums))
        columns = ColumnTerms(
            idle * built, b * built, np.maximum(a, 0) * built, self._top(peaks * built)
        )
        return columns, energy[:, 0]
