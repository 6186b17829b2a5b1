"""Effects say what they are, and one that says nothing is never called exact or proven."""

from dataclasses import dataclass, fields

import pytest
from support import A, B

from xbarmc.analytic import optimize, predict
from xbarmc.simulator import Hardware, InputError, XbarmcWarning, baseline, simulate_literally
from xbarmc.simulator._model._hardware import effects_of
from xbarmc.validation import validate


@dataclass(frozen=True, init=False, repr=False)
class Heated(Hardware):
    heat: float = 1.0


def test_an_effect_that_declares_nothing_gets_no_theory():
    design = baseline(A, Heated())
    with pytest.raises(InputError, match="no theory of heat"):
        predict(design, B)
    with pytest.raises(InputError, match="has no heat"):
        simulate_literally(design, B, trials=2)
    report = validate(design, B, trials=300)
    assert (report.theory, report.verdict) == ("none", "inconclusive")
    with pytest.warns(XbarmcWarning, match="unchecked: there is no theory of heat"):
        best = optimize(A, B, Heated(), nmse=0.1, scheme="baseline")
    assert (best.proven, best.checked) == (False, False)


def test_only_what_is_switched_on_counts():
    assert effects_of(Hardware()).all_are("in_paper", "linear", "reads_alike")
    effects = effects_of(Hardware(adc=8, tia_noise=1e-3))
    assert not any(effects.all_are(trait) for trait in ("in_paper", "linear", "reads_alike"))
    assert effects.under("circuit") == {"adc": "converters"}
    assert effects.keys() < {field.name for field in fields(Hardware)}
