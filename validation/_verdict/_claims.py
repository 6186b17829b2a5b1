"""What is put to the test: our theory's prediction, or the user's own values."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple
from weakref import WeakKeyDictionary

from xbarmc.analytic._theory import NoTheoryError, Prediction, Theory, evaluate
from xbarmc.simulator._base import InputError, number
from xbarmc.simulator._model import Custom, Problem, borrowed_fit_note, is_resistive, named

from ._rounding import rounding_of

_OWN_PRECISION = 1e-12
"""The relative rounding of a user's own formula, worked out in float64."""

_OWN_VALUES = ("mse", "nmse", "noise_mse", "power_total", "power_memristor", "power_tia")

_IDEAL: WeakKeyDictionary[Problem, Prediction] = WeakKeyDictionary()


class Claims(NamedTuple):
    """Values for a `Judge`, with what a `Report` says of their source.

    Attributes:
        theory: As in `Report`.
        expected: The predicted value of each quantity that is to be judged.
        slack: For values that were derived from the others, the rounding that this left on them.
        scatter: The part of the MSE that is known to vary from chip to chip.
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

    def own_error(self, name: Literal["mse", "bias", "variance"]) -> Any:
        """How far our theory says that it may be off in a quantity, or 0."""
        error = getattr(self.prediction, f"{name}_error", None)
        return 0.0 if error is None else error


def own_values(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The user's own predictions among the arguments of `validate` or `assert_agrees`."""
    if (alias := arguments["predicted_nmse"]) is not None:
        if arguments["nmse"] is not None:
            raise InputError("nmse and predicted_nmse are the same argument; give only one")
        arguments = {**arguments, "nmse": alias}
    return {name: arguments[name] for name in _OWN_VALUES if arguments[name] is not None}


def claims_for(problem: Problem, theory: Theory, own: Mapping[str, Any]) -> Claims:
    """The user's `own` values, or without any, our theory's."""
    if own and theory != "auto":
        raise InputError(f"your own {', '.join(own)} replace the theory; leave theory out")
    return own_claims(problem, own) if own else our_claims(problem, theory)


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
    return ideal_circuit_theory(problem)


def ideal_circuit_theory(problem: Problem) -> Prediction:
    """The prediction without wires and converters, worked out once for all of a problem's tests."""
    if problem not in _IDEAL:
        _IDEAL[problem] = evaluate(problem, "ideal-circuit")
    return _IDEAL[problem]


def _scatter(prediction: Prediction | None) -> float:
    return sum(prediction.stage_noise) if prediction and prediction.exact else 0.0
