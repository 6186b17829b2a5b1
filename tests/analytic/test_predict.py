"""The closed forms, against worked values, each other and numerical integration."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from noise_cases import CUSTOM
from scipy import integrate, stats
from support import A, B
from support import close as within

from xbarmc.analytic import predict
from xbarmc.analytic._theory._devices import device_moments
from xbarmc.analytic._theory._propagation import propagate
from xbarmc.analytic._theory._shapes import _LogNormal, normal_density
from xbarmc.simulator import Hardware, InputError, Wires, baseline, flas, noise, paper_example
from xbarmc.simulator._model._layout import lay_out
from xbarmc.simulator._model._readout import Readout

close = partial(within, rel=1e-12)
WORKED = Hardware(noise=noise.Gaussian(0.5e-6))


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (baseline(A, WORKED), (2.678298132843588e-05, 8.068125e-06, 4.52641953125e-06)),
        (
            flas(A, WORKED, rank=1, replicas=(2, 3)),
            (0.03171718495463171, 3.650067803038948e-05, 1.8141253509697895e-05),
        ),
    ],
)
def test_worked_case(design, expected):
    theory = predict(design, B)
    assert (theory.mse, theory.power.memristor, theory.power.tia) == close(expected)
    assert (theory.theory, theory.exact) == ("paper", True)
    assert theory.truncation + sum(theory.stage_noise) == close(theory.mse)
    assert sum(stage.memristor + stage.tia for stage in theory.power.stages) == close(
        theory.power.total
    )
    assert np.sum(theory.bias**2 + theory.variance) == close(theory.mse)


@pytest.mark.parametrize("seed", range(8))
def test_the_general_theory_equals_the_papers_under_its_noise(seed):
    rng = np.random.default_rng(seed)
    matrix, batch = rng.normal(size=(7, 5)), rng.normal(size=(1 + seed % 3, 7))
    matrix[:, 2] = 0
    uppers = rng.uniform(2e-6, 1e-4, 3), rng.uniform(2e-6, 1e-4, 5)
    factors = rng.normal(size=(7, 3)), rng.normal(size=(3, 5))
    for design in (
        baseline(matrix, g_upper=uppers[1]),
        flas(matrix, rank=3, replicas=(2, 3), g_upper=uppers),
        flas(matrix, factors=factors, replicas=(3, 1), g_upper=uppers),
    ):
        paper = predict(design, batch)
        signal, powers, _ = propagate(batch, [Readout(stage) for stage in lay_out(design).stages])
        assert [variance.sum() for variance in signal.variances()] == close(paper.stage_noise)
        for stage, power in zip(paper.power.stages, powers, strict=True):
            assert power == close([stage.memristor, stage.tia, 0])


def test_a_batch_is_the_mean_of_its_rows():
    design = flas(A, Hardware(clip="zero"), rank=1, replicas=(2, 1))
    rows = np.random.default_rng(0).normal(size=(4, 3))
    whole, each = predict(design, rows), [predict(design, row) for row in rows]
    assert whole.mse == close(np.mean([one.mse for one in each]))
    assert whole.power.tia == close(np.mean([one.power.tia for one in each]))
    assert whole.nmse == close(whole.mse / np.mean([one.mse / one.nmse for one in each]))


def test_memory_is_not_the_product_of_matrix_and_batch():
    rng = np.random.default_rng(0)
    design, batch = baseline(rng.normal(size=(1024, 1024))), rng.normal(size=(200, 1024))
    tracemalloc.start()
    predict(design, batch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * design.matrix.nbytes


def test_the_papers_parameters_leave_idle_devices_negative_and_clipping_helps():
    matrix, inputs = paper_example()
    plain, clipped = (baseline(matrix, Hardware(clip=clip)) for clip in ("none", "zero"))
    assert predict(plain, inputs).negative_share == close(0.0786496, rel=1e-6)
    assert 0.92 < predict(clipped, inputs).mse / predict(plain, inputs).mse < 0.95
    paper = predict(clipped, inputs, theory="paper")
    assert (paper.mse, paper.exact) == (predict(plain, inputs).mse, False)


def test_a_gaussian_clipped_at_zero_meets_its_check_values():
    hardware = Hardware(clip="zero")
    shift, variance = device_moments(hardware, np.array([1e-6]))
    sigma = hardware.noise.sigma
    assert (shift[0] / sigma, variance[0] / sigma**2) == close((0.03553533, 0.86983310), rel=1e-6)


@pytest.mark.parametrize("bias", [0, -6, 9])
@pytest.mark.parametrize(
    ("shape", "distribution"),
    [
        (noise.Gaussian, lambda mean: stats.norm(mean, 3)),
        (noise.Uniform, lambda mean: stats.uniform(mean - 27**0.5, 108**0.5)),
        (noise.Laplace, lambda mean: stats.laplace(mean, 3 / 2**0.5)),
        (lambda sigma: noise.StudentT(sigma, 3), lambda mean: stats.t(3, mean, 3**0.5)),
        (
            noise.LogNormal,
            lambda mean: stats.lognorm(
                np.log1p(9 / mean**2) ** 0.5, scale=mean / (1 + 9 / mean**2) ** 0.5
            ),
        ),
    ],
)
def test_clipped_moments_match_numerical_integration(shape, distribution, bias):
    table = noise.Table([8e-6, 15e-6], [3e-6] * 2, [bias * 1e-6] * 2)
    shift, variance = device_moments(Hardware(noise=shape(table), clip="range"), np.array([1e-5]))
    law = distribution(10 + bias)
    kinks = np.clip([10 + bias, *law.support()], 8, 15)
    first = integrate.quad(law.sf, 8, 15, points=kinks)[0]
    second = integrate.quad(lambda g: 2 * (g - 8) * law.sf(g), 8, 15, points=kinks)[0]
    assert (shift[0] * 1e6, variance[0] * 1e12) == close((first - 2, second - first**2), rel=1e-8)


@pytest.mark.parametrize("time", [1e-6, 1e-2, 1e5])
@pytest.mark.parametrize("nu", [0, 0.05])
def test_drift_moments_match_numerical_integration(time, nu):
    drift = noise.Drift(time, nu=nu, nu_sigma=0.04)
    shift, variance = device_moments(Hardware(noise=noise.Gaussian(0), drift=drift), np.ones(1))
    exponent = stats.foldnorm(nu / 0.04, scale=0.04)

    def moment(k):
        return exponent.expect(lambda x: np.expm1(-x * drift.log_time) ** k, ub=1, epsabs=0)

    assert (shift[0], variance[0]) == close((moment(1), moment(2) - moment(1) ** 2), rel=1e-5)


def test_phase_change_read_noise_meets_its_check_value():
    hardware = Hardware(g_max=25e-6, noise=noise.Gaussian(0), read_noise=noise.PcmReadNoise())
    variance = device_moments(hardware, np.array([2.5e-6]))[1]
    assert variance[0] ** 0.5 == close(2.5e-6 * 0.03930816 * 4.1838248, rel=1e-6)


def test_phase_change_read_noise_of_many_devices_is_interpolated_closely():
    hardware = Hardware(noise=noise.preset("pcm-nandakumar"), read_noise=noise.PcmReadNoise())
    g = np.random.default_rng(0).uniform(0, 25e-6, 20_000)
    np.testing.assert_allclose(
        device_moments(hardware, g)[1][:500], device_moments(hardware, g[:500])[1], rtol=1e-6
    )


def test_what_has_no_exact_theory_says_so():
    with pytest.raises(InputError, match="no exact theory"):
        predict(baseline(A, Hardware(noise=CUSTOM, clip="zero")), B)
    theory = predict(baseline(A, Hardware(wires=Wires(2, 2))), B)
    assert (theory.theory, theory.exact) == ("circuit", False)


@pytest.mark.parametrize("variation", [1e-9, 0.0099, 0.0101, 0.3, 2.0])
def test_the_log_normal_s_partial_moments_hold_on_both_sides_of_their_switch(variation):
    t, xi = np.array([0, 0.3, 2.5, 1e100]), np.linspace(-12, 14, 400_001)[:, None]
    shape = _LogNormal(np.full(len(t), variation))
    z, weights = shape.from_normal(xi), normal_density(xi) * (xi[1] - xi[0])
    for side, found in ((1, shape.above(t)), (-1, shape.below(t))):
        expected = [(weights * np.maximum(side * z - t, 0) ** k).sum(axis=0) for k in (1, 2)]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)
