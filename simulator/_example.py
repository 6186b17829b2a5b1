"""The paper's numerical example."""

from typing import Literal

import numpy as np

from ._checks import Array, check_seed
from ._errors import InputError


def paper_example(
    decay: Literal["moderate", "fast"] = "moderate", *, seed: int = 0
) -> tuple[Array, Array]:
    """A 24 × 24 matrix and an input vector in volts, drawn as the paper describes.

    The singular values are 3/i (`"moderate"`) or 3·exp(−0.55(i − 1)) (`"fast"`). One seed gives
    both matrices the same singular vectors and the same input. The paper's own draw is unknown.
    """
    index = np.arange(1, 25)
    spectra = {"moderate": 3 / index, "fast": 3 * np.exp(-0.55 * (index - 1))}
    if decay not in spectra:
        raise InputError(f'decay must be "moderate" or "fast", not {decay!r}')
    rng = np.random.default_rng(check_seed(seed))
    u, v = _orthogonal(rng, len(index)), _orthogonal(rng, len(index))
    return (u * spectra[decay]) @ v.T, rng.uniform(0.02, 0.20, len(index))


def _orthogonal(rng: np.random.Generator, size: int) -> Array:
    q, r = np.linalg.qr(rng.standard_normal((size, size)))
    return np.asarray(q * np.sign(np.diag(r)))
