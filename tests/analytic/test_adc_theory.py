"""ADCs whose inputs are not Gaussian: against enumeration, long simulations and short ones."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from noise_cases import MEASURED
from support import assert_within, close

from xbarmc.analytic import predict
from xbarmc.analytic._theory import _adc_theory
from xbarmc.analytic._theory._predict import evaluate
from xbarmc.simulator import (
    Converter,
    Design,
    Hardware,
    baseline,
    flas,
    noise,
    paper_example,
    simulate,
)
from xbarmc.simulator._model._problem import Problem
from xbarmc.simulator._model._quantities import named
from xbarmc.validation import validate
from xbarmc.validation._verdict._claims import our_claims
from xbarmc.validation._verdict._judge import Judge
from xbarmc.validation._verdict._validate import report_on

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(5, 2)) @ RNG.normal(size=(2, 4)) * (np.arange(4) != 2) / 4
BATCH = RNG.uniform(-0.05, 0.2, (3, 5)) * [[1], [1], [0]]
STUCK = {"stuck": (0.03, 0.02)}


def design_of(*replicas, **options):
    hardware = Hardware(v_max=100, **options)
    if len(replicas) == 2:
        return flas(MATRIX, hardware, rank=2, replicas=replicas)
    (stage,) = baseline(MATRIX, hardware).stages
    return Design(MATRIX, hardware, [replace(stage, replicas=replicas[0])])


def shortcut(design, batch=BATCH):
    return evaluate(Problem.of(design, batch), quick=True)


@pytest.mark.parametrize(
    ("bits", "stuck", "simulated"),
    [
        (4, None, (0.006123, 0.013577)),
        (8, (0.01, 0.01), (0.013970, 0.028687)),
        (3, (0.03, 0.002), (0.051659, 0.073524)),
    ],
)
def test_the_paper_s_example_meets_two_million_trials(bits, stuck, simulated):
    """Those have standard errors of up to 0.08%."""
    (matrix, inputs), hardware = paper_example(), Hardware(adc=bits, stuck=stuck, v_max=10)
    designs = baseline(matrix, hardware), flas(matrix, hardware, rank=8, replicas=(2, 1))
    for design, mse in zip(designs, simulated, strict=True):
        theory = predict(design, inputs)
        assert theory.exact
        assert theory.mse == close(mse, 0.0025)
    assert shortcut(design, inputs).mse != close(mse, 0.005)


@pytest.mark.parametrize("adc", [1, 3, 8, 24, Converter(4, signed=False)])
def test_stuck_devices_give_the_sum_over_all_their_fates(adc):
    hardware = Hardware(adc=adc, noise=noise.Gaussian(2e-6), **STUCK)
    problem = Problem.of(baseline([[1.0], [-0.4]], hardware), x := np.array([0.2, 0.13]))
    (readout,), sums = problem.readouts, np.zeros(2)
    targets = readout.stage.targets(readout.stage.built).ravel()
    volts = np.r_[x, -x] / readout.stage.kappa
    xi = np.linspace(-7, 7, 40_000)
    for fates in map(np.array, product(range(3), repeat=4)):
        held = np.choose(fates, [targets, hardware.g_min, hardware.g_max])
        sigma = 2e-6 * np.linalg.norm(volts[fates == 0])
        errors = readout.adc.convert(held @ volts + sigma * xi) - problem.exact[0]
        chance = np.array([0.95, 0.03, 0.02])[fates].prod()
        sums += chance * np.average([errors, errors**2], axis=1, weights=np.exp(-xi * xi / 2))
    theory = predict(problem.design, x)
    assert theory.mse == close(sums[1], 1e-3)
    assert theory.bias[0] == pytest.approx(sums[0], abs=1e-3 * sums[1] ** 0.5)


PCM = {"noise": "pcm-joshi", "read_noise": "pcm", "drift": noise.Drift(1e5, compensate=True)}
SLICED = {"weight_bits": 5, "slices": 2}


@pytest.mark.parametrize(
    ("replicas", "options"),
    [
        ((1,), {"adc": 4, "noise": noise.Uniform(4e-6)}),
        ((1,), {"adc": 3, "noise": noise.Laplace(6e-6), "clip": "range", "dac": 3}),
        ((1,), {"adc": 4, "noise": noise.StudentT(4e-6, 7)}),
        ((2,), {"adc": 5, "noise": noise.LogNormal(noise.Proportional(0.5))}),
        ((1,), {"adc": 4, "noise": noise.Gaussian(0), "drift": noise.Drift(1e6, 0.02, 0.03)}),
        ((1,), {"adc": 4, "noise": MEASURED, "drift": 100}),
        ((1,), {"adc": 6, **PCM, **STUCK}),
        ((3,), {"adc": 6, "read_noise": noise.ReadNoise(1e-6, 0.1), "tia_noise": 2e-3, **STUCK}),
        ((2,), {"adc": 4, "adc_at": "tile", "tile": 3, "tia_noise": 2e-3, **SLICED, **STUCK}),
        ((1,), {"adc": Converter(3, signed=False, per_column=True), "levels": 5, **STUCK}),
        ((1,), {"adc": 5, "nonlinearity": 0.2, **STUCK}),
        ((1, 1), {"adc": 3, "noise": noise.Gaussian(3e-6)}),
        ((1, 1), {"adc": 1, "noise": noise.Gaussian(2e-5), "tia_noise": 2e-3}),
        ((2, 2), {"adc": 5, "tile": 3, "tia_noise": 2e-3, **SLICED, **STUCK}),
        ((1, 2), {"adc": 16, "noise": noise.Gaussian(2e-6), **STUCK}),
        ((2, 1), {"adc": 4, "adc_at": "output", "noise": noise.Gaussian(2e-6), **STUCK}),
        ((2, 1), {"adc": 4, "adc_at": "tile", "tile": (1, 2), "tia_noise": 2e-3, **STUCK}),
    ],
)
@pytest.mark.filterwarnings("ignore:the per-column")
def test_every_effect_is_exact_in_errors_and_powers(replicas, options):
    design = design_of(*replicas, **options)
    theory, run = predict(design, BATCH), simulate(design, BATCH, trials=200_000, threads=1)
    assert (theory.exactness, theory.caveats) == ("exact", ())
    for name, value in named(theory).items():
        assert_within(named(run)[name].mean, named(run)[name].stderr, value)
    for name in ("bias", "variance"):
        found, own = getattr(run, name), getattr(theory, f"{name}_error")
        assert np.all(abs(getattr(theory, name) - found.mean) <= 5 * found.stderr + own), name
    assert shortcut(design).mse != close(theory.mse, 1e-3)


def test_fine_steps_that_nothing_saturates_need_no_inversion(monkeypatch):
    monkeypatch.setattr(_adc_theory, "BUDGET", 0)
    design = design_of(1, adc=(16, 5.0), **STUCK)
    for batch in (BATCH, np.tile(BATCH, (700, 1))):
        theory = predict(design, batch)
        assert theory.exact
        assert theory.mse == close(predict(design, batch, theory="ideal-circuit").mse, 1e-4)


@pytest.mark.parametrize("replicas", [(1,), (2, 1)])
@pytest.mark.parametrize("bits", [3, 8])
def test_past_its_budget_it_says_so_and_its_estimate_covers_its_error(monkeypatch, replicas, bits):
    design = design_of(*replicas, adc=bits, **STUCK)
    exact = predict(design, BATCH)
    monkeypatch.setattr(_adc_theory, "BUDGET", 0)
    rough = predict(design, BATCH)
    assert rough.exactness == "approximate"
    assert "would take too long; by its own estimate" in rough.caveats[0]
    assert 0.002 * exact.mse < abs(rough.mse - exact.mse) < rough.mse_error
    assert np.all(abs(rough.variance - exact.variance) <= rough.variance_error)


@pytest.mark.parametrize(
    ("replicas", "options", "reason"),
    [
        ((1, 2), {"adc_at": "tile"}, "share random lines"),
        ((1,), {"variation": "chip:2%,array:1%"}, "no other way with variation"),
        ((1, 1), {"nonlinearity": 1.0}, "no other way with nonlinearity"),
        ((1,), {"wires": 1}, "wires couple the devices"),
        ((1,), {"noise": noise.Gaussian(0)}, "single values"),
    ],
)
def test_it_says_what_it_cannot_reach(replicas, options, reason):
    theory = predict(design_of(*replicas, adc=3, **STUCK, **options), BATCH)
    assert (theory.exactness, theory.mse_error > 0) == ("approximate", True)
    assert any(reason in caveat for caveat in theory.caveats)


def test_it_steps_aside_for_what_it_does_not_know():
    law = noise.Custom(lambda g, z, u: g + 1e-6 * z, lambda g: g, lambda g: 1e-12)
    theory = predict(design_of(1, adc=4, noise=law), BATCH)
    assert (theory.exact, theory.mse_error) == (False, None)
    design = design_of(1, adc=4, dac=4, encoding="bit-serial", adc_each_read=True, **STUCK)
    assert "several reads" in predict(design, BATCH).caveats[0]


def test_a_wrong_theory_never_agrees(monkeypatch):
    design = design_of(1, adc=8, **STUCK)
    problem, report = Problem.of(design, BATCH), validate(design, BATCH, trials=400_000)
    assert (report.exactness, report.verdict) == ("exact", "agrees")

    def verdict(claims, **wrong):
        claims = claims._replace(expected=claims.expected | wrong)
        judge = Judge(problem, claims, false_alarm=1e-3, tolerance=0.02)
        return report_on(report.run, judge).verdict

    right, gaussian = our_claims(problem, "auto"), shortcut(design)
    assert verdict(right, mse=gaussian.mse) == "disagrees"
    assert verdict(right, variance=gaussian.variance) == "disagrees"
    monkeypatch.setattr(_adc_theory, "BUDGET", 0)
    rough = our_claims(problem, "auto")
    assert verdict(rough) == "inconclusive"
    assert verdict(rough._replace(expected=right.expected)) == "agrees"
    for name in ("mse", "variance"):
        wrong = {name: rough.expected[name]}
        assert verdict(rough._replace(expected=right.expected), **wrong) == "inconclusive"
    assert verdict(rough, mse=3 * rough.expected["mse"]) == "disagrees"
