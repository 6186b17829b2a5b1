"""The weights that the optimiser chooses from: one factorisation, cut at any of several ranks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xbarmc.simulator._base import Array
from xbarmc.simulator._model import Decomposition, flas

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Factors:
    """L and R, and for each candidate rank what cutting them there gives.

    `truncation` is the noise-free MSE, `built` marks the columns of R that get devices, and
    `drive` is the factor moved from R to L, which multiplies the second stage's voltage.
    The baseline is the case of rank 0: no L, and the matrix itself as R. `replicas` are set only
    where they are not the optimiser's to choose.
    """

    left: Array
    right: Array
    ranks: Integers
    truncation: Array
    built: NDArray[np.bool_]
    drive: Array
    replicas: tuple[int, int] | None = None

    def weights(self, index: int) -> list[Array]:
        """Each stage's weights at the candidate rank `index`."""
        rank, drive = self.ranks[index], self.drive[index]
        if rank == 0:
            return [self.right]
        right = np.where(self.built[index], self.right[:rank], 0.0)
        return [self.left[:, :rank] * drive, right / drive]

    def pinned(self, rank: int, replicas: tuple[int, int]) -> "Factors":
        """With one of its ranks as the only candidate, and these replicas."""
        at, left, right = self.ranks == rank, self.left[:, :rank], self.right[:rank]
        return Factors(
            left,
            right,
            self.ranks[at],
            self.truncation[at],
            self.built[at],
            self.drive[at],
            replicas,
        )

    def flipped(self, signs: Array) -> "Factors":
        """With these signs on the first stage's rows."""
        if self.left.size:
            return replace(self, left=signs[:, None] * self.left)
        return replace(self, right=signs[:, None] * self.right)


def condense(batch: Array) -> Array:
    """At most m rows whose sum of any quadratic form is the batch's mean of it.

    Error and power are quadratic in the input, so a long batch costs no more than m inputs.
    """
    rows = np.linalg.qr(batch, mode="r") if len(batch) > batch.shape[1] else batch
    return np.asarray(rows / np.sqrt(len(batch)))


def greatest_rank(matrix: Array) -> int:
    """The greatest k with k(m + n) ≤ mn."""
    return int(matrix.size // sum(matrix.shape))


def unfactored(matrix: Array) -> Factors:
    """The baseline."""
    built = np.atleast_2d(matrix.any(axis=0))
    return Factors(matrix[:, :0], matrix, np.zeros(1, np.int64), np.zeros(1), built, np.ones(1))


def from_svd(svd: Decomposition, left: Array, energies: Array, most: int) -> Factors:
    """Ranks 1 to `most` of L = `left` and R = √Σ Vᵀ.

    `energies` is the mean output energy along each row of Vᵀ. These being orthogonal, a rank's
    truncation error is the sum of the energies that it leaves out.
    """
    most = min(most, len(svd.s))
    root = np.sqrt(svd.s[:most, None])
    right = root * svd.vt[:most]
    left_out = np.append(np.cumsum(energies[::-1])[::-1], 0.0)
    built = np.sqrt(np.cumsum((root * right) ** 2, axis=0)) > svd.rounding
    ranks = np.arange(1, most + 1)
    return Factors(left[:, :most], right, ranks, left_out[ranks], built, np.ones(most))


def paper_factors(svd: Decomposition, rows: Array, most: int) -> Factors:
    """The paper's L = U √Σ and R = √Σ Vᵀ."""
    energies = np.sum((rows @ svd.u * svd.s) ** 2, axis=0)
    return from_svd(svd, svd.u * np.sqrt(svd.s), energies, most)


def own_factors(matrix: Array, rows: Array, factors: Any) -> Factors:
    """A user's (L, R), used whole."""
    return programmed(matrix, rows, [s.weights for s in flas(matrix, factors=factors).stages])


def programmed(matrix: Array, rows: Array, weights: list[Array]) -> Factors:
    """The weights of one stage or two, as they are."""
    *first, right = weights
    left = first[0] if first else matrix[:, :0]
    truncation = np.sum(((rows @ left if first else rows) @ right - rows @ matrix) ** 2)
    built, ranks = np.atleast_2d(right.any(axis=0)), np.array([left.shape[1]])
    return Factors(left, right, ranks, np.array([truncation]), built, np.ones(1))
