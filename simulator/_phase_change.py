"""aihwkit's fits of the drift and the read noise of phase-change devices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._checks import Array

NANDAKUMAR, HERMES = "pcm-nandakumar", "pcm-hermes"


class Fit(NamedTuple):
    """One device's constants, in SI units."""

    name: str
    g_ref: float
    """The top of the fit's range, which its formulas are relative to."""
    t0: float
    t_read: float
    exponent: Callable[[Array], tuple[Array, Array]]
    """The centre and the spread of the drift exponent, from g / g_ref."""


def _nandakumar(v: Array) -> tuple[Array, Array]:
    log_v = np.log(v)
    return (
        np.clip(-0.0155 * log_v + 0.0244, 0.049, 0.1),
        np.clip(-0.0125 * log_v - 0.0059, 0.008, 0.045),
    )


def _hermes(v: Array) -> tuple[Array, Array]:
    log_v = np.log(v)
    low_centre = np.clip(-0.0387 * log_v - 0.0182, 0.072, 0.13)
    low_spread = np.clip(-0.012 * log_v - 0.0023, 0.0124, 0.04)
    return (
        np.where(v < 0.0945, low_centre, -0.0436 * v**2 - 0.0126 * v + 0.0736),
        np.where(v < 0.3039, low_spread, -0.0165 * v**2 + 0.0116 * v + 0.0104),
    )


FITS = {
    NANDAKUMAR: Fit(NANDAKUMAR, 25e-6, 20.0, 250e-9, _nandakumar),
    HERMES: Fit(HERMES, 10.35e-6, 200.0, 512e-9, _hermes),
}


def fit_named(name: str | None) -> Fit:
    """The fit that an effect's `fit` field stands for."""
    return FITS[name or NANDAKUMAR]
