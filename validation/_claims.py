"""What is put to the test: our theory's prediction, or the user's own values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..analytic._paper import paper_sigma, truncation_error
from ..analytic._predict import Prediction, Theory, evaluate, ideal_circuit_note
from ..analytic._programming import NoTheoryError
from ..simulator._checks import Array, number
from ..simulator._design import Design, signal_energy
from ..simulator._errors import InputError
from ..simulator._hardware import Hardware
from ..simulator._laws import Shape
from ._judge import expected_from
from ._rounding import rounding_of
from ._text import quantity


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
        sigma = quantity(paper_sigma(design.hardware), "S", 3)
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
    if mse is None or "noise_mse" in expected or not _centred(design.hardware):
        return Claims("yours", expected)
    # Truncation can hide a wrong noise term in the MSE, but not in what is left without it.
    truncation = truncation_error(batch, design.matrix, *design.stages)
    if truncation < 0.01 * abs(mse):
        return Claims("yours", expected)
    expected["noise_mse"] = mse - truncation
    note = f"noise_mse is your MSE less the noise-free chip's, which is {truncation:.6g}"
    slack = rounding_of(design, batch).of_squared_error(mse)
    return Claims("yours", expected, notes=(note,), slack={"noise_mse": slack})


def _centred(hardware: Hardware) -> bool:
    """Whether chips scatter around the noise-free one, so that the two errors simply add."""
    law = hardware.noise
    effects = (hardware.levels, hardware.stuck, hardware.drift, hardware.read_noise)
    circuit = (hardware.wires, hardware.dac, hardware.adc)
    unbiased = isinstance(law, Shape) and not law.biased and hardware.clip == "none"
    return unbiased and not any(effects + circuit)
