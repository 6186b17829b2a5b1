"""What is put to the test: our theory's prediction, or the user's own values."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..analytic._paper import paper_sigma
from ..analytic._predict import Prediction, Theory, evaluate, ideal_circuit_note
from ..analytic._programming import NoTheoryError
from ..simulator._checks import Array, number
from ..simulator._design import Design, signal_energy
from ..simulator._errors import InputError
from ..simulator._laws import Custom
from ._judge import expected_from
from ._rounding import rounding_of
from ._text import quantity
from ._trust import is_random

_OWN_PRECISION = 1e-12
"""The relative rounding of a user's own formula, worked out in float64."""


class Claims(NamedTuple):
    """Values for a `Judge`, with what a `Report` says of their source."""

    theory: str
    expected: Mapping[str, Any]
    prediction: Prediction | None = None
    notes: tuple[str, ...] = ()
    slack: Mapping[str, float] | None = None


def our_claims(design: Design, batch: Array, theory: Theory) -> Claims:
    """All that `predict` claims, or nothing where there is no theory."""
    try:
        prediction = evaluate(design, batch, theory)
    except NoTheoryError as error:
        return Claims("none", {}, notes=(str(error),))
    notes: tuple[str, ...] = ()
    if prediction.theory == "ideal-circuit":
        notes = (ideal_circuit_note(design.hardware),)
    elif not prediction.exact:
        sigma = quantity(paper_sigma(design.hardware, design.stages), "S", 3)
        notes = (f"the paper's formulas see only additive noise, here of σ = {sigma}",)
    return Claims(prediction.theory, expected_from(prediction, design), prediction, notes)


def own_claims(design: Design, batch: Array, values: Mapping[str, object]) -> Claims:
    """The user's values, with the noise part that their MSE implies."""
    expected = {name: number(name, value) for name, value in values.items()}
    signal, mse = signal_energy(design.matrix, batch), expected.get("mse")
    if "nmse" in expected:
        if signal is None:
            raise InputError("NMSE is undefined, since inputs @ matrix is zero; give mse")
        mse = expected["nmse"] * signal if mse is None else mse
    if mse is None or "noise_mse" in expected or not is_random(design.hardware):
        return Claims("yours", expected)
    # Truncation can hide a wrong noise term in the MSE, but not in what is left without it.
    fixed = _beyond_noise(design, batch)
    if abs(fixed) <= 0.01 * abs(mse):
        return Claims("yours", expected)
    expected["noise_mse"] = mse - fixed
    note = f"noise_mse is your MSE less the {fixed:.6g} that truncation accounts for"
    # The subtraction leaves the float64 rounding of the whole MSE on its small remainder.
    rounding = rounding_of(design, batch)
    amplitude = float(np.linalg.norm(rounding.outputs - rounding.deviations))
    slack = amplitude * (2 * math.sqrt(abs(mse)) + amplitude) + _OWN_PRECISION * abs(mse)
    return Claims("yours", expected, notes=(note,), slack={"noise_mse": slack})


def _beyond_noise(design: Design, batch: Array) -> float:
    """MSE − noise_mse, or 0 where it is not known exactly.

    It is the noise-free chip's MSE, plus a cross term if the devices are biased.
    """
    if isinstance(design.hardware.noise, Custom):
        return 0.0
    try:
        prediction = evaluate(design, batch)
    except NoTheoryError:
        return 0.0
    return prediction.mse - prediction.noise_mse if prediction.exact else 0.0
