"""Shrinks a batch to the fewest rows that give the same statistics."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._design import Design


class Rows(NamedTuple):
    """The rows that are run in a batch's place, and each one's weight in a mean over the batch."""

    voltages: Array
    weights: Array
    triangular: bool


def rows_to_run(design: Design, batch: Array, *, reduce: bool) -> Rows:
    """The batch, or the triangle R of its QR factorisation where that gives the same result.

    On a chip that is linear and reads alike every time, error and power are quadratic in the
    inputs. They depend on the batch only through batchᵀ·batch = Rᵀ·R, and R has at most m rows.
    """
    hardware, (count, lines) = design.hardware, batch.shape
    reads_alike = hardware.read_noise is None and not hardware.tia_noise
    linear = hardware.dac is None and hardware.adc is None
    if not (reduce and reads_alike and linear and count > 1):
        return Rows(batch, np.full(count, 1 / count), triangular=False)
    # The column appended to the batch turns into the weights of the mean.
    widened: Array = np.column_stack([batch, np.full(count, 1 / count)])
    triangle = np.asarray(np.linalg.qr(widened, mode="r"))[:lines]
    return Rows(triangle[:, :-1].copy(), triangle[:, -1].copy(), triangular=True)
