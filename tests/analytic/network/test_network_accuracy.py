"""The shift of a network's mean, its accuracy, and the check of the theory's range."""

import numpy as np
import pytest
from network_cases import nn, torch, trained
from network_models import dormant, two_layers

from xbarmc.analytic import predict_network
from xbarmc.analytic._network._kinks import Kinks
from xbarmc.simulator import Hardware, Network, map_network, noise, simulate_network


def noisy(module, x, sigma):
    return map_network(Network(module, x), Hardware(noise=noise.Gaussian(sigma)))


@pytest.mark.parametrize(
    ("step", "error"),
    [
        (nn.ReLU(inplace=True), 0.02),
        (nn.LeakyReLU(0.2), 0.02),
        (nn.ReLU6(), 0.02),
        (nn.Hardtanh(-0.5, 2), 0.02),
        (nn.MaxPool1d(2), 0.02),
        (nn.MaxPool2d(3, 2, 1, ceil_mode=True), 0.25),  # Only a maximum of two is exact.
    ],
    ids=str,
)
def test_the_shifted_mean_is_the_mean_under_gaussian_noise(step, error):
    torch.manual_seed(0)
    x, kinks = 2 * torch.randn(1, 6, 6), Kinks(0.01)
    for size in [0] + [0.01] * 1000:
        probe = x + size * torch.randn(x.shape)
        with kinks:
            step(probe)
    kinks.shifting, probe = True, x.clone()
    with kinks:
        shifted = step(probe)
    mean = step(x + torch.randn(100_000, 6, 6)).mean(0)
    plain = (step(x.clone()) - mean).abs().max()
    assert (shifted - mean).abs().max() < min(2 * error, plain / 2)


@pytest.mark.parametrize("softmax", [False, True])
def test_accuracy_spread_and_yield_are_near_the_simulation(softmax):
    module, x, y = trained()
    design = noisy(nn.Sequential(module, nn.Softmax(1)) if softmax else module, x, 6e-6)
    theory = predict_network(design, x, y).accuracy
    run = simulate_network(design, x, y, trials=100).accuracy
    lost = run.digital - run.simulated
    assert lost > 0.01
    assert theory.digital == run.digital
    assert abs(theory.mean - run.simulated) < max(0.005, lost / 4) + 3 * run.stderr
    assert 0.6 < theory.spread / (run.stderr * 100**0.5) < 1.4
    assert abs(theory.yield_at(run.simulated) - run.yield_at(run.simulated).value) < 0.2


def test_a_sample_of_the_inputs_tells_the_accuracy_of_all():
    module, x, y = trained()
    design = noisy(module, x, 6e-6)
    whole, part = (predict_network(design, x, y, work=work) for work in (1e12, 3e7))
    assert part.inputs < 150
    assert part.accuracy.stderr > whole.accuracy.stderr
    assert abs(part.accuracy.mean - whole.accuracy.mean) < 3 * part.accuracy.stderr


def test_without_noise_the_accuracy_is_that_of_the_one_chip():
    module, x, y = trained()
    design = map_network(Network(module, x), Hardware(noise=noise.Gaussian(0), dac=3, adc=3))
    theory, run = predict_network(design, x, y), simulate_network(design, x, y, trials=2).accuracy
    assert run.simulated < run.digital
    assert theory.accuracy.mean == pytest.approx(run.simulated, abs=0.004)
    assert theory.accuracy.spread == pytest.approx(0, abs=1e-12)


def saturated():
    """Every input's class is certain, until the noise overturns it."""
    module, x = two_layers(lambda x, a, b: (3000 * b(a(x).relu())).softmax(1))
    return module, x[module(x).amax(1) > 1 - 1e-6]


@pytest.mark.parametrize(
    ("case", "sigma"),
    [
        (saturated, 3e-6),
        (dormant, 1e-4),
        (lambda: two_layers(lambda x, a, b: b(a(x).relu().detach())), 1e-6),
        (lambda: two_layers(lambda x, a, b: b((h := a(x)).detach() + 0.1 * h)), 1e-6),
        (lambda: two_layers(lambda x, a, b: b(a(x).sign())), 1e-6),
    ],
    ids=["saturated", "dormant", "detached", "partly detached", "step"],
)
def test_a_theory_that_is_far_off_knows_it_without_the_simulation(case, sigma):
    module, x = case()
    design = noisy(module, x, sigma)
    theory = predict_network(design, x)
    assert theory.nmse < 0.75 * simulate_network(design, x, trials=64).nmse.mean
    assert not theory.in_range
    assert "out of its range" in str(theory)


def test_small_noise_is_in_range_with_every_kind_of_probe():
    module, x, _ = trained()
    hardware = Hardware(noise="pcm-joshi", read_noise=1e-6, tia_noise=1e-3, dac=7)
    theory = predict_network(map_network(Network(module, x[:60]), hardware), x[:60])
    assert theory.in_range
    assert np.isclose(theory.probed, theory.nmse, rtol=0.05)
    assert np.isclose(theory.nmse, theory.mean_chip + theory.shift + sum(theory.layers.values()))
