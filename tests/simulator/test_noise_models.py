"""Every noise model by its three routes: the kernel, its literal reference and the closed form."""

import itertools

import numpy as np
import pytest
from noise_cases import EFFECTS, HARDWARE
from scipy import stats
from support import A, B, assert_mean, assert_within, close

from xbarmc.analytic import predict
from xbarmc.analytic._theory._devices import device_moments
from xbarmc.simulator import (
    Design,
    Hardware,
    InputError,
    SimulationError,
    Stage,
    baseline,
    flas,
    noise,
    sample_conductances,
    simulate,
    simulate_literally,
)

BATCH = np.array([B, [-0.1, 0.05, 0.2]])
every_model = pytest.mark.parametrize("hardware", HARDWARE.values(), ids=HARDWARE)


def assert_three_routes_agree(design, batch):
    theory, run = predict(design, batch), simulate(design, batch, trials=100_000)
    reference = simulate_literally(design, batch, trials=20_000)
    errors = reference.outputs - batch @ design.matrix
    assert theory.exact
    for name in ("mse", "noise_mse", "bias", "variance"):
        assert_within(getattr(run, name).mean, getattr(run, name).stderr, getattr(theory, name))
    assert_mean((errors**2).sum(axis=2).mean(axis=1), theory.mse)
    assert_mean(errors.mean(axis=1), theory.bias)
    for index, (ours, expected) in enumerate(
        zip(run.power.stages, theory.power.stages, strict=True)
    ):
        assert_within(ours.memristor.mean, ours.memristor.stderr, expected.memristor)
        assert_within(ours.tia.mean, ours.tia.stderr, expected.tia)
        assert_mean(reference.memristor_power[index], expected.memristor)
        assert_mean(reference.tia_power[index], expected.tia)
    # Equal means would not show a wrong correlation between rows, replicas or arrays.
    spread = (errors**2).sum(axis=2).mean(axis=1).std()
    assert run.mse.stderr * run.trials**0.5 == pytest.approx(spread, rel=0.25)


@every_model
def test_flas_on_a_batch(hardware):
    assert_three_routes_agree(flas(A, hardware, rank=2, replicas=(2, 3)), BATCH)


@pytest.mark.parametrize("name", ["gaussian", "all effects"])
@pytest.mark.parametrize("rows", [1, 2])
def test_a_chain_of_three_stages_with_unbuilt_columns(name, rows):
    rng = np.random.default_rng(0)
    weights = [rng.uniform(-1, 1, shape) for shape in ((3, 4), (4, 3), (3, 2))]
    weights[0][:, 1] = 0
    stages = [Stage(w, 2e-5, replicas) for w, replicas in zip(weights, (1, 2, 1), strict=True)]
    assert_three_routes_agree(Design(A, HARDWARE[name], stages), BATCH[:rows])


@pytest.mark.parametrize("name", ["gaussian", "pcm, compensated, stuck", "laplace, table, zero"])
@pytest.mark.parametrize("rows", [1, 3])
def test_columns_longer_than_the_kernels_chunk(name, rows):
    rng = np.random.default_rng(1)
    left, right = rng.normal(size=(131, 130)), rng.normal(size=(130, 2))
    design = flas(left @ right, HARDWARE[name], factors=(left, right))
    batch = rng.uniform(0, 0.2, (rows, 131))
    theory, run = predict(design, batch), simulate(design, batch, trials=800)
    assert_within(run.mse.mean, run.mse.stderr, theory.mse, sigmas=6)
    for ours, expected in zip(run.power.stages, theory.power.stages, strict=True):
        assert_within(ours.total.mean, ours.total.stderr, expected.total)


@every_model
def test_single_devices_have_the_predicted_moments(hardware):
    g = np.linspace(hardware.g_min, hardware.g_max, 4)
    shift, variance = device_moments(hardware, g)
    deviations = sample_conductances(hardware, g, trials=400_000) - g
    assert_mean(deviations, shift)
    assert_mean((deviations - shift) ** 2, variance)


@pytest.mark.parametrize(
    ("law", "distribution"),
    [
        (noise.Gaussian(2e-6), stats.norm(10, 2)),
        (noise.Uniform(2e-6), stats.uniform(10 - 12**0.5, 48**0.5)),
        (noise.Laplace(2e-6), stats.laplace(10, 2**0.5)),
        (noise.StudentT(2e-6, dof=3), stats.t(3, 10, 2 / 3**0.5)),
        (noise.StudentT(2e-6, dof=1e6), stats.norm(10, 2)),
        (noise.LogNormal(10e-6), stats.lognorm(np.log(2) ** 0.5, scale=10 / 2**0.5)),
        (noise.Custom(lambda g, z, u: g * (1 + u)), stats.uniform(10, 10)),
    ],
)
def test_each_shape_has_its_distribution_and_independent_neighbours(law, distribution):
    samples = sample_conductances(Hardware(noise=law), [10e-6] * 2, trials=200_000) * 1e6
    assert stats.kstest(samples.ravel(), distribution.cdf).pvalue > 1e-6
    assert stats.spearmanr(np.abs(samples - distribution.median())).pvalue > 1e-6


def test_each_effect_alone_and_in_pairs_changes_the_result():
    chosen = [pair for size in (0, 1, 2) for pair in itertools.combinations(EFFECTS.values(), size)]
    designs = [
        baseline(A, Hardware(**{key: value for effect in pair for key, value in effect.items()}))
        for pair in chosen
    ]
    assert len({simulate(design, B, trials=500).mse.mean for design in designs}) == len(chosen)
    assert len({predict(design, B).mse for design in designs}) == len(chosen)


def test_clipping_to_range_holds_every_conductance():
    hardware = Hardware(noise=noise.Gaussian(100e-6), clip="range")
    samples = sample_conductances(hardware, np.linspace(1e-6, 100e-6, 37), trials=2000)
    assert (samples.min(), samples.max()) == (1e-6, 100e-6)


@pytest.mark.parametrize("levels", [2, 4, 16])
def test_levels_bound_the_distinct_conductances(levels):
    hardware = Hardware(noise=noise.Gaussian(0), levels=levels)
    samples = sample_conductances(hardware, np.linspace(1e-6, 100e-6, 500), trials=2)
    np.testing.assert_allclose(np.unique(samples), np.linspace(1e-6, 100e-6, levels))


def test_with_every_device_stuck_low_the_output_is_zero():
    design = baseline(A, Hardware(levels=4, stuck=noise.Stuck(low=1)))
    assert not simulate(design, B, trials=20, keep_outputs=True).outputs.any()
    assert predict(design, B).nmse == pytest.approx(1)


def test_nothing_has_drifted_at_time_zero():
    fresh = baseline(A, Hardware(drift=noise.Drift(0, nu=0.1, nu_sigma=0.05)))
    assert simulate(fresh, B).mse == simulate(baseline(A), B).mse
    assert predict(fresh, B).mse == close(predict(baseline(A), B).mse, 1e-12)


def test_compensation_undoes_a_drift_that_all_devices_share():
    def outputs(compensate):
        drift = noise.Drift(180, nu=0.1, compensate=compensate)
        design = baseline(A, Hardware(noise=noise.Gaussian(0), drift=drift))
        return simulate(design, B, trials=2, keep_outputs=True).outputs[0]

    np.testing.assert_allclose(outputs(False), np.array([0.15, 0.4125]) * 10**-0.1, rtol=1e-6)
    np.testing.assert_allclose(outputs(True), [0.15, 0.4125], rtol=1e-6)


def test_a_users_law_without_moments_is_simulated_but_not_predicted():
    design = baseline(A, Hardware(noise=noise.Custom(lambda g, z, u: g + 0.5e-6 * z)))
    mse = simulate(design, B).mse
    assert_within(mse.mean, mse.stderr, 2.678298132843588e-05)
    with pytest.raises(InputError, match="no known moments"):
        predict(design, B)


def _raises(g, z, u):
    if z > 2:
        raise ValueError
    return g


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda g, z, u: g * np.sqrt(z), SimulationError, "returned NaN or raised"),
        (_raises, SimulationError, "returned NaN or raised"),
        (lambda g, z, u: stats.norm.cdf(z), InputError, "numba cannot compile"),
        (lambda g: g, InputError, "three floats"),
    ],
)
def test_a_broken_law_is_an_error_and_never_a_number(draw, error, message):
    for clip in ("none", "range"):
        with pytest.raises(error, match=message):
            simulate(baseline(A, Hardware(noise=noise.Custom(draw), clip=clip)), B)
