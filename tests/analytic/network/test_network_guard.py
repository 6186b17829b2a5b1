"""The optimiser on networks whose gradients mislead: dormant, saturating and frozen ones."""

from dataclasses import replace

import numpy as np
import pytest
from network_cases import nn, torch
from network_models import Wrapped, dormant, two_layers

from xbarmc.analytic import optimize_network, predict_network
from xbarmc.simulator import Network, map_network, simulate_network


def simulated(design, trials=100):
    return simulate_network(design, design.network.calibration, trials=trials, class_axis="none")


def common_range(plain, share):
    blocks = {
        name: [block.rescaled(block.stage.kappa * share) for block in own]
        for name, own in plain.blocks.items()
    }
    return replace(plain, blocks=blocks)


def assert_sound(module, x, limit, scheme):
    """The design meets the limit, on no more power than any common range that does."""
    network = Network(module, x)
    plain = map_network(network)
    assert simulated(plain, 20).nmse.mean < limit
    best = optimize_network(network, nmse=limit, scheme=scheme)
    run = simulated(best.design)
    assert best.feasible
    assert run.nmse.mean - 3 * run.nmse.stderr < 1.1 * limit
    assert run.nmse.mean < 1.5 * limit
    for share in np.geomspace(1e-3, 1, 19):
        rival = simulated(common_range(plain, share), 16)
        if rival.nmse.mean + 2 * rival.nmse.stderr < limit:
            assert run.power.mean < 1.05 * rival.power.mean + 3 * rival.power.stderr
            break


@pytest.mark.parametrize("scheme", ["baseline", "tuned"])
def test_dormant_units_are_not_woken(scheme):
    assert_sound(*dormant(), 0.01, scheme)


def awkward(seed):
    """Three layers, each followed by a step that hides some of its noise from the gradients."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    steps = [torch.relu, lambda x: (6 * x).tanh(), lambda x: x.relu().detach(), nn.GELU()]
    first, second = (steps[i] for i in (seed % 4, rng.integers(4)))
    last = (lambda x: (8 * x).softmax(1)) if rng.random() < 0.4 else (lambda x: x)
    a, b, c = (int(width) for width in rng.integers(12, 40, 3))
    layers = nn.Linear(a, b), nn.Linear(b, c), nn.Linear(c, 6)
    for layer in layers[:2]:
        layer.bias.data[rng.integers(4, layer.out_features) :] = -rng.uniform(1, 4)
    model = Wrapped(lambda x, u, v, w: last(w(second(v(first(u(x)))))), *layers)
    return model, torch.randn(80, a)


@pytest.mark.parametrize("seed", range(4))
def test_random_awkward_networks_meet_their_limit(seed):
    module, x = awkward(seed)
    floor = simulated(map_network(Network(module, x)), 20).nmse.mean
    assert_sound(module, x, max(0.01, 3 * floor), ("baseline", "tuned")[seed % 2])


def test_a_layer_under_no_grad_has_its_share():
    frozen, x = two_layers(lambda x, a, b: b(torch.no_grad()(a)(x).relu()))
    plain, _ = two_layers(lambda x, a, b: b(a(x).relu()))
    found, right = (predict_network(map_network(Network(m, x)), x) for m in (frozen, plain))
    assert found.layers == pytest.approx(right.layers)
    assert_sound(frozen, x, 0.01, "baseline")


def test_a_limit_that_only_the_gradients_miss_is_in_reach():
    """Steep units that soon saturate make far less of the noise than their slopes say."""
    module, x = two_layers(lambda x, a, b: b((2000 * a(x)).tanh()))
    x = torch.randn(400, 16)
    plain = map_network(Network(module, x))
    limit = 1.5 * simulated(plain).nmse.mean
    assert sum(predict_network(plain, x).layers.values()) > 2 * limit
    assert_sound(module, x, limit, "baseline")
