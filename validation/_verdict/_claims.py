"""What is put to the test: our theory's prediction, or the user's own values."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from xbarmc.analytic._theory import NoTheoryError, Prediction, Theory, evaluate
from xbarmc.simulator._base import InputError, number
from xbarmc.simulator._model import Custom, Problem, borrowed_fit_note, is_resistive, named

from ._rounding import rounding_of

_OWN_PRECISION = 1e-12
"""The relative rounding of a user's own formula, worked out in float64."""

_KNOWN: WeakKeyDictionary[Problem, Prediction] = WeakKeyDictionary()
"""Many claims on one problem share its theory."""


class Claims(NamedTuple):
    """Values for a `Judge`, with what a `Report` says of their source.

    `slack` marks values that were derived from the others, with the rounding that this left on
    them. `scatter` is the part of the MSE that is known to vary from chip to chip.
    """

    theory: str
    expected: Mapping[str, Any]
    prediction: Prediction | None = None
    notes: tuple[str, ...] = ()
    slack: Mapping[str, float] | None = None
    scatter: float = 0.0

    @property
    def approximate(self) -> bool:
        """Whether the values claim no more than to be within the tolerance."""
        return self.prediction is not None and self.prediction.exactness == "approximate"


def one_nmse(nmse: float | None, predicted_nmse: float | None) -> float | None:
    if nmse is not None and predicted_nmse is not None:
        raise InputError("nmse and predicted_nmse are the same argument; give only one")
    return predicted_nmse if nmse is None else nmse


def claims_for(problem: Problem, theory: Theory, own: dict[str, Any]) -> Claims:
    """The user's values that are not None, or without any, our theory's."""
    given = {name: value for name, value in own.items() if value is not None}
    if given and theory != "auto":
        raise InputError(f"your own {', '.join(given)} replace the theory; leave theory out")
    return own_claims(problem, given) if given else our_claims(problem, theory)


def our_claims(problem: Problem, theory: Theory) -> Claims:
    """All that `predict` claims, or nothing where there is no theory."""
    try:
        prediction = evaluate(problem, theory)
    except NoTheoryError as error:
        return Claims("none", {}, notes=(str(error),))
    notes = tuple(filter(None, [borrowed_fit_note(problem.hardware)]))
    notes += prediction.caveats
    wires = prediction.theory == "circuit" and is_resistive(problem.hardware)
    expected = named(prediction, wires=wires)
    expected |= {"bias": prediction.bias, "variance": prediction.variance}
    return Claims(prediction.theory, expected, prediction, notes, scatter=_scatter(prediction))


def own_claims(problem: Problem, values: Mapping[str, object]) -> Claims:
    """The user's values, with the noise part that their MSE implies."""
    expected = {name: number(name, value) for name, value in values.items()}
    signal, mse = problem.signal, expected.get("mse")
    if "nmse" in expected:
        if signal is None:
            raise InputError("NMSE is undefined, since inputs @ matrix is zero; give mse")
        mse = expected["nmse"] * signal if mse is None else mse
    known = _known(problem) if mse is not None or "noise_mse" in expected else None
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
    amplitude = math.sqrt(rounding_of(problem).zero_error)
    slack = amplitude * (2 * math.sqrt(abs(mse)) + amplitude) + _OWN_PRECISION * abs(mse)
    return claims._replace(notes=(note,), slack={"noise_mse": slack})


def _known(problem: Problem) -> Prediction | None:
    """Our theory of noisy hardware, where it is exact and rests on nothing of the user's."""
    effects = problem.effects
    if isinstance(problem.hardware.noise, Custom) or not effects.random or effects.under("circuit"):
        return None
    if problem not in _KNOWN:
        _KNOWN[problem] = evaluate(problem)
    return _KNOWN[problem]


def _scatter(prediction: Prediction | None) -> float:
    return sum(prediction.stage_noise) if prediction and prediction.exact else 0.0
