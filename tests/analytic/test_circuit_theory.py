"""The theory of wires and converters, against nodal analysis, sums of codes and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm
from support import A, B, assert_within, close

from xbarmc.analytic import predict
from xbarmc.analytic._theory import _wires
from xbarmc.analytic._theory._adc import adc_moments
from xbarmc.simulator import (
    Converter,
    Hardware,
    InputError,
    XbarmcWarning,
    baseline,
    flas,
    noise,
    simulate,
)
from xbarmc.simulator._model._layout import lay_out
from xbarmc.simulator._model._periphery import Quantiser
from xbarmc.simulator._model._quantities import named

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(14, 4)) @ RNG.normal(size=(4, 10)) * (np.arange(10) != 3) / 4
BATCH = RNG.uniform(-0.05, 0.2, (5, 14))
BIASED = {"noise": noise.Gaussian(0), "drift": noise.Drift(1e4, 0.05, compensate=True)}


def design_of(stages=1, **options):
    hardware = Hardware(v_max=100, **options)
    if stages == 1:
        return baseline(MATRIX, hardware)
    return flas(MATRIX, hardware, rank=4, replicas=(2, 2))


def nodal_transfer(g, r_word, r_bit, r_driver):
    """Each output's current for a volt on each word line, from the equations of all the nodes."""
    word, bit = np.arange(2 * g.size).reshape(2, *g.shape)
    matrix = np.zeros((2 * g.size, 2 * g.size))
    links = (word, bit, g), (word[:, :-1], word[:, 1:], 1 / r_word), (bit[:-1], bit[1:], 1 / r_bit)
    for a, b, siemens in links:
        for rows, columns, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
            matrix[rows, columns] += sign * siemens
    matrix[word[:, 0], word[:, 0]] += 1 / (r_word + r_driver)
    matrix[bit[-1], bit[-1]] += 1 / r_bit
    return np.linalg.inv(matrix)[np.ix_(word[:, 0], bit[-1])] / (r_word + r_driver) / r_bit


@pytest.mark.parametrize("ohms", [(2, 3, 0), (300, 40, 1e3), (0.01, 5e3, 1e5)])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 1), (5, 4)])
def test_the_mean_chip_and_its_noise_are_those_of_nodal_analysis(shape, ohms):
    hardware = Hardware(wires=ohms[:2], r_driver=ohms[2], noise=noise.Gaussian(1e-6))
    design = baseline(np.random.default_rng(1).normal(size=shape), hardware)
    (stage,), x = lay_out(design).stages, BATCH[0, : shape[0]]
    plus, minus = pair = stage.targets(stage.built)
    weights = (nodal_transfer(plus, *ohms) - nodal_transfer(minus, *ohms)) / stage.kappa
    np.testing.assert_allclose(_wires.effective_weights(stage), weights, rtol=1e-6)
    slopes = [
        x @ (nodal_transfer(g + step, *ohms) - nodal_transfer(g - step, *ohms)) / 2e-8
        for g in pair
        for step in 1e-8 * np.eye(g.size).reshape(-1, *shape)
    ]
    variance = 1e-12 * np.square(slopes).sum(axis=0) / stage.kappa**2
    np.testing.assert_allclose(predict(design, x).variance, variance, rtol=1e-3)


def test_effective_weights_give_the_outputs_of_a_chip_without_noise():
    design = design_of(wires=(20, 5), r_driver=80, tile=(6, 4), weight_bits=6, slices=2, **BIASED)
    outputs = simulate(design, BATCH, trials=2, keep_outputs=True).outputs[0]
    weights = _wires.effective_weights(lay_out(design).stages[0])
    np.testing.assert_allclose(BATCH @ weights, outputs, atol=1e-6)
    assert not np.allclose(BATCH @ MATRIX, outputs, atol=1e-3)


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("bits", [1, 2, 5, 9])
@pytest.mark.parametrize("steps", [1e-3, 0.2, 1.99, 2.01, 40])
def test_an_adc_s_moments_are_the_sums_over_all_its_codes(bits, signed, steps):
    adc = Quantiser(bits, 0.7, signed)
    levels = np.unique(adc.convert(np.linspace(-1, 1, 9999)))
    step, edges = levels[1] - levels[0], np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
    mean = np.r_[np.linspace(-1, 1, 41), edges[1] + 5e-4 * step][:, None]
    chances = np.diff(norm.cdf(edges, mean, steps * step))
    first = chances @ levels
    variance = (chances * (levels - first[:, None]) ** 2).sum(axis=1)
    slope = step * norm.pdf(edges, mean, steps * step).sum(axis=1)
    found = adc_moments(adc, mean, np.full_like(mean, (steps * step) ** 2))
    np.testing.assert_allclose(found.mean[:, 0], first, rtol=0, atol=2e-6 * step)
    np.testing.assert_allclose(found.variance[:, 0], variance, rtol=2e-5, atol=2e-5 * step**2)
    np.testing.assert_allclose(found.slope[:, 0], slope, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize(
    "options", [{"wires": 1e-9}, {"adc": (32, 20.0)}, {"adc": (32, 20.0), "adc_at": "tile"}]
)
def test_a_circuit_that_does_nothing_has_the_ideal_theory(options, stages):
    design = design_of(stages, noise="rram-milo", tia_noise=1e-3, tile=(3, 4), **options)
    found, ideal = (predict(design, BATCH, theory=name) for name in ("auto", "ideal-circuit"))
    assert named(found, wires=False) == close(named(ideal, wires=False))
    assert found.stage_noise == close(ideal.stage_noise)


@pytest.mark.parametrize(
    ("stages", "options"),
    [
        (2, {"dac": Converter(3, signed=False, per_column=True), "noise": "rram-milo"}),
        (1, {"adc": 1}),
        (2, {"adc": 6, "adc_at": "output"}),
        (1, {"adc": 5, "noise": noise.Uniform(1e-6)}),
        (1, {"adc": Converter(4, calibration="least-error", per_column=True), "dac": 4}),
        (1, {"adc": Converter(3, 0.3, signed=False), "read_noise": 2e-6, "tia_noise": 1e-3}),
        (1, {"adc": 4, "adc_at": "tile", "tile": 5, "weight_bits": 5, "slices": 2}),
        (2, {"wires": (30, 9), "r_driver": 200, "tile": (8, 3), "adc": 5, **BIASED}),
        (2, {"r_driver": 200, "adc": 4, "adc_at": "tile", "tile": 5, **BIASED}),
    ],
)
def test_where_it_says_exact_it_is(stages, options):
    design = design_of(stages, **options)
    theory, run = predict(design, BATCH), simulate(design, BATCH, trials=10_000, threads=1)
    assert (theory.theory, theory.exactness, theory.caveats) == ("circuit", "exact", ())
    for name, value in named(theory).items():
        assert_within(named(run)[name].mean, named(run)[name].stderr, value)
    assert predict(design, BATCH, theory="ideal-circuit").mse != close(run.mse.mean, 0.1)


@pytest.mark.parametrize(
    ("stages", "options"),
    [
        (1, {"wires": 5, "read_noise": 2e-6, "tile": (8, 6)}),
        (1, {"wires": (0, 20), "noise": noise.Gaussian(4e-6), "adc": 5}),
        (2, {"wires": (20, 0), "r_driver": 100, "noise": noise.Gaussian(4e-6)}),
        (2, {"adc": 6, "wires": 2, "noise": noise.Gaussian(2e-6)}),
        (2, {"adc": 6, "adc_at": "tile", "tile": 8, "noise": noise.Gaussian(2e-6)}),
    ],
)
def test_where_it_says_approximate_it_is_within_a_percent(stages, options):
    design = design_of(stages, **options)
    theory, run = predict(design, BATCH), simulate(design, BATCH, trials=3000, threads=1)
    assert theory.to_dict()["exactness"] == "approximate"
    assert "approximate" in repr(theory)
    assert f"note: {theory.caveats[0]}" in str(theory)
    for name, found in named(run).items():
        assert abs(named(theory)[name] - found.mean) <= 0.01 * found.mean + 4.5 * found.stderr, name


def test_the_wires_soften_the_jump_of_a_stuck_device():
    hardware = Hardware(noise=noise.Gaussian(0), stuck=(0, 0.01), wires=(0, 500))
    (stage,) = lay_out(design := baseline([[1.0]], hardware)).stages
    usual, stuck = (1 / (1 / g + 500) for g in (hardware.g_min, hardware.g_max))
    variance = 0.01 * 0.99 * (0.1 * (stuck - usual) / stage.kappa[0]) ** 2
    assert predict(design, [0.1]).variance[0] == close(variance, 0.01)


def test_a_batch_gives_the_same_in_pieces_and_when_it_is_reduced(monkeypatch):
    batch = np.random.default_rng(2).uniform(0, 0.2, (40, 14))
    reduced = named(predict(design_of(2, wires=20), batch))
    monkeypatch.setattr(_wires, "_VOLTAGES_AT_ONCE", 500)
    assert named(predict(design_of(2, wires=20, adc=(32, 20.0)), batch)) == close(reduced)


def test_a_code_that_rounding_decides_is_not_called_exact():
    hardware = Hardware(noise=noise.Gaussian(0), adc=(2, 0.2))
    assert predict(baseline([[1.0]], hardware), [0.11]).exact
    assert "on a threshold" in predict(baseline([[1.0]], hardware), [0.1]).caveats[0]


def test_an_array_too_large_to_solve_is_left_ideal_with_a_warning():
    design = baseline(np.ones((2, 4000)), Hardware(wires=0.01))
    with pytest.warns(XbarmcWarning, match="leaves out the wires.*512 × 512; set tile"):
        theory = predict(design, [0.1, 0.1])
    assert (theory.theory, theory.exactness) == ("ideal-circuit", "absent")
    tiled = replace(design, hardware=Hardware(wires=0.01, tile=100))
    assert predict(tiled, [0.1, 0.1]).exactness == "approximate"


def test_the_ideal_circuit_is_the_usual_theory_where_there_is_no_other():
    assert predict(baseline(A), B, theory="ideal-circuit").exact
    with pytest.raises(InputError, match='"auto", "paper", "ideal-circuit", not'):
        predict(baseline(A), B, theory="circuit")
