"""The paper's model of one scheme: proven optima for either limit, over several factorisations."""

import math
from collections.abc import Sequence
from functools import cached_property

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Hardware

from ._branching import Choice, least_error, least_power
from ._coefficients import Coefficients
from ._factors import Factors

PROOF = 1e-6
"""An optimum is proven when a bound shows that no design is better by more than this share."""


class PaperModel:
    """Additive noise of deviation `sigma`, on the range and amplifiers of `hardware`."""

    def __init__(
        self, families: Sequence[Factors], rows: Array, hardware: Hardware, sigma: float
    ) -> None:
        self.terms = [Coefficients(factors, rows, hardware, sigma) for factors in families]

    @cached_property
    def most_accurate(self) -> list[Choice]:
        """Each factorisation's design of least MSE. There is none if no rank fits the budget."""
        return [choice for terms in self.terms if (choice := least_error(terms))]

    def least_power(self, limit: float) -> tuple[Choice | None, float]:
        """The best design with MSE ≤ `limit`, if any, and a power that none can go below."""
        best, bound = None, math.inf
        for terms in self.terms:
            choice, floor = least_power(terms, limit, best.power if best else math.inf)
            best, bound = choice or best, min(bound, floor)
        return best, bound

    def least_error(self, watts: float, greatest: float) -> tuple[Choice | None, bool]:
        """The most accurate design within `watts` and an MSE of `greatest`, and if it is proven.

        Least power never rises with the MSE allowed, so this finds where it passes `watts`.
        """
        from scipy.optimize import brentq

        affordable: list[Choice] = []

        def excess(log_mse: float) -> float:
            choice, _ = self.least_power(math.exp(log_mse))
            ratio = 2.0 if choice is None else choice.power / (watts * (1 - 1e-12))
            if choice and ratio <= 1:
                affordable.append(choice)
            return math.log(ratio)

        least = min(choice.mse for choice in self.most_accurate)
        low, high = math.log(max(least * (1 + 1e-9), greatest * 1e-30)), math.log(greatest)
        if low >= high or excess(high) > 0:
            return None, self.least_power(greatest)[1] > watts
        if excess(low) > 0:
            brentq(excess, low, high, xtol=PROOF / 100, maxiter=300)
        best = min(affordable, key=lambda choice: choice.mse)
        return best, best.mse == 0 or self.least_power(best.mse * (1 - PROOF))[1] > watts
