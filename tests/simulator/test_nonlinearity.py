"""Devices whose current is a sinh of their voltage."""

import numpy as np
import pytest
from support import A, B, close

from xbarmc.analytic import optimize, predict
from xbarmc.cli import main
from xbarmc.simulator import (
    Hardware,
    InputError,
    baseline,
    calibrate,
    flas,
    noise,
    simulate,
    simulate_literally,
)
from xbarmc.validation import assert_agrees, validate

pytestmark = pytest.mark.filterwarnings("ignore::xbarmc.simulator.OverdriveWarning")

QUIET = Hardware(noise=noise.Gaussian(0), nonlinearity=0.3)
OUTPUTS, MEMRISTOR, TIA = [0.15920413, 0.45427623], 8.562885e-6, 5.058194e-6
RNG = np.random.default_rng(0)
MATRIX, BATCH = RNG.normal(size=(7, 5)) / 3, RNG.uniform(-0.1, 0.2, (50, 7))


@pytest.mark.parametrize("rows", [1, 3, 50])
def test_the_check_values(rows):
    design, batch = baseline(A, QUIET), np.tile(B, (rows, 1))
    run = simulate(design, batch, trials=2, keep_outputs=True)
    wanted, samples = predict(design, batch), simulate_literally(design, batch, trials=1)
    assert wanted.exact
    for outputs in (run.outputs[0, -1], samples.outputs[0, -1], wanted.bias + np.array(B) @ A):
        assert outputs == close(OUTPUTS)
    for term, watts in (("memristor", MEMRISTOR), ("tia", TIA)):
        assert getattr(run.power, term).mean == close(watts)
        assert getattr(wanted.power, term) == close(watts)
        assert getattr(samples, f"{term}_power").item() == close(watts)


@pytest.mark.parametrize("rows", [1, 4, 50])
@pytest.mark.parametrize("more", [{}, {"read_noise": 5e-6, "dac": 4, "tile": 3, "tia_noise": 0.01}])
def test_two_gaussian_stages_are_exact_even_where_noise_bends(rows, more):
    hardware = Hardware(noise=noise.Gaussian(10e-6), nonlinearity=0.15, **more)
    design = flas(MATRIX, hardware, rank=3, replicas=(1, 2))
    report = validate(design, BATCH[:rows], trials=200_000 // rows + 5000, threads=1)
    assert report.exactness == "exact"
    assert report.verdict != "disagrees", report


def test_the_power_of_biased_devices_follows_the_curve():
    hardware = Hardware(nonlinearity=0.1, drift=(1e6, 0.05, 0.01), variation=(0.05, 0.02, 0.02))
    for rows in (1, 50):
        assert_agrees(baseline(MATRIX, hardware), BATCH[:rows])


def test_other_noise_makes_two_stages_approximate():
    hardware = Hardware(noise=noise.Laplace(3e-6), nonlinearity=0.2, variation=(0.02, 0.01, 0))
    assert predict(baseline(MATRIX, hardware), BATCH).exact
    report = assert_agrees(flas(MATRIX, hardware, rank=4), BATCH[:3])
    assert report.exactness == "approximate"


def test_a_linear_theory_disagrees():
    design = baseline(A, Hardware(nonlinearity=0.3))
    linear = predict(design, B, theory="ideal-circuit")
    assert linear.mse == close(predict(baseline(A), B).mse)
    assert "nonlinearity" in linear.caveats[0]
    assert validate(design, B, mse=linear.mse).verdict == "disagrees"


def test_adcs_are_calibrated_on_the_larger_currents():
    design = calibrate(baseline(A, Hardware(nonlinearity=0.3, adc=8)), B)
    assert design.ranges.adcs[0].item() == close(OUTPUTS[1])


@pytest.mark.parametrize("scheme", ["baseline", "flas"])
def test_an_optimum_keeps_its_limit(scheme):
    matrix = MATRIX[:, :2] @ MATRIX[:2]
    best = optimize(matrix, BATCH, Hardware(nonlinearity=0.4), nmse=0.01, scheme=scheme)
    assert best.checked
    assert 0.0095 < predict(best.design, BATCH).nmse <= 0.01


@pytest.mark.parametrize("circuit", ["--wire", "--r-driver"])
def test_wires_are_refused_with_the_reason(circuit, capsys):
    assert main(["validate", "--nonlinearity", "300mV", circuit, "2"]) == 2
    assert "only linear circuits" in capsys.readouterr().err


@pytest.mark.parametrize("function", [predict, simulate])
def test_a_current_that_would_overflow_is_refused(function):
    with pytest.raises(InputError, match="200 times the nonlinearity"):
        function(baseline(A, Hardware(nonlinearity=1e-3)), B)
