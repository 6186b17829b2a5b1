"""Cases of every kind of hardware, for tests that hold two routes to a number together."""

from dataclasses import replace

import numpy as np
from hypothesis import HealthCheck, Phase, assume, settings
from hypothesis import strategies as st

from xbarmc.analytic._theory._predict import evaluate
from xbarmc.simulator import noise
from xbarmc.simulator._model._problem import Problem
from xbarmc.validation import strategies

TERMS = ("memristor", "tia", "wire")
EVERY_CHIP = strategies.hardware(everything=True)


def examples(count):
    """The same examples in every run. Shrinking one that fails would take minutes."""
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


def chips(**changes):
    """Every kind of hardware, with some fields set to a value of their strategies."""
    return st.builds(_changed, EVERY_CHIP, **changes)


def _changed(chip, **changes):
    """Wires and drivers take the place of a nonlinearity, which cannot stand beside them."""
    resistive = changes.get("wires") or changes.get("r_driver")
    changes |= {"nonlinearity": None} if resistive else {}
    if {"dac", "wires", "r_driver"} & {name for name, value in changes.items() if value}:
        changes |= {"encoding": "amplitude"} if chip.encoding == "pulse-width" else {}
    if "dac" in changes and changes["dac"] is None:
        changes |= {"encoding": "amplitude", "adc_each_read": False}
    return replace(chip, **changes)


def noise_free(chip):
    """`chip` with all that is the same in every trial, so that two routes must agree closely."""
    drift = chip.drift and noise.Drift(chip.drift.time, 0.05, compensate=chip.drift.compensate)
    quiet = {"noise": noise.Gaussian(0), "stuck": None, "read_noise": None, "tia_noise": 0}
    return replace(chip, drift=drift, variation=None, **quiet)


def _matrix(seed):
    """Up to 5 × 4, at times with an empty column. No weight lies halfway between two levels."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rng.integers(2, 6), rng.integers(1, 5)))
    matrix[:, 1:2] *= rng.random() < 0.7
    return matrix


@st.composite
def cases(draw, hardware=EVERY_CHIP, rows=(1, 3), **options):
    """Cases with one of these numbers of `rows`, whose volts lie on no threshold of a DAC."""
    matrices = st.integers(0, 999).map(_matrix)
    case = draw(strategies.cases(matrix=matrices, hardware=hardware, everything=True, **options))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    shape = draw(st.sampled_from(rows)), len(case.design.matrix)
    return replace(case, inputs=rng.uniform(-0.1, 0.2, shape))


def untied_prediction(design, inputs):
    """The quick theory. It rejects a case in which rounding decides an ADC's code."""
    prediction = evaluate(Problem.of(design, inputs), quick=True)
    assume(not any("threshold" in caveat for caveat in prediction.caveats))
    return prediction
