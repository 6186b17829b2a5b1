"""A network's chips against the simulator of one matrix, and against plain PyTorch."""

import tracemalloc

import numpy as np
import pytest
from network_cases import nn, seeded, trained
from network_peers import distance, plain_chips
from support import assert_within, close

from xbarmc.analytic._network._least_power import with_scheme
from xbarmc.simulator import (
    Converter,
    Hardware,
    Network,
    map_network,
    noise,
    simulate,
    simulate_network,
)
from xbarmc.simulator._network import _inference
from xbarmc.simulator._network._chip import Programmer

EFFECTS = {
    "paper": {},
    "aged": {"noise": "pcm-nandakumar", "drift": noise.Drift(1e5, compensate=True)},
    "stuck, levels": {"stuck": (0.05, 0.02), "levels": 8, "noise": noise.Laplace(2e-6)},
    "read noise": {"read_noise": noise.ReadNoise(2e-6, 0.05), "tile": 4},
    "pcm reads": {"noise": "pcm-nandakumar", "read_noise": "pcm"},
    "TIA noise": {"tia_noise": 3e-3, "tile": 4},
    "slices": {"weight_bits": 5, "slices": 2, "adc": 5, "adc_at": "tile", "tile": 4},
    "converters": {"dac": 4, "adc": Converter(5, per_column=True)},
    "wires": {"wires": 60, "r_driver": 100, "tile": (6, 2)},
    "wires, read noise": {"wires": 60, "read_noise": 3e-6},
}


@pytest.mark.parametrize("scheme", ["baseline", "tuned"])
@pytest.mark.parametrize("kind", EFFECTS)
def test_one_layer_has_the_error_and_power_of_its_matrix(kind, scheme):
    module, x = seeded(lambda: nn.Linear(10, 4, bias=False), 48, 10)
    design = with_scheme(map_network(Network(module, x), Hardware(**EFFECTS[kind])), scheme)
    (matrix,) = design.designs["weight"]
    wanted = simulate(matrix, x.astype(float) * matrix.input_scale, trials=2000, threads=1)
    run = simulate_network(design, x, trials=96)
    for ours, theirs in ((run.nmse, wanted.nmse), (run.power, wanted.power.total)):
        assert_within(ours.mean, np.hypot(ours.stderr, theirs.stderr), theirs.mean)
    assert run.nmse.stderr < 0.1 * run.nmse.mean
    assert run.layers[0].power.wire == close(wanted.power.wire.mean, 0.15)


@pytest.mark.parametrize(
    ("scheme", "effects"),
    [("tuned", {"wires": 2, "tile": 32}), ("baseline", {"dac": 6, "adc": 6, "tile": 32})],
)
def test_native_convolutions_give_what_the_circuit_does_read_by_read(scheme, effects):
    module, x, _ = trained()
    network = Network(module, x[:50])
    programmer = Programmer(with_scheme(map_network(network, Hardware(**effects)), scheme), 0)
    assert all(programmer.native.values())
    (chip,), batch = programmer.program(0, 1), network.examples(x[50:70])
    native, by_rows = (network.forward(batch, way).numpy() for way in (chip, chip.metered))
    error = np.square(native - network.reference(batch)).sum()
    assert np.square(native - by_rows).sum() < 0.01 * error


def test_error_and_accuracy_are_those_of_plain_pytorch():
    module, x, y = trained()

    def simulated(sigma):
        hardware = Hardware(noise=noise.Gaussian(sigma), clip="zero")
        return simulate_network(map_network(Network(module, x), hardware), x, y, trials=128)

    plain = plain_chips(module, x, y, Hardware(noise=noise.Gaussian(8e-6)), 128)
    right, wrong = simulated(8e-6), simulated(12e-6)
    assert right.accuracy.digital > max(0.9, right.accuracy.simulated + 0.02)
    assert max(distance(right, plain)) < 4.5 < min(distance(wrong, plain))


def test_energy_counts_every_read_and_every_group():
    module, x = seeded(lambda: nn.Conv1d(4, 6, 3, groups=2), 4, 4, 12)
    hardware = Hardware(noise=noise.Gaussian(0), read_time=1e-7, adc=8)
    design = map_network(Network(module, x), hardware)
    run, watts = simulate_network(design, x, trials=1), 0
    windows = np.lib.stride_tricks.sliding_window_view(x, 3, axis=2).swapaxes(1, 2)
    for group, matrix in enumerate(design.designs["weight"]):
        volts = windows[:, :, 2 * group : 2 * group + 2].reshape(-1, 6) * matrix.input_scale
        watts += 10 * simulate(matrix, volts, trials=2).power.total.mean
    assert run.power.mean == close(watts, 1e-5)
    assert run.energy.arrays + run.energy.tia == close(watts * 1e-7, 1e-5)
    assert run.energy.adc == close(10 * 6 * 0.81 * (800e-15 + 1e-18 * 4**8))


def test_seeds_repeat():
    module, x, _ = trained()
    design = map_network(Network(module, x[:5]), Hardware(read_noise=1e-6, tia_noise=1e-3))
    first, again, other = (simulate_network(design, x[:5], trials=3, seed=s) for s in (1, 1, 2))
    assert first.to_dict() == again.to_dict()
    assert first.nmse != other.nmse


def test_without_labels_the_digital_classes_count():
    module, x, _ = trained()
    design = map_network(Network(module, x), Hardware(noise=noise.Gaussian(8e-6)))
    accuracy = simulate_network(design, x, trials=20).accuracy
    assert (accuracy.digital, accuracy.against) == (1, "digital network")
    assert accuracy.worst <= accuracy.chips[0] < accuracy.interval[0] < accuracy.simulated
    assert accuracy.yield_at(accuracy.worst) == close((1, 0.025 ** (1 / 20), 1))
    assert accuracy.yield_at(1) == close((0, 0, 1 - 0.025 ** (1 / 20)))


def test_memory_grows_with_neither_the_chips_nor_the_inputs():
    module, x = seeded(lambda: nn.Linear(16, 256), 1200, 16)
    design = map_network(Network(module, x[:10]))
    design.network.batch_size = 100

    def most(inputs, trials):
        tracemalloc.start()
        simulate_network(design, x[:inputs], trials=trials)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    most(10, 1)
    assert max(most(1200, 32), most(200, 160)) < 1.2 * most(200, 32)


def test_a_slow_run_says_how_long_it_will_take(monkeypatch, caplog):
    module, x, _ = trained()
    monkeypatch.setattr(_inference, "_LONG", 0)
    simulate_network(
        map_network(Network(module, x[:4]), Hardware(read_noise=1e-6)), x[:4], trials=2
    )
    assert "2 chips on 4 inputs will take about" in caplog.text
