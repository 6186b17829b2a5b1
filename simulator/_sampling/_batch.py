"""Shrinks a batch to the fewest rows that give the same statistics."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .._model import Problem


class ReducedBatch(NamedTuple):
    """The rows that are run in a batch's place, and each one's weight in a mean over the batch."""

    voltages: Array
    weights: Array
    triangular: bool


def rows_to_run(problem: Problem, *, reduce: bool) -> ReducedBatch:
    """The batch, or the triangle R of its QR factorisation where that gives the same result.

    On a chip that is linear and reads alike every time, error and power are quadratic in the
    inputs. They depend on the batch only through batchᵀ·batch = Rᵀ·R, and R has at most m rows.
    """
    batch, (count, lines) = problem.batch, problem.batch.shape
    if not (reduce and count > 1 and problem.effects.all_are("linear", "reads_alike")):
        return ReducedBatch(batch, np.full(count, 1 / count), triangular=False)
    # The column appended to the batch turns into the weights of the mean.
    widened: Array = np.column_stack([batch, np.full(count, 1 / count)])
    triangle = np.asarray(np.linalg.qr(widened, mode="r"))[:lines]
    return ReducedBatch(triangle[:, :-1].copy(), triangle[:, -1].copy(), triangular=True)
