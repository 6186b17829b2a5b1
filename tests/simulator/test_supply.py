"""The arrays' current charged to a supply, and the time of a product."""

from dataclasses import replace

import numpy as np
import pytest
from support import close

from xbarmc.analytic import optimize
from xbarmc.simulator import (
    Converter,
    Hardware,
    Network,
    XbarmcWarning,
    baseline,
    flas,
    map_network,
    noise,
    simulate_network,
)
from xbarmc.validation import validate

A, B = np.array([[1, -2], [0.5, 3], [-1, 0.25]]), np.array([0.12, 0.2, 0.04])
DAC = Converter(4, 0.2, signed=False)
CHIP = Hardware(noise=noise.Gaussian(0), dac=DAC, read_time=1e-7, supply=0.9, v_max=2)


def delivered(design, rows, supply=0.9):
    """The supply's mean watts by Ohm's law, stage by stage."""
    watts = 0
    for stage in design.stages:
        siemens = (2e-6 + np.abs(stage.weights) * stage.kappa).sum(axis=1) * stage.replicas
        watts += np.mean(np.maximum(supply, np.abs(rows)) * np.abs(rows) @ siemens)
        rows = rows @ stage.weights
    return watts


def test_the_worked_value_and_the_notes():
    energy = validate(baseline(A, CHIP), B, trials=2).energy
    heat = validate(baseline(A, replace(CHIP, supply=None)), B, trials=2).energy
    assert (energy.arrays, heat.arrays) == close((49.707e-13, 8.7116e-13))
    assert energy.total - heat.total == close(energy.arrays - heat.arrays)
    assert "charged to 900 mV" in str(energy)
    assert "count only their heat" in str(heat)
    assert "time: 100 ns" in str(energy)


@pytest.mark.parametrize("supply", [0.9, 0.1])
def test_each_stage_is_charged_for_its_own_current(supply):
    design = flas(A, replace(CHIP, dac=None, supply=supply), rank=2, replicas=(2, 1))
    rows = np.array([B, [-0.1, 0.03, 0.2]])
    energy = validate(design, rows, trials=2).energy
    assert (energy.arrays, energy.time) == close((delivered(design, rows, supply) * 1e-7, 2e-7))


def test_an_optimum_has_it_too():
    best = optimize(A, B, Hardware(read_time=1e-7, supply=0.9), nmse=0.01, scheme="baseline")
    assert best.energy.arrays == close(delivered(best.design, B) * 1e-7)


def test_it_needs_a_read_time():
    with pytest.warns(XbarmcWarning, match="supply counts only in the energy"):
        Hardware(supply=0.9)


def test_a_networks_products_follow_one_another_and_its_groups_do_not():
    nn = pytest.importorskip("torch").nn
    module = nn.Sequential(nn.Conv1d(2, 4, 3, groups=2), nn.Flatten(), nn.Linear(16, 2))
    inputs = np.random.default_rng(0).choice([-1.0, 1.0], (8, 2, 6))
    first, heat = (
        simulate_network(map_network(Network(module, inputs), chip), inputs, trials=1)
        for chip in (replace(CHIP, dac=None, v_max=None, supply=volts) for volts in (0.9, None))
    )
    assert first.energy.time == close(5e-7)
    # Every input of the first layer is ±0.2 V.
    assert first.layers[0].energy.arrays == close(heat.layers[0].energy.arrays * 0.9 / 0.2)
