"""What is put to the test: our theory's prediction, or the user's own values."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..analytic._paper import paper_sigma
from ..analytic._predict import Prediction, Theory, evaluate, ideal_circuit_note
from ..analytic._programming import NoTheoryError
from ..simulator._checks import Array, number
from ..simulator._design import Design, signal_energy
from ..simulator._errors import InputError
from ..simulator._hardware import borrowed_fit_note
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
    scatter: float = 0.0


def our_claims(design: Design, batch: Array, theory: Theory) -> Claims:
    """All that `predict` claims, or nothing where there is no theory."""
    try:
        prediction = evaluate(design, batch, theory)
    except NoTheoryError as error:
        return Claims("none", {}, notes=(str(error),))
    notes = tuple(filter(None, [borrowed_fit_note(design.hardware)]))
    if prediction.theory == "ideal-circuit":
        notes += (ideal_circuit_note(design.hardware),)
    elif not prediction.exact:
        sigma = quantity(paper_sigma(design.hardware, design.stages), "S", 3)
        notes += (f"the paper's formulas see only additive noise, here of σ = {sigma}",)
    expected = expected_from(prediction, design)
    return Claims(prediction.theory, expected, prediction, notes, scatter=_scatter(prediction))


def own_claims(design: Design, batch: Array, values: Mapping[str, object]) -> Claims:
    """The user's values, with the noise part that their MSE implies."""
    expected = {name: number(name, value) for name, value in values.items()}
    signal, mse = signal_energy(design.matrix, batch), expected.get("mse")
    if "nmse" in expected:
        if signal is None:
            raise InputError("NMSE is undefined, since inputs @ matrix is zero; give mse")
        mse = expected["nmse"] * signal if mse is None else mse
    known = _known(design, batch) if mse is not None or "noise_mse" in expected else None
    claims = Claims("yours", expected, scatter=_scatter(known))
    if mse is None or known is None or "noise_mse" in expected:
        return claims
    # Truncation can hide a wrong noise term in the MSE, but not in what is left without it. That
    # is the noise-free chip's MSE, plus a cross term if the devices are biased.
    fixed = known.mse - known.noise_mse
    if abs(fixed) <= 0.01 * abs(mse):
        return claims
    expected["noise_mse"] = mse - fixed
    note = f"noise_mse is your MSE less the {fixed:.6g} that truncation accounts for"
    # The subtraction leaves the float64 rounding of the whole MSE on its small remainder.
    amplitude = math.sqrt(rounding_of(design, batch).zero_error)
    slack = amplitude * (2 * math.sqrt(abs(mse)) + amplitude) + _OWN_PRECISION * abs(mse)
    return claims._replace(notes=(note,), slack={"noise_mse": slack})


def _known(design: Design, batch: Array) -> Prediction | None:
    """Our theory of noisy hardware, where it is exact and rests on nothing of the user's."""
    if isinstance(design.hardware.noise, Custom) or not is_random(design.hardware):
        return None
    prediction = evaluate(design, batch)
    return prediction if prediction.exact else None


def _scatter(prediction: Prediction | None) -> float:
    return sum(prediction.stage_noise) if prediction and prediction.exact else 0.0
