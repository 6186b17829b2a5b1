"""`flas-tuned`: factors fitted to the inputs, with the second stage driven at the inputs' peak."""

from dataclasses import replace

import numpy as np

from xbarmc.simulator._base import Array, peak
from xbarmc.simulator._model import column_peaks, decompose

from ._factors import Factors, from_svd, greatest_rank, paper_factors

INPUTS_PER_COMPONENT = 10
"""With fewer distinct inputs than this for each component, fitted factors follow the sample."""

SPLITS = (0.5, 0.0, 1.0, 1.5)
"""The powers of a component's singular value that are tried in L. The paper's split is 0.5."""


def tuned_factors(matrix: Array, batch: Array, rows: Array) -> tuple[list[Factors], list[str]]:
    """The factorisations to try, and a note if the batch is too small to fit them all."""
    wanted = greatest_rank(matrix)
    distinct = len(np.unique(batch[batch.any(axis=1)], axis=0))
    supported = distinct // INPUTS_PER_COMPONENT
    families = []
    if supported:
        svd = decompose(batch @ matrix)
        left = matrix @ svd.vt.T / np.sqrt(svd.s)
        fitted = from_svd(svd, left, svd.s**2 / len(batch), min(supported, wanted))
        families += variants(fitted, batch, rows, svd.s)
        wanted = min(wanted, len(svd.s))
    if supported >= wanted:
        return families, []
    svd = decompose(matrix)
    families += variants(paper_factors(svd, rows, greatest_rank(matrix)), batch, rows, svd.s)
    given = f"{distinct:,} distinct inputs" if distinct > 1 else "one input"
    ranks = f" above rank {supported}" if supported else ""
    return families, [
        f"factors fitted to {given} would overfit{ranks}, so it falls back to the plain SVD"
        f"{' there' if supported else ''}; give {INPUTS_PER_COMPONENT} inputs for each unit of rank"
    ]


def variants(
    factors: Factors, batch: Array, rows: Array, strengths: Array | None = None
) -> list[Factors]:
    """The same product L R with cancelling signs and a matched drive, for each of `SPLITS`.

    `strengths` are the components' singular values, by default ‖column of L‖ · ‖row of R‖.
    """
    left, right = factors.left, factors.right
    if strengths is None:
        strengths = np.linalg.norm(left, axis=0) * np.linalg.norm(right, axis=1)
    relative = np.where(strengths > 0, strengths / (strengths.max() or 1.0), 1.0)[: len(right)]
    signs, peaks = _cancelling_signs(rows @ left, right), column_peaks(batch @ left)
    families = []
    for split in SPLITS if len(right) > 1 else SPLITS[:1]:
        moved = signs * relative ** (split - 0.5)
        volts = np.maximum.accumulate(peaks * np.abs(moved))[factors.ranks - 1]
        drive = peak(batch) / np.where(volts > 0, volts, peak(batch))
        families.append(
            replace(factors, left=left * moved, right=right / moved[:, None], drive=drive)
        )
    return families


def _cancelling_signs(voltages: Array, right: Array) -> Array:
    """Each component's sign, chosen in turn so that its common-mode current opposes the others'."""
    magnitudes = np.abs(right)
    overlap = (voltages.T @ voltages) * (magnitudes @ magnitudes.T)
    signs = np.ones(len(right))
    for index in range(1, len(signs)):
        # Uncorrelated voltages leave only rounding here, which must not decide a sign.
        if overlap[index, :index] @ signs[:index] > 1e-9 * overlap[index, index]:
            signs[index] = -1
    return signs
