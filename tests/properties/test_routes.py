"""The kernel, the reference simulator and the theory agree on every kind of chip."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from property_cases import EVERY_CHIP, TERMS, cases, chips, examples, noise_free, untied_prediction
from support import close

from xbarmc.analytic import predict
from xbarmc.simulator import load_design, save_design, simulate, simulate_literally
from xbarmc.validation import validate

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.XbarmcWarning")

LONG = 50
"""Enough rows for the kernel of long batches, which takes no wires and no read noise."""
IDEAL_WIRES = {"wires": st.none(), "r_driver": st.just(0)}


def reference_series(case, trials):
    """Each chip's MSE, and each term of each stage's power, by the reference simulator."""
    samples = simulate_literally(case.design, case.inputs, trials=trials)
    errors = samples.outputs - case.inputs @ case.design.matrix
    watts = {term: getattr(samples, f"{term}_power") for term in TERMS}
    by_stage = {(t, i): row for t, rows in watts.items() for i, row in enumerate(rows)}
    return samples.outputs, {"mse": np.square(errors).sum(axis=2).mean(axis=1)} | by_stage


def series(result):
    """The same quantities of a run or a prediction."""
    stages = list(enumerate(result.power.stages))
    return {"mse": result.mse} | {(t, i): getattr(p, t) for t in TERMS for i, p in stages}


def rounding(case):
    """What float32 may leave of a quantity that is zero, such as the power behind a silent DAC."""
    signal = np.square(np.abs(case.inputs) @ np.abs(case.design.matrix)).sum(axis=1).mean()
    unconverted = predict(case.design, case.inputs, theory="ideal-circuit")
    watts = dict.fromkeys(series(unconverted), 1e-6 * abs(unconverted.power.total))
    return watts | {"mse": 1e-7 * signal}


@examples(120)
@given(cases(EVERY_CHIP.map(noise_free), rows=(1, 3, LONG)))
def test_without_noise_all_three_agree_to_rounding(case):
    prediction = untied_prediction(case.design, case.inputs)
    outputs, reference = reference_series(case, 1)
    kept = simulate(case.design, case.inputs, trials=2, keep_outputs=True)
    np.testing.assert_allclose(kept.outputs[0], outputs[0], rtol=1e-5, atol=2e-6)
    run, slack = simulate(case.design, case.inputs, trials=2), rounding(case)
    assert prediction.exact
    assert run.peak_voltages == close(prediction.peak_voltages)
    for name, (wanted,) in reference.items():
        found = series(kept)[name].mean, series(run)[name].mean, series(prediction)[name]
        assert found == pytest.approx((wanted,) * 3, rel=1e-4, abs=slack[name]), name


def assert_kernel_meets_reference(case, trials):
    untied_prediction(case.design, case.inputs)
    run, slack = simulate(case.design, case.inputs, trials=4 * trials, threads=1), rounding(case)
    for name, samples in reference_series(case, trials)[1].items():
        ours = series(run)[name]
        # Either sample may have missed the rare chips, so the wider spread stands for both.
        spread = max(samples.std(), ours.stderr * run.trials**0.5)
        margin = 6 * spread / trials**0.5 + slack[name]
        assert ours.mean == pytest.approx(samples.mean(), rel=1e-4, abs=margin), name


@examples(50)
@given(cases(max_replicas=2))
def test_the_kernel_meets_the_reference_simulator(case):
    assert_kernel_meets_reference(case, 400)


@examples(40)
@given(cases(chips(read_noise=st.none(), **IDEAL_WIRES), rows=(LONG,), max_replicas=2))
def test_the_kernel_of_long_batches_meets_the_reference_simulator(case):
    assert_kernel_meets_reference(case, 400)


@examples(80)
@given(cases(chips(**IDEAL_WIRES), rows=(1, 3, LONG)))
def test_the_kernel_meets_the_theory_where_that_is_exact(case):
    if not predict(case.design, case.inputs).exact:
        linear = {"nonlinearity": None} if case.design.rank else {}
        covered = replace(case.design.hardware, adc=None, **linear)
        case = replace(case, design=replace(case.design, hardware=covered))
    trials = 2500 if len(case.inputs) == LONG else 10_000
    report = validate(case.design, case.inputs, trials=trials, false_alarm=1e-7, threads=1)
    assert report.exactness == "exact"
    assert report.verdict != "disagrees", report


@examples(40)
@given(case=cases())
def test_a_saved_design_is_the_same_chip(case, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / "drawn.design"
    design = replace(case.design, input_scale=0.5)
    save_design(design, path)
    loaded = load_design(path)
    for name in ("hardware", "scheme", "input_scale"):
        assert getattr(loaded, name) == getattr(design, name)
    first, second = (
        simulate(d, case.inputs, trials=3, keep_outputs=True) for d in (design, loaded)
    )
    np.testing.assert_array_equal(first.outputs, second.outputs)
    assert series(first) == series(second)
